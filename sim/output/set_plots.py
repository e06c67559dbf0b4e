"""Invariant sets inside their safe sets."""

import math
from collections.abc import Sequence
from itertools import chain
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ...core.augmentation import augmented
from ...errors import InputError, unknown
from ...geometry.polyhedra import bounding_box
from ...model.system import System
from ...online.sliding import SlidingSets
from ...sets.invariant import InvariantSets
from ...values import Array
from ..run import Run
from .drawing import COLORS, add_legend, axis_label, literal, new_figure
from .projections import columns_of, extended_outline, safe_outline, set_outline, sliding_outline
from .view import view_of

# More panels of sets than this, at four in a row, do not fit a page.
_MOST_SET_PANELS = 12
# More outlines of waiting modes in one panel merge into a blot.
_MOST_WAITING_OUTLINES = 8
# A limit is in view within this many spans of the sets. That is far, to show how much room a set fills.
_SET_VIEW_SPANS = 10.0
# The fills are opaque, since overlapping ones would mix into a colour that the legend lacks.
_SAFE: dict[str, Any] = {"facecolor": "0.94", "edgecolor": "0.35"}
_SET: dict[str, Any] = {"facecolor": "#A6CEE4", "edgecolor": COLORS[0]}
_SLIDING: dict[str, Any] = {
    "facecolor": "#A6DDCE",
    "edgecolor": COLORS[2],
    "linestyle": "--",
    "linewidth": 1.8,
}


def plot_sets(
    sets: InvariantSets,
    names: Sequence[str] | None = None,
    *,
    modes: Sequence[str] | None = None,
    run: Run | None = None,
    sliding: bool = True,
) -> Figure:
    """Plot a projection of each mode's set inside that of its safe set, one panel a mode.

    The sets of the waiting modes that a notice or a dwell adds are outlined in the panel of their mode.

    Parameters
    ----------
    sets : InvariantSets
        The sets to draw.
    names : two str, optional
        The states or inputs on the axes; by default the first two. An input is the control law's under
        the nominal signal.
    modes : list of str, optional
        By default the first twelve that have both axes, those that `run` visits first.
    run : Run, optional
        A trajectory to draw on top. The instants spent in a panel's mode are marked.
    sliding : bool
        Where both axes are states, also draw the region that the set covers as it slides.

    Returns
    -------
    matplotlib.figure.Figure
        Save it with `savefig`.

    Examples
    --------
    >>> import safehorizon as sh
    >>> from safehorizon.offline import compute_sets
    >>> from safehorizon.sim import plot_sets
    >>> plot_sets(compute_sets(sh.example_problem("starter"))).savefig("sets.png")
    """
    system = sets.system
    names = (system.states + system.inputs)[:2] if names is None else names
    if isinstance(names, str) or len(names) != 2 or names[0] == names[1]:
        raise InputError("names", f"expected two different states or inputs, got {names!r}")
    columns = _panels(system, names, modes, run)
    groups = system.graph.groups()
    groups = {mode: groups.get(mode, [mode]) for mode in columns}
    outlines = {
        mode: [set_outline(sets, name, places) for name in (mode, *_spread(groups[mode][1:]))]
        for mode, places in columns.items()
    }
    track = np.zeros((0, 2))
    if run is not None:
        count = min(len(run[name]) for name in names)
        track = np.column_stack([run[name][:count] for name in names])
    window = _window(system, columns, np.vstack([*chain(*outlines.values()), track]))
    size = window[1] - window[0]

    across = min(len(columns), 3 if len(columns) in (5, 6, 9) else 4)
    down = math.ceil(len(columns) / across)
    figure, panels = new_figure(down, across, max(6.5, 3.0 * across, 4.0 * min(across, 2)), 1.4 + 3.0 * down)
    entries: dict[str, Any] = {}
    subject = "invariant set with its control law" if set(names) & set(system.inputs) else "invariant set"
    slid = SlidingSets(sets) if sliding and set(names) <= set(system.states) else None
    for panel, (mode, places) in zip(panels, columns.items(), strict=False):
        # Cut well outside the view, so that an open side shows no edge.
        safe = safe_outline(system, mode, places, window + np.diff(window, axis=0) * [[-1], [1]])
        entries["safe set"] = panel.fill(*safe.T, **_SAFE)[0]
        covered = sliding_outline(slid, mode, places, size) if slid and slid.slides(mode) else None
        if covered is not None:
            entries["covered as the set slides"] = panel.fill(*covered.T, **_SLIDING)[0]
        own, *waiting = (extended_outline(sets, outline, places, size) for outline in outlines[mode])
        entries[subject] = panel.fill(*own.T, **_SET)[0]
        if run is not None:
            entries[run.label] = panel.plot(*track.T, color=COLORS[1], linewidth=1.3, zorder=3)[0]
            here = np.isin(run.modes[: len(track)], groups[mode])
            entries["while in this mode"] = panel.plot(*track[here].T, "k.", markersize=4, zorder=3)[0]
        for outline in waiting:
            entries["sets of its waiting modes"] = panel.plot(*outline.T, color="#003A5C", linewidth=0.7)[0]
        if covered is not None:
            # Again on top, since the set itself may fill nearly all of that region.
            panel.plot(*covered.T, "--", color=_SLIDING["edgecolor"], linewidth=_SLIDING["linewidth"])
        panel.set(xlim=window[:, 0], ylim=window[:, 1], title=literal(f"mode {system.graph.named(mode)}"))
        # Sets are convex in the variables themselves.
        panel.set_xlabel(axis_label(system, names[0], converted=False))
        panel.set_ylabel(axis_label(system, names[1], converted=False))
    for panel in panels[len(columns) :]:
        panel.remove()
    add_legend(figure, [(artist, label) for label, artist in entries.items()], columns=2 if across < 2 else 3)
    return figure


def _spread(names: list[str]) -> list[str]:
    """Return a few of many waiting modes, evenly from the first to the last."""
    count = min(len(names), _MOST_WAITING_OUTLINES)
    return [names[round(place)] for place in np.linspace(0, len(names) - 1, count)]


def _panels(
    system: System, names: Sequence[str], modes: Sequence[str] | None, run: Run | None
) -> dict[str, list[int]]:
    chosen = [modes] if isinstance(modes, str) else list(modes or [])
    for mode in chosen:
        if mode not in system.modes:
            raise InputError("modes", unknown("mode", mode, system.modes))
        if columns_of(system, mode, names) is None:
            raise InputError("modes", f"mode {mode!r} does not have both {names[0]} and {names[1]}")
    candidates = chosen or map(system.graph.own, [*(run.modes if run else ()), *system.modes])
    found = {
        mode: places for mode in dict.fromkeys(candidates) if (places := columns_of(system, mode, names))
    }
    if not found:
        raise InputError("names", f"no mode has both {names[0]} and {names[1]}")
    return found if chosen else dict(list(found.items())[:_MOST_SET_PANELS])


def _window(system: System, columns: dict[str, list[int]], points: Array) -> Array:
    """Return the least and greatest values to show: the points, and the safe sets' sides that are near."""
    sides = []
    for mode, places in columns.items():
        limits = augmented(system).classical.modes[mode]
        sides.append(np.hstack([bounding_box(limits.state), bounding_box(limits.input)])[:, places])
    return np.transpose(
        [
            view_of(data, own, 0.0, _SET_VIEW_SPANS)
            for data, own in zip(points.T, np.vstack(sides).T, strict=True)
        ]
    )
