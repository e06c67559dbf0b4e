"""What would make a controller accept a start from which it finds no plan."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ... import limits
from ...errors import InputError
from ...model.problem import scenario_of
from ...model.system import signals_can_vary
from ...sets.invariant import InvariantSets, sets_for
from ...values import Array
from ..closed_loop import Loop
from ..script import Script
from ..starts import Starts
from ..wording import settings_text
from .assumptions import preview_condition
from .search import least_count

# Each horizon that is tried builds a controller, and a longer one is of little use in real time.
LONGEST_ADVISED_HORIZON = 500
# The most horizon x (states + inputs)^2 that is tried, which keeps a large system's advice to seconds.
MOST_ADVISED_ENTRIES = limits.HORIZON_ENTRIES // 100
# An advised start lies this far toward the boundary, so that it stays inside when it is rounded.
_ADVISED_START_GAUGE = 0.99
# An entry of it below this share of the largest is the solver's rounding, and reads better as 0.
_NEGLIGIBLE_ENTRY = 1e-7


def refusal(loop: Loop, sets: InvariantSets, script: Script) -> str:
    """Return the cause and the remedies, or nothing if the start is not what is at fault."""
    system, horizon, mode = loop.problem.system, loop.options.horizon, script.path[0].source
    starts = Starts(sets_for(sets, system), mode)
    state = script.start if script.estimate is None else script.estimate
    point = np.append(state, script.previous_input) if starts.has_past_inputs else state
    if (gauge := starts.gauge(point)) <= 1 or _accepts(loop, script, {}):
        return ""
    affordable = MOST_ADVISED_ENTRIES // (len(system.states) + len(system.inputs)) ** 2
    longest = max(horizon, min(LONGEST_ADVISED_HORIZON, affordable))
    settings = list(_other_settings(loop, script, longest))
    free = [text for text, condition in settings if not condition]
    conditional = [f"{text}, but {condition}" for text, condition in settings if condition]
    remedies = "; or ".join([*free, *_other_start(script, starts, point), *conditional])
    lack = f"no horizon up to {longest} gives a plan"
    if settings:
        lack = f"no plan reaches the sets at horizon {horizon}"
    return (
        f"is outside the set of mode {system.graph.named(mode)}, {gauge:.3g} times as far from its centre "
        f"as its boundary, and {lack}; {remedies or 'start the plant in another mode'}"
    )


def _accepts(loop: Loop, script: Script, changes: Mapping[str, Any]) -> bool:
    other = Loop(loop.problem, loop.sets, {**loop.changes, "deadline": None, **changes}, loop.plant)
    path = scenario_of(loop.problem).path(loop.plant.system, max(other.controller.preview, script.forecast))
    return other.accepts(replace(script, path=path))


def _other_settings(loop: Loop, script: Script, longest: int) -> Iterator[tuple[str, str]]:
    """Yield settings that give a plan, in words, each with what the user must then know."""
    system, options = loop.problem.system, loop.options
    # Under "every" the sets bind at the first step, whatever the horizon.
    terminal: dict[str, Any] = {"membership": "terminal"} if options.membership == "every" else {}
    for base in [terminal] if options.sliding else [terminal, terminal | {"sliding": True}]:
        if changes := _shortest_backup(loop, script, base, longest):
            yield f"set {settings_text(changes)}, the shortest backup trajectory that gives a plan", ""
        if terminal and signals_can_vary(system) and _accepts(loop, script, base | {"preview": 1}):
            # That relies on no more signals than "every" does.
            yield f"set {settings_text(base | {'preview': 1})}", ""
        elif base and _accepts(loop, script, base):
            yield f"set {settings_text(base)}", preview_condition(system, options, base)
        elif changes := _shortest_plan(loop, script, base, longest):
            yield (
                f"set {settings_text(changes)}, the shortest that does",
                preview_condition(system, options, changes),
            )


def _shortest_plan(loop: Loop, script: Script, base: dict[str, Any], longest: int) -> dict[str, Any]:
    """Return `base` with the shortest horizon and preview that give a plan; nothing if none does."""
    options = loop.options

    def with_length(length: int) -> dict[str, Any]:
        changes = dict(base)
        if length > options.horizon:
            changes["horizon"] = length
        if options.preview is not None and length > options.preview:
            changes["preview"] = length
        return changes

    return _shortest(loop, script, with_length, options.previewed, longest)


def _shortest_backup(loop: Loop, script: Script, base: dict[str, Any], longest: int) -> dict[str, Any]:
    """The same for a backup trajectory, which needs no knowledge of the signals to come."""
    if not signals_can_vary(loop.problem.system):
        return {}
    if loop.options.membership == "every":
        base = base | {"preview": 1}
    try:
        if base and _accepts(loop, script, base):
            return {}
        return _shortest(loop, script, lambda length: base | {"backup": length}, loop.options.backup, longest)
    except InputError:
        return {}


def _shortest(
    loop: Loop, script: Script, with_length: Callable[[int], dict[str, Any]], too_short: int, longest: int
) -> dict[str, Any]:
    """Return the settings of the shortest length that gives a plan; nothing if none does."""
    length = least_count(lambda length: _accepts(loop, script, with_length(length)), too_short, longest)
    return {} if length is None else with_length(length)


def _other_start(script: Script, starts: Starts, point: Array) -> Iterator[str]:
    """Yield a start inside the set, toward the refused one, with as few digits as keep it inside."""
    inside = starts.toward(starts.on_boundary(point), _ADVISED_START_GAUGE)
    tidy = np.where(np.abs(inside) < _NEGLIGIBLE_ENTRY * np.abs(inside).max(), 0.0, inside)
    for digits, entries in ((4, tidy), (4, inside), (7, inside), (17, inside)):
        rounded = np.array([float(f"{entry:.{digits}g}") for entry in entries])
        if starts.gauge(rounded) < 1:
            keys = {"start": rounded[: starts.n].tolist()}
            if script.estimate is not None and not np.array_equal(script.estimate, script.start):
                keys["estimate"] = keys["start"]
            if len(rounded) > starts.n:
                keys["previous_input"] = rounded[starts.n :].tolist()
            text = f"start inside the set, with {settings_text(keys, 'scenario')}"
            if "previous_input" in keys:
                text += ", if that input has really been applied until then"
            if script.estimate is not None:
                text += ", where the first estimate must be within sensors.start_error of the real state"
            yield text
            return
