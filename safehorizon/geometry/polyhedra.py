"""Floating-point measurements of polytopes, on HiGHS and Qhull. No exact proof rests on them.

scipy is imported where it is called, so that checking a sets file loads no solver.
"""

from collections.abc import Iterator
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..values import Array

# The tightest tolerance that HiGHS accepts.
_LP_TOLERANCE = 1e-10
# HiGHS drops tiny entries and has absolute tolerances, so it resolves only widths within this factor of 1.
_RESOLVED_WIDTH = 1e3
# A width that HiGHS gives as 0 is measured again in units that are only this much smaller.
_CLOSEST_ZOOM = 1e-6
# A row's offset from a point is rounding below this share of its terms.
_ROUNDED_OFFSET = 1e-12
# So many changes of units span every width that a bound may have.
_MOST_ZOOMS = 5

Mask = NDArray[np.bool_]
_LP_OPTIONS = {f"{side}_feasibility_tolerance": _LP_TOLERANCE for side in ("primal", "dual")}


class HasHalfspaces(Protocol):
    """The points x with ``H x <= h``: all that these functions need of a Polytope."""

    H: Array
    h: Array

    @property
    def dimension(self) -> int: ...


def split_bounds(polytope: HasHalfspaces) -> tuple[Array, Array, Array, Array]:
    """Return (lower, upper, H, h): the rows on one coordinate as bounds, and the other rows."""
    H, h = polytope.H, polytope.h
    lower, upper = np.full(polytope.dimension, -np.inf), np.full(polytope.dimension, np.inf)
    single = np.count_nonzero(H, axis=1) == 1
    for row, offset in zip(H[single], h[single], strict=True):
        i = np.flatnonzero(row)[0]
        if row[i] > 0:
            upper[i] = min(upper[i], offset / row[i])
        else:
            lower[i] = max(lower[i], offset / row[i] + 0.0)
    return lower, upper, H[~single], h[~single]


def bounding_box(polytope: HasHalfspaces) -> tuple[Array, Array]:
    """Return the least and greatest value of each coordinate; infinite where there is none or it is empty."""
    lower, upper, _, h = split_bounds(polytope)
    if not len(h):
        return lower, upper
    boxes = []
    for units in _guessed_units(polytope):
        box, resolved = _zoomed_box(polytope, units)
        boxes.append((resolved, np.isfinite(box).sum(), box))
        if resolved and np.isfinite(box).all():
            break
    lower, upper = max(boxes, key=lambda found: found[:2])[2]
    return lower, upper


def _guessed_units(polytope: HasHalfspaces) -> Iterator[Array]:
    """Yield two guesses at each coordinate's extent, of which a polytope's oddities seldom spoil both."""
    H, h = np.abs(polytope.H), np.abs(polytope.h)
    # The nearest crossing of each axis, which does not depend on how the rows are scaled.
    crossings = (H[h > 0] / h[h > 0, None]).max(axis=0, initial=0.0)
    if crossings.all():
        yield 1 / crossings
    # Units that even out the columns, which do not depend on the origin, but for one common factor.
    joint = H[np.count_nonzero(H, axis=1) > 1].max(axis=0, initial=0.0)
    units = 1 / np.where(joint > 0, joint, np.where(crossings > 0, crossings, 1.0))
    kept = (h > 0) & H.any(axis=1)
    distances = h[kept] / (H[kept] * units).max(axis=1)
    yield units * (np.quantile(distances, 0.5, method="lower") if kept.any() else 1.0)


def _zoomed_box(polytope: HasHalfspaces, units: Array) -> tuple[Array, bool]:
    """Measure the box again in its own units until those agree with it; return it, and whether they did."""
    origin, box = np.zeros(len(units)), np.array(split_bounds(polytope)[:2])
    for _ in range(_MOST_ZOOMS):
        if (found := _box_in_frame(polytope, origin, units)) is None:
            break
        if (np.isfinite(box) & ~np.isfinite(found)).any():
            break
        box, closed = found, np.isfinite(found).all(axis=0)
        zoom = np.ones(len(units))
        zoom[closed] = np.maximum((box[1, closed] - box[0, closed]) / units[closed], _CLOSEST_ZOOM)
        # A coordinate that its own bounds fix needs no resolving.
        zoom[np.equal(*split_bounds(polytope)[:2])] = 1.0
        if (np.maximum(zoom, 1 / zoom) < _RESOLVED_WIDTH).all():
            return box, True
        origin, units = np.clip(origin, *box), units * zoom
    return box, False


def _box_in_frame(polytope: HasHalfspaces, origin: Array, units: Array) -> Array | None:
    """Solve for (lower, upper) in the coordinates z of ``x = origin + units * z``; None if it seems empty."""
    from scipy.optimize import linprog

    lower, upper, H, h = split_bounds(polytope)
    box = np.array([lower, upper])
    norms = np.linalg.norm(H * units, axis=1)
    norms[norms == 0] = 1.0
    rows, offsets, bounds = H * units / norms[:, None], (h - H @ origin) / norms, ((box - origin) / units).T
    for i, direction in enumerate(np.eye(len(units))):
        for sign, side in zip((1.0, -1.0), box, strict=True):
            answer = linprog(sign * direction, rows, offsets, bounds=bounds, options=_LP_OPTIONS)
            if answer.status == 0:
                side[i] = np.clip(origin[i] + units[i] * answer.x[i], lower[i], upper[i])
    solved = linprog(np.zeros(len(units)), rows, offsets, bounds=bounds, options=_LP_OPTIONS).status == 0
    return box if solved else None


def unit_box(polytope: HasHalfspaces) -> tuple[Array, Array]:
    """Return (shift, scale) such that ``x = shift + scale * z`` puts the bounded coordinates in [-1, 1].

    A fixed coordinate has scale 0; one that lacks a bound has scale NaN, for the caller to choose.
    """
    lower, upper = bounding_box(polytope)
    closed = np.isfinite(lower) & np.isfinite(upper)
    shift, scale = np.clip(0.0, lower, upper), np.full(len(lower), np.nan)
    shift[closed] = (lower[closed] + upper[closed]) / 2
    scale[closed] = np.maximum(upper[closed] - lower[closed], 0.0) / 2
    return shift, scale


def inner_point(polytope: HasHalfspaces) -> Array:
    """Return a point deep inside, measured in the polytope's own units; if empty, the least violating one."""
    shift, scale = unit_box(polytope)
    if not len(split_bounds(polytope)[3]):
        return shift
    from scipy.optimize import linprog

    offsets = polytope.h - polytope.H @ shift
    # An open coordinate's unit is the least change in it that matters to a row. At a wedge's tip the offsets
    # are rounding, which would give no usable unit.
    is_rounding = np.abs(offsets) <= _ROUNDED_OFFSET * np.abs(polytope.H) @ np.abs(shift)
    spans = np.abs(polytope.H) @ np.nan_to_num(scale) + np.where(is_rounding, 0.0, np.abs(offsets))
    effects = (np.abs(polytope.H[spans > 0]) / spans[spans > 0, None]).max(axis=0, initial=0.0)
    scale = np.where(np.isnan(scale), 1 / np.where(effects > 0, effects, 1.0), scale)
    rows = polytope.H * scale
    norms = np.linalg.norm(rows, axis=1)
    kept = norms > 0
    answer = linprog(
        np.append(np.zeros(len(shift)), -1.0),
        np.column_stack([rows[kept] / norms[kept, None], np.ones(kept.sum())]),
        offsets[kept] / norms[kept],
        bounds=[(None, None)] * len(shift) + [(None, 1.0)],
    )
    return np.asarray(shift + scale * answer.x[:-1]) if answer.status == 0 else shift


def point_of_most_slack(H: Array, h: Array, counted: int, reach: float = 1e9) -> tuple[Array, Array] | None:
    """Maximise the summed slack, up to 1 in each, of the last `counted` rows of ``H y <= h``.

    Return the point, which has ``|y| <= reach``, and those slacks; or None if there is no point.
    """
    from scipy.optimize import linprog

    answer = linprog(
        np.append(np.zeros(H.shape[1]), -np.ones(counted)),
        np.hstack([H, np.eye(len(h))[:, len(h) - counted :]]),
        h,
        bounds=[(-reach, reach)] * H.shape[1] + [(0.0, 1.0)] * counted,
    )
    return (answer.x[: H.shape[1]], answer.x[H.shape[1] :]) if answer.status == 0 else None


def vertices(polytope: HasHalfspaces) -> Array:
    """Return the vertices, one a row, of a bounded polytope with an interior. Some may repeat."""
    from scipy.spatial import HalfspaceIntersection

    shift, scale = unit_box(polytope)
    if not (scale > 0).all():
        raise InputError("polytope", "is empty, flat or unbounded")
    if polytope.dimension == 1:
        return np.array([shift - scale, shift + scale])
    kept = polytope.H.any(axis=1)
    halfspaces = np.column_stack([polytope.H * scale, polytope.H @ shift - polytope.h])[kept]
    inside = (inner_point(polytope) - shift) / scale
    return np.asarray(shift + scale * HalfspaceIntersection(halfspaces, inside).intersections)


def volume(polytope: HasHalfspaces) -> float:
    points = vertices(polytope)
    widths = np.ptp(points, axis=0)
    if polytope.dimension == 1:
        return float(widths[0])
    return float(hull((points - points.mean(axis=0)) / widths).volume * widths.prod())


def hull(points: Array) -> Any:
    """Return the triangulated hull of points of unit size, joggled if they are too degenerate for Qhull."""
    from scipy.spatial import ConvexHull

    try:
        return ConvexHull(points)
    except RuntimeError:
        return ConvexHull(points, qhull_options="QJ")


def normal_sizes(normals: Array) -> Array:
    """The largest entry of each normal, or 1 if all are 0."""
    return np.where(normals.any(axis=-1), np.abs(normals).max(axis=-1), 1.0)
