"""Moving limits that a controller did not accept, and what would bring them in time."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from ... import limits
from ...errors import InputError
from ...model.cost import variable_names
from ...model.problem import scenario_of
from ..closed_loop import Loop
from ..run import Run
from ..script import Script, script_of
from ..studies.bound import objective_bound
from ..wording import counted, listed, settings_text
from .assumptions import preview_condition
from .refusal import LONGEST_ADVISED_HORIZON, MOST_ADVISED_ENTRIES
from .search import least_count

# A remedy is advised only after a whole run with it, and some tens are tried. This keeps that to seconds.
_LONGEST_LATE_TRIAL = limits.HORIZON


class _LateRemedy(NamedTuple):
    """Changes to the ``[scenario]`` and ``[controller]`` tables."""

    scenario: Mapping[str, Any]
    controller: Mapping[str, Any]


def late_limits_advice(loop: Loop, script: Script, run: Run) -> str:
    """Word how often limits came too late, with settings under which the whole run accepts them all."""
    late = [k for k, kept in enumerate(run.limits_kept) if not kept]
    if not late:
        return ""
    first = run.system.display.time(run.times[late[0]])
    report = (
        f"The moving limits came too late in {len(late)} of {counted(len(run.limits_kept), 'step')}, "
        f"first at {first}: no plan could keep them for ever, so they were not guaranteed."
    )
    if late[0] in run.solver_failures or run.solver_outcomes[late[0]] == "deadline":
        return f"{report} The solver gave no answer at that step, and new limits need one."
    if script.steps > _LONGEST_LATE_TRIAL:
        return (
            f'{report} More scenario.foresight, scenario.unseen = "tightest" or a longer horizon may help; '
            f"in a run of at most {_LONGEST_LATE_TRIAL} steps, each is tried."
        )
    # A user's function is not called again, so they must first be late without it.
    if _in_time(loop, _LateRemedy({}, {})):
        return f"{report} They are in time with the linear plant, the default back end and no deadline."
    if found := [_worded(loop, remedy) for remedy in _remedies(loop, script)]:
        return f"{report} To have them all accepted, {'; or '.join(found)}."
    if math.isnan(objective_bound(loop.problem)):
        return (
            f"{report} Even with the whole run known in advance, no inputs were found that keep them: "
            "ease them, or start elsewhere."
        )
    return (
        f"{report} No foresight or horizon that was tried avoids it. A plan must end where the plant can "
        "stay within the limits, with a margin for its uncertainty: ease any that leave no such place."
    )


def _remedies(loop: Loop, script: Script) -> Iterator[_LateRemedy]:
    """Yield remedies that have been tried: on what the controller is told, and on how far it plans."""
    options, scheduled = loop.options, bool(script.schedule.lower or script.schedule.upper)
    foresight = script.foresight or options.horizon
    # A set that may not slide cannot move out of a limit's way, whatever else is changed.
    slide: dict[str, Any] = {}
    if loop.sets and not options.slides:
        slide = {"membership": "terminal"} if options.membership == "every" else {}
        slide |= {} if options.sliding else {"sliding": True}
        if _in_time(loop, remedy := _LateRemedy({}, slide)):
            yield remedy
            return

    def least(with_count: Callable[[int], _LateRemedy], too_few: int, most: int) -> _LateRemedy | None:
        count = least_count(lambda count: _in_time(loop, with_count(count)), too_few, most)
        return None if count is None else with_count(count)

    further = None
    if scheduled:
        # A limit past the plan's end binds at that end, so to see it sooner gets it accepted no faster.
        planned = options.horizon + options.backup
        if further := least(lambda count: _LateRemedy({"foresight": count}, slide), foresight, planned):
            yield further
        unseen = "tightest" if script.unseen == "last" else "last"
        if _in_time(loop, remedy := _LateRemedy({"unseen": unseen}, slide)):
            yield remedy

    def longer(changes: dict[str, int]) -> _LateRemedy:
        """Where foresight alone is not enough, it grows with the plan."""
        length = changes.get("horizon", options.horizon) + changes.get("backup", 0)
        follows = script.foresight is None and "horizon" in changes
        grows = scheduled and not further and not follows and length > foresight
        return _LateRemedy({"foresight": length} if grows else {}, slide | changes)

    affordable = MOST_ADVISED_ENTRIES // len(variable_names(loop.problem.system)) ** 2
    longest = min(LONGEST_ADVISED_HORIZON, affordable, script.steps)
    plan = least(lambda count: longer({"horizon": count}), options.horizon, longest)
    # The sets bind where the preview ends. A backup moves that on, and needs no knowledge of the signals.
    if not plan and loop.sets and options.preview:
        plan = least(lambda count: longer({"backup": count}), options.backup, longest) or least(
            lambda count: longer({"horizon": max(count, options.horizon), "preview": count}),
            options.previewed,
            longest,
        )
    if plan:
        yield plan


def _in_time(loop: Loop, remedy: _LateRemedy) -> bool:
    """Tell whether the scenario runs to its end on the linear plant, with all its limits accepted."""
    try:
        other = Loop(
            loop.problem,
            loop.sets,
            {**loop.changes, "backend": "auto", "deadline": None, **remedy.controller},
            loop.plant,
        )
        script = script_of(scenario_of(loop.problem), loop.plant, other.controller.preview)
        run = other.drive(replace(script, **remedy.scenario), keep_going=False, until_late=True)
    except InputError:
        return False
    # No setting mends a start that breaks the schedule's first row.
    return all(run.limits_kept) and (run.failure is None or run.failure.late)


def _worded(loop: Loop, remedy: _LateRemedy) -> str:
    tables = (("scenario", remedy.scenario), ("controller", remedy.controller))
    text = f"set {listed([settings_text(changes, table) for table, changes in tables if changes])}"
    conditions = []
    follows = "horizon" in remedy.controller and scenario_of(loop.problem).foresight is None
    if "foresight" in remedy.scenario or (follows and scenario_of(loop.problem).schedule.named_columns()):
        conditions.append("if the schedule is really known that far ahead")
    if remedy.scenario.get("unseen") == "tightest":
        conditions.append("if the tightest bound to come is really known")
    if loop.sets and (signals := preview_condition(loop.problem.system, loop.options, remedy.controller)):
        conditions.append(signals)
    return ", ".join(filter(None, [text, " and ".join(conditions)]))
