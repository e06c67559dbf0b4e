"""The problem in the tables' coordinates. Only the choice of those is taken from the tables."""

from typing import NamedTuple

import numpy as np

from ...errors import CertificateError
from ...model.system import Edge, edges_of
from ...schema import Box, EdgeTable, Rows, Slide, Tables
from ...sets.invariant import InvariantSets, plant_of
from ...tolerances import CHECK_SLACK, STATE_TOLERANCE
from ...values import Array
from ..tube.tube import Tube
from .inequalities import AGREEMENT, Rounded, filled, require, unlisted


class Posed(NamedTuple):
    """Limits on a scaled (x, u) as a step poses them, with their directions and lengths in the tube."""

    matrix: Array
    limit: Array
    tolerance_unit: Array
    directions: Array


class Frame:
    """Modes and edges go by their numbers in the tables, where those of a backup trajectory come last.

    Attributes
    ----------
    names, count
        The system's own modes, and the number of its own edges.
    edges, estimated : list of Edge
        The transition that each edge stands for, with its limits and with the dynamics that a step sees. For
        a backup's edge, that is the self-loop whose law it has.
    homes, starts : list of int
        For each mode the system's mode whose set it has, and for each edge the mode whose limits it has.
    steps : list of Rounded
        For each edge, each model's next state as a matrix on the scaled (x, u, w, 1).
    state_limits, input_limits, limits : list of Posed
        Those of each mode, those of each edge, and for each edge both together.
    """

    def __init__(self, tables: Tables, sets: InvariantSets, tube: Tube | None, *, single: bool) -> None:
        self.tables, self.sets, self.tube, self.single = tables, sets, tube, single
        self.plant = plant = plant_of(sets)
        # Under a tube the limits are the true plant's. Without one they are those that the sets keep.
        self.system = tube.constrained_system if tube else plant.system
        self.names, self.edges = list(self.system.modes), edges_of(self.system)
        self.count, self.n, self.m = len(self.edges), tables.sizes.n, tables.sizes.m
        require(len(tables.modes) >= len(self.names) and len(tables.edges) >= self.count, "they lack a mode")
        own, estimated = tables.edges[: self.count], edges_of(plant.estimated)
        numbers = [*range(self.count), *map(self._loop_of, tables.edges[self.count :])]
        self.edges = [self.edges[number] for number in numbers]
        self.homes: list[int] = [*range(len(self.names))]
        self.homes += [tables.edges[mode.nominal].source for mode in tables.modes[len(self.names) :]]
        self.starts = [edge.source for edge in own] + [-1] * (len(tables.edges) - self.count)
        for q in range(len(self.names), len(tables.modes)):
            self.starts[tables.modes[q].nominal] = q
        self.estimated = [estimated[number] for number in numbers]
        steps = [self._steps(edge, table) for edge, table in zip(estimated, own, strict=True)]
        self.steps = [steps[number] for number in numbers]
        self.state_limits = [
            self._posed(0, mode.scale, mode.safe, (mode.safe_rows, mode.safe_directions))
            for mode in tables.modes
        ]
        self.input_limits = [*map(self._input_limits, range(len(tables.edges)))]
        self.limits = [
            _joined(self.state_limits[start], own)
            for start, own in zip(self.starts, self.input_limits, strict=True)
        ]

    def _loop_of(self, backup: EdgeTable) -> int:
        for number, edge in enumerate(self.tables.edges[: self.count]):
            if edge.source == edge.target == backup.source and all(
                np.array_equal(getattr(edge.law, key), getattr(backup.law, key))
                for key in ("gains", "offset")
            ):
                return number
        raise CertificateError("the backup trajectory ends with a law that no self-loop has")

    def units(self, e: int) -> tuple[Array, Array]:
        """The shift and the scale of an edge's (x, u)."""
        edge = self.tables.edges[e]
        mode = self.tables.modes[edge.source]
        return np.concatenate([mode.shift, edge.shift]), np.concatenate([mode.scale, edge.scale])

    def _steps(self, edge: Edge, table: EdgeTable) -> Rounded:
        """The states that only a plan has stay 0."""
        n, m, (rows, states) = self.n, self.m, edge.A.shape
        here, there = self.tables.modes[table.source], self.tables.modes[table.target]
        require(edge.G.shape[1] <= self.tables.sizes.p, "they lack a disturbance")
        maps = np.zeros((len(edge.models), n, n + m + self.tables.sizes.p + 1))
        for own, (A, B, c, G) in zip(maps[:, :rows], edge.models, strict=True):
            own[:, :states], own[:, n : n + B.shape[1]], own[:, -1] = A, B, c
            own[:, n + m : n + m + G.shape[1]] = G
        shift, next_shift = np.concatenate([here.shift, table.shift]), filled(there.shift[:rows], n)
        on_stage, terms = maps[..., : n + m], np.abs(maps[..., -1]) + np.abs(next_shift)
        terms += np.abs(on_stage) @ np.abs(shift)
        maps[..., -1] += on_stage @ shift - next_shift
        on_stage *= np.concatenate([here.scale, table.scale])
        steps = Rounded.of(maps / there.scale[:, None])
        steps.terms[..., -1] = terms / there.scale
        return steps

    def _input_limits(self, e: int) -> Posed:
        """The inputs that only a plan has are left out."""
        edge = self.tables.edges[e]
        general = (edge.actuator, edge.actuator_directions), (edge.joint, edge.joint_directions)
        return self._posed(self.n, edge.scale[: self.edges[e].B.shape[1]], edge.allowed, *general)

    def _posed(self, first: int, scale: Array, box: Box, *general: tuple[Rows, Array]) -> Posed:
        """The tube's table begins with the coordinates, and then their negatives."""
        width, own = self.n + self.m, slice(len(scale))
        limit = np.concatenate([box.upper[own], -box.lower[own]])
        kept = np.flatnonzero(limit < np.inf)
        lower, column = np.divmod(kept, len(scale) or 1)
        matrix = np.zeros((len(kept), width))
        matrix[np.arange(len(kept)), first + column] = 1 - 2 * lower
        unit = np.concatenate([box.upper_tolerance_unit[own], box.lower_tolerance_unit[own]])[kept]
        directions = np.array([first + column + width * lower, per_scale(scale[column])])
        others = (
            Posed(rows.matrix, rows.limit, rows.tolerance_unit, own) for rows, own in general if rows.count
        )
        return _joined(Posed(matrix, limit[kept], unit, directions), *others)

    def passed(self, limit: Array | float, tolerance_unit: Array | float) -> Array:
        """The most that a row can reach and pass the check, or a fallback's test."""
        tables = self.tables
        excess = (
            max(tables.check_slack + tables.allowed_excess, tables.state_tolerance) - tables.rounding_margin
        )
        return np.asarray(limit + excess * tolerance_unit)

    def allowed(self, limit: Array | float, tolerance_unit: Array | float) -> Array:
        """The most that it may reach. Single precision must pay for its rounding, and gets no tolerance."""
        return np.asarray(limit + (0.0 if self.single else STATE_TOLERANCE + CHECK_SLACK) * tolerance_unit)

    def has_rows(
        self, rows: Rows, needed: Rounded, limit: Array | float, tolerance_unit: Array | float
    ) -> bool:
        """Whether all that passes the table's rows keeps ``needed (v, w, 1) <= limit``."""
        matrix, passed = (
            np.hstack([rows.matrix, rows.disturbance.T]),
            self.passed(rows.limit, rows.tolerance_unit),
        )
        loosest = (
            self.allowed(limit, tolerance_unit) - needed.value[..., -1] + AGREEMENT * needed.terms[..., -1]
        )
        flat = Rounded(*(part.reshape(loosest.size, part.shape[-1])[:, :-1] for part in needed))
        return matrix.shape[1] == flat.value.shape[1] and not len(
            unlisted(flat, loosest.ravel(), matrix, passed)
        )

    def moves_of(self, e: int, slide: Slide) -> Rounded:
        """What each move is to an edge, one a column: a - 1, and then the shift of the physical (x, u)."""
        first = 1 + self.n + self.tables.edges[e].input_class * self.m
        return Rounded.of(
            np.concatenate([slide.moves.T[: 1 + self.n], slide.moves.T[first : first + self.m]])
        )

    def leaving(self, q: int) -> list[int]:
        """The edges that a step can take from a mode."""
        mode, found = self.tables.modes[q], []
        e = mode.first_edge
        while e >= 0 and e not in found:
            found.append(e)
            e = self.tables.edges[e].sibling
        return found if q < len(self.names) else [mode.nominal]

    def on_core(self, e: int, rows: Array) -> Array:
        """Drop the coordinates that only a plan has from rows on an edge's (x, u)."""
        states, inputs = self.edges[e].A.shape[1], self.edges[e].B.shape[1]
        return np.concatenate([rows[..., :states], rows[..., self.n : self.n + inputs]], axis=-1)

    def from_core(self, rows: Array, states: int) -> Array:
        """Pad rows on a mode's own (x, u), of which so many columns are x."""
        return np.hstack(
            [filled(rows[:, :states], len(rows), self.n), filled(rows[:, states:], len(rows), self.m)]
        )

    def place(self, e: int) -> str:
        return str(self.edges[e]) if e < self.count else "the backup trajectory"

    def limit_text(self, e: int, row: Array, limit: float) -> str:
        """Word a scaled limit on an edge's (x, u)."""
        shift, scale = self.units(e)
        physical = row * per_scale(scale)
        size = np.abs(physical).max() or 1.0
        own = self.on_core(e, physical) / size
        return self.plant.limit_text(self.edges[e].source, own, float(limit + physical @ shift) / size)


def per_scale(scale: Array) -> Array:
    """1 / scale, and 0 for an input that is fixed."""
    return np.where(scale > 0, 1 / scale, 0.0)


def _joined(*parts: Posed) -> Posed:
    if len(parts) == 1:
        return parts[0]
    matrices, limits, units, directions = zip(*parts, strict=True)
    return Posed(
        np.concatenate(matrices), np.concatenate(limits), np.concatenate(units), np.hstack(directions)
    )
