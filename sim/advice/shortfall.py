"""What holds back a run that settles away from its reference.

The offset has two parts. No controller can remove the first, from the reference to the nearest equilibrium
within the limits. The second, from there to where the run settles, is due to this controller's settings.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...model.system import signals_can_vary
from ...values import Array
from ..run import Run
from ..wording import listed, settings_text
from .assumptions import LESS_UNCERTAINTY, WIDER_LIMIT, preview_condition, reachable_edges
from .equilibria import NearestEquilibria, nearest_equilibria
from .experiment import Experiment, merged
from .offset import SteadyOffset, steady_offset
from .search import lengthenings, longest_plan, sliding_changes

# A cause is named if it explains this share of the offset, which keeps a message to its main causes.
_NOTABLE_CAUSE = 0.1
# A remedy is advised if it leaves at most this share of the offset; less of a gain is not worth a change.
_REMEDY_LEAVES = 0.7
# Of a cause's remedies, a stronger one is tried until this share is left. Going further would ask for
# longer plans, and for more signals in advance, to little gain.
_REMEDY_SUFFICES = 0.1
# A limit within this share of its scale is active: the solver's back-off is well inside that.
_ACTIVE_SLACK = 1e-6
# A plan is doubled up to this many horizons, which finds the right order of size in few runs.
_MOST_HORIZONS = 8
_SHORT_SIGHTED = "The plan is too short to see the gain of going there"


class _Cause(NamedTuple):
    """A possible cause of an offset, and changes to the ``[controller]`` table that might remove it."""

    text: str
    remedies: list[dict[str, Any]]


def shortfall(experiment: Experiment, run: Run) -> str:
    """Return where the run settles, why, and what helps. Empty if it arrives or is still on its way."""
    if (offset := steady_offset(experiment, run)) is None:
        return ""
    summary = f"The run settles away from its reference: {offset.description}."
    continuation, error = offset.continuation, offset.error
    nearest = nearest_equilibria(continuation.plant, continuation.edge, error.matrix, continuation.start)
    if nearest is None:
        return summary
    notable = _NOTABLE_CAUSE * error.size(continuation.start)
    sentences = list(_reference_causes(offset, nearest, notable))
    goal, end = nearest.constrained, continuation.start
    if error.distance(end, goal) > notable:
        if sentences:
            # What follows is for a user who has taken that advice, and asks for the equilibrium.
            continuation = replace(continuation, reference=error.reference_at(goal))
            offset = offset._replace(continuation=continuation)
            if (reached := continuation.end({})) is not None:
                end = reached
        sentences += _controller_causes(offset, goal, end, notable)
    return " ".join([summary, *sentences])


def _reference_causes(offset: SteadyOffset, nearest: NearestEquilibria, notable: float) -> Iterator[str]:
    """Yield what keeps any controller from the reference."""
    no_equilibrium = offset.error.size(nearest.unconstrained) > notable
    limited = offset.error.distance(nearest.unconstrained, nearest.constrained) > notable
    one_limit = len(nearest.active_limits) == 1
    if no_equilibrium:
        yield "The reference is no equilibrium that the inputs can bring the plant to."
    if limited and one_limit:
        yield f"The limit {nearest.active_limits[0]} holds it back."
    elif limited:
        yield f"The limits {listed(nearest.active_limits) or 'together'} hold it back."

    setting = _reference_setting(offset, nearest.constrained)
    if limited and nearest.widening_helps and not no_equilibrium:
        widen = "Widen that limit" if one_limit else "Widen them"
        yield f"{widen} {WIDER_LIMIT}, or ask for the nearest equilibrium: {setting}."
    elif limited or no_equilibrium:
        yield f"Ask for the nearest equilibrium: {setting}."


def _reference_setting(offset: SteadyOffset, row: Array) -> str:
    """Word the keys that make a row the reference, in the table that the run took its own from."""
    table, script = offset.error.reference_table(row), offset.continuation.script
    system, columns, settings = offset.continuation.experiment.problem.system, [], []
    for key, names in (("state", system.states), ("output", system.outputs.names)):
        own = dict(zip(names, table.get(key, ()), strict=False))
        columns += [f"{name}_reference = {own[name]}" for name in own if name in script.schedule.reference]
        if own and own.keys() <= script.schedule.reference.keys():
            del table[key]
    if table and (script.references or script.output_references):
        settings.append(
            f"{listed([f'{key} = {value}' for key, value in table.items()])} in scenario.references"
        )
    elif table:
        settings.append(settings_text({"cost": {f"{key}_reference": value for key, value in table.items()}}))
    return ", and ".join([f"{listed(columns)} in scenario.schedule"] * bool(columns) + settings)


def _controller_causes(offset: SteadyOffset, goal: Array, end: Array, notable: float) -> Iterator[str]:
    """Yield why this controller settles at `end` and not at `goal`, with remedies that have been tried."""
    distance, taken = offset.error.distance, dict[str, Any]()
    causes, named = list(_possible_causes(offset, goal)), list[_Cause]()
    # One remedy may help only once another is taken, so each gets a second chance.
    for cause in [*causes, *causes]:
        if distance(end, goal) <= notable:
            return
        if cause in named:
            continue
        best, enough = None, _REMEDY_SUFFICES * distance(end, goal)
        for remedy in cause.remedies:
            reached = offset.continuation.end(merged(taken, remedy))
            if reached is not None and _is_nearer(offset, reached, end, goal):
                best, end = remedy, reached
            if distance(end, goal) <= enough:
                break
        if best:
            yield _advice(offset.continuation.experiment, cause, taken, best)
            taken = merged(taken, best)
            named.append(cause)
    if distance(end, goal) > notable:
        yield _remaining_cause(offset, goal, end, taken)


def _is_nearer(offset: SteadyOffset, reached: Array | None, end: Array, goal: Array) -> bool:
    distance = offset.error.distance
    return reached is not None and distance(reached, goal) < _REMEDY_LEAVES * distance(end, goal)


def _advice(
    experiment: Experiment, cause: _Cause, taken: Mapping[str, Any], remedy: Mapping[str, Any]
) -> str:
    """Word a remedy, with what it needs the user to know beyond those already taken."""
    text = f"{cause.text}: set {settings_text(remedy)}"
    condition = preview_condition(experiment.problem.system, replace(experiment.options, **taken), remedy)
    if not (experiment.sets and condition):
        return f"{text}."
    return f"{text}, but {condition}. If they are not, this offset is the margin for a signal that may come."


def _possible_causes(offset: SteadyOffset, goal: Array) -> Iterator[_Cause]:
    experiment, at = offset.continuation.experiment, offset.continuation.plant.columns
    options, cost, system = experiment.options, experiment.cost, experiment.problem.system
    if sliding := sliding_changes(experiment):
        yield _Cause(
            "The invariant set holds it back, since it may not slide toward the reference", [sliding]
        )

    if offset.mispredicted and not options.offset_free:
        yield _Cause("A steady disturbance, or an error of the model, moves it off", [{"offset_free": True}])

    if cost.input_weight.any():
        inputs = np.eye(at.width)[at.chosen][: len(system.inputs)]
        yield _Cause(
            "The cost trades the error against input_weight, since that equilibrium takes a steady input",
            [{"cost": {"input_reference": offset.error.rounded(inputs @ goal, inputs)}}],
        )
    for key in ("state_linear", "input_linear"):
        if getattr(cost, key).any():
            yield _Cause(f"The cost trades the error against {key}", [{"cost": {key: 0}}])
    for limit in cost.soft_limits:
        yield _Cause(
            f"The cost trades the error against the soft limit on {limit.name}",
            [{"cost": {"soft_limits": {limit.name: {"weight": 0}}}}],
        )

    if not cost.lqr:
        yield _Cause("The cost ignores what follows the horizon", [{"cost": {"terminal_weight": "lqr"}}])
    yield from _longer_plans(offset, goal)


def _longer_plans(offset: SteadyOffset, goal: Array) -> Iterator[_Cause]:
    """Yield a longer preview last, since the other changes take no more knowledge."""
    experiment = offset.continuation.experiment
    options, system = experiment.options, experiment.problem.system

    def doubled(length: int) -> list[int]:
        longest = min(_MOST_HORIZONS * max(length, options.horizon), longest_plan(system))
        return [length << k for k in range(1, (longest // length).bit_length())]

    *backups, horizon = lengthenings(experiment)
    for backup in backups:
        longer = [*map(backup.changes, doubled(max(backup.present, options.horizon)))]
        yield _Cause("The invariant set holds it back, since a signal may come after the preview", longer)
        if experiment.backup:
            text = "The backup trajectory holds it back, since it answers all signals alike"
            yield _Cause(text, [{"backup": 0}])
    if signals_can_vary(system):
        same_preview = {} if options.preview == options.previewed else {"preview": options.previewed}
        yield _Cause(_SHORT_SIGHTED, [{"horizon": n} | same_preview for n in doubled(options.horizon)])
    text = _SHORT_SIGHTED
    if _sets_hold_back(offset, goal, offset.continuation.start, {}):
        text = "The invariant set holds it back, since so short a plan cannot end in the set from there"
    yield _Cause(text, [*map(horizon.changes, doubled(horizon.present))])


def _classical_end(offset: SteadyOffset, start: Array, changes: Mapping[str, Any]) -> Array | None:
    """Return where classical MPC settles. It has no sets, so only its cost and the limits hold it back."""
    return replace(offset.continuation, start=start).end(changes, safe=False)


def _sets_hold_back(offset: SteadyOffset, goal: Array, end: Array, taken: Mapping[str, Any]) -> bool:
    """Tell whether classical MPC goes on from `end` toward the goal.

    That it would stay at the goal proves nothing: a short horizon's cost can have several resting points.
    """
    safe = offset.continuation.experiment.sets is not None
    return safe and _is_nearer(offset, _classical_end(offset, end, taken), end, goal)


def _remaining_cause(offset: SteadyOffset, goal: Array, end: Array, taken: Mapping[str, Any]) -> str:
    """Word what no setting of the controller removes."""
    continuation = offset.continuation
    if continuation.script.unseen == "tightest":
        freed = replace(continuation, script=replace(continuation.script, unseen="last")).end(taken)
        if _is_nearer(offset, freed, end, goal):
            return (
                'With scenario.unseen = "tightest" it stays ready for the tightest bound to come, just past '
                "its foresight. Only a longer foresight, with a horizon to match, lets it go further."
            )
    if _sets_hold_back(offset, goal, end, taken):
        return _margin_of_the_sets(offset, goal, end)
    active = _active_limits(offset, end)
    if active and _is_nearer(offset, _classical_end(offset, goal, taken), end, goal):
        return (
            f"That is an equilibrium, but the way is barred by {listed(active)}: "
            f"widen that {WIDER_LIMIT}, or start elsewhere."
        )
    subject = (
        "The cost with the schedule's prices"
        if offset.continuation.script.schedule.price
        else "The cost itself"
    )
    if offset.mispredicted:
        subject += ", with a steady disturbance or an error of the model,"
    return f"{subject} prefers this state, over all the horizons tried."


def _active_limits(offset: SteadyOffset, end: Array) -> list[str]:
    plant, edge = offset.continuation.plant, offset.continuation.edge
    return [
        text
        for own in (plant.state_limits[edge.source], plant.input_limits[edge])
        for text, slack in zip(own.texts, own.slack(end), strict=True)
        if slack < _ACTIVE_SLACK
    ]


def _margin_of_the_sets(offset: SteadyOffset, goal: Array, end: Array) -> str:
    """Word which limit the invariant set keeps its distance from, and for what."""
    plant, edge = offset.continuation.plant, offset.continuation.edge
    system = offset.continuation.experiment.problem.system
    ahead = reachable_edges(system, edge.source)
    in_force = [plant.state_limits[edge.source], plant.input_limits[edge]]
    to_come = [plant.state_limits[own.target] for own in ahead]
    approached = [
        (at_goal, text)
        for own in in_force + to_come
        for at_goal, at_end, text in zip(own.slack(goal), own.slack(end), own.texts, strict=True)
        if at_goal < at_end - _ACTIVE_SLACK
    ]
    uncertainties = {
        "the disturbance": any(own.G.size for own in ahead),
        "the range of models": any(len(own.models) > 1 for own in ahead),
        "the estimate's error": system.sensors is not None,
    }
    reasons = [name for name, declared in uncertainties.items() if declared]

    limit, remedies = "", []
    if approached:
        # The limit to name is the one that the goal breaks most, or else comes nearest to.
        limit = f" from the limit {min(approached)[1]}"
        remedies.append("move the reference away from that limit")
    if reasons:
        remedies.append(f"declare less uncertainty {LESS_UNCERTAINTY}")
    if len(ahead) > 1:
        reasons.append("the transitions that can still come")
    cause = (
        f"keeps a margin for {listed(reasons)}"
        if reasons
        else "cannot slide that far, and keeps its distance"
    )
    return f"The invariant set {cause}{limit}: {', or '.join(remedies) or 'choose a nearer reference'}."
