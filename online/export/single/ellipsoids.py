"""Outer bounds on errors that pass through switched linear dynamics.

A shape P stands for the ellipsoid whose support function is sqrt(h' P h). A set of errors is a stack of
shapes, and stands for their Minkowski sum. Each source of error keeps its own, so parts of a plant do not
mix.
"""

from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from ....values import Array

# The sum over an error's response ends once this share of it is left, and is refused if that takes longer.
_NEGLIGIBLE_RESPONSE, _MOST_DECAY_STEPS = 0.02, 20_000
# Its terms are merged into one whenever there are this many.
_MOST_KEPT_RESPONSES = 200
# Adding this share of its trace makes a shape definite, and covers the rounding of this file's doubles.
_PAD = 1e-10
# No error matters below this square, and it keeps a source that has none from dividing by 0.
_FLOOR = 1e-30


class ErrorMap(NamedTuple):
    """An error in one mode becomes `matrix` times itself in another."""

    source: int
    target: int
    matrix: Array


def spanned(*generators: Array) -> Array:
    """Return the sums of the columns times numbers in [-1, 1]."""
    columns = np.hstack(generators).T
    return columns[:, :, None] * columns[:, None, :]


def support(errors: Array, rows: Array) -> Array:
    return np.asarray(np.sqrt(np.maximum(((rows @ errors) * rows).sum(axis=2), 0.0)).sum(axis=0))


def radius(errors: Array) -> float:
    """Bound the Euclidean norm."""
    return float(np.sqrt(np.linalg.eigvalsh(_definite(_merged(errors)))[-1]))


def _definite(shapes: Array) -> Array:
    pad = _PAD * np.trace(shapes, axis1=-2, axis2=-1) + _FLOOR
    return np.asarray(shapes + pad[..., None, None] * np.eye(shapes.shape[-1]))


def hull(sets: Sequence[Array]) -> Array:
    """Return a set that holds each of them, in the basis that makes two shapes diagonal."""
    result = sets[0]
    for errors in sets[1:]:
        factor = np.linalg.cholesky(_definite(result))
        back = np.linalg.inv(factor)
        diagonal, axes = np.linalg.eigh(back @ errors @ back.mT)
        basis = factor @ axes
        result = (basis * np.maximum(diagonal, 1.0)[:, None]) @ basis.mT
    return result


def _merged(shapes: Array) -> Array:
    """Return a shape that holds the sum along the first axis. By Cauchy-Schwarz, any weights give one."""
    metric = np.linalg.inv(_definite(shapes.sum(axis=0)))
    weights = np.sqrt(np.abs((shapes * metric).sum(axis=(-2, -1), keepdims=True)) + _FLOOR)
    return np.asarray(weights.sum(axis=0) * (shapes / weights).sum(axis=0))


def _mapped(matrix: Array, shapes: Array) -> Array:
    """Where the terms cancel, as under a deadbeat gain, rounding leaves a shape skew and indefinite."""
    terms = (np.abs(shapes) * (np.abs(matrix).T @ np.abs(matrix))).sum(axis=(-2, -1), keepdims=True)
    rounding = 2 * len(matrix.T) * np.finfo(float).eps * terms
    images = matrix @ shapes @ matrix.T
    return np.asarray((images + images.mT) / 2 + rounding * np.eye(len(matrix)))


def _responses(maps: Sequence[ErrorMap], first: Array) -> Iterator[Array]:
    """Yield for each mode what is left of one error in `first`, after 0, 1, ... steps along any path."""
    errors = first
    while True:
        yield errors
        arriving: list[list[Array]] = [[] for _ in first]
        for source, target, matrix in maps:
            arriving[target].append(_mapped(matrix, errors[source]))
        errors = np.array([hull(own or [0 * first[0]]) for own in arriving])


def accumulated(maps: Sequence[ErrorMap], each_step: Array, steps: int) -> Array:
    """Bound, by mode, the sum of the errors of a start and of so many steps."""
    return _merged(np.array([*islice(_responses(maps, each_step), steps + 1)]))


def accumulated_for_ever(maps: Sequence[ErrorMap], each_step: Array) -> Array | None:
    """The same for any number of steps, or None if an error is not shown to die out.

    One more shape holds all the others. Once its response lies within a share of it, the rest is a geometric
    series, and that shape becomes the bound on the rest.
    """
    whole = _definite(_merged(each_step.swapaxes(0, 1)))
    back = np.linalg.inv(np.linalg.cholesky(whole))
    responses: list[Array] = []
    first = np.concatenate([each_step, whole[:, None]], axis=1)
    for errors in islice(_responses(maps, first), _MOST_DECAY_STEPS):
        share = np.sqrt(max(np.linalg.eigvalsh(back @ errors[:, -1] @ back.mT).max(), 0.0))
        if share < _NEGLIGIBLE_RESPONSE:
            total = _merged(np.array(responses))
            total[:, -1] *= (share / (1 - share)) ** 2
            return total
        if not share < 1 / _PAD:
            break
        responses.append(errors)
        # This bounds the memory, and costs little accuracy.
        if len(responses) == _MOST_KEPT_RESPONSES:
            responses = [_merged(np.array(responses))]
    return None
