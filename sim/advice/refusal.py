"""What would make a controller accept a start from which it finds no plan."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ...errors import InputError
from ...model.problem import scenario_of
from ...sets.invariant import InvariantSets, sets_for
from ...values import Array
from ..script import Script
from ..starts import Starts
from ..wording import settings_text
from .assumptions import preview_condition
from .experiment import Experiment
from .search import Lengthening, least_count, lengthenings, longest_plan, sliding_changes

# An advised start lies this far toward the boundary, so that it stays inside when it is rounded.
_ADVISED_START_GAUGE = 0.99
# An entry of it below this share of the largest is the solver's rounding, and reads better as 0.
_NEGLIGIBLE_ENTRY = 1e-7


def refusal(experiment: Experiment, sets: InvariantSets) -> str:
    """Return the cause and the remedies, or nothing if the start is not what is at fault."""
    system, horizon, script = experiment.problem.system, experiment.options.horizon, experiment.script
    mode = script.path[0].source
    starts = Starts(sets_for(sets, system), mode)
    state = script.start if script.estimate is None else script.estimate
    point = np.append(state, script.previous_input) if starts.has_past_inputs else state
    if (gauge := starts.gauge(point)) <= 1 or _accepts(experiment, {}):
        return ""
    longest = max(horizon, longest_plan(system))
    settings = [
        (f"set {settings_text(changes)}{note}", preview_condition(system, experiment.options, changes))
        for changes, note in _other_settings(experiment, longest)
    ]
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


def _accepts(experiment: Experiment, changes: Mapping[str, Any]) -> bool:
    script = experiment.script
    try:
        loop = experiment.loop(changes)
    except InputError:  # Such as a backup where the dynamics switch.
        return False
    path = scenario_of(loop.problem).path(loop.plant.system, max(loop.controller.preview, script.forecast))
    return loop.accepts(replace(script, path=path))


def _other_settings(experiment: Experiment, longest: int) -> Iterator[tuple[dict[str, Any], str]]:
    """Yield changes that give a plan, each with a note on its length."""

    def shortest(way: Lengthening) -> int | None:
        return least_count(lambda length: _accepts(experiment, way.changes(length)), way.present, longest)

    for way in lengthenings(experiment):
        if (length := shortest(way)) is not None:
            what = "backup trajectory that gives a plan" if way.is_backup else "that does"
            yield way.changes(length), f", the shortest {what}" if length > way.present else ""
    if not experiment.options.sliding and _accepts(experiment, sliding := sliding_changes(experiment)):
        yield sliding, ""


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
