"""The Schur complement of a Newton step: one equation for each variable, dense or sparse."""

from collections.abc import Callable, Sequence
from typing import Literal

import numpy as np
from scipy import sparse
from scipy.linalg import cho_factor, cho_solve
from scipy.sparse.linalg import SuperLU, splu

from ...values import Array, Indices
from .cones import Cones

# Tried in turn. An input that does nothing makes the Schur complement singular, and so does rounding.
_DIAGONAL_SHIFTS = (1e-15, 1e-13, 1e-11, 1e-8)
# Small enough to stay in cache.
_ENTRIES_AT_ONCE = 2**17


class SchurComplement:
    """Assembles and factorises the sum of the cones' Hessians, in a pattern that is found once."""

    def __init__(self, cones: Sequence[Cones], size: int) -> None:
        self._size = size
        self._parts = []
        for batch in cones:
            count, width = batch.variables.shape
            stride = max(1, _ENTRIES_AT_ONCE // max(width, 1) ** 2)
            self._parts += [(batch, slice(first, first + stride)) for first in range(0, count, stride)]
        lists = [variables for batch in cones for variables in batch.variables]
        starts = np.cumsum([0, *map(len, lists)])
        uses = sparse.csr_array((np.ones(starts[-1]), np.concatenate(lists), starts), (len(lists), size))
        self._pattern = sparse.csc_array(uses.T @ uses + sparse.eye_array(size))
        self._dense = size < 300 or self._pattern.nnz > 0.1 * size**2
        if not self._dense:
            # Finding an order of elimination costs as much as a factorisation, so it is done once.
            dominant = self._pattern + sparse.diags_array(self._pattern.sum(axis=0))
            self._position = _factorized(sparse.csc_array(dominant), "MMD_AT_PLUS_A").perm_c.astype(np.intp)
            self._order = np.argsort(self._position)
            self._pattern = sparse.csc_array(self._pattern[self._order][:, self._order])
            self._pattern.sort_indices()
            self._columns = np.repeat(np.arange(size), np.diff(self._pattern.indptr))
            stored = self._columns * size + self._pattern.indices
            self._slots = [np.searchsorted(stored, self._places(*part)) for part in self._parts]

    def _places(self, batch: Cones, part: slice) -> Indices:
        variables = batch.variables[part] if self._dense else self._position[batch.variables[part]]
        return np.ravel(variables[:, :, None] * self._size + variables[:, None, :])

    def factorized(self) -> Callable[[Array], Array]:
        """Return a solver for the cones' present scaling, or raise LinAlgError."""
        entries = np.zeros(self._size**2 if self._dense else self._pattern.nnz)
        for index, (batch, part) in enumerate(self._parts):
            slots = self._places(batch, part) if self._dense else self._slots[index]
            np.add.at(entries, slots, batch.hessians(part).ravel())
        for shift in _DIAGONAL_SHIFTS:
            try:
                return (self._cholesky if self._dense else self._sparse_lu)(entries, shift)
            except (np.linalg.LinAlgError, RuntimeError):
                continue
        raise np.linalg.LinAlgError("the Schur complement is singular")

    def _cholesky(self, entries: Array, shift: float) -> Callable[[Array], Array]:
        shifted = entries.copy()
        shifted[:: self._size + 1] = _raised(entries[:: self._size + 1], shift)
        factor = cho_factor(
            shifted.reshape(self._size, -1).T, lower=True, overwrite_a=True, check_finite=False
        )
        return lambda right: cho_solve(factor, right, check_finite=False)

    def _sparse_lu(self, entries: Array, shift: float) -> Callable[[Array], Array]:
        shifted = np.where(self._columns == self._pattern.indices, _raised(entries, 10 * shift), entries)
        matrix = sparse.csc_array((shifted, self._pattern.indices, self._pattern.indptr), self._pattern.shape)
        factor = _factorized(matrix, "NATURAL")
        return lambda right: factor.solve(right[self._order])[self._position]


def _factorized(
    matrix: sparse.csc_array, ordering: Literal["NATURAL", "MMD_AT_PLUS_A"]
) -> "SuperLU[np.float64]":
    return splu(matrix, ordering, diag_pivot_thresh=0.0, options={"SymmetricMode": True})


def _raised(diagonal: Array, shift: float) -> Array:
    return diagonal * (1 + shift) + 100 * shift
