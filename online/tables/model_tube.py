"""The tube for vertex models: the plant stays within radius r of the plan, in the ball that T shapes.

    r+ >= rho r + ||inv(T) (model - nominal)(x, u)||    for each model,

where rho is the most that any model stretches the ball under the feedback. It is measured for the shape and
the gain that are chosen, so only the tube's size rests on that choice.
"""

import numpy as np

from ...model.system import Edge
from ...schema import Cone, Constraints, Map, Rows
from ...values import Array
from .kinds import ScaledSets
from .space import padded, stacked
from .tube_shape import tube_shape


class ModelTube:
    """A ball for each mode and a gain for each edge, with the rows and cones that they give."""

    def __init__(self, sets: ScaledSets) -> None:
        self._sets, self._space, space = sets, sets.space, sets.space
        self._steps = {
            edge: [space.scaled_map(edge, i) for i in range(len(edge.models))] for edge in space.edges
        }
        self._balls, self.gains = tube_shape(sets, self._steps)

    def spread(self, edge: Edge, model: int) -> Array:
        """The ball of next states that one unit of radius gives under a model."""
        return self._steps[edge][model].matrix @ self.stage_ball(edge)

    def stage_ball(self, edge: Edge) -> Array:
        """How far (x, u) can be from the plan, for one unit of radius."""
        return np.vstack([self._balls[edge.source], self.gains[edge] @ self._balls[edge.source]])

    def robust_rows(self, edge: Edge, inputs: Rows, safe: Rows) -> Rows:
        """Limits on an edge's inputs for the whole ball, and on its next state for that under each model."""
        space = self._space
        H, parts = safe.matrix[:, : space.n], [inputs]
        for step in self._steps[edge]:
            parts.append(
                Rows(
                    H @ step.matrix, safe.limit - H @ step.offset, safe.tolerance_unit, step.disturbance @ H.T
                )
            )
        rows = stacked(parts)
        matrix = rows.matrix.copy()
        matrix[:, space.n - 1] = np.linalg.norm(matrix @ self.stage_ball(edge), axis=1)
        return Rows(matrix, rows.limit, rows.tolerance_unit, rows.disturbance)

    def growth(self, edge: Edge) -> Constraints:
        """The inequality above. The radius is the last state, and r+ is the last input."""
        space, (nominal, *others) = self._space, self._steps[edge]
        back = padded(np.linalg.pinv(self._balls[edge.target]).astype(float), space.n, space.n)
        rho = max(np.linalg.norm(back @ self.spread(edge, i), 2) for i in range(len(edge.models)))
        head = np.zeros(space.n + space.m)
        head[[space.n - 1, -1]] = -rho, 1.0
        if not others:
            return Constraints(Rows(-head[None], np.zeros(1), np.ones(1), np.zeros((space.p, 1))))
        tolerance_unit, cones = float(self._sets.tolerance_units(edge.target).max()), []
        for error in (mismatch(step, nominal) for step in others):
            disturbance = (error.disturbance - nominal.disturbance) @ back.T
            cones.append(
                Cone(back @ error.matrix, back @ error.offset, disturbance, head, 0.0, tolerance_unit)
            )
        return Constraints(space.no_rows(), tuple(cones))


def mismatch(step: Map, nominal: Map) -> Map:
    """A model less the nominal one, with its own disturbance."""
    return Map(step.matrix - nominal.matrix, step.offset - nominal.offset, step.disturbance)
