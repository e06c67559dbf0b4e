"""The coordinates that a controller plans in, and the system's maps and limits expressed in them."""

from collections.abc import Mapping, Sequence

import numpy as np

from ...certificate.plant import ProvedPlant
from ...certificate.tube.tube import Tube
from ...core.scaling import Units, units_of
from ...errors import InputError
from ...geometry.polyhedra import split_bounds
from ...geometry.polytope import Polytope
from ...model.cost import Cost, SoftLimit, variable_names
from ...model.dynamics import active_disturbances
from ...model.options import ControllerOptions
from ...model.system import Edge, edges_of
from ...schema import Box, Map, Rows
from ...tolerances import COARSE
from ...values import Array, Indices


class PlanSpace:
    """The core system, scaled and padded as `schema.py` describes.

    After the core's states come those that only the cost needs: the previous inputs, for a weight on changes,
    and the offsets along the rays.
    With a `tube` the limits are the true plant's, which each step tightens.
    """

    def __init__(
        self,
        plant: ProvedPlant,
        cost: Cost,
        options: ControllerOptions,
        *,
        safe: bool,
        costs_changes: bool,
        tube: Tube | None = None,
    ) -> None:
        self.plant, self.tube = plant, tube
        self.system = tube.constrained_system if tube else plant.system if safe else plant.classical
        self.edges, self.soft_limits = edges_of(self.system), cost.soft_limits
        self.mode_index = {name: index for index, name in enumerate(self.system.modes)}
        self.has_backup = safe and options.backup_steps > 0
        self.has_radius = safe and not tube and any(len(edge.models) > 1 for edge in self.edges)
        self.core_states = len(self.system.states)
        self.core_inputs = max(1, *(edge.B.shape[1] for edge in self.edges))
        self.carried = np.flatnonzero((plant.previous < 0) & costs_changes)
        self.previous = plant.previous.copy()
        self.previous[self.carried] = self.core_states + np.arange(len(self.carried))
        # The rays' virtual inputs, and the states that sum them.
        self.virtual = len(plant.user.inputs) + np.arange(len(plant.rays))
        self.offsets = self.core_states + len(self.carried) + np.arange(len(plant.rays))
        self.plant_inputs = max(1, self.core_inputs - len(plant.rays))
        self.n = self.core_states + len(self.carried) + len(self.offsets) + self.has_radius
        # The quantities whose bounds may move. Each has a slack, as has each half-space.
        self.bounded = [variable_names(plant.user).index(name) for name in options.moving_limits]
        self.slacks = len(self.bounded) + options.half_spaces
        self.first_slack = self.core_inputs + len(self.soft_limits)
        self.m = self.first_slack + self.slacks + self.has_radius
        # With sensors these have the estimate's models, by which a step judges what it measures.
        self.core_edges = dict(zip(self.edges, edges_of(plant.estimated), strict=True))
        self.disturbances = {edge: self._disturbances(edge) for edge in self.edges}
        self.p = max(map(len, self.disturbances.values()))
        self.forecasts = max(dynamics.G.shape[1] for dynamics in plant.user.dynamics.values())

        # Physical bounds on (x, u) on top of the limits, which single precision needs.
        self.ranges = np.full(self.n + self.m, -np.inf), np.full(self.n + self.m, np.inf)

        of_modes, of_edges = units_of(self.system)
        if self.has_backup:
            of_modes, of_edges = _common_units(of_modes, of_edges)
        widest = [max(of_edges, key=lambda units: padded(units.scale, self.m)[i]) for i in range(self.m)]
        of_inputs = np.array(
            [[padded(part, self.m)[i] for part in units] for i, units in enumerate(widest)]
        ).T
        self.states = {name: self._state_units(units, Units(*of_inputs)) for name, units in of_modes.items()}
        self._soft = self._soft_units(Units(*of_inputs))
        self.inputs = {
            edge: self._input_units(units) for edge, units in zip(self.edges, of_edges, strict=True)
        }
        self.last_inputs = self._input_units(Units(np.zeros(0), np.zeros(0)))

    def _disturbances(self, edge: Edge) -> Indices:
        """The coordinates of the core's w that act, and then the user's that no sensor sees at once."""
        acting = active_disturbances(self.core_edges[edge].dynamics)
        own = active_disturbances(self.plant.user.edges[edge.source, edge.signal].dynamics)
        return np.append(acting, np.setdiff1d(own, acting))

    def plant_disturbance(self, edge: Edge) -> Array:
        """What each disturbance adds to the plant's true state, in physical units."""
        own = self.plant.user.edges[edge.source, edge.signal]
        chosen = self.disturbances[edge][:, None] == active_disturbances(own.dynamics)
        return padded(chosen @ own.G.T, self.p, self.n)

    def _state_units(self, own: Units, of_inputs: Units) -> Units:
        shift, scale = padded(own.shift, self.n), np.append(own.scale, np.ones(self.n - len(own.scale)))
        shift[self.previous[self.carried]] = of_inputs.shift[self.carried]
        scale[self.previous[self.carried]] = of_inputs.scale[self.carried]
        scale[self.offsets] = of_inputs.scale[self.virtual]
        return Units(shift, np.where(scale > 0, scale, 1.0))

    def _soft_units(self, of_inputs: Units) -> Units:
        """A soft limit's input is the nearest value inside it, so it takes the size of what is limited."""
        sizes = np.append(np.max([units.scale for units in self.states.values()], axis=0), of_inputs.scale)
        shift, scale = np.zeros((2, len(self.soft_limits)))
        for i, limit in enumerate(self.soft_limits):
            scale[i] = min(np.abs(self.signal(limit)) @ sizes or 1.0, (limit.upper - limit.lower) / 2)
            near = limit.lower + scale[i] if abs(limit.lower) < abs(limit.upper) else limit.upper - scale[i]
            shift[i] = near if np.isfinite(near) else 0.0
        return Units(shift, scale)

    def _input_units(self, own: Units) -> Units:
        shift = np.concatenate(
            [padded(own.shift, self.core_inputs), self._soft.shift, np.zeros(self.slacks + self.has_radius)]
        )
        scale = np.concatenate(
            [
                padded(own.scale, self.core_inputs),
                self._soft.scale,
                np.zeros(self.slacks),
                np.ones(int(self.has_radius)),
            ]
        )
        # A step predicts with the scaled virtual inputs at 0, and the plant gets none.
        shift[self.virtual] = 0.0
        return Units(shift, scale)

    @property
    def signals(self) -> Array:
        """The user's states, inputs and outputs, as physical rows on (x, u)."""
        user, (C, D), identity = self.plant.user, self.plant.outputs, np.eye(self.n + self.m)
        outputs = np.hstack([padded(C, len(C), self.n), padded(D, len(D), self.m)])
        return np.vstack([identity[: len(user.states)], identity[self.n :][: len(user.inputs)], outputs])

    @property
    def true_stage(self) -> Array:
        """The map from a plan's physical (x, u) to the plant's, which adds the offsets along the rays."""
        matrix = np.eye(self.n + self.m)
        matrix[:, self.offsets] = padded(self.plant.rays.T, len(matrix), len(self.offsets))
        return matrix

    def signal(self, limit: SoftLimit) -> Array:
        user = self.plant.user
        return np.asarray(self.signals[variable_names(user).index(limit.name)] @ self.true_stage)

    def stage(self, edge: Edge) -> Units:
        """The units of the (x, u) that an edge starts from."""
        return _joined(self.states[edge.source], self.inputs[edge])

    def applied_stage(self, edge: Edge) -> Units:
        """The same for a step that was taken. A fixed input has scale 1, since it may be overridden."""
        shift, scale = self.stage(edge)
        return Units(shift, np.where(scale > 0, scale, 1.0))

    def last_stage(self, mode: str) -> Units:
        return _joined(self.states[mode], self.last_inputs)

    def on_stage(self, H: Array, states: int) -> Array:
        """Pad physical rows on a mode's own (x, u), of which `states` columns are x."""
        return np.hstack([padded(H[:, :states], len(H), self.n), padded(H[:, states:], len(H), self.m)])

    def physical_map(self, edge: Edge, model: int = 0) -> Map:
        A, B, c, G = self.core_edges[edge].models[model]
        matrix = padded(self.on_stage(np.hstack([A, B]), A.shape[1]), self.n, self.n + self.m)
        matrix[self.previous[self.carried], self.n + self.carried] = 1.0
        matrix[self.offsets, self.offsets] = matrix[self.offsets, self.n + self.virtual] = 1.0
        if self.has_radius:
            matrix[-1, -1] = 1.0
        return Map(matrix, padded(c, self.n), padded(G.T, self.p, self.n))

    def scaled_map(self, edge: Edge, model: int = 0, *, applied: bool = False) -> Map:
        step, there = self.physical_map(edge, model), self.states[edge.target]
        here = self.applied_stage(edge) if applied else self.stage(edge)
        offset = (step.matrix @ here.shift - there.shift) + step.offset
        return Map(
            step.matrix * here.scale / there.scale[:, None],
            offset / there.scale,
            step.disturbance / there.scale,
        )

    def rows(self, H: Array, h: Array, units: Units) -> Rows:
        """Scale physical rows on a stage's variables to unit length."""
        matrix, limit = H * units.scale, h - H @ units.shift
        norms = np.linalg.norm(matrix, axis=1)
        # A row on fixed coordinates alone is dropped if it holds, and kept to fail if it does not.
        kept = (norms > 0) | (limit < 0)
        norms = np.where(norms > 0, norms, 1.0)[kept]
        tolerance_unit = tolerance_unit_at((np.abs(h) + np.abs(H) @ np.abs(units.shift))[kept] / norms)
        return Rows(
            matrix[kept] / norms[:, None], limit[kept] / norms, tolerance_unit, np.zeros((self.p, len(norms)))
        )

    def _within_ranges(self, lower: Array, upper: Array, first: int) -> tuple[Array, Array]:
        own = slice(first, first + len(lower))
        return np.maximum(lower, self.ranges[0][own]), np.minimum(upper, self.ranges[1][own])

    def safe_set(self, mode: str) -> tuple[Box, Rows]:
        lower, upper, H, h = split_bounds(self.system.modes[mode].state)
        lower, upper = self._within_ranges(lower, upper, 0)
        box = _box(_open(lower, self.n, -np.inf), _open(upper, self.n, np.inf), self.states[mode])
        return box, self.rows(padded(H, len(H), self.n + self.m), h, self.last_stage(mode))

    def safe_rows(self, mode: str) -> Rows:
        """The whole safe set as rows, its bounds included."""
        box, rows = self.safe_set(mode)
        return stacked([self.box_rows(box, 0), rows])

    def input_box(self, edge: Edge | None) -> Box:
        """The bounds on an edge's inputs, or with None on those of the last stage."""
        lower, upper = split_bounds(edge.input if edge else Polytope(lower=[], upper=[]))[:2]
        lower, upper = self._within_ranges(lower, upper, self.n)
        lower, upper = _open(lower, self.m, -np.inf), _open(upper, self.m, np.inf)
        for i, limit in enumerate(self.soft_limits, self.core_inputs):
            lower[i], upper[i] = limit.lower, limit.upper
        return _box(lower, upper, self.inputs[edge] if edge else self.last_inputs)

    def input_rows(self, edge: Edge) -> tuple[Rows, Rows]:
        """Return the general rows on the input and its change, and the others that tie x and u."""
        H, h = split_bounds(edge.input)[2:]
        own = np.hstack([np.zeros((len(H), self.n)), padded(H, len(H), self.m)])
        joint, units = self.on_stage(edge.joint.H, edge.A.shape[1]), self.stage(edge)
        of_rates = np.zeros(len(joint), dtype=bool)
        for i, state in enumerate(self.plant.previous):
            if state >= 0:
                of_rates |= (np.count_nonzero(joint, axis=1) == 2) & (
                    joint[:, state] * joint[:, self.n + i] == -1
                )
        actuator = self.rows(np.vstack([own, joint[of_rates]]), np.append(h, edge.joint.h[of_rates]), units)
        return actuator, self.rows(joint[~of_rates], edge.joint.h[~of_rates], units)

    def no_rows(self, width: int = 0) -> Rows:
        return Rows(np.zeros((0, width or self.n + self.m)), np.zeros(0), np.zeros(0), np.zeros((self.p, 0)))

    def box_rows(self, box: Box, first: int) -> Rows:
        """The finite bounds as rows on a stage's variables, from the column `first` on."""
        identity = np.eye(self.n + self.m)[first : first + len(box.lower)]
        limit, tolerance_unit = (
            np.append(box.upper, -box.lower),
            np.append(box.upper_tolerance_unit, box.lower_tolerance_unit),
        )
        kept = limit < np.inf
        matrix = np.vstack([identity, -identity])[kept]
        return Rows(matrix, limit[kept], tolerance_unit[kept], np.zeros((self.p, len(matrix))))


def _common_units(
    of_modes: Mapping[str, Units], of_edges: Sequence[Units]
) -> tuple[dict[str, Units], list[Units]]:
    """Give each coordinate the units of the mode in which its limits are narrowest."""
    if len({np.where(units.scale > 0, np.inf, units.shift).tobytes() for units in of_edges}) > 1 or (
        len({len(units.scale) for units in of_modes.values()}) > 1
    ):
        raise InputError("backup", "needs the same states and the same free inputs in all modes; set it to 0")

    def narrowest(choices: Sequence[Units]) -> Units:
        shifts, scales = np.array([own.shift for own in choices]), np.array([own.scale for own in choices])
        return Units(shifts[scales.argmin(axis=0), range(scales.shape[1])], scales.min(axis=0))

    return dict.fromkeys(of_modes, narrowest(list(of_modes.values()))), [narrowest(of_edges)] * len(of_edges)


def padded(array: Array, *shape: int) -> Array:
    result = np.zeros(shape)
    result[tuple(map(slice, array.shape))] = array
    return result


def inverse(scale: Array) -> Array:
    """1 / scale, and 0 for a coordinate that is fixed."""
    return np.divide(1.0, scale, out=np.zeros_like(scale), where=scale > 0)


def scaled(points: Array, units: Units) -> Array:
    """Scale points that have the leading coordinates. The others become 0."""
    used = points.shape[-1]
    return padded(
        (points - units.shift[:used]) * inverse(units.scale[:used]), *points.shape[:-1], len(units.scale)
    )


def tolerance_unit_at(distance: Array) -> Array:
    """The unit of a limit's tolerances, given how many scales it lies from the physical origin."""
    return 1 + distance / COARSE


def stacked(parts: Sequence[Rows]) -> Rows:
    return Rows(
        np.vstack([part.matrix for part in parts]),
        np.concatenate([part.limit for part in parts]),
        np.concatenate([part.tolerance_unit for part in parts]),
        np.hstack([part.disturbance for part in parts]),
    )


def _joined(states: Units, inputs: Units) -> Units:
    return Units(np.append(states.shift, inputs.shift), np.append(states.scale, inputs.scale))


def _open(bounds: Array, size: int, end: float) -> Array:
    return np.append(bounds, np.full(size - len(bounds), end))


def _box(lower: Array, upper: Array, units: Units) -> Box:
    moving, scale = units.scale > 0, np.where(units.scale > 0, units.scale, 1.0)
    sides = [
        np.where(moving, (side - units.shift) / scale, end)
        for side, end in ((lower, -np.inf), (upper, np.inf))
    ]
    tolerance_units = [
        tolerance_unit_at(np.where(np.isfinite(side), np.abs(side), 0.0) / scale) for side in (lower, upper)
    ]
    return Box(*sides, *tolerance_units)
