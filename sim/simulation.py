"""One run of a problem's scenario, with what a user needs to know when it disappoints."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from ..errors import InputError, located
from ..model.problem import Problem, as_problem, scenario_of
from ..online.diagnosis import PRICE_BESIDE_DEFAULT_WEIGHTS, ReferenceWeights, beyond_horizon
from ..sets.invariant import InvariantSets, problem_for
from .advice.experiment import Experiment
from .advice.fallbacks import fallback_advice
from .advice.late_limits import late_limits_advice
from .advice.refusal import refusal
from .advice.shortfall import shortfall
from .closed_loop import Loop
from .plant import Plant, Trace
from .run import Run
from .script import Script, script_of
from .user_plant import UserPlant


def simulate(
    problem: Problem,
    sets: InvariantSets | None = None,
    *,
    keep_going: bool = False,
    plant: Callable[..., Any] | None = None,
    **options: Any,
) -> Run:
    """Drive the problem's scenario in closed loop: safe MPC with `sets`, classical MPC without.

    Parameters
    ----------
    problem : Problem
        It needs a scenario.
    sets : InvariantSets, optional
        Sets for its system.
    keep_going : bool
        When the controller finds no plan, apply its best effort and stop only at a breach. A start outside
        the limits is then a breach at time 0, and the run goes on to show whether the plant recovers.
    plant : callable, optional
        Your own plant, which may be nonlinear: ``plant(state, input)`` returns the next state. It is called
        once for each step, with the input that acts then, after any delay. It is also given each of the
        keywords `time`, `mode`, `signal` and `disturbance` (the scenario's w) that it names.
    **options
        Keys of the ``[controller]`` table, which override the problem's.

    Returns
    -------
    Run
        Up to the scenario's end, or to its `failure`. A moving limit that came too late does not end it.

    Raises
    ------
    InputError
        Without `keep_going`, also when the start breaks a constraint, or is too far outside the sets for
        any plan.

    Examples
    --------
    >>> import safehorizon as sh
    >>> from safehorizon.sim import simulate
    >>> def cart_with_drag(state, push):
    ...     position, speed = state
    ...     return position + 0.1 * speed, speed + 0.1 * (push[0] - 0.05 * speed * abs(speed))
    >>> simulate(sh.example_problem("starter"), plant=cart_with_drag).first_unexpected
    0.1
    """
    function = None if plant is None else UserPlant(plant)
    return advised_run(problem_for(sets, as_problem(problem)), sets, options, keep_going, function)


def advised_run(
    problem: Problem,
    sets: InvariantSets | None,
    options: Mapping[str, Any],
    keep_going: bool,
    function: UserPlant | None = None,
) -> Run:
    """As `simulate`, for a problem that has been through `problem_for`."""
    loop, script = _prepared(problem, sets, options)
    start_breach = _start_breach(loop, script, allowed=keep_going)
    if (
        function
        and (script.forecast or loop.measures_disturbances)
        and "disturbance" not in function.keywords
    ):
        told = "scenario.forecast" if script.forecast else "the measured disturbance"
        raise InputError("plant", f"needs a parameter named disturbance, or {told} cannot come true")
    run = loop.drive(script, keep_going=keep_going, function=function, start_breach=start_breach)
    experiment = Experiment(loop, script)
    if sets and run.failure and not len(run.inputs) and (cause := refusal(experiment, sets)):
        raise InputError("scenario.start", cause, problem.file)
    weights = ReferenceWeights(design := loop.controller.design)
    causes = weights.of_cost() + weights.of_scenario(script.references, script.output_references)
    causes.append(weights.of_step(script.schedule.reference, "scenario.schedule"))
    if script.schedule.price and design.weighs_against_prices(None):
        causes.append(PRICE_BESIDE_DEFAULT_WEIGHTS)
    return replace(run, advise=partial(_advice, experiment, run, causes, beyond_horizon(design)))


def _advice(experiment: Experiment, run: Run, unweighted: list[str], out_of_reach: str) -> str:
    """Word all that is amiss with a run. This simulates it again, often many times."""
    causes = [*unweighted, fallback_advice(experiment, run), late_limits_advice(experiment, run)]
    return " ".join(filter(None, [*causes, out_of_reach or shortfall(experiment, run)]))


def run_scenario(problem: Problem, sets: InvariantSets | None, changes: Mapping[str, Any]) -> Run:
    loop, script = _prepared(problem_for(sets, problem), sets, changes)
    _start_breach(loop, script, allowed=False)
    return loop.drive(script, keep_going=False)


def start_refusal(problem: Problem, sets: InvariantSets, changes: Mapping[str, Any]) -> str:
    """Return why the scenario's start has no plan under changed settings, and what would give one."""
    return refusal(Experiment(*_prepared(problem_for(sets, problem), sets, changes)), sets)


def _start_breach(loop: Loop, script: Script, *, allowed: bool) -> str:
    """Return the limit that the start breaks, if any; or refuse such a start."""
    first = Trace(loop.plant, 0, script.start, script.previous_input).rows[0]
    breach = loop.plant.state_limits[script.path[0].source].breach(first)
    if breach and not allowed:
        advice = "`simulate --keep-going` shows whether the plant recovers, with no guarantee until it has"
        raise InputError("scenario.start", f"is outside the safe set: {breach}; {advice}", loop.problem.file)
    return breach


def _prepared(
    problem: Problem, sets: InvariantSets | None, changes: Mapping[str, Any]
) -> tuple[Loop, Script]:
    with located(file=problem.file):
        scenario, plant = scenario_of(problem), Plant(problem.plant, problem.system)
    loop = Loop(problem, sets, changes, plant)
    if loop.measures_disturbances and not loop.takes_forecasts:
        raise InputError(
            "plant", "needs the model's disturbances, since one is declared measured", problem.file
        )
    if scenario.forecast and not loop.takes_forecasts:
        raise InputError(
            "scenario.forecast",
            "needs a disturbance that the model declares, and the plant shares",
            problem.file,
        )
    return loop, script_of(scenario, plant, loop.controller.preview)
