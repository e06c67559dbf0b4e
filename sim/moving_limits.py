"""The simulator's own judgement of the limits that move. Of the controller it takes only the answers."""

from collections.abc import Iterator
from itertools import groupby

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

# How `StepResult.fault` says that a plan keeps the limits, and that only what follows the plan does not.
_OVER_THE_PLAN = "is kept over the plan"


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
    """Follows one run. It checks each step against the limits that it was given, and against the hard ones.

    Attributes
    ----------
    hard : GivenLimits
        From the last step on: the last accepted limits, loosened by all that have been given since.
    late : Failure or None
        The first breach of a limit that the controller had not promised to keep.
    """

    def __init__(self, plant: Plant, model: System) -> None:
        self._plant, self._rows = plant, MovingRows(model)
        self.hard, self._accepted_at = GivenLimits(), 0
        # Whether each step since then was guaranteed. One that was not may have given the hard limits up.
        self._guaranteed = False
        self.late: Failure | None = None
        self._answers: list[str] = []
        self._late_steps: set[int] = set()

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

    def refusal(self, step: int, given: GivenLimits | None, result: StepResult) -> Failure | None:
        """Note each step's answer in turn. Return a failure if it refused limits that it must accept."""
        if given is None or result.limits_kept:
            self.hard, self._accepted_at, self._guaranteed = given or self.hard, step, result.guaranteed
            self._answers.append("accepted")
            return None
        self._answers.append("over_plan" if _OVER_THE_PLAN in result.fault else "refused")
        held, assured = self.hard.later(1), self._guaranteed and result.as_expected
        self.hard, self._guaranteed = held.loosened_by(given), self._guaranteed and result.guaranteed
        if assured and given.follow_from(held):
            cause = f"limits no tighter than those accepted at {self._time(self._accepted_at)} were refused"
            return Failure(round(step * self._plant.system.dt, 12), "infeasible", cause)
        return None

    def breach(self, step: int, given: GivenLimits, edge: Edge, rows: Array) -> Failure | None:
        """Return the breach of a promised limit, in the two `rows` of a step. Note that of any other."""
        modes = edge.source, edge.target
        broken = self._breach(given, step, modes, edge, rows)
        if self._answers[step] == "accepted":
            return broken
        if broken and self._answers[step] == "refused":
            self._late_steps.add(step)
        # Without a guarantee, a half-space that has since been replaced was never promised.
        if (broken or self._guaranteed) and (lost := self._breach(self.hard, step, modes, edge, rows)):
            cause = f"{lost.constraint}, though it was accepted at {self._time(self._accepted_at)}"
            return Failure(lost.time, "breach", cause)
        if broken and self._answers[step] == "over_plan":
            return Failure(broken.time, "breach", f"{broken.constraint}, though the plan was said to keep it")
        if broken:
            cause = f"{broken.constraint}; it came too late"
            self.late = self.late or Failure(broken.time, "breach", cause, late=True)
        return None

    def outcomes(self) -> tuple[str, ...]:
        """Return `Run.limit_outcomes`. A spell of refusals was late if a limit was really passed in it."""
        found: list[str] = []
        for answer, spell in groupby(self._answers):
            steps = range(len(found), len(found) + len(list(spell)))
            found += [answer if self._late_steps.isdisjoint(steps) else "late"] * len(steps)
        return tuple(found)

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
