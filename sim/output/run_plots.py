"""Runs over time, with the limits in force and the points of failure."""

import textwrap
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ...errors import InputError
from ...geometry.polyhedra import bounding_box
from ...geometry.polytope import combination_text
from ...model.system import Mode
from ...values import Array
from ..run import Run, names_by_kind, variable
from .drawing import add_legend, axis_label, literal, new_figure, run_styles
from .panels import Combination, Margin, default_panels, reference_of, scales_of
from .view import view_of

# A limit is in view within this many spans of the data. A further one would squash the data to a line.
_RUN_VIEW_SPANS = 4.0

_LIMIT: dict[str, Any] = {"color": "0.2", "linestyle": ":", "linewidth": 1.6, "zorder": 2.2}
_MOVING: dict[str, Any] = {"color": "#B2182B", "linewidth": 1.0, "zorder": 2.2}
_SOFT: dict[str, Any] = {"color": "#8C6D1F", "linestyle": "-.", "linewidth": 1.2}
_REFERENCE: dict[str, Any] = {"color": "black", "linestyle": (0, (6, 3)), "linewidth": 0.9, "zorder": 2.2}
_UNEXPECTED: dict[str, Any] = {
    "marker": "v",
    "markersize": 8,
    "markeredgecolor": "white",
    "linestyle": "none",
}
_FAILURE: dict[str, Any] = {"marker": "X", "markersize": 11, "markeredgecolor": "white", "linestyle": "none"}
# The share of a panel's height that marks one run's steps with limits not accepted.
_STRIP = 0.04


def plot_runs(runs: Run | Sequence[Run], names: Sequence[str] | None = None) -> Figure:
    """Plot states, inputs and outputs over time, one panel each.

    Parameters
    ----------
    runs : Run or list of Run
        Runs of one scenario; the limits and references drawn are those of the first.
    names : list of str, optional
        What to show, as for ``run[name]``. By default up to eight that are not flat, first those with a limit
        that binds or a reference to reach. A limit on several of them that binds, a narrow margin to a
        moving limit, and a price that moves then get panels too.

    Returns
    -------
    matplotlib.figure.Figure
        Save it with `savefig`.

    Examples
    --------
    >>> import safehorizon as sh
    >>> from safehorizon.sim import plot_runs, simulate
    >>> plot_runs(simulate(sh.example_problem("starter")), ["speed", "push"]).savefig("run.png")
    """
    shown = [runs] if isinstance(runs, Run) else list(runs)
    if not shown:
        raise InputError("runs", "is empty")
    system, scales = shown[0].system, scales_of(shown)
    prices = shown[0].prices if names is None else {}
    subjects = (
        default_panels(shown, scales) if names is None else [names] if isinstance(names, str) else names
    )
    count = len(subjects) + len(prices)
    figure, panels = new_figure(count, 1, 9, 2.6 + 1.9 * count, sharex=True)
    drawing = _Drawing(shown, scales)
    for panel, subject in zip(panels, subjects, strict=False):
        if isinstance(subject, Combination):
            drawing.combination(panel, subject)
        elif isinstance(subject, Margin):
            drawing.margin(panel, subject)
        else:
            drawing.quantity(panel, subject)
        drawing.limits_not_kept(panel)
    for panel, (name, price) in zip(panels[len(subjects) :], prices.items(), strict=True):
        drawing.steps(panel, price, color="0.2")
        panel.set_ylabel(literal(f"price of {name}"))
    panels[-1].set_xlabel(literal(system.display.time_label))
    entries = [(Line2D([], [], **style), _label(run)) for run, style in drawing.styled]
    add_legend(figure, entries + [(artist, label) for label, artist in drawing.keys.items()], columns=2)
    return figure


def _label(run: Run) -> str:
    if not run.failure:
        return run.label
    return f"{run.label}: {run.failure.kind} at {run.system.display.time(run.failure.time)}"


class _Drawing:
    """Draws the panels of some runs. `keys` collects what the legend must explain."""

    def __init__(self, runs: Sequence[Run], scales: Mapping[str, Sequence[float]]) -> None:
        self._runs, self._first, self._system, self._scales = runs, runs[0], runs[0].system, scales
        self.styled = list(zip(runs, run_styles([run.label for run in runs]), strict=True))
        self.keys: dict[str, Any] = {}

    def quantity(self, panel: Any, name: str) -> None:
        system, (kind, index) = self._system, variable(self._system, name, "names")
        shown = partial(system.display.shown, name)

        def bounds(mode: Mode) -> Array:
            box = np.array(bounding_box(getattr(mode, kind)))
            return shown(box[:, index] if index < box.shape[1] else [np.nan, np.nan])

        limits = [self._limits(panel, bounds)]
        data = [self._series(panel, kind, [shown(run[name]) for run in self._runs])]
        data += self._estimates(panel, name, index) if kind == "state" else []
        limits += [self._references(panel, name), self._soft_limits(panel, name)]
        moving = [shown(own.get(name, [])) for own in (self._first.lower, self._first.upper)]
        scale = float(np.ptp(shown([0.0, self._scales[kind][index]])))
        view = view_of(np.concatenate(data), np.concatenate(limits + moving), scale, _RUN_VIEW_SPANS)
        root = (other := system.display.quantities.get(name)) and other.power < 1
        if root and np.nanmin(np.concatenate(data), initial=np.inf) >= (zero := float(shown(0.0))):
            # A root, such as the speed of a kinetic energy, has no values below that.
            view = max(view[0], zero), view[1]
        for side, edge in zip(moving, view, strict=True):
            self._moving_limit(panel, side, edge, view)
        panel.set_ylim(view)
        if kind == "input_change":
            panel.set_ylabel(f"change of {axis_label(system, system.inputs[index], converted=False)}")
        else:
            panel.set_ylabel(axis_label(system, name))

    def combination(self, panel: Any, left: Combination) -> None:
        limits = self._limits(panel, left.bounds)
        data = self._series(panel, left.kind, [left.of(run) for run in self._runs])
        panel.set_ylim(view_of(data, limits, left.scale(self._scales), _RUN_VIEW_SPANS))
        text = combination_text(np.array(left.weights), names_by_kind(self._system)[left.kind])
        panel.set_ylabel(literal(textwrap.fill(text, 24, max_lines=3, placeholder=" ...")))

    def margin(self, panel: Any, margin: Margin) -> None:
        panel.axhline(0.0, **_MOVING)
        self._series(panel, variable(self._system, margin.name, "names")[0], list(map(margin.of, self._runs)))
        label = axis_label(self._system, margin.name, converted=False)
        panel.set_ylabel(f"{label}\n{'below' if margin.side == 'upper' else 'above'} its moving limit")

    def limits_not_kept(self, panel: Any) -> None:
        """Mark those steps along the top, in a strip for each run. Its edge keeps a single step visible."""
        late = [(run, style) for run, style in self.styled if not all(run.limits_kept)]
        for number, (run, style) in enumerate(late, 1):
            ends = np.flatnonzero(np.diff([True, *run.limits_kept, True])).reshape(-1, 2) * run.system.dt
            self.keys[f"limits not accepted: {run.label}"] = panel.broken_barh(
                [(start, end - start) for start, end in ends],
                (1 - number * _STRIP, _STRIP),
                transform=panel.get_xaxis_transform(),
                color=style["color"],
                alpha=0.5,
                linewidth=1.0,
            )

    def steps(self, panel: Any, series: Array, **style: Any) -> Line2D:
        """Draw values that each hold from an instant of the scenario to the next, with gaps if infinite."""
        times, finite = (
            np.arange(len(series)) * self._system.dt,
            np.where(np.isfinite(series), series, np.nan),
        )
        line: Line2D = panel.plot(times, finite, drawstyle="steps-post", **style)[0]
        return line

    def _series(self, panel: Any, kind: str, of_runs: Sequence[Array]) -> Array:
        """Draw each run's values, with its failure. Like the methods below, return the values drawn."""
        held = kind.startswith("input")
        for (run, style), own in zip(self.styled, of_runs, strict=True):
            series = np.append(own, own[-1] if len(own) else np.nan) if held else own
            panel.plot(run.times, series, drawstyle="steps-post" if held else "default", **style)
            for label, time, mark in (
                ("first step not as expected", run.first_unexpected, _UNEXPECTED),
                ("point of failure", run.failure.time if run.failure else None, _FAILURE),
            ):
                if time is not None:
                    at = round(time / run.system.dt)
                    panel.plot(run.times[at], series[at], color=style["color"], zorder=5, **mark)
                    self.keys[label] = Line2D([], [], color="0.2", **mark)
        return np.concatenate(of_runs)

    def _estimates(self, panel: Any, name: str, index: int) -> list[Array]:
        edges = []
        for run, style in self.styled:
            if run.estimates is not None and run.error_bounds is not None:
                middle, bound = run.estimates[:, index], run.error_bounds[:, index]
                edges += list(self._system.display.shown(name, [middle - bound, middle + bound]))
                band = panel.fill_between(run.times, *edges[-2:], color=style["color"], alpha=0.25, lw=0)
                self.keys["estimate, with its bound"] = band
        return edges

    def _limits(self, panel: Any, bounds: Callable[[Mode], Array]) -> Array:
        limits = {name: bounds(self._system.modes[name]) for name in set(self._first.schedule)}
        line = self.steps(panel, np.array([limits[name] for name in self._first.schedule]), **_LIMIT)
        if np.isfinite(sides := np.ravel(list(limits.values()))).any():
            self.keys["limit"] = line
        return sides

    def _moving_limit(self, panel: Any, side: Array, edge: float, view: tuple[float, float]) -> None:
        """Draw one side, if it moves, and shade from there to the edge of the view."""
        if len(side):
            line = self.keys["moving limit"] = self.steps(panel, side, **_MOVING)
            shade = {"step": "post", "color": line.get_color(), "alpha": 0.08, "linewidth": 0}
            panel.fill_between(line.get_xdata(), np.clip(side, *view), edge, **shade)

    def _soft_limits(self, panel: Any, name: str) -> Array:
        given = [limit[1:3] for limit in self._first.soft_limits if limit.name == name]
        sides = self._system.display.shown(name, np.ravel(given))
        for side in sides[np.isfinite(sides)]:
            self.keys["soft limit"] = panel.axhline(side, **_SOFT)
        return sides

    def _references(self, panel: Any, name: str) -> Array:
        if len(reference := self._system.display.shown(name, reference_of(self._runs, name))):
            self.keys["reference"] = self.steps(panel, np.append(reference, reference[-1]), **_REFERENCE)
        return reference
