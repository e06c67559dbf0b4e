"""Bounds on the rounding of a plan: of reading the state, of the check, and of following the plan.

All is in the tables' scaled coordinates. The names are those of docs/theory/single-precision.md.

Each bound counts the roundings of the C step. One rounding errs by at most eps = ROUNDOFF of its result, and
each number in the tables, or passed in, has had one already. In scales, a coordinate is at most R = `size`,
its shift is S = `shift`, and so its physical value is at most S + R. The C converts in two ways:

    physical = shift + scale * v      errs by eps (2 S + 3 R): the shift S, the scale R, the product R,
                                      and the sum S + R
    v = (physical - shift) / scale    errs by eps (S + 3 R): the shift S, the difference R, the scale R,
                                      and the quotient R
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from ....model.system import Edge
from ....schema import Cone, EdgeTable, Rows, Tables
from ....tolerances import COARSE
from ....values import Array
from ...tables.space import PlanSpace, inverse
from . import ellipsoids
from .ellipsoids import ErrorMap
from .ranges import core_coordinates
from .refusals import PrecisionError

# An input within this share of the check's slack of a bound is saturated, and is returned as the very bound.
SATURATED_SHARE = 0.1
# The check's slack, and the tolerance on a start: a float solver meets a bound to some tens of roundings.
CHECK_SLACK = 4e-6
# The bounds are of first order. They are refused beyond this share of what they are errors of,
LARGEST_ERROR = 0.02
# so this much more than the unit roundoff of a float covers the higher orders.
ROUNDOFF = 1.1 * 2.0**-24

# What the error of a reading adds to the deviation, in a step along an edge under one model.
_Misreading = Callable[[int, Array], Array]


def product_error(matrix: Array, sizes: Array, others: Array | float = 0.0, additions: int = 0) -> Array:
    """Bound the rounding of matrix v + others, in any order and with that of the tables, for |v| <= sizes.

    Each of a row's N products is rounded as a coefficient, as a product, and in at most N additions, so
    N + 2 times. `additions` counts any further operations that a term may pass through.
    """
    roundings = np.count_nonzero(matrix, axis=1) + 2 + additions
    return np.asarray(ROUNDOFF * roundings * (np.abs(matrix) @ sizes + others))


class StageBounds(NamedTuple):
    """For one edge, bounds on each coordinate of (x, u): its size, and how far its shift is from 0."""

    size: Array
    shift: Array


class PlanErrors:
    """The errors of a step that follows a checked plan.

    Lists go by the system's own edges, but for `reading`. A backup trajectory is followed on any of those.
    """

    def __init__(self, tables: Tables, space: PlanSpace) -> None:
        tables = replace(
            tables, modes=tables.modes[: len(space.states)], edges=tables.edges[: len(space.edges)]
        )
        self.tables, self._space, sizes = tables, space, tables.sizes
        self._uncertain = bool(sizes.p or sizes.models > 1 or sizes.has_tube_table)
        # The terms in a tightening: one for each disturbance at each stage up to the terminal one. A tube
        # from the table adds its base, and a product with the row's length.
        self.tube_terms = (sizes.last_terminal_step + 1) * max(sizes.p, sizes.forecasts) + 2 * self._uncertain
        self.stages = [*map(self._stage, tables.edges, space.edges)]
        if space.has_backup:
            self.stages = [StageBounds(*np.max(self.stages, axis=0))] * len(self.stages)
        if space.has_radius:
            self._bound_the_radius()
        self.forecast = [_forecast_error(edge) for edge in tables.edges]
        self.output = [self._output_error(e) for e in range(len(tables.edges))]
        self.rollout = [self._rollout_error(e) for e in range(len(tables.edges))]
        self._input = [self._input_error(e) for e in range(len(tables.edges))]
        self._prediction = [self._prediction_error(e) for e in range(len(tables.edges))]
        self.reading, misreading = (
            self._observer_errors() if sizes.measurements else self._measurement_errors()
        )
        if space.has_backup:
            self.reading = [np.max(self.reading, axis=0)] * len(self.reading)
        self._deviations = self._deviation_sets(misreading)

    def _stage(self, edge: EdgeTable, original: Edge) -> StageBounds:
        mode, core = self.tables.modes[edge.source], core_coordinates(self._space) > 0
        scale = np.append(mode.scale, edge.scale)
        size = np.hstack([np.maximum(-box.lower, box.upper) for box in (mode.safe, edge.allowed)])
        size[: mode.dimension] += (self.tables.observer.error_bound / mode.scale[: self.tables.sizes.states])[
            : mode.dimension
        ]
        n, present = self._space.n, core & (scale > 0)
        present[:n] &= np.arange(n) < original.A.shape[1]
        # A fixed input has the scale 1 where it is applied.
        shift = np.abs(np.append(mode.shift, edge.shift)) / np.where(scale > 0, scale, 1.0)
        return StageBounds(np.where(present, size, 0.0), shift * core)

    def _bound_the_radius(self) -> None:
        """The radius of the vertex models' tube is no more than lets its ball fit within a limit."""
        last, radius = self._space.n - 1, 0.0
        for edge, stage in zip(self.tables.edges, self.stages, strict=True):
            rows = edge.robust
            slack = (
                np.abs(rows.limit) + np.abs(rows.matrix) @ stage.size + np.abs(rows.disturbance).sum(axis=0)
            )
            # Where no limit feels the ball, as under dynamics that forget the state, any radius does as 0.
            radius = max(radius, *inverse((rows.matrix[:, last] * inverse(slack)).max(keepdims=True)))
        for stage in self.stages:
            stage.size[[last, -1]] = radius

    def alike(self, e: int) -> list[int]:
        """The edges that may have to keep a limit which is stated for this one."""
        edges = self.tables.edges
        return [i for i, edge in enumerate(edges) if self._space.has_backup or edge.source == edges[e].source]

    def models(self, e: int) -> list[Array]:
        """Each model's matrix on an applied (x, u)."""
        edge = self.tables.edges[e]
        return [edge.applied_columns.T + mismatch.matrix for mismatch in edge.mismatches]

    def _output_error(self, e: int) -> Array:
        """From a scaled input to the one that `write_input` returns.

        Its physical value errs by eps (2 S + 3 R). It may then be moved by one of these:

        - down to a bound that was rounded inward, by less than a float's spacing, 2 eps (S + R);
        - up to a near bound, by SATURATED_SHARE of the slack, and eps (S + R) for the rounded threshold.

        That makes at most eps (4 S + 5 R) and the share of the slack. The other 3 eps R are spare.
        """
        (size, shift), n = self.stages[e], self._space.n
        return ROUNDOFF * (4 * shift + 8 * size)[n:] + SATURATED_SHARE * CHECK_SLACK * (size[n:] > 0)

    def _input_error(self, e: int) -> Array:
        """How far the returned input is from the plan's with exact feedback on the state as it was read.

        That input is v + K (x - z) + F w. Beyond the roundings of a product, a term of K has one for the
        difference, and one for each of the p terms of F.
        """
        edge, size, n = self.tables.edges[e], self.stages[e].size, self._space.n
        # Feedback acts on the distance from the plan, and on the generators of the tube. Each is within the
        # tube, so at most R. With no tube, the distance is only rounding.
        spread = size[:n] * (2.0 if self._uncertain else LARGEST_ERROR)
        if self.tables.sizes.has_tube_table:
            tube = self.tables.tube.largest[: 2 * len(size)].reshape(2, -1).max(axis=0)[:n]
            spread = 2 * tube / self.tables.modes[edge.source].scale + LARGEST_ERROR * size[:n]
        feedforward = np.abs(edge.feedforward).T
        by_feedback = product_error(
            edge.feedback, spread, size[n:] + feedforward.sum(axis=1), self.tables.sizes.p + 1
        )
        # The first input may pass its bound by the check's slack, and is then clipped. The check rounds that
        # bound 4 times: in the tables, twice to take off its tightening, and to add the slack.
        clipped = (CHECK_SLACK + 4 * ROUNDOFF * size[n:]) * (size[n:] > 0)
        return np.asarray(self.output[e] + by_feedback + feedforward @ self.forecast[e] + clipped)

    def _step_error(self, e: int, disturbance: Array) -> Array:
        """Of A x + B u + c + G w. Each of the p disturbances takes one addition, and has its own error."""
        dynamics, effects = self.tables.edges[e].dynamics, np.abs(disturbance).T
        others = np.abs(dynamics.offset) + effects.sum(axis=1)
        error = product_error(dynamics.matrix, self.stages[e].size, others, self.tables.sizes.p)
        return np.asarray(error + effects @ self.forecast[e])

    def _rollout_error(self, e: int) -> Array:
        """Of one step of a plan, and as much again for the generators of its tube."""
        return self._step_error(e, self.tables.edges[e].dynamics.disturbance) * (1 + self._uncertain)

    def _rescaling_error(self, e: int) -> Array:
        """From the returned input to the scaled one that `note_step` keeps: eps (S + 3 R)."""
        size, shift = self.stages[e]
        return ROUNDOFF * (shift + 3 * size)[self._space.n :]

    def _prediction_error(self, e: int) -> Array:
        """Of the physical prediction from the last state as read, and the input that was returned.

        `predict` makes the next state physical, eps (2 S + 3 R), and `advance_lag` adds the forecast's effect
        to it, eps (S + R). That effect is summed and scaled apart, in no more roundings than `_step_error`
        allows it.
        """
        edge, n = self.tables.edges[e], self._space.n
        there = self.stages[self.tables.modes[edge.target].nominal]
        by_input = np.abs(edge.applied_columns.T[:, n:]) @ self._rescaling_error(e)
        by_scaling = ROUNDOFF * (3 * there.shift + 4 * there.size)[:n]
        return np.asarray(self._step_error(e, edge.plant_disturbance) + by_input + by_scaling)

    def _scaling_errors(self) -> list[Array]:
        """By mode: from a physical state to its float, eps (S + R), and to a scaled one, eps (S + 3 R)."""
        stages = (self.stages[mode.nominal] for mode in self.tables.modes)
        return [ROUNDOFF * (2 * shift + 4 * size)[: self._space.n] for size, shift in stages]

    def _measurement_errors(self) -> tuple[list[Array], _Misreading]:
        """Bound, by mode, how far the state as read is from the true one. That acts through the feedback."""
        tables, n, scaling = self.tables, self._space.n, self._scaling_errors()
        # Past inputs are not measured but predicted, each from those before it.
        errors, predicted = scaling, np.arange(n) >= tables.sizes.states
        for _ in range(int(predicted.sum())):
            last, errors = errors, list(scaling)
            for e, edge in enumerate(tables.edges):
                carried = np.abs(edge.dynamics.matrix[:, :n]) @ last[edge.source] + self._prediction[e]
                errors[edge.target] = np.maximum(
                    errors[edge.target], scaling[edge.target] + predicted * carried
                )

        def misreading(e: int, model: Array) -> Array:
            edge = tables.edges[e]
            return ellipsoids.spanned(model[:, n:] @ edge.feedback * errors[edge.source])

        return errors, misreading

    def _observer_errors(self) -> tuple[list[Array], _Misreading]:
        """The same for the distance from an exact observer's estimate. Only its change moves the estimate."""
        tables, n, scaling, fresh, maps = self.tables, self._space.n, self._scaling_errors(), [], []
        # This holds the noise.
        noise = tables.observer.first_innovation
        each_step = [[ellipsoids.spanned(np.diag(error), np.zeros((n, n + len(noise))))] for error in scaling]
        for e, edge in enumerate(tables.edges):
            target = tables.modes[edge.target]
            L, C = edge.observer_gain.T / target.scale[:, None], tables.observer.matrix * target.scale
            kept, (size, shift) = np.eye(n) - L @ C, (part[:n] for part in self.stages[target.nominal])
            # y - C x is physical, and y has one more rounding as it is passed in.
            innovation = product_error(C, size + shift, noise, 1)
            # The state and its prediction are each within R, so at most 2 R apart. Adding L times the
            # innovation rounds the physical estimate once.
            update = product_error(L, 2 * np.abs(C) @ size + noise) + ROUNDOFF * (size + shift)
            parts = np.diag(update + scaling[edge.target]), kept * self._prediction[e], L * innovation
            fresh.append(ellipsoids.spanned(*parts))
            maps.append(ErrorMap(edge.source, edge.target, kept @ edge.dynamics.matrix[:, :n]))
            each_step[edge.target].append(fresh[-1])
        errors = ellipsoids.accumulated_for_ever(maps, np.array([*map(ellipsoids.hull, each_step)]))
        if errors is None:
            raise PrecisionError("the observer is not shown to forget its rounding")

        def misreading(e: int, model: Array) -> Array:
            change = maps[e].matrix - model[:, :n]
            return np.concatenate([fresh[e], change @ errors[maps[e].source] @ change.T])

        return [ellipsoids.support(own, np.eye(n)) for own in errors], misreading

    def _deviation_sets(self, misreading: _Misreading) -> Array:
        """By mode: how far rounding takes the state from where the plan and its tube have it.

        That is the true state, which starts off by the error of its reading, or with sensors the estimate.
        """
        tables, sizes, n = self.tables, self.tables.sizes, self._space.n
        starts = [error * (not sizes.measurements) for error in self.reading]
        entering: list[list[Array]] = [[] for _ in starts]
        loops: list[list[ErrorMap]] = [[] for _ in tables.edges]
        for e, edge in enumerate(tables.edges):
            for model in self.models(e)[: 1 if sizes.has_tube_table else None]:
                own = np.diag(np.maximum(self.rollout[e], starts[edge.target])), model[:, n:] * self._input[e]
                errors = np.concatenate([ellipsoids.spanned(*own), misreading(e, model)])
                entering[edge.target].append(errors)
                loops[e].append(
                    ErrorMap(edge.source, edge.target, model[:, :n] + model[:, n:] @ edge.feedback)
                )
        # A mode that nothing enters has only the error of a start.
        alone = (ellipsoids.spanned(np.diag(start), np.zeros((n, len(errors) - n))) for start in starts)
        each_step = np.array(
            [ellipsoids.hull(own or [first]) for own, first in zip(entering, alone, strict=True)]
        )
        if not sizes.has_tube_table:
            return ellipsoids.accumulated([*chain(*loops)], each_step, sizes.last_terminal_step)
        in_tube = ellipsoids.accumulated_for_ever([own[0] for own in loops], each_step)
        if in_tube is None:
            raise PrecisionError("the tube's feedback is not shown to undo its rounding")
        return in_tube

    def _effects(self, e: int, matrix: Array) -> tuple[Array, Array]:
        """Return rows on (x, u) as rows on the deviation, and bound what else rounding adds to them."""
        edge, n = self.tables.edges[e], self._space.n
        on_state, on_input = matrix[:, :n], matrix[:, n : n + self._space.m]
        on_reading = np.abs(on_state) + np.abs(
            on_state if self.tables.sizes.measurements else on_input @ edge.feedback
        )
        direct = on_reading @ self.reading[edge.source] + np.abs(on_input) @ self._input[e]
        return on_state + on_input @ edge.feedback, direct

    def deviation(self, e: int, matrix: Array) -> Array:
        """Bound what following a plan adds to each row on an edge's (x, u)."""
        closed, direct = self._effects(e, matrix)
        return ellipsoids.support(self._deviations[self.tables.edges[e].source], closed) + direct

    def evaluation(self, e: int, rows: Rows, scale_shift: Array) -> Array:
        """Bound the rounding of each row in the check, with that of its limit and its tightening.

        The check sums the row's products, its limit, the tube's terms, and 3 more: the margin for rounding,
        the back-off and the slack. A plan and its tube together are within R.
        """
        sizes, effects = np.append(self.stages[e].size, scale_shift), np.abs(rows.disturbance).T
        others, additions = np.abs(rows.limit) + effects.sum(axis=1), self.tube_terms + 3
        error = product_error(rows.matrix, sizes[: rows.matrix.shape[1]], others, additions)
        # A fixed input, or the last one in a limit on its change, is rounded in physical units: once as a
        # number, and once in its sum with the limit. COARSE (unit - 1) is the row's physical size in scales.
        physical = 2 * ROUNDOFF * COARSE * (rows.tolerance_unit - 1)
        return np.asarray(error + effects @ self.forecast[e] + physical)

    def of_rows(self, e: int, rows: Rows, scale_shift: Array) -> Array:
        """What each row must be tightened by. It is evaluated in the check, and again when it comes due."""
        return 2 * self.evaluation(e, rows, scale_shift) + self.deviation(e, rows.matrix)

    def of_cone(self, e: int, cone: Cone, scale_shift: Array) -> float:
        """What |tail v + offset| <= limit + head v must be tightened by. It is evaluated only in the check.

        A sum of n squares errs by n eps, and its root by half of that and 1 more: at most n // 2 + 2
        roundings. The other 2 are for the sum with the limit, and the difference of the two sides.
        """
        sizes = np.append(self.stages[e].size, scale_shift)[: len(cone.head)]
        effects, additions = np.abs(cone.disturbance).T, self.tube_terms + len(cone.tail) // 2 + 4
        tail = product_error(cone.tail, sizes, np.abs(cone.offset) + effects.sum(axis=1), additions)
        head = product_error(cone.head[None], sizes, abs(cone.limit), additions)[0]
        closed, direct = self._effects(e, cone.tail)
        errors = closed @ self._deviations[self.tables.edges[e].source] @ closed.T
        deviation = ellipsoids.radius(errors) + np.linalg.norm(direct)
        return float(np.linalg.norm(tail + effects @ self.forecast[e]) + head + deviation)

    def of_prediction(self, e: int) -> float:
        """Bound how far a state that the models explain can seem to be from all that they allow.

        `compare` takes the prediction from the state as it was read. `is_expected` then looks for a plane
        between that difference and the models' mismatches, in 4 sums: a model's point, its height, the height
        of the point that rounding may pick in its place, and the test. Together they round at most
        4 (n + m + p + 3) times. Each holds a mismatch and the difference, which are both at most `terms`.
        """
        edge, size, n = self.tables.edges[e], self.stages[e].size, self._space.n
        worst = 0.0
        for model, mismatch in zip(self.models(e), edge.mismatches, strict=True):
            effects = np.abs(mismatch.disturbance).T + np.abs(edge.plant_disturbance).T
            terms = np.abs(mismatch.matrix) @ size + np.abs(mismatch.offset) + effects.sum(axis=1)
            error = self.reading[edge.target] + np.abs(model[:, :n]) @ self.reading[edge.source]
            error += self._prediction[e] + effects @ self.forecast[e]
            error += np.abs(mismatch.matrix[:, n:]) @ self._rescaling_error(e)
            error += 4 * ROUNDOFF * (len(size) + self.tables.sizes.p + 3) * (2 * terms)
            worst = max(worst, float(np.linalg.norm(error)))
        return worst


def _forecast_error(edge: EdgeTable) -> Array:
    """Of each forecast disturbance, in half-widths of its box.

    `read_forecast` scales it as a state is scaled, with S the box's distance from 0, and R = 1.
    """
    distance = np.abs(edge.disturbance_middle) * inverse(edge.disturbance_width)
    return np.asarray(ROUNDOFF * (2 * distance + 4) * (edge.forecast_column >= 0))
