"""The region that sliding sets cover, for plots and for the starts of stress tests."""

import numpy as np
from scipy.optimize import linprog

from ..model.cost import Cost
from ..model.options import ControllerOptions
from ..sets.invariant import InvariantSets
from ..values import Array
from .tables.safety import plan_space, sliding_of
from .tables.space import padded

# Where nothing limits a shift, a sampled point of the slid sets stops this many of their radii away.
_FURTHEST_SAMPLED_SHIFT = 30.0
# Such a point stays this share inside the boundary, so that the back-off does not put it out of reach.
_SAMPLED_DEPTH = 1e-8


class SlidingSets:
    """Every slid copy of a mode's set. States are physical, and the core system's."""

    def __init__(self, sets: InvariantSets) -> None:
        self._space = plan_space(sets, Cost.of(sets.system, {}), ControllerOptions(), costs_changes=False)
        self._sliding = sliding_of(self._space, sets, allowed=True)
        self._sets, self._slides = self._sliding.sets, self._sliding.slides()
        self._leaving = {edge.source: edge for edge in self._space.edges}

    def slides(self, mode: str) -> bool:
        return bool(self._slides[mode].moves.any())

    def support(self, mode: str, direction: Array) -> Array:
        """Return a state of the region that is furthest in a direction. Missing entries of that are 0."""
        scaled = padded(direction, self._space.n) * self._space.states[mode].scale
        return self._state(
            mode, self._furthest_scale_shift(mode, scaled), self._furthest_offset(mode, scaled)
        )

    def boundary_point(self, mode: str, generator: np.random.Generator) -> Array:
        """Return a state on the boundary of the region, or of a slid set inside it."""
        gauge = self._sets.gauges[mode]
        first, second = generator.standard_normal((2, len(gauge))) @ gauge
        share = generator.choice([1.0, generator.random()])
        scale_shift = share * self._furthest_scale_shift(mode, first) + (
            1 - share
        ) * self._furthest_scale_shift(mode, second)
        return self._state(
            mode,
            (1 - _SAMPLED_DEPTH) * scale_shift,
            (1 - _SAMPLED_DEPTH) * self._furthest_offset(mode, first),
        )

    def _furthest_offset(self, mode: str, direction: Array) -> Array:
        edge, n = self._leaving[mode], self._space.n
        return self._sets.furthest(direction @ self._sets.pairs[edge][:n], edge)[:n]

    def _furthest_scale_shift(self, mode: str, direction: Array) -> Array:
        slide, d = self._slides[mode], self._sliding.d
        if not d:
            return np.zeros(0)
        gains = direction @ self._sliding.center_motion(mode, slide.moves)
        gains += direction @ self._furthest_offset(mode, direction) * slide.moves[:, 0]
        rows, size = slide.rows.matrix[:, -d:], np.abs(gains).max() or 1.0
        tolerance = {"primal_feasibility_tolerance": 1e-10}
        answer = linprog(
            -gains / size,
            rows,
            slide.rows.limit,
            bounds=(-_FURTHEST_SAMPLED_SHIFT, _FURTHEST_SAMPLED_SHIFT),
            options=tolerance,
        )
        return np.asarray(answer.x) if answer.status == 0 else np.zeros(d)

    def _state(self, mode: str, scale_shift: Array, offset: Array) -> Array:
        moves, (shift, scale) = self._slides[mode].moves, self._space.states[mode]
        center = self._sets.centers[mode] + self._sliding.center_motion(mode, moves) @ scale_shift
        state = shift + scale * (center + (1 + scale_shift @ moves[:, 0]) * offset)
        return np.asarray(state[: self._space.system.modes[mode].state.dimension])
