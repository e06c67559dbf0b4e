"""What happens in a simulation: the start, the signals, the references and the disturbances."""

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from .. import limits, values
from ..errors import InputError, located, unknown
from ..geometry.polyhedra import split_bounds
from ..geometry.polytope import constraint_text
from ..immutable import Immutable
from ..io.schedule_file import SIGNAL, schedule_table
from ..tolerances import STATE_TOLERANCE
from ..values import Array
from .dynamics import disturbance_box, matrix_of
from .given_limits import LIMIT_KEYS, GivenLimits
from .names import by_name
from .outputs import NO_OUTPUTS
from .schedule import Schedule, ScheduleReader, disturbance_count
from .system import Edge, System, edge_of, line_lengths
from .uncertainty.enclosure import convex_weights, entry_scale

DISTURBANCE_KINDS = ("none", "random", "extreme")
MODEL_KINDS = ("nominal", "random", "extreme")
UNSEEN_KINDS = ("last", "tightest")
_KEYS = (
    "start",
    "mode",
    "duration",
    "signals",
    "references",
    "disturbance",
    "seed",
    "previous_input",
    "estimate",
    "noise",
    "model",
    "forecast",
    "solver_failures",
    "schedule",
    "foresight",
    "unseen",
    "limits",
)


class Scenario(Immutable):
    """A checked ``[scenario]`` table, with times turned into steps."""

    start: Array
    mode: str
    steps: int
    signals: Mapping[int, str]
    references: Mapping[int, Array]
    disturbance: str | tuple[Array, ...]
    seed: int
    output_references: Mapping[int, Array]
    previous_input: Array
    # The controller's first estimate.
    estimate: Array
    noise: str | tuple[Array, ...]
    _model_as_given: str | tuple[Array, ...]
    # A kind, or for each step the weights of its transition's models, the nominal one first.
    model: str | tuple[Array, ...]
    # How many steps ahead the controller knows the disturbance.
    forecast: int
    # The steps at which a safe controller's solver gives no answer.
    solver_failures: frozenset[int]
    schedule: Schedule
    # How many steps of the schedule the controller is told, or None for its horizon; and what of the rest.
    foresight: int | None
    unseen: str
    # The limits that `step` is given, by the step from which they are.
    limits: Mapping[int, GivenLimits]

    def __init__(self, system: System, table: Any, controlled: System | None = None) -> None:
        """`system` is the plant, and `controlled` what the controller takes it for, if that differs."""
        controlled = controlled or system
        given = values.table(table, "scenario", _KEYS, ("start", "duration"))
        with located("scenario"):
            mode = values.name(given.get("mode", next(iter(system.modes))), "mode")
            if mode not in system.modes:
                raise InputError("mode", unknown("mode", mode, system.modes))
            steps = _step_at(system, given["duration"], "duration")
            if not steps:
                raise InputError("duration", f"is shorter than one step of {system.display.time(system.dt)}")
            signals = _signals(controlled, mode, given.get("signals", []))
            # A notice longer than the time to its event has begun before the run does.
            mode = _walk(system, mode, signals, min([0, *signals]), 0)[1]
            self._set(
                start=by_name(given["start"], "start", system.states[: system.modes[mode].state.dimension]),
                mode=mode,
                steps=steps,
                signals={step: signal for step, signal in signals.items() if step >= 0},
                references=_references(system, given.get("references", []), "state", system.states),
                output_references=_references(
                    system, given.get("references", []), "output", controlled.outputs.names
                ),
                previous_input=checked_previous_input(controlled, given.get("previous_input")),
                forecast=values.integer(given.get("forecast", 0), "forecast", 0, limits.HORIZON),
                solver_failures=frozenset(
                    _step_at(system, time, "solver_failures")
                    for time in values.sequence(given.get("solver_failures", []), "solver_failures")
                ),
                seed=values.integer(given.get("seed", 0), "seed", 0),
            )
            self.path(system, max([-1, *signals]) + 1)  # refuses a signal that its mode lacks
            self._set(limits=_limits(controlled, given.get("limits", [])))
            self._read_schedule(system, controlled, given)
            self._read_unknowns(system, controlled, given)

    def path(self, system: System, steps: int) -> list[Edge]:
        """Return the first transitions taken; where no signal is given, the nominal one."""
        return _walk(system, self.mode, self.signals, 0, steps)[0]

    @property
    def moving_limits(self) -> tuple[str, ...]:
        """The quantities on which a run is given bounds."""
        every: list[Schedule | GivenLimits] = [self.schedule, *self.limits.values()]
        return tuple(dict.fromkeys(name for own in every for name in (*own.lower, *own.upper)))

    @property
    def half_spaces(self) -> int:
        """The most half-spaces that a step is given."""
        return max(
            (own.half_spaces[1].shape[1] for own in self.limits.values() if own.half_spaces), default=0
        )

    def disturbances(self, boxes: Sequence[tuple[Array, Array]]) -> list[Array]:
        """Return w for each step that has its box in `boxes`. Only a schedule goes on past the duration."""
        if not isinstance(self.disturbance, str):
            return list(self.disturbance[: len(boxes)])
        columns, generator = self.schedule.disturbance, random_streams(self)[0]
        rows = [
            drawn_in_box(self.disturbance, box, generator) for box in boxes[: None if columns else self.steps]
        ]
        for i, column in columns.items():
            for row, value in zip(rows, column.sampled(len(rows)).tolist(), strict=True):
                row[i : i + 1] = value
        return rows

    def on_models_of(self, system: System) -> "Scenario":
        """Return the scenario for the same plant, enclosed by other vertex models."""
        changed = copy.copy(self)
        with located("scenario"):
            changed._set(model=self._model_for(system))
        return changed

    def _read_schedule(self, system: System, controlled: System, given: Mapping[str, Any]) -> None:
        for key in ("foresight", "unseen"):
            if key in given and "schedule" not in given:
                raise InputError(key, "is given, but there is no scenario.schedule")
        foresight = given.get("foresight")
        self._set(
            schedule=Schedule(),
            foresight=None if foresight is None else values.integer(foresight, "foresight", 1, limits.STEPS),
            unseen=values.choice(given.get("unseen", "last"), "unseen", UNSEEN_KINDS),
        )
        if not (table := schedule_table(given.get("schedule", {}))).columns:
            return
        reader = ScheduleReader(table, system, controlled)
        self._set(schedule=reader.schedule())
        for column, key in self._also_set(system, controlled, given):
            if column in reader.columns:
                raise table.fault(f"is also set by scenario.{key}; keep one of the two", column)
        if SIGNAL in reader.columns:
            self._set(signals=reader.signals(self.mode, self.steps + limits.HORIZON))

    def _also_set(
        self, system: System, controlled: System, given: Mapping[str, Any]
    ) -> Iterator[tuple[str, str]]:
        """Yield the columns that a schedule may not have, each with the key that sets the same."""
        if len(given.get("signals", [])):
            yield SIGNAL, "signals"
        for names, changes in (
            (controlled.states, self.references),
            (controlled.outputs.names, self.output_references),
        ):
            yield from ((f"{name}_reference", "references") for name in names if changes)
        for own in self.limits.values():
            for name in (*own.lower, *own.upper):
                yield from ((f"{name}_{side}", "limits") for side in ("lower", "upper"))
        # A kind of disturbance is for the entries of w that have no column.
        count = disturbance_count(system)
        if "disturbance" in given and (
            not isinstance(given["disturbance"], str) or len(self.schedule.disturbance) == count
        ):
            yield from ((f"w{i + 1}", "disturbance") for i in range(count))

    def _read_unknowns(self, system: System, controlled: System, given: Mapping[str, Any]) -> None:
        """Read what the controller does not know."""

        def by_step(
            key: str, kinds: tuple[str, ...], default: str, convert: Callable[[Any, str, Edge], Array]
        ) -> str | tuple[Array, ...]:
            if isinstance(value := given.get(key, default), str):
                return values.choice(value, key, kinds)
            rows = values.sequence(value, key)
            if len(rows) < self.steps:
                raise InputError(key, f"has {len(rows)} rows, but the run has {self.steps} steps")
            return tuple(
                convert(row, f"{key}[{step + 1}]", edge)
                for step, (row, edge) in enumerate(zip(rows, self.path(system, self.steps), strict=False))
            )

        measured = controlled.sensors.measured if controlled.sensors else ()
        for key in ("estimate", "noise"):
            if not measured and not isinstance(given.get(key, ""), str):
                raise InputError(key, "is given, but the true state is measured; add a [sensors] table")
        self._set(
            disturbance=by_step("disturbance", DISTURBANCE_KINDS, "random", _disturbance),
            noise=by_step(
                "noise",
                DISTURBANCE_KINDS,
                "random",
                lambda row, key, _: values.vector(row, key, len(measured)),
            ),
            _model_as_given=by_step(
                "model", MODEL_KINDS, "nominal", lambda row, key, _: values.vector(row, key)
            ),
            estimate=by_name(given.get("estimate", self.start), "estimate", system.states[: len(self.start)]),
        )
        self._set(model=self._model_for(system))

    def _model_for(self, system: System) -> str | tuple[Array, ...]:
        if isinstance(self._model_as_given, str):
            return self._model_as_given
        rows = zip(self._model_as_given, self.path(system, self.steps), strict=True)
        return tuple(_weights(row, f"model[{step}]", edge) for step, (row, edge) in enumerate(rows, 1))


def _disturbance(row: Any, key: str, edge: Edge) -> Array:
    return values.vector(row, key, len(disturbance_box(edge.dynamics)[0]))


def _weights(weights: Array, key: str, edge: Edge) -> Array:
    """Convert the weights of the edge's models, or those of the continuous models that they enclose."""
    dynamics, family = edge.dynamics, edge.dynamics.family
    listed = len(edge.models) if family is None or family.rates is None else len(family.rates)
    if len(weights) not in (listed, len(edge.models)):
        raise InputError(key, f"has {len(weights)} entries; expected {listed}, one for each model")
    if (weights < 0).any() or abs(weights.sum() - 1) > 1e-9:
        raise InputError(key, "needs weights of 0 or more that sum to 1")
    if family is None or len(weights) == len(edge.models):
        return weights
    models = np.array([matrix_of(model) for model in (dynamics, *dynamics.models)])
    scale = entry_scale(models)
    return values.frozen(convex_weights(models / scale, family.at(weights) / scale))


def drawn_in_box(kind: str, box: tuple[Array, Array], generator: np.random.Generator) -> Array:
    lower, upper = box
    if not len(lower):
        return lower
    if kind == "none":
        return np.asarray(np.clip(0.0, lower, upper))
    share = generator.random(len(lower))
    return np.where(share < 0.5, lower, upper) if kind == "extreme" else lower + share * (upper - lower)


def random_streams(scenario: Scenario) -> list[np.random.Generator]:
    """For disturbance, noise and model: apart, so that adding sensors leaves the road as it was."""
    return [np.random.default_rng(seed) for seed in (scenario.seed, [scenario.seed, 1], [scenario.seed, 2])]


def checked_previous_input(system: System, given: Any = None) -> Array:
    """Convert the input before the first step, which some mode must allow. It is 0 by default."""
    key = "previous_input"
    held = by_name(0.0 if given is None else given, key, system.inputs)
    # The default is a fault only where it is remembered.
    checked = np.greater(line_lengths(system), 0) | (given is not None)
    broken = []
    for mode in system.modes.values():
        H, h, m = mode.input.H, mode.input.h, mode.input.dimension
        lower, upper = split_bounds(mode.input)[:2]
        slack = STATE_TOLERANCE * np.fmin(np.abs(h), np.abs(H) @ np.fmin(upper - lower, limits.NO_BOUND))
        rows = np.flatnonzero((H @ held[:m] > h + slack) & ~H[:, ~checked[:m]].any(axis=1))
        if not len(rows):
            return held
        broken.append(constraint_text(H[rows[0]], h[rows[0]], system.inputs))
    text = ", ".join(f"{entry:.10g}" for entry in held) + (" by default" if given is None else "")
    others = ", and no other mode allows it" if len(broken) > 1 else ""
    raise InputError(key, f"is {text}, which breaks {broken[0]}{others}; give one within the limits")


def _step_at(system: System, time: Any, key: str) -> int:
    steps = values.number(time, key) / system.dt
    if steps > limits.STEPS:
        raise InputError(key, f"is {steps:.0f} steps, past the limit of {limits.STEPS}")
    return round(steps)


def _walk(
    system: System, mode: str, signals: Mapping[int, str], first: int, end: int
) -> tuple[list[Edge], str]:
    path = []
    for step in range(first, end):
        try:
            path.append(edge_of(system, mode, signals.get(step, system.modes[mode].nominal)))
        except InputError as error:
            at = system.display.time(step * system.dt)
            raise InputError("signals", f"at t = {at}, {error.cause}") from None
        mode = path[-1].target
    return path, mode


def _signals(system: System, mode: str, given: Any) -> dict[int, str]:
    known = dict.fromkeys(transition.signal for transition in system.transitions)
    events = []
    for position, entry in enumerate(values.sequence(given, "signals"), 1):
        with located(f"signals[{position}]"):
            event = entry
            if not isinstance(entry, Mapping):
                event = {"time": (position - 1) * system.dt, "signal": entry}
            event = values.table(event, "", ("time", "signal", "reach"), ("time", "signal"))
            signal, step = values.name(event["signal"], "signal"), _step_at(system, event["time"], "time")
            if signal not in known:
                raise InputError("signal", unknown("signal", signal, known))
            goal = values.name(event["reach"], "reach") if "reach" in event else ""
            leads = _steps_to_reach(system, signal, goal) if goal else {0: set()}
            events.append((len(leads) > 1, step, position, signal, leads))
    signals: dict[int, str] = {}
    # Where the notice depends on the mode, the signals before must be placed first.
    for depends, step, position, signal, leads in sorted(events):
        key = f"signals[{position}]"
        for lead, sources in sorted(leads.items(), reverse=True):
            sent = step - lead
            if not depends or _walk(system, mode, signals, min(0, sent, *signals), sent)[1] in sources:
                break
        else:
            raise InputError(f"{key}.reach", f"cannot be met: no mode at that time takes signal {signal!r}")
        if sent in signals:
            raise InputError(f"{key}.time", f"falls on the same step as signal {signals[sent]!r}")
        signals[sent] = signal
    return signals


def _steps_to_reach(system: System, signal: str, goal: str) -> dict[int, set[str]]:
    """Return each count of steps from `signal` into `goal`, by nominal signals, with its source modes."""
    if goal not in system.modes:
        raise InputError("reach", unknown("mode", goal, system.modes))
    sources: dict[int, set[str]] = {}
    for transition in (transition for transition in system.transitions if transition.signal == signal):
        mode = transition.target
        for count in range(1, len(system.modes) + 1):
            if mode in (goal, system.graph.entry(goal)):
                sources.setdefault(count, set()).add(transition.source)
                break
            mode = system.next_mode(mode, system.modes[mode].nominal)
    if not sources:
        raise InputError("reach", f"signal {signal!r} and then nominal signals never reach mode {goal!r}")
    return sources


def _limits(system: System, given: Any) -> dict[int, GivenLimits]:
    found = {}
    for position, entry in enumerate(values.sequence(given, "limits"), 1):
        with located(f"limits[{position}]"):
            event = values.table(entry, "", ("time", *LIMIT_KEYS), ("time",))
            if (step := _step_at(system, event["time"], "time")) in found:
                raise InputError("time", "falls on the same step as earlier limits")
            found[step] = GivenLimits.of(system, event)
    return found


def _references(system: System, given: Any, key: str, names: tuple[str, ...]) -> dict[int, Array]:
    """Return the references of the states or of the outputs, by the step from which they hold."""
    references = {}
    for position, entry in enumerate(values.sequence(given, "references"), 1):
        with located(f"references[{position}]"):
            event = values.table(entry, "", ("time", "state", "output"), ("time",))
            if len(event) == 1:
                raise InputError("state", "is missing; give state, output or both")
            if key in event and not names:
                raise InputError(key, NO_OUTPUTS)
            if key in event:
                references[_step_at(system, event["time"], "time")] = by_name(event[key], key, names)
    return references
