"""The inputs, outputs and parameters of an FMU. The XML and the C are both written from this one list."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal, get_args

import numpy as np

from ....limits import NO_BOUND
from ....model.dynamics import disturbance_box
from ....model.scenario import Scenario
from ....model.system import edges_of, input_names, signals_can_vary
from ...design import Design
from ...diagnosis import ReferenceWeights
from ...native import MAX_ITERATIONS
from ...result import Outcome, Status

# Importers give this name to their own clock.
_RESERVED = "time"
# What XML cannot hold, and the white space that FMI forbids in a name.
_UNWRITABLE = re.compile("[\0-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")


@dataclass(frozen=True)
class Variable:
    """A scalar, or an array of `length` of them. The type of `start` is the variable's."""

    # Its meaning to the C, as a constant of `sh_role` there, and which state, input, row or column it is for.
    role: str
    index: int
    name: str
    description: str
    start: float | int | bool
    unit: str = ""
    length: int = 1
    causality: Literal["input", "output", "parameter"] = "input"
    # Whether the name is the user's own, which a derived one gives way to.
    named_by_user: bool = False

    @property
    def type(self) -> str:
        return {bool: "Boolean", int: "Integer"}.get(type(self.start), "Real")

    @property
    def scalars(self) -> list[str]:
        return [self.name] if self.length == 1 else [f"{self.name}[{k + 1}]" for k in range(self.length)]


def variables(design: Design, scenario: Scenario, foresight: int, forecast: int) -> list[Variable]:
    """`foresight` is the length of each sequence, and `forecast` that of the disturbances'."""
    return _distinctly_named(
        [
            *_measurements(design, scenario),
            *_switching(design, scenario),
            *_disturbances(design, forecast),
            *(_wanted(design) if design.filtering else _cost_terms(design, foresight)),
            *_moving_limits(design, foresight),
            *_interventions(design),
            *(replace(variable, causality="output") for variable in _results(design)),
            *(replace(variable, causality="parameter") for variable in _settings(design)),
        ]
    )


def legible(text: str) -> str:
    """Write each character that an FMU cannot hold as its escape in Python."""
    return _UNWRITABLE.sub(lambda match: ascii(match[0])[1:-1], text)


def _distinctly_named(listed: Sequence[Variable]) -> list[Variable]:
    """Lengthen each name that is taken by underscores. The user's names choose first."""

    def turn(variable: Variable) -> tuple[bool, bool]:
        must_change = variable.name == _RESERVED or legible(variable.name) != variable.name
        return not variable.named_by_user, must_change

    named, taken = {}, {_RESERVED}
    for variable in sorted(listed, key=turn):
        new = replace(variable, name=legible(variable.name))
        while not taken.isdisjoint([new.name, *new.scalars]):
            new = replace(new, name=f"{new.name}_")
        taken.update([new.name, *new.scalars])
        named[variable] = new
    return [named[variable] for variable in listed]


def _of(design: Design, quantity: str, role: str, index: int, description: str, start: float) -> Variable:
    """A variable about a state, an input or an output, in its unit."""
    unit = design.system.units.get(quantity, "")
    return Variable(role, index, f"{quantity}_{role}", description, float(start), unit)


def _numbered(names: Iterable[str], zero: str) -> str:
    return ", ".join([f"0 = {zero}", *(f"{number} = {name}" for number, name in enumerate(names, 1))])


def _measurements(design: Design, scenario: Scenario) -> Iterator[Variable]:
    system, tables = design.system, design.tables
    names = system.sensors.measured if system.sensors else system.states
    start = tables.observer.matrix @ tables.initial if system.sensors else scenario.start
    for i, name in enumerate(names):
        variable = _of(design, name, "measurement", i, "Measurement", start[i] if i < len(start) else 0)
        yield replace(variable, name=name, named_by_user=True)


def _switching(design: Design, scenario: Scenario) -> Iterator[Variable]:
    if len(design.mode_index) > 1:
        modes = _numbered(design.mode_index, "follow the signals")
        yield Variable("mode", 0, "mode", f"Present mode: {modes}", 0)
        first = design.mode_index[scenario.mode] + 1
        description = "Mode at the start and at a reset, if the input mode is 0"
        yield Variable("start_mode", 0, "start_mode", description, first, causality="parameter")
        yield Variable("next_mode", 0, "next_mode", "Mode that the signal leads to", 0, causality="output")
    if signals_can_vary(design.system):
        meaning = "nominal, or unknown if only zeros follow the first"
        description = f"Coming signal, which must come true: {_numbered(design.signal_index, meaning)}"
        yield Variable("signal", 0, "signal", description, 0, length=design.tables.sizes.preview)


def _disturbances(design: Design, forecast: int) -> Iterator[Variable]:
    """A forecast is a promise, so there is no input for one unless it is asked for."""
    measured = {
        int(j): float(np.clip(0.0, *(bound[j] for bound in disturbance_box(dynamics))))
        for dynamics in design.system.dynamics.values()
        for j in np.flatnonzero(dynamics.measured)
    }
    for j in range(design.tables.sizes.forecasts):
        if forecast:
            description = f"Disturbance, from this step on, which must come true; {NO_BOUND:g} if unknown"
            yield Variable("forecast", j, f"w{j + 1}", description, NO_BOUND, length=forecast)
        elif j in measured:
            yield Variable("forecast", j, f"w{j + 1}", "Measured disturbance", measured[j])


def _wanted(design: Design) -> Iterator[Variable]:
    for i, name in enumerate(design.system.inputs):
        yield _of(design, name, "wanted", i, "Input to pass on if it is safe", 0)


def _cost_terms(design: Design, foresight: int) -> Iterator[Variable]:
    """A reference without a weight would have no effect, so it gets no input."""
    system, cost, unweighted = design.system, design.cost, ReferenceWeights(design).unweighted
    quantities = design.quantity_index
    for kind, names in (("state", system.states), ("input", system.inputs), ("output", system.outputs.names)):
        for i, (name, start) in enumerate(zip(names, getattr(cost, f"{kind}_reference"), strict=True)):
            if kind not in unweighted or not unweighted[kind][i]:
                reference = _of(design, name, "reference", quantities[name], "Reference", start)
                yield replace(reference, length=foresight)
    prices = np.concatenate([cost.state_linear, cost.input_linear, np.zeros(len(system.outputs.names))])
    for q, name in enumerate(quantities):
        yield Variable("price", q, f"{name}_price", "Linear cost", float(prices[q]), length=foresight)


def _moving_limits(design: Design, foresight: int) -> Iterator[Variable]:
    quantities, states = list(design.quantity_index), design.system.states
    sizes = design.tables.sizes
    for q in map(int, design.tables.moving.quantities[: sizes.bounded]):
        for side, start in (("lower", -NO_BOUND), ("upper", NO_BOUND)):
            description = f"Moving {side} limit; {start:g} for none"
            yield replace(_of(design, quantities[q], side, q, description, start), length=foresight)
    # Past the horizon only the limits may change.
    stages = min(foresight, sizes.horizon)
    for row in range(sizes.half_spaces):
        prefix = f"half_space{row + 1}"
        for i, name in enumerate(states):
            description = f"Coefficient of {name} in H x <= h"
            yield Variable(
                "normal", row * len(states) + i, f"{prefix}_{name}", description, 0.0, length=stages
            )
        description = f"h in H x <= h; {NO_BOUND:g} for none"
        yield Variable("half_space_limit", row, f"{prefix}_limit", description, NO_BOUND, length=foresight)


def _interventions(design: Design) -> Iterator[Variable]:
    yield Variable("reset", 0, "reset", "Start again at this step, as when the plant has jumped", False)
    yield Variable("overridden", 0, "overridden", "The last step's input was replaced by another", False)
    for i, name in enumerate(design.system.inputs):
        yield _of(design, name, "applied", i, "Input that replaced the last step's, if overridden", 0)


def _results(design: Design) -> Iterator[Variable]:
    system = design.system
    for i, name in enumerate(system.inputs):
        yield replace(_of(design, name, "input", i, "Input to apply", 0), name=name, named_by_user=True)
    free = (
        name
        for edge in edges_of(system)
        for name in input_names(system, edge)[system.modes[edge.source].input.dimension :]
    )
    for i, name in enumerate(dict.fromkeys(free)):
        yield Variable("free_input", i, name, "Coordinate of the next state that E leaves free", 0.0)
    yield Variable("guaranteed", 0, "guaranteed", "The limits hold now and can be kept for ever", False)
    yield Variable("limits_kept", 0, "limits_kept", "The moving limits and half-spaces are accepted", False)
    yield Variable("as_expected", 0, "as_expected", "The declared model explains the measurements", False)
    yield Variable("status", 0, "status", f"Source of the input: {_numbered(get_args(Status), 'none')}", 0)
    yield Variable("solver", 0, "solver", f"Outcome of the solve: {_numbered(get_args(Outcome), 'none')}", 0)
    for i, name in enumerate(system.states if system.sensors else ()):
        yield _of(design, name, "estimate", i, "Estimate of the state", 0)
        yield _of(design, name, "error_bound", i, "Bound on the error of the estimate", 0)


def _settings(design: Design) -> Iterator[Variable]:
    system, tables = design.system, design.tables
    for i, name in enumerate(system.states if system.sensors else ()):
        start = NO_BOUND if "state" in design.missing else tables.initial[i]
        yield _of(design, name, "first_estimate", i, "Within start_error of the true state", start)
    remembered = dict(zip(tables.remembered_input.astype(int), tables.initial, strict=True))
    for i, name in enumerate(system.inputs):
        if i in remembered:
            start = NO_BOUND if "previous_input" in design.missing else remembered[i]
            yield _of(design, name, "previous", i, "Input before the first step", start)
    yield Variable("max_iterations", 0, "max_iterations", "Iterations of each solve, at most", MAX_ITERATIONS)
