"""The slid sets that can pass the check, and that they keep every limit that can still come."""

import functools
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from ...errors import CertificateError
from ...schema import Slide
from ...sets.invariant import needs_slack
from ...tolerances import MARGINAL_SLACK
from ...values import Array
from .frame import Frame
from .inequalities import AGREEMENT, Rounded, filled, require
from .kind import SetTables
from .passing import Passing


class Copies(NamedTuple):
    """The slid sets of some modes that have equal tables for them, and the edges that can still come."""

    slide: Slide
    modes: list[int]
    edges: list[int]
    passing: Passing

    @property
    def scales(self) -> tuple[float, float]:
        """Bounds on the scale, from below and from above."""
        if not self.slide.moves[:, 0].any():
            return 1.0, 1.0
        return 1 + self.passing.lower[0], 1 + self.passing.upper[0]


def copies_of(frame: Frame) -> list[Copies]:
    alike: dict[Hashable, tuple[Slide, list[int]]] = {}
    for q, mode in enumerate(frame.tables.modes):
        slide, rows = mode.slide, mode.slide.rows
        parts = slide.moves, slide.origin, slide.along_rays, rows.matrix, rows.limit, rows.tolerance_unit
        key = (id(slide.outlines), *(part.tobytes() for part in parts))
        alike.setdefault(key, (slide, []))[1].append(q)
    return [
        Copies(slide, modes, _still_to_come(frame, modes), _passing(frame, slide))
        for slide, modes in alike.values()
    ]


def _still_to_come(frame: Frame, modes: list[int]) -> list[int]:
    reached, seen, edges = list(modes), set(modes), []
    for q in reached:
        for e in frame.leaving(q):
            edges.append(e)
            if (target := frame.tables.edges[e].target) not in seen:
                seen.add(target)
                reached.append(target)
    return edges


def _passing(frame: Frame, slide: Slide) -> Passing:
    """The check tests these rows with its slack and its margin, and a fallback with neither."""
    tables, rows, moves, width = frame.tables, slide.rows, slide.moves, frame.n + frame.m
    # Only the first move changes the scale, and it does either that or nothing.
    first_scales = not moves[1:, 0].any() and (not moves[:1].any() or moves[0, 0] == 1)
    require(
        len(moves) == tables.sizes.d and first_scales and not rows.matrix[:, :width].any(),
        "the scale and shift is not laid out as a step reads it",
    )
    slack = max(tables.check_slack - tables.rounding_margin, 0.0) * rows.tolerance_unit
    roundoff = float(np.finfo(np.float32).eps) / 2 if frame.single else 0.0
    return Passing(filled(rows.matrix[:, width:], rows.count, len(moves)), rows.limit + slack, roundoff)


def check_slid_limits(family: SetTables, all_copies: list[Copies]) -> None:
    """A copy takes of a limit what the stored set does, what its centre moves, and what its extent grows."""

    @functools.cache
    def on_a_move(e: int) -> tuple[Rounded, Array]:
        matrix = family.frame.limits[e].matrix
        extent, rows = family.reach(matrix @ family.pairs[e].value), Rounded.of(matrix) @ family.motions[e]
        rows.value[:, 0] += extent
        return rows, _room(family, e, extent)

    for copies in all_copies:
        parts = []
        for e in copies.edges:
            rows, room = on_a_move(e)
            parts.append((*(rows @ family.frame.moves_of(e, copies.slide)), room))
        _check_implied(family.frame, copies, *map(np.concatenate, zip(*parts, strict=True)))


def _check_implied(frame: Frame, copies: Copies, rows: Array, terms: Array, room: Array) -> None:
    """The limits of all the edges to come are ``rows z <= room``."""
    broken = []
    # A fallback uses the stored sets without asking the rows.
    if copies.modes[0] < len(frame.names):
        broken += [*np.flatnonzero(~(room >= 0))]
    if not copies.passing.is_empty:
        # A shift may have no bound, and then neither has the rounding of the state that it leads to.
        shifts = np.arange(rows.shape[1]) > 0
        noise = AGREEMENT * (terms * shifts).max(axis=1, initial=0.0, keepdims=True) * shifts
        broken += [*copies.passing.not_implied(rows, room, noise)]
    if broken:
        e, i = [(e, i) for e in copies.edges for i in range(len(frame.limits[e].limit))][broken[0]]
        limit = frame.limit_text(e, frame.limits[e].matrix[i], frame.limits[e].limit[i])
        raise CertificateError(f"a terminal set that passes may break {limit} on {frame.place(e)}")


def _room(family: SetTables, e: int, extent: Array) -> Array:
    """What the stored set leaves of each limit, after any tube."""
    frame, posed, tube = family.frame, family.frame.limits[e], family.frame.tables.tube
    room = frame.allowed(posed.limit, posed.tolerance_unit) - posed.matrix @ family.centers[e].value
    room -= extent * (1 - MARGINAL_SLACK * needs_slack(frame.sets))
    if frame.tube is None:
        return room
    numbers, length = posed.directions
    return np.asarray(room - tube.largest[numbers.astype(int)] * length)
