"""The simulated plant, with its own check of the limits. It shares nothing with the controller's model.

It is the user's system as written: no state is added. Every map and limit is a matrix on one row of a trace,
which holds all that there is to know at one instant.
"""

import copy
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np

from ..core.scaling import Units, units_of
from ..errors import InputError
from ..geometry.polytope import Polytope
from ..model.dynamics import Dynamics, disturbance_box
from ..model.explicit import explicit
from ..model.outputs import has_feedthrough
from ..model.system import Edge, System, edges_of, input_names
from ..tolerances import STATE_TOLERANCE
from ..values import Array

# A limit may be passed by this share of its terms: the rounding of evaluating it far from the origin.
LIMIT_ROUNDING = 1e-13


class Columns(NamedTuple):
    """Where each part stands in a row of a trace. What a mode lacks is 0, and the last entry is 1."""

    state: slice
    # The input that acts now, the one chosen now, and the one chosen a step ago.
    acting: slice
    chosen: slice
    previous: slice
    disturbance: slice
    width: int


class PlantLimits:
    """Limits ``H @ row <= h``, eased by the tolerance on a state (for marginal sets) and by rounding."""

    def __init__(self, H: Array, h: Array, texts: Sequence[str], units: Units) -> None:
        self.H, self.h, self.texts = H, h, texts
        # The scale of each limited quantity, on which a bound that is never near has no effect.
        self.scales = np.abs(H) @ units.scale
        rounding = LIMIT_ROUNDING * (np.abs(h) + np.abs(H) @ np.abs(units.shift))
        self._eased = h + STATE_TOLERANCE * self.scales + rounding

    def breach(self, row: Array) -> str:
        """Word the first limit that the row breaks. Empty if it keeps them all."""
        inside = self.H.dot(row) <= self._eased
        if np.count_nonzero(inside) == len(inside):
            return ""
        first = inside.argmin()
        return f"{self.texts[first]} is broken by {self.H[first] @ row - self.h[first]:.3g}"

    def slack(self, row: Array) -> Array:
        """Return how far inside each limit the row is, in scales. A fixed quantity is never near."""
        margin = self.h - self.H.dot(row)
        return np.asarray(
            np.divide(margin, self.scales, out=np.full(len(margin), np.inf), where=self.scales > 0)
        )


class Plant:
    """The simulated system. `model` is the controller's, which says what is measured.

    Attributes
    ----------
    maps : dict
        For each edge, its models as (models, states, width), which take a row to the next state.
    outputs : dict
        For each mode, the (outputs, width) matrix that reads the outputs off a row.
    quantities : dict
        Likewise for the states, the chosen inputs and the outputs together.
    feedthrough : (outputs,) bool array
        Which outputs the input chosen at the same instant moves.
    state_limits : dict
        For each mode, the limits that bind on entering it: on the state, and on outputs without feedthrough.
    input_limits : dict
        For each edge, those that bind once its input is chosen: on that, its change, and the other outputs.
    """

    def __init__(self, system: System, model: System | None = None) -> None:
        model = model or system
        if len(system.outputs.names) != len(model.outputs.names):
            raise InputError(
                "plant", f"needs the model's outputs: {', '.join(model.outputs.names) or 'none'}"
            )
        self.system, edges = system, edges_of(system)
        n, m = len(system.states), max(edge.B.shape[1] for edge in edges)
        ends = np.cumsum([0, n, m, m, m, max(edge.dynamics.G.shape[1] for edge in edges)]).tolist()
        state, acting, chosen, previous, disturbance = map(slice, ends, ends[1:])
        self.columns = Columns(state, acting, chosen, previous, disturbance, ends[-1] + 1)
        self.delays = np.pad(np.array(system.input_delay, int), (0, m - len(system.inputs)))
        self.feedthrough = np.array(has_feedthrough(system.outputs, system.input_delay), bool)
        self.boxes = {edge: disturbance_box(edge.dynamics) for edge in edges}
        self.maps = self._maps(system.dynamics)
        self.outputs = {name: self._outputs(name) for name in system.modes}
        identity = np.eye(self.columns.width)
        own = np.vstack([identity[state], identity[chosen][: len(system.inputs)]])
        self.quantities = {name: np.vstack([own, outputs]) for name, outputs in self.outputs.items()}
        self._add_sensors(model)

        of_modes, of_edges = units_of(system)
        self.units = {e: self._units(of_modes[e.source], own) for e, own in zip(edges, of_edges, strict=True)}
        self.input_limits = {edge: self._input_limits(edge) for edge in edges}
        self.state_limits = {name: self._state_limits(e) for name, e in {e.source: e for e in edges}.items()}

    def with_dynamics(self, dynamics: Mapping[str, Dynamics]) -> Self:
        """Return the plant with other matrices of the same shapes, such as those of one particular load."""
        other = copy.copy(self)
        other.maps = self._maps(dynamics)
        return other

    def with_map(self, edge: Edge, matrix: Array) -> Self:
        """Return the plant with one model for an edge."""
        other = copy.copy(self)
        other.maps = self.maps | {edge: matrix[None]}
        return other

    def with_limits(self, edge: Edge, rows: Sequence[tuple[Array, float, str]]) -> Self:
        """Return the plant with more limits on an edge: each a row on the quantities, a bound and words."""
        own, other, readings = self.input_limits[edge], copy.copy(self), self.quantities[edge.source]
        H = np.vstack([own.H, *(normal @ readings for normal, _, _ in rows)])
        h, texts = np.append(own.h, [row[1] for row in rows]), [*own.texts, *(row[2] for row in rows)]
        other.input_limits = self.input_limits | {edge: PlantLimits(H, h, texts, self.units[edge])}
        return other

    def scale_of(self, kind: str, index: int) -> float:
        """Return the scale of a state, an output, or an input and its change."""
        scale = np.max([units.scale for units in self.units.values()], axis=0)
        if kind == "output":
            return max(float(np.abs(reading[index]) @ scale) for reading in self.outputs.values())
        return float(scale[self.columns.state if kind == "state" else self.columns.chosen][index])

    def _on_row(self, matrix: Array, part: slice) -> Array:
        """Widen a matrix on the leading entries of one part to a matrix on a row."""
        wide = np.zeros((len(matrix), self.columns.width))
        wide[:, part][:, : matrix.shape[1]] = matrix
        return wide

    def _maps(self, dynamics: Mapping[str, Dynamics]) -> dict[Edge, Array]:
        at, built, maps = self.columns, {}, {}
        for edge, transition in zip(edges_of(self.system), self.system.transitions, strict=True):
            own, inputs = dynamics[transition.dynamics], self.system.modes[edge.source].input.dimension
            if (key := (transition.dynamics, inputs)) not in built:
                built[key] = np.zeros((1 + len(own.models), at.state.stop, at.width))
                for matrix, model in zip(built[key], (own, *own.models), strict=True):
                    A, B, c, G = explicit(model, inputs)
                    parts = (A, at.state), (B, at.acting), (G, at.disturbance), (c[:, None], slice(-1, None))
                    matrix[: len(c)] = sum(self._on_row(*part) for part in parts)
            maps[edge] = built[key]
        return maps

    def _outputs(self, mode: str) -> Array:
        (_, C, D), inputs = self.system.outputs, self.system.modes[mode].input.dimension
        return self._on_row(C, self.columns.state) + self._on_row(D[:, :inputs], self.columns.acting)

    def _add_sensors(self, model: System) -> None:
        """The noise is the plant's own where it lists the same sensors."""
        self.readings, self.noise = np.zeros((0, self.columns.width)), np.zeros(0)
        if sensors := model.sensors:
            every = np.vstack(
                [np.eye(len(model.states), self.columns.width), next(iter(self.outputs.values()))]
            )
            self.readings = every[[(model.states + model.outputs.names).index(n) for n in sensors.measured]]
            own = self.system.sensors
            self.noise = own.noise if own and own.measured == sensors.measured else sensors.noise

    def _units(self, states: Units, inputs: Units) -> Units:
        at, rows = self.columns, self._on_row(np.array(states), self.columns.state)
        return Units(
            *rows + sum(self._on_row(np.array(inputs), to) for to in (at.acting, at.chosen, at.previous))
        )

    def _output_limits(self, mode: str, *, feedthrough: bool) -> tuple[Polytope, Array, Sequence[str]]:
        limits, reading = self.system.modes[mode].output, self.outputs[mode]
        kept = (limits.H @ reading)[:, self.columns.acting][:, self.delays == 0].any(axis=1) == feedthrough
        own = Polytope(limits.H[kept], limits.h[kept]) if kept.any() else Polytope(lower=[], upper=[])
        return own, reading, self.system.outputs.names

    def _state_limits(self, edge: Edge) -> PlantLimits:
        states = self.system.modes[edge.source].state, np.eye(self.columns.width), self.system.states
        return self._limits_on_rows(edge, states, self._output_limits(edge.source, feedthrough=False))

    def _input_limits(self, edge: Edge) -> PlantLimits:
        identity, names = np.eye(self.columns.width), input_names(self.system, edge)
        chosen, change = identity[self.columns.chosen], self.system.modes[edge.source].input_change
        return self._limits_on_rows(
            edge,
            (edge.input, chosen, names),
            (change, chosen - identity[self.columns.previous], [f"change of {name}" for name in names]),
            self._output_limits(edge.source, feedthrough=True),
        )

    def _limits_on_rows(self, edge: Edge, *parts: tuple[Polytope, Array, Sequence[str]]) -> PlantLimits:
        """Each part is limits on some quantities, the matrix that reads those off a row, and their names."""
        H = np.vstack([limits.H @ reading[: limits.dimension] for limits, reading, _ in parts])
        mode = self.system.graph.named(edge.source)
        texts = [
            f"{self.system.display.constraint(row, bound, names)} of mode {mode}"
            for limits, _, names in parts
            for row, bound in zip(limits.H, limits.h, strict=True)
        ]
        return PlantLimits(H, np.concatenate([limits.h for limits, _, _ in parts]), texts, self.units[edge])


class Trace:
    """The rows of one run. Choosing an input also writes it where it will act, and be the previous one."""

    def __init__(self, plant: Plant, steps: int, start: Array, previous_input: Array) -> None:
        at, delays = plant.columns, plant.delays
        self.rows = np.zeros((steps + 1 + delays.max(initial=0), at.width))
        self.rows[:, -1] = 1.0
        self.rows[0, : len(start)] = start
        self.rows[0, at.previous][: len(previous_input)] = previous_input
        for i in np.flatnonzero(delays):
            self.rows[: delays[i], at.acting.start + i] = previous_input[i]
        index = np.arange(at.width)
        self._places = np.array(
            [index[at.chosen], index[at.previous] + at.width, index[at.acting] + at.width * delays]
        )
        self._flat, self._width = self.rows.ravel(), at.width

    def choose(self, step: int, chosen: Array) -> None:
        self._flat[step * self._width :][self._places[:, : len(chosen)]] = chosen
