"""The limits that a step is given, and their rows. docs/theory/moving-limits.md has the method."""

from collections.abc import Iterator
from itertools import groupby
from typing import NamedTuple

import numpy as np

from ...limits import NO_BOUND
from ...schema import CostView, Outline, Rows, Slide, Tables
from ...values import Array
from ..arguments import Request
from ..moving_arguments import endless_limits, normal_sizes


class MovingLimits(NamedTuple):
    """normals[t, r] (x, u) <= bounds[t, r] at the instant t from now, physical. The last t holds for ever.

    The rows r are the upper bounds, the lower ones, and the half-spaces.
    """

    normals: Array
    bounds: Array

    @property
    def bind(self) -> bool:
        return bool((self.bounds < np.inf).any())

    def shifted(self, tables: Tables) -> "MovingLimits":
        """The same limits one step later, when those on the present state are past."""
        normals, bounds = (np.concatenate([part[1:], part[-1:]]) for part in self)
        bounds[:1][~normals[:1, :, tables.sizes.n :].any(axis=2)] = np.inf
        return MovingLimits(normals, bounds)

    def follow_from(self, other: "MovingLimits") -> bool:
        """Whether these are nowhere tighter than the others."""
        looser = (self.normals == other.normals).all(axis=2) & (self.bounds >= other.bounds)
        return bool((looser | (self.bounds == np.inf)).all())


class StepLimits(NamedTuple):
    """What a plan must keep, what it should pass by little, and whether the last plan kept the former."""

    hard: MovingLimits
    soft: MovingLimits | None = None
    kept_before: bool = True


def no_limits(tables: Tables) -> MovingLimits:
    sizes = tables.sizes
    normals = np.zeros((sizes.instants, 2 * sizes.bounded + sizes.half_spaces, sizes.n + sizes.m))
    normals[:, : 2 * sizes.bounded] = tables.moving.normals
    return MovingLimits(normals, np.full(normals.shape[:2], np.inf))


def read_limits(tables: Tables, request: Request) -> MovingLimits:
    sizes, (normals, bounds) = tables.sizes, no_limits(tables)
    for sign, given, first in ((1, request.upper, 0), (-1, request.lower, sizes.bounded)):
        for r, quantity in enumerate(tables.moving.quantities.astype(int), first):
            if quantity in given:
                late, entries = int(not tables.moving.starts_now[quantity]), sign * given[quantity]
                entry = np.minimum(np.arange(sizes.instants - late), len(entries) - 1)
                bounds[late:, r] = entries[entry]
                bounds[-1, r] = entries[entry[-1] :].min()
    if request.half_spaces:
        H, h = request.half_spaces
        entry, own = np.minimum(np.arange(sizes.instants - 1), len(h) - 1), slice(2 * sizes.bounded, None)
        # With 1 as its largest entry, the length of a normal neither overflows nor underflows.
        with np.errstate(over="ignore"):
            h = np.where(h < endless_limits(H), np.maximum(h / normal_sizes(H), -NO_BOUND), np.inf)
        normals[1:, own, : sizes.states], bounds[1:, own] = (H / normal_sizes(H)[..., None])[entry], h[entry]
        bounds[-1, own] = h[entry[-1] :].min(axis=0)
    return MovingLimits(normals, np.where(bounds < NO_BOUND, bounds, np.inf))


class _Row(NamedTuple):
    """Moving row `number`, scaled but for its `length`; `size` is that of the terms in its limit."""

    number: int
    entries: Array
    limit: float
    size: float
    length: float


def _margin(tables: Tables, number: int, normal: Array, tightening: Array) -> float:
    """The most that the true (x, u) passes the plan's by, but for a tube along the path."""
    sizes = tables.sizes
    if not sizes.has_tube_table:
        errors = tables.observer.error_bound + tables.observer.allowed * tables.observer.spread
        return float(np.abs(normal[: sizes.states]) @ errors[: sizes.states])
    if number < 2 * sizes.bounded:
        direction, length = tables.moving.directions[:, number]
        return float(tightening[int(direction)] * length)
    return float(np.maximum(np.append(normal, -normal), 0.0) @ tightening[: 2 * len(normal)])


def _assembled(tables: Tables, rows: list[_Row], width: int, *, soft: bool) -> Rows:
    """A soft row gives way by its slack input. A row that holds whatever the plan does is left out."""
    sizes, rows = tables.sizes, [row for row in rows if row.entries.any() or row.limit < 0]
    lengths = np.array([row.length or 1.0 for row in rows])
    matrix = np.reshape([row.entries for row in rows], (len(rows), width)) / lengths[:, None]
    for entries, row in zip(matrix, rows if soft else (), strict=False):
        slack = row.number - sizes.bounded * (row.number >= sizes.bounded)
        entries[sizes.n + tables.moving.first_slack + slack] = -1.0
    units = 1 + tables.moving.tolerance_growth * np.array([row.size for row in rows]) / lengths
    return Rows(
        matrix, np.array([row.limit for row in rows]) / lengths, units, np.zeros((sizes.p, len(rows)))
    )


def stage_rows(
    tables: Tables,
    limits: MovingLimits,
    instant: int,
    units: CostView,
    tightening: Array,
    ball: Array,
    *,
    last: bool,
    soft: bool,
) -> Rows:
    """The rows of one stage, for the models' whole `ball`. The last stage has no inputs."""
    shift, scale, rows = units.shift, units.scale, []
    for number in np.flatnonzero(limits.bounds[instant] < np.inf).tolist():
        normal, bound = limits.normals[instant, number], limits.bounds[instant, number]
        if last and normal[tables.sizes.n :].any():
            continue
        entries = normal * scale
        length = float(np.linalg.norm(entries))
        entries[tables.sizes.n - 1] += np.linalg.norm(ball @ entries)
        limit = bound - normal @ shift - _margin(tables, number, normal, tightening)
        rows.append(_Row(number, entries, limit, abs(bound) + np.abs(normal) @ np.abs(shift), length))
    return _assembled(tables, rows, tables.sizes.n + tables.sizes.m, soft=soft)


def slack_rows(tables: Tables) -> Rows:
    """No slack is negative."""
    sizes = tables.sizes
    count = sizes.bounded + sizes.half_spaces
    matrix = -np.eye(count, sizes.n + sizes.m, sizes.n + tables.moving.first_slack)
    return Rows(matrix, np.zeros(count), np.ones(count), np.zeros((sizes.p, count)))


def _tightest(limits: MovingLimits, first: int) -> Iterator[tuple[int, Array, float]]:
    """Yield each row from an instant on, once for each normal that it has, with its tightest bound."""
    for number in range(limits.bounds.shape[1]):
        entries = zip(limits.normals[first:, number].tolist(), limits.bounds[first:, number], strict=True)
        for normal, run in groupby(entries, key=lambda entry: entry[0]):
            if (bound := min(bound for _, bound in run)) < np.inf:
                yield number, np.array(normal), bound


def _support(outline: Outline, normal: Array) -> float:
    images = outline.pairs @ normal
    return float(normal @ outline.center + (np.linalg.norm(images) if outline.rounded else images.max()))


def set_rows(
    tables: Tables,
    limits: MovingLimits,
    first: int,
    slide: Slide,
    scale: Array,
    *,
    nominal: bool,
    soft: bool = False,
) -> Rows:
    """The rows on the scale and shift under which slid sets keep the limits, from the instant `first` on."""
    n, m, rows = tables.sizes.n, tables.sizes.m, []
    tightening = tables.tube.largest if nominal or not tables.sizes.has_tube_table else tables.tube.base[0]
    for number, normal, bound in _tightest(limits, first):
        for input_class in sorted({outline.input_class for outline in slide.outlines}):
            reach = max(_support(own, normal) for own in slide.outlines if own.input_class == input_class)
            growth, shift = slide.moves[:, 0], slide.moves[:, 1 : 1 + n]
            input_shift = slide.moves[:, 1 + n + input_class * m :][:, :m]
            motion = (
                growth * (reach - normal[:n] @ slide.origin) + shift @ normal[:n] + input_shift @ normal[n:]
            )
            limit = bound - reach - _margin(tables, number, normal, tightening)
            length = float(np.linalg.norm(normal * scale))
            rows.append(_Row(number, np.pad(motion, (n + m, 0)), limit, abs(bound) + abs(reach), length))
    return _assembled(tables, rows, n + m + tables.sizes.d, soft=soft)
