"""The margin of each limit: its distance from a central equilibrium. A tube should take little of it."""

from collections.abc import Callable, Iterable

import numpy as np
from numpy.typing import NDArray

from ...certificate.tube.joint_system import UncertainPlant
from ...core.mismatch import Mismatch
from ...geometry.equilibria import central_equilibrium
from ...model.system import Edge, edges_of
from ...values import Array

# In scales, the least width or margin that counts, which keeps the logarithms finite.
THINNEST = 1e-6


def limits_over_margins(
    plant: UncertainPlant, mismatch: Mismatch, tightening: Callable[[Array], Array] | None = None
) -> Array:
    """Return each distinct limit as a physical row on (x, u), divided by its least margin in any mode.

    With the `tightening` of some tube, the equilibrium is central among those that this tube leaves.
    """
    shift, scale, _ = plant.units
    can_deviate = np.append(np.ones(plant.n), plant.free_inputs)
    least_margins: dict[bytes, float] = {}
    for H, h, edge in _distinct_limits(plant, mismatch):
        widths = np.maximum(np.abs(H) @ scale, np.finfo(float).tiny)
        counted = np.asarray((H * can_deviate).any(axis=1))
        # An equilibrium has (A - I) x + B u + c = 0. That and the limits are scaled here.
        change = np.hstack([edge.A - np.eye(plant.n), edge.B])
        moves, drift = (
            change * scale / plant.state_scale[:, None],
            (change @ shift + edge.c) / plant.state_scale,
        )
        rows, bounds = H * scale / widths[:, None], (h - H @ shift) / widths
        taken = tightening(H) / widths if tightening else np.zeros(len(H))
        margins = _central_margins(moves, drift, rows, bounds, counted, taken)
        for row, margin in zip((H / widths[:, None])[counted], margins, strict=True):
            key = row.tobytes()
            least_margins[key] = min(least_margins.get(key, np.inf), margin)
    return np.reshape(
        [np.frombuffer(key) / margin for key, margin in least_margins.items()], (-1, len(scale))
    )


def _distinct_limits(plant: UncertainPlant, mismatch: Mismatch) -> Iterable[tuple[Array, Array, Edge]]:
    """Return ``H (x, u) <= h`` of the user's limits and those on the mismatch, for each edge that differs."""
    system, cases = plant.with_user_limits, {}
    mismatch_rows, mismatch_bounds = mismatch.limits()
    for edge in edges_of(system):
        state = system.modes[edge.source].state
        added = mismatch.not_implied(plant.system.modes[edge.source])
        on_state = np.pad(state.H, ((0, 0), (0, plant.m)))
        on_input = np.pad(edge.input.H, ((0, 0), (plant.n, 0)))
        H = np.vstack([on_state, on_input, edge.joint.H, mismatch_rows[added]])
        h = np.concatenate([state.h, edge.input.h, edge.joint.h, mismatch_bounds[added]])
        cases[H.tobytes(), h.tobytes(), edge.c.tobytes()] = H, h, edge
    return cases.values()


def _central_margins(
    moves: Array, drift: Array, H: Array, h: Array, counted: NDArray[np.bool_], taken: Array
) -> Array:
    """Return the margins of the `counted` rows at the analytic centre of the equilibria, or 1 without one."""
    center = central_equilibrium(moves, -drift, H, h - taken, counted)
    if center is None and taken.any():
        center = central_equilibrium(moves, -drift, H, h, counted)
    return np.ones(counted.sum()) if center is None else np.maximum((h - H @ center)[counted], THINNEST)
