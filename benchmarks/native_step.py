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
import sys
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from time import perf_counter

import numpy as np
from native_cases import CACHE, CASES, Case, Step, closed_loop, controller_of
from native_compiled import FLAGS, build_export, build_qocogen, is_built_lightly, time_export, time_qocogen
from native_libraries import LIBRARIES, Timing, cost_of, posed, precise_clarabel, timed
from threadpoolctl import threadpool_limits

from safehorizon.online import Controller
from safehorizon.online.program import Program
from safehorizon.online.stages import Stages
from safehorizon.values import Array

ROUNDS = 3
STEP, EXPORT, QOCOGEN = "Python step", "Export", "QOCOGEN"
EXPORT_FLAGS = {EXPORT: FLAGS, "Export, plain -O3": ["-O3"]}


@dataclass(frozen=True)
class Measured:
    case: Case
    # A string says why a solver is missing.
    timings: dict[str, Timing | str]
    optimal_costs: Array
    qocogen_built_lightly: bool

    def times(self, solver: str) -> Array:
        """Each step's median over the rounds, which leaves out the operating system's interruptions."""
        timing = self.timings[solver]
        assert isinstance(timing, Timing)
        return np.asarray(np.median(timing.seconds, axis=0))

    def median(self, solver: str) -> float:
        return float(np.median(self.times(solver)))


def time_python_step(controller: Controller, steps: list[Step]) -> tuple[Timing, Array]:
    """Return the timing of the whole call, and each step's input."""
    seconds = np.zeros((ROUNDS, len(steps)))
    for row in seconds:
        results = []
        for k, (state, mode, signals) in enumerate(steps):
            began = perf_counter()
            result = controller.step(state, mode, signals)
            row[k] = perf_counter() - began
            results.append(result)
    programs, n = posed(Program(Stages(controller._tables)), steps), controller._tables.n
    costs = [cost_of(program, result._plan[n:]) for program, result in zip(programs, results, strict=True)]
    return Timing(seconds, np.array(costs)), np.array([result.input for result in results])


def measure(case: Case, cache: Path, build_seconds: float) -> Measured:
    problem, controller = controller_of(case, cache)
    steps, tables = closed_loop(case, problem, controller), controller._tables
    generated = build_qocogen(tables, cache, build_seconds)

    gc.collect()
    gc.disable()
    own, inputs = time_python_step(controller, steps)
    timings: dict[str, Timing | str] = {STEP: own}
    for name, flags in EXPORT_FLAGS.items():
        exported = build_export(controller, cache / "export", flags)
        seconds, exported_inputs = time_export(exported, tables, steps, ROUNDS)
        # The export returns no plan to take a cost from, so it must give the Python step's inputs.
        np.testing.assert_allclose(exported_inputs, inputs, atol=1e-5)
        timings[name] = Timing(seconds, own.costs)
    timings[QOCOGEN] = (
        generated if isinstance(generated, str) else time_qocogen(generated, tables, steps, ROUNDS)
    )
    timings |= {name: timed(make, tables, steps, ROUNDS) for name, make in LIBRARIES.items()}
    gc.enable()
    lightly = isinstance(generated, Path) and is_built_lightly(generated)
    return Measured(case, timings, timed(precise_clarabel, tables, steps, 1).costs, lightly)


def print_table(header: list[str], rows: list[list[str]]) -> None:
    print("", *(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows)), sep="\n")


def microseconds(seconds: float) -> str:
    return f"{seconds * 1e6:.1f}" if seconds < 1e-4 else f"{seconds * 1e6:.0f}"


def verdict(ratio: float, target: float) -> str:
    return f"{ratio:.1f} ({target:g}{'' if ratio >= target else ', missed'})"


def print_ratios(results: list[Measured]) -> None:
    rows = []
    for result in results:
        best, generated = min(LIBRARIES, key=result.median), result.timings[QOCOGEN]
        if not isinstance(generated, str):
            generated = verdict(result.median(QOCOGEN) / result.median(EXPORT), 2)
            generated += "; its ldl.c at -O1" if result.qocogen_built_lightly else ""
        ratio = result.median(best) / result.median(STEP)
        rows.append([result.case.title, best, verdict(ratio, result.case.target), generated])
    print_table(
        ["Case", "Best library", "Its solve / Python step (target)", "QOCOGEN / export (target)"], rows
    )
    by_key = {result.case.key: result for result in results}
    if {"truck1_25", "truck1_250"} <= by_key.keys():
        growth = [
            by_key["truck1_250"].median(own) / by_key["truck1_25"].median(own) for own in (STEP, EXPORT)
        ]
        print(
            "\nHorizon 250 over horizon 25 (target: at most 15): Python {:.1f}, export {:.1f}.".format(
                *growth
            )
        )


def print_times(results: list[Measured]) -> None:
    rows, solvers = [], list(results[0].timings)
    for result in results:
        cells = [
            "-"
            if isinstance(result.timings[solver], str)
            else " / ".join(map(microseconds, np.percentile(result.times(solver), [50, 99, 100])))
            for solver in solvers
        ]
        rows.append([result.case.title, *cells])
    print_table(["Median / 99th percentile / worst, µs", *solvers], rows)


def print_errors(results: list[Measured]) -> None:
    rows, solvers = [], [solver for solver in results[0].timings if solver not in EXPORT_FLAGS]
    for result in results:
        best, cells = result.optimal_costs, []
        for timing in (result.timings[solver] for solver in solvers):
            if isinstance(timing, str):
                cells.append("-")
            else:
                cells.append(f"{np.max(np.abs(timing.costs - best) / np.maximum(np.abs(best), 1)):.0e}")
        rows.append([result.case.title, *cells])
    print_table(["Worst relative error in the cost", *solvers], rows)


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
    results = []
    with threadpool_limits(1):
        for case in CASES:
            if not options.cases or case.key in options.cases:
                print(case.title, file=sys.stderr)
                results.append(measure(case, options.cache.resolve(), options.build_seconds))
    versions = ", ".join(
        f"{name} {version(name)}" for name in ("qoco", "qocogen", "clarabel", "ecos", "cvxpy")
    )
    print(f"{processor()}, one of {os.cpu_count()} cores; Python {platform.python_version()}, {versions}.")
    print_ratios(results)
    print_times(results)
    print_errors(results)


if __name__ == "__main__":
    main()
