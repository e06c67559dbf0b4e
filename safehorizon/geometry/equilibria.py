"""Equilibria of ``x+ = A x + B u + c``: the pairs y = (x, u) with ``[A - I, B] y = -c``.

Equations are taken in scaled units, in which a singular value below `RANK_TOLERANCE` is rounding.
"""

from collections.abc import Iterable

import numpy as np

from ..tolerances import RANK_TOLERANCE
from ..values import Array
from .polyhedra import Mask, point_of_most_slack

# In half-widths. A limit with less slack at every equilibrium is active: it leaves no set a margin.
_ACTIVE_SLACK = 1e-7
# In scales, the slacks at which the analytic centre takes tangents of the logarithm.
_TANGENT_SLACKS = tuple(2.0**power for power in range(-10, 2))


def equilibrium_matrix(A: Array, B: Array) -> Array:
    """Return ``[A - I, B]``."""
    return np.hstack([A - np.eye(len(A)), B])


def null_directions(M: Array, tolerance: float = RANK_TOLERANCE) -> Array:
    """Return orthonormal columns that span the solutions of ``M y = 0``."""
    _, values, Vt = np.linalg.svd(M, full_matrices=len(M) < M.shape[1])
    return np.asarray(Vt[np.count_nonzero(values > tolerance) :].T)


def conserved_quantities(M: Array) -> Array:
    """Return orthonormal rows w with ``w [A - I, B] = 0``: no state or input changes the rate of ``w x``."""
    return null_directions(M.T).T


def nearest_solution(
    equations: Iterable[tuple[Array, Array]], scale: Array, origin: Array | None = None
) -> tuple[Array, Array]:
    """Solve by lexicographic least squares: meet each ``M y = b`` as well as those before it allow.

    Return the solution nearest to `origin`, or to 0, and the directions that no equation decides. Both the
    distance and the directions are in units of `scale`. With an `origin`, b may have several columns.
    """
    point, free = np.zeros(len(scale)) if origin is None else origin, np.eye(len(scale))
    for M, b in equations:
        U, values, Vt = np.linalg.svd(M * scale @ free)
        rank = np.count_nonzero(values > RANK_TOLERANCE)
        step = free @ Vt[:rank].T @ ((U[:, :rank].T @ (b - M @ point)).T / values[:rank]).T
        point, free = point + (scale * step.T).T, free @ Vt[rank:].T
    return point, free


def equilibria_within(M: Array, b: Array, H: Array, h: Array) -> tuple[Array, Array, Mask] | None:
    """Describe the solutions of ``M y = b`` with ``H y <= h``, or return None if there are none.

    Return a point and directions that span their affine hull, and the rows that are active at all of them.
    """
    ones, active = np.ones(M.shape[1]), np.ones(len(h), dtype=bool)
    point, directions = nearest_solution([(M, b)], ones)
    if np.abs(M @ point - b).max() > RANK_TOLERANCE:
        return None
    # Rounding must not make the rows infeasible, and the unit lifts a small slack above HiGHS's tolerance.
    unit = 1e3 * _ACTIVE_SLACK
    rows, slacks = H @ directions, (h - H @ point + RANK_TOLERANCE / 100) / unit
    # One point may lie on a side of a narrow band, so its rows without slack are tried again alone.
    while active.any():
        order = np.argsort(active, kind="stable")
        if (found := point_of_most_slack(rows[order], slacks[order], int(active.sum()))) is None:
            return None
        if (without_slack := found[1] * unit < _ACTIVE_SLACK).all():
            break
        active[active] = without_slack
    return *nearest_solution([(np.vstack([M, H[active]]), np.append(b, h[active]))], ones), active


def central_equilibrium(M: Array, b: Array, H: Array, h: Array, counted: Mask) -> Array | None:
    """Return the analytic centre of the solutions of ``M y = b`` with ``H y <= h``, or None without any.

    It maximises ``sum(log(h - H y))`` over the `counted` rows. Tangents of the logarithm make that linear.
    """
    from scipy.optimize import linprog

    count, size = int(counted.sum()), H.shape[1]
    tangents = np.vstack([np.hstack([H[counted] / at, np.eye(count)]) for at in _TANGENT_SLACKS])
    answer = linprog(
        np.append(np.zeros(size), -np.ones(count)),
        np.vstack([tangents, np.pad(H, ((0, 0), (0, count)))]),
        np.concatenate([*(h[counted] / at + np.log(at) - 1 for at in _TANGENT_SLACKS), h]),
        np.pad(M, ((0, 0), (0, count))),
        b,
        [(None, None)] * size + [(None, 0.0)] * count,
    )
    return np.asarray(answer.x[:size]) if answer.status == 0 else None
