"""Caps: the bounds that a search puts on states which have none, or only far ones.

A set must be finite, but it slides along equilibria online, so a cap on a position costs nothing.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..core.scaling import FAR, Scaling
from ..geometry.equilibria import null_directions
from ..geometry.polyhedra import Mask, split_bounds
from ..model.system import System, edges_of
from ..values import Array

# Ellipsoids cost the same at any size, so theirs are wide: along equilibria, and in other directions.
_WIDE_SLIDING_CAP = 64.0
_WIDE_FIXED_CAP = FAR / 4
# A polytope's facets grow in number with its length, so its caps are narrow.
_NARROW_SLIDING_CAP = 4.0
_NARROW_FIXED_CAP = 16.0


class CapSizes(NamedTuple):
    """The half-length of a cap in scales: at most `sliding` where sets can slide, and else `fixed`."""

    sliding: float
    fixed: float


WIDE_CAPS = CapSizes(_WIDE_SLIDING_CAP, _WIDE_FIXED_CAP)
NARROW_CAPS = CapSizes(_NARROW_SLIDING_CAP, _NARROW_FIXED_CAP)


class Caps(NamedTuple):
    """A box for a mode's states, which is infinite where they need none. Sets slide along `sliding`."""

    lower: Array
    upper: Array
    sliding: Mask


def caps_of(
    system: System, scaling: Scaling, contain: Mapping[str, Array], cap_sizes: CapSizes
) -> dict[str, Caps]:
    """Return each mode's caps. They span those of the other modes, so that a switch does not leave them."""
    lowest, highest = np.full(len(system.states), np.inf), np.full(len(system.states), -np.inf)
    sliding = {}
    for name, (shift, scale) in scaling.states.items():
        n, closed = len(shift), scaling.closed[name]
        sliding[name] = _sliding(system, scale, ~closed)
        # A long ellipsoid allows little speed near a limit, so it is only as long as full speed needs.
        scales = np.where(sliding[name], scaling.speedup[:n].clip(max=cap_sizes.sliding), cap_sizes.fixed)
        half = np.where(closed, scale, scales * scale)
        farthest = np.abs(contain.get(name, np.zeros((0, n))) - shift).max(axis=0, initial=0.0)
        half = np.where(closed, half, np.maximum(half, 2 * np.sqrt(n) * farthest))
        lower, upper, _, _ = split_bounds(system.modes[name].state)
        middle = np.where(closed, shift, np.minimum(np.maximum(shift, lower + half), upper - half))
        middle = np.where(upper - lower < 2 * half, shift, middle)
        # The caps of a mode without these bounds lie one manoeuvre beyond them.
        half = half + closed * scaling.natural[:n]
        lowest[:n], highest[:n] = (
            np.minimum(lowest[:n], middle - half),
            np.maximum(highest[:n], middle + half),
        )
    return {
        name: Caps(
            np.where(closed, -np.inf, lowest[: len(closed)]),
            np.where(closed, np.inf, highest[: len(closed)]),
            sliding[name],
        )
        for name, closed in scaling.closed.items()
    }


def _sliding(system: System, scale: Array, free: Mask) -> Mask:
    """Mark the states that take part in a shift d of the `free` ones with ``A d = d`` on every edge."""
    sliding, n = np.zeros(len(scale), dtype=bool), len(scale)
    if not free.any():
        return sliding
    maps = {edge.A.tobytes(): edge.A for edge in edges_of(system) if edge.A.shape == (n, n)}.values()
    if maps:
        drifts = np.vstack([((A - np.eye(n)) * scale / scale[:, None])[:, free] for A in maps])
        sliding[free] = np.linalg.norm(null_directions(drifts), axis=1) > 1e-6
    return sliding
