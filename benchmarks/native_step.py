"""Time the native step beside other solvers, on the same closed-loop states, and print Markdown tables.

    python benchmarks/native_step.py [--cache DIR] [--cases truck1_3 masses_8] [--build-seconds 1800]

It needs the `benchmarks` extra, make and a C compiler. The first run computes sets and builds QOCOGEN's
solvers, which takes long; both are cached.
"""

import argparse
import gc
import os
import platform
import re
from collections.abc import Callable, Sequence
from functools import partial
from importlib.metadata import version
from itertools import product
from pathlib import Path
from time import perf_counter

import numpy as np
from native_cases import CACHE, CASES, Case, closed_loop, controller_of
from native_compiled import FLAGS, build_export, build_qocogen, is_built_lightly, time_export, time_qocogen
from native_libraries import LIBRARIES, Timing, costs_of, library_round, precise_clarabel
from threadpoolctl import threadpool_limits
from tqdm import tqdm

ROUNDS = 4
STEP, EXPORT, QOCOGEN = "Python step", "Export", "QOCOGEN"
EXPORT_FLAGS = {EXPORT: FLAGS, "Export, plain -O3": ["-O3"]}
SOLVERS = (STEP, *EXPORT_FLAGS, QOCOGEN, *LIBRARIES)


class Trial:
    """One case, ready for every solver, and the times so far."""

    def __init__(self, case: Case, cache: Path, build_seconds: float) -> None:
        problem, self._controller = controller_of(case, cache)
        tables, steps = self._controller._tables, closed_loop(case, problem, self._controller)
        self.case, self._steps = case, steps
        self.optimal_costs = library_round(precise_clarabel, tables, steps)().costs
        self._rounds = {name: library_round(make, tables, steps) for name, make in LIBRARIES.items()}
        self._rounds[STEP] = self._python_round
        for index, (name, flags) in enumerate(EXPORT_FLAGS.items()):
            driver = build_export(self._controller, cache / f"export-{case.key}-{index}", flags)
            self._rounds[name] = partial(self._export_round, driver)
        generated = build_qocogen(tables, cache, build_seconds)
        if isinstance(generated, str):
            self.qocogen_note = generated
        else:
            self.qocogen_note = "; its ldl.c at -O1" if is_built_lightly(generated) else ""
            self._rounds[QOCOGEN] = partial(time_qocogen, generated, tables, steps)
        self.timings: dict[str, Timing] = {}

    def _python_round(self) -> Timing:
        controller, seconds, results = self._controller, [], []
        for state, mode, signals in self._steps:
            began = perf_counter()
            result = controller.step(state, mode, signals)
            seconds.append(perf_counter() - began)
            results.append(result)
        self._inputs, tables = np.array([result.input for result in results]), controller._tables
        answers = (result._plan[tables.n :] for result in results)
        return Timing(np.array(seconds), costs_of(answers, tables, self._steps))

    def _export_round(self, driver: Path) -> Timing:
        seconds, inputs = time_export(driver, self._controller._tables, self._steps)
        # The export returns no plan to take a cost from, so it must give the Python step's inputs.
        np.testing.assert_allclose(inputs, self._inputs, atol=1e-5)
        return Timing(seconds, self.timings[STEP].costs)

    def run(self, solver: str) -> None:
        """Keep each step's fastest time, which leaves out what else the machine was doing."""
        if solver in self._rounds:
            new = self._rounds[solver]()
            self.timings[solver] = Timing(
                np.minimum(new.seconds, self.timings.get(solver, new).seconds), new.costs
            )

    def median(self, solver: str) -> float:
        return float(np.median(self.timings[solver].seconds))


def print_table(header: list[str], rows: list[list[str]]) -> None:
    print("", *(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows)), sep="\n")


def microseconds(seconds: float) -> str:
    return f"{seconds * 1e6:.1f}" if seconds < 1e-4 else f"{seconds * 1e6:.0f}"


def verdict(ratio: float, target: float) -> str:
    return f"{ratio:.1f} ({target:g}{'' if ratio >= target else ', missed'})"


def print_ratios(trials: list[Trial]) -> None:
    rows = []
    for trial in trials:
        best, generated = min(LIBRARIES, key=trial.median), trial.qocogen_note
        if QOCOGEN in trial.timings:
            generated = verdict(trial.median(QOCOGEN) / trial.median(EXPORT), 2) + generated
        ratio = trial.median(best) / trial.median(STEP)
        rows.append([trial.case.title, best, verdict(ratio, trial.case.target), generated])
    print_table(
        ["Case", "Best library", "Its solve / Python step (target)", "QOCOGEN / export (target)"], rows
    )
    by_key = {trial.case.key: trial for trial in trials}
    if {"truck1_25", "truck1_250"} <= by_key.keys():
        step, export = (
            by_key["truck1_250"].median(own) / by_key["truck1_25"].median(own) for own in (STEP, EXPORT)
        )
        print(f"\nHorizon 250 over horizon 25 (target: at most 15): Python {step:.1f}, export {export:.1f}.")


def percentiles(_: Trial, timing: Timing) -> str:
    return " / ".join(map(microseconds, np.percentile(timing.seconds, [50, 99, 100])))


def worst_error(trial: Trial, timing: Timing) -> str:
    best = trial.optimal_costs
    return f"{np.max(np.abs(timing.costs - best) / np.maximum(np.abs(best), 1)):.0e}"


def print_by_solver(
    title: str, trials: list[Trial], solvers: Sequence[str], cell: Callable[[Trial, Timing], str]
) -> None:
    rows = [
        [t.case.title, *(cell(t, t.timings[s]) if s in t.timings else "-" for s in solvers)] for t in trials
    ]
    print_table([title, *solvers], rows)


def processor() -> str:
    info = Path("/proc/cpuinfo")
    match = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return match[1] if match else platform.processor()


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--cache", type=Path, default=CACHE)
    parser.add_argument("--cases", nargs="+", choices=[case.key for case in CASES], help="all by default")
    parser.add_argument("--build-seconds", type=float, default=1800, help="the limit for each QOCOGEN build")
    options = parser.parse_args()
    options.cache.mkdir(parents=True, exist_ok=True)
    cases = [case for case in CASES if not options.cases or case.key in options.cases]
    with threadpool_limits(1):
        trials = [
            Trial(case, options.cache.resolve(), options.build_seconds)
            for case in tqdm(cases, "building", disable=None)
        ]
        # A solver's rounds lie far apart in time, so that a slow spell of the machine spoils only one.
        for _, solver, trial in tqdm(list(product(range(ROUNDS), SOLVERS, trials)), "timing", disable=None):
            gc.disable()
            trial.run(solver)
            gc.enable()
    versions = ", ".join(
        f"{name} {version(name)}" for name in ("qoco", "qocogen", "clarabel", "ecos", "cvxpy")
    )
    print(f"{processor()}, one of {os.cpu_count()} cores; Python {platform.python_version()}, {versions}.")
    print_ratios(trials)
    print_by_solver("Median / 99th percentile / worst, µs", trials, SOLVERS, percentiles)
    print_by_solver("Worst relative error in the cost", trials, (STEP, QOCOGEN, *LIBRARIES), worst_error)


if __name__ == "__main__":
    main()
