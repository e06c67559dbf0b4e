"""The exact check of polytopes and their vertex laws. By convexity the vertices decide."""

from collections.abc import Iterator, Mapping
from fractions import Fraction
from itertools import product

import numpy as np

from .. import limits
from ..errors import CertificateError
from ..geometry.polyhedra import split_bounds
from ..geometry.polytope import Polytope, constraint_text
from ..model.system import Edge, input_names
from ..rational import Rational
from ..sets.laws import VertexLaw
from ..values import Array
from .maps import ExactMaps, under_model
from .plant import ProvedPlant
from .refinement import nearest_equilibria
from .slack import ROUNDING, Radii, growth_share, row_widths, step_rounding
from .vertices import exact_vertices

# How far, in the set's widths, a law's vertex may lie from the true one that takes its place.
_VERTEX_DISTANCE = 1e-6


class PolytopeCheck:
    """The `Check` of polytopes."""

    def __init__(self, plant: ProvedPlant, sets: Mapping[str, Polytope]) -> None:
        self._system, self._sets, self._limit_text = plant.system, sets, plant.limit_text
        self._vertices = {mode: exact_vertices(polytope) or [] for mode, polytope in sets.items()}
        self._points = {
            mode: np.array([v.rounded() for v in found]) for mode, found in self._vertices.items()
        }

    def mode_faults(self, mode: str, slack: Fraction) -> Iterator[str]:
        points = self._points[mode]
        if not len(points) or np.abs(points).max() >= limits.NO_BOUND or not np.ptp(points, axis=0).all():
            yield "its set is empty, flat or unbounded"
            return
        safe = self._system.modes[mode].state
        H, h = Rational.of(safe.H), _eased(safe, points, slack)
        for vertex in self._vertices[mode]:
            for row in _crossed(H, h, vertex):
                yield f"its set breaks {self._limit_text(mode, safe.H[row], safe.h[row])}"

    def usable_law(self, edge: Edge, law: VertexLaw) -> VertexLaw:
        """Return the law on the set's true vertices, each with the input of the nearest one given."""
        points = self._points[edge.source]
        widths = np.ptp(points, axis=0)
        for given in law.vertices:
            if np.abs((points - given) / widths).max(axis=1).min() > _VERTEX_DISTANCE:
                raise CertificateError(
                    f"the sets fail the check:\n  {edge}: its law lists ({_text(given)}), "
                    f"which is no vertex of the set of {edge.source}"
                )
        points = np.unique(points, axis=0)
        nearest = np.array([np.abs((law.vertices - point) / widths).max(axis=1).argmin() for point in points])
        order = np.argsort(nearest, kind="stable")
        return VertexLaw(points[order], law.inputs[nearest[order]])

    def edge_faults(self, edge: Edge, maps: ExactMaps, law: VertexLaw, slack: Fraction) -> Iterator[str]:
        target = self._sets[edge.target]
        input_rows, input_bounds = Rational.of(edge.input.H), _eased(edge.input, law.inputs, slack)
        rows = Rational.of(target.H)
        joint_rows, joint_bounds = Rational.of(edge.joint.H), _eased(edge.joint, _pairs(law), slack)
        facet_bounds = Rational.of(target.h)
        if slack:
            # Swelling about the vertices' mean moves every facet in step, however the rows are written.
            mean = self._points[edge.target].mean(axis=0)
            excess = slack * Fraction(self._share(edge.target, mean))
            facet_bounds += self._depths(edge.target, mean) * Rational.of([excess])
        tightened_bounds = [facet_bounds - abs(rows @ step.G).row_sums() for step in maps]
        for vertex, given in zip(self._vertices[edge.source], self._inputs(edge, law), strict=True):
            chosen = Rational.of(given)
            for row in _crossed(input_rows, input_bounds, chosen):
                names = input_names(self._system, edge)
                yield f"its law breaks {constraint_text(edge.input.H[row], edge.input.h[row], names)}"
            for row in _crossed(joint_rows, joint_bounds, _pair(vertex, chosen)):
                yield f"its law breaks {self._limit_text(edge.source, edge.joint.H[row], edge.joint.h[row])}"
            for number, step in enumerate(maps):
                if _crossed(rows, tightened_bounds[number], step.A @ vertex + step.B @ chosen + step.c):
                    where, goal = _text(vertex.rounded()), edge.target + under_model(number)
                    yield f"the vertex ({where}) of {edge.source} is not kept inside the set of {goal}"

    def lasting(
        self, steps: Mapping[Edge, ExactMaps], laws: Mapping[Edge, VertexLaw]
    ) -> tuple[Mapping[str, Polytope], Mapping[Edge, VertexLaw]] | None:
        """Enlarge the sets about the means of their vertices, or else about equilibria near those."""
        means = {mode: points.mean(axis=0) for mode, points in self._points.items()}
        inputs = {edge: law.inputs.mean(axis=0) for edge, law in laws.items()}
        if self._lasts(steps, laws, means, inputs):
            return self._sets, laws
        widths = {mode: np.ptp(points, axis=0) for mode, points in self._points.items()}
        spans = {edge: np.ptp(law.inputs, axis=0) for edge, law in laws.items()}
        return (
            (self._sets, laws)
            if self._lasts(steps, laws, *nearest_equilibria(means, widths, inputs, spans))
            else None
        )

    def _lasts(
        self,
        steps: Mapping[Edge, ExactMaps],
        laws: Mapping[Edge, VertexLaw],
        centers: Mapping[str, Array],
        steady: Mapping[Edge, Array],
    ) -> bool:
        """Prove the sets invariant to rounding when enlarged about `centers`, to each of two radii."""
        depths = {mode: self._depths(mode, center) for mode, center in centers.items()}
        share = min(self._share(mode, center, less_excess=True) for mode, center in centers.items())
        inner, outer, _ = Radii.within(share)
        if not 1 < inner < outer or any((depth.numerators < 0).any() for depth in depths.values()):
            return False
        for (edge, law), radius in product(laws.items(), (inner, outer)):
            maps, target, depth = steps[edge], self._sets[edge.target], depths[edge.target]
            rows, enlargement = Rational.of(target.H), Rational.of([radius - 1])
            largest = np.abs(law.vertices).max(axis=0), np.abs(law.inputs).max(axis=0)
            rounding = step_rounding(edge, *largest, target.H / depth.rounded()[:, None], share)
            facet_bounds = Rational.of(target.h) + depth * (enlargement + Rational.of(rounding))
            tightened_bounds = [facet_bounds - abs(rows @ step.G).row_sums() for step in maps]
            joint_rows = Rational.of(edge.joint.H)
            joint_bounds = _eased(edge.joint, _pairs(law), Fraction(ROUNDING))
            input_rows = Rational.of(edge.input.H)
            input_bounds = _eased(edge.input, law.inputs, Fraction(ROUNDING))
            center, given = Rational.of(centers[edge.source]), self._inputs(edge, law)
            # The inputs swell in step as far as their bounds let them, or else stay as they are.
            swollen = given + float(radius - 1) * (given - steady[edge])
            choices = np.clip(np.stack([swollen, given], axis=1), *split_bounds(edge.input)[:2])
            for vertex, pair in zip(self._vertices[edge.source], choices, strict=True):
                state = vertex + (vertex - center) * enlargement
                if all(
                    _crossed(input_rows, input_bounds, chosen)
                    or _crossed(joint_rows, joint_bounds, _pair(state, chosen))
                    or any(
                        _crossed(rows, left, step.A @ state + step.B @ chosen + step.c)
                        for step, left in zip(maps, tightened_bounds, strict=True)
                    )
                    for chosen in map(Rational.of, pair)
                ):
                    return False
        return True

    def _inputs(self, edge: Edge, law: VertexLaw) -> Array:
        """Return a usable law's inputs in the order of the exact vertices."""
        place = {tuple(point): index for index, point in enumerate(law.vertices.tolist())}
        return law.inputs[[place[tuple(point)] for point in self._points[edge.source].tolist()]]

    def _depths(self, mode: str, center: Array) -> Rational:
        """Return how far each of the set's rows lies from a point."""
        return Rational.of(self._sets[mode].h) - Rational.of(self._sets[mode].H) @ Rational.of(center)

    def _share(self, mode: str, center: Array, *, less_excess: bool = False) -> float:
        safe = self._system.modes[mode].state
        reach = ((self._points[mode] - center) @ safe.H.T).max(axis=0)
        return growth_share(safe, safe.H @ center, reach, less_excess=less_excess)


def _text(point: Array) -> str:
    return ", ".join(f"{coordinate:.6g}" for coordinate in point)


def _pairs(law: VertexLaw) -> Array:
    return np.hstack([law.vertices, law.inputs])


def _pair(state: Rational, chosen: Rational) -> Rational:
    return Rational.columns(state[None], chosen[None])[0]


def _eased(constraints: Polytope, points: Array, slack: Fraction) -> Rational:
    """Return h, eased by the slack that each row has for these points."""
    if not slack or not len(constraints.h):
        return Rational.of(constraints.h)
    widths = row_widths(constraints, np.ptp(points @ constraints.H.T, axis=0) / 2)
    return Rational.of(constraints.h) + Rational.of(widths) * Rational.of([slack])


def _crossed(H: Rational, h: Rational, point: Rational) -> list[int]:
    reached = (H.numerators @ point.numerators) * h.denominator
    return [int(row) for row in np.flatnonzero(reached > h.numerators * (H.denominator * point.denominator))]
