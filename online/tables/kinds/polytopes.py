"""Polytopes with vertex laws, as rows."""

from typing import cast

import numpy as np

from ....geometry.polytope import Polytope
from ....model.system import Edge
from ....schema import Constraints, Map, PiecewiseLaw, Rows
from ....sets.invariant import InvariantSets, law_of, region_of
from ....sets.laws import VertexLaw
from ....values import Array
from ..space import PlanSpace, padded, scaled
from .fan import fan
from .scaled_sets import ScaledSets, Size


class ScaledPolytopes(ScaledSets):
    """The norm is the greatest entry. The centre is the vertices' mean, and the pairs are theirs."""

    linear = False

    def __init__(self, space: PlanSpace, sets: InvariantSets) -> None:
        super().__init__(space, sets)
        for edge in space.edges:
            law, units = cast(VertexLaw, law_of(sets, edge)), space.states[edge.source]
            points, chosen = scaled(law.vertices, units), scaled(law.inputs, space.inputs[edge])
            center, offset = self.centers.setdefault(edge.source, points.mean(axis=0)), chosen.mean(axis=0)
            self.pairs[edge] = np.hstack([points - center, chosen - offset]).T
            region = cast(Polytope, region_of(sets, edge.source))
            pieces = fan(region, law.vertices, points - center, chosen - offset)
            self.laws[edge] = PiecewiseLaw(center, offset, *pieces)
        for mode, units in space.states.items():
            region = cast(Polytope, region_of(sets, mode))
            kept = region.H.any(axis=1)
            H = padded(region.H[kept], int(kept.sum()), space.n)
            margin = region.h[kept] - H @ (units.shift + units.scale * self.centers[mode])
            self.gauges[mode] = H * units.scale / margin[:, None]

    def extent(self, images: Array) -> Array:
        return np.asarray(images.max(axis=1))

    def furthest(self, image: Array, edge: Edge) -> Array:
        return self.pairs[edge][:, image.argmax()]

    def image_radius(self, edge: Edge, step: Map, enlargement: float) -> float:
        gauge = self.gauges[edge.target]
        reached = self.extent(gauge @ step.matrix @ self.pairs[edge]) + gauge @ self.drift(edge, step)
        return float(np.max(reached + enlargement * np.abs(step.disturbance @ gauge.T).sum(axis=0)))

    def within(self, mode: str, away: Map, size: Size) -> Constraints:
        gauge = self.gauges[mode]
        matrix = gauge @ away.matrix - size.head
        if size.spread is not None:
            matrix[:, size.radius] += np.linalg.norm(gauge @ size.spread, axis=1)
        return Constraints(
            Rows(
                matrix,
                size.limit - gauge @ away.offset,
                self.tolerance_units(mode),
                away.disturbance @ gauge.T,
            )
        )
