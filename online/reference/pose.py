"""The inequalities of an attempt, as docs/theory/step.md writes them out."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array, csr_array

from ...schema import Box, Constraints, Rows
from ...values import Array, Indices
from .. import tuning
from .attempt import StepAttempt
from .moving_limits import set_rows, slack_rows, stage_rows
from .tube import PathTube, bound_margins, known_part, row_margins

_NO_DIRECTIONS = np.zeros((2, 0))


class Limits(NamedTuple):
    """The limits with their back-off, those for where that is infeasible, and the check's slack on those."""

    backed_off: Array
    relaxed: Array
    slack: Array


class PosedCone(NamedTuple):
    """||tail w[columns] + offset|| <= head' w[columns] + its limit."""

    columns: Indices
    tail: Array
    offset: Array
    head: Array
    limits: Limits

    def reach(self, w: Array) -> float:
        return float(np.linalg.norm(self.tail @ w[self.columns] + self.offset) - self.head @ w[self.columns])


class Inequalities:
    """``matrix w <= limits``, and cones, on the plan w: each stage's (x, u), and then the scale and shift.

    They are tightened for the tube up to where the sets bind. With `inputs_only` they are a best effort's.
    """

    def __init__(self, attempt: StepAttempt, *, inputs_only: bool = False, extra_slacks: int = 0) -> None:
        self._attempt, self._tables, sizes = attempt, attempt.tables, attempt.tables.sizes
        self._width, self._slack = sizes.n + sizes.m, attempt.tables.check_slack
        self._sides = np.array([np.eye(self._width), -np.eye(self._width)])
        self._blocks: list[tuple[Indices, Array, Limits, bool, bool]] = []
        # The blocks of limits that come too late.
        self._soft_blocks: list[int] = []
        self.cones: list[PosedCone] = []
        # For each stage, the upper and the lower bounds that the check holds its inputs to.
        self.input_bounds = np.tile([[np.inf], [-np.inf]], (sizes.stages + 1, 1, sizes.m))
        tube = last = self._no_tube = PathTube(np.zeros((0, self._width)), np.zeros(0))
        for k in range(sizes.stages + 1):
            self._tightening = attempt.tightening(k)
            if (sizes.in_backup(k) and inputs_only) or (attempt.is_idle(k) and k > sizes.preview):
                continue
            if inputs_only:
                self._tightening = np.zeros_like(self._tightening)
                self._pose_inputs(k, tube, np.zeros((2, self._width)))
            elif k < attempt.path_tube_stages:
                last = tube.at_stage(attempt.feedback[k], attempt.forecast[k])
                self._pose_node(k, last)
                tube = last.after(attempt.edges[k].dynamics)
            else:
                self._pose_node(k, tube if k == attempt.terminal_step else self._no_tube)
        if attempt.terminal_step and not inputs_only:
            if not attempt.path_tube_stages:
                # A nominal terminal set has no disturbance to hold, but for what is forecast.
                forecast = attempt.forecast[attempt.terminal_step - 1]
                last = PathTube(tube.generators, np.nan_to_num(forecast) if attempt.nominal else forecast)
            self._pose_terminal(last, 1 + extra_slacks)

        columns, matrices, limits, firsts, no_excesses = zip(*self._blocks, strict=True)
        self.matrix = assembled(columns, matrices, (sizes.stages + 1) * self._width + sizes.d)
        self.limits = Limits(*map(np.concatenate, zip(*limits, strict=True)))
        # Which rows are on the first input and the next state, and which get no excess.
        self.of_first_step, self.no_excess = np.repeat(
            [firsts, no_excesses], list(map(len, matrices)), axis=1
        )
        self.soft = np.repeat(np.isin(range(len(matrices)), self._soft_blocks), list(map(len, matrices)))

    def _columns(self, k: int) -> Indices:
        return k * self._width + np.arange(self._width)

    def _backoff(self, k: int) -> float:
        tables, share = self._tables, self._tables.sizes.instant(k) / self._tables.sizes.longest_chain
        return tables.first_backoff + (tables.last_backoff - tables.first_backoff) * share

    def _limits(self, limit: Array, tolerance_unit: Array, backoff: float, *, no_excess: bool) -> Limits:
        """An input must keep its back-off, which is the margin for the feedback against rounding.

        Where it cannot, it still gets no excess: it is clipped, and the plant would fall behind the plan.
        """
        tables, backed_off = self._tables, limit - backoff * tolerance_unit
        relaxed = (
            (limit if tables.tight else backed_off)
            if no_excess
            else limit + tables.allowed_excess * tolerance_unit
        )
        return Limits(backed_off, relaxed, self._slack * tolerance_unit)

    def _pose_box(self, k: int, box: Box, first: int, tightening: Array, *, is_input: bool) -> None:
        own = slice(first, first + len(box.lower))
        limit = np.concatenate([box.upper - tightening[0, own], -box.lower - tightening[1, own]])
        tolerance_unit = np.concatenate([box.upper_tolerance_unit, box.lower_tolerance_unit])
        kept = np.isfinite(np.concatenate([box.upper, box.lower]))
        matrix = self._sides[:, own].reshape(-1, self._width)[kept]
        limits = self._limits(
            limit[kept], tolerance_unit[kept], self._backoff(k) if k else 0.0, no_excess=is_input
        )
        if is_input:
            sides = np.full(len(kept), np.inf)
            sides[kept] = limits.relaxed + tuning.USED_SLACK * limits.slack
            self.input_bounds[k] = sides.reshape(2, -1) * [[1], [-1]]
        # The first step has the first inputs, whose limits get no excess, and the states after them.
        self._blocks.append((self._columns(k), matrix, limits, k == (0 if is_input else 1), is_input))

    def _pose_rows(
        self,
        columns: Indices,
        rows: Rows,
        tube: PathTube,
        backoff: float,
        directions: Array = _NO_DIRECTIONS,
        *,
        no_excess: bool,
        first: bool,
    ) -> None:
        if rows.count:
            margins = tube.rows(rows) + row_margins(self._tightening, directions)
            limits = self._limits(rows.limit - margins, rows.tolerance_unit, backoff, no_excess=no_excess)
            self._blocks.append((columns, rows.matrix, limits, first, no_excess))

    def _pose_stage_rows(
        self,
        k: int,
        rows: Rows,
        tube: PathTube,
        directions: Array = _NO_DIRECTIONS,
        *,
        no_excess: bool = False,
    ) -> None:
        backoff = self._backoff(k) * (1.0 if k else tuning.FIRST_ROWS_SHARE)
        self._pose_rows(self._columns(k), rows, tube, backoff, directions, no_excess=no_excess, first=k == 0)

    def _pose_cones(self, columns: Indices, constraints: Constraints, tube: PathTube, backoff: float) -> None:
        for cone in constraints.cones:
            limits = self._limits(
                np.array(cone.limit - tube.cone(cone)),
                np.array(cone.tolerance_unit),
                backoff,
                no_excess=False,
            )
            offset = cone.offset + known_part(cone.disturbance, tube.forecast)
            self.cones.append(PosedCone(columns, cone.tail, offset, cone.head, limits))

    def _pose_inputs(self, k: int, tube: PathTube, tightening: Array) -> None:
        """The limits that every input keeps."""
        edge = self._attempt.edges[k] if k < self._tables.sizes.stages else None
        self._pose_box(
            k,
            edge.allowed if edge else self._tables.last_inputs,
            self._tables.sizes.n,
            tightening,
            is_input=True,
        )
        if edge:
            self._pose_stage_rows(k, edge.actuator, tube, edge.actuator_directions, no_excess=True)

    def _pose_node(self, k: int, tube: PathTube) -> None:
        sizes, mode, terminal_step = self._tables.sizes, self._attempt.modes[k], self._attempt.terminal_step
        inputs = self._attempt.edges[k].scale if k < terminal_step else np.zeros(sizes.m)
        tightening = tube.bounds() + bound_margins(self._tightening, np.append(mode.scale, inputs))
        # The second chain starts from the same state as the backup trajectory.
        if k not in (0, sizes.side):
            self._pose_box(k, mode.safe, 0, tightening, is_input=False)
            self._pose_rows(
                self._columns(k),
                mode.safe_rows,
                tube,
                self._backoff(k),
                mode.safe_directions,
                no_excess=False,
                first=k == 1,
            )
            if sizes.every and k != terminal_step:
                self._pose_stage_rows(k, mode.member.rows, tube)
                self._pose_cones(self._columns(k), mode.member, tube, self._backoff(k))
        if k == terminal_step:
            tube, self._tightening = self._no_tube, 0 * self._tightening
        if self._attempt.is_idle(k):
            return
        self._pose_inputs(k, tube, tightening)
        if sizes.instants:
            self._pose_moving_limits(k, tube)
        if k == sizes.stages:
            return
        edge = self._attempt.edges[k]
        self._pose_stage_rows(k, edge.joint, tube, edge.joint_directions)
        if k < terminal_step:
            self._pose_stage_rows(k, edge.robust, tube)
        if k < terminal_step - 1:
            self._pose_stage_rows(k, edge.growth.rows, tube)
            self._pose_cones(self._columns(k), edge.growth, tube, self._backoff(k))

    @contextmanager
    def _posing_soft_rows(self) -> Iterator[None]:
        first = len(self._blocks)
        yield
        self._soft_blocks += range(first, len(self._blocks))

    def _pose_moving_limits(self, k: int, tube: PathTube) -> None:
        tables, attempt = self._tables, self._attempt
        ball = attempt.edges[k].ball if k < attempt.terminal_step else np.zeros((0, self._width))
        stage, last = (
            (tables.sizes.instant(k), attempt.view(k), self._tightening, ball),
            k == len(attempt.edges),
        )
        self._pose_stage_rows(k, stage_rows(tables, attempt.limits.hard, *stage, last=last, soft=False), tube)
        if attempt.limits.soft:
            with self._posing_soft_rows():
                self._pose_stage_rows(
                    k, stage_rows(tables, attempt.limits.soft, *stage, last=last, soft=True), tube
                )
                self._pose_stage_rows(k, slack_rows(tables), tube)

    def _pose_terminal(self, tube: PathTube, slacks: int) -> None:
        sizes, attempt = self._tables.sizes, self._attempt
        edge, backoff = (
            attempt.edges[attempt.terminal_step - 1],
            slacks * self._backoff(attempt.terminal_step),
        )
        if attempt.nominal:
            terminal = edge.nominal_terminal
        elif attempt.robust_step == 1:
            terminal = edge.one_step_terminal
        else:
            terminal = edge.robust_terminal
        columns = np.append(
            self._columns(attempt.terminal_step - 1), (sizes.stages + 1) * self._width + np.arange(sizes.d)
        )
        own_slack, self._slack = self._slack, slacks * self._slack
        self._pose_rows(columns, terminal.rows, tube, backoff, no_excess=False, first=False)
        self._pose_cones(columns, terminal, tube, backoff)
        self._slack = own_slack
        slide, backoff = (
            attempt.slide(attempt.terminal_step),
            tuning.SCALE_SHIFT_BACKOFFS * self._tables.last_backoff,
        )
        pose = partial(self._pose_rows, columns, tube=self._no_tube, backoff=backoff, first=False)
        ending = attempt.terminal_step, slide, edge.view.scale
        pose(set_rows(self._tables, attempt.limits.hard, *ending, nominal=attempt.nominal), no_excess=False)
        if attempt.limits.soft:
            with self._posing_soft_rows():
                rows = set_rows(
                    self._tables, attempt.limits.soft, *ending, nominal=attempt.nominal, soft=True
                )
                pose(rows, no_excess=False)
        pose(slide.rows, no_excess=True)


def extra_slacks_at(x: Array) -> int:
    """A terminal set that slides with the state gets as far from the origin, and its rounding grows alike."""
    return int(np.fmin(np.abs(x).max() / tuning.SCALES_PER_SLACK, tuning.MOST_EXTRA_SLACKS))


def assembled(columns: Sequence[Indices], blocks: Sequence[Array], width: int) -> csr_array:
    """Stack dense blocks, each in its own columns, into a sparse matrix."""
    rows, places, entries, count = [np.zeros(0, np.intp)], [np.zeros(0, np.intp)], [np.zeros(0)], 0
    for own, block in zip(columns, blocks, strict=True):
        i, j = np.nonzero(block)
        rows.append(count + i)
        places.append(own[j])
        entries.append(block[i, j])
        count += len(block)
    return coo_array(
        (np.concatenate(entries), (np.concatenate(rows), np.concatenate(places))), (count, width)
    ).tocsr()
