"""A polytope's law, which interpolates its vertices' inputs on cones from the centre to the boundary."""

import functools

import numpy as np
from scipy.spatial import ConvexHull, QhullError

from ....certificate.vertices import exact_vertices
from ....geometry.polytope import Polytope
from ....rational import Rational
from ....tolerances import FLAT_SIMPLEX
from ....values import Array, Indices
from ..space import padded


def fan(region: Polytope, vertices: Array, offsets: Array, inputs: Array) -> tuple[Array, Array, Indices]:
    """Return the gains, selectors and simplices of a `PiecewiseLaw`.

    `offsets` and `inputs` are the scaled pairs that go with the region's physical `vertices`.
    """
    n, dimension = offsets.shape[1], region.dimension
    own = offsets[:, :dimension] / (widths := np.ptp(offsets[:, :dimension], axis=0))
    try:
        simplices = ConvexHull(own).simplices if dimension > 1 else np.array([[own.argmin()], [own.argmax()]])
    except QhullError:
        # Qhull gives up where vertices nearly coincide. Joggling them would take simplices off the facets.
        place = {tuple(vertex): i for i, vertex in enumerate(vertices.tolist())}
        points, simplices = _exact_triangulation(region)
        simplices = np.array([place[tuple(point)] for point in points.tolist()])[simplices]
    flat = ~(np.linalg.cond(own[simplices]) < 1 / FLAT_SIMPLEX)
    pieces = simplices[~flat]
    # Inverting with the vertices as rows keeps the error of their weights small, however thin the simplex.
    weights = padded(np.linalg.inv(own[pieces]).mT / widths, len(pieces), dimension, n)
    # Repeating a row pads the selectors without changing their least entry.
    selectors = weights[:, np.minimum(np.arange(n), dimension - 1)]
    return inputs[pieces].mT @ weights, selectors, np.vstack([pieces, simplices[flat]])


def _exact_triangulation(region: Polytope) -> tuple[Array, Indices]:
    """Return the vertices and the pulling triangulation of the boundary.

    Each face is cut into the cones from its first vertex to its facets that lack it. A face is a bit set.
    """
    vertices, H, h = exact_vertices(region) or [], Rational.of(region.H), Rational.of(region.h)
    touches = np.array([(H @ vertex - h).numerators == 0 for vertex in vertices])
    planes = {sum(1 << int(i) for i in np.flatnonzero(plane)) for plane in touches.T}

    def facets(face: int) -> list[int]:
        found: list[int] = []
        for part in sorted({face & plane for plane in planes} - {face, 0}, key=int.bit_count, reverse=True):
            if all(part & other != part for other in found):
                found.append(part)
        return found

    @functools.cache
    def simplices(face: int) -> list[tuple[int, ...]]:
        first = (face & -face).bit_length() - 1
        bases = [base for facet in facets(face) if not facet >> first & 1 for base in simplices(facet)]
        return [(first, *base) for base in bases or [()]]

    boundary = [simplex for facet in facets(2 ** len(vertices) - 1) for simplex in simplices(facet)]
    return np.array([vertex.rounded() for vertex in vertices]), np.array(boundary)
