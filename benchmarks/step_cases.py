"""The cases of step_speed.py: the states that every solver is given, and the problems posed at them."""

import hashlib
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import clarabel
import numpy as np
from scipy.sparse import csc_matrix

import safehorizon as sh
from safehorizon.model.problem import scenario_of
from safehorizon.offline import compute_sets
from safehorizon.online import Controller
from safehorizon.online.backends.program import ConicProgram
from safehorizon.values import Array

CACHE = Path(__file__).resolve().parents[1] / "build" / "benchmark"

_MOST_STEPS = 1000


class Step(NamedTuple):
    """The arguments of one step."""

    state: Array
    mode: str
    signals: list[str]
    reference: Array | None


@dataclass(frozen=True)
class Case:
    """A problem and its sets, at one horizon."""

    title: str
    problem: sh.Problem
    sets: sh.InvariantSets
    options: dict[str, Any]

    def controller(self, *, safe: bool = True, **options: Any) -> Controller:
        return Controller(self.problem, self.sets if safe else None, **self.options, **options)


def case_named(name: str, cache: Path) -> Case:
    """Read "FILE" or "FILE:HORIZON", where a shipped problem's name may stand for a file."""
    source, _, horizon = name.partition(":")
    file = Path(source)
    problem = sh.load_problem(file) if file.is_file() else sh.example_problem(source)
    key = hashlib.sha256(file.read_bytes() if file.is_file() else source.encode()).hexdigest()[:12]
    saved = cache / f"sets-{key}.json"
    if not saved.exists():
        cache.mkdir(parents=True, exist_ok=True)
        with warnings.catch_warnings(action="ignore"):
            compute_sets(problem).save(saved)
    sets, options = sh.load_sets(saved, problem), {"horizon": int(horizon)} if horizon else {}
    steps = Controller(problem, sets, **options).horizon
    return Case(f"{file.stem} ({len(problem.system.states)}, {steps})", problem, sets, options)


def closed_loop(case: Case) -> list[Step]:
    """Run the safe controller through the scenario, with each disturbance at a random extreme."""
    if case.problem.system.sensors is not None:
        raise SystemExit(f"{case.title}: the peers have no observer; time it without its [sensors] table")
    scenario, controller, rng = scenario_of(case.problem), case.controller(), np.random.default_rng(0)
    edges = scenario.path(case.problem.system, scenario.steps + controller.preview)
    state, reference, steps = scenario.start, None, []
    for k, edge in enumerate(edges[: min(scenario.steps, _MOST_STEPS)]):
        reference = scenario.references.get(k, reference)
        signals = [ahead.signal for ahead in edges[k : k + controller.preview]]
        steps.append(Step(state, edge.source, signals, reference))
        result = controller.step(state, edge.source, signals, reference=reference)
        if result.status != "solved":
            raise RuntimeError(f"{case.title}: step {k} gave {result}")
        gust = rng.choice([-1.0, 1.0], edge.G.shape[1])
        state = edge.A @ state + edge.B @ result.input + edge.c + edge.G @ gust
    return steps


def jumps(steps: list[Step]) -> list[int]:
    """Draw steps of a run at random, in proportion to how far the state moves. None follows the last."""
    moves = np.linalg.norm(np.diff([step.state for step in steps], axis=0), axis=1)
    rng, drawn = np.random.default_rng(0), [0]
    while len(drawn) < len(steps):
        chances = moves * (np.abs(np.arange(len(moves)) - drawn[-1]) > 1) + 1e-300
        drawn.append(rng.choice(len(moves), p=chances / chances.sum()))
    return drawn


class Posed(NamedTuple):
    """A copy of one step's ConicProgram, with the size of its stages."""

    P: csc_matrix
    q: Array
    A: csc_matrix
    b: Array
    equalities: int
    inequalities: int
    cones: list[int]
    revision: int
    n: int
    m: int


def clarabel_solver(program: Posed | ConicProgram, **changes: Any) -> Any:
    settings = clarabel.DefaultSettings()
    for name, value in {"verbose": False, "max_threads": 1, **changes}.items():
        setattr(settings, name, value)
    cones = [clarabel.ZeroConeT(program.equalities), clarabel.NonnegativeConeT(program.inequalities)]
    cones += map(clarabel.SecondOrderConeT, program.cones)
    return clarabel.DefaultSolver(program.P, program.q, program.A, program.b, cones, settings)


class _Recorder:
    """A back end that keeps what it is asked to solve."""

    def __init__(self, program: ConicProgram, record: list[Posed]) -> None:
        self._program, self._record = program, record

    def reset(self) -> None:
        """It has nothing to forget."""

    def solve(self, _: float) -> tuple[str, Array]:
        p, sizes = self._program, self._program.sizes
        tight = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-11)
        answer = np.array(clarabel_solver(p, **tight).solve().x)
        shape = p.equalities, p.inequalities, p.cones, p.revision, sizes.n, sizes.m
        self._record.append(Posed(p.P, p.q, p.A, p.b, *shape))
        return "solved", answer


def posed(case: Case, steps: list[Step], *, safe: bool) -> list[Posed]:
    """Return the scaled problem that the controller poses at each step."""
    record: list[Posed] = []
    controller, programs = case.controller(safe=safe, backend=lambda p: _Recorder(p, record)), []
    for step in steps:
        record.clear()
        controller.step(*step[:3], reference=step.reference)
        programs.append(record[0])
    return programs
