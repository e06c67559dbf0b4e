"""The tables of polytopes. A law is affine on each cone from the centre to a simplex of the boundary."""

from typing import cast

import numpy as np

from ...geometry.polytope import Polytope
from ...schema import Constraints, PiecewiseLaw
from ...sets.invariant import region_of
from ...sets.laws import VertexLaw
from ...tolerances import FLAT_SIMPLEX, STATE_TOLERANCE
from ...values import Array, Indices
from .inequalities import AGREEMENT, Rounded, filled, lengths, require
from .kind import Inclusion, SetTables


class PolytopeTables(SetTables):
    """The norm is the greatest entry, and the pairs are the vertices with their inputs."""

    rounded = False

    def _gauge(self, q: int) -> Rounded:
        """Any point inside may be the centre."""
        frame, mode = self.frame, self.frame.tables.modes[q]
        region = cast(Polytope, region_of(frame.sets, frame.names[q]))
        kept, center = region.H.any(axis=1), mode.shift + mode.scale * self.mode_centers[q].value
        H, h = filled(region.H, len(region.h), frame.n)[kept], region.h[kept]
        depths = h - H @ center
        require((depths > 0).all(), f"the centre of mode {frame.names[q]} is outside its set")
        gauge = H * mode.scale / depths[:, None]
        return Rounded(gauge, np.abs(gauge) * ((np.abs(h) + np.abs(H) @ np.abs(center)) / depths)[:, None])

    def _checked_pairs(self, e: int) -> Rounded:
        frame, law, table = self.frame, cast(VertexLaw, self.law(e)), self.frame.tables.edges[e]
        points, center = self.scaled(e, law.vertices, law.inputs), self.centers[e]
        pairs = Rounded((points.value - center.value).T, (points.terms + center.terms).T)
        vertices, fan = pairs.value[: law.vertices.shape[1]], table.law
        heights = self.gauges[table.source] @ pairs.at(np.s_[: frame.n])
        require(
            np.array_equal(fan.center, self.mode_centers[table.source].value)
            and self._interpolates(fan, pairs, len(vertices))
            and _lie_on_facets(fan.simplices[: fan.pieces], heights),
            f"{frame.place(e)} has another law than the sets",
        )
        require(_covers(fan, vertices), f"the law of {frame.place(e)} leaves out a part of its set")
        return pairs

    def _interpolates(self, fan: PiecewiseLaw, pairs: Rounded, dimension: int) -> bool:
        """Whether each piece's selectors give the weights of its vertices, and its gain their inputs."""
        n, simplices = self.frame.n, fan.simplices[: fan.pieces]
        if (
            simplices.shape != (fan.pieces, dimension)
            or fan.selectors[..., dimension:].any()
            or fan.gains[..., dimension:].any()
        ):
            return False
        corners, sizes = (part.T[simplices].mT for part in pairs)
        # The rounding of the weights, for each piece.
        terms = (np.abs(fan.selectors).max(axis=1, keepdims=True) @ sizes[:, :n]).max(axis=2, keepdims=True)
        own = np.eye(dimension)[np.minimum(np.arange(n), dimension - 1)]
        weights, states = Rounded(np.broadcast_to(own, (fan.pieces, *own.shape)), terms), corners[:, :n]
        inputs = Rounded(corners[:, n:], terms * sizes[:, n:].max(axis=2, keepdims=True))
        return weights.agrees_with(fan.selectors @ states) and inputs.agrees_with(fan.gains @ states)

    def reach(self, images: Array) -> Array:
        return np.asarray(images.max(axis=-1))

    def norm(self, images: Array) -> Array:
        return np.asarray(np.abs(images).max(axis=-2))

    def stays_within(self, e: int, drift: Array, moved: Array, pushes: Array, radius: float) -> bool:
        return bool((drift + moved.max(axis=1) + np.abs(pushes).sum(axis=1) <= radius).all())

    def implies(self, constraints: Constraints, q: int, inclusion: Inclusion) -> bool:
        frame, gauge, rows = self.frame, self.gauge_of(q), constraints.rows
        (value, terms), width = gauge @ inclusion.away, len(inclusion.head)
        value[..., :width] -= inclusion.head
        terms[..., :width] += np.abs(inclusion.head)
        if inclusion.spread:
            spread = gauge @ inclusion.spread
            value[..., frame.n - 1] += lengths(spread.value)
            terms[..., frame.n - 1] += lengths(spread.terms)
        return frame.has_rows(rows, Rounded(value, terms), 1.0, self.tolerance_units(q))


def _lie_on_facets(simplices: Indices, heights: Rounded) -> bool:
    """Then the weights of a state in the set sum to at most 1. `heights` go by facet and vertex."""
    facets = np.packbits((heights.value + AGREEMENT * heights.terms).T >= 1 - STATE_TOLERANCE, axis=1)
    return bool(np.bitwise_and.reduce(facets[simplices], axis=1).any(axis=1).all())


def _covers(fan: PiecewiseLaw, vertices: Array) -> bool:
    """Whether every direction lies in the cone of some piece.

    If each face of a simplex is shared by an even number of them, then crossing faces leaves the number of
    cones around a direction odd, if it is so anywhere. A simplex that has no piece must be flat.
    """
    dimension, simplices = len(vertices), np.sort(fan.simplices, axis=1)
    faces = np.concatenate([np.delete(simplices, i, axis=1) for i in range(dimension)])
    faces = faces[np.lexsort(faces.T)] if dimension > 1 else faces
    if not (fan.pieces and np.array_equal(faces[::2], faces[1::2])):
        return False
    even = (vertices / np.ptp(vertices, axis=1, keepdims=True)).T
    widths = np.linalg.svd(even[simplices[fan.pieces :]], compute_uv=False)
    # The direction lies well within the widest simplex, and its irrational weights keep it off other faces.
    selectors = fan.selectors[..., :dimension]
    widest = simplices[np.abs(selectors).max(axis=(1, 2)).argmin()]
    direction = vertices[:, widest] @ np.log(np.arange(dimension) + np.pi)
    around = np.count_nonzero((selectors @ direction > 0).all(axis=1))
    return around % 2 == 1 and bool((widths[:, -1] <= 2 * FLAT_SIMPLEX * widths[:, 0]).all())
