"""The proved tightening of each limit, for given gains. Nothing here depends on how they were found."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...core.tightening import tightened
from ...errors import InputError, located
from ...model.dynamics import Dynamics
from ...model.system import System, edges_of, rebuilt
from ...sets.gains import TubeGains
from ...values import Array
from ..observer.observer import Observer
from .joint_system import ScaledGains, UncertainPlant
from .reachable_set import LinearErrors, ReachableSet, row_sum

# What the past leaves in the estimation error is summed at this many stages of a row, and interpolated.
_MOST_SUMMED_STAGES = 160
# It is summed at fewer where those would take more operations than this,
_MOST_SUM_OPERATIONS = 2**24
# but at no fewer than these.
_FEWEST_SUMMED_STAGES = 8
# Covers the rounding of a short sum of absolute values.
_PAD = 1 + 1e-12


class RowTightening(NamedTuple):
    """How far the true (x, u) can be from the nominal one along a row, k steps after z was the estimate.

    That is ``base[k]``, and ``responses[j, i, k - t]`` for each step t <= k at which disturbance j was not in
    the plan and dynamics i acted. With the greatest i at every step it is still at most `largest`, for any k.
    """

    base: Array
    responses: Array
    largest: float


class Tube:
    """The tube of a plant under given gains."""

    def __init__(self, plant: UncertainPlant, gains: TubeGains, observer: Observer | None) -> None:
        _check_premises(plant, gains)
        self.plant, self.gains = plant, gains
        with located("tube"):
            self.mismatch = observer.mismatch if observer else plant.mismatch(gains.mismatch)
        K, F = (
            gain * plant.state_scale / plant.input_scale[:, None]
            for gain in (gains.feedback, gains.feedforward)
        )
        self._gains = ScaledGains(K, F, plant.observer_gain(observer))
        self._known: dict[tuple[bytes, int], RowTightening] = {}
        self._bounds: dict[bytes, Array] = {}
        self._errors = errors = plant.joint(self._gains, plant.mismatch_set(self.mismatch))
        # When z is the estimate, d is 0 and e is whatever the past has left.
        self._estimation = _EstimationErrors(plant, errors, observer) if observer else None
        start = self._estimation.radius if self._estimation else 0.0
        self._reachable = ReachableSet(errors, start)
        if not (self._reachable.proved and np.isfinite(start)):
            together = " with these observer.gains" if observer else ""
            raise InputError("tube.feedback", f"leaves an error that cannot be proved to die out{together}")

    @cached_property
    def constrained_system(self) -> System:
        """The core system with the limits on the mismatch, which the true plant must keep like its own."""
        system = self.plant.system
        if not len(self.mismatch.rows):
            return system
        return rebuilt(system, modes={name: self.mismatch.imposed_on(q) for name, q in system.modes.items()})

    def nominal_system(self) -> System:
        """Return the nominal model with no disturbance, and with each limit tightened for the whole tube."""
        system, dynamics = self.constrained_system, {}
        for transition, edge in zip(system.transitions, edges_of(system), strict=True):
            dynamics[transition.dynamics] = edge
        modes = tightened(system.modes, self.largest, self.plant.m)
        return rebuilt(
            system,
            {name: Dynamics(e.A, e.B if e.B.size else None, e.c) for name, e in dynamics.items()},
            modes,
        )

    def largest(self, rows: Array) -> Array:
        """Return the largest tightening over all stages, for physical rows on (x, u)."""
        return np.array([self.along(row, 0).largest for row in rows])

    def along(self, row: Array, stages: int) -> RowTightening:
        """Return the tightening of a physical row on (x, u), for k up to `stages`."""
        if (key := (row.tobytes(), stages)) not in self._known:
            self._known[key] = self._along(row, stages)
        return self._known[key]

    def _along(self, physical: Array, stages: int) -> RowTightening:
        """Evaluate t_k of docs/theory/tube.md."""
        plant, reachable, (K, F, _) = self.plant, self._reachable, self._gains
        (row,), (by_feedforward,) = plant.on_errors(physical[None], self._gains)
        if (key := row.tobytes()) not in self._bounds:
            self._bounds[key] = reachable.bounds(row, self._left_by_the_past)
        bounds = self._bounds[key].copy()
        # This bounds the absolute sum of `row` and of the feedforward, whatever cancels in them.
        on_state, on_input = np.split(np.abs(physical) * plant.units.scale, [plant.n])
        row_size = 2 * on_state.sum() + on_input @ (np.abs(K) + np.abs(F)).sum(axis=1)
        bounds[1:] += row_size * reachable.slack
        largest = float(bounds.max() + by_feedforward.max(axis=1, initial=0.0).sum() * _PAD)

        # The user's disturbances are listed apart from the base, since a forecast takes them out of the tube.
        responses = np.zeros((len(plant.disturbance_columns), len(plant.distinct_edges), stages + 1))
        responses[:, :, 0] = by_feedforward
        carried_rows = (row @ reachable.powers[: stages + 1])[: len(bounds) - 1]
        for response, disturbance in zip(responses, self._errors.inputs, strict=False):
            impulse_response = disturbance.generators[..., 0] @ carried_rows.T
            response[:, 1 : len(carried_rows) + 1] = np.abs(impulse_response)[:, :stages]
        listed = np.append(0.0, np.cumsum(responses[:, :, 1:].max(axis=1).sum(axis=0)))
        # Past the last power, the last bound holds.
        by_stage = np.append(bounds, np.full(stages, bounds[-1]))[: stages + 1]
        return RowTightening(by_stage - listed, responses, largest)

    def _left_by_the_past(self, carried_rows: Array) -> Array:
        """Bound successive rows on (e, d) at a start, where d is 0 and e is any estimation error."""
        if self._estimation is None:
            return np.zeros(len(carried_rows))
        return self._estimation.supports(carried_rows[:, : self.plant.estimated_count])


def _check_premises(plant: UncertainPlant, gains: TubeGains) -> None:
    """Refuse gains that a controller cannot apply as the proof has them. They may come from a file."""
    for key, gain in (("feedback", gains.feedback), ("feedforward", gains.feedforward)):
        for i in np.flatnonzero(gain.any(axis=1) & ~plant.free_inputs):
            raise InputError(f"tube.{key}", f"uses the input {plant.system.inputs[i]}, which a mode fixes")


class _EstimationErrors:
    """Every e that can occur at any time. `radius` bounds its norm, and is infinite if nothing is proved."""

    def __init__(self, plant: UncertainPlant, joint: LinearErrors, observer: Observer) -> None:
        n, self._start_error = plant.estimated_count, plant.start_error
        # The error does not depend on d, so it obeys the first rows of the joint system.
        inputs = [zonotopes.mapped(np.eye(n, n + plant.n)) for zonotopes in joint.inputs]
        alone = joint._replace(matrix=joint.matrix[:n, :n], inputs=inputs)
        self._reachable = ReachableSet(alone, float(plant.start_error.max()))
        # It may pass that set by the image of a unit ball: what a missed measurement is allowed to leave.
        self._excess = observer.choices.allowed * observer.choices.ball / plant.state_scale[:n, None]
        self.radius = self._reachable.radius + float(row_sum(self._excess))

    def supports(self, rows: Array) -> Array:
        """Bound ``row @ e`` for a smooth sequence of rows. Only some are summed: see docs/theory/tube.md."""
        affordable = _MOST_SUM_OPERATIONS // self._reachable.entries
        count = int(np.clip(affordable, _FEWEST_SUMMED_STAGES, _MOST_SUMMED_STAGES))
        steps, nodes = (
            np.arange(len(rows)),
            np.unique(np.geomspace(1, len(rows), count).round().astype(int)) - 1,
        )
        at_nodes = np.array([self._support(row) for row in rows[nodes]])
        # A support function is convex, so between two nodes only what the chord misses needs the error's box.
        chords = np.column_stack([np.interp(steps, nodes, column) for column in rows[nodes].T])
        between = np.interp(steps, nodes, at_nodes) + np.abs(rows - chords) @ self._box
        return np.asarray(np.minimum(between, np.abs(rows) @ self._box))

    @cached_property
    def _box(self) -> Array:
        axes = np.eye(len(self._start_error))
        return np.array([max(self._support(axis), self._support(-axis)) for axis in axes])

    def _support(self, row: Array) -> float:
        bounds = self._reachable.bounds(row, lambda carried_rows: np.abs(carried_rows) @ self._start_error)
        rounding = np.abs(row).sum() * self._reachable.slack
        return float(bounds.max() + rounding + np.linalg.norm(row @ self._excess))
