"""That the tables from which a step writes the rows of moving limits are right."""

import numpy as np

from ...schema import Slide
from ...values import Array
from .inequalities import Rounded, filled, require, unlisted
from .kind import SetTables
from .slides import Copies


def check_moving_limits(family: SetTables, all_copies: list[Copies]) -> None:
    frame, n, m = family.frame, family.frame.n, family.frame.m
    tables, user, (C, D), identity = frame.tables, frame.plant.user, frame.plant.outputs, np.eye(n + m)
    outputs = np.hstack([filled(C, len(C), n), filled(D, len(D), m)])
    quantities = np.vstack([identity[: len(user.states)], identity[n:][: len(user.inputs)], outputs])
    rows = quantities[tables.moving.quantities.astype(int)]
    require(
        np.array_equal(tables.moving.normals, np.vstack([rows, -rows]))
        and np.array_equal(tables.moving.starts_now, quantities[:, n:].any(axis=1)),
        "a moving limit is on another quantity",
    )
    for e, edge in enumerate(frame.edges):
        # The rows are scaled by the units of the cost's view of their stage.
        states = np.arange(edge.A.shape[1])
        stage = np.append(states, n + np.arange(user.modes[edge.source].input.dimension))
        for view, used in ((tables.edges[e].view, stage), (tables.modes[frame.starts[e]].view, states)):
            same = np.array([view.shift, view.scale]) == frame.units(e)
            require(same[:, used].all(), f"{frame.place(e)} has other units for the moving limits")
    origin = tables.modes[0].slide.origin
    outlines, errors = zip(*(_outline(family, e, origin) for e in range(len(frame.edges))), strict=True)
    for copies in all_copies:
        moved = [errors[e] @ frame.moves_of(e, copies.slide) for e in copies.edges]
        values, terms = map(np.concatenate, zip(*moved, strict=True))
        require(
            np.array_equal(copies.slide.origin, origin)
            and Rounded(values, terms).agrees_with(np.zeros_like(values))
            and _are_listed([outlines[e] for e in copies.edges], copies.slide),
            "a terminal set that passes may break a moving limit",
        )


def _outline(family: SetTables, e: int, origin: Array) -> tuple[Rounded, Rounded]:
    """A step takes a slid set to be a physical outline, shifted and scaled about an origin.

    Return the edge's outline as `_flat` has it, and the map from a move to the error of that assumption.
    """
    frame, (shift, scale) = family.frame, family.frame.units(e)
    center = Rounded(shift + scale * family.centers[e].value, np.abs(shift) + scale * family.centers[e].terms)
    kind, origin = [frame.tables.edges[e].input_class, family.rounded], filled(origin, len(scale))
    outline = (
        _flat(own, middle, pairs.T * scale)
        for own, middle, pairs in zip((kind, [0, 0]), center, family.pairs[e], strict=True)
    )
    assumed = np.column_stack([center.value - origin, np.eye(len(scale))])
    sizes = np.column_stack([center.terms + np.abs(origin), np.eye(len(scale))])
    value, terms = (scale[:, None] * part for part in family.motions[e])
    error = (frame.on_core(e, part.T).T for part in (value - assumed, terms + sizes))
    return Rounded(*outline), Rounded(*error)


def _flat(kind: list[int], center: Array, pairs: Array) -> Array:
    return np.concatenate([kind, center, pairs.ravel()])


def _are_listed(needed: list[Rounded], slide: Slide) -> bool:
    listed = [_flat([own.input_class, own.rounded], own.center, own.pairs) for own in slide.outlines]
    for size in {len(own.value) for own in needed}:
        ours = Rounded(*map(np.array, zip(*(own for own in needed if len(own.value) == size), strict=True)))
        theirs = np.reshape([own for own in listed if len(own) == size], (-1, size))
        if len(unlisted(ours, np.zeros(len(ours.value)), theirs, np.zeros(len(theirs)))):
            return False
    return True
