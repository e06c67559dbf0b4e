"""Time a step beside other solvers, on the same states, and print Markdown tables.

    python benchmarks/step_speed.py                        # the shipped problems
    python benchmarks/step_speed.py plant.toml truck:25    # any problem files, with a horizon if wanted

It needs the `benchmarks` extra, make and a C compiler. Sets, QOCOGEN's solvers and TinyMPC's environment
are cached.
"""

import argparse
import gc
import os
import platform
import re
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from importlib.metadata import version
from itertools import product
from pathlib import Path
from time import perf_counter

import numpy as np
from step_cases import CACHE, Case, Step, case_named, closed_loop, jumps, posed
from step_compiled import build_export, build_qocogen, time_export, time_qocogen
from step_conic import time_clarabel, time_qoco
from step_quadratic import Answers, Quadratic, condensed, quadratic, time_daqp, time_hpipm, time_piqp
from step_tinympc import own_python, time_tinympc, tuned
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from safehorizon.online import Controller
from safehorizon.values import Array

SHIPPED = (
    "aircraft",
    "cruise-control",
    "quadcopter",
    "truck:3",
    "truck:25",
    "truck-grade:3",
    "truck-grade:25",
)
SAFE, COLD, CLASSICAL, EXPORT = "Safe step", "Cold", "Classical step", "Export"
QUADRATIC, CONIC = ("DAQP", "HPIPM", "PIQP", "TinyMPC"), ("QOCOGEN", "QOCO", "Clarabel")

# The first rounds time every solver. The others, which cost little, only those that take microseconds.
FULL_ROUNDS, ROUNDS = 2, 16
QUICK = (SAFE, COLD, CLASSICAL, EXPORT, "DAQP")


def time_steps(controller: Controller, steps: list[Step], *, cold: bool = False) -> Answers:
    """The whole call, with the check. The inputs are scaled to [-1, 1], as the peers' are."""
    seconds, results, design = [], [], controller.design
    controller.reset()
    for state, mode, signals, reference in steps:
        if cold:
            controller.reset()
        began = perf_counter()
        result = controller.step(state, mode, signals, reference=reference)
        seconds.append(perf_counter() - began)
        results.append(result)
    inputs = np.full((len(steps), design.tables.sizes.m), np.nan)
    for row, step, result in zip(inputs, steps, results, strict=True):
        edge, own = design.first_edge(step.mode, step.signals), len(result.input)
        if result.status == "solved":
            row[:own] = (result.input - edge.shift[:own]) / np.where(edge.scale[:own], edge.scale[:own], 1)
    return Answers(np.array(seconds), inputs)


class Trial:
    """One case's steps, ready for every solver, and the times so far."""

    def __init__(self, case: Case, steps: list[Step], problems: list[Quadratic]) -> None:
        self.title, self.problems, safe = case.title, problems, case.controller(backend="native")
        self.rounds: dict[str, Callable[[], Answers | Array]] = {
            SAFE: partial(time_steps, safe, steps),
            COLD: partial(time_steps, safe, steps, cold=True),
            CLASSICAL: partial(time_steps, case.controller(safe=False, backend="native"), steps),
            "DAQP": partial(time_daqp, problems, list(map(condensed, problems))),
            "HPIPM": partial(time_hpipm, problems),
            "PIQP": partial(time_piqp, problems),
        }
        self.seconds: dict[str, Array] = {}
        self.inputs: dict[str, Array] = {}
        self.penalty = "-"

    def run(self, solver: str) -> None:
        """Keep each step's fastest time, which leaves out what else the machine was doing."""
        if solver in self.rounds:
            new = self.rounds[solver]()
            if isinstance(new, Answers):
                new, self.inputs[solver] = new
            self.seconds[solver] = np.minimum(new, self.seconds.get(solver, new))

    def ratio(self, first: str, second: str, statistic: Callable[[Array], float] = np.median) -> float:
        return statistic(self.seconds[first]) / statistic(self.seconds[second])

    def times(self, solver: str, ends: Sequence[int] = (50, 100)) -> str:
        if solver not in self.seconds:
            return "-"
        times = 1e6 * np.percentile(self.seconds[solver], ends)
        return " / ".join(f"{time:.1f}" if time < 10 else f"{time:.0f}" for time in times)

    def disagreement(self, solver: str, statistic: Callable[[Array], float] = np.nanmax) -> str:
        """How far a first input is from the classical step's, as a share of its range."""
        gaps = np.abs(self.inputs.get(solver, np.nan) - self.inputs[CLASSICAL])
        return f"{statistic(gaps) / 2:.0e}" if np.isfinite(gaps).any() else "-"


def add_conic_solvers(trial: Trial, case: Case, steps: list[Step], options: argparse.Namespace) -> None:
    programs, controller = posed(case, steps, safe=True), case.controller(backend="native")
    export = build_export(controller, options.cache, case.title)
    trial.rounds[EXPORT] = partial(time_export, export, controller, steps)
    trial.rounds["QOCO"] = partial(time_qoco, programs)
    trial.rounds["Clarabel"] = partial(time_clarabel, programs)
    if options.qocogen and (driver := build_qocogen(programs, options.cache, options.qocogen)):
        trial.rounds["QOCOGEN"] = partial(time_qocogen, driver, programs)


def add_tinympc(trials: tuple[Trial, Trial], case: Case, python: Path) -> None:
    """Its penalty is tuned on the closed loop."""
    tables, loop = case.controller(safe=False).design.tables, trials[0]
    loop.run(CLASSICAL)
    scale = np.append(tables.modes[0].scale, tables.edges[0].scale)
    if tuning := tuned(python, loop.problems, scale, loop.inputs[CLASSICAL]):
        for trial in trials:
            trial.rounds["TinyMPC"] = partial(time_tinympc, tuning, trial.problems)
            trial.penalty = f"{tuning.penalty:.2g}"


def prepared(case: Case, options: argparse.Namespace) -> tuple[Trial, Trial]:
    """Return the trials of the closed loop and of the jumps."""
    steps = closed_loop(case)
    problems, drawn = list(map(quadratic, posed(case, steps, safe=False))), jumps(steps)
    trials = (
        Trial(case, steps, problems),
        Trial(case, [steps[k] for k in drawn], [problems[k] for k in drawn]),
    )
    if not options.quick:
        add_conic_solvers(trials[0], case, steps, options)
    if options.tinympc:
        add_tinympc(trials, case, options.tinympc)
    return trials


@contextmanager
def silenced() -> Iterator[None]:
    """HPIPM prints from C."""
    sys.stdout.flush()
    saved = os.dup(1)
    with Path(os.devnull).open("w") as nowhere:
        os.dup2(nowhere.fileno(), 1)
    try:
        yield
    finally:
        os.dup2(saved, 1)
        os.close(saved)


def print_table(title: str, trials: list[Trial], columns: dict[str, Callable[[Trial], str]]) -> None:
    rows = [[trial.title, *(cell(trial) for cell in columns.values())] for trial in trials]
    lines = [title, *columns], ["---"] * (1 + len(columns)), *rows
    print("", *(f"| {' | '.join(line)} |" for line in lines), sep="\n")


def print_against_daqp(title: str, trials: list[Trial]) -> None:
    columns = {solver: partial(Trial.times, solver=solver) for solver in (SAFE, CLASSICAL, *QUADRATIC)}
    columns["Safe / DAQP"] = lambda trial: f"{trial.ratio(SAFE, 'DAQP'):.2f}"
    columns["Slowest, warm / cold"] = lambda trial: f"{trial.ratio(SAFE, COLD, np.max):.2f}"
    print_table(title, trials, columns)
    for name, statistic in (("medians", np.median), ("means", np.mean), ("slowest steps", np.max)):
        mean = np.exp(np.mean([np.log(trial.ratio(SAFE, "DAQP", statistic)) for trial in trials]))
        print(f"\nSafe step / DAQP, geometric mean over the {name}: {mean:.2f}")


def print_results(loops: list[Trial], jumping: list[Trial]) -> None:
    info = Path("/proc/cpuinfo")
    match = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    versions = ", ".join(f"{name} {version(name)}" for name in ("daqp", "casadi", "piqp", "qoco", "clarabel"))
    print(f"{match[1] if match else platform.processor()}; Python {platform.python_version()}, {versions}.")
    print_against_daqp("Closed loop, median / slowest µs", loops)
    print_against_daqp("Jumps, median / slowest µs", jumping)
    columns = {solver: partial(Trial.times, solver=solver, ends=[50]) for solver in (SAFE, EXPORT, *CONIC)}
    columns["QOCO / safe"] = lambda trial: f"{trial.ratio('QOCO', SAFE):.0f}"
    if "QOCO" in loops[0].seconds:
        print_table("The safe problem, median µs", loops, columns)
    columns = {solver: partial(Trial.disagreement, solver=solver) for solver in (*QUADRATIC, SAFE)}
    columns["TinyMPC, median"] = partial(Trial.disagreement, solver="TinyMPC", statistic=np.nanmedian)
    columns["Its penalty"] = lambda trial: trial.penalty
    print_table("Largest difference from the classical step's input, in ranges", loops, columns)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("cases", nargs="*", default=SHIPPED, metavar="FILE[:HORIZON]")
    parser.add_argument("--cache", type=Path, default=CACHE)
    parser.add_argument(
        "--qocogen", type=float, default=0, metavar="SECONDS", help="allow each build so long"
    )
    parser.add_argument(
        "--tinympc",
        nargs="?",
        const="",
        metavar="PYTHON",
        help="add TinyMPC, from this Python or from an environment that is made in the cache",
    )
    parser.add_argument("--quick", action="store_true", help="leave out the interior-point solvers")
    options = parser.parse_args()
    options.cache = options.cache.resolve()
    if options.tinympc is not None:
        options.tinympc = Path(options.tinympc or own_python(options.cache))
    with threadpool_limits(1), silenced():
        cases = (case_named(name, options.cache) for name in tqdm(options.cases, "preparing", disable=None))
        loops, jumping = map(list, zip(*(prepared(case, options) for case in cases), strict=True))
        everything = dict.fromkeys((*QUICK, "TinyMPC") if options.quick else (*QUICK, *QUADRATIC, *CONIC))
        solvers = [name for k in range(ROUNDS) for name in (everything if k < FULL_ROUNDS else QUICK)]
        # A solver's rounds lie far apart in time, so that a slow spell of the machine spoils only one.
        for solver, trial in tqdm(list(product(solvers, loops + jumping)), "timing", disable=None):
            gc.disable()
            # The first call after other work finds the processor's caches cold.
            for _ in range(2 if solver in QUICK else 1):
                trial.run(solver)
            gc.enable()
    print_results(loops, jumping)


if __name__ == "__main__":
    main()
