"""Proved bounds on where ``xi+ = Phi xi + delta`` can get, with rounding accounted for.

For any matrices P_0 = I, P_1, ..., with the residuals R_j = P_(j+1) - P_j Phi, and for k >= J steps,

    xi_k = sum_(j<J) P_j delta_(k-1-j) + P_J xi_(k-J) - sum_(j<J) R_j xi_(k-1-j).

So the P_j need only be near the powers of Phi: what they miss is measured, and charged to the bound. Nothing
but sums, products and absolute values is evaluated, whose rounding has a known bound. Norms are the largest
entry, and the largest row sum. docs/theory/tube.md has the proof.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ...values import Array

# The tube's sum ends at a power this small. Its tail is bounded all the same.
_NEGLIGIBLE_POWER = 1e-8
# The most numbers that are kept of its impulse response, which bounds the memory for a slow plant.
_MOST_RESPONSE_ENTRIES = 2**22
# The powers that even a large plant may have.
_FEWEST_POWERS = 2**8
_EPSILON = float(np.finfo(float).eps)


class Zonotopes(NamedTuple):
    """The convex hull of the sets ``centres[i] + generators[i] @ b``, with ``|b| <= 1``."""

    centres: Array
    generators: Array

    def mapped(self, matrix: Array) -> "Zonotopes":
        return Zonotopes(self.centres @ matrix.T, matrix @ self.generators)

    def support(self, rows: Array) -> Array:
        """Return the greatest value of each row, (..., n), over the set."""
        count, n, width = self.generators.shape
        flat = rows.reshape(-1, n)
        spreads = np.abs(flat @ self.generators.transpose(1, 0, 2).reshape(n, -1))
        values = flat @ self.centres.T + spreads.reshape(len(flat), count, width).sum(axis=2)
        return np.asarray(values.max(axis=1).reshape(rows.shape[:-1]))

    def radius(self) -> float:
        return float((np.abs(self.centres) + np.abs(self.generators).sum(axis=2)).max(initial=0.0))


class LinearErrors(NamedTuple):
    """``xi+ = matrix @ xi + delta``, where delta sums a point of each of the `inputs`, which all hold 0.

    The true matrix may differ from the stored one by `matrix_error`, and each d by `input_error`, in norm.
    """

    matrix: Array
    inputs: Sequence[Zonotopes]
    matrix_error: float
    input_error: float


class ReachableSet:
    """All that can be reached from a start whose norm is at most `start`. Nothing holds unless `proved`.

    `radius` bounds the norm of every state. `slack` bounds what all rounding adds along a row of unit sum.
    """

    def __init__(self, errors: LinearErrors, start: float) -> None:
        self._inputs, matrix, n = errors.inputs, errors.matrix, len(errors.matrix)
        width = n + sum(each.generators[:, 0].size + len(each.centres) for each in errors.inputs)
        self.powers = powers = _powers(matrix, max(_MOST_RESPONSE_ENTRIES // (n * width), _FEWEST_POWERS))
        self.entries = len(powers) * width
        # No sum below has more terms than this, so this bounds the relative rounding of each.
        relative = 2 * (len(powers) + width) * _EPSILON
        norms = row_sum(powers) * (1 + relative)
        product_error = 2 * n * _EPSILON * row_sum(matrix) + errors.matrix_error
        residual = (row_sum(powers[1:] - powers[:-1] @ matrix) + norms[:-1] * product_error).sum()
        # The gamma of the proof. The radius is its sigma / (1 - gamma).
        contraction = (norms[-1] + residual) * (1 + relative) + relative
        self.proved = bool(contraction < 1)
        self.radius = self.slack = np.inf
        if self.proved:
            crude = norms.sum() * sum(each.radius() for each in errors.inputs) + norms.max() * start
            rounding = (relative * crude + norms.sum() * errors.input_error) * (1 + relative)
            sums = [self._total(side * powers[:-1]).sum(axis=0) for side in (1, -1)]
            self.radius = (np.max(sums) + norms.max() * start + rounding) / (1 - contraction)
            self.slack = rounding + (residual + relative * norms.max()) * self.radius * (1 + relative)

    def _total(self, rows: Array) -> Array:
        return np.asarray(sum((each.support(rows) for each in self._inputs), np.zeros(rows.shape[:-1])))

    def bounds(self, row: Array, start_support: Callable[[Array], Array]) -> Array:
        """Bound ``row @ x_k``, less the slack, for k = 0, 1, ... The last entry holds for all later k.

        `start_support` bounds the start along each of the rows ``row @ P_k``, which it gets in that order.
        """
        carried_rows = row @ self.powers
        left = np.append(start_support(carried_rows[:-1]), np.abs(carried_rows[-1]).sum() * self.radius)
        return np.asarray(np.append(0.0, np.cumsum(self._total(carried_rows[:-1]))) + left)


def row_sum(matrices: Array) -> Array:
    """Return the norm of a matrix, or of each in a stack."""
    return np.asarray(np.abs(matrices).sum(axis=-1).max(axis=-1, initial=0.0))


def _powers(matrix: Array, most: int) -> Array:
    """Return I, Phi, Phi^2, ..., by doubling, until one is negligible or there are about `most`."""
    powers = np.array([np.eye(len(matrix)), matrix])
    with np.errstate(all="ignore"):
        while 2 * len(powers) <= most and _NEGLIGIBLE_POWER < row_sum(powers[-1]) < 1 / _NEGLIGIBLE_POWER:
            powers = np.concatenate([powers, powers[1:] @ powers[-1]])
    negligible = np.flatnonzero(row_sum(powers) <= _NEGLIGIBLE_POWER)
    return powers[: negligible[0] + 1] if len(negligible) else powers
