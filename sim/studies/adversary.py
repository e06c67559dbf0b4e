"""Scripts that try to make a controller fail, within the rules of the system."""

from collections.abc import Callable, Mapping
from dataclasses import fields

import numpy as np

from ...errors import InputError
from ...model.given_limits import GivenLimits
from ...model.scenario import drawn_in_box
from ...model.system import Edge, edges_of
from ...sets.invariant import InvariantSets
from ...values import Array
from ..gauge import Gauge
from ..plant import Plant
from ..script import Script
from ..starts import JUST_INSIDE, Starts
from .hostile_limits import SIGNAL_RATE_EXPONENT, HostileLimits

# Noise changes its sign, and the solver fails or recovers, at a rate per step between this power of ten
# and 1. The slowest is about once a run.
TOGGLE_RATE_EXPONENT = -2


class AdversarySetup:
    """What every adversary on one plant needs to know."""

    def __init__(self, plant: Plant, sets: InvariantSets) -> None:
        self.plant, modes = plant, plant.system.modes
        self.gauges = {mode: Gauge(sets[mode]) for mode in modes}
        every = {mode: Starts(sets, mode) for mode in modes}
        self.starts = {mode: starts for mode, starts in every.items() if starts.gauge(starts.center) < 1}
        if not self.starts:
            raise InputError(
                "sets", "hold no start at which each input has had one value at all earlier steps"
            )
        sensors = sets.system.sensors
        self.start_error = sensors.start_error if sensors else None
        self.leaving: dict[str, list[Edge]] = {mode: [] for mode in modes}
        self.nominal: dict[str, Edge] = {}
        for edge in edges_of(plant.system):
            self.leaving[edge.source].append(edge)
            if edge.signal == modes[edge.source].nominal:
                self.nominal[edge.source] = edge


class Adversary(Script):
    """Writes its script while a run goes on, from a start on the boundary of a random mode's set.

    A random adversary draws signals, models, and corners of the boxes of disturbance and noise. A hostile one
    watches the true state. In turns it sends the mildest signal, which lets the controller move outward, and
    the harshest. It picks the vertex model and the disturbance that take the state furthest out of the set,
    or toward the nearest limit, and the noise that hides this best.

    `plant` is the setup's, or one with the matrices of a particular load.
    """

    def __init__(
        self,
        setup: AdversarySetup,
        generator: np.random.Generator,
        steps: int,
        references: Mapping[int, Array],
        hostile: bool,
        plant: Plant | None = None,
    ) -> None:
        self._setup, self._generator, self._hostile = setup, generator, hostile
        self._plant = plant = plant or setup.plant
        self.mode = list(setup.starts)[generator.integers(len(setup.starts))]
        self._signal_rate, self._harsh = 10 ** generator.uniform(SIGNAL_RATE_EXPONENT, 0), False
        super().__init__(np.zeros(0), np.zeros(len(plant.system.inputs)), steps, [], [], references)
        point = setup.starts[self.mode].boundary_point(generator)
        self._at_limits, self._outward = generator.random() < 0.5, np.zeros(plant.columns.state.stop)
        self._start_error, self._decides_ahead = None, False
        if setup.start_error is not None:
            self._start_error = JUST_INSIDE * drawn_in_box(
                "extreme", (-setup.start_error, setup.start_error), generator
            )
        self.start_at(point)
        self._vertices = np.eye(max(map(len, plant.maps.values())))
        # Errors that keep their sign, and those that flip at every step, hurt an observer differently.
        flips = generator.random((steps, len(plant.noise))) < 10 ** generator.uniform(TOGGLE_RATE_EXPONENT, 0)
        self._signs = generator.choice([-1.0, 1.0], len(plant.noise)) * (-1.0) ** flips.cumsum(axis=0)
        self._hiding = hostile and generator.random() < 0.5
        # What moves the limits, if anything does, and the last step that it has seen.
        self.hostile_limits: HostileLimits | None = None
        self._limits_step = -1

    def start_at(self, point: Array) -> None:
        """Take the state, or the first estimate, and the previous input from a point of `Starts`."""
        starts = self._setup.starts[self.mode]
        self.start = point[: starts.n]
        if starts.has_past_inputs:
            self.previous_input = point[starts.n :]
        if self._start_error is not None:
            self.estimate, self.start = self.start, self.start + self._start_error

    def upcoming(self, step: int, count: int, row: Array) -> list[Edge]:
        while len(self.path) < step + count:
            self.path.append(self._next_edge(row))
        return self.path[step : step + count]

    def forecast_at(self, step: int, count: int, row: Array) -> list[Array]:
        self._decides_ahead = True
        self.upcoming(step, count, row)
        for edge in self.path[len(self.disturbances) : min(step + count, self.steps)]:
            self.disturbances.append(self._disturbance(edge, self._outward.dot(self._plant.maps[edge][0])))
        return super().forecast_at(step, count, row)

    def new_limits(self, step: int, row: Array) -> GivenLimits | None:
        if self.hostile_limits and step > self._limits_step:
            self._limits_step = step
            if limits := self.hostile_limits.draw(step, self._setup.nominal[self._mode_at(step)], row):
                self.limits[step] = limits
        return self.limits.get(step)

    def note_hard_limits(self, step: int, hard: GivenLimits) -> None:
        if self.hostile_limits and step == self._limits_step:
            self.hostile_limits.note_hard(step, hard)

    def noise(self, step: int, row: Array) -> Array:
        if step == len(self.noises):
            signs = self._signs[step]
            if self._hiding:
                seen = self._plant.readings[:, : len(self._outward)].dot(self._outward)
                signs = np.where(seen, -np.sign(seen), signs)
            self.noises.append(signs * self._plant.noise)
        return self.noises[step]

    def uncertainty(self, step: int, row: Array) -> tuple[Array, Array | None]:
        several_models = len(self._vertices) > 1
        if step == len(self.model_weights if several_models else self.disturbances) or self._decides_ahead:
            self._decide(step, row, several_models and step == len(self.model_weights))
        return self.disturbances[step], self.model_weights[step] if several_models else None

    def finished(self, preview: int) -> Script:
        """Return the whole script as plain data; what no run reached is drawn at random."""
        self._hostile, row = False, np.zeros(self._plant.columns.width)
        self.upcoming(self.steps, preview, row)
        for step in range(self.steps):
            self.noise(step, row)
            self.uncertainty(step, row)
        return Script(*(getattr(self, entry.name) for entry in fields(Script)))

    def _mode_at(self, step: int) -> str:
        return self.path[step - 1].target if step else self.mode

    def _decide(self, step: int, row: Array, needs_model: bool) -> None:
        edge = self.path[step]
        maps = self._plant.maps[edge]
        if self._hostile and (needs_model or len(self._plant.boxes[edge][0]) or len(self._plant.noise)):
            self._find_outward(step, edge, row)
            effects = self._outward @ maps
            model = self._worst_model(edge, effects, row) if needs_model else 0
            effect = effects[model]
        else:
            model, effect = int(self._generator.random() * len(maps)) if needs_model else 0, row[:0]
        if needs_model:
            self.model_weights.append(self._vertices[model, : len(maps)])
        if step == len(self.disturbances):
            self.disturbances.append(self._disturbance(edge, effect))

    def _worst_model(self, edge: Edge, effects: Array, row: Array) -> int:
        lower, upper = self._plant.boxes[edge]
        gains = effects[:, self._plant.columns.disturbance][:, : len(lower)]
        return int((effects.dot(row) + np.maximum(gains * lower, gains * upper).sum(axis=1)).argmax())

    def _find_outward(self, step: int, edge: Edge, row: Array) -> None:
        """Find the direction in which the next state is worst off."""
        at, limits, n = self._plant.columns, self._plant.state_limits[edge.target], len(edge.c)
        ahead, (lower, upper) = row.copy(), self._plant.boxes[edge]
        ahead[at.disturbance][: len(lower)] = (lower + upper) / 2
        ahead[at.state] = self._plant.maps[edge][0].dot(ahead)
        moving = self.hostile_limits.nearest(step, edge, ahead) if self.hostile_limits else None
        if moving and moving[0] < limits.slack(ahead).min(initial=np.inf):
            self._outward[:] = moving[1][at.state]
        elif self._at_limits and len(limits.h):
            self._outward[:] = limits.H[limits.slack(ahead).argmin(), at.state]
        else:
            self._outward[:n] = self._setup.gauges[edge.target].outward(ahead[:n])

    def _disturbance(self, edge: Edge, effect: Array) -> Array:
        """`effect` is how each entry of a row moves the next state outward."""
        lower, upper = box = self._plant.boxes[edge]
        if not (self._hostile and len(lower)):
            return drawn_in_box("extreme", box, self._generator)
        return np.where(effect[self._plant.columns.disturbance][: len(lower)] > 0, upper, lower)

    def _next_edge(self, row: Array) -> Edge:
        mode = self.path[-1].target if self.path else self.mode
        choices = self._setup.leaving[mode]
        if len(choices) == 1 or self._generator.random() > self._signal_rate:
            return self._setup.nominal[mode]
        if not self._hostile:
            return choices[self._generator.integers(len(choices))]
        self._harsh, state = not self._harsh, row[: choices[0].A.shape[1]]
        gauges = [self._setup.gauges[edge.target](edge.A.dot(state) + edge.c) for edge in choices]
        pick: Callable[[list[float]], float] = max if self._harsh else min
        return choices[gauges.index(pick(gauges))]
