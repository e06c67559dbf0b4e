"""Vertex models whose convex hull holds a whole curved family. docs/theory/model-ranges.md has the proof.

A model is one matrix ``[A B c G]``. A family is a Chebyshev series in r parameters, each in [-1, 1]: an array
with r leading axes, of such matrices.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from ...values import Array

# What lies below this fraction of an entry's scale is the rounding of the matrix exponential.
ROUNDING = 1e-13
# Rounds of scaling the rows and columns in turn, which need only come near a balance.
_EQUILIBRATIONS = 20


class _Box(NamedTuple):
    """The matrices ``sum(y[j] * axes[j])`` with ``lower <= y <= upper``."""

    axes: Array
    lower: Array
    upper: Array


def entry_scale(models: Array) -> Array:
    """Return a size for each entry, as that of its row times that of its column."""
    size = np.abs(models).reshape(-1, *models.shape[-2:]).max(axis=0)
    scale: Array = np.ones_like(size)
    for _ in range(_EQUILIBRATIONS):
        for axis in (0, 1):
            largest = (size / scale).max(axis=axis, keepdims=True)
            scale = scale * np.sqrt(np.where(largest > 0, largest, 1.0))
    return scale


def value_at(series: Array, point: Array) -> Array:
    for coordinate in point:
        series = chebyshev.chebval(coordinate, series)
    return series


def nearest_convex_combination(models: Array, wanted: Array) -> Array:
    """Return a convex combination of the models that is about as near `wanted` as any."""
    return np.tensordot(convex_weights(models, wanted), models, 1)


def convex_weights(models: Array, wanted: Array) -> Array:
    from scipy.optimize import nnls

    offsets = (models - wanted).reshape(len(models), -1).T
    matrix = np.vstack([offsets / (np.abs(offsets).max() or 1.0), np.ones(len(models))])
    weights = nnls(matrix, np.append(np.zeros(len(offsets)), 1.0), maxiter=100 * len(models))[0]
    return np.asarray(weights / weights.sum())


def enclose(series: Array, corners: Array | None = None, misfit: Array | None = None) -> Array:
    """Return models whose convex combinations hold the family.

    Parameters
    ----------
    series : array
    corners : (k, r) array, optional
        The parameters range over the convex combinations of these points; by default over their whole box.
    misfit : array of models, optional
        Differences between the true family and the series, which the models leave margin for, twice over.
    """
    scale, count = entry_scale(series), series.ndim - 2
    series = series / scale
    series[..., (np.abs(series) < ROUNDING).all(axis=tuple(range(count)))] = 0.0
    if count == 1 and misfit is None and (models := _around_curve(series)) is not None:
        return np.asarray(models * scale)
    degrees = np.indices(series.shape[:count])
    # These terms are mixed exactly when their values at the corners are.
    straight = (degrees.max(axis=0) if corners is None else degrees.sum(axis=0)) <= 1
    if corners is None:
        corners = np.array(list(product((-1.0, 1.0), repeat=count)))
    ends = np.array([value_at(series * straight[..., None, None], corner) for corner in corners])
    bend = series[~straight] if misfit is None else np.concatenate([series[~straight], 2 * misfit / scale])
    axes, coordinates = _principal_axes(bend, _moved(np.concatenate([ends - ends[0], bend])))
    terms = np.count_nonzero(~straight)
    reach = np.abs(coordinates[:terms]).sum(axis=0) + np.abs(coordinates[terms:]).max(axis=0, initial=0.0)
    return np.asarray(_widened(ends, _Box(axes, -reach, reach)) * scale)


def entry_box(remainder: Array, changes: Array, scale: Array) -> tuple[Array, Array]:
    """Return the axes and the half-widths of a box that holds any R with ``|R| <= remainder`` in each entry.

    R is known to vanish on every vector that all `changes` do.
    """
    entries = np.flatnonzero(remainder > ROUNDING * scale)
    axes = np.eye(scale.size)[entries].reshape(-1, *scale.shape) @ _moved(changes / scale)
    return axes * scale, (remainder / scale).ravel()[entries]


def enclose_entries(ends: Array, axes: Array, reach: Array) -> Array:
    """Return models that hold the convex hull of `ends`, plus any point of an `entry_box`."""
    scale = entry_scale(ends)
    return np.asarray(_widened(ends / scale, _Box(axes / scale, -reach, reach)) * scale)


def _moved(changes: Array) -> Array:
    """Return the projection that removes the vectors on which all models agree, such as their equilibria."""
    rows = changes.reshape(-1, changes.shape[-1])
    used = (np.abs(rows) > ROUNDING).any(axis=0)
    projection = np.zeros((rows.shape[1], rows.shape[1]))
    if used.any():
        _, sizes, directions = np.linalg.svd(rows[:, used], full_matrices=False)
        kept = directions[sizes > ROUNDING]
        projection[np.ix_(used, used)] = kept.T @ kept
    return projection


def _principal_axes(terms: Array, moved: Array) -> tuple[Array, Array]:
    """Return matrices that span the terms, and each term's coordinates along them."""
    shape = terms.shape[1:]
    flat = terms.reshape(len(terms), shape[0] * shape[1])
    used = (np.abs(flat) > ROUNDING).any(axis=0)
    if not used.any():
        return np.zeros((0, *shape)), np.zeros((len(terms), 0))
    _, sizes, directions = np.linalg.svd(flat[:, used], full_matrices=False)
    axes = np.zeros((int(np.count_nonzero(sizes > ROUNDING)), flat.shape[1]))
    axes[:, used] = directions[: len(axes)]
    # The sign of a singular vector is the library's choice; the models must not depend on it.
    coordinates = flat @ axes.T
    signs = np.sign(coordinates[np.abs(coordinates).argmax(axis=0), np.arange(len(axes))])
    return (axes * signs[:, None]).reshape(-1, *shape) @ moved, coordinates * signs


def _simplex_around(lower: Array, upper: Array) -> Array:
    """Return the vertices of a simplex that holds a box, and is long only along the box's long sides."""
    roots = np.sqrt(upper - lower)
    return np.vstack([lower, lower + np.diag(roots * roots.sum())])


def _widened(ends: Array, bend: _Box) -> Array:
    """Return models that hold each convex combination of the ends plus any point of the box."""
    if not len(bend.axes):
        return ends
    centre = ends.mean(axis=0)
    spikes = np.tensordot(_simplex_around(bend.lower, bend.upper), bend.axes, 1)
    # The spikes get this share of the convex combination. It widens the ends and the spikes by about as much.
    share = 1 / (1 + np.sqrt(max(np.abs(ends - centre).max() / np.abs(spikes).max(), 1.0)))
    return np.concatenate([centre + (ends - centre) / (1 - share), centre + spikes / share])


def _around_curve(series: Array) -> Array | None:
    """Return a curve's own two ends, and models near their middle. None if it turns back on itself."""
    ends = np.array([chebyshev.chebval(end, series) for end in (-1.0, 1.0)])
    middle, chord = ends.mean(axis=0), (ends[1] - ends[0]) / 2
    if np.abs(chord).max() < ROUNDING:
        return None
    # The curve is middle + t chord + (1 - t^2) bend(t), as T_k - T_(k mod 2) is a multiple of 1 - t^2.
    quotients = np.zeros((len(series), len(series)))
    for degree in range(2, len(series)):
        step = np.zeros(len(series))
        step[degree % 2 : degree - 1 : 2] = -4.0
        step[0] /= 2
        quotients[degree] = quotients[degree - 2] + step
    along = np.tensordot(series, chord, 2) / np.sum(chord**2)
    axes, across = _principal_axes((series - along[:, None, None] * chord)[2:], _moved(series[1:]))
    share = 1 / 2 - np.abs(along @ quotients).sum()
    if share < 1 / 8:
        return None
    if not len(axes):
        return ends
    bend = quotients[2:].T @ across
    spread = np.abs(bend[1:]).sum(axis=0)
    lower, upper = bend[0] - spread, bend[0] + spread
    nearest, furthest = sorted((lower[0], upper[0]), key=abs)
    if nearest * furthest > 0 and furthest / nearest < 10:
        # A curve that bends to one side only lies in a cone from the middle, which saves a model.
        rest = np.array([lower[1:], upper[1:], *(np.array([lower[1:], upper[1:]]) * furthest / nearest)])
        base = _simplex_around(rest.min(axis=0), rest.max(axis=0))
        spikes = np.column_stack([np.full(len(base), furthest), base])
    else:
        spikes = _simplex_around(lower, upper)
    return np.concatenate([ends, middle + np.tensordot(spikes, axes, 1) / share])
