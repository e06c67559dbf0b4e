"""The export's example: a closed loop that follows a problem's scenario."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from ...core.augmentation import Augmentation
from ...errors import InputError
from ...model.dynamics import disturbance_box
from ...model.explicit import explicit
from ...model.problem import Problem
from ...model.scenario import Scenario, drawn_in_box, random_streams
from ...model.schedule import disturbance_count
from ...model.system import Edge, System
from ...model.tables import first_difference
from ...values import Array
from ..design import Design
from ..tables.space import padded
from . import syntax as c
from .example_schedule import schedule_function

# Its steps where the problem has no scenario.
_DEFAULT_EXAMPLE_STEPS = 50
# Its most steps, since their signals are written out in the source.
_MOST_EXAMPLE_STEPS = 1000
# The strings mark the entries of w that are known: of this step, and of the later ones.
_FORECAST = """
        static double forecast[{steps} * DISTURBANCES];
        controller.forecast = forecast;
        controller.forecast_steps = DISTURBED_STEPS - k < {steps} ? DISTURBED_STEPS - k : {steps};
        for (int i = 0; i < controller.forecast_steps * DISTURBANCES; i++) {{
            const char *known = i < DISTURBANCES ? "{now}" : "{later}";
            forecast[i] = known[i % DISTURBANCES] == '1' ? disturbances[k * DISTURBANCES + i] : NAN;
        }}"""
_ESTIMATES = """
        print_numbers(result.estimate, states, states);
        print_numbers(result.error_bound, states, states);
        printf(",%d,%d", result.guaranteed, result.as_expected);"""


def example_text(
    design: Design, example: Problem | None, name: str, constants: Mapping[str, Mapping[str, str]]
) -> dict[str, object]:
    """Return what the example's template needs. `constants` holds the C names of the modes and signals."""
    system, scenario = design.system, example_scenario(example, design)
    steps, sensed = min(scenario.steps, _MOST_EXAMPLE_STEPS), system.sensors is not None
    schedule = scenario.path(system, steps + design.tables.sizes.preview - 1)
    plant = _plant(example, system)
    forecast = (
        _forecast_text(system, scenario) if 0 < disturbance_count(plant) == disturbance_count(system) else ""
    )
    names = {"name": name, "NAME": name.upper()}
    if sensed or forecast or scenario.schedule.disturbance:
        simulation = c.filled("example_plant.c.in", names | _plant_text(design, plant, scenario, steps))
    else:
        simulation = c.filled("example_model.c.in", names | {"start": _numbers([scenario.start])})
    columns = ["mode", "signal", *system.states, *system.inputs, "status"]
    if sensed:
        columns += [f"{state}_{part}" for part in ("estimate", "error_bound") for state in system.states]
        columns += ["guaranteed", "as_expected"]
    told = schedule_function(design, scenario, steps, name, constants["quantity"])
    return {
        "dt": repr(system.dt),
        "steps": steps,
        "schedule": c.listed(constants["signal"][edge.signal] for edge in schedule),
        "plant": simulation,
        "references": "" if design.filtering else _reference_function(name, scenario, steps),
        "schedule_function": told,
        "forecast": forecast + "\n        tell(&controller, k);" * bool(told),
        "estimates": _ESTIMATES if sensed else "",
        "first_estimate": _array(scenario.estimate) if sensed else "NULL",
        "previous_input": _array(scenario.previous_input),
        "start_states": len(scenario.start),
        "start_mode": constants["mode"][scenario.mode],
        "named_inputs": len(system.inputs),
        "columns": c.listed(map(c.string, columns), 8),
    }


def _forecast_text(system: System, scenario: Scenario) -> str:
    """Return the C that gives a step the scenario's forecast, or else the measured disturbances."""
    flags = [
        padded(np.array(dynamics.measured), disturbance_count(system))
        for dynamics in system.dynamics.values()
    ]
    foreseen = scenario.schedule.foreseen(disturbance_count(system)) & (scenario.forecast > 0)
    now, later = (
        "".join(map(str, known.astype(int))) for known in (np.any([foreseen, *flags], axis=0), foreseen)
    )
    return _FORECAST.format(steps=scenario.forecast or 1, now=now, later=later) if "1" in now else ""


def example_scenario(example: Problem | None, design: Design) -> Scenario:
    if example is not None:
        if not isinstance(example, Problem) or first_difference(example.system, design.system):
            raise InputError("example", "expected the Problem that the controller was made from")
        if example.scenario is not None:
            return example.scenario
    first = design.tables.modes[0]
    start = (first.shift + first.scale * first.center)[: first.dimension]
    table = {"start": start, "duration": _DEFAULT_EXAMPLE_STEPS * design.system.dt}
    if (design.space.previous >= 0).any():
        edge = design.tables.edges[first.nominal]
        table["previous_input"] = np.clip(edge.shift + edge.scale * edge.steady, edge.least, edge.greatest)[
            : edge.own_inputs
        ]
    return Scenario(design.system, table)


def _plant(example: Problem | None, system: System) -> System:
    """The problem's plant, if it has the sensors that the controller reads, and else the model."""
    if example is None or example.scenario is None:
        return system
    wanted, offered = (own.sensors and own.sensors.measured for own in (system, example.plant))
    return example.plant if not wanted or wanted == offered else system


def _plant_text(design: Design, plant: System, scenario: Scenario, steps: int) -> dict[str, object]:
    delayed, own = Augmentation(plant), len(plant.states)
    n, m, p = own + delayed.added, design.space.plant_inputs, max(disturbance_count(plant), 1)
    path = scenario.path(delayed.classical, steps)
    maps = {edge: _braced(_rows(delayed.classical, edge, n, m, p)) for edge in dict.fromkeys(path)}
    numbers = {rows: number for number, rows in enumerate(dict.fromkeys(maps.values()))}
    sensors, noise = np.eye(own, n), [np.zeros(own)] * steps
    streams = random_streams(scenario)
    if design.system.sensors and plant.sensors:
        readable = [*plant.states, *plant.outputs.names]
        sensors = np.vstack([sensors, delayed.outputs[0]])[[*map(readable.index, plant.sensors.measured)]]
        noise = _by_step(scenario.noise, [(-plant.sensors.noise, plant.sensors.noise)] * steps, streams[1])
    ahead = scenario.path(plant, steps + scenario.forecast)
    disturbances = scenario.disturbances([disturbance_box(edge.dynamics) for edge in ahead])
    return {
        "plant_states": n,
        "plant_disturbances": p,
        "disturbed_steps": len(disturbances),
        "start": _numbers([delayed.initial(scenario.start, scenario.previous_input)]),
        "dynamics": "\n".join(f"    {{\n{rows}\n    }}," for rows in numbers),
        "dynamics_at": c.listed(str(numbers[maps[edge]]) for edge in path),
        "sensors": _braced(sensors, 4),
        "disturbance_rows": _numbers(padded(w[:p], p) for w in disturbances),
        "noise": _numbers(noise),
    }


def _rows(system: System, edge: Edge, n: int, m: int, p: int) -> Array:
    A, B, offset, G = explicit(edge.dynamics, system.modes[edge.source].input.dimension)
    return np.column_stack([padded(A, n, n), padded(B, n, m), padded(G, n, p), padded(offset, n)])


def _by_step(
    given: str | Sequence[Array], boxes: Sequence[tuple[Array, Array]], generator: np.random.Generator
) -> list[Array]:
    if isinstance(given, str):
        return [drawn_in_box(given, box, generator) for box in boxes]
    return list(given[: len(boxes)])


def _numbers(rows: Iterable[Array], indent: int = 4) -> str:
    return c.listed((repr(float(entry)) for row in rows for entry in row), indent)


def _braced(rows: Array, indent: int = 8) -> str:
    margin = " " * indent
    return "\n".join(f"{margin}{{{_numbers([row], indent + 1).strip(' ,')}}}," for row in rows)


def _reference_function(name: str, scenario: Scenario, steps: int) -> str:
    """Return the example's `reference_at`."""
    changes = sorted((step for step in scenario.references if step < steps), reverse=True)
    lines = [
        "/* Set the outputs' reference where it changes. Return the states', or NULL for the cost's own. */"
    ]
    lines += [
        f"static const double *reference_at({name}_controller *controller, int k)",
        "{",
        "    (void)controller;",
    ]
    for step, output in scenario.output_references.items():
        change = f"&({name}_cost){{.output_reference = {_array(output)}}}"
        lines += [f"    if (k == {step}) {name}_set_cost(controller, {change});"]
    for step in changes:
        state = ", ".join(map(c.number, scenario.references[step]))
        lines += [f"    static const double from_{step}[] = {{{state}}};"]
    lines += [f"    if (k >= {step}) return from_{step};" for step in changes] or ["    (void)k;"]
    return "\n".join(["", *lines, "    return NULL;", "}", ""])


def _array(entries: Array) -> str:
    return f"(const double[]){{{', '.join(map(c.number, entries))}}}" if len(entries) else "NULL"
