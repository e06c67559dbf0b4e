"""That a stage which passes the check keeps the declared limits."""

import functools
from collections.abc import Hashable, Iterable

import numpy as np

from ...errors import CertificateError
from ...geometry.polyhedra import split_bounds
from ...geometry.polytope import Polytope
from ...schema import Rows
from ...tolerances import COARSE
from .frame import Frame
from .inequalities import AGREEMENT, Rounded, lengths, require, unlisted


def check_limits(frame: Frame) -> None:
    check_stages(frame, ((e, e) for e in range(frame.count)))
    for e in range(frame.count):
        require(_clips_within_bounds(frame, e), f"{frame.place(e)} clips an input to other bounds")
    require(_has_room(frame), "a step has no room for all their rows")


def check_stages(frame: Frame, pairs: Iterable[tuple[int, int]]) -> None:
    """Show that the first edge of each pair poses every limit that is declared for the second."""

    @functools.cache
    def posed(e: int) -> Hashable:
        return tuple(part.tobytes() for part in (*frame.units(e), *frame.limits[e][:3]))

    @functools.cache
    def declared(e: int) -> Hashable:
        return tuple(part.tobytes() for limits in _declared(frame, e) for part in (limits.H, limits.h))

    # Many transitions make the very same claim.
    for e, other in {(posed(e), declared(other)): (e, other) for e, other in pairs}.values():
        _check_stage(frame, e, other)


def _declared(frame: Frame, e: int) -> tuple[Polytope, Polytope, Polytope]:
    edge = frame.edges[e]
    return frame.system.modes[edge.source].state, edge.input, edge.joint


def _check_stage(frame: Frame, e: int, other: int) -> None:
    parts, states, (shift, scale) = _declared(frame, other), frame.edges[other].A.shape[1], frame.units(other)
    H = np.vstack([frame.from_core(own.H, x) for own, x in zip(parts, (states, 0, states), strict=True)])
    h = np.concatenate([own.h for own in parts])
    length, limit, terms = lengths(H * scale), h - H @ shift, np.abs(h) + np.abs(H) @ np.abs(shift)
    # A row on fixed inputs alone needs no posing if it holds.
    kept = (length > 0) | ~(limit >= -AGREEMENT * terms)
    length = np.where(length > 0, length, 1.0)[kept]
    rows, limit, posed = H[kept] * scale / length[:, None], limit[kept] / length, frame.limits[e]
    loosest = frame.allowed(limit, 1 + terms[kept] / length / COARSE)
    for i in unlisted(
        Rounded.of(rows), loosest, posed.matrix, frame.passed(posed.limit, posed.tolerance_unit)
    ):
        raise CertificateError(f"{frame.place(e)} does not keep {frame.limit_text(other, rows[i], limit[i])}")


def _clips_within_bounds(frame: Frame, e: int) -> bool:
    """The returned input is clipped to physical bounds, as they are stored."""
    table, bounds = frame.tables.edges[e], np.array(split_bounds(frame.edges[e].input)[:2])
    clipped = np.array([table.least, table.greatest])[:, : bounds.shape[1]]
    if not frame.single:
        return np.array_equal(clipped, bounds)
    (lower, upper), (least, greatest) = bounds, clipped.astype(np.float32).astype(float)
    # Where no float lies within the bounds, the nearest stands in.
    step = np.spacing(np.abs(bounds).max(axis=0).astype(np.float32))
    nearest = (upper - lower < step) & (np.abs(least - lower) < step) & (least == greatest)
    return bool((((lower <= least) & (greatest <= upper)) | nearest).all())


def _has_room(frame: Frame) -> bool:
    """A step poses no more rows of a kind than `sizes` has room for."""
    sizes = frame.tables.sizes
    blocks: list[tuple[Rows, int]] = []
    for mode in frame.tables.modes:
        blocks += [(mode.safe_rows, sizes.safe_rows), (mode.member.rows, sizes.member_rows)]
        blocks += [(mode.slide.rows, sizes.slide_rows)]
    for edge in frame.tables.edges:
        blocks += [(edge.actuator, sizes.actuator_rows), (edge.joint, sizes.joint_rows)]
        blocks += [(edge.robust, sizes.robust_rows), (edge.growth.rows, sizes.growth_rows)]
        blocks += [(end.rows, sizes.terminal_rows) for end in (edge.terminal, edge.one_step_terminal)]
    return all(rows.count <= room for rows, room in blocks)
