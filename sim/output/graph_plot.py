"""The modes and signals as a graph. All lengths are inches on the page, so that names fit their frames."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Ellipse, FancyArrowPatch
from matplotlib.path import Path

from ... import values
from ...errors import located
from ...model.problem import Problem, as_problem
from ...model.system import System, Transition
from ...values import Array
from .drawing import COLORS, add_legend, literal, new_figure

# A circle of more modes is mostly empty, so more stand in rows.
_MOST_MODES_ON_A_CIRCLE = 16
# A graph grows with its modes, so that names stay legible. With more it would be well over a metre wide.
_MOST_GRAPH_MODES = 300
# More arrows cannot be followed by eye.
_MOST_GRAPH_ARROWS = 600
# The longer side of a graph's image, which long names would otherwise take past the memory.
_MOST_GRAPH_PIXELS = 6000
# The width of a character and the height of a line, in inches.
_LETTER = np.array([0.085, 0.17])
# The room between neighbouring modes besides their labels, and how far a self-loop's control points lie out.
_GAP, _LOOP = 0.8, 0.7
# An arrow bends to its left by this share of its length, to clear a mode or the arrow that comes back.
_BEND = 0.14
# Where along its arrow a label may stand, in the order of preference.
_LABEL_PLACES = (0.5, 0.4, 0.6, 0.3, 0.7, 0.22, 0.78)
_NOMINAL: dict[str, Any] = {"color": COLORS[0], "linewidth": 2.0}
_OTHER: dict[str, Any] = {"color": "0.35", "linewidth": 1.0}


class _Frame(NamedTuple):
    """Where a mode or a label stands, and half of its width and height."""

    center: Array
    half: Array

    def border(self, direction: Array) -> Array:
        """Return the point of the inscribed ellipse in a direction."""
        return np.asarray(self.center + direction / np.linalg.norm(direction / self.half))

    def overlap(self, centers: Array, halves: Array) -> float:
        """Return the area that it shares with other frames."""
        return float(np.maximum(self.half + halves - np.abs(self.center - centers), 0).prod(axis=1).sum())


def plot_graph(problem: Problem | System) -> Figure:
    """Draw the modes and the signals between them as they were written, with each notice and dwell.

    Parameters
    ----------
    problem : Problem or System
        It needs no sets.

    Returns
    -------
    matplotlib.figure.Figure
        Save it with `savefig`.

    Examples
    --------
    >>> import safehorizon as sh
    >>> from safehorizon.sim import plot_graph
    >>> plot_graph(sh.example_problem("lane-keeping")).savefig("graph.png")
    """
    problem = as_problem(problem)
    system, modes = problem.system, problem.system.graph.modes
    arrows: dict[tuple[str, str], list[Transition]] = {}
    for transition in system.graph.transitions:
        arrows.setdefault((transition.source, transition.target), []).append(transition)
    with located(file=problem.file):
        values.at_most(len(modes), _MOST_GRAPH_MODES, "modes", "to draw")
        values.at_most(len(system.graph.transitions), _MOST_GRAPH_ARROWS, "transitions", "to draw")
    titles = {
        name: name + (f"\ndwell {mode.dwell}" if mode.dwell > 1 else "") for name, mode in modes.items()
    }
    labels = {ends: "\n".join(_label(system, t) for t in own) for ends, own in arrows.items()}
    nodes = _placed(titles, [label for (source, target), label in labels.items() if source != target])

    figure, (panel,) = new_figure(1, 1, 1, 1)
    for name, node in nodes.items():
        panel.add_patch(
            Ellipse(tuple(node.center), *2 * node.half, facecolor="0.95", edgecolor="0.2", zorder=2)
        )
        panel.text(*node.center, literal(titles[name]), ha="center", va="center")
    frames = list(nodes.values())
    for (source, target), label in labels.items():
        style = _NOMINAL if any(t.signal == modes[source].nominal for t in arrows[source, target]) else _OTHER
        if source == target:
            outward = nodes[source].center if len(nodes) <= _MOST_MODES_ON_A_CIRCLE else np.ones(2)
            path, frame = _self_loop(nodes[source], outward / np.linalg.norm(outward), _half_size(label))
        else:
            ends = nodes[source], nodes[target]
            bends = (target, source) in arrows or _is_blocked(*ends, nodes.values())
            path, frame = _arc(*ends, _BEND * bends, _half_size(label), frames)
        frames.append(frame)
        panel.add_patch(FancyArrowPatch(path=path, arrowstyle="-|>", mutation_scale=14, **style))
        backing = {"facecolor": "white", "edgecolor": "none", "pad": 1.5}
        panel.text(
            *frame.center, literal(label), ha="center", va="center", color=style["color"], bbox=backing
        )

    corners = np.array([frame.center + side * (frame.half + 0.3) for frame in frames for side in (-1, 1)])
    low, high = corners.min(axis=0), corners.max(axis=0)
    panel.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
    panel.set_axis_off()
    figure.set_size_inches(max(high[0] - low[0], 5.0), high[1] - low[1] + 0.5)
    figure.set_dpi(min(figure.dpi, _MOST_GRAPH_PIXELS / figure.get_size_inches().max()))
    keys = (_NOMINAL, "with the nominal signal"), (_OTHER, "other signals")
    add_legend(figure, [(Line2D([], [], **style), label) for style, label in keys])
    return figure


def _label(system: System, transition: Transition) -> str:
    notes = [f"notice {transition.notice}"] if transition.notice > 1 else []
    if len(system.dynamics) > 1 and transition.dynamics != transition.signal:
        notes.append(f"dynamics {transition.dynamics}")
    return transition.signal + (f" ({', '.join(notes)})" if notes else "")


def _half_size(text: str) -> Array:
    lines = text.split("\n")
    return np.asarray(_LETTER * [max(map(len, lines)), len(lines)] / 2)


def _placed(titles: dict[str, str], labels: Sequence[str]) -> dict[str, _Frame]:
    """Place the modes in their order: clockwise from the left, or in rows that run to and fro."""
    halves, count = [1.2 * _half_size(title) + 0.16 for title in titles.values()], len(titles)
    label = np.max([np.zeros(2), *map(_half_size, labels)], axis=0)
    spacing = 2 * (np.max(halves, axis=0) + label) + _GAP
    if count <= _MOST_MODES_ON_A_CIRCLE:
        angles = np.pi - 2 * np.pi * np.arange(count) / count
        radius = spacing.max() / (2 * np.sin(np.pi / max(count, 2)))
        centers = radius * np.column_stack([np.cos(angles), np.sin(angles)])
    else:
        across = int(np.sqrt(count))
        row, column = np.divmod(np.arange(count), across)
        centers = spacing * np.column_stack([np.where(row % 2, across - column, column + 1), -row])
    return dict(zip(titles, map(_Frame, centers, halves), strict=True))


def _self_loop(node: _Frame, out: Array, label: Array) -> tuple[Path, _Frame]:
    """Return a loop on one side of a mode, and the place of its label beyond that."""
    across, tip = np.array([-out[1], out[0]]), node.border(out)
    start, end = (node.border(tip - node.center + side * 0.14 * across) for side in (1, -1))
    controls = (tip + _LOOP * (out + side * 0.6 * across) for side in (1, -1))
    path = Path([start, *controls, end], [Path.MOVETO, *[Path.CURVE4] * 3])
    return path, _Frame(tip + out * (0.85 * _LOOP + np.abs(out) @ label), label)


def _is_blocked(source: _Frame, target: _Frame, nodes: Iterable[_Frame]) -> bool:
    """Tell whether a straight arrow would cross another mode."""
    centers, halves = np.array(list(nodes)).transpose(1, 0, 2)
    start, along = (source.center - centers) / halves, (target.center - source.center) / halves
    nearest = np.clip(-(start * along).sum(axis=1) / (along * along).sum(axis=1), 0, 1)
    return bool((np.linalg.norm(start + nearest[:, None] * along, axis=1) < 1).sum() > 2)


def _arc(
    source: _Frame, target: _Frame, bend: float, label: Array, taken: Sequence[_Frame]
) -> tuple[Path, _Frame]:
    """Return an arrow, and the place on it at which its label hides least."""
    along = target.center - source.center
    control = source.center + along / 2 + bend * np.array([-along[1], along[0]])
    start, end = (node.border(control - node.center) for node in (source, target))
    points = ((1 - t) ** 2 * start + 2 * t * (1 - t) * control + t**2 * end for t in _LABEL_PLACES)
    others = np.array(taken).transpose(1, 0, 2)
    frame = min((_Frame(point, label) for point in points), key=lambda own: own.overlap(*others))
    return Path([start, control, end], [Path.MOVETO, Path.CURVE3, Path.CURVE3]), frame
