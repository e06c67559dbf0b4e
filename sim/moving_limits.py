"""The simulator's own judgement of the limits that move. Of the controller it takes only the answers."""

from collections.abc import Iterator

import numpy as np

from ..model.cost import variable_names
from ..model.foresight import first_instants
from ..model.given_limits import GivenLimits
from ..model.system import Edge, System
from ..online import StepResult
from ..tolerances import STATE_TOLERANCE
from ..values import Array
from .plant import LIMIT_ROUNDING, Plant
from .run import Failure
from .script import Script


class MovingRows:
    """Writes the first entries of a step's limits as rows on the states, inputs and outputs."""

    def __init__(self, model: System) -> None:
        self.names, self._display = variable_names(model), model.display
        self._first, self._states = first_instants(model), len(model.states)
        self._identity = dict(zip(self.names, np.eye(len(self.names)), strict=True))

    def of(self, limits: GivenLimits) -> Iterator[tuple[Array, float, int]]:
        """Yield (a, b, first) for each ``a @ (x, u, y) <= b``, which binds `first` instants from the step."""
        for sign, bounds in ((1.0, limits.upper), (-1.0, limits.lower)):
            for name, entries in bounds.items():
                if sign * entries[0] < np.inf:
                    yield sign * self._identity[name], sign * entries[0], self._first[name]
        if limits.half_spaces:
            normals = np.zeros((limits.half_spaces[0].shape[1], len(self.names)))
            normals[:, : self._states] = limits.half_spaces[0][0]
            for normal, bound in zip(normals, limits.half_spaces[1][0].tolist(), strict=True):
                if bound < np.inf:
                    yield normal, bound, 1

    def text(self, normal: Array, bound: float) -> str:
        return self._display.constraint(normal, bound, self.names)


class LimitJudge:
    """Follows one run. It checks each step against the limits that it was given, and the last accepted ones.

    Attributes
    ----------
    late : Failure or None
        The first breach of a limit that the controller had not accepted.
    """

    def __init__(self, plant: Plant, model: System) -> None:
        self._plant, self._rows = plant, MovingRows(model)
        self._accepted, self._accepted_at, self._guaranteed = GivenLimits(), 0, False
        self.late: Failure | None = None

    def start_breach(self, script: Script, row: Array) -> Failure | None:
        """Check the bounds that a schedule puts on the first state, which no step is given."""
        lower, upper = (
            {name: column.values[:1] for name, column in columns.items()}
            for columns in (script.schedule.lower, script.schedule.upper)
        )
        # The start is the second instant of a step before the run, whose input is unknown.
        edge, rows = script.path[0], np.array([np.full(len(row), np.nan), row])
        breach = self._breach(GivenLimits(lower, upper), -1, (edge.source, edge.source), edge, rows)
        return breach and Failure(0.0, "breach", f"{breach.constraint} at the start", late=True)

    def refusal(self, step: int, given: GivenLimits, result: StepResult) -> Failure | None:
        """Note a step's answer. Return a failure if it refused limits that the guarantee has it accept."""
        assured, self._guaranteed = self._guaranteed and result.as_expected, result.guaranteed
        if result.limits_kept:
            self._accepted, self._accepted_at = given, step
        elif assured and given.follow_from(self._accepted.later(step - self._accepted_at)):
            cause = f"limits no tighter than those accepted at {self._time(self._accepted_at)} were refused"
            return Failure(round(step * self._plant.system.dt, 12), "infeasible", cause)
        else:
            held = self._accepted.later(step - self._accepted_at)
            self._accepted, self._accepted_at = held.loosened_by(given), step
        return None

    def breach(self, step: int, given: GivenLimits, edge: Edge, rows: Array) -> Failure | None:
        """Return the breach of an accepted limit, in the two `rows` of a step. Note that of any other."""
        modes = edge.source, edge.target
        broken = self._breach(given, step, modes, edge, rows)
        if self._accepted_at == step and self._accepted is given:
            return broken
        # Without a guarantee, limits that have since been withdrawn were never promised.
        accepted = self._accepted.later(step - self._accepted_at)
        if (broken or self._guaranteed) and (lost := self._breach(accepted, step, modes, edge, rows)):
            cause = f"{lost.constraint}, though it was accepted at {self._time(self._accepted_at)}"
            return Failure(lost.time, "breach", cause)
        if broken and self.late is None:
            self.late = Failure(broken.time, "breach", f"{broken.constraint}; it came too late", late=True)
        return None

    def _breach(
        self, limits: GivenLimits, step: int, modes: tuple[str, str], edge: Edge, rows: Array
    ) -> Failure | None:
        plant = self._plant
        for normal, bound, first in self._rows.of(limits):
            on_row = normal.dot(plant.quantities[modes[first]])
            if (excess := on_row.dot(rows[first]) - bound) > 0:
                shift, scale = np.abs(plant.units[edge]) @ np.abs(on_row)
                if excess > STATE_TOLERANCE * scale + LIMIT_ROUNDING * (abs(bound) + shift):
                    cause = f"the moving limit {self._rows.text(normal, bound)} is broken by {excess:.3g}"
                    return Failure(round((step + first) * plant.system.dt, 12), "breach", cause)
        return None

    def _time(self, step: int) -> str:
        return self._plant.system.display.time(step * self._plant.system.dt)


def bounds_by_instant(script: Script, model: System, side: str) -> dict[str, Array]:
    """Return the "lower" or "upper" bounds that move, at each instant of a script."""
    count, first = script.steps + 1, first_instants(model)
    bounds = {name: column.sampled(count) for name, column in getattr(script.schedule, side).items()}
    steps = sorted(step for step in script.limits if step < count)
    for step, end in zip(steps, [*steps[1:], count], strict=False):
        for name, entries in getattr(script.limits[step], side).items():
            if name not in bounds:
                bounds[name] = np.full(count, np.inf if side == "upper" else -np.inf)
            held = bounds[name][step + first[name] : end + first[name]]
            held[:] = entries[np.minimum(np.arange(len(held)), len(entries) - 1)]
    return bounds
