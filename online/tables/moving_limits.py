"""What a step needs to turn limits that move into rows. docs/theory/moving-limits.md derives them."""

import numpy as np

from ...errors import InputError
from ...model.cost import variable_names
from ...model.system import Edge
from ...schema import MovingTable, Outline
from ...tolerances import COARSE
from ...values import Array
from .kinds import ScaledSets
from .space import PlanSpace


def bound_normals(space: PlanSpace) -> Array:
    """The physical rows on (x, u) of the upper bounds that may move, and then of the lower ones."""
    rows = space.signals[space.bounded]
    return np.vstack([rows, -rows])


def moving_table(space: PlanSpace, directions: Array) -> MovingTable:
    """`directions` are those of the bounds in the tube's table."""
    user, signals = space.plant.user, space.signals
    for name, mode in user.modes.items():
        lacking = {*user.states[mode.state.dimension :], *user.inputs[mode.input.dimension :]}
        if space.slacks > len(space.bounded) and mode.state.dimension < len(user.states):
            raise InputError("half_spaces", f"needs the same states in all modes, but {name} has fewer")
        for quantity in (variable_names(user)[q] for q in space.bounded):
            if quantity in lacking:
                raise InputError("moving_limits", f"has {quantity}, which the mode {name} does not have")
    return MovingTable(
        quantities=np.array(space.bounded, float),
        starts_now=signals[:, space.n :].any(axis=1).astype(float),
        normals=bound_normals(space),
        directions=directions,
        first_slack=space.first_slack,
        has_radius=space.has_radius,
        tolerance_growth=1 / COARSE,
    )


def outlines(sets: ScaledSets, edges: list[Edge], classes: dict[Edge, int]) -> tuple[Outline, ...]:
    """Return the distinct outlines of the edges' sets and laws."""
    found = {}
    for edge in edges:
        law, (shift, scale) = sets.laws[edge], sets.space.stage(edge)
        center, pairs = shift + scale * np.append(law.center, law.offset), sets.pairs[edge].T * scale
        found[center.tobytes(), pairs.tobytes(), classes[edge]] = Outline(
            center, pairs, sets.linear, classes[edge]
        )
    return tuple(found.values())
