"""What follows from the rows on a terminal set's scale and shift."""

import numpy as np

from ...values import Array, Indices
from .inequalities import AGREEMENT

# The pairs of rows that are compared at once, which bounds the memory.
_PAIRS_AT_ONCE = 2**16


class Passing:
    """The scales and shifts z = (a - 1, theta) with ``matrix z <= limit``, and a box that holds them.

    Each entry of the rows may be off by the share `roundoff`, as it is once it is stored in a float.
    """

    def __init__(self, matrix: Array, limit: Array, roundoff: float) -> None:
        self._matrix, self._limit, self._roundoff = matrix, limit + roundoff * np.abs(limit), roundoff
        self.lower, self.upper = np.full((2, matrix.shape[1]), [[-np.inf], [np.inf]])
        # The first round bounds the scale, and the second the shifts.
        self._narrow()
        self._narrow()
        if roundoff and matrix.size:
            self._narrow_by_duality()

    def _narrow(self) -> None:
        """A row bounds each of its coordinates, given the most room that the others can leave."""
        matrix, error = self._matrix, 2 * self._roundoff + AGREEMENT
        room = self._greatest_terms(-matrix)
        room += error * np.abs(room)
        # An infinite term cannot be taken out of a sum, so those before and after each one are summed.
        others = np.zeros_like(room)
        others[:, 1:] += room[:, :-1].cumsum(axis=1)
        others[:, :-1] += room[:, :0:-1].cumsum(axis=1)[:, ::-1]
        room = self._limit[:, None] + others
        ends = (room + error * np.abs(room)) / matrix
        self.lower = np.maximum(self.lower, ends.max(axis=0, where=matrix < 0, initial=-np.inf))
        self.upper = np.minimum(self.upper, ends.min(axis=0, where=matrix > 0, initial=np.inf))

    def _narrow_by_duality(self) -> None:
        """The rounding of the rows grows with the box, so it must be tight. A solver only suggests y >= 0."""
        from scipy.optimize import linprog

        matrix, d = self._matrix, len(self.lower)
        axes = np.vstack([-np.eye(d), np.eye(d)])
        answers = (linprog(-axis, matrix, self._limit, bounds=(None, None)) for axis in axes)
        y = np.array(
            [0 * self._limit if own.status else np.maximum(-own.ineqlin.marginals, 0) for own in answers]
        )
        ends = y @ self._limit + self._rest(axes - y @ matrix, y @ np.abs(matrix), np.zeros(d))
        self.lower, self.upper = np.fmax(self.lower, -ends[:d]), np.fmin(self.upper, ends[d:])

    @property
    def is_empty(self) -> bool:
        return bool((self.lower > self.upper).any())

    def _greatest_terms(self, rows: Array) -> Array:
        return np.asarray(rows * np.where(rows > 0, self.upper, np.where(rows < 0, self.lower, 0.0)))

    def furthest_shift(self, j: int, scales: tuple[float, float]) -> float:
        """Bound |theta_j| / a, where a has these `scales` at the two ends of the first coordinate.

        A row with no other shift allows the most at one of those ends.
        """
        alone = (np.count_nonzero(self._matrix[:, 1:], axis=1) == 1) & (self._matrix[:, j] != 0)
        growth, slope = self._matrix[alone, 0], self._matrix[alone, j]
        room = self._limit[alone] - np.where(
            growth != 0, np.outer([self.lower[0], self.upper[0]], growth), 0.0
        )
        ratios = (room / np.outer(scales, np.abs(slope))).max(axis=0)
        return float(np.max([ratios[side].min(initial=np.inf) for side in (slope < 0, slope > 0)]))

    def not_implied(self, rows: Array, limit: Array, noise: Array) -> Indices:
        """Return those of ``rows z <= limit`` that are not shown to follow. `noise` bounds their rounding.

        For a row g z <= l of the matrix and any y >= 0, c z <= y l + (c - y g) z. The box bounds the rest.
        """
        matrix, every = self._matrix, np.arange(len(self._limit))
        left = np.flatnonzero(~(self._rest(rows, np.abs(rows), noise) <= limit))
        # y cancels a row's largest shift, or else its scale, which serves where the shifts are only rounding.
        shifts = np.abs(matrix) * (np.arange(matrix.shape[1]) > 0)
        for pivots in (shifts.argmax(axis=1), 0 * every) if matrix.size and len(left) else ():
            shown = []
            for part in np.array_split(left, len(left) * len(every) // _PAIRS_AT_ONCE + 1):
                y = rows[part][:, pivots] / matrix[every, pivots]
                y = np.where((y > 0) & (y < np.inf), y, 0.0)
                taken, own = y[..., None] * matrix, rows[part, None]
                rest = self._rest(own - taken, np.abs(own) + np.abs(taken), noise[part, None])
                shown.append((y * self._limit + rest <= limit[part, None]).any(axis=1))
            left = left[~np.concatenate(shown)]
        return left

    def _rest(self, residual: Array, stored: Array, noise: Array) -> Array:
        rest = self._greatest_terms(residual - np.clip(residual, -noise, noise)).sum(axis=-1)
        if self._roundoff:
            rest += self._roundoff * stored @ np.maximum(-self.lower, self.upper)
        return np.asarray(rest)
