"""The units in which both stages compute. They follow the user's units and origin, and ignore far bounds."""

from collections.abc import Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from ..geometry.cycles import SAMPLING_NOISE, CyclePlant, Slabs, cycle_plant, cycles_of, distinct, limits_of
from ..geometry.equilibria import equilibrium_matrix, nearest_solution
from ..geometry.polyhedra import Mask
from ..geometry.travel import SHORTEST_TRAVEL, UnitPlant, manoeuvre, travels
from ..model.system import Edge, System, edges_of
from ..tolerances import RANK_TOLERANCE
from ..values import Array

# 2**this times as long shows the speed that a state reaches when its own has no limit.
_LONG_TRAVEL = 6
# A state that must go this many times further than it has to reach its limit is not waited for.
_MOST_TRAVEL_RATIO = 100.0
# A plant with more samples in a time constant is measured as if it had so many, whatever the sampling rate.
_MOST_SAMPLES = 64
# Per step. A slower change is taken for none, and gives no time constant.
_LEAST_RATE = 1e-8
# The estimate of travel makes a state that is already at full speed seem to gain about this much.
_SPEEDUP_EXCESS = 2.5
# A bound this many travels away, or this many times the input that crosses the states' range, is no bound.
FAR = 1e3
# A state without a bound has this scale, which leaves space to speed up and to brake.
_TRAVELS_PER_SCALE = 4.0
# Where inputs have no limits, a mode that allows this many times another's says nothing of the states' size.
_PLACEHOLDER_RATIO = 100.0
# A state that hardly moves keeps a bound within this factor of the size at which it moves another fully.
_COUPLED_RATIO = 30.0
# In scales. An input's slack at equilibrium would be lost in the margins below this, so it sets the scale.
_LEAST_INPUT_SLACK = 1e-5


class Units(NamedTuple):
    """``physical = shift + scale * scaled``. A fixed input has scale 0."""

    shift: Array
    scale: Array


class Scaling(NamedTuple):
    """The units, with what the offline stage needs to cap a state that has no bound.

    `closed` marks, by mode, the states with two bounds that matter. `natural` is a state's scale where it
    has none, and `speedup` says how many times faster it can move on a long journey than in a manoeuvre.
    `travel` is how far it gets in the shortest manoeuvre, if that was measured, and else 0.
    """

    states: dict[str, Units]
    inputs: list[Units]
    closed: dict[str, Mask]
    natural: Array
    speedup: Array
    travel: Array


def units_of(system: System) -> tuple[dict[str, Units], list[Units]]:
    """Return the units of each mode's states, and of each edge's inputs.

    A coordinate with two bounds that matter is mapped to [-1, 1]. Any other state is measured in a few times
    what it travels in a manoeuvre, from an equilibrium; any other input in what moves the states by
    their scale. Where the problem prefers no origin, as along an endless rail, the user's own is kept.
    """
    return scaling_of(system)[:2]


def scaling_of(system: System) -> Scaling:
    edges = edges_of(system)
    polytopes = {id(p): p for p in [*(m.state for m in system.modes.values()), *(e.input for e in edges)]}
    limits = {key: limits_of(polytope) for key, polytope in polytopes.items()}
    safe = {name: limits[id(mode.state)] for name, mode in system.modes.items()}
    plants = {
        name: [
            cycle_plant(cycle, safe[name], [limits[id(e.input)] for e in cycle], system.dt)
            for cycle in cycles
        ]
        for name, cycles in cycles_of(system).items()
    }
    with np.errstate(all="ignore"):
        # A state has one unit in all modes, so what one mode shows of its size serves the others.
        natural, relevant, speedup, travel = sizes = np.zeros((4, len(system.states)))
        widest = np.zeros(len(system.states))
        for own in safe.values():
            widest[: len(own.box)] = np.maximum(widest[: len(own.box)], own.box)
        for plant in _without_placeholders([*distinct(plant for own in plants.values() for plant in own)]):
            n = len(plant.A)
            if (widest[:n] > relevant[:n]).any():
                sizes[:, :n] = np.maximum(sizes[:, :n], _sizes(plant, widest[:n]))
        closed = {name: _matters(own.box, natural, relevant) for name, own in safe.items()}
        states = {name: _state_units(safe[name], plants[name], natural, closed[name]) for name in safe}
        inputs = [_input_units(edge, limits[id(edge.input)], states) for edge in edges]
    return Scaling(states, inputs, closed, natural, np.maximum(speedup / _SPEEDUP_EXCESS, 1.0), travel)


def _without_placeholders(plants: Sequence[CyclePlant]) -> list[CyclePlant]:
    """Leave out the plants whose limits allow every input to be far larger than another's do.

    Such limits stand for none, and the travel within them is only a multiple of what the user wrote.
    """
    sizes, most = [], {plant.B.shape: np.full(plant.B.shape[1], np.inf) for plant in plants}
    for plant in plants:
        (n, m), widths = plant.B.shape, _widths(plant)
        limited = np.isfinite(own := widths[n : n + m])
        sizes.append(np.where(limited, own, 1 / _effects(plant, widths)))
        most[n, m] = np.minimum(most[n, m], np.where(limited, FAR, _PLACEHOLDER_RATIO) * sizes[-1])
    pairs = zip(plants, sizes, strict=True)
    return [plant for plant, own in pairs if not own.size or (own <= most[plant.B.shape]).any()]


def _widths(plant: CyclePlant) -> Array:
    return np.where(plant.limits.half_widths > 0, plant.limits.half_widths, np.inf)


def _matters(box: Array, natural: Array, relevant: Array) -> Mask:
    n = len(box)
    return np.asarray(np.isfinite(box) & (box > 0) & ((box <= relevant[:n]) | (natural[:n] == 0)))


def _sizes(plant: CyclePlant, widest: Array) -> Array:
    """Return each state's scale without a bound (or 0), widest bound that matters, speedup and travel."""
    n, limits = len(plant.A), plant.limits
    widths = _with_input_slacks(plant, _widths(plant))
    # Most plants show at once that all their bounds matter.
    unit_plant = _unit_plant(plant, widths)[0]
    for travel in islice(travels(unit_plant), unit_plant.shortest + 1):
        if (widths[:n] <= FAR * travel).all() and (widest <= FAR * travel).all():
            return np.array([np.zeros(n), widest, np.ones(n), np.zeros(n)])
    # The first pass finds the far limits. The second, without them, finds the equilibria, and so the
    # slack of each limit with one side. The third takes that slack for a half-width.
    relevant = _measured(plant, widths)[1]
    of_states = np.abs(limits.rows[:, :n]) @ np.where(relevant > 0, relevant, np.inf).clip(max=1e300)
    widths = np.where(~limits.rows[:, n:].any(axis=1) & (widths > of_states), np.inf, widths)
    units = _pair_scale(plant, widths, _measured(plant, widths)[0])
    slack, span = _slack_at_equilibrium(plant, units), np.abs(limits.rows) @ units
    one_sided = np.isinf(widths) & (slack > 1e-6 * span) & (slack < _MOST_TRAVEL_RATIO * span)
    scale, again, speedup, travel = _measured(plant, np.where(one_sided, slack, widths))
    return np.array([scale, np.maximum(relevant, again * one_sided.any()), speedup, travel])


def _slack_at_equilibrium(plant: CyclePlant, units: Array) -> Array:
    """Return the slack of each limit that has one value at equilibrium; 0 for the others, or for rounding."""
    rows, lower, upper = plant.limits
    point, free = nearest_solution([_equilibrium_equation(plant, units)], units)
    slack, span = np.minimum(upper - rows @ point, rows @ point - lower), np.abs(rows) @ units
    determined = np.abs(rows * units @ free).sum(axis=1) < RANK_TOLERANCE * span
    rounding = RANK_TOLERANCE * np.abs(point / units).max() + np.finfo(float).eps
    return np.where(determined & (slack > rounding * span), slack, 0.0)


def _with_input_slacks(plant: CyclePlant, widths: Array) -> Array:
    """Take an input's slack at equilibrium for its half-width, where it is tiny in the other limits' units.

    Far bounds on the states would otherwise size an input with one near bound, and then seem to matter.
    """
    n, rows = len(plant.A), plant.limits.rows
    units = _pair_scale(plant, widths, np.zeros(n))
    slack = _slack_at_equilibrium(plant, units)
    return np.where(
        rows[:, n:].any(axis=1) & (slack > 0) & (slack < _LEAST_INPUT_SLACK * np.abs(rows) @ units),
        slack,
        widths,
    )


def _effects(plant: CyclePlant, widths: Array) -> Array:
    """Return the most half-widths by which a unit of each input moves a limited state, when it first does."""
    n, m = plant.B.shape
    on_states = (plant.limits.rows / widths[:, None])[~plant.limits.rows[:, n:].any(axis=1), :n]
    effect, response = np.zeros(m), plant.B
    for _ in range(n):
        effect = np.where(effect > 0, effect, np.abs(_product(on_states, response)).max(axis=0, initial=0.0))
        if effect.all():
            break
        response = _product(plant.A, response)
    return effect


def _product(left: Array, right: Array) -> Array:
    """Multiply, with 0 where the terms cancel to within rounding."""
    product = left @ right
    return np.where(np.abs(product) > SAMPLING_NOISE * np.abs(left) @ np.abs(right), product, 0.0)


def _unit_plant(plant: CyclePlant, widths: Array) -> tuple[UnitPlant, Array]:
    """Return the plant with its limits as weights, and the size of each input."""
    n, m = plant.B.shape
    weighted, effect = plant.limits.rows / widths[:, None], _effects(plant, widths)
    own = widths[n : n + m]
    sizes = np.where(np.isfinite(own) & (own * effect <= FAR), own, 1 / effect)
    tied = np.abs(weighted[:, n:]).max(axis=0, initial=0.0)
    sizes = np.where(np.isfinite(sizes), sizes, np.where(tied > 0, FAR / tied, 1.0))
    weighted[n : n + m, n:] = np.diag(1 / sizes)
    samples = _samples_per_time_constant(plant, plant.B * sizes, widths[:n])
    shortest = SHORTEST_TRAVEL + int(np.log2(max(samples / _MOST_SAMPLES, 1.0)))
    return UnitPlant(
        plant.A, plant.B * sizes, plant.G, weighted[:, :n], weighted[:, n:] * sizes, shortest
    ), sizes


def _samples_per_time_constant(plant: CyclePlant, B: Array, box: Array) -> float:
    """Estimate them from each state's rate: the most that a step changes it, as a part of its range.

    A far bound makes a state seem slow too, so a slow state counts only if that is borne out: by feedback
    that gives it a time constant, or by all states being slow, with one bounded state driving another.
    Integrators that show neither are taken to have a time constant of at most one unit of time.
    """
    change = np.abs(plant.A - np.eye(len(box)))
    # A state without memory of its own, such as a past input, acts as an input.
    own = np.diag(plant.A) != 0
    feedback = np.sqrt(change * change.T).max(axis=1)
    drives = np.nan_to_num(change * box / box[:, None], posinf=0.0)
    rates = np.max([feedback, drives.max(axis=1), np.abs(B).max(axis=1, initial=0.0) / box], axis=0)
    fastest = rates[own].max(initial=0.0)
    if not drives[np.ix_(own, own)].any() and fastest:
        fastest = max(fastest, plant.duration)
    candidates = np.append(rates[own & (feedback > _LEAST_RATE)], fastest)
    return float(1 / candidates[candidates > _LEAST_RATE].min(initial=1.0))


def _measured(plant: CyclePlant, widths: Array) -> Array:
    """Return `_sizes` for limits of the given half-widths."""
    unit_plant, box = _unit_plant(plant, widths)[0], widths[: len(plant.A)]
    coupling = plant.A - np.diag(np.diag(plant.A))
    table = np.array(list(travels(unit_plant)))
    moved = table[-1] > 0
    known = np.where(moved, np.minimum(box, FAR * table[manoeuvre(unit_plant, table, FAR)]), box)
    # A constant state gets the size at which it moves another across its range. It then acts as an input.
    for _ in range(np.count_nonzero(~moved)):
        influential = 1 / np.max(np.abs(coupling) / known[:, None], axis=0)
        known = np.where(~moved & (box > FAR * influential), influential, known)
    of_constants = np.where(~moved & np.isfinite(known), known, 0.0)
    if (coupling * of_constants).any() and not (moved | np.isfinite(box)).all():
        unreached = (coupling * of_constants) * ~moved[:, None]
        table = np.array(list(travels(unit_plant._replace(G=np.hstack([unit_plant.G, unreached])))))
    row = manoeuvre(unit_plant, table, _MOST_TRAVEL_RATIO)
    later = min(max(row, unit_plant.shortest + _LONG_TRAVEL), len(table) - 1)
    brief, lengthy = table[row], table[manoeuvre(unit_plant, table, FAR)]
    scale = np.where(of_constants > 0, of_constants, _TRAVELS_PER_SCALE * brief)
    others = np.where(box <= FAR * lengthy, box, np.where(scale > 0, scale, np.inf))
    influential = 1 / np.max(np.abs(coupling) / others[:, None], axis=0)
    coupled = (box <= _COUPLED_RATIO * influential) & (influential <= _COUPLED_RATIO * box) & np.isfinite(box)
    relevant = np.where(coupled | (of_constants == box), np.maximum(box, FAR * lengthy), FAR * lengthy)
    speedup = table[later] / brief / 2.0 ** (later - row)
    sizes = scale, np.maximum(relevant, of_constants), speedup, table[min(SHORTEST_TRAVEL, row)]
    return np.nan_to_num(sizes, posinf=0.0)


def _pair_scale(plant: CyclePlant, widths: Array, natural: Array) -> Array:
    """Return a scale for (x, u)."""
    box = widths[: len(natural)]
    states = np.where(np.isfinite(box), box, np.where(natural > 0, natural, 1.0))
    return np.append(states, _unit_plant(plant, widths)[1])


def _equilibrium_equation(plant: CyclePlant, scale: Array) -> tuple[Array, Array]:
    n = len(plant.A)
    return equilibrium_matrix(plant.A, plant.B) / scale[:n, None], -plant.c / scale[:n]


def _state_units(safe: Slabs, plants: Sequence[CyclePlant], natural: Array, closed: Mask) -> Units:
    box, n = safe.box, len(safe.box)
    scale = np.where(closed, box, np.where(natural[:n] > 0, natural[:n], 1.0))
    middle = (safe.lower[:n] + safe.upper[:n]) / 2
    if closed.all():
        return Units(middle, scale)
    limits, units, equations = safe, scale, []
    if plants:
        limits, widths = plants[0].limits, _widths(plants[0])
        widths[:n] = scale
        units = _pair_scale(plants[0], widths, scale)
        equations.append(_equilibrium_equation(plants[0], units))
    span = np.abs(limits.rows) @ units
    rows, lower, upper = limits.rows / span[:, None], limits.lower / span, limits.upper / span
    two_sided = upper - lower <= 2 * (1 + 10 * RANK_TOLERANCE)
    equations.append((rows[two_sided], (lower + upper)[two_sided] / 2))
    # A limit with one side places the states a scale inside it, unless it is far from where they would be.
    value = rows @ nearest_solution(equations, units)[0]
    by_lower = value - lower <= upper - value
    near = ~two_sided & (np.minimum(value - lower, upper - value) < FAR / _TRAVELS_PER_SCALE)
    # With both sides near, the states only have to lie between them.
    between = np.maximum(value - lower, upper - value) < FAR / _TRAVELS_PER_SCALE
    inside = np.where(between, np.clip(value, lower + 1, upper - 1), np.where(by_lower, lower + 1, upper - 1))
    equations.append((rows[near], inside[near]))
    point = np.clip(nearest_solution(equations, units)[0][:n], safe.lower[:n], safe.upper[:n])
    return Units(np.where(closed, middle, point), scale)


def _input_units(edge: Edge, allowed: Slabs, states: dict[str, Units]) -> Units:
    box, source, target = allowed.box, states[edge.source], states[edge.target]
    lower, upper = allowed.lower[: len(box)], allowed.upper[: len(box)]
    B = edge.B / target.scale[:, None]
    effect = np.linalg.norm(B, axis=0)
    closed = np.isfinite(box) & (box * effect <= FAR)
    scale = np.where(closed, box, 1 / np.where(effect > 0, effect, 1.0))
    shift = np.where(closed, (lower + upper) / 2, 0.0)
    if not closed.all():
        miss = (target.shift - edge.A @ source.shift - edge.B @ shift - edge.c) / target.scale
        steady = np.linalg.lstsq((B * scale)[:, ~closed], miss, rcond=RANK_TOLERANCE)[0]
        shift[~closed] = np.clip(scale[~closed] * steady, lower[~closed], upper[~closed])
    return Units(shift, scale)
