"""What the world does during one run, step by step, whichever controller is in the loop."""

from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..model.given_limits import GivenLimits
from ..model.scenario import Scenario, drawn_in_box, random_streams
from ..model.schedule import Schedule
from ..model.system import Edge, System
from ..values import Array
from .plant import Plant


@dataclass
class Script:
    """`path` holds the plant's edges, and runs past `steps` by as much as a controller previews.

    The methods are given the present row of the trace. An adversary decides what comes next from it.
    """

    start: Array
    previous_input: Array
    steps: int
    path: list[Edge]
    disturbances: list[Array]
    references: Mapping[int, Array] = field(default_factory=dict)
    output_references: Mapping[int, Array] = field(default_factory=dict)
    # With sensors: the controller's first estimate, and each step's error of measurement.
    estimate: Array | None = None
    noises: list[Array] = field(default_factory=list)
    # Each step's weights on the vertex models. With none, the plant is the nominal model.
    model_weights: list[Array] = field(default_factory=list)
    # How many steps ahead the controller is told the disturbance.
    forecast: int = 0
    # The steps at which a safe controller's solver gives no answer.
    solver_failures: Set[int] = frozenset()
    # The last four are those of a `Scenario`. The schedule's signals and disturbances are in the lists above.
    schedule: Schedule = field(default_factory=Schedule)
    foresight: int | None = None
    unseen: str = "last"
    limits: dict[int, GivenLimits] = field(default_factory=dict)

    def upcoming(self, step: int, count: int, row: Array) -> list[Edge]:
        """Return the edges that a controller may see."""
        return self.path[step : step + count]

    def forecast_at(self, step: int, count: int, row: Array) -> list[Array]:
        """Return the disturbances that a controller may see."""
        return self.disturbances[step : step + count]

    def new_limits(self, step: int, row: Array) -> GivenLimits | None:
        """Return the limits that replace the earlier ones at this step, if any do."""
        return self.limits.get(step)

    def note_hard_limits(self, step: int, hard: GivenLimits) -> None:
        """Learn which limits the controller must keep, now that it has answered this step."""

    def noise(self, step: int, row: Array) -> Array:
        return self.noises[step]

    def uncertainty(self, step: int, row: Array) -> tuple[Array, Array | None]:
        """Return the disturbance and the weights on the vertex models, once the input is chosen."""
        return self.disturbances[step], self.model_weights[step] if self.model_weights else None

    def scenario_table(self, system: System, horizon: int) -> dict[str, Any]:
        """Return a ``[scenario]`` table that replays this script, whose schedule has no bounds."""
        dt = system.dt
        table = {
            "mode": self.path[0].source,
            "start": self.start.tolist(),
            "duration": self.steps * dt,
            "signals": [
                {"time": round(k * dt, 12), "signal": edge.signal}
                for k, edge in enumerate(self.path)
                if edge.signal != system.modes[edge.source].nominal
            ],
            "references": [
                {"time": round(k * dt, 12), key: reference.tolist()}
                for key, changes in (("state", self.references), ("output", self.output_references))
                for k, reference in changes.items()
            ],
        }
        optional = {
            "previous_input": self.previous_input.any() and self.previous_input.tolist(),
            "estimate": self.estimate is not None and self.estimate.tolist(),
            "forecast": self.forecast,
            "solver_failures": [round(k * dt, 12) for k in sorted(self.solver_failures)],
            "disturbance": _listed(self.disturbances),
            "noise": _listed(self.noises),
            "model": _listed(self.model_weights),
            "limits": [{"time": round(k * dt, 12)} | own.table() for k, own in sorted(self.limits.items())],
        }
        if columns := self.schedule.named_columns():
            end = self.steps + (self.foresight or horizon) + 1
            steps = np.unique(np.concatenate([own.steps[own.steps < end] for own in columns.values()]))
            optional["schedule"] = {"t": steps * dt} | {name: own.at(steps) for name, own in columns.items()}
            optional["foresight"] = self.foresight
        return table | {key: value for key, value in optional.items() if value}


def _listed(rows: Sequence[Array]) -> list[list[float]]:
    return [row.tolist() for row in rows] if any(map(len, rows)) else []


def drawn_weights(kind: str, count: int, generator: np.random.Generator) -> Array:
    """Draw a convex combination of `count` vertex models: one vertex if "extreme", and else any."""
    if kind == "extreme":
        return np.eye(1, count, int(generator.integers(count))).ravel()
    return generator.dirichlet(np.ones(count))


def script_of(scenario: Scenario, plant: Plant, preview: int) -> Script:
    path = scenario.path(plant.system, scenario.steps + max(preview, scenario.forecast))
    taken, sensed, streams = path[: scenario.steps], len(plant.noise) > 0, random_streams(scenario)
    noises: Sequence[Array] | str = scenario.noise if sensed else ()
    model_weights: Sequence[Array] | str = () if scenario.model == "nominal" else scenario.model
    if isinstance(noises, str):
        noises = [drawn_in_box(noises, (-plant.noise, plant.noise), streams[1]) for _ in taken]
    if isinstance(model_weights, str):
        model_weights = [drawn_weights(model_weights, len(edge.models), streams[2]) for edge in taken]
    return Script(
        scenario.start,
        scenario.previous_input,
        scenario.steps,
        path,
        scenario.disturbances([plant.boxes[edge] for edge in path[: scenario.steps + scenario.forecast]]),
        scenario.references,
        scenario.output_references,
        scenario.estimate if sensed else None,
        list(noises),
        list(model_weights),
        scenario.forecast,
        scenario.solver_failures,
        scenario.schedule,
        scenario.foresight,
        scenario.unseen,
        dict(scenario.limits),
    )
