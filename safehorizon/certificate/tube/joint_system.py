"""The estimation error e = x - estimate and the deviation d = estimate - z, as one linear system.

With p = A e + G w + m for the error of the prediction, nu for the noise and m for the models' mismatch,

    e+ = (I - L C) p - L nu,        d+ = (A + B K) d + L (C p + nu).

A measured w is in the prediction, so it adds (I + B F) G w to d alone. Without sensors there is no e, and
all disturbances add to d. Mayne, Raković, Findeisen and Allgöwer (2006) bound e and d one after the other;
bounding them together follows Kögel and Findeisen (2017). All is in the scales of `common_units`.
"""

from typing import NamedTuple

import numpy as np

from ... import limits
from ...core.augmentation import Augmentation
from ...core.mismatch import Mismatch, MismatchLimits, gain_mismatch, mismatch_of
from ...core.sensed_plant import SensedPlant
from ...core.units import common_units
from ...geometry.polyhedra import split_bounds
from ...model.dynamics import active_disturbances
from ...model.system import Edge, System, edges_of
from ...values import Array
from ..observer.observer import Observer
from .reachable_set import LinearErrors, Zonotopes, row_sum


class ScaledGains(NamedTuple):
    """The feedback K, the feedforward F and the observer's L."""

    K: Array
    F: Array
    L: Array


def _shares_dynamics(system: System) -> bool:
    """Tell whether all transitions have one square A and one B, of a size for which a tube is worked out."""
    first, *others = edges_of(system)
    square = first.A.shape[0] == first.A.shape[1] <= limits.TUBE_STATES
    # Where E leaves coordinates of x+ free, the inputs are not all the user's.
    square &= first.B.shape[1] == len(system.inputs)
    return square and all(np.array_equal(e.A, first.A) and np.array_equal(e.B, first.B) for e in others)


class UncertainPlant:
    """A core system whose transitions share A and B, with all that drives its errors.

    `with_user_limits` is that system with no limits but the user's. The user's states come first.
    """

    def __init__(self, plant: Augmentation, sensed: SensedPlant | None) -> None:
        self.with_user_limits, self.user_state_count = plant.classical, len(plant.user.states)
        system = plant.core
        self.system, self.sensed, self.units = system, sensed, common_units(system)
        edges = edges_of(system)
        self.n, self.m = edges[0].B.shape
        self.state_scale, self.input_scale = np.split(self.units.scale, [self.n])
        self.A = edges[0].A * self.state_scale / self.state_scale[:, None]
        self.B = edges[0].B * self.input_scale / self.state_scale[:, None]
        # The states that have an estimation error.
        self.estimated_count = sensed.n if sensed else 0
        self.C = sensed.on_errors(sensed.C) if sensed else np.zeros((0, 0))
        self.noise = sensed.sensors.noise if sensed else np.zeros(0)
        self.start_error = sensed.sensors.start_error / sensed.scale if sensed else np.zeros(0)
        # An input that some mode fixes cannot serve the feedback.
        bounds = [split_bounds(own)[:2] for own in {id(edge.input): edge.input for edge in edges}.values()]
        self.free_inputs = np.all([lower < upper for lower, upper in bounds], axis=0)

        self.distinct_edges = list({id(edge.dynamics): edge for edge in edges}.values())
        count = max(edge.dynamics.G.shape[1] for edge in self.distinct_edges)
        # For each of the user's disturbances, its column of G under each dynamics, and if it is measured.
        self.disturbance_columns = np.zeros((count, len(self.distinct_edges), self.n))
        self.measured = np.zeros((count, len(self.distinct_edges)), bool)
        for i, edge in enumerate(self.distinct_edges):
            active = active_disturbances(edge.dynamics)
            self.disturbance_columns[active, i] = edge.G.T / self.state_scale
            self.measured[active, i] = edge.measured & (not sensed or sensed.feeds_forward)

    def index_of(self, edge: Edge) -> int:
        return next(i for i, other in enumerate(self.distinct_edges) if other.dynamics is edge.dynamics)

    def observer_gain(self, observer: Observer | None) -> Array:
        """Return the scaled L, which is empty without sensors."""
        if observer is None:
            return np.zeros((0, 0))
        return np.asarray(
            observer.gain(self.distinct_edges[0])[: self.estimated_count]
            / self.state_scale[: self.estimated_count, None]
        )

    def mismatch(self, chosen: MismatchLimits | None = None) -> Mismatch:
        return mismatch_of(self.system, self.units.shift, self.units.scale, chosen)

    def mismatch_set(self, mismatch: Mismatch) -> Zonotopes:
        """Return the set of m, while the state and the input keep the limits of `mismatch`."""
        parts = [mismatch.zonotopes(edge, gain_mismatch(edge)) for edge in self.distinct_edges]
        width = max(generators.shape[2] for _, generators in parts)
        generators = np.concatenate([np.pad(G, ((0, 0), (0, 0), (0, width - G.shape[2]))) for _, G in parts])
        centres = np.concatenate([centres for centres, _ in parts])
        return Zonotopes(
            centres / self.state_scale,
            generators[..., generators.any(axis=(0, 1))] / self.state_scale[:, None],
        )

    def joint(self, gains: ScaledGains, mismatch: Zonotopes) -> LinearErrors:
        """Return the system of (e, d). Its inputs are the user's disturbances, then the noise, and then m."""
        (K, F, L), estimated, identity = gains, self.estimated_count, np.eye(self.n)
        # How the innovation enters (e, d), how an error of the prediction does, and how a measured G w does.
        correction = np.vstack([-L, identity[:, :estimated] @ L])
        unknown = identity
        if estimated:
            unknown = (np.eye(estimated + self.n, estimated) + correction @ self.C) @ identity[:estimated]
        not_in_e = np.zeros((estimated, self.n))
        known = np.vstack([not_in_e, identity + self.B @ F])

        from_e, from_d = unknown @ self.A[:, :estimated], np.vstack([not_in_e, self.A + self.B @ K])
        matrix = np.hstack([from_e, from_d])
        columns = np.where(
            self.measured[..., None], self.disturbance_columns @ known.T, self.disturbance_columns @ unknown.T
        )
        disturbances = [Zonotopes(np.zeros_like(column), column[..., None]) for column in columns]
        noise = Zonotopes(np.zeros((1, len(matrix))), (correction * self.noise)[None])
        inputs = [*disturbances, noise, mismatch.mapped(unknown)]
        return LinearErrors(matrix, inputs, *self._rounding(gains, mismatch))

    def _rounding(self, gains: ScaledGains, mismatch: Zonotopes) -> tuple[float, float]:
        """Bound the rounding errors of the joint system's matrix, and of its inputs.

        A dot product of length k is off by at most k eps times the sum of its terms' absolute values, and no
        entry nests more than four. The rounding of the controller's own update counts as one more input.
        """
        K, F, L = gains
        relative = 4 * (self.n + self.m + len(self.C) + 2) * np.finfo(float).eps
        correction = 1 + row_sum(np.abs(L) @ np.abs(self.C))
        matrix_terms = (1 + correction) * row_sum(self.A) + row_sum(np.abs(self.B) @ np.abs(K))
        disturbance = np.abs(self.disturbance_columns).max(axis=(1, 2), initial=0.0).sum() + mismatch.radius()
        feedforward = row_sum(np.abs(self.B) @ np.abs(F))
        input_terms = disturbance * (correction + feedforward) + row_sum(L * self.noise)
        update = self.units.rounding.max() * (correction + row_sum(self.B))
        return float(relative * matrix_terms), float(relative * input_terms + update)

    def on_errors(self, rows: Array, gains: ScaledGains) -> tuple[Array, Array]:
        """Turn physical rows on (x, u) into rows on (e, d).

        Also return what each measured disturbance adds at once, by the feedforward: (rows, w, dynamics).
        """
        on_state, on_input = np.hsplit(rows * self.units.scale, [self.n])
        direct = (
            np.abs(np.einsum("rn,pkn->rpk", on_input @ gains.F, self.disturbance_columns)) * self.measured
        )
        return np.hstack([on_state[:, : self.estimated_count], on_state + on_input @ gains.K]), direct


def uncertain_plant(plant: Augmentation, sensed: SensedPlant | None) -> UncertainPlant | None:
    """Return the core as a tube sees it, or None if it needs no tube or can have none."""
    uncertain = sensed or any(edge.G.size for edge in edges_of(plant.core))
    return UncertainPlant(plant, sensed) if uncertain and _shares_dynamics(plant.core) else None
