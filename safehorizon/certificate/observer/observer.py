"""An observer with given gains, and the proved bounds on its error."""

from typing import NamedTuple

import numpy as np

from ...core.sensed_plant import SensedPlant
from ...errors import InputError, located
from ...geometry.polytope import Polytope
from ...model.system import Edge
from ...sets.gains import ObserverChoices
from ...values import Array
from .design import excess_norm, innovation_bound, proved_design


class Recovery(NamedTuple):
    """How the error outgrows its bound when a measurement is missed, and comes back.

    An excess e starts at 0. A step without a measurement does ``e <- growth * e + jump``. One with a
    measurement does ``e <- decay * e``, or ``e <- guaranteed_decay * e`` after a guaranteed step. The error
    stays within ``error_bound + e * spread``, and the limits allow for any ``e <= allowed``.
    """

    decay: float
    guaranteed_decay: float
    growth: float
    jump: float
    allowed: float
    spread: Array


class Observer:
    """``estimate = predicted + gain(edge) @ (measured - C @ predicted)``, in the core's states.

    Attributes
    ----------
    error_bound : array
        On |true - estimate|, for the user's states, at all times.
    trusted : Polytope
        Limits on the estimate and the input within which the mismatch is bounded. A step from outside that
        is not guaranteed adds the largest entry of ``H (x, u) - h`` to the excess of `recovery`.
    """

    def __init__(self, plant: SensedPlant, choices: ObserverChoices) -> None:
        self.plant, self.choices, self.C, scale = plant, choices, plant.C, plant.scale[:, None]
        with located("observer"):
            self.mismatch = plant.mismatch(choices.mismatch)
        self._problem = plant.estimation(self.mismatch)
        gains = [choices.gains[next(iter(samples))] / scale for samples in plant.samples]
        if (design := proved_design(self._problem, gains, choices.ball / scale)) is None:
            raise InputError("observer.gains", "leave an error that cannot be proved to die out")
        self._design, self._norm = design, excess_norm(self._problem, design)
        added = len(plant.system.states) - plant.n
        self._gains = {
            (edge.source, edge.signal): np.pad(gain * scale, ((0, added), (0, 0)))
            for edges, gain in zip(plant.groups, gains, strict=True)
            for edge in edges
        }
        self.error_bound = design.errors.extent(np.eye(plant.n)) * plant.scale
        self.recovery, self.trusted = self._recovery(), self._trusted()

    def gain(self, edge: Edge) -> Array:
        """Return the gain for the measurement that follows a step along the edge."""
        return self._gains[edge.source, edge.signal]

    def support(self, rows: Array) -> Array:
        """Return the most that the error adds along rows on the core's state, the allowed excess included."""
        rows, errors = self.plant.on_errors(rows), self._design.errors
        return np.asarray(
            errors.support(rows) + self.choices.allowed * np.linalg.norm(rows @ errors.ball, axis=1)
        )

    def _recovery(self) -> Recovery:
        (gains, errors), norm, problem, plant = self._design, self._norm, self._problem, self.plant
        skipped = (
            np.linalg.norm(norm.inverse @ gain, axis=0) @ innovation_bound(problem, own, errors)
            for gain, own in zip(gains, problem.predictions, strict=True)
        )
        jump = norm.overshoot * float(max(skipped))
        growth = max(norm.largest(own.models) for own in problem.predictions)
        spread = np.linalg.norm(errors.ball, axis=1) * plant.scale
        return Recovery(norm.decay, norm.nominal_decay, growth, jump, self.choices.allowed, spread)

    def _trusted(self) -> Polytope:
        (gains, errors), plant, mismatch = self._design, self.plant, self.mismatch
        effects = np.zeros(len(mismatch.rows))
        for samples, gain in zip(plant.samples, gains, strict=True):
            for edge in samples.values():
                weights = mismatch.weights(edge)[:, : plant.n] / plant.scale[:, None]
                for moved in (weights, weights - gain @ self._problem.C @ weights):
                    effects = np.maximum(
                        effects, np.linalg.norm(self._norm.inverse @ moved, axis=1).max(axis=0)
                    )
        factors, (rows, bounds) = np.tile(effects, 2) * len(effects) * self._norm.overshoot, mismatch.limits()
        return Polytope(rows * factors[:, None], (bounds - errors.support(plant.on_errors(rows))) * factors)
