"""A road by distance: its speed limits, grades and stops."""

import math
from typing import Any, NamedTuple

import numpy as np

from .. import limits, values
from ..errors import InputError
from ..immutable import Immutable
from ..values import Array, Indices

# No road has a steeper grade, in percent, so a larger number is in some other unit.
_STEEPEST = 50.0
# A position this near to a sample, in steps, is meant to be on it.
_ON_GRID = 1e-9


class Pieces(NamedTuple):
    """The road cut at each row and at each step, so that nothing changes along a piece."""

    start: Array
    length: Array
    limit: Array
    grade: Array
    # The first piece of each step.
    first: Indices


class Road(Immutable):
    """Rows of distance (m), speed limit (km/h), grade (%) and, optionally, standing time (s).

    Each row holds until the next, and the last one ends the road. Distances count from the first row. A row
    with a limit of 0 or a standing time is a stop. After a limit of 0, the next limit holds.
    """

    distance: Array
    limit: Array
    grade: Array
    stops: Array
    standing_time: float

    def __init__(self, rows: Any, key: str = "road") -> None:
        table = values.array(rows, key)
        if table.ndim != 2 or table.shape[1] not in (3, 4):
            expected = "rows of distance (m), speed limit (km/h), grade (%) and, optionally, stop (s)"
            raise InputError(key, f"is {values.shape_text(table)}; expected {expected}")
        if fault := row_fault(table):
            raise InputError(key, f"row {fault[0] + 1}: {fault[1]}")
        distance, limit, grade, standing = np.pad(table, [(0, 0), (0, 4 - table.shape[1])]).T
        if distance[-1] == distance[0]:
            raise InputError(key, "has no length; add a last row, at the distance where it ends")
        if not len(signs := np.flatnonzero(limit)):
            raise InputError(key, "has no speed limit above 0")
        following = np.minimum(np.searchsorted(signs, np.arange(len(limit))), len(signs) - 1)
        is_stop, limit = (limit == 0) | (standing > 0), limit[signs[following]]
        # A recording repeats its rows, often for each metre.
        kept = is_stop | np.append(True, (np.diff(limit) != 0) | (np.diff(grade) != 0))
        kept[-1] = True
        self._set(
            distance=distance[kept] - distance[0],
            limit=limit[kept],
            grade=grade[kept],
            stops=np.unique(distance[is_stop]) - distance[0],
            standing_time=float(standing.sum()),
        )

    @property
    def length(self) -> float:
        return float(self.distance[-1])

    def pieces(self, step: float) -> Pieces:
        """Cut the road into whole steps. The last row's limit and the last grade fill the last of them."""
        count = max(math.ceil(self.length / step - _ON_GRID), 1)
        values.at_most(count, limits.STEPS, "road", f"steps of {step:g} m")
        samples, rows = step * np.arange(count + 1), step * in_steps(self.distance, step)
        cuts = np.union1d(samples, rows).astype(np.float64)
        row = np.searchsorted(rows, cuts[:-1], side="right") - 1
        grade = self.grade[np.minimum(row, len(rows) - 2)]
        return Pieces(cuts[:-1], np.diff(cuts), self.limit[row], grade, np.searchsorted(cuts, samples[:-1]))


def in_steps(positions: Array, step: float) -> Array:
    """Count positions in steps. One that misses a sample only by rounding is on it."""
    counts = positions / step
    return np.where(np.abs(counts - np.round(counts)) <= _ON_GRID, np.round(counts), counts)


def row_fault(table: Array) -> tuple[int, str] | None:
    """Return the first row that no road can have, and why."""
    distance, limit, grade = table.T[:3]
    if not (finite := np.isfinite(table).all(axis=1)).all():
        return int(finite.argmin()), "it holds a number that is not finite"
    faults = {
        "its distance is less than that of the row before": np.diff(distance, prepend=-np.inf) < 0,
        "its speed limit is negative": limit < 0,
        f"its grade is past {_STEEPEST:g}%; give it in percent": np.abs(grade) > _STEEPEST,
        "its standing time is negative": (table[:, 3:] < 0).any(axis=1),
    }
    return min(((int(rows.argmax()), cause) for cause, rows in faults.items() if rows.any()), default=None)
