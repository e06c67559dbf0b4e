"""Polytopes with vertex laws, as a kind of set."""

import numpy as np

from ..errors import InputError
from ..geometry.polyhedra import hull, inner_point
from ..geometry.polytope import Polytope
from ..model.system import Edge
from ..tolerances import RANK_TOLERANCE
from ..values import Array
from .kind import Kind
from .laws import VertexLaw


class Polytopes(Kind[Polytope, VertexLaw]):
    """The norm is the greatest entry."""

    region, region_fields = Polytope, ("H", "h")
    law, law_fields, optional_law_fields = VertexLaw, ("vertices", "inputs"), ()

    def fitting_law(self, law: object, edge: Edge) -> VertexLaw:
        n, m = edge.A.shape[1], edge.B.shape[1]
        if (
            isinstance(law, VertexLaw)
            and law.vertices.size
            and (law.vertices.shape[1], law.inputs.shape[1]) == (n, m)
        ):
            return law
        raise InputError("laws", f"{edge} needs vertices with {n} columns and inputs with {m}")

    def center_and_rows(self, region: Polytope) -> tuple[Array, Array]:
        center, kept = inner_point(region), region.H.any(axis=1)
        return center, region.H[kept] / (region.h - region.H @ center)[kept, None]

    def norm(self, image: Array) -> float:
        return float(image.max())

    def steepest(self, image: Array) -> Array:
        return np.eye(1, len(image), int(image.argmax())).ravel()

    def deepest_offsets(self, image: Array, rays: Array) -> Array:
        from scipy.optimize import linprog

        # A facet along the rays may be touched whatever the offsets, and would leave the others no depth.
        moved, count = np.abs(rays).max(axis=1) > RANK_TOLERANCE * np.abs(rays).max(), rays.shape[1]
        answer = linprog(np.eye(count + 1)[-1], np.c_[-rays[moved], -np.ones(moved.sum())], -image[moved])
        return np.asarray(np.maximum(answer.x[:-1], 0.0)) if answer.status == 0 else np.zeros(count)

    def support(self, region: Polytope, law: VertexLaw, rows: Array) -> Array:
        return np.asarray((np.hstack([law.vertices, law.inputs]) @ rows.T).max(axis=0))

    def moved(self, region: Polytope, scale: float, shift: Array) -> Polytope:
        return Polytope(region.H, scale * region.h + region.H @ shift)

    def moved_law(self, law: VertexLaw, scale: float, shift: Array, input_shift: Array) -> VertexLaw:
        return VertexLaw(scale * law.vertices + shift, scale * law.inputs + input_shift)

    def holding_law(self, law: VertexLaw, inputs: list[int], steady: Array) -> VertexLaw:
        chosen = law.inputs.copy()
        chosen[:, inputs] = steady
        return VertexLaw(law.vertices, chosen)

    def with_idle_inputs(self, law: VertexLaw, states: int, count: int) -> VertexLaw:
        return VertexLaw(law.vertices, np.pad(law.inputs, ((0, 0), (0, count))))

    def projection(self, region: Polytope, law: VertexLaw, count: int) -> Polytope:
        points = law.vertices[:, :count]
        if count == 1:
            return Polytope(lower=points.min(axis=0), upper=points.max(axis=0))
        widths = np.ptp(points, axis=0)
        normals = hull((points - points.mean(axis=0)) / widths).equations[:, :-1]
        # Qhull splits a facet into simplices, and repeats its plane for each.
        H = normals[np.unique(normals.round(12), axis=0, return_index=True)[1]] / widths
        return Polytope(H, (points @ H.T).max(axis=0))

    def outline(self, region: Polytope, law: VertexLaw, columns: list[int]) -> Array:
        points = np.hstack([law.vertices, law.inputs])[:, columns]
        widths = np.ptp(points, axis=0)
        if not widths.all():
            return np.array([points.min(axis=0), points.max(axis=0)])
        order = hull((points - points.mean(axis=0)) / widths).vertices
        return np.asarray(points[[*order, order[0]]])
