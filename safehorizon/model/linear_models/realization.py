"""Removing the states of a sampled model that no input moves or no output shows."""

from typing import NamedTuple

import numpy as np

from ...values import Array

# These are for matrices whose entries are about 1.
# A new direction that is shorter than this is the rounding of sampling, and no state.
_SHORTEST_DIRECTION = 1e-10
# An entry below this is the rounding of a few products, and stands for 0.
_NEGLIGIBLE_ENTRY = 1e-13
# A reduced model is kept only if its impulse response is the original's to this share.
_RESPONSE_TOLERANCE = 1e-9


class StateSpace(NamedTuple):
    """``x+ = A x + B u`` and ``y = C x + D u``."""

    A: Array
    B: Array
    C: Array
    D: Array

    def dual(self) -> "StateSpace":
        return StateSpace(self.A.T, self.C.T, self.B.T, self.D.T)


def markov_parameters(model: StateSpace, count: int) -> Array:
    """Return the first `count` steps of the impulse response: D, C B, C A B and so on."""
    response, moved = [model.D], model.B
    for _ in range(count - 1):
        response.append(model.C @ moved)
        moved = model.A @ moved
    return np.array(response)


def connected_part(model: StateSpace) -> StateSpace:
    """Keep the states that lie on a path of nonzero entries from an input to an output. That is exact."""
    A, B, C, D = model
    moved, shown = B.any(axis=1), C.any(axis=0)
    for _ in range(len(A)):
        moved, shown = moved | A[:, moved].any(axis=1), shown | A[shown].any(axis=0)
    kept = moved & shown
    return StateSpace(A[kept][:, kept], B[kept], C[:, kept], D)


def minimal(model: StateSpace) -> StateSpace:
    """Return a model with the same response and as few states as rounding lets one find."""
    reduced = _controllable_part(_controllable_part(model.dual()).dual())
    return reduced if len(reduced.A) < len(model.A) and responds_like(reduced, model) else model


def responds_like(other: StateSpace, model: StateSpace) -> bool:
    """Tell whether another model has a model's impulse response, as closely as a reduced one must."""
    # Two models that agree for as many steps as they have states together agree for ever.
    count = len(model.A) + len(other.A) + 1
    with np.errstate(all="ignore"):
        ours, theirs = markov_parameters(other, count), markov_parameters(model, count)
        errors, sizes = np.abs(ours - theirs).max(axis=0), np.abs(theirs).max(axis=0)
    return bool((errors <= _RESPONSE_TOLERANCE * sizes + _NEGLIGIBLE_ENTRY).all())


def _controllable_part(model: StateSpace) -> StateSpace:
    """Keep some states and express the others by them; a rotation would differ from machine to machine."""
    A, B, C, D = model
    basis = np.zeros((len(A), 0))
    directions = B
    while directions.size and basis.shape[1] < len(A):
        for _ in range(2):  # once is not orthogonal enough
            directions = directions - basis @ (basis.T @ directions)
        U, sizes, _ = np.linalg.svd(directions, full_matrices=False)
        new = U[:, sizes > _SHORTEST_DIRECTION]
        basis, directions = np.hstack([basis, new]), A @ new
    if basis.shape[1] >= len(A):
        return model
    kept = _independent_rows(basis)
    expansion = basis @ np.linalg.inv(basis[kept])
    expansion[np.abs(expansion) < _NEGLIGIBLE_ENTRY] = 0.0
    expansion[kept] = np.eye(len(kept))
    return StateSpace(A[kept] @ expansion, B[kept], C @ expansion, D)


def _independent_rows(basis: Array) -> list[int]:
    """Choose the first row that is long enough each time; the longest would be a tie that rounding breaks."""
    rest, kept = basis, []
    for _ in range(basis.shape[1]):
        lengths = np.linalg.norm(rest, axis=1)
        kept.append(row := int(np.argmax(lengths > 0.3 * lengths.max())))
        rest = rest - np.outer(rest @ rest[row], rest[row]) / lengths[row] ** 2
    return sorted(kept)
