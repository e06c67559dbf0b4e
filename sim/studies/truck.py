"""The truck's experiments: the demonstration, and the four result figures of the paper."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from time import perf_counter

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter, MaxNLocator
from tqdm import tqdm

from ...io.problem_file import example_problem
from ...model.problem import Problem
from ...offline import compute_sets, paper
from ...plants.truck import distance, truck
from ...sets.invariant import InvariantSets
from ...values import Array
from ..output.drawing import COLORS, add_legend, new_figure, save_figure
from ..output.projections import set_outline
from ..output.run_plots import plot_runs
from ..output.tabular import aligned
from ..run import Run
from ..simulation import simulate
from ..wording import counted

_HORIZONS = (3, 8, 23, 33)
_PLOTTED = (3, 23)
# With more trailers, the polytopes have too many facets to finish.
_POLYTOPE_TRAILERS = 2


def comparison(progress: bool) -> tuple[InvariantSets, dict[tuple[str, int], Run]]:
    """Drive the paper's scenario with classical and safe MPC at several horizons."""
    problem = example_problem("truck")
    sets = compute_sets(problem, progress=progress)
    kinds = {"classical": None, "safe": sets}
    return sets, {
        (kind, h): simulate(problem, used, horizon=h) for kind, used in kinds.items() for h in _HORIZONS
    }


def nominal_problem(problem: Problem) -> Problem:
    """Return "truck-real" for a controller that knows of no grade, no other load and no noise."""
    document = problem.document or {}
    model = truck(sensors={"measured": document["sensors"]["measured"]})
    return Problem(
        model, controller=document["controller"], scenario=document["scenario"], plant=problem.plant
    )


def real_comparison(progress: bool) -> dict[tuple[str, int], Run]:
    """Drive the truck with its grade, load and sensor, by safe controllers that are robust to them or not."""
    robust = example_problem("truck-real")
    return {
        (kind, own.controller.horizon): simulate(own, compute_sets(own, progress=progress), keep_going=True)
        for kind, own in (("robust", robust), ("nominal", nominal_problem(robust)))
    }


def comparison_table(runs: dict[tuple[str, int], Run]) -> str:
    rows = [["controller", "horizon", "distance (m)", "step (ms)", "outcome"]]
    for (kind, horizon), run in runs.items():
        step = f"{1e3 * np.median(run.step_times):.3f}"
        rows.append(
            [
                kind,
                str(horizon),
                f"{distance(run.system, run.states):.1f}",
                step,
                str(run.failure or "kept every constraint"),
            ]
        )
    return aligned(rows)


def save_run_figures(runs: dict[tuple[str, int], Run], directory: Path) -> Iterator[Path]:
    plotted = [run for (_, horizon), run in runs.items() if horizon in _PLOTTED]
    for file, name, label in (
        ("speed", "v0", "speed v0 (m/s)"),
        ("acceleration", "u", "acceleration u (m/s²)"),
    ):
        figure = plot_runs(plotted, [name])
        figure.axes[0].set_ylabel(label)
        save_figure(figure, directory / f"{file}.png")
        yield directory / f"{file}.png"


def save_paper_figures(directory: Path, most_trailers: int, progress: bool) -> Iterator[Path]:
    """Redraw the paper's four result figures, yielding each path once it is written."""
    truck(most_trailers)  # refuses a bad count before any work
    yield from save_run_figures(comparison(progress)[1], directory)
    counts = range(1, most_trailers + 1)
    cases = [(method, count) for method in ("paper", "ellipsoid") for count in counts]
    cases += [("polytope", count) for count in counts[:_POLYTOPE_TRAILERS]]
    outlines, seconds = {}, {}
    for method, count in tqdm(cases, "sets", leave=False, disable=not progress):
        began = perf_counter()
        sets = compute_sets(truck(count), method=method)
        seconds[method, count] = perf_counter() - began
        if method == "paper":
            # The paper draws its lifted set, in which u is the last state.
            sets = paper.solve_program(paper.to_algebraic(paper.lift_inputs(sets.system)))
        outlines[method, count] = set_outline(sets, "a0", [count, 2 * count + 1])  # v0 and u
    for file, figure in (("sets", _sets_figure(outlines, counts)), ("offline-time", _time_figure(seconds))):
        save_figure(figure, directory / f"{file}.png")
        yield directory / f"{file}.png"


def _sets_figure(outlines: dict[tuple[str, int], Array], counts: Sequence[int]) -> Figure:
    figure, panels = new_figure(1, 2, 10, 5, sharex=True, sharey=True)
    shades = colormaps["viridis"](np.linspace(0, 0.9, len(counts)))
    titles = {
        "paper": "the paper's program: its set in (x, u)",
        "ellipsoid": "the default method: its control law",
    }
    for panel, (method, title) in zip(panels, titles.items(), strict=True):
        lines = [panel.plot(*outlines[method, n].T, color=c)[0] for n, c in zip(counts, shades, strict=True)]
        panel.set(xlabel="speed v0 (m/s)", ylabel="acceleration u (m/s²)", title=f"Mode a0, {title}")
    entries = [(line, counted(n, "trailer")) for line, n in zip(lines, counts, strict=True)]
    add_legend(figure, entries, columns=5)
    return figure


def _time_figure(seconds: dict[tuple[str, int], float]) -> Figure:
    figure, (panel,) = new_figure(1, 1, 7, 4.5)
    entries = []
    for method, color in zip(("ellipsoid", "paper", "polytope"), COLORS, strict=False):
        points = [(count, time) for (used, count), time in seconds.items() if used == method]
        entries.append((panel.plot(*np.array(points).T, "o-", color=color)[0], f'method = "{method}"'))
    panel.set(xlabel="number of trailers", ylabel="time to certified sets, 7 modes (s)", yscale="log")
    panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    panel.yaxis.set_major_formatter(FormatStrFormatter("%g"))
    add_legend(figure, entries)
    return figure
