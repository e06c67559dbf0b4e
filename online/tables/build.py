"""From a system, its sets and the options to the tables of a controller."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ... import tolerances
from ...geometry.polyhedra import inner_point, split_bounds
from ...model.options import ControllerOptions
from ...model.system import Edge
from ...schema import (
    CostTable,
    EdgeTable,
    ModeTable,
    Rows,
    Sizes,
    Tables,
)
from ...sets.invariant import InvariantSets
from ...values import Array
from .backup import BackupTables, check_shared_dynamics
from .cost import CostTerms, bias_gain, load_finder, remembered_inputs
from .frame import with_translations
from .model_tube import mismatch
from .moving_limits import moving_table
from .reachable_limits import ReachableLimits
from .readings import forecast_fields, observer_limits, observer_table
from .safety import WithoutSets, WithSets
from .space import PlanSpace, padded, scaled
from .steering import costs_to_go, lqr_gain, stage_hessian, state_weight
from .terminal_step import with_terminal_step
from .tube import TubeTables

# The weight of the inputs, against 1 on the states. It is small, since getting back matters more than effort.
_STEERING_EFFORT = 0.1


class TableBuilder:
    """The parts that the tables of one controller are made from."""

    def __init__(
        self, space: PlanSpace, terms: CostTerms, sets: InvariantSets | None, options: ControllerOptions
    ) -> None:
        self._space, self._terms, self._options = space, terms, options
        every = options.membership == "every"
        # With sets at every step, only the first signal has to come true. A plan whose tube ended later
        # could not be resumed if a later signal proved wrong.
        self._reachable, self._backup = None, 0
        # The self-loop and the limits of the set that ends each stage's backup trajectory.
        self.backup_ends: list[tuple[Edge, Rows]] = []
        if space.has_backup:
            check_shared_dynamics(space)
            self._reachable = ReachableLimits(space.system)
            # A shorter one would have to meet a limit before it can come, and be more cautious than none.
            self._backup = max(options.backup_steps, self._reachable.steps)
        self._tube = TubeTables(space, 1 if every else options.previewed + self._backup)
        self.safety = (
            WithSets(space, sets, every=every, sliding=options.slides) if sets else WithoutSets(space)
        )
        self._sets = sets
        self._steps = {edge: space.scaled_map(edge) for edge in space.edges}
        self._centers = {name: self.safety.center(name) for name in space.states}
        self.signal_index = {
            signal: i for i, signal in enumerate(dict.fromkeys(edge.signal for edge in space.edges))
        }
        edge_index = {(edge.source, edge.signal): index for index, edge in enumerate(space.edges)}
        self._nominal = [edge_index[name, mode.nominal] for name, mode in space.system.modes.items()]
        nominal = [space.edges[index] for index in self._nominal]
        following = [space.mode_index[edge.target] for edge in nominal]
        self._rays = (space.true_stage - np.eye(space.n + space.m))[: space.n, space.offsets].T
        self._steering = costs_to_go(
            [self._steps[edge] for edge in nominal],
            following,
            state_weight(self._rays),
            _STEERING_EFFORT,
        )

    def tables(self, cost: CostTable, steady_maps: list[Array]) -> Tables:
        space, first_edges, edges = self._space, dict.fromkeys(self._space.states, -1), []
        for index, edge in enumerate(space.edges):
            edges.append(self._edge(edge, first_edges[edge.source]))
            first_edges[edge.source] = index
        modes = [self._mode(name, first, steady_maps) for name, first in first_edges.items()]
        if self._reachable and isinstance(self.safety, WithSets):
            backup = BackupTables(space, self.safety, self._reachable)
            (modes, edges), self.backup_ends = backup.extended(modes, edges), backup.ends
        hessian = stage_hessian(state_weight(self._rays), _STEERING_EFFORT, space.m)
        tables = Tables(
            sizes=self._sizes(modes, edges, len(cost.weights.terminal)),
            modes=tuple(modes),
            edges=tuple(edges),
            cost=cost,
            observer=observer_table(space),
            tube=self._tube.table,
            moving=moving_table(space, self._tube.of_moving_bounds),
            rays=self._rays,
            ray_rounding=tolerances.RAY_ROUNDING,
            translations=np.zeros((0, space.n)),
            translation_finder=np.zeros((0, space.n)),
            state_rounding=0.0,
            coarsest=tolerances.COARSEST,
            farthest=tolerances.FARTHEST,
            initial=np.zeros(space.n),
            remembered_input=remembered_inputs(space).astype(float),
            previous_state=np.append(space.previous, np.full(space.m - len(space.previous), -1.0)),
            last_inputs=space.input_box(None),
            steering_hessian=hessian,
            regulator_hessian=hessian,
            **self.safety.of_tables(),
            check_slack=tolerances.CHECK_SLACK,
            state_tolerance=tolerances.STATE_TOLERANCE,
            prediction_tolerance=tolerances.STATE_TOLERANCE,
            first_backoff=tolerances.FIRST_BACKOFF,
            last_backoff=tolerances.LAST_BACKOFF,
        )
        return with_translations(with_terminal_step(tables) if self._sets else tables, space)

    def _sizes(self, modes: list[ModeTable], edges: list[EdgeTable], terminals: int) -> Sizes:
        space, terms, observer = self._space, self._terms, self._space.plant.observer

        def most(rows: Iterable[Rows]) -> int:
            return max(part.count for part in rows)

        horizon, preview, half_spaces = (
            self._options.horizon,
            self._options.previewed,
            self._options.half_spaces,
        )
        instants = max(horizon, preview + self._backup) + 2 if space.slacks else 0
        backup_nodes = self._backup and self._backup + 1
        classes = 1 + max(edge.input_class for edge in edges) if self._sets else 0
        return Sizes(
            n=space.n,
            m=space.m,
            p=space.p,
            horizon=horizon,
            preview=preview,
            stages=horizon + backup_nodes,
            side=backup_nodes and preview + backup_nodes,
            terminal_step=0,
            last_terminal_step=0,
            states=terms.states,
            inputs=terms.inputs,
            outputs=terms.outputs,
            changes=terms.changes,
            measurements=len(observer.C) if observer else 0,
            forecasts=space.forecasts,
            terms=len(terms.matrix),
            terminals=terminals,
            move=modes[0].slide.moves.shape[1],
            rays=len(self._rays),
            translations=0,
            models=max(len(edge.mismatches) for edge in edges),
            safe_rows=most(mode.safe_rows for mode in modes),
            member_rows=most(mode.member.rows for mode in modes),
            actuator_rows=most(edge.actuator for edge in edges),
            joint_rows=most(edge.joint for edge in edges),
            robust_rows=most(edge.robust for edge in edges),
            growth_rows=most(edge.growth.rows for edge in edges),
            terminal_rows=most(edge.terminal.rows for edge in edges),
            slide_rows=most(mode.slide.rows for mode in modes),
            directions=len(self._tube.table.largest),
            cones=0,
            bounded=len(space.bounded),
            half_spaces=half_spaces,
            instants=instants,
            set_rows=classes * (2 * len(space.bounded) + half_spaces * (instants - 1)),
            **self.safety.of_sizes(),
        )

    def _mode(self, name: str, first_edge: int, steady_maps: list[Array]) -> ModeTable:
        space, index = self._space, self._space.mode_index[name]
        box, rows = space.safe_set(name)
        hessian = stage_hessian(self._steering[index], _STEERING_EFFORT, space.m)
        return ModeTable(
            dimension=space.plant.user.modes[name].state.dimension,
            nominal=self._nominal[index],
            first_edge=first_edge,
            backup=-1,
            shift=space.states[name].shift,
            scale=space.states[name].scale,
            safe=box,
            safe_rows=rows,
            **self.safety.of_mode(name),
            **self._tube.of_mode(name),
            along_translations=np.zeros(0),
            view=self._terms.view(name, None),
            terminal_index=self._terms.terminal_index[name],
            steady=steady_maps[self._terms.terminal_index[name]],
            center=self._centers[name],
            steering_hessian=hessian,
            regulator_hessian=hessian,
        )

    def _edge(self, edge: Edge, sibling: int) -> EdgeTable:
        space, step, units = self._space, self._steps[edge], self._space.inputs[edge]
        n, m, target = space.n, space.m, space.mode_index[edge.target]
        least, greatest, general, _ = split_bounds(edge.input)
        changes = space.plant.change_limits(edge.source)
        allowed, (actuator, joint) = space.input_box(edge), space.input_rows(edge)
        inner = (
            scaled(inner_point(edge.input), units)
            if len(general)
            else np.clip(0.0, allowed.lower, allowed.upper)
        )
        gap = self._centers[edge.target] - step.matrix[:, :n] @ self._centers[edge.source] - step.offset
        steady = np.clip(np.linalg.lstsq(step.matrix[:, n:], gap)[0], allowed.lower, allowed.upper)
        observer, models = space.plant.observer, range(len(space.core_edges[edge].models))
        plant_disturbance = space.plant_disturbance(edge) / space.states[edge.target].scale
        applied = space.scaled_map(edge, applied=True)
        forecasts = forecast_fields(space, edge)
        return EdgeTable(
            source=space.mode_index[edge.source],
            target=target,
            signal=self.signal_index[edge.signal],
            sibling=sibling,
            inputs=edge.B.shape[1] - len(self._rays),
            own_inputs=space.plant.user.modes[edge.source].input.dimension,
            shift=units.shift,
            scale=units.scale,
            least=padded(least, m),
            greatest=padded(greatest, m),
            least_change=np.append(changes[0], np.full(m - len(changes[0]), -np.inf)),
            greatest_change=np.append(changes[1], np.full(m - len(changes[1]), np.inf)),
            allowed=allowed,
            actuator=actuator,
            joint=joint,
            dynamics=step if self._sets and not space.tube else replace(step, disturbance=plant_disturbance),
            applied_columns=applied.columns,
            mismatches=tuple(mismatch(space.scaled_map(edge, i, applied=True), applied) for i in models),
            plant_disturbance=plant_disturbance,
            disturbance_inverse=np.linalg.pinv(step.disturbance).T.astype(float),
            **forecasts,
            **self.safety.of_edge(edge) | self._tube.of_edge(edge, forecasts["forecast_column"]),
            observer_gain=padded(observer.gain(edge).T, len(observer.C), n) if observer else np.zeros((0, n)),
            bias_gain=bias_gain(space, edge),
            load_finder=load_finder(space, edge),
            observer_limits=observer_limits(space, edge),
            view=self._terms.view(edge.source, edge),
            steering=lqr_gain(step.matrix, self._steering[target], _STEERING_EFFORT),
            steady=steady,
            inner=inner,
        )
