"""Comparing numbers and rows that were derived twice in floats. Every comparison fails on NaN."""

from typing import Any, NamedTuple

import numpy as np

from ...errors import CertificateError
from ...values import Array, Indices

# Two evaluations of one sum differ by less than this share of its terms' magnitudes, up to 400 terms.
AGREEMENT = 1e-13


class Rounded(NamedTuple):
    """Numbers, and for each the sum of the magnitudes of its terms, of which its rounding is a share."""

    value: Array
    terms: Array

    @classmethod
    def of(cls, value: Array) -> "Rounded":
        return cls(value, np.abs(value))

    def at(self, index: Any) -> "Rounded":
        """Some of the numbers, with their terms."""
        return Rounded(self.value[index], self.terms[index])

    def __matmul__(self, other: "Rounded") -> "Rounded":
        """To first order, the rounding of only one factor counts at a time."""
        terms = np.maximum(self.terms @ np.abs(other.value), np.abs(self.value) @ other.terms)
        return Rounded(self.value @ other.value, terms)

    def agrees_with(self, table: Array) -> bool:
        return table.shape == self.value.shape and bool(
            (np.abs(table - self.value) <= AGREEMENT * self.terms).all()
        )


def require(condition: object, fault: str) -> None:
    if not condition:
        raise CertificateError(fault)


def filled(array: Array, *shape: int) -> Array:
    """Pad with zeros."""
    whole = np.zeros(shape)
    whole[tuple(slice(size) for size in array.shape)] = array
    return whole


def lengths(rows: Array) -> Array:
    """The Euclidean length of each row, with no overflow or underflow."""
    return np.asarray(np.hypot.reduce(rows, axis=-1, initial=0.0))


def unlisted(needed: Rounded, loosest: Array, matrix: Array, limit: Array) -> Indices:
    """Return the needed rows that ``matrix v <= limit`` lacks, or has only with a limit above `loosest`."""
    # Equal rows have equal keys, so sorting finds the candidates without comparing all pairs.
    weights = np.sqrt(np.arange(matrix.shape[1]) + 2.0)
    keys, own, reach = matrix @ weights, needed.value @ weights, 2 * AGREEMENT * needed.terms @ weights
    order = np.argsort(keys)
    first, end = keys[order].searchsorted(own - reach), keys[order].searchsorted(own + reach, "right")
    ours = np.arange(len(own)).repeat(end - first)
    theirs = order[np.arange(len(ours)) - (np.cumsum(end - first) - end)[ours]]
    same = (np.abs(matrix[theirs] - needed.value[ours]) <= AGREEMENT * needed.terms[ours]).all(axis=1)
    lacking = np.ones(len(own), bool)
    lacking[ours[same & (limit[theirs] <= loosest[ours])]] = False
    return np.flatnonzero(lacking)
