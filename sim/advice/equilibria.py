"""The equilibria that come nearest to a reference, with and without the plant's limits."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...geometry.equilibria import conserved_quantities, null_directions
from ...model.system import Edge
from ...tolerances import RANK_TOLERANCE
from ...values import Array
from ..plant import Plant
from ..quadratic import Minimum, minimum

# A state that moves less than this share of its scale in a step has stopped.
_STOPPED = 1e-5
# Among equally near equilibria, this weight picks the one nearest to where the run is.
_EQUILIBRIUM_REGULARIZATION = 1e-4
# A limit is named if its Lagrange multiplier is this share of the largest; the others matter little.
_NOTABLE_MULTIPLIER = 0.05


class NearestEquilibria(NamedTuple):
    """Two rows of a trace, and the limits that keep `constrained` from being as near as `unconstrained`."""

    unconstrained: Array
    constrained: Array
    active_limits: list[str]
    # False where a wider limit would only be met later.
    widening_helps: bool


def nearest_equilibria(plant: Plant, edge: Edge, errors: Array, now: Array) -> NearestEquilibria | None:
    """Minimise ``|errors @ row|`` subject to ``x+ = x`` along an edge. `now` is the row where the run is.

    The unknown is v = (change of state, change of input, 1), from `now` and in scales. A state that the
    errors never depend on, such as the position when the speed is tracked, may go on moving.
    """
    at, scale, step = plant.columns, plant.units[edge].scale, plant.maps[edge][0]
    n, m = edge.B.shape
    to_row = _constant_input_rows(plant, edge, now)
    # x+ - x, in scales, is motion @ v.
    motion = (step - np.eye(at.width)[at.state])[:n] @ to_row / scale[:n, None]
    relevant = _affecting(errors[:, :n], step[:n, :n])
    stationary = relevant | (np.abs(motion[:, -1]) < _STOPPED)
    equations = _equilibrium_equations(motion, stationary)

    limits = plant.state_limits[edge.source], plant.input_limits[edge]
    H, h = np.vstack([own.H for own in limits]), np.concatenate([own.h for own in limits])
    texts, scales = (
        [text for own in limits for text in own.texts],
        np.concatenate([own.scales for own in limits]),
    )
    excess = H @ to_row - np.outer(h, np.eye(n + m + 1)[-1])
    # A limit that every equilibrium keeps alike, such as speed >= 0, is no cause.
    directions = null_directions(equations[:, :-1])
    varies = np.linalg.norm(excess[:, :-1] @ directions, axis=1) > RANK_TOLERANCE * scales
    imposed = varies & ~H[:, :n][:, ~stationary].any(axis=1)

    relative_error = errors @ to_row / np.linalg.norm(errors @ now)
    unconstrained = _least_error(relative_error, _equilibrium_equations(motion, relevant), excess[:0])
    constrained = _least_error(relative_error, equations, excess[imposed])
    if unconstrained is None or constrained is None:
        return None

    multipliers = np.zeros(len(h))
    multipliers[imposed] = constrained.multipliers * scales[imposed]
    # Beside the slope of the error, a smaller multiplier is due to the regularization alone.
    negligible = _EQUILIBRIUM_REGULARIZATION * min(1.0, np.abs(relative_error[:, :-1]).max())
    least = max(_NOTABLE_MULTIPLIER * multipliers.max(initial=0.0), negligible)
    active = np.flatnonzero(multipliers > least)
    widening_helps = len(active) > 0
    # A state that would drift at the reference, and yet has stopped, was stopped by its nearest limit.
    stopping = np.flatnonzero(imposed & H[:, :n][:, stationary & ~relevant].any(axis=1))
    if not widening_helps and len(stopping):
        active = stopping[[np.argmax(excess[stopping, -1] / scales[stopping])]]
    return NearestEquilibria(
        to_row @ unconstrained.point, to_row @ constrained.point, [texts[i] for i in active], widening_helps
    )


def _least_error(error: Array, equations: Array, inequalities: Array) -> Minimum | None:
    """Minimise ``|error v|``, and the part of v that changes neither that nor the equations.

    A weight on all of v would hold the answer back from a reference that is many scales away.
    """
    rows = np.vstack([error, equations])[:, :-1]
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    ties = null_directions(rows / np.where(lengths > 0, lengths, 1.0)).T
    regularization = _EQUILIBRIUM_REGULARIZATION * np.pad(ties, ((0, 0), (0, 1)))
    return minimum(np.vstack([error, regularization]), np.zeros(error.shape[1]), equations, inequalities)


def _constant_input_rows(plant: Plant, edge: Edge, now: Array) -> Array:
    """Return the matrix that takes v to a row whose previous, acting and chosen inputs are equal."""
    at, (n, m) = plant.columns, edge.B.shape
    identity = np.eye(at.width)
    every_input = identity[at.acting] + identity[at.chosen] + identity[at.previous]
    origin = now.copy()
    origin[at.acting] = origin[at.previous] = now[at.chosen]
    changes = np.vstack([identity[:n], every_input[:m]]).T * plant.units[edge].scale[:, None]
    return np.column_stack([changes, origin])


def _affecting(C: Array, A: Array) -> NDArray[np.bool_]:
    """Mark the states that ``C x`` depends on, now or through A at a later step."""
    marked = np.asarray(C.any(axis=0))
    for _ in range(len(A)):
        marked = marked | A[marked].any(axis=0)
    return marked


def _equilibrium_equations(motion: Array, states: NDArray[np.bool_]) -> Array:
    """Return E such that ``E v = 0`` holds some states still, and leaves their conserved sums as they are."""
    rows = motion[states]
    conserved = conserved_quantities(rows[:, :-1])
    own = np.eye(*motion.shape)[states]
    return np.vstack([rows - conserved.T @ conserved @ rows, conserved @ own])
