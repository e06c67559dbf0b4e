"""The stages of a backup trajectory, as further modes and edges. docs/theory/backup.md has the method.

Each is a copy of one self-loop and its mode, with the limits of all the modes that it stands for. All modes
have the same units, so a stage that was planned on such an edge can be followed on any other.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...errors import InputError
from ...model.system import Edge
from ...schema import Box, EdgeTable, ModeTable, Rows
from ...values import Array
from .reachable_limits import ReachableLimits
from .safety import WithSets
from .sliding import input_limits
from .space import PlanSpace, stacked

# Scaled dynamics that differ by less do so by rounding, as the middles of two boxes can.
_ROUNDING = 1e-15


def check_shared_dynamics(space: PlanSpace) -> None:
    """One trajectory answers every signal only if they all move the plant alike."""

    def dynamics(edge: Edge) -> Array:
        # A tube's table covers disturbances and models of any size.
        count = 1 if space.tube else len(edge.models)
        steps = [space.scaled_map(edge, i) for i in range(count)]
        parts = [
            part for step in steps for part in (step.matrix, step.offset, step.disturbance * (not space.tube))
        ]
        return np.concatenate([space.disturbances[edge], *map(np.ravel, parts)])

    first, *others = space.edges
    ours = dynamics(first)
    for edge in others:
        theirs = dynamics(edge)
        if len(ours) != len(theirs) or np.abs(ours - theirs).max() > _ROUNDING:
            ways = " and ".join(f"from {way.source} to {way.target}" for way in (first, edge))
            raise InputError(
                "backup", f"needs the same dynamics on all transitions, but those {ways} differ; set it to 0"
            )


class BackupTables:
    """Adds to the tables of the system's own modes and edges."""

    def __init__(self, space: PlanSpace, safety: WithSets, reachable: ReachableLimits) -> None:
        self._space, self._safety, self._reachable = space, safety, reachable
        self._leaving = {edge.source: edge for edge in space.edges}
        stages = reachable.stages
        lasts = dict.fromkeys(stage.last for stage in stages)
        limits = {last: self._all_limits(stages[last].modes) for last in lasts}
        loops = {edge.source: edge for edge in space.edges if edge.source == edge.target}
        if not loops:
            raise InputError(
                "backup",
                "needs a mode that can last, for its set; add a transition to itself, or set it to 0",
            )
        sizes = {
            loop: {last: safety.largest_copy(loop, rows) for last, rows in limits.items()}
            for loop in loops.values()
        }
        self._loop = max(sizes, key=lambda loop: min(sizes[loop].values()))
        for last, size in sizes[self._loop].items():
            if size == -np.inf:
                raise InputError(
                    "backup",
                    f"must end in a set within the limits of {' and '.join(stages[last].modes)} together, "
                    "but no set fits there; set it to 0",
                )
        self.ends = [(self._loop, limits[stage.last]) for stage in stages]
        self._ends = {last: safety.of_backup(self._loop, rows) for last, rows in limits.items()}

    def _state_limits(self, modes: Sequence[str]) -> Rows:
        return stacked([self._space.safe_rows(mode) for mode in modes])

    def _input_limits(self, modes: Sequence[str]) -> Rows:
        return stacked([input_limits(self._space, self._leaving[mode]) for mode in modes])

    def _all_limits(self, modes: Sequence[str]) -> Rows:
        return stacked([self._state_limits(modes), self._input_limits(modes)])

    def extended(
        self, modes: list[ModeTable], edges: list[EdgeTable]
    ) -> tuple[list[ModeTable], list[EdgeTable]]:
        index, stages = self._space.mode_index, self._reachable.stages
        loop = edges[self._space.edges.index(self._loop)]
        shares = np.max([edge.tube_shares for edge in edges], axis=0)
        new_modes, new_edges = [], []
        for number, stage in enumerate(stages):
            own, (slide, terminal) = [modes[index[name]] for name in stage.modes], self._ends[stage.last]
            ways = [edges[mode.nominal] for mode in own]
            safe_rows, safe_directions = _tightest_rows([(q.safe_rows, q.safe_directions) for q in own])
            actuator, actuator_directions = _tightest_rows(
                [(e.actuator, e.actuator_directions) for e in ways]
            )
            joint, joint_directions = _tightest_rows([(e.joint, e.joint_directions) for e in ways])
            robust = self._safety.robust_rows(
                self._loop, self._input_limits(stage.modes), self._state_limits(stages[stage.following].modes)
            )
            new_modes.append(
                replace(
                    modes[loop.source],
                    nominal=len(edges) + number,
                    first_edge=-1,
                    safe=_tightest_box([mode.safe for mode in own]),
                    safe_rows=safe_rows,
                    safe_directions=safe_directions,
                    slide=slide,
                )
            )
            new_edges.append(
                replace(
                    loop,
                    target=len(modes) + stage.following,
                    signal=-1,
                    sibling=-1,
                    allowed=_tightest_box([edge.allowed for edge in ways]),
                    actuator=actuator,
                    actuator_directions=actuator_directions,
                    joint=joint,
                    joint_directions=joint_directions,
                    robust=robust,
                    tube_shares=shares,
                    terminal=terminal,
                )
            )
        entries = (len(edges) + first for first in self._reachable.first.values())
        modes = [replace(mode, backup=entry) for mode, entry in zip(modes, entries, strict=True)]
        return modes + new_modes, edges + new_edges


def _tightest_box(boxes: Sequence[Box]) -> Box:
    lower, upper = np.array([box.lower for box in boxes]), np.array([box.upper for box in boxes])
    highest, lowest = lower.argmax(axis=0), upper.argmin(axis=0)
    return Box(
        lower.max(axis=0),
        upper.min(axis=0),
        np.array([boxes[which].lower_tolerance_unit[i] for i, which in enumerate(highest)]),
        np.array([boxes[which].upper_tolerance_unit[i] for i, which in enumerate(lowest)]),
    )


def _tightest_rows(parts: Sequence[tuple[Rows, Array]]) -> tuple[Rows, Array]:
    """Stack rows with their directions in the tube's table, and keep the tightest of parallel ones."""
    rows, directions = stacked([rows for rows, _ in parts]), np.hstack([own for _, own in parts])
    order = np.argsort(rows.limit, kind="stable")
    kept = order[np.unique(rows.matrix[order], axis=0, return_index=True)[1]]
    return (
        Rows(rows.matrix[kept], rows.limit[kept], rows.tolerance_unit[kept], rows.disturbance[:, kept]),
        directions[:, kept] if directions.size else directions,
    )
