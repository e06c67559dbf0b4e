"""The stress campaign: many seeded closed loops that try to break the guarantee."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ... import limits, values
from ...errors import InputError, located
from ...model.problem import Problem, as_problem, plant_caveat, with_controller
from ...model.system import System
from ...offline import compute_sets
from ...sets.invariant import InvariantSets, problem_for, sets_for
from ..closed_loop import NO_PLAN, Loop
from ..plant import Plant
from ..run import FALLBACKS, Run
from ..script import Script
from .attacks import Attacks
from .campaign_result import FailedRun, StressCounts, StressedController, StressResult
from .parallel import Pool

# The steps of a run where the problem has no scenario: as many as in the paper's runs.
_STRESS_STEPS = 150
# A task builds its own controllers, which takes about as long as a few runs.
_FEWEST_RUNS_PER_TASK = 50
# Several tasks for each worker even out their loads.
_TASKS_PER_WORKER = 8


def stress(
    problem: Problem,
    runs: int,
    sets: InvariantSets | None = None,
    *,
    steps: int | None = None,
    seed: int = 0,
    keep: int = 20,
    solver_failures: float = 0.25,
    rival: Problem | System | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
) -> StressResult:
    """Drive safe and classical MPC through the same random and hostile runs.

    Each run starts on the boundary of a stored or a sliding set. Its references move, and its disturbances,
    noise and models are the extreme ones that the system declares. Any moving limits and half-spaces are put
    in the plant's way at short notice: a run fails if it breaks a hard one, which is the looser of what was
    accepted and all that was given since, or if it refuses limits that are no tighter than those.

    Parameters
    ----------
    problem : Problem or System
        The system to attack, with its controller's settings.
    runs : int
        The number of closed loops.
    sets : InvariantSets, optional
        Computed if not given.
    steps : int, optional
        The length of a run: by default the scenario's, or 150.
    seed : int
        It picks the runs.
    keep : int
        The number of failing runs to keep for `StressResult.save`, for each controller.
    solver_failures : float
        The share of the runs in which a safe controller's solver fails at random steps.
    rival : Problem or System, optional
        A further safe controller for the same runs, with sets of its own: one that declares less
        uncertainty, for example. It needs the same modes and sensors. A System takes the problem's settings.
    workers, scheduler, progress
        As for `bench`.

    Returns
    -------
    StressResult
        Each controller's counts, and the failing runs that were kept.

    Examples
    --------
    >>> import safehorizon as sh
    >>> from safehorizon.sim import stress
    >>> stress(sh.example_problem("starter"), 3, workers=1).safe.breaches
    0
    """
    problem, pool = problem_for(sets, as_problem(problem)), Pool(workers, scheduler, progress)
    scenario = problem.scenario
    if steps is None:
        steps = scenario.steps if scenario else _STRESS_STEPS
    numbers = range(values.integer(runs, "runs", 1, limits.RUNS))
    steps = values.integer(steps, "steps", 1, limits.STEPS)
    seed, keep = values.integer(seed, "seed", 0), values.integer(keep, "keep", 0)
    if (share := values.number(solver_failures, "solver_failures")) > 1:
        raise InputError("solver_failures", f"is {share:g}; expected a share of the runs, from 0 to 1")
    # A plant that the model covers is just one of those that the guarantee is for, so all are attacked.
    plant = problem.plant if plant_caveat(problem) else problem.system
    other = None if rival is None else _checked_rival(rival, problem, plant)
    sets = compute_sets(problem, progress=progress) if sets is None else sets_for(sets, problem.system)
    controllers = {"safe": StressedController(problem, sets), "classical": StressedController(problem, None)}
    if other:
        controllers["rival"] = StressedController(other, compute_sets(other, progress=progress))

    size = max(_FEWEST_RUNS_PER_TASK, -(-len(numbers) // (_TASKS_PER_WORKER * pool.size)))
    tasks = [
        (controllers, plant, numbers[first : first + size], steps, seed, keep, share)
        for first in numbers[::size]
    ]
    totals: Counter[tuple[str, str]] = Counter()
    kept: dict[str, list[FailedRun]] = {name: [] for name in controllers}
    for counts, failed in pool.map(_run_batch, tasks, "batches of runs"):
        totals.update(counts)
        for run in failed:
            if len(kept[run.controller]) < keep:
                kept[run.controller].append(run)
    found = {
        name: StressCounts(**{key: count for (owner, key), count in totals.items() if owner == name})
        for name in controllers
    }
    failures = tuple(run for own in kept.values() for run in own)
    return StressResult(
        found["safe"], found["classical"], failures, controllers, plant, rival=found.get("rival")
    )


def _checked_rival(rival: Problem | System, problem: Problem, plant: System) -> Problem:
    with located("rival"):
        given = (
            Problem(rival, controller=vars(problem.controller))
            if isinstance(rival, System)
            else as_problem(rival)
        )
        # It meets the same moving limits.
        moving = {key: getattr(problem.controller, key) for key in ("moving_limits", "half_spaces")}
        given = with_controller(given, moving) if any(moving.values()) else given
        Problem(given.system, plant=plant)
        Plant(plant, given.system)
    ours, theirs = (own.system.sensors.measured if own.system.sensors else () for own in (problem, given))
    if theirs and theirs != ours:
        measured = ", ".join(ours) or "the true state"
        raise InputError("rival.sensors.measured", f"must be the problem's, which measures {measured}")
    return given


def _run_batch(
    controllers: Mapping[str, StressedController],
    system: System,
    numbers: range,
    steps: int,
    seed: int,
    keep: int,
    solver_failures: float,
) -> tuple[Counter[tuple[str, str]], list[FailedRun]]:
    problem, sets = controllers["safe"]
    assert sets is not None
    plant = Plant(system, problem.system)
    loops = {name: Loop(*controller, {}, plant) for name, controller in controllers.items()}
    horizon = min(loop.options.horizon for loop in loops.values())
    attacks = Attacks(loops["safe"], sets, steps, solver_failures, horizon)
    counts: Counter[tuple[str, str]] = Counter()
    failed = []
    for number in numbers:
        script, plant, dynamics = attacks.draw(np.random.default_rng([seed, number]), hostile=number % 3 > 0)
        # The adversary reacts to whichever controller runs first; the others then meet the same script.
        first = "classical" if number % 3 == 2 else "safe"
        runs = {}
        for name in sorted(loops, key=lambda name: name != first):
            loops[name].plant = plant
            run = loops[name].drive(script, keep_going=True)
            # Many of the limits are meant to come too late, and nothing was promised about those.
            runs[name] = replace(run, failure=None) if run.failure and run.failure.late else run
        for name, run in runs.items():
            counts.update({(name, key): count for key, count in _counts(run, script).items()})
            if run.failure and counts[name, "failed_runs"] <= keep:
                failed.append((name, number, str(run.failure), script, dynamics))
    preview = max(loop.controller.preview for loop in loops.values())
    return counts, [
        FailedRun(name, number, failure, loops[name].scenario_table(script.finished(preview)), dynamics)
        for name, number, failure, script, dynamics in failed
    ]


def _counts(run: Run, script: Script) -> dict[str, int]:
    return {
        "runs": 1,
        "steps": len(run.inputs),
        "breaches": int(run.failure is not None and run.failure.kind == "breach"),
        "infeasible": sum(map(run.statuses.count, NO_PLAN)),
        "fallbacks": run.fallbacks - sum(run.statuses[k] in FALLBACKS for k in run.solver_failures),
        "failed_runs": int(run.failure is not None),
        "solver_failures": len(run.solver_failures),
        "unexpected": run.as_expected.count(False),
        "misestimates": run.misestimates,
        "limits_accepted": sum(kept and k in script.limits for k, kept in enumerate(run.limits_kept)),
        "late_steps": run.limit_outcomes.count("late"),
        "over_plan_steps": run.limit_outcomes.count("over_plan"),
        "unaccepted_steps": run.limits_kept.count(False),
    }
