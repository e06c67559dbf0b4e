"""Bounds on the rounding of the slid sets' control laws, and what pays for it.

The names are those of docs/theory/single-precision.md.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog

from ....schema import Rows, Slide
from ....values import Array
from ...tables.sliding import Sliding
from ...tables.space import inverse
from ...tables.tolerance import spare_of
from .plans import CHECK_SLACK, LARGEST_ERROR, ROUNDOFF, PlanErrors, product_error
from .refusals import PrecisionError

# The rounding of rows that limit a scale and shift may let it pass its bound by this share.
_LARGEST_RESIDUAL = 0.01


class _AtScale(NamedTuple):
    """One law's errors at one scale of its set. The first two go by coordinate, and the others are radii."""

    center: Array
    law: Array
    membership: float
    selection: float


class LawErrors:
    """The errors of a step that applies the laws of the slid sets."""

    def __init__(self, plans: PlanErrors, sliding: Sliding, slides: list[Slide]) -> None:
        self._plans, self.sliding, self._sets = plans, sliding, sliding.sets
        self._edges = range(len(plans.tables.edges))
        distinct = {slide.rows.matrix.tobytes() + slide.moves.tobytes(): slide for slide in slides}.values()
        bounds = [_scale_shift_bounds(slide) for slide in distinct]
        # Bounds on the magnitudes of the scale and shift, and of the terms of the physical move.
        self.scale_shift: Array = np.max([np.abs(own).max(axis=0) for own in bounds], axis=0)
        self.move: Array = np.max([self.scale_shift @ np.abs(slide.moves) for slide in distinct], axis=0)
        growths = (
            own[1, 0] * slide.moves[0, 0] for own, slide in zip(bounds, distinct, strict=True) if own.size
        )
        self._largest_scale = 1 + max(0.0, max(growths, default=0.0))
        self.at_largest = [self._at_scale(e, self._largest_scale) for e in self._edges]
        # By how many radii the test of membership lets a state miss its set.
        self.least_tolerance = max(
            own.membership + self._radius(self._gauge(e, "source"), 2 * own.center)
            for e, own in enumerate(self.at_largest)
        )

    def _gauge(self, e: int, end: str) -> Array:
        return self._sets.gauges[getattr(self._sets.space.edges[e], end)]

    def _radius(self, gauge: Array, box: Array) -> float:
        """Bound the set's norm over a box."""
        return self._norm(np.abs(gauge) @ box)

    def _norm(self, magnitudes: Array) -> float:
        return float(np.linalg.norm(magnitudes, 2 if self._sets.linear else np.inf))

    def extent(self, e: int, matrix: Array) -> Array:
        """The greatest magnitude of each row over the stored set and its law, about their centre."""
        images = matrix @ self._sets.pairs[self._sets.space.edges[e]]
        return np.maximum(self._sets.extent(images), self._sets.extent(-images))

    def _at_scale(self, e: int, a: float) -> _AtScale:
        """Each is affine in the scale."""
        tables, move = self._plans.tables, self.move
        edge, n, m, d = tables.edges[e], tables.sizes.n, tables.sizes.m, tables.sizes.d
        mode, law, gauge = tables.modes[edge.source], edge.law, self._gauge(e, "source")
        widths = self.extent(e, np.eye(n, n + m))
        away = (a + LARGEST_ERROR) * widths
        center_terms = (
            np.abs(law.center) + move[1 : 1 + n] / mode.scale + move[0] * np.abs(mode.center_offset)
        )
        center = ROUNDOFF * ((d + 5) * center_terms + away)
        # A nominal state is not read but kept.
        center += self._plans.reading[edge.source] * self._sets.robust

        input_move = move[1 + n + edge.input_class * m :][:m] + move[0] * np.abs(edge.shift)
        offset_terms = (1 + move[0]) * np.abs(law.offset) + input_move * inverse(edge.scale)
        by_gains = product_error(np.abs(law.gains).max(axis=0), away, additions=1)
        law_error = ROUNDOFF * (d + 7) * offset_terms + by_gains + self._plans.output[e]

        membership = ROUNDOFF * (
            (n + 7) * (self._radius(gauge, 2 * a * np.abs(law.center) + away) + a)
            + (d + 2) * (1 + move[0])
            + self._radius(gauge, 2 * center_terms)
        )
        selectors = np.abs(law.selectors).max(axis=(0, 1), initial=0.0) if law.pieces > 1 else np.zeros(n)
        return _AtScale(
            center, law_error, membership, 4 * (n - 1) * (n + 2) * ROUNDOFF * float(selectors @ away)
        )

    def excess(self, e: int, tolerance: float) -> float:
        """By how many radii a state to which a law is applied can be outside its set."""
        return tolerance + self.at_largest[e].membership + self.at_largest[e].selection

    def of_rows(self, e: int, rows: Rows, tolerance: float) -> Array:
        """What the slid sets must spare of each limit on an edge's (x, u)."""
        plans, own = self._plans, self.at_largest[e]
        error = self.excess(e, tolerance) * self.extent(e, rows.matrix)
        error += np.abs(rows.matrix) @ np.append(2 * own.center, own.law) + plans.evaluation(
            e, rows, np.zeros(0)
        )
        return error if self._sets.robust else error + plans.deviation(e, rows.matrix)

    def of_rollout(self, e: int) -> float:
        """The radii by which a rollout may miss the next state."""
        return self._radius(self._gauge(e, "target"), self._plans.rollout[e])

    def _need(self, e: int, a: float, tolerance: float) -> float:
        """The radii by which a law must contract a set of scale a, for the next state to pass the test."""
        plans, own, gauge = self._plans, self._at_scale(e, a), self._gauge(e, "target")
        following = self._at_scale(plans.tables.modes[plans.tables.edges[e].target].nominal, a)
        worst, pairs = 0.0, self._sets.pairs[self._sets.space.edges[e]]
        for model in plans.models(e)[: None if self._sets.robust else 1]:
            images = gauge @ model @ pairs
            stretch = max(
                1.0, float(np.linalg.norm(images, 2) if self._sets.linear else np.abs(images).max())
            )
            moved = np.abs(gauge @ model) @ np.append(own.center, own.law) + np.abs(gauge) @ following.center
            moved += np.abs(gauge) @ plans.rollout[e] * (not self._sets.robust)
            carried = (stretch - 1) * tolerance + stretch * (own.membership + own.selection)
            worst = max(worst, carried + self._norm(moved) + following.membership)
        return worst

    def contraction(self, tolerance: float) -> "Contraction":
        at_zero, at_one = (np.array([self._need(e, a, tolerance) for e in self._edges]) for a in (0.0, 1.0))
        spare = spare_of(self._sets) - self.sliding.tolerance.margin
        return Contraction(
            at_zero.max(), (at_one - at_zero).max(), spare, 1 / self.sliding.tolerance.enlargement
        )


class Contraction(NamedTuple):
    """A set of scale a needs `fixed` + a `proportional` radii, and the stored one has `spare`.

    At the scale `smallest`, which the disturbance decides, a set has nothing to spare.
    """

    fixed: float
    proportional: float
    spare: float
    smallest: float

    @property
    def need(self) -> float:
        return self.fixed + self.proportional

    @property
    def least_scale(self) -> float:
        """Solve spare (a - smallest) / (1 - smallest) = fixed + a proportional."""
        if self.need >= self.spare:
            return 1.0
        left = 1 - self.smallest
        return (self.fixed * left + self.spare * self.smallest) / (self.spare - self.proportional * left)


def _scale_shift_bounds(slide: Slide) -> Array:
    """Return the least and the greatest of each coordinate of a scale and shift that passes the rows.

    A linear program only suggests multipliers y >= 0. For any, c' z <= y' limit + |c - G' y|' |z|.
    """
    d = len(slide.moves)
    if not d or not slide.rows.count:
        return np.zeros((2, d))
    G, limit = slide.rows.matrix[:, -d:], slide.rows.limit
    costs = np.vstack([-np.eye(d), np.eye(d)])
    answers = [linprog(-cost, G, limit, bounds=(None, None)) for cost in costs]
    if any(answer.status for answer in answers):
        raise PrecisionError("no bound was found on how far the terminal set slides")
    multipliers = np.maximum([-answer.ineqlin.marginals for answer in answers], 0.0)
    rounding = ROUNDOFF * (d + 5)
    bounds = multipliers @ (limit + rounding * np.abs(limit) + CHECK_SLACK)
    residuals = np.abs(costs - multipliers @ G) + rounding * multipliers @ np.abs(G)
    sizes = np.abs(bounds).reshape(2, d).max(axis=0)
    if not (residuals @ sizes <= _LARGEST_RESIDUAL * np.tile(sizes, 2)).all():
        raise PrecisionError("the limits on how far the terminal set slides are too nearly parallel")
    return np.asarray((bounds.reshape(2, d) + 2 * _LARGEST_RESIDUAL * sizes) * [[-1], [1]])
