"""Ellipsoids with affine laws, as cones."""

from collections.abc import Callable
from typing import cast

import numpy as np
from scipy.optimize import minimize_scalar

from ....geometry.ellipsoid import Ellipsoid
from ....model.system import Edge
from ....schema import Cone, Constraints, Map, PiecewiseLaw
from ....sets.invariant import InvariantSets, law_of, region_of
from ....sets.laws import AffineLaw
from ....values import Array
from ..space import PlanSpace, inverse, padded, scaled
from .scaled_sets import ScaledSets, Size

# The tolerance on the logarithm of an S-lemma multiplier. Any multiplier gives a valid bound.
_MULTIPLIER_TOLERANCE = 1e-5
# Stands in for 0 where the one-step constraint divides by a multiplier or an eigenvalue.
_LEAST_EIGENVALUE = 1e-24


class ScaledEllipsoids(ScaledSets):
    """The norm is Euclidean, and the pairs are the image of a unit ball."""

    linear = True

    def __init__(self, space: PlanSpace, sets: InvariantSets) -> None:
        super().__init__(space, sets)
        n, m, shapes = space.n, space.m, {}
        self._multipliers = {}
        for mode, units in space.states.items():
            region = cast(Ellipsoid, region_of(sets, mode))
            factor = region.factor * units.scale[: region.dimension]
            self.centers[mode], self.gauges[mode] = scaled(region.center, units), padded(factor, n, n)
            shapes[mode] = padded(np.linalg.inv(factor).astype(float), n, region.dimension)
        for edge in space.edges:
            law, units, shape = cast(AffineLaw, law_of(sets, edge)), space.inputs[edge], shapes[edge.source]
            gain = padded(law.gain, m, n) * np.outer(inverse(units.scale), space.states[edge.source].scale)
            center, offset = self.centers[edge.source], scaled(law.offset, units)
            self.laws[edge] = PiecewiseLaw(center, offset, gain[None], np.zeros((0, n, n)))
            self.pairs[edge], self._multipliers[edge] = np.vstack([shape, gain @ shape]), law.multipliers

    def extent(self, images: Array) -> Array:
        return np.asarray(np.linalg.norm(images, axis=1))

    def furthest(self, image: Array, edge: Edge) -> Array:
        return np.asarray(self.pairs[edge] @ image / (np.linalg.norm(image) or 1.0))

    def image_radius(self, edge: Edge, step: Map, enlargement: float) -> float:
        gauge, s = self.gauges[edge.target], self._multipliers[edge]
        drift, moved = gauge @ self.drift(edge, step), gauge @ step.matrix @ self.pairs[edge]
        if not (len(s) and enlargement):
            return _farthest(drift, moved)
        if not (s > 0).all() or s.sum() >= 1:
            return np.inf
        disturbance = enlargement * gauge @ step.disturbance[: len(s)].T / np.sqrt(s)
        return _radius_under_disturbance(drift, moved, disturbance, 1 - s.sum())

    def proof_parts(self, edge: Edge) -> tuple[Array, ...]:
        return *super().proof_parts(edge), self._multipliers[edge]

    def within(self, mode: str, away: Map, size: Size) -> Constraints:
        return self._cone(mode, self.gauges[mode], away, size)

    def one_step_terminal(self, edge: Edge, away: Map, size: Size, enlargement: float) -> Constraints:
        """For y = L (x - c) and the multipliers s, the S-lemma asks y' inv(I - g g'/s) y <= 1 - sum(s)."""
        gauge, s = self.gauges[edge.target], self._multipliers[edge]
        if not len(s):
            return self.within(edge.target, away, size)
        g = enlargement * gauge @ away.disturbance[: len(s)].T
        eigenvalues, axes = np.linalg.eigh(
            (np.eye(len(g)) - (g / np.maximum(s, _LEAST_EIGENVALUE)) @ g.T) * (1 - s.sum())
        )
        widths = np.sqrt(np.maximum(eigenvalues, _LEAST_EIGENVALUE))
        undisturbed = Map(away.matrix, away.offset, 0 * away.disturbance)
        narrowed = self._cone(edge.target, (axes / widths).T @ gauge, undisturbed, size)
        narrowed.cones[0].shape = axes * widths
        return narrowed

    def _cone(self, mode: str, gauge: Array, away: Map, size: Size) -> Constraints:
        head = size.head.copy()
        if size.spread is not None:
            head[size.radius] -= np.linalg.norm(gauge @ size.spread, 2)
        tail, tolerance_unit = gauge @ away.matrix, float(self.tolerance_units(mode).max())
        cone = Cone(tail, gauge @ away.offset, away.disturbance @ gauge.T, head, size.limit, tolerance_unit)
        return Constraints(self.space.no_rows(len(head)), (cone,))


def _least(bound: Callable[[float], float], low: float, high: float) -> float:
    """Return the least of a bound that holds at every argument and has one valley."""
    return float(minimize_scalar(bound, bounds=(low, high), options={"xatol": _MULTIPLIER_TOLERANCE}).fun)


def _farthest(drift: Array, moved: Array) -> float:
    """Bound ||drift + moved z|| over the unit ball, by the dual of that trust-region problem."""
    axes, lengths, _ = np.linalg.svd(moved, full_matrices=False)
    pulls, gaps = (lengths * (drift @ axes)) ** 2, lengths[0] ** 2 - lengths**2

    def bound(log: float) -> float:
        return float(np.exp(log) + (pulls / (gaps + np.exp(log))).sum())

    return float(np.sqrt(lengths[0] ** 2 + drift @ drift + _least(bound, -40.0, 5.0)))


def _radius_under_disturbance(drift: Array, moved: Array, disturbance: Array, share: float) -> float:
    """The S-lemma's bound: the norm of [drift, moved, disturbance], each over its multiplier's root."""
    parts = np.outer(drift, drift) / share, moved @ moved.T / share, disturbance @ disturbance.T

    def bound(log_odds: float) -> float:
        weighted = (1 + np.exp(log_odds)) * parts[0] + (1 + np.exp(-log_odds)) * parts[1] + parts[2]
        return float(np.linalg.eigvalsh(weighted)[-1])

    return float(np.sqrt(_least(bound, -32.0, 32.0)))
