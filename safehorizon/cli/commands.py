"""What each command does. Each returns its exit status."""

import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from ..core.rays import rays_text
from ..errors import InputError
from ..io.files import check_writable, write_file
from ..io.problem_file import example_path, load_problem, parse_override
from ..io.sets_file import load_sets
from ..model.problem import Problem, plant_caveat, scenario_of
from ..plants.built_in import built_in_of
from ..plants.route import Route
from ..sets.invariant import InvariantSets, problem_for

# The sizes of more modes than this would bury the summary.
_MODES_LISTED = 12
_SIZE_MEANINGS = {"ellipsoid": "logarithm of the product of the semi-axes", "polytope": "volume"}


def _progress() -> bool:
    return sys.stderr.isatty()


def _where(arguments: Namespace) -> dict[str, Any]:
    return {"workers": arguments.workers, "scheduler": arguments.scheduler, "progress": _progress()}


def _problem(arguments: Namespace, *outputs: Path | None) -> Problem:
    """Read the problem, and refuse output files that cannot be written or would replace an input."""
    problem = load_problem(arguments.problem, dict(map(parse_override, arguments.overrides)))
    files = (
        arguments.problem,
        getattr(arguments, "sets", None),
        problem.scenario and problem.scenario.schedule.file,
    )
    inputs = [Path(name).resolve() for name in files if name]
    for path in filter(None, outputs):
        check_writable(path)
        if path.resolve() in inputs:
            raise InputError("", "is also an input of this command, and would be lost", path)
    return problem


def _given_sets(arguments: Namespace, problem: Problem) -> InvariantSets | None:
    return None if getattr(arguments, "sets", None) is None else load_sets(arguments.sets, problem)


def _sets(arguments: Namespace, problem: Problem) -> InvariantSets:
    if given := _given_sets(arguments, problem):
        return given
    from ..offline import compute_sets

    return compute_sets(problem, progress=_progress())


def _summary(sets: InvariantSets) -> str:
    system = sets.system
    kind = sets[next(iter(system.modes))].kind
    proof = "exact" if sets.certificate == "exact" else "marginal (holds only within a relative 1e-9)"
    if not sets.lasting:
        proof += "; NO GUARANTEE, since that error may grow from step to step"
    counts = {kind: len(system.modes), "transition": len(system.transitions)}
    counted = ", ".join(f"1 {noun}" if count == 1 else f"{count} {noun}s" for noun, count in counts.items())
    if system.graph.waiting:
        counted += " with the waiting modes"
    summary = f"{counted}; mean size {sets.mean_size:.6g} ({_SIZE_MEANINGS[kind]}); certificate: {proof}"
    if len(sets.rays):
        summary += f"\nThe sets extend for ever along {rays_text(sets.rays, system)}; sizes leave that out."
    if sets.robust:
        return summary
    return f"{summary}\nThe sets are nominal: their laws steer the centre of a proved tube, not the plant."


def _sizes(sets: InvariantSets, mode: str, *waiting: str) -> str:
    sizes = sorted(sets[name].size for name in waiting)
    span = " to ".join(dict.fromkeys(f"{size:.4g}" for size in sizes[:1] + sizes[-1:]))
    return f"{mode} {sets[mode].size:.4g}" + (f" ({span} while waiting)" if waiting else "")


def _road_notes(problem: Problem) -> list[str]:
    return Route.of(problem.document).notes() if problem.document and "route" in problem.document else []


def demo(arguments: Namespace) -> int:
    check_writable(arguments.output, folder=True)
    from ..sim import compare_on_route
    from ..sim.output.drawing import save_figure
    from ..sim.studies.truck import comparison, comparison_table, real_comparison, save_run_figures

    print("A truck with one trailer drives for 60 s. From 30 s on, its speed limit is 15.6 m/s.", flush=True)
    found, runs = comparison(_progress())
    print(f"Sets: {_summary(found)}\n\n{comparison_table(runs)}\n")
    print(
        "Now the grade is up to 2%, the trailer weighs 1500 kg, and only v0 is measured, to 0.05 m/s.\n"
        "The robust controller declares those bounds, and a load of 750 to 1500 kg. The nominal does not.",
        flush=True,
    )
    real = real_comparison(_progress())
    print(f"\n{comparison_table(real)}\n")
    print(
        "Last, a heavy truck with air drag and a power limit drives a road with hills and signs.", flush=True
    )
    trips = compare_on_route(progress=_progress())
    print(f"{trips}\n")
    save_figure(trips.plot(), arguments.output / "route.png")
    print("Plots:", *save_run_figures(runs, arguments.output), arguments.output / "route.png")
    failed = any(run.failure for (kind, _), run in (runs | real).items() if kind in ("safe", "robust"))
    return int(failed or not trips.safe)


def new(arguments: Namespace) -> int:
    text = example_path(arguments.name).read_text(encoding="utf-8")
    if arguments.output is None:
        print(text, end="")
        return 0
    if arguments.output.exists():
        raise InputError("", "already exists; choose another name", arguments.output)
    write_file(arguments.output, text)
    print(f"Wrote {arguments.output}. Next: safehorizon simulate {arguments.output}")
    return 0


def sets(arguments: Namespace) -> int:
    found = _sets(arguments, _problem(arguments, arguments.output))
    found.save(arguments.output)
    print(_summary(found))
    groups = found.system.graph.groups()
    if len(found.system.modes) > 1 and len(groups) <= _MODES_LISTED:
        print("Sizes:", ", ".join(_sizes(found, *names) for names in groups.values()))
    print(f"Wrote {arguments.output}")
    return 0


def verify(arguments: Namespace) -> int:
    found = load_sets(arguments.sets)
    print(f"{arguments.sets}: {'invariant' if found.lasting else 'not shown invariant'}; {_summary(found)}")
    return int(not found.lasting)


def simulate(arguments: Namespace) -> int:
    problem = _problem(arguments, arguments.csv, arguments.plot)
    scenario_of(problem)
    from .. import sim
    from ..sim.simulation import advised_run

    if arguments.plot:
        from ..sim.output.drawing import image_format, save_figure

        image_format(arguments.plot)
    found = None if arguments.unsafe else _sets(arguments, problem)
    problem = problem_for(found, problem)
    run = advised_run(problem, found, {}, arguments.keep_going)
    if arguments.csv:
        run.save_csv(arguments.csv)
    if arguments.plot:
        save_figure(sim.plot_runs(run), arguments.plot)

    time = run.system.display.time
    print(f"{run.label}: {run.failure or f'kept every constraint for {time(run.times[-1])}'}")
    if len(run.inputs):
        built_in = built_in_of(problem.document)
        covered = f"distance {built_in.distance(run.system, run.states):.2f} m; " if built_in else ""
        print(f"{len(run.inputs)} steps, {run.fallbacks} fallbacks; {covered}objective {run.objective:.6g}")
        median, worst = 1e3 * np.percentile(run.step_times, [50, 100])
        print(f"step time: median {median:.3f} ms, worst {worst:.3f} ms")
    if run.recovery_time is not None:
        back = time(run.recovery_time)
        print(f"It started outside its limits, and was back within them with a plan at {back}.")
    if run.first_unexpected is not None:
        print(
            f"Not as expected, first at {time(run.first_unexpected)} and in {run.as_expected.count(False)} "
            "steps in all: no declared model, disturbance and noise explains what was measured."
        )
    if run.misestimates:
        print(f"The true state was outside the estimate's bounds in {run.misestimates} steps.")
    for note in filter(None, [*_road_notes(problem), plant_caveat(problem), run.shortfall]):
        print(note)
    return int(run.failure is not None)


def bench(arguments: Namespace) -> int:
    check_writable(arguments.output, folder=True)
    problem = _problem(arguments)
    from .. import sim
    from ..sim.studies.sweep_rows import starts

    result = sim.bench(
        problem,
        arguments.horizons,
        _given_sets(arguments, problem),
        notices=arguments.notices,
        backups=arguments.backups,
        **_where(arguments),
    )
    result.save(arguments.output)
    print(f"{result}\n\nWrote {arguments.output / 'results.csv'} and {arguments.output / 'report.html'}")
    # That classical MPC fails is a finding of the sweep. So is that some safe settings find no first plan,
    # or are told of a limit too late.
    failures = [row.run.failure for row in result.rows if row.controller != "classical" and starts(row)]
    return int(all(failures) or any(failure and not failure.late for failure in failures))


def stress(arguments: Namespace) -> int:
    check_writable(arguments.output, folder=True)
    problem = _problem(arguments)
    from .. import sim

    result = sim.stress(
        problem,
        arguments.runs,
        _given_sets(arguments, problem),
        steps=arguments.steps,
        seed=arguments.seed,
        keep=arguments.keep,
        solver_failures=arguments.solver_failures,
        **_where(arguments),
    )
    paths = result.save(arguments.output)
    print(result)
    if paths:
        failed = result.safe.failed_runs + result.classical.failed_runs
        print(f"\nSaved {len(paths)} of {failed} failing runs in {arguments.output}, ready to replay.")
    return int(result.safe.failed_runs > 0)


def route(arguments: Namespace) -> int:
    from ..sim.output.drawing import image_format, save_figure
    from ..sim.route.comparison import ROUTE_HORIZONS, compare_on_route, road_problem

    if arguments.plot:
        check_writable(arguments.plot)
        image_format(arguments.plot)
    problem = road_problem(arguments.problem, dict(map(parse_override, arguments.overrides)))
    horizons = arguments.horizons or ROUTE_HORIZONS
    result = compare_on_route(problem, horizons, _given_sets(arguments, problem), progress=_progress())
    if arguments.plot:
        save_figure(result.plot(), arguments.plot)
    print(result)
    return int(not result.safe)


def plot(arguments: Namespace) -> int:
    problem = _problem(arguments, arguments.output)
    from .. import sim
    from ..sim.output.drawing import image_format, save_figure

    image_format(arguments.output)
    if arguments.graph:
        for flag in filter(vars(arguments).get, ("axes", "modes", "run", "sets")):
            raise InputError(f"--{flag}", "is for a plot of the sets, and cannot be used with --graph")
        figure = sim.plot_graph(problem)
    else:
        found = _sets(arguments, problem)
        run = sim.simulate(problem, found) if arguments.run else None
        slides = problem.controller.slides
        figure = sim.plot_sets(found, arguments.axes, modes=arguments.modes, run=run, sliding=slides)
    save_figure(figure, arguments.output)
    print(f"Wrote {arguments.output}")
    return 0


def figures(arguments: Namespace) -> int:
    check_writable(arguments.output, folder=True)
    from ..sim.studies.truck import save_paper_figures

    for path in save_paper_figures(arguments.output, arguments.trailers, _progress()):
        print(f"Wrote {path}", flush=True)
    return 0


def export(arguments: Namespace) -> int:
    output, as_fmu = arguments.output, arguments.output.suffix.lower() == ".fmu"
    lengths = {key: getattr(arguments, key) for key in ("foresight", "forecast")}
    for key, length in lengths.items():
        if length is not None and not as_fmu:
            raise InputError(f"--{key}", "is only for an FMU; in C, a sequence may have any length")
    check_writable(output, folder=not as_fmu)
    problem = _problem(arguments, output if as_fmu else None)
    from ..online import Controller, SafetyFilter, export_c, export_fmu
    from .margins import with_enough_margin

    def write(sets: InvariantSets) -> str:
        controller = (SafetyFilter if arguments.filter else Controller)(problem, sets)
        if as_fmu:
            export_fmu(
                controller, output, arguments.name, example=problem, precision=arguments.precision, **lengths
            )
            return (
                f"Wrote {output}, for FMI 2.0 co-simulation with a step of {problem.system.dt:.10g}.\n"
                "If your importer passes outputs on one step later, export again with 1 more "
                "system.input_delay."
            )
        name = arguments.name or Path(arguments.problem).stem
        prefix = export_c(controller, output, name, example=problem, precision=arguments.precision)
        return f"Wrote {output}, with the header {prefix}.h. Build it with: make -C {output}"

    sets = _sets(arguments, problem)
    print(write(sets) if arguments.sets else with_enough_margin(write, problem, sets, progress=_progress()))
    for note in _road_notes(problem):
        print(note)
    return 0
