"""The inequalities on the terminal set's scale a and shift theta, in the variables (a - 1, theta).

docs/guarantee.md derives them, under "Slid sets are invariant".
"""

from typing import NamedTuple

import numpy as np

from ...tolerances import CHECK_SLACK, STATE_TOLERANCE
from ...values import Array, Indices
from .equilibria import CommonEquilibria
from .tolerance import SMALLEST_SCALE, Tolerance

# A larger one would cost precision.
_LARGEST_SCALE = 1e3
# How far the check may pass a row that was dropped: a tenth of the tolerance on a limit.
_DROPPED_EXCESS = STATE_TOLERANCE / 10


class ScaleShiftRows(NamedTuple):
    """``matrix @ (a - 1, theta) <= limit``."""

    matrix: Array
    limit: Array
    tolerance_unit: Array


def joined(parts: list[ScaleShiftRows]) -> ScaleShiftRows:
    return ScaleShiftRows(*map(np.concatenate, zip(*parts, strict=True)))


def _taken(rows: ScaleShiftRows, which: Indices) -> ScaleShiftRows:
    return ScaleShiftRows(*(part[which] for part in rows))


def complete_rows(
    limits: ScaleShiftRows, moves: Array, equilibria: CommonEquilibria, tolerance: Tolerance
) -> ScaleShiftRows:
    """Add to the system's limits those that the proof needs, and drop all that others imply."""
    limits = _taken(limits, np.flatnonzero(limits.matrix.any(axis=1)))
    unit, idle = np.eye(len(moves)), ~moves.any(axis=1)
    # A coordinate that does nothing is bounded, so that the program has an optimum.
    own = [(row, 1.0) for row in (*unit[idle], *-unit[idle])]

    # A slid set spares a * margin. Half of that pays for |1 - a| offset_error, and half for the shifts.
    growth, least, budget = unit[0] * moves[0, 0], 1.0, tolerance.margin / 2
    # The proof has no tolerance on these rows, so they spare what may pass, and as much again for rounding.
    spared = 2 * _DROPPED_EXCESS
    if growth.any():
        least = max(SMALLEST_SCALE, 1 / tolerance.enlargement, budget and equilibria.offset_error / budget)
        # With no margin a set may have a slack, which must not grow.
        own += [(-growth, 1 - least - spared), (growth, _LARGEST_SCALE - 1 if budget else 0.0)]
    inexact = np.flatnonzero(equilibria.direction_errors)
    for j in inexact:
        # Each inexact shift has an equal share of its half: slope * |shift| <= a.
        slope = len(inexact) * equilibria.direction_errors[j] / budget
        for direction in (unit[1 + j], -unit[1 + j]):
            if slope * _furthest(limits, direction) > least:
                own.append((slope * direction - growth, 1 - spared))
    matrix = np.reshape([row for row, _ in own], (len(own), len(moves)))
    added = ScaleShiftRows(matrix, np.array([limit for _, limit in own]), np.ones(len(own)))
    return _undominated(joined([limits, added]))


def _furthest(rows: ScaleShiftRows, direction: Array) -> float:
    """Bound a shift along one coordinate, at any size, by the rows that have no other shift."""
    growths, along = rows.matrix[:, 0], rows.matrix @ direction
    alone = (np.count_nonzero(rows.matrix[:, 1:], axis=1) == 1) & (growths >= 0) & (along > 0)
    return float(np.min((rows.limit + growths)[alone] / along[alone], initial=np.inf))


def _undominated(rows: ScaleShiftRows) -> ScaleShiftRows:
    """Drop each row that a parallel one implies, both at size 0 and at the largest size.

    The check has a slack, so there a short row bounds next to nothing, however tight it is at unit length.
    A row therefore goes only if the check, without it, still holds it to `_DROPPED_EXCESS`.
    """
    growths, shifts = rows.matrix[:, 0], rows.matrix[:, 1:]
    lengths = np.abs(shifts).max(axis=1, initial=0.0)
    # Rows on the size alone are parallel if they bound it from the same side.
    alone = lengths == 0
    sides, lengths = np.sign(growths) * alone, np.where(alone, np.abs(growths), lengths)
    directions = np.column_stack([shifts / lengths[:, None], sides]).round(14) + 0.0
    groups = np.unique(directions, axis=0, return_inverse=True)[1].ravel()

    def at_both_ends(excess: Array | float) -> Array:
        limit = rows.limit + excess * rows.tolerance_unit
        return np.array([(limit + end * growths) / lengths for end in (1, -_LARGEST_SCALE)])

    # Rows on the size alone are ranked with the slack. Otherwise a set that shrinks toward a point on a limit
    # would be held by that limit's row, which is only rounding.
    ranks = at_both_ends(CHECK_SLACK * alone)
    ensured, needed = (np.vstack([ranks, at_both_ends(own)]) for own in (CHECK_SLACK, _DROPPED_EXCESS))
    kept: dict[int, list[int]] = {}
    for i in np.lexsort((*ranks[::-1], groups)).tolist():
        parallel = kept.setdefault(groups[i], [])
        if not (ensured[:, parallel] <= needed[:, [i]]).all(axis=0).any():
            parallel.append(i)
    return _taken(rows, np.array([i for parallel in kept.values() for i in parallel], dtype=np.intp))
