"""Bounds and half-spaces that are drawn while a run goes on, at the edge of what can still be kept."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...model.cost import variable_names
from ...model.given_limits import GivenLimits, same_length
from ...model.options import ControllerOptions
from ...model.system import Edge
from ...sets.invariant import InvariantSets
from ...values import Array
from ..moving_limits import MovingRows
from ..plant import Plant

# Signals and limits change at a rate per step between this power of ten and 1: every 50 steps or more often.
SIGNAL_RATE_EXPONENT = -1.7
# The chances of each change to the accepted limits. Most tighten them, to bring a run near a refusal.
_LIMIT_MOVES = {"new": 0.35, "sooner": 0.15, "tighter": 0.2, "eased": 0.2, "lifted": 0.1}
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


class HostileLimits:
    """Changes the last accepted limits at random steps.

    It puts a new limit in the plant's way, brings the accepted ones nearer until they are refused, eases
    them, or lifts them. Eased limits must be accepted at once, also after a refusal.
    """

    def __init__(
        self, movable: MovableLimits, plant: Plant, rows: MovingRows, generator: np.random.Generator
    ) -> None:
        self._movable, self._plant, self._rows, self._generator = movable, plant, rows, generator
        self._rate = 10 ** generator.uniform(SIGNAL_RATE_EXPONENT, 0)
        self._given = self._accepted = (GivenLimits(), 0)
        self._values = self._trend = self._scales = np.zeros(0)

    def draw(self, step: int, edge: Edge, row: Array) -> GivenLimits | None:
        """Return new limits for each step in turn, or None to leave the last ones."""
        self._observe(edge, row)
        if self._generator.random() > self._rate:
            return None
        accepted = self._accepted_from(step)
        move = self._generator.choice(list(_LIMIT_MOVES), p=list(_LIMIT_MOVES.values()))
        if move == "new":
            limits = self._with_new_limit(accepted)
        elif move == "sooner":
            limits = accepted.later(1)
        elif move == "lifted":
            limits = GivenLimits()
        else:
            # Half of the eased limits are the very same, which leaves the least to spare.
            share = -self._margin() if move == "tighter" else self._margin() * self._generator.integers(2)
            limits = self._eased(accepted, share)
        self._given = _uncrossed(limits), step
        return self._given[0]

    def note_accepted(self) -> None:
        self._accepted = self._given

    def nearest(self, step: int, edge: Edge, row: Array) -> tuple[float, Array] | None:
        """Return the least slack, in scales, of an accepted limit on the next instant, and its row."""
        found = []
        for normal, bound, first in self._rows.of(self._accepted_from(step)):
            on_row = normal @ self._plant.quantities[edge.target]
            if first and (scale := np.abs(on_row) @ self._plant.units[edge].scale):
                found.append((float((bound - on_row @ row) / scale), on_row))
        return min(found, key=lambda own: own[0], default=None)

    def _accepted_from(self, step: int) -> GivenLimits:
        limits, given_at = self._accepted
        return limits.later(max(step - given_at, 0))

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
        movable = self._movable
        number = int(self._generator.integers(len(movable.bounds) + movable.half_spaces)) - len(
            movable.bounds
        )
        if number >= 0:
            return GivenLimits(limits.lower, limits.upper, self._with_half_space(limits.half_spaces, number))
        index, sign = movable.bounds[number]
        bound = {self._rows.names[index]: sign * self._in_the_way(sign * np.eye(len(self._values))[index])}
        lower, upper = ({}, bound) if sign > 0 else (bound, {})
        return GivenLimits({**limits.lower, **lower}, {**limits.upper, **upper}, limits.half_spaces)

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
        generator, span = self._generator, _LIMIT_HORIZONS * self._movable.horizon
        notice, length = generator.integers(span + 1, size=2)
        level = normal @ (self._values + generator.random() * notice * self._trend)
        level += generator.choice([-1, 1]) * self._margin() * np.abs(normal) @ self._scales
        bounds = [np.inf] * notice + [level]
        return np.array(bounds + [level] * length + [np.inf] if generator.random() < 0.5 else bounds)


def _uncrossed(limits: GivenLimits) -> GivenLimits:
    """Leave out each lower bound that is anywhere above its upper one."""
    lower = {
        name: entries
        for name, entries in limits.lower.items()
        if name not in limits.upper or np.less_equal(*same_length(entries, limits.upper[name])).all()
    }
    return GivenLimits(lower, limits.upper, limits.half_spaces)
