"""What all plots share. Figures are made without pyplot, so they need no screen and leave no state."""

import io
import warnings
from collections.abc import Sequence
from itertools import cycle
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.artist import Artist
from matplotlib.figure import Figure

from ...errors import InputError, unknown
from ...io.files import PathName, write_file
from ...model.system import System

# Okabe and Ito's palette, which readers with a colour vision deficiency can tell apart.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
# In a plot of runs, each colour of safe MPC is darker than all those of classical MPC, which is also dashed.
_SAFE_COLORS = ("#0072B2", "#00875A", "#6A3D9A", "#333333")
_CLASSICAL_COLORS = ("#D55E00", "#E69F00", "#CC79A7", "#8C8C8C")

_STYLE: dict[Any, Any] = {"axes.grid": True, "grid.alpha": 0.3, "axes.formatter.useoffset": False}


def new_figure(
    rows: int, columns: int, width: float, height: float, **shared: Any
) -> tuple[Figure, list[Any]]:
    with matplotlib.rc_context(_STYLE):
        figure = Figure(figsize=(width, height), dpi=110, layout="constrained")
        return figure, list(figure.subplots(rows, columns, squeeze=False, **shared).flat)


def run_styles(labels: Sequence[str]) -> list[dict[str, Any]]:
    """Classical MPC is thin and on top, and later safe runs are thinner, so that equal runs all show."""
    dashed = {"linewidth": 1.4, "linestyle": "--", "zorder": 2.1}
    classical = ({"color": color} | dashed for color in cycle(_CLASSICAL_COLORS))
    safe = (
        {"color": color, "linewidth": max(2.8 - 0.8 * number, 1.6)}
        for number, color in enumerate(cycle(_SAFE_COLORS))
    )
    return [next(classical if label.startswith("classical") else safe) for label in labels]


def literal(text: str) -> str:
    """Keep matplotlib from reading a user's name as mathematics."""
    return text.replace("$", r"\$")


def axis_label(system: System, name: str, *, converted: bool = True) -> str:
    """Without `converted`, the label is for the variable's own values, whatever it is shown as."""
    if converted and name in system.display.quantities:
        return literal(system.display.quantities[name].label)
    return literal(f"{name} ({system.units[name]})" if name in system.units else name)


def add_legend(figure: Figure, entries: Sequence[tuple[Artist, str]], columns: int = 3) -> None:
    """Put the legend under the axes, where it hides no data."""
    handles, labels = [handle for handle, _ in entries], [literal(label) for _, label in entries]
    figure.legend(
        handles, labels, loc="outside lower center", ncols=min(columns, len(entries)), frameon=False
    )


def image_format(path: PathName) -> str:
    kind = Path(path).suffix.lstrip(".").lower()
    if kind not in (known := ("png", "svg", "pdf")):
        raise InputError("", unknown("image format", kind, known), path)
    return kind


def image_bytes(figure: Figure, kind: str = "png") -> bytes:
    stream = io.BytesIO()
    with warnings.catch_warnings():
        # A name in a script that the font lacks shows as boxes; that is no reason for a page of warnings.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(stream, format=kind, dpi=figure.dpi)
    return stream.getvalue()


def save_figure(figure: Figure, path: PathName) -> None:
    write_file(path, image_bytes(figure, image_format(path)))
