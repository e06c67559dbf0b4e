"""Starts as a user can give them: a state, and one previous input for all earlier steps."""

from collections.abc import Callable

import numpy as np

from ..geometry.polyhedra import inner_point, split_bounds
from ..sets.invariant import InvariantSets, plant_of, region_of
from ..values import Array
from .gauge import Gauge

# A start on a set's boundary is scaled by this, so that rounding cannot put it outside.
JUST_INSIDE = 1 - 1e-9
# So many bisections locate a boundary to 1e-11 of the interval, which is finer than JUST_INSIDE.
_BOUNDARY_BISECTIONS = 36
# Past inputs stop at their limits, so a ray may never leave the set. It is followed up to this multiple.
_LONGEST_RAY = 1e6


def largest_where(
    holds: Callable[[float], bool], end: float, bisections: int = _BOUNDARY_BISECTIONS
) -> float:
    """Return by bisection the largest number up to `end` at which a condition holds. It must hold at 0."""
    if holds(end):
        return end
    low = 0.0
    for _ in range(bisections):
        middle = (low + end) / 2
        low, end = (middle, end) if holds(middle) else (low, middle)
    return low


class Starts:
    """The points (state, previous input) of one mode. With sensors, the state is the first estimate."""

    def __init__(self, sets: InvariantSets, mode: str) -> None:
        core, own = plant_of(sets), sets.system.modes[mode]
        self.n, self.has_past_inputs = own.state.dimension, core.added > 0
        self._gauge, self._safe = Gauge(region_of(sets, mode)), core.system.modes[mode].state
        self._allowed, m = own.input, len(sets.system.inputs) if self.has_past_inputs else 0
        self._bounds = split_bounds(own.input)[:2]
        # It takes a point to the core state, by repeating the previous input for every earlier step.
        self._lift = np.eye(self.n + core.added, self.n + m)
        self._lift[self.n :] = 0.0
        for i, line in enumerate(core.lines if m else ()):
            self._lift[list(line), self.n + i] = 1.0
        self._rows = self._gauge.rows @ self._lift
        self.center = self._central() if m else self._gauge.center

    def _central(self) -> Array:
        """The set's centre may have past inputs that differ from each other, or that the mode forbids."""
        gauge, n, middle = self._gauge, self.n, inner_point(self._allowed)
        point = np.append(gauge.center[:n], middle)
        point += np.linalg.lstsq(self._rows, gauge.rows @ (gauge.center - self._lift @ point))[0]
        point[n:] = np.clip(point[n:], *self._bounds)
        point[n:] = self._allowed_toward(middle, point[n:])
        point[:n] += np.linalg.lstsq(self._rows[:, :n], gauge.rows @ (gauge.center - self._lift @ point))[0]
        return point

    def _allowed_toward(self, inside: Array, wanted: Array) -> Array:
        H, h, away = self._allowed.H, self._allowed.h, wanted - inside
        rises, margins = H @ away, np.maximum(h - H @ inside, 0.0)
        share = np.min(JUST_INSIDE * margins[rises > 0] / rises[rises > 0], initial=1.0)
        return np.asarray(np.clip(inside + share * away, *self._bounds))

    def gauge(self, point: Array) -> float:
        """Return the stored set's gauge: 1 on its boundary."""
        return self._gauge(self._lift @ point)

    def is_safe(self, point: Array) -> bool:
        return self._safe.contains(self._lift @ point)

    def toward(self, point: Array, share: float) -> Array:
        """Go a share of the way from the centre to a point. The previous input stops at its limits."""
        moved = self.center + share * (point - self.center)
        if self.has_past_inputs:
            moved[self.n :] = self._allowed_toward(self.center[self.n :], moved[self.n :])
        return moved

    def nearest(self, core_state: Array) -> Array:
        """Return the point that has a core state's own states, and the mean of its past inputs."""
        counts = self._lift.sum(axis=0)
        return np.where(counts > 0, core_state @ self._lift / np.maximum(counts, 1), self.center)

    def on_boundary(self, through: Array) -> Array:
        """Return where the way from the centre through a point leaves the stored set."""
        if not self.has_past_inputs:
            return self.toward(through, JUST_INSIDE / self.gauge(through))
        end = 1.0
        while self.gauge(self.toward(through, end)) < 1 and end < _LONGEST_RAY:
            end *= 4
        return self.toward(
            through, largest_where(lambda t: self.gauge(self.toward(through, t)) <= JUST_INSIDE, end)
        )

    def boundary_point(self, generator: np.random.Generator) -> Array:
        direction = np.linalg.lstsq(self._rows, generator.standard_normal(len(self._rows)))[0]
        return self.on_boundary(self.center + direction)
