"""The check that stored vertex models enclose a declared range, and were derived for it.

Each plant of the range gets convex weights on the models, and what those miss it by is bounded over the whole
range. The weights are guessed from the stored models alone, and a wrong guess can only make the check fail.
docs/theory/model-ranges.md has the bounds. Here a model is a flat row, in units of what it may be missed by.
"""

from collections.abc import Callable, Iterator
from functools import cache
from itertools import product
from math import comb
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from ..model.uncertainty import ranges
from ..model.uncertainty.enclosure import ROUNDING, convex_weights, entry_scale, value_at
from ..values import Array, Indices

# The terms that an enclosure drops as rounding add up to less than this fraction of an entry's scale.
_DROPPED = 100 * ROUNDING
# The degree of the Bezier curves that follow a curve piece by piece, and the most pieces.
_DEGREE, _MOST_PIECES = 7, 2000
# How many ways of breaking ties between the axes of continuous models are drawn.
_TIE_BREAKS = 100


class _Range(NamedTuple):
    """A convex combination of `ends`, plus each of `terms` times a number in [-1, 1], plus a misfit.

    The misfit is a convex combination of `misfits` and their negatives.
    """

    ends: Array
    terms: Array
    misfits: Array
    scale: Array
    # Guesses the coordinates of some rows along some axes.
    coordinates: Callable[[Array, Array], Array]
    # With one parameter, the same range as a series.
    curve: Array | None = None


def encloses(models: Array, family: ranges.DeclaredPlants, rounding: Array) -> bool:
    """Tell whether models, the nominal one first, hold a family to rounding and are not for a wider one.

    `rounding` is that of sampling, for each entry.
    """
    for declared in _ranges(family):
        unit = _DROPPED * declared.scale + rounding
        stored, ends, terms, misfits = (_rows(part, unit) for part in (models, *declared[:3]))
        if (
            declared.curve is not None
            and _end_with(models, declared.curve, declared.scale, unit)
            and _hold_curve(stored, _rows(declared.curve, unit), np.abs(misfits).max(axis=0, initial=0.0))
        ):
            return True
        for simplex, missed in _stretched_ends(stored, ends):
            misses = _simplex_misses(simplex, terms, misfits, declared.coordinates)
            if any((missed + miss <= 1).all() for miss in misses):
                return True
    return False


def _rows(models: Array, unit: Array) -> Array:
    return np.reshape(models / unit, (len(models), unit.size))


def _ranges(family: ranges.DeclaredPlants) -> Iterator[_Range]:
    """Yield sets that each hold the whole family."""
    if (rates := family.rates) is None:
        assert family.series is not None
        yield _of_series(family.series, None, family.misfit)
        return
    none = rates[:0]
    if ranges.share_state_matrix(rates):
        yield _Range(ends := ranges.held(rates), none, none, entry_scale(ends), _least_squares)
        return
    # Each choice of axes gives another series, and rounding may have made the choice for the stored models.
    drawn = np.random.default_rng(0).random((_TIE_BREAKS, len(rates)))
    seen, expanded = set(), False
    for preference in (None, np.zeros(len(rates)), *drawn):
        centre, axes, corners = ranges.affine_frame(rates, preference)
        # The order and the signs of the axes change nothing.
        if (frame := frozenset(map(tuple, np.round(np.abs(corners.T - corners.T[:, :1]), 6)))) in seen:
            continue
        seen.add(frame)
        if (series := ranges.held_series(centre, axes)) is not None:
            yield _of_series(series, corners if len(axes) > 1 else None, None)
        elif not expanded:
            expanded, (ends, sides, reach) = True, ranges.first_order(rates)
            yield _Range(ends, sides * reach[:, None, None], none, entry_scale(ends), _one_to_one)


def _of_series(series: Array, corners: Array | None, misfit: Array | None) -> _Range:
    """The parameters range over the convex combinations of `corners`, or else over their whole box."""
    count = series.ndim - 2
    degrees = np.indices(series.shape[:count])
    straight = (degrees.max(axis=0) if corners is None else degrees.sum(axis=0)) <= 1
    lowest = (series * straight[..., None, None])[(slice(2),) * count]
    points = np.array(list(product((-1.0, 1.0), repeat=count))) if corners is None else corners
    ends = np.array([value_at(lowest, point) for point in points])
    misfits = ends[:0] if misfit is None else 2 * misfit
    curve = series if count == 1 else None
    return _Range(ends, series[~straight], misfits, entry_scale(series), _least_squares, curve)


# --- One parameter: the curve's own ends, and models in between ---


def _end_with(models: Array, series: Array, scale: Array, unit: Array) -> bool:
    """Tell whether the first and the last model along a curve's chord are the curve's ends."""
    ends = np.array([chebyshev.chebval(end, series) for end in (-1.0, 1.0)])
    along = np.tensordot(models - ends[0], (ends[1] - ends[0]) / scale**2, 2)
    return bool((np.abs(models[[along.argmin(), along.argmax()]] - ends) <= unit).all())


def _hold_curve(stored: Array, series: Array, misfit: Array) -> bool:
    """Halve the curve until the models hold each piece's control points, and so the piece itself."""
    nodes = chebyshev.chebpts2(len(series) + _DEGREE)
    fit = np.linalg.inv(chebyshev.chebvander(nodes, len(nodes) - 1))
    pieces = [(0.0, 1.0)]
    for _ in range(_MOST_PIECES):
        middle, half = pieces.pop()
        own = fit @ chebyshev.chebvander(middle + half * nodes, len(series) - 1) @ series
        room = 1 - misfit - np.abs(own[_DEGREE + 1 :]).sum(axis=0)
        points = _to_control_points() @ own[: _DEGREE + 1]
        if not all((_miss(stored, point) <= room).all() for point in points):
            if not (_miss(stored, value_at(series, np.array([middle]))) + misfit <= 1).all():
                return False
            pieces += [(middle - half / 2, half / 2), (middle + half / 2, half / 2)]
        if not pieces:
            return True
    return False


def _miss(stored: Array, point: Array) -> Array:
    return np.asarray(np.abs(convex_weights(stored, point) @ (stored - point)))


@cache
def _to_control_points() -> Array:
    """Return the matrix from Chebyshev coefficients on [-1, 1] to Bernstein coefficients."""
    nodes, k = chebyshev.chebpts2(_DEGREE + 1)[:, None], np.arange(_DEGREE + 1)
    bernstein = [comb(_DEGREE, i) for i in k] * ((1 + nodes) / 2) ** k * ((1 - nodes) / 2) ** (_DEGREE - k)
    return np.asarray(np.linalg.solve(bernstein, chebyshev.chebvander(nodes[:, 0], _DEGREE)))


# --- Any range: its ends stretched about their mean, and a simplex for the rest ---


def _stretched_ends(stored: Array, ends: Array) -> Iterator[tuple[Array, Array]]:
    """Yield each way to find the ends among the models, stretched about their mean.

    That is the other models, less that mean and times the weight that the stretch leaves them, and the most
    that an end is missed by.
    """
    from scipy.spatial.distance import cdist

    stored, ends = stored - ends.mean(axis=0), ends - ends.mean(axis=0)
    longest = ends[np.linalg.norm(ends, axis=1).argmax()]
    stretches = stored @ longest / max(longest @ longest, 1.0)
    # Any number of ends may be the nominal model, which is not listed again.
    listed = np.concatenate([stored[1:], np.repeat(stored[:1], len(ends), axis=0)])
    for stretch in (1.0, 2.0, *stretches[(stretches > 1) & (stretches < 2)]):
        if np.abs(stored / stretch - longest).max(axis=1).min() > 1:
            continue
        found = _matched(cdist(ends, listed / stretch))[1]
        missed = np.abs(listed[found] / stretch - ends).max(axis=0)
        others = np.delete(stored[1:], found[found < len(stored) - 1], axis=0)
        # Ends that are not stretched need no others, and the other way round.
        if (missed <= 1).all() and (stretch > 1) == (len(others) > 0):
            yield others * (1 - 1 / stretch), missed


def _simplex_misses(
    vertices: Array, terms: Array, misfits: Array, coordinates: Callable[[Array, Array], Array]
) -> Iterator[Array]:
    """Yield bounds on how far a simplex misses the terms and the misfit, with each vertex as the corner."""
    rest = np.concatenate([terms, misfits])

    def reach(rows: Array) -> Array:
        sizes = np.abs(rows)
        return np.asarray(sizes[: len(terms)].sum(axis=0) + sizes[len(terms) :].max(axis=0, initial=0.0))

    if not len(vertices):
        yield reach(rest)
    for corner in np.argsort(np.linalg.norm(vertices, axis=1)):
        axes = np.delete(vertices, corner, axis=0) - vertices[corner]
        axes = axes[np.argsort(-np.linalg.norm(axes, axis=1))]
        weights = coordinates(rest, axes)
        # Each vertex's weight swings about its own reach, so it is never negative. The corner gets what is
        # left of 1, and where that is too little, the shortest axes give way.
        wanted = reach(weights)
        middle = np.diff(np.minimum(np.cumsum(wanted), 1 / 2), prepend=0.0)
        weights = weights * middle / np.where(wanted > 0, wanted, 1.0)
        yield np.abs(vertices[corner] + middle @ axes) + reach(rest - weights @ axes)


def _least_squares(rows: Array, axes: Array) -> Array:
    lengths = np.linalg.norm(axes, axis=1).clip(min=np.finfo(float).tiny)
    return np.asarray(rows @ np.linalg.pinv(axes / lengths[:, None]) / lengths)


def _one_to_one(rows: Array, axes: Array) -> Array:
    """Give each row an axis of its own, along which it lies. Such axes may depend on each other."""
    along = (rows @ axes.T / np.sum(axes**2, axis=1).clip(min=np.finfo(float).tiny)).clip(min=0.0)
    across = [np.abs(row - own[:, None] * axes).max(axis=1) for row, own in zip(rows, along, strict=True)]
    pairs, weights = _matched(along + np.reshape(across, along.shape).clip(min=0.1)), np.zeros_like(along)
    weights[pairs] = along[pairs]
    return np.asarray(weights)


def _matched(costs: Array) -> tuple[Indices, Indices]:
    from scipy.optimize import linear_sum_assignment

    rows, columns = linear_sum_assignment(costs)
    return rows, columns
