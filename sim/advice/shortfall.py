"""What holds back a run that settles away from its reference.

The offset has two parts. No controller can remove the first, from the reference to the nearest equilibrium
within the limits. The second, from there to where the run settles, is due to this controller's settings.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ... import limits
from ...model.cost import variable_names
from ...model.system import signals_can_vary
from ...values import Array
from ..closed_loop import Loop
from ..run import Run
from ..script import Script
from ..wording import listed, settings_text
from .assumptions import LESS_UNCERTAINTY, WIDER_LIMIT, preview_condition, reachable_edges
from .continuation import merged
from .equilibria import NearestEquilibria, nearest_equilibria
from .offset import SteadyOffset, steady_offset
from .refusal import MOST_ADVISED_ENTRIES

# A cause is named if it explains this share of the offset, which keeps a message to its main causes.
_NOTABLE_CAUSE = 0.1
# A remedy is advised if it leaves at most this share of the offset; less of a gain is not worth a change.
_REMEDY_LEAVES = 0.7
# A limit within this share of its scale is active: the solver's back-off is well inside that.
_ACTIVE_SLACK = 1e-6
# The multiples of the horizon that are tried. Doubling finds the right order of size in few runs.
_HORIZON_FACTORS = (2, 4, 8)


class _Cause(NamedTuple):
    """A possible cause of an offset, and changes to the ``[controller]`` table that might remove it."""

    text: str
    remedies: list[dict[str, Any]]


def shortfall(loop: Loop, script: Script, run: Run) -> str:
    """Return where the run settles, why, and what helps. Empty if it arrives or is still on its way."""
    if (offset := steady_offset(loop, script, run)) is None:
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
    system, columns, settings = offset.continuation.loop.problem.system, [], []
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
        best = None
        for remedy in cause.remedies:
            reached = offset.continuation.end(merged(taken, remedy))
            if reached is not None and distance(reached, goal) < _REMEDY_LEAVES * distance(end, goal):
                best, end = remedy, reached
            if distance(end, goal) <= notable:
                break
        if best:
            yield _advice(offset.continuation.loop, cause, taken, best)
            taken = merged(taken, best)
            named.append(cause)
    if distance(end, goal) > notable:
        yield _remaining_cause(offset, goal, end, taken)


def _advice(loop: Loop, cause: _Cause, taken: Mapping[str, Any], remedy: Mapping[str, Any]) -> str:
    """Word a remedy, with what it needs the user to know beyond those already taken."""
    text = f"{cause.text}: set {settings_text(remedy)}"
    condition = preview_condition(loop.problem.system, replace(loop.options, **taken), remedy)
    if not (loop.sets and condition):
        return f"{text}."
    return f"{text}, but {condition}. If they are not, this offset is the margin for a signal that may come."


def _possible_causes(offset: SteadyOffset, goal: Array) -> Iterator[_Cause]:
    loop, at = offset.continuation.loop, offset.continuation.plant.columns
    options, cost, system = loop.options, loop.cost, loop.problem.system
    let_slide: dict[str, Any] = {}
    if options.membership == "every":
        let_slide["membership"] = "terminal"
    if not options.sliding:
        let_slide["sliding"] = True
    if loop.sets and let_slide:
        yield _Cause(
            "The invariant set holds it back, since it may not slide toward the reference", [let_slide]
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

    yield from _plan_too_short(offset, goal)


def _plan_too_short(offset: SteadyOffset, goal: Array) -> Iterator[_Cause]:
    """Yield longer plans: first a backup, and the preview as it is, since those take no more knowledge."""
    loop = offset.continuation.loop
    options, system = loop.options, loop.problem.system
    longest = min(limits.HORIZON, MOST_ADVISED_ENTRIES // len(variable_names(system)) ** 2)
    horizons = [n for factor in _HORIZON_FACTORS if (n := factor * options.horizon) <= longest]
    previews = [n for factor in _HORIZON_FACTORS if (n := factor * options.previewed) <= options.horizon]

    if loop.sets and signals_can_vary(system):
        lengths = [
            n
            for factor in _HORIZON_FACTORS
            if (n := factor * max(options.backup, options.horizon)) <= longest
        ]
        yield _Cause(
            "The invariant set holds it back, since a signal may come after the preview",
            [{"backup": n} for n in lengths],
        )
        if options.backup:
            yield _Cause(
                "The backup trajectory holds it back, since it answers all signals alike", [{"backup": 0}]
            )
    text = "The plan is too short to see the gain of going there"
    if signals_can_vary(system):
        same_preview = {} if options.preview == options.previewed else {"preview": options.previewed}
        yield _Cause(text, [{"horizon": n} | same_preview for n in horizons])
    if loop.sets and _cost_favours_goal(offset, goal, offset.continuation.start, {}):
        text = "The invariant set holds it back, since so short a plan cannot end in the set from there"
    if options.preview or signals_can_vary(system):
        yield _Cause(
            text, [{"preview": n} for n in previews] + [{"horizon": n, "preview": n} for n in horizons]
        )
    else:
        yield _Cause(text, [{"horizon": n} for n in horizons])


def _classical_end(offset: SteadyOffset, start: Array, changes: Mapping[str, Any]) -> Array | None:
    """Return where classical MPC settles. It has no sets, so only its cost and the limits hold it back."""
    return replace(offset.continuation, start=start).end(changes, classical=True)


def _cost_favours_goal(offset: SteadyOffset, goal: Array, end: Array, taken: Mapping[str, Any]) -> bool:
    """Tell whether classical MPC, once at the goal, would stay nearer to it than `end` is."""
    stays, distance = _classical_end(offset, goal, taken), offset.error.distance
    return stays is not None and distance(stays, goal) < _REMEDY_LEAVES * distance(end, goal)


def _remaining_cause(offset: SteadyOffset, goal: Array, end: Array, taken: Mapping[str, Any]) -> str:
    """Word what no setting of the controller removes."""
    continuation = offset.continuation
    if continuation.script.unseen == "tightest":
        freed = replace(continuation, script=replace(continuation.script, unseen="last")).end(taken)
        distance = offset.error.distance
        if freed is not None and distance(freed, goal) < _REMEDY_LEAVES * distance(end, goal):
            return (
                'With scenario.unseen = "tightest" it stays ready for the tightest bound to come, just past '
                "its foresight. Only a longer foresight, with a horizon to match, lets it go further."
            )
    if _cost_favours_goal(offset, goal, end, taken):
        if blocking := _blocking_limits(offset, goal, end, taken):
            return (
                f"That is an equilibrium, but the way is barred by {listed(blocking)}: "
                f"widen that {WIDER_LIMIT}, or start elsewhere."
            )
        if offset.continuation.loop.sets:
            return _margin_of_the_sets(offset, goal, end)
    subject = (
        "The cost with the schedule's prices"
        if offset.continuation.script.schedule.price
        else "The cost itself"
    )
    if offset.mispredicted:
        subject += ", with a steady disturbance or an error of the model,"
    return f"{subject} prefers this state, over all the horizons tried."


def _blocking_limits(offset: SteadyOffset, goal: Array, end: Array, taken: Mapping[str, Any]) -> list[str]:
    """Return the limits that are active at `end`, if classical MPC cannot leave it either."""
    plant, edge, distance = offset.continuation.plant, offset.continuation.edge, offset.error.distance
    classical = _classical_end(offset, end, taken)
    if classical is None or distance(classical, end) >= _NOTABLE_CAUSE * distance(end, goal):
        return []
    return [
        text
        for own in (plant.state_limits[edge.source], plant.input_limits[edge])
        for text, slack in zip(own.texts, own.slack(end), strict=True)
        if slack < _ACTIVE_SLACK
    ]


def _margin_of_the_sets(offset: SteadyOffset, goal: Array, end: Array) -> str:
    """Word which limit the invariant set keeps its distance from, and for what."""
    plant, edge = offset.continuation.plant, offset.continuation.edge
    system = offset.continuation.loop.problem.system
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
