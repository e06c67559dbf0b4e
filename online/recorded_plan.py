"""A step's plan in the user's own names and units."""

from enum import IntEnum

import numpy as np

from ..schema import ModeTable
from ..tolerances import STATE_TOLERANCE
from ..values import Array
from .design import Design
from .tables.space import tolerance_unit_at


class Lapse(IntEnum):
    """The sh_lapse of core/include/safehorizon.h."""

    NONE = 0
    TOO_FAR = 1
    ESTIMATE_IN_DOUBT = 2
    FORECAST_NOT_AS_DECLARED = 3
    LIMITS_GIVEN_UP = 4
    UNSAFE_START = 5
    FEEDBACK_CLIPPED = 6


class RecordedPlan:
    """Reads a record of floats: five about the step, each stage's edge, and each stage's scaled (x, u).

    The five are the estimate's excess, 1 if the given limits are kept over the plan alone, the number of the
    moving limit that the plan passes most, the lapse, and the terminal step.
    """

    def __init__(self, design: Design, record: bytes) -> None:
        self._design, self._tables, sizes = design, design.tables, design.tables.sizes
        head, path, stages = np.split(np.frombuffer(record), [5, 5 + sizes.horizon])
        self.excess, self._over_the_plan, self._passed = float(head[0]), bool(head[1]), int(head[2])
        self.lapse, self._terminal_step = Lapse(int(head[3])), int(head[4])
        self._path = [int(e) for e in path]
        self._stages = stages.reshape(sizes.horizon + 1, -1)[:, : sizes.n + sizes.m]

    def _mode_index(self, k: int) -> int:
        edges = self._tables.edges
        return edges[self._path[k - 1]].target if k else edges[self._path[0]].source

    def _mode_name(self, k: int) -> str:
        return list(self._design.mode_index)[self._mode_index(k)]

    def mode(self, k: int) -> ModeTable:
        return self._tables.modes[self._mode_index(k)]

    @np.errstate(all="ignore")
    def state(self, k: int) -> Array:
        mode = self.mode(k)
        planned = mode.shift + mode.scale * self._stages[k, : len(mode.scale)]
        return np.asarray(planned + planned[self._design.space.offsets] @ self._tables.rays)[: mode.dimension]

    def states(self) -> Array:
        result = np.full((len(self._stages), self._tables.sizes.states), np.nan)
        for k, row in enumerate(result):
            row[: self.mode(k).dimension] = self.state(k)
        return result

    def inputs(self) -> Array:
        edges, n = self._tables.edges, self._tables.sizes.n
        result = np.full((len(self._path), max(edge.inputs for edge in edges)), np.nan)
        for row, index, stage in zip(result, self._path, self._stages, strict=False):
            edge = edges[index]
            row[: edge.inputs] = (edge.shift + edge.scale * stage[n:])[: edge.inputs]
        return result

    def is_coarse(self) -> bool:
        """Whether the rounding of the present state may be more than a step allows for."""
        tables = self._tables
        distance = np.abs(self._stages[0, : tables.sizes.n]).max()
        return bool(tables.state_rounding * distance > tables.coarsest)

    def broken_now(self) -> str:
        excess, limit = self._worst_limit(0, with_input=False)
        return f"{limit} is broken" if excess > 0 else ""

    def broken_ahead(self) -> str:
        limits = [self._worst_limit(k, with_input=k < len(self._path)) for k in range(len(self._stages))]
        worst = int(np.argmax([excess for excess, _ in limits]))
        return f"{limits[worst][1]} cannot be kept {_ahead(worst)}" if limits[worst][0] > 0 else ""

    def passed_limit(self, *, solved: bool) -> str:
        """Name the moving limit that the plan passes most. Only a solver's plan has its slacks."""
        if not solved:
            return "the moving limits are new, and the solver gave no plan for them"
        bounded, names = self._design.space.bounded, list(self._design.quantity_index)
        if self._passed < len(bounded):
            limit = f"the moving limit on {names[bounded[self._passed]]}"
        else:
            limit = f"half-space {self._passed - len(bounded) + 1}"
        if self._over_the_plan:
            return f"{limit} is kept over the plan, but cannot be kept for ever"
        return f"{limit} comes too late"

    def out_of_reach(self, *, infeasible: bool) -> str:
        """Name the first set that binds and that the plan misses. If the solver found no plan, one does."""
        sizes = self._tables.sizes
        for k in range(1, sizes.horizon + 1) if sizes.every else filter(None, [self._terminal_step]):
            member, v = self.mode(k).member, self._stages[k]
            with np.errstate(all="ignore"):
                inside = all(
                    np.linalg.norm(cone.tail @ v + cone.offset) <= cone.limit for cone in member.cones
                )
                inside &= bool((member.rows.matrix @ v <= member.rows.limit).all())
            if not inside or (infeasible and not sizes.every):
                name = self._design.system.graph.named(self._mode_name(k))
                return f"the invariant set of mode {name} is out of reach {_ahead(k)}"
        return ""

    @np.errstate(all="ignore")
    def _worst_limit(self, k: int, *, with_input: bool) -> tuple[float, str]:
        """Return how far stage k passes the limit that it breaks most, and that limit in words."""
        space, name = self._design.space, self._mode_name(k)
        mode = space.system.modes[name]
        H, h = np.pad(mode.state.H, ((0, 0), (0, mode.input.dimension))), mode.state.h
        shift, scale = space.last_stage(name)
        if with_input and len(mode.joint.h):
            H, h = np.vstack([H, mode.joint.H]), np.append(h, mode.joint.h)
            shift, scale = space.stage(space.edges[self._path[k]])
        if not len(h):
            return -np.inf, ""
        if space.tube:
            h = h - [space.tube.along(row, 0).base[0] for row in H]
        rows = space.on_stage(H, mode.state.dimension)
        norms = np.linalg.norm(rows * scale, axis=1)
        tolerances = STATE_TOLERANCE * tolerance_unit_at((np.abs(h) + np.abs(rows) @ np.abs(shift)) / norms)
        excesses = np.nan_to_num((rows * scale @ self._stages[k] + (rows @ shift - h)) / norms - tolerances)
        worst = int(excesses.argmax())
        return float(excesses[worst]), self._limit_text(name, H[worst], h[worst])

    def _limit_text(self, name: str, row: Array, bound: float) -> str:
        """Word a row of the core as the user's own limit, before any tightening for the estimate's error."""
        plant = self._design.space.plant
        own = plant.classical.modes[name]
        H = np.vstack(
            [np.pad(own.state.H, ((0, 0), (0, own.input.dimension))), own.joint.H.reshape(-1, len(row))]
        )
        bounds = np.append(own.state.h, own.joint.h)[(row == H).all(axis=1)]
        if len(bounds):
            text = f"{plant.limit_text(name, row, bounds.min())} of mode {plant.user.graph.named(name)}"
            return text if bounds.min() <= bound else f"{text}, with a margin for the estimate's error,"
        for input_name, line in zip(plant.user.inputs, plant.lines, strict=True):
            if np.count_nonzero(row) == 1 and row[list(line)].any():
                return f"a limit on {input_name}, at an earlier step,"
        return f"the range in which the estimate's error is bounded ({plant.limit_text(name, row, bound)})"


def _ahead(steps: int) -> str:
    return "1 step ahead" if steps == 1 else f"{steps} steps ahead"
