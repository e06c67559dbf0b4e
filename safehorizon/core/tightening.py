"""Constraint tightening: limits with a margin for an error, and whether anything is left of them."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from ..geometry.polyhedra import inner_point, split_bounds
from ..geometry.polytope import Polytope, constraint_text
from ..model.system import Mode, System
from ..values import Array


def tightened(modes: Mapping[str, Mode], support: Callable[[Array], Array], inputs: int) -> dict[str, Mode]:
    """Take off each limit the error's `support` along its row on (x, u). `inputs` is the length of u."""
    known: dict[bytes, float] = {}

    def shrunk(limits: Polytope, before: int, after: int) -> Polytope:
        rows = np.pad(limits.H, ((0, 0), (before, after)))
        for row in rows:
            if row.tobytes() not in known:
                known[row.tobytes()] = support(row[None])[0]
        return Polytope(limits.H, limits.h - [known[row.tobytes()] for row in rows])

    return {
        name: replace(
            mode,
            state=shrunk(mode.state, 0, inputs),
            input=shrunk(mode.input, mode.state.dimension, inputs - mode.input.dimension),
            joint=shrunk(mode.joint, 0, inputs - mode.input.dimension),
        )
        for name, mode in modes.items()
    }


def lack_of_interior(system: System, given: Mapping[str, Mode], modes: Mapping[str, Mode]) -> str:
    """Name a limit on the state of which tightening `given` into `modes` leaves nothing, with its margin."""
    for name, mode in modes.items():
        if _has_interior(mode.state) or not _has_interior(system.modes[name].state):
            continue
        H, h, bounds = mode.state.H, mode.state.h, given[name].state.h
        lower, upper = split_bounds(mode.state)[:2]
        # The rows of crossed bounds, or else the row that the best point breaks most.
        margins, excess = bounds - h, H @ inner_point(system.modes[name].state) - h
        crossed = (np.count_nonzero(H, axis=1) == 1) & H[:, lower >= upper].any(axis=1)
        worst = int(crossed.argmax() if crossed.any() else (excess / np.maximum(margins, 1e-300)).argmax())
        limit = constraint_text(H[worst], bounds[worst], system.states)
        return f"{margins[worst]:.3g} across {limit} in mode {name!r}"
    return ""


def _has_interior(polytope: Polytope) -> bool:
    lower, upper, H, h = split_bounds(polytope)
    return bool((lower < upper).all() and (not len(h) or (H @ inner_point(polytope) < h).all()))
