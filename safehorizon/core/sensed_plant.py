"""A plant with sensors, as an observer sees it. Errors are in scaled states, and only the user's have any."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..geometry.polytope import combination_text
from ..model.outputs import Sensors
from ..model.system import Edge, System, edges_of
from ..values import Array, Indices
from .mismatch import Mismatch, MismatchLimits, gain_mismatch, mismatch_of
from .units import common_units

# A direction that the sensors see less of than this share is unobservable.
_UNOBSERVABLE_SHARE = 1e-9
# An error along it that shrinks by no better factor a step does not die out.
_SLOWEST_DECAY = 1 - 1e-7


class Prediction(NamedTuple):
    """A step's error before the measurement, ``A e + centres[i] + generators[i] @ b``; see `ErrorStep`."""

    A: Array
    centres: Array
    generators: Array
    sources: Indices
    targets: Indices
    # The A of every vertex model.
    models: Array

    @property
    def covariance(self) -> Array:
        disturbances = np.concatenate([self.centres[:, :, None], self.generators], axis=2)
        return np.asarray(max(disturbances @ disturbances.transpose(0, 2, 1), key=np.trace))


class Estimation(NamedTuple):
    """An observer's task: ``y = C x + v`` with ``|v| <= noise``, and ``|e| <= start`` at first."""

    predictions: Sequence[Prediction]
    C: Array
    noise: Array
    start: Array
    rounding: Array


class SensedPlant:
    """A core system whose measurements are ``C @ x`` and noise. Edges with the same A form a group.

    With `feeds_forward`, the prediction includes the disturbances that are measured or forecast.
    """

    def __init__(self, system: System, C: Array, sensors: Sensors, *, feeds_forward: bool = False) -> None:
        self.system, self.C, self.sensors, self.feeds_forward = system, C, sensors, feeds_forward
        self.n, self._units = len(sensors.start_error), common_units(system)
        self.scale = self._units.scale[: self.n]
        grouped: dict[bytes, list[Edge]] = {}
        for edge in edges_of(system):
            grouped.setdefault(edge.A[: self.n, : self.n].tobytes(), []).append(edge)
        self.groups = list(grouped.values())
        names = {(t.source, t.signal): t.dynamics for t in system.transitions}
        # For each group, one edge for each of its dynamics, by the name of those.
        self.samples = [{names[edge.source, edge.signal]: edge for edge in edges} for edges in self.groups]
        self._refuse_undetectable()

    def on_errors(self, rows: Array) -> Array:
        """Turn rows on the core's state, or on that and the input, into rows on the scaled error."""
        return np.asarray(rows[..., : self.n] * self.scale)

    def scaled(self, A: Array) -> Array:
        return np.asarray(self.on_errors(A[: self.n]) / self.scale[:, None])

    def mismatch(self, chosen: MismatchLimits | None = None) -> Mismatch:
        return mismatch_of(self.system, self._units.shift, self._units.scale, chosen)

    def prediction_errors(self, mismatch: Mismatch, edge: Edge) -> tuple[Array, Array]:
        """Return, for each model, the centre and the generators of what the prediction misses."""
        if not self.feeds_forward:
            return mismatch.zonotopes(edge, np.array([model.G for model in edge.models]))
        unknown = np.tile(edge.G[:, ~edge.measured], (len(edge.models), 1, 1))
        return mismatch.zonotopes(edge, np.concatenate([unknown, gain_mismatch(edge)], axis=2))

    def estimation(self, mismatch: Mismatch) -> Estimation:
        index, predictions = {name: i for i, name in enumerate(self.system.modes)}, []
        for edges, samples in zip(self.groups, self.samples, strict=True):
            parts = [self.prediction_errors(mismatch, edge) for edge in samples.values()]
            width = max(generators.shape[2] for _, generators in parts)
            padded = [np.pad(own, ((0, 0), (0, 0), (0, width - own.shape[2]))) for _, own in parts]
            models = [self.scaled(model.A) for edge in samples.values() for model in edge.models]
            predictions.append(
                Prediction(
                    self.scaled(edges[0].A),
                    np.concatenate([centres for centres, _ in parts])[:, : self.n] / self.scale,
                    np.concatenate(padded)[:, : self.n] / self.scale[:, None],
                    np.array([index[edge.source] for edge in edges]),
                    np.array([index[edge.target] for edge in edges]),
                    np.unique(models, axis=0),
                )
            )
        start, rounding = self.sensors.start_error / self.scale, self._units.rounding[: self.n]
        return Estimation(predictions, self.on_errors(self.C), self.sensors.noise, start, rounding)

    def _refuse_undetectable(self) -> None:
        for edges in self.groups:
            loops = [edge for edge in edges if edge.source == edge.target or len(self.groups) == 1]
            direction = _unseen_direction(self.scaled(edges[0].A), self.on_errors(self.C)) if loops else None
            if direction is None:
                continue
            direction = np.where(np.abs(direction) > 1e-6, direction, 0.0) * self.scale
            largest = int(np.abs(direction / self.scale).argmax())
            names = self.system.states
            where = f" in mode {loops[0].source!r}" if len(self.groups) > 1 else ""
            raise InputError(
                "sensors.measured",
                f"cannot observe the direction {combination_text(direction / direction[largest], names)}"
                f"{where}, and an error along it does not die out; measure {names[largest]} as well",
            )


def _unseen_direction(A: Array, C: Array) -> Array | None:
    """Return a direction that C never sees and that A does not shrink, if there is one."""
    from scipy.linalg import null_space

    lengths = np.linalg.norm(C, axis=1)
    hidden = (
        null_space(C[lengths > 0] / lengths[lengths > 0, None], _UNOBSERVABLE_SHARE)
        if lengths.any()
        else np.eye(len(A))
    )
    while hidden.shape[1]:
        _, sizes, directions = np.linalg.svd(A @ hidden - hidden @ (hidden.T @ A @ hidden))
        if sizes[0] <= _UNOBSERVABLE_SHARE * np.linalg.norm(A, 2):
            rates, vectors = np.linalg.eig(hidden.T @ A @ hidden)
            worst = hidden @ vectors[:, np.abs(rates).argmax()]
            return (
                (worst / worst[np.abs(worst).argmax()]).real
                if np.abs(rates).max() >= _SLOWEST_DECAY
                else None
            )
        hidden = hidden @ directions[sizes <= _UNOBSERVABLE_SHARE * np.linalg.norm(A, 2)].T
    return None
