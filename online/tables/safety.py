"""What invariant sets add to the tables, and what stands in its place in classical MPC."""

from dataclasses import replace
from typing import Any

import numpy as np

from ... import tolerances
from ...geometry.polyhedra import inner_point
from ...model.cost import Cost
from ...model.options import ControllerOptions
from ...model.system import Edge
from ...schema import Constraints, Map, PiecewiseLaw, Rows, Slide
from ...sets.invariant import InvariantSets, needs_slack, plant_of
from ...values import Array
from .kinds import scaled_sets
from .kinds.scaled_sets import Size
from .model_tube import ModelTube
from .sliding import Sliding, input_limits
from .space import PlanSpace, padded, scaled, stacked
from .tube import TubeTables

Fields = dict[str, Any]

# Sets that miss invariance by less than this pass the check with no excess.
_NEGLIGIBLE_MISS = tolerances.CHECK_SLACK / 10


def plan_space(
    sets: InvariantSets, cost: Cost, options: ControllerOptions, *, costs_changes: bool
) -> PlanSpace:
    """Return the space of a safe controller. Nominal sets bring their tube, and robust ones have none."""
    plant = plant_of(sets)
    return PlanSpace(plant, cost, options, safe=True, costs_changes=costs_changes, tube=plant.tube)


def sliding_of(space: PlanSpace, sets: InvariantSets, *, allowed: bool) -> Sliding:
    """How the terminal set slides. A nominal one keeps the limits less the whole tube."""
    tightening = TubeTables(space, 0).largest if space.tube else None
    return Sliding(scaled_sets(space, sets), allowed=allowed, tightening=tightening)


class WithoutSets:
    """Each method returns fields of one class of `schema.py`. Here they are all empty."""

    def __init__(self, space: PlanSpace) -> None:
        self._space = space

    def center(self, mode: str) -> Array:
        """The middle of the limits that matter, which is the origin unless general rows exclude it."""
        space = self._space
        if (space.safe_set(mode)[1].limit > 0).all():
            return np.zeros(space.n)
        return scaled(inner_point(space.system.modes[mode].state), space.states[mode])

    def of_tables(self) -> Fields:
        return {"guarantees": False, "tight": True, "allowed_excess": 0.0}

    def of_sizes(self) -> Fields:
        return {"d": 0, "every": False, "path_feedback": True}

    def of_mode(self, mode: str) -> Fields:
        n, m, no_rows = self._space.n, self._space.m, self._space.no_rows()
        still = Slide(np.zeros((0, 1 + n + m)), no_rows, np.zeros((n + 1, 0)))
        return {"member": Constraints(no_rows), "center_offset": np.zeros(n), "slide": still}

    def of_edge(self, edge: Edge) -> Fields:
        n, m, no_rows = self._space.n, self._space.m, self._space.no_rows()
        return {
            **dict.fromkeys(("growth", "terminal", "one_step_terminal"), Constraints(no_rows)),
            "robust": no_rows,
            "ball": np.zeros((0, n + m)),
            "law": PiecewiseLaw(np.zeros(n), np.zeros(m), np.zeros((0, m, n)), np.zeros((0, n, n))),
            "input_class": 0,
            "feedback": np.zeros((m, n)),
        }


class WithSets(WithoutSets):
    """The same fields for sets, with their sliding and the tube of vertex models."""

    def __init__(self, space: PlanSpace, sets: InvariantSets, *, every: bool, sliding: bool) -> None:
        super().__init__(space)
        self._proved, self._every = sets, every
        self.sliding = sliding_of(space, sets, allowed=sliding)
        self._sets, self._d = self.sliding.sets, self.sliding.d
        self._slides = self.sliding.slides()
        self._model_tube = ModelTube(self._sets) if space.has_radius else None

    def center(self, mode: str) -> Array:
        return self._sets.centers[mode]

    def of_tables(self) -> Fields:
        excess = tolerances.MARGINAL_SLACK / 2 if needs_slack(self._proved) else 0.0
        # A plan uses all the excess that it has, so polytopes that miss by rounding alone get none.
        if excess and not self._sets.linear and self.sliding.miss() < _NEGLIGIBLE_MISS:
            excess = 0.0
        return {
            "guarantees": self._proved.lasting,
            # A bound that moves may meet the opposite one.
            "tight": self._space.slacks > 0 or self.sliding.touches_inputs(),
            "allowed_excess": excess,
        }

    def of_sizes(self) -> Fields:
        has_gain = self._space.tube or self._model_tube or self._sets.linear
        return {"d": self._d, "every": self._every, "path_feedback": not has_gain}

    def of_mode(self, mode: str) -> Fields:
        n, m, p = self._space.n, self._space.m, self._space.p
        away = Map(np.eye(n, n + m), -self.center(mode), np.zeros((p, n)))
        return {
            "member": self._sets.within(mode, away, Size(np.zeros(n + m))),
            "center_offset": self.sliding.center_offset(mode),
            "slide": self._slides[mode],
        }

    def of_edge(self, edge: Edge) -> Fields:
        law, tube = self._sets.laws[edge], self._model_tube
        fields = super().of_edge(edge) | {"law": law, "input_class": self.sliding.classes[edge]}
        fields["terminal"] = self._terminal_constraint(edge, self._slides[edge.target])
        if self._sets.robust:
            fields["one_step_terminal"] = self._one_step_terminal(edge)
        if tube:
            fields |= {
                "robust": self.robust_rows(
                    edge, input_limits(self._space, edge), self._space.safe_rows(edge.target)
                ),
                "growth": tube.growth(edge),
                "feedback": tube.gains[edge],
                "ball": padded(tube.stage_ball(edge).T, self._space.n, self._space.n + self._space.m),
            }
        elif self._sets.linear:
            fields["feedback"] = law.gains[0]
        return fields

    def robust_rows(self, edge: Edge, inputs: Rows, safe: Rows) -> Rows:
        return self._model_tube.robust_rows(edge, inputs, safe) if self._model_tube else self._space.no_rows()

    def largest_copy(self, loop: Edge, limits: Rows) -> float:
        """The log-volume of the largest copy of a self-loop's set within limits, but for a constant."""
        states, scale = self._space.core_states, self.sliding.largest_scale(loop, limits)
        pairs = self._sets.pairs[loop][:states]
        spread = pairs @ pairs.T / (1 if self._sets.linear else pairs.shape[1])
        return float(np.linalg.slogdet(scale**2 * spread)[1] / 2)

    def of_backup(self, loop: Edge, limits: Rows) -> tuple[Slide, Constraints]:
        """Return how a self-loop's set slides within limits, and the constraint that ends a plan in it."""
        slide = self.sliding.slide_within(loop, limits)
        return slide, self._terminal_constraint(loop, slide)

    def _terminal_constraint(self, edge: Edge, slide: Slide) -> Constraints:
        """Every model ends this edge in the slid set."""
        space, (size, steps), parts = self._space, self._from_center(edge, slide), []
        for model, away in enumerate(steps):
            if not self._sets.robust:
                away = replace(
                    away, disturbance=space.plant_disturbance(edge) / space.states[edge.target].scale
                )
            spread = self._model_tube.spread(edge, model) if self._model_tube else None
            parts.append(self._sets.within(edge.target, away, Size(size, spread=spread, radius=space.n - 1)))
        return _together(parts)

    def _one_step_terminal(self, edge: Edge) -> Constraints:
        """The terminal constraint at the first step, in the form that the robust laws are sure to meet."""
        size, steps = self._from_center(edge, self._slides[edge.target])
        enlargement = self.sliding.one_step_enlargement
        return _together(
            [self._sets.one_step_terminal(edge, away, Size(size), enlargement) for away in steps]
        )

    def _from_center(self, edge: Edge, slide: Slide) -> tuple[Array, list[Map]]:
        """Return the slid set's scale, and each model's next state less its centre."""
        space, center = self._space, self.center(edge.target)
        motion = self.sliding.center_motion(edge.target, slide.moves)
        steps = (space.scaled_map(edge, model) for model in range(len(self._sets.models(edge))))
        aways = [
            Map(np.hstack([step.matrix, -motion]), step.offset - center, step.disturbance) for step in steps
        ]
        return np.pad(slide.moves[:, 0], (space.n + space.m, 0)), aways


def _together(parts: list[Constraints]) -> Constraints:
    return Constraints(
        stacked([part.rows for part in parts]), tuple(cone for part in parts for cone in part.cones)
    )
