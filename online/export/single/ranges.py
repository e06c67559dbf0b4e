"""Rounding grows with the numbers, so in single precision every state and input is kept within a range."""

from collections.abc import Sequence

import numpy as np

from ....schema import Tables
from ....values import Array
from ...tables.kinds import ScaledSets
from ...tables.space import PlanSpace

# How many scales past the stored sets a quantity with no near bound may go.
USUAL_REACH = 4.0
# A shift moves a state if it does so by more than this share of the one that it moves most.
_SLIDING_SHARE = 1e-6


def core_coordinates(space: PlanSpace) -> Array:
    """1 for each coordinate of (x, u) that is the plant's, and 0 for those that only a plan has."""
    flags = np.append(np.arange(space.n) < space.core_states, np.arange(space.m) < space.core_inputs)
    return flags.astype(float)


def ranges_of(sets: ScaledSets, tables: Tables, points: Sequence[Array], reach: float) -> tuple[Array, Array]:
    """Return physical bounds on (x, u) that hold the stored sets, their laws, the tube and some states.

    They leave `reach` scales more along the states that the sets slide along, and less elsewhere.
    """
    space = sets.space
    n, size = space.n, space.n + space.m
    ends = []
    for edge in space.edges:
        law, (shift, scale), pairs = sets.laws[edge], space.stage(edge), sets.pairs[edge]
        center = shift + scale * np.append(law.center, law.offset)
        ends += [center - scale * sets.extent(-pairs), center + scale * sets.extent(pairs)]
    lower, upper = np.min(ends, axis=0), np.max(ends, axis=0)
    for point in points:
        own = slice(len(point))
        lower[own], upper[own] = np.minimum(lower[own], point), np.maximum(upper[own], point)

    scale = np.max([space.stage(edge).scale for edge in space.edges], axis=0)
    shifts = np.vstack([mode.slide.moves[1:, 1 : 1 + n] for mode in tables.modes])
    shifts = np.abs(shifts) / scale[:n]
    slides = (shifts > _SLIDING_SHARE * shifts.max(axis=1, keepdims=True, initial=0.0)).any(axis=0)
    elsewhere = USUAL_REACH * scale
    if reach < USUAL_REACH:
        elsewhere = np.minimum(elsewhere, upper - lower)
    beyond = np.where(np.pad(slides, (0, space.m)), reach * scale, elsewhere)
    if tables.sizes.has_tube_table:
        beyond += tables.tube.largest[: 2 * size].reshape(2, size).max(axis=0)
    beyond[core_coordinates(space) == 0] = np.inf
    return -_rounded_up(beyond - lower, beyond), _rounded_up(upper + beyond, beyond)


def _rounded_up(ends: Array, beyond: Array) -> Array:
    """Keep only the digits that matter, so that a printed range is the very one."""
    power = 10.0 ** np.floor(np.log10(np.where(np.isfinite(beyond) & (beyond > 0), beyond, 1.0)) - 1)
    return np.asarray(np.ceil(ends / power) * power)


def imposed_ranges(unranged: PlanSpace, ranged: PlanSpace) -> dict[str, tuple[float, float]]:
    """Return, by name, the range of each of the user's states and inputs that it limits in some mode."""
    user, n, (lower, upper) = ranged.plant.user, ranged.n, ranged.ranges
    narrower = np.zeros(n + ranged.m, dtype=bool)
    for edge in ranged.edges:
        present = np.append(np.arange(n) < edge.A.shape[1], ranged.inputs[edge].scale > 0)
        before, after = (
            np.hstack([[box.lower, box.upper] for box in (own.safe_set(edge.source)[0], own.input_box(edge))])
            for own in (unranged, ranged)
        )
        narrower |= present & (before != after).any(axis=0)
    places = dict(enumerate(user.states)) | dict(enumerate(user.inputs, n))
    return {name: (float(lower[i]), float(upper[i])) for i, name in places.items() if narrower[i]}
