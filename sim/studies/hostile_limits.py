"""Bounds and half-spaces that are drawn while a run goes on, at the edge of what can still be kept."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...geometry.polyhedra import split_bounds
from ...model.cost import variable_names
from ...model.given_limits import GivenLimits, same_length
from ...model.options import ControllerOptions
from ...model.system import Edge
from ...sets.invariant import InvariantSets
from ...values import Array
from ..moving_limits import MovingRows
from ..plant import Plant
from ..run import variable

# Signals and limits change at a rate per step between this power of ten and 1: every 50 steps or more often.
SIGNAL_RATE_EXPONENT = -1.7
# The chances of each change to the hard limits. Most tighten them, to bring a run near a refusal.
_LIMIT_MOVES = {
    "new": 0.22,
    "band": 0.1,
    "met": 0.1,
    "ended": 0.08,
    "sooner": 0.1,
    "tighter": 0.15,
    "eased": 0.17,
    "lifted": 0.08,
}
# The chance that a band which has jumped jumps again, so that the hard limits loosen over several refusals.
_JUMPS_AGAIN = 0.3
# A limit moves by between this power of ten and 1 of its scale: from a tube's margin to the whole range.
_LIMIT_MARGIN_EXPONENT = -3
# A new limit begins, and lasts, up to this many horizons, so that half begin past the plan's end.
_LIMIT_HORIZONS = 2


class MovableLimits(NamedTuple):
    """What a controller's steps may be given. Nothing may limit the growth along a ray of its sets."""

    # The index of a state, input or output, and 1 for its upper bound or -1 for its lower.
    bounds: list[tuple[int, int]]
    half_spaces: int
    # Which states a half-space may involve.
    states: NDArray[np.bool_]
    # The stages within which a half-space's normal may change.
    horizon: int


def movable_limits(sets: InvariantSets, options: ControllerOptions, horizon: int) -> MovableLimits:
    system = sets.system
    names, n = variable_names(system), len(system.states)
    rays = sets.rays
    growth = np.hstack([rays, np.zeros((len(rays), len(system.inputs))), rays @ system.outputs.C.T])
    indices = [names.index(name) for name in options.moving_limits]
    bounds = [(i, sign) for i in indices for sign in (1, -1) if not (sign * growth[:, i] > 0).any()]
    states = (np.arange(n) < min(mode.state.dimension for mode in system.modes.values())) & ~rays.any(0)
    return MovableLimits(bounds, options.half_spaces if states.any() else 0, states, horizon)


class _Band(NamedTuple):
    """The index of a quantity, with its lower (-1) and its upper (1) bound."""

    quantity: int
    bounds: Mapping[int, float]


class HostileLimits:
    """Changes the hard limits at random steps.

    It puts a new limit in the plant's way, makes a band jump past the old one, makes two bounds meet, or ends
    one limit as it gives another. It also brings the hard ones nearer until they are refused, eases them, or
    lifts them. Eased limits must be accepted at once, also after a refusal.
    """

    def __init__(
        self, movable: MovableLimits, plant: Plant, rows: MovingRows, generator: np.random.Generator
    ) -> None:
        self._movable, self._plant, self._rows, self._generator = movable, plant, rows, generator
        self._banded = [index for index, sign in movable.bounds if sign > 0 and (index, -1) in movable.bounds]
        self._rate = 10 ** generator.uniform(SIGNAL_RATE_EXPONENT, 0)
        self._hard, self._hard_at = GivenLimits(), 0
        self._band: _Band | None = None
        self._values = self._trend = self._scales = np.zeros(0)

    def draw(self, step: int, edge: Edge, row: Array) -> GivenLimits | None:
        """Return new limits for each step in turn, or None to leave the last ones."""
        self._observe(edge, row)
        if self._generator.random() > self._rate:
            return None
        hard = self._hard_from(step)
        if self._band:
            return _uncrossed(self._with_jump(hard, self._band))
        move = self._generator.choice(list(_LIMIT_MOVES), p=list(_LIMIT_MOVES.values()))
        if move == "sooner":
            limits = hard.later(1)
        elif move == "lifted":
            limits = GivenLimits()
        elif move in ("tighter", "eased"):
            # Half of the eased limits are the very same, which leaves the least to spare.
            share = -self._margin() if move == "tighter" else self._margin() * self._generator.integers(2)
            limits = self._eased(hard, share)
        elif move == "band" and self._banded:
            limits = self._with_band(hard)
        elif move == "met" and self._movable.bounds:
            limits = self._with_meeting_bounds(hard, edge)
        else:
            limits = self._with_new_limit(self._with_one_ended(hard) if move == "ended" else hard)
        return _uncrossed(limits)

    def note_hard(self, step: int, hard: GivenLimits) -> None:
        self._hard, self._hard_at = hard, step

    def nearest(self, step: int, edge: Edge, row: Array) -> tuple[float, Array] | None:
        """Return the least slack, in scales, of a hard limit on the next instant, and its row."""
        found = []
        for normal, bound, first in self._rows.of(self._hard_from(step)):
            on_row = normal @ self._plant.quantities[edge.target]
            if first and (scale := np.abs(on_row) @ self._plant.units[edge].scale):
                found.append((float((bound - on_row @ row) / scale), on_row))
        return min(found, key=lambda own: own[0], default=None)

    def _hard_from(self, step: int) -> GivenLimits:
        return self._hard.later(max(step - self._hard_at, 0))

    def _observe(self, edge: Edge, row: Array) -> None:
        """The input is yet to be chosen, so the last one stands in for it."""
        at, readings, held = self._plant.columns, self._plant.quantities[edge.source], row.copy()
        held[at.chosen] = held[at.acting] = row[at.previous]
        values = readings @ held
        self._trend = values - self._values if len(self._values) else 0 * values
        self._values, self._scales = values, np.abs(readings) @ self._plant.units[edge].scale

    def _margin(self) -> float:
        return float(10 ** self._generator.uniform(_LIMIT_MARGIN_EXPONENT, 0))

    def _eased(self, limits: GivenLimits, share: float) -> GivenLimits:
        ease, pair = dict(zip(self._rows.names, share * self._scales, strict=True)), limits.half_spaces
        if pair:
            H, h = same_length(*pair)
            pair = H, h + share * np.abs(H) @ self._scales[: H.shape[2]]
        return GivenLimits(
            {name: entries - ease[name] for name, entries in limits.lower.items()},
            {name: entries + ease[name] for name, entries in limits.upper.items()},
            pair,
        )

    def _with_new_limit(self, limits: GivenLimits) -> GivenLimits:
        movable, generator = self._movable, self._generator
        if movable.half_spaces and (not movable.bounds or generator.random() < 0.5):
            number = int(generator.integers(movable.half_spaces))
            return GivenLimits(limits.lower, limits.upper, self._with_half_space(limits.half_spaces, number))
        index, sign = movable.bounds[generator.integers(len(movable.bounds))]
        bounds = sign * self._in_the_way(sign * np.eye(len(self._values))[index])
        return self._with_bounds(limits, index, {sign: bounds})

    def _with_bounds(self, limits: GivenLimits, index: int, by_sign: Mapping[int, Array]) -> GivenLimits:
        """Replace a quantity's upper bounds (1), its lower ones (-1) or both."""
        sides = {-1: dict(limits.lower), 1: dict(limits.upper)}
        for sign, bounds in by_sign.items():
            sides[sign][self._rows.names[index]] = bounds
        return GivenLimits(sides[-1], sides[1], limits.half_spaces)

    def _with_band(self, limits: GivenLimits) -> GivenLimits:
        """Give a band around where the plant is. The next change makes it jump."""
        index = int(self._generator.choice(self._banded))
        lower, upper = self._values[index] + self._scales[index] * self._generator.random(2) * [-1, 1] / 2
        self._band = _Band(index, {-1: lower, 1: upper})
        return self._with_bounds(limits, index, {-1: np.array([lower]), 1: np.array([upper])})

    def _with_jump(self, limits: GivenLimits, band: _Band) -> GivenLimits:
        """Give a band that lies wholly above or below the last one."""
        (index, old), notice, sign = band, self._notice(), int(self._generator.choice([-1, 1]))
        near = old[sign] + sign * self._margin() * self._scales[index]
        new = {-sign: near, sign: near + sign * self._margin() * self._scales[index]}
        self._band = _Band(index, new) if self._generator.random() < _JUMPS_AGAIN else None
        return self._with_bounds(limits, index, {s: np.array([old[s]] * notice + [new[s]]) for s in old})

    def _with_meeting_bounds(self, limits: GivenLimits, edge: Edge) -> GivenLimits:
        """Pin a quantity, for a while or for ever: where it is, at 0, or against a limit of its mode."""
        index, sign = self._movable.bounds[self._generator.integers(len(self._movable.bounds))]
        declared = self._declared(edge, index, -sign)
        if np.isfinite(declared) and (index not in self._banded or self._generator.random() < 1 / 3):
            level, signs = declared, [sign]
        else:
            level = self._values[index] * self._generator.integers(2)
            signs = [-1, 1] if index in self._banded else [sign]
        binds = self._spell(self._notice())
        return self._with_bounds(limits, index, {s: np.where(binds, level, s * np.inf) for s in signs})

    def _declared(self, edge: Edge, index: int, sign: int) -> float:
        """Return the mode's own upper (1) or lower (-1) bound on a quantity."""
        system = self._plant.system
        kind, number = variable(system, variable_names(system)[index], "name")
        polytope = getattr(system.modes[edge.source], kind)
        if polytope is None or number >= polytope.dimension:
            return sign * np.inf
        return float(split_bounds(polytope)[sign > 0][number])

    def _with_one_ended(self, limits: GivenLimits) -> GivenLimits:
        """Switch one bound or half-space off, from some instant on."""
        bounds = [(sign, name) for sign, side in ((-1, limits.lower), (1, limits.upper)) for name in side]
        count = len(bounds) + (self._movable.half_spaces if limits.half_spaces else 0)
        if not count:
            return limits
        number, notice = int(self._generator.integers(count)) - len(bounds), self._notice()
        if limits.half_spaces and number >= 0:
            H, h, _ = same_length(*limits.half_spaces, np.zeros(notice + 1))
            h[notice:, number] = np.inf
            return GivenLimits(limits.lower, limits.upper, (H, h))
        sign, name = bounds[number]
        entries, _ = same_length((limits.upper if sign > 0 else limits.lower)[name], np.zeros(notice + 1))
        entries[notice:] = sign * np.inf
        return self._with_bounds(limits, self._rows.names.index(name), {sign: entries})

    def _with_half_space(self, pair: tuple[Array, Array] | None, number: int) -> tuple[Array, Array]:
        """Replace one row, from some stage on."""
        movable, n = self._movable, len(self._movable.states)
        pair = pair or (np.zeros((1, movable.half_spaces, n)), np.full((1, movable.half_spaces), np.inf))
        normal, scales = np.zeros(len(self._values)), self._scales[:n]
        normal[:n] = movable.states * self._generator.standard_normal(n) / np.where(scales > 0, scales, 1.0)
        first = int(self._generator.integers(movable.horizon) * self._generator.integers(2))
        H, h, bounds, _ = same_length(*pair, self._in_the_way(normal), np.zeros(first + 1))
        H[first:, number], h[first:, number] = normal[:n], bounds[first:]
        return H, h

    def _in_the_way(self, normal: Array) -> Array:
        """Return bounds on ``normal @ (x, u, y)`` that begin after some steps, about where it is heading."""
        generator, notice = self._generator, self._steps()
        level = normal @ (self._values + generator.random() * notice * self._trend)
        level += generator.choice([-1, 1]) * self._margin() * np.abs(normal) @ self._scales
        return np.where(self._spell(notice), level, np.inf)

    def _steps(self) -> int:
        return int(self._generator.integers(_LIMIT_HORIZONS * self._movable.horizon + 1))

    def _notice(self) -> int:
        """Half of the changes come with none, and so contradict the limits of the step before."""
        return self._steps() * int(self._generator.integers(2))

    def _spell(self, notice: int) -> list[bool]:
        """Return at which instants a new limit binds. Half of them end, and the others hold for ever."""
        ending = [True] * self._steps() + [False] if self._generator.random() < 0.5 else []
        return [False] * notice + [True] + ending


def _uncrossed(limits: GivenLimits) -> GivenLimits:
    """Leave out each lower bound that is anywhere above its upper one."""
    lower = {
        name: entries
        for name, entries in limits.lower.items()
        if name not in limits.upper or np.less_equal(*same_length(entries, limits.upper[name])).all()
    }
    return GivenLimits(lower, limits.upper, limits.half_spaces)
