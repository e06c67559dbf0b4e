"""Moving limits that a controller did not accept, and what would have them accepted."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from ... import limits
from ...errors import InputError
from ...model.problem import scenario_of
from ..run import Run
from ..script import script_of
from ..studies.bound import objective_bound
from ..wording import counted, listed, settings_text
from .assumptions import preview_condition
from .experiment import Experiment
from .search import Lengthening, least_count, lengthenings, longest_plan, sliding_changes

# A remedy is advised only after a whole run with it, and some tens are tried. This keeps that to seconds.
_LONGEST_LATE_TRIAL = limits.HORIZON
# What is said of the limits for each of `Run.limit_outcomes`, around the count of its steps.
_REPORTS = {
    "late": "came too late in {}: no plan could keep them, and the plant passed them.",
    "refused": "were not accepted in {}: no plan was sure to keep them, though the plant did.",
    "over_plan": "were kept over the plan in {}, but could not be kept for ever.",
}


class _LateRemedy(NamedTuple):
    """Changes to the ``[scenario]`` and ``[controller]`` tables."""

    scenario: Mapping[str, Any]
    controller: Mapping[str, Any]


def late_limits_advice(experiment: Experiment, run: Run) -> str:
    """Word how often limits were not accepted, with settings under which the whole run accepts them all."""
    if all(kept := run.limits_kept):
        return ""
    report, first = _report(run), kept.index(False)
    if first in run.solver_failures or run.solver_outcomes[first] == "deadline":
        time = run.system.display.time(run.times[first])
        return f"{report} The solver gave no answer at {time}, and new limits need one."
    if experiment.script.steps > _LONGEST_LATE_TRIAL:
        return (
            f'{report} More scenario.foresight, scenario.unseen = "tightest" or a longer horizon may help; '
            f"in a run of at most {_LONGEST_LATE_TRIAL} steps, each is tried."
        )
    # A user's function is not called again, so they must first be refused without it.
    if _in_time(experiment, _LateRemedy({}, {})):
        return f"{report} They are all accepted with the linear plant, the default back end and no deadline."
    if found := [_worded(experiment, remedy) for remedy in _remedies(experiment)]:
        return f"{report} To have them all accepted, {'; or '.join(found)}."
    if set(run.limit_outcomes) <= {"accepted", "over_plan"}:
        return (
            f"{report} The last bounds that a step is told hold for ever, and it accepts them only if the "
            "plant could stay within them. No foresight or horizon that was tried has them all accepted."
        )
    if math.isnan(objective_bound(experiment.problem)):
        return (
            f"{report} Even with the whole run known in advance, no inputs were found that keep them: "
            "ease them, or start elsewhere."
        )
    return (
        f"{report} No foresight or horizon that was tried avoids it. A plan must end where the plant can "
        "stay within the limits, with a margin for its uncertainty: ease any that leave no such place."
    )


def _report(run: Run) -> str:
    outcomes, sentences = run.limit_outcomes, []
    for outcome, text in _REPORTS.items():
        if count := outcomes.count(outcome):
            first = run.system.display.time(run.times[outcomes.index(outcome)])
            sentences.append(text.format(f"{count} of {counted(len(outcomes), 'step')}, first at {first}"))
    return f"The moving limits {' They '.join(sentences)}"


def _remedies(experiment: Experiment) -> Iterator[_LateRemedy]:
    """Yield remedies that have been tried: on what the controller is told, and on how far it plans."""
    # A set that may not slide cannot move out of a limit's way, whatever else is changed.
    script, sliding, seen_further = experiment.script, sliding_changes(experiment), None
    if sliding and _in_time(experiment, remedy := _LateRemedy({}, sliding)):
        yield remedy
        return
    if script.schedule.lower or script.schedule.upper:
        remedy = _LateRemedy({"unseen": "tightest" if script.unseen == "last" else "last"}, sliding)
        if _in_time(experiment, remedy):
            yield remedy
        if seen_further := _least_foresight(experiment, sliding):
            yield seen_further
    for way in lengthenings(experiment):
        if found := _least_notice(experiment, way):
            if found != seen_further:
                yield found
            return


def _least_foresight(experiment: Experiment, changes: Mapping[str, Any]) -> _LateRemedy | None:
    """A backup trajectory goes on past the plan, so it can use more foresight at the same horizon."""
    horizon = experiment.options.horizon
    least, most = (experiment.script.foresight or horizon) + 1, horizon + experiment.backup

    def remedy(length: int) -> _LateRemedy:
        return _LateRemedy({"foresight": length}, changes)

    if not experiment.backup or least > most:
        return None
    length = least_count(lambda length: _in_time(experiment, remedy(length)), least, most)
    return None if length is None else remedy(length)


def _least_notice(experiment: Experiment, way: Lengthening) -> _LateRemedy | None:
    """Lengthen the plan and the foresight together, each only once it is the shorter."""
    script, horizon = experiment.script, experiment.options.horizon
    scheduled = script.schedule.lower or script.schedule.upper

    def remedy(length: int) -> _LateRemedy:
        changes, planned = sliding_changes(experiment) | way.changes(length), length + horizon * way.is_backup
        too_short = scheduled and planned > (script.foresight or changes.get("horizon", horizon))
        return _LateRemedy({"foresight": planned} if too_short else {}, changes)

    least = min(way.present, script.foresight or way.present)
    most = min(longest_plan(experiment.problem.system), script.steps)
    length = least_count(lambda length: _in_time(experiment, remedy(length)), least, most)
    return None if length is None else remedy(length)


def _in_time(experiment: Experiment, remedy: _LateRemedy) -> bool:
    """Tell whether the scenario runs to its end on the linear plant, with all its limits accepted."""
    try:
        loop = experiment.loop(remedy.controller)
        script = script_of(scenario_of(loop.problem), loop.plant, loop.controller.preview)
        run = loop.drive(replace(script, **remedy.scenario), keep_going=False, until_late=True)
    except InputError:
        return False
    # No setting mends a start that breaks the schedule's first row.
    return all(run.limits_kept) and (run.failure is None or run.failure.late)


def _worded(experiment: Experiment, remedy: _LateRemedy) -> str:
    tables = (("scenario", remedy.scenario), ("controller", remedy.controller))
    text = f"set {listed([settings_text(changes, table) for table, changes in tables if changes])}"
    problem, scenario, conditions = experiment.problem, scenario_of(experiment.problem), []
    follows = "horizon" in remedy.controller and scenario.foresight is None
    if "foresight" in remedy.scenario or (follows and scenario.schedule.named_columns()):
        conditions.append("if the schedule is really known that far ahead")
    if remedy.scenario.get("unseen") == "tightest":
        conditions.append("if the tightest bound to come is really known")
    if experiment.sets and (
        signals := preview_condition(problem.system, experiment.options, remedy.controller)
    ):
        conditions.append(signals)
    return ", ".join(filter(None, [text, " and ".join(conditions)]))
