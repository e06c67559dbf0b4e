"""Bounded polytopes in unit coordinates: their vertices, cuts and projections, on Qhull and HiGHS."""

import math
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import linprog
from scipy.spatial import HalfspaceIntersection, QhullError

from ...values import Array, Indices
from ..model import THINNEST

# Qhull cannot be interrupted, so it is not given a polytope that could have more vertices than this.
_MOST_VERTICES = 10_000_000
# A vertex may pass a row by this much without a cut: the accuracy of Qhull.
_VERTEX_ACCURACY = 1e-11
# Qhull loses accuracy as its interior point nears a facet. These depths always serve, and never.
_DEEP_ENOUGH = 1e-2
_TOO_SHALLOW = 1e-5
# Bounds the memory of a product of rows and vertices.
_ENTRIES_AT_ONCE = 2**22


class NoInteriorError(Exception):
    """The polytope is empty or flat."""


class TooComplexError(Exception):
    """The polytope is past a limit, which the message names."""


class Cell(NamedTuple):
    """``H x <= h`` with unit normals and no redundant row. `touching` marks, by vertex, the rows there."""

    H: Array
    h: Array
    vertices: Array
    touching: sparse.csr_array


def cell_of(H: Array, h: Array, near: Cell | None = None) -> Cell:
    """Find the vertices and drop the redundant rows. A cell that is `near` may save a linear program."""
    H, h = _normalized(H, h)
    if H.shape[1] == 1:
        return _interval(H[:, 0], h)
    if _most_vertices(*H.shape) > _MOST_VERTICES:
        raise TooComplexError(
            f"{len(h)} facets in {H.shape[1]} dimensions could have over {_MOST_VERTICES:,} vertices"
        )
    found = _intersection(np.column_stack([H, -h]), _interior_point(H, h, near))
    kept, rows = np.unique(np.fromiter(chain.from_iterable(found.dual_facets), np.intp), return_inverse=True)
    touching = sparse.csr_array((np.ones(len(rows)), rows, np.cumsum([0, *map(len, found.dual_facets)])))
    return Cell(H[kept], h[kept], found.intersections, touching)


def cut(cell: Cell, H: Array, h: Array, extra: Array, max_facets: int) -> Cell:
    """Intersect with the rows that a vertex breaks, each with its row of `extra` added to ``[H, h]``.

    The deepest cuts go first, since they make most of the others needless. Without a cut, `cell` is returned.
    """
    while True:
        reach, vertex = support(cell.vertices, H)
        depth = reach - h
        broken = np.flatnonzero(depth > _VERTEX_ACCURACY)
        if not len(broken):
            return cell
        broken = broken[np.argsort(-depth[broken], kind="stable")]
        deepest_at_vertex = np.sort(np.unique(vertex[broken], return_index=True)[1])
        chosen = broken[deepest_at_vertex[: len(cell.h) // 2 + 1]]
        turned, moved = H[chosen] + extra[chosen, :-1], h[chosen] + extra[chosen, -1]
        cell = cell_of(np.vstack([cell.H, turned]), np.append(cell.h, moved), cell)
        if len(cell.h) > max_facets:
            raise TooComplexError(f"it has more than max_facets = {max_facets} facets")
        waiting = np.setdiff1d(broken, chosen)
        H, h, extra = H[waiting], h[waiting], extra[waiting]


def support(points: Array, H: Array) -> tuple[Array, Indices]:
    """Return, for each row, its greatest value over the points and the point that has it."""
    pieces = np.array_split(H, 1 + len(H) * len(points) // _ENTRIES_AT_ONCE)
    best = np.concatenate([(piece @ points.T).argmax(axis=1) for piece in pieces])
    return (H * points[best]).sum(axis=1), best


def without_last(cell: Cell) -> tuple[Array, Array]:
    """Project out the last coordinate by Fourier-Motzkin elimination, pairing only facets that meet."""
    slope = np.where(np.abs(cell.H[:, -1]) > 1e-14, cell.H[:, -1], 0.0)
    at_vertex = cell.touching.tocsc()
    above, below = np.flatnonzero(slope > 0), np.flatnonzero(slope < 0)
    i, j = (at_vertex[:, above].T @ at_vertex[:, below]).nonzero()
    rows, up, down = np.column_stack([cell.H[:, :-1], cell.h]), above[i], below[j]
    share = (slope[up] / (slope[up] - slope[down]))[:, None]
    combined = np.vstack([rows[slope == 0], (1 - share) * rows[up] + share * rows[down]])
    return _normalized(combined[:, :-1], combined[:, -1])


def with_last(cell: Cell, points: Array) -> Array:
    """Lift points of the projection back into the cell, well inside it and no further from 0 than needed."""
    lifted = []
    # A row that hardly depends on the coordinate would turn rounding into a wild bound.
    slope, above, below = cell.H[:, -1], cell.H[:, -1] > 1e-8, cell.H[:, -1] < -1e-8
    for piece in np.array_split(points, 1 + len(points) * len(slope) // _ENTRIES_AT_ONCE):
        slack = cell.h + _VERTEX_ACCURACY - piece @ cell.H[:, :-1].T
        low, high = (slack[:, below] / slope[below]).max(axis=1), (slack[:, above] / slope[above]).min(axis=1)
        clearance = np.minimum((high - low) / 2, 1.0)
        lifted.append(np.column_stack([piece, np.clip(0.0, low + clearance, high - clearance)]))
    return np.vstack(lifted)


def _normalized(H: Array, h: Array) -> tuple[Array, Array]:
    norms = np.linalg.norm(H, axis=1)
    kept = norms > 1e-13
    if (h[~kept] < -_VERTEX_ACCURACY).any():
        raise NoInteriorError
    return H[kept] / norms[kept, None], h[kept] / norms[kept]


def _interval(signs: Array, h: Array) -> Cell:
    low, high = -h[signs < 0].min(), h[signs > 0].min()
    if high - low < 2 * THINNEST:
        raise NoInteriorError
    ends = sparse.csr_array(np.eye(2))
    return Cell(np.array([[1.0], [-1.0]]), np.array([high, -low]), np.array([[high], [low]]), ends)


def _interior_point(H: Array, h: Array, near: Cell | None) -> Array:
    """Return the middle of the cell `near` if the new rows leave it deep enough, else the deepest point."""
    if near is not None:
        middle = near.vertices.mean(axis=0)
        needed = np.clip((near.h - near.H @ middle).min() / 4, _TOO_SHALLOW, _DEEP_ENOUGH)
        if (h - H @ middle).min() >= needed:
            return np.asarray(middle)
    cost = np.append(np.zeros(H.shape[1]), -1.0)
    tolerance = {"primal_feasibility_tolerance": 1e-10}
    answer = linprog(cost, np.column_stack([H, np.ones(len(h))]), h, bounds=(None, None), options=tolerance)
    if answer.x is None:
        raise TooComplexError(f"HiGHS found no point inside it ({answer.message})")
    if (h - H @ answer.x[:-1]).min() < THINNEST:
        raise NoInteriorError
    return np.asarray(answer.x[:-1])


def _intersection(halfspaces: Array, inside: Array) -> HalfspaceIntersection:
    # Q12 lets Qhull go on after merging facets that are wider than it likes; the result is checked anyway.
    for options in (None, "Q12 Qs", "QJ"):
        try:
            with np.errstate(all="ignore"):
                found = HalfspaceIntersection(halfspaces, inside, qhull_options=options)
        except QhullError:
            continue
        if np.isfinite(found.intersections).all():
            return found
    raise TooComplexError("its facets are too close to parallel for Qhull")


def _most_vertices(facets: int, dimension: int) -> int:
    """Return the bound of McMullen's upper bound theorem (1970)."""
    low, high = dimension // 2, (dimension + 1) // 2
    return math.comb(facets - high, low) + math.comb(facets - low - 1, high - 1)
