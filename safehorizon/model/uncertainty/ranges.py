"""Ranges of models, as Chebyshev series for `enclosure`: hulls of continuous ones, and parametric ones."""

from collections.abc import Callable, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from ...errors import InputError
from ...values import Array
from .enclosure import ROUNDING, enclose, enclose_entries, entry_box, entry_scale, value_at

# The most models that are sampled for a series, since their number is exponential in the parameters.
_MOST_NODES = 20_000
# The degree at which each parameter is sampled alone, to see what degree it needs.
_HIGHEST_DEGREE = 96
# The random points at which a series is compared with its function.
_CHECKS = 200
# A series that misses the function by less than this, in units of the entries, misses it by rounding.
_FITS = 20 * ROUNDING
# Models whose changes are this nearly as long as each other tie for an axis.
_TIE = 1e-6
# A hold is repeated this often with other last digits, to see its rounding.
_REPEATS = 8
# Another machine's hold, or a series through many holds, may be this many times further off than those.
_ROUNDING_FACTOR = 30


class DeclaredPlants(NamedTuple):
    """The plants that a sampled Dynamics was declared for, each as one discrete ``[A B c G]``.

    It has the continuous `rates` times the period, whose convex combinations are meant, or else a `series`.
    `misfit` has what the series misses its function by at some points, if that is more than rounding.
    """

    rates: Array | None = None
    series: Array | None = None
    misfit: Array | None = None

    def at(self, point: Array) -> Array:
        """Return the plant with these weights on the rates, or these parameters, scaled to [-1, 1]."""
        if self.rates is not None:
            return held(np.tensordot(point, self.rates, 1))
        assert self.series is not None
        return value_at(self.series, point)

    def corners(self) -> Array:
        if self.rates is not None:
            return held(self.rates)
        assert self.series is not None
        return np.array([self.at(np.array(end)) for end in product((-1.0, 1.0), repeat=self.series.ndim - 2)])

    def draw(self, rng: np.random.Generator) -> Array:
        """Return a random plant, more often than not near the edge of the range."""
        if self.rates is not None:
            return self.at(rng.dirichlet(np.full(len(self.rates), 0.3)))
        assert self.series is not None
        return self.at(np.cos(rng.uniform(0.0, np.pi, self.series.ndim - 2)))


def held(rates: Array) -> Array:
    """Return the zero-order hold of ``[A B c G] dt``, for one model or a stack of them."""
    from scipy.linalg import expm

    return np.asarray(expm(_squared(rates))[..., : rates.shape[-2], :])


def hold_rounding(rates: Array) -> Array:
    """Estimate how far machines may differ in each entry of `held`, for any of a stack of models.

    It grows with stiffness and with uneven units, and a bound by norms would swamp the small entries.
    """
    # The hold halves the rates until they are small, and squares the result as often. Each squaring doubles
    # the rounding of the first step, which is that of adding to the identity.
    size = np.abs(np.linalg.eigvals(rates[:, :, : rates.shape[1]])).max() * np.eye(*rates.shape[1:])
    last_digits = np.random.default_rng(0).uniform(-2.0, 2.0, (_REPEATS, *rates.shape)) * np.finfo(float).eps
    changes = held(rates + (np.abs(rates) + size) * last_digits) - held(rates)
    return np.asarray(_ROUNDING_FACTOR * np.abs(changes).max(axis=(0, 1)))


def _squared(rates: Array) -> Array:
    rows, columns = rates.shape[-2:]
    return np.pad(rates, [(0, 0)] * (rates.ndim - 2) + [(0, columns - rows), (0, 0)])


def enclose_held(rates: Array) -> Array:
    """Return discrete models that provably hold `held` of the convex hull of the continuous `rates`."""
    centre, axes, corners = affine_frame(rates)
    if not len(axes):
        return held(rates[:1])
    if share_state_matrix(rates):
        return held(rates)
    if (series := held_series(centre, axes)) is None:
        return enclose_entries(*first_order(rates))
    return enclose(series, corners if len(axes) > 1 else None)


def share_state_matrix(rates: Array) -> bool:
    """Tell whether the models have one A, which makes the hold linear in the rest."""
    A = rates[:, :, : rates.shape[1]]
    return bool((np.abs(A - A[0]) <= ROUNDING * np.abs(A[0])).all())


def held_series(centre: Array, axes: Array) -> Array | None:
    """Return the series of the hold of ``centre + sum(t[j] * axes[j])``, unless it takes too many samples."""
    degree = _proved_degree(centre, axes)
    if (degree + 1) ** len(axes) > _MOST_NODES:
        return None
    return _interpolant(lambda points: held(centre + np.tensordot(points, axes, 1)), [degree] * len(axes))


def affine_frame(models: Array, preference: Array | None = None) -> tuple[Array, Array, Array]:
    """Write each model as ``centre + sum(corner[j] * axes[j])``, with few axes and corners in [-1, 1].

    Of models that tie for an axis, that with the highest `preference` gives it; by default the first.
    """
    from scipy.linalg import qr

    size = np.abs(models).max(axis=0)
    changes = ((models - models[0]) / np.where(size > 0, size, 1.0)).reshape(len(models), -1)
    preference = np.linspace(1.0, 0.0, len(models)) if preference is None else preference
    _, triangle, order = qr(changes.T * (1 + _TIE * preference), mode="economic", pivoting=True)
    chosen = order[: np.count_nonzero(np.abs(np.diag(triangle)) > ROUNDING)]
    corners = np.linalg.lstsq(changes[chosen].T, changes.T, rcond=None)[0].T
    middle, half = (corners.max(axis=0) + corners.min(axis=0)) / 2, np.ptp(corners, axis=0) / 2
    axes = models[chosen] - models[0]
    return models[0] + np.tensordot(middle, axes, 1), axes * half[:, None, None], (corners - middle) / half


def _proved_degree(centre: Array, axes: Array) -> int:
    """Return a degree at which interpolation misses the hold by less than one rounding."""
    from scipy.linalg import matrix_balance

    n, count = len(centre), len(axes)
    units = matrix_balance(np.abs(centre[:, :n]) + np.abs(axes[:, :, :n]).sum(axis=0), False, separate=True)
    similar = units[1][0] / units[1][0][:, None]
    A, spread = centre[:, :n] * similar, np.abs(axes[:, :, :n] * similar).sum(axis=(0, 2)).max()
    growth = max((np.abs(A).sum(axis=1) - np.abs(np.diag(A)) + np.diag(A)).max(), 0.0)
    # On the Bernstein ellipse of parameter rho, |t| <= radius, which bounds the exponential.
    rho = np.geomspace(1.05, 1e4, 200)
    radius = (rho + 1 / rho) / 2
    lebesgue = 1 + 2 / np.pi * np.log(_MOST_NODES)
    factor = 4 * count * lebesgue ** (count - 1) * (1 + radius) / (rho - 1) / np.finfo(float).eps
    return int(np.ceil(((growth + radius * spread + np.log(factor)) / np.log(rho)).min()))


def first_order(rates: Array) -> tuple[Array, Array, Array]:
    """Expand the hold to first order about the mean, and bound the rest by a majorant, entry by entry.

    Return the expansion at each model, and the rest as `entry_box` does.
    """
    from scipy.linalg import expm, expm_frechet

    n, centre = rates.shape[1], _squared(rates.mean(axis=0))
    changes = _squared(rates) - centre
    ends = np.array([np.add(*expm_frechet(centre, change))[:n] for change in changes])
    majorant, largest = np.abs(centre), np.abs(changes).max(axis=0)
    np.fill_diagonal(majorant, np.diag(centre))
    # The corner block is the sum of all terms of second order and above.
    zero = np.zeros_like(centre)
    blocks = [[majorant, largest, zero], [zero, majorant, largest], [zero, zero, majorant + largest]]
    remainder = np.abs(expm(np.block(blocks))[:n, -len(centre) :])
    # The holds agree on a vector if the changes vanish along its whole path.
    paths = [changes[:, :n]]
    for _ in centre:
        paths.append(paths[-1] @ centre / max(np.abs(centre).max(), 1.0))
    return ends, *entry_box(remainder, np.concatenate(paths), entry_scale(ends))


def _interpolant(function: Callable[[Array], Array], degrees: Sequence[int]) -> Array:
    """Return the series through the Chebyshev points. `function` takes rows of points to their models."""
    nodes = [chebyshev.chebpts2(degree + 1) for degree in degrees]
    samples = function(np.array(list(product(*nodes))))
    series = samples.reshape(*map(len, nodes), *samples.shape[1:])
    for axis, points in enumerate(nodes):
        fit = np.linalg.inv(chebyshev.chebvander(points, len(points) - 1))
        series = np.moveaxis(np.tensordot(fit, series, (1, axis)), 0, axis)
    return series


def enclose_function(function: Callable[[Array], Array], count: int) -> tuple[Array, DeclaredPlants]:
    """Return models that hold a function of `count` parameters in [-1, 1], and the function as a series.

    The function is only sampled: on a grid, and then at other points to see what the series misses.
    """

    def sample(points: Array) -> Array:
        return np.array([function(point) for point in points])

    checks = np.random.default_rng(0).uniform(-1.0, 1.0, (_CHECKS, count))
    degrees = [_fitting_degree(sample, checks[0], axis) for axis in range(count)]
    if 2**count > _MOST_NODES:
        raise InputError("ranges", f"has {count} parameters, which is too many; keep those that matter most")
    while np.prod(np.add(degrees, 1.0)) > _MOST_NODES:
        degrees[int(np.argmax(degrees))] -= 1
    series = _interpolant(sample, degrees)
    misfit = sample(checks) - np.array([value_at(series, point) for point in checks])
    fits = (np.abs(misfit) <= _FITS * entry_scale(series)).all()
    family = DeclaredPlants(series=series, misfit=None if fits else misfit)
    return enclose(series, misfit=family.misfit), family


def _fitting_degree(sample: Callable[[Array], Array], through: Array, axis: int) -> int:
    """Return the degree that follows the function along one axis, up to rounding."""
    moves = np.arange(len(through)) == axis
    series = _interpolant(lambda line: sample(np.where(moves, line, through)), [_HIGHEST_DEGREE])
    felt = (np.abs(series) > ROUNDING / 10 * entry_scale(series)).any(axis=(1, 2))
    return int(np.flatnonzero(felt).max(initial=1))
