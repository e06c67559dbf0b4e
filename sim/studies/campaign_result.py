"""What a stress campaign found: its counts, its verdict, and its failing runs as files."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from ...io.files import PathName
from ...io.problem_file import save_problem
from ...model.dynamics import Dynamics
from ...model.problem import Problem, plant_caveat
from ...model.system import System
from ...sets.invariant import InvariantSets
from ..advice.fallbacks import FREQUENT_FALLBACKS
from ..output.tabular import aligned

# The first six are always shown, and the others where they are not 0.
_TITLES = {
    "runs": "runs",
    "steps": "steps",
    "breaches": "breaches",
    "infeasible": "infeasible steps",
    "fallbacks": "fallback steps",
    "failed_runs": "failed runs",
    "solver_failures": "solver failures",
    "unexpected": "unexpected steps",
    "misestimates": "misestimates",
    "limits_accepted": "limits accepted",
    "unaccepted_steps": "unaccepted steps",
}


@dataclass(frozen=True)
class StressCounts:
    """One controller's totals over a campaign.

    Attributes
    ----------
    runs, steps : int
        How many of each it made.
    breaches : int
        Runs that ended with a broken constraint.
    infeasible : int
        Steps with no plan, at which the best effort was applied.
    fallbacks : int
        Steps that applied the previous plan or the control law, though their solver was left to work.
    failed_runs : int
        Runs with a breach or an infeasible step, or that refused limits no tighter than the hard ones.
    solver_failures : int
        Steps at which the campaign made the solver fail.
    unexpected : int
        Steps whose result was not `as_expected`.
    misestimates : int
        Steps at which the true state was outside the estimate's bounds.
    limits_accepted : int
        Changes of the moving limits that were accepted at once.
    unaccepted_steps : int
        Steps whose moving limits were not accepted.
    over_plan_steps : int
        Those of them that kept the limits over the plan, but could not for ever.
    late_steps : int
        Those of them whose limits came too late, so that the plant passed them. That is no failure.
    """

    runs: int
    steps: int
    breaches: int
    infeasible: int
    fallbacks: int
    failed_runs: int
    solver_failures: int = 0
    unexpected: int = 0
    misestimates: int = 0
    limits_accepted: int = 0
    unaccepted_steps: int = 0
    over_plan_steps: int = 0
    late_steps: int = 0


class StressedController(NamedTuple):
    """One of a campaign's controllers: classical MPC if it has no sets."""

    problem: Problem
    sets: InvariantSets | None


class FailedRun(NamedTuple):
    """What is kept of a run that failed, so that it can be saved and replayed."""

    controller: str
    number: int
    failure: str
    scenario: dict[str, Any]
    # The one plant that was drawn for this run, if any.
    dynamics: Mapping[str, Dynamics] | None


@dataclass(frozen=True, repr=False)
class StressResult:
    """The counts of a campaign. ``print(result)`` gives the table and the verdict.

    Attributes
    ----------
    safe, classical : StressCounts
        The totals of each controller.
    rival : StressCounts or None
        Those of the rival, if there is one.
    """

    safe: StressCounts
    classical: StressCounts
    _failed: tuple[FailedRun, ...]
    _controllers: Mapping[str, StressedController]
    _plant: System
    rival: StressCounts | None = field(default=None, kw_only=True)

    @property
    def verdict(self) -> str:
        """What the counts say, in plain words."""
        safe, classical, rival = self.safe, self.classical, self.rival
        if safe.failed_runs:
            lines = [
                f"Safe MPC failed in {safe.failed_runs} of {safe.runs} runs, {safe.breaches} with a breach."
            ]
        else:
            lines = [f"Safe MPC kept every constraint in {safe.steps} steps."]
        if safe.limits_accepted or safe.unaccepted_steps:
            lines.append(f"It accepted {safe.limits_accepted} changes of the moving limits at once.")
        if safe.unaccepted_steps:
            lines.append(
                f"In {safe.unaccepted_steps} steps it did not accept them, and was held to the looser of old "
                f"and new. In {safe.over_plan_steps} of those they were kept over the plan, but could not be "
                f"kept for ever; in {safe.late_steps} they came too late and were passed."
            )
        if safe.solver_failures:
            lines.append(f"Its solver was made to fail in {safe.solver_failures} steps.")
        if safe.fallbacks > FREQUENT_FALLBACKS * (safe.steps - safe.solver_failures):
            lines.append(
                f"It fell back in {safe.fallbacks} steps, most of those at which its solver was called."
            )
        if safe.misestimates:
            lines.append(f"Its estimate was outside its bounds in {safe.misestimates} steps.")
        lines.append(f"Classical MPC breached in {classical.breaches} of the same {classical.runs} runs.")
        if rival:
            lines.append(f"The rival breached in {rival.breaches} of them.")
        lines.append(plant_caveat(self._controllers["safe"].problem))
        return "\n".join(filter(None, lines))

    def __str__(self) -> str:
        counts = {name: vars(getattr(self, name)) for name in self._controllers}
        keys = [key for i, key in enumerate(_TITLES) if i < 6 or any(own[key] for own in counts.values())]
        rows = [[name, *(str(own[key]) for key in keys)] for name, own in counts.items()]
        return f"{aligned([['controller', *(_TITLES[key] for key in keys)], *rows])}\n\n{self.verdict}"

    def save(self, directory: PathName) -> list[Path]:
        """Write each failing run that was kept as a problem file, beside the sets, and return their paths."""
        paths, sets_files = [], {"safe": "sets.json", "rival": "rival-sets.json"}
        for name, (_, sets) in self._controllers.items():
            if sets and any(run.controller == name for run in self._failed):
                sets.save(Path(directory) / sets_files[name])
        for run in self._failed:
            paths.append(Path(directory) / f"{run.controller}-{run.number}.toml")
            choice = f"--sets {sets_files[run.controller]}" if run.controller in sets_files else "--unsafe"
            replay = f"safehorizon simulate {paths[-1].name} {choice} --keep-going"
            save_problem(
                self._replayed(run),
                run.scenario,
                paths[-1],
                f"{run.failure}\nReplay in this folder: {replay}",
            )
        return paths

    def _replayed(self, run: FailedRun) -> Problem:
        """Return the run's problem, with the plant that it was driven on."""
        problem, plant = self._controllers[run.controller].problem, self._plant
        if run.dynamics is None and plant is problem.plant:
            return problem
        if run.dynamics is not None:
            kept = {key: getattr(plant, key) for key in ("dt", "outputs", "input_delay", "states", "inputs")}
            plant = System(run.dynamics, plant.modes, plant.transitions, display=plant.display, **kept)
        changed = Problem(problem.system, controller=vars(problem.controller), plant=plant)
        if problem.document is None or plant is not problem.system:
            return changed
        return changed.with_source(problem.file, {k: v for k, v in problem.document.items() if k != "plant"})
