"""The closed loop."""

import sys
from collections.abc import Mapping, Sequence
from dataclasses import replace
from time import perf_counter
from typing import Any

import numpy as np

from .. import limits
from ..errors import InputError, located
from ..model.cost import Cost, variable_names
from ..model.problem import Problem, controller_options
from ..model.system import Edge
from ..online import Controller, StepResult
from ..sets.invariant import InvariantSets
from ..values import Array
from .moving_limits import LimitJudge, bounds_by_instant
from .plant import Plant, Trace
from .run import Failure, Run
from .script import Script
from .step_arguments import StepArguments, stage_costs
from .user_plant import UserPlant

NO_PLAN = ("best_effort", "rejected")
# This deadline has passed as the step begins, on any machine, so a failure of the solver can be replayed.
_NO_TIME = sys.float_info.min


class _QuietController(Controller):
    """`simulate` names the causes of the warnings itself, and the trial runs of its advice must not."""

    def _warn(self, causes: list[str]) -> None:
        pass


class Loop:
    """A controller and a plant, ready to be driven through any number of scripts."""

    def __init__(
        self, problem: Problem, sets: InvariantSets | None, changes: Mapping[str, Any], plant: Plant
    ) -> None:
        self.problem, self.sets = problem, sets
        self.plant, self.controller, model = plant, _QuietController(problem, sets, **changes), problem.system
        self.options = controller_options(problem, {k: v for k, v in changes.items() if k != "backend"})
        # As it was given: a name, or a user's class.
        self.backend = changes.get("backend", self.options.backend)
        self.cost = Cost.of(model, self.options.cost)
        kind = f"safe ({self.options.membership})" if sets else "classical"
        self.label = f"{kind}, horizon {self.options.horizon}"
        self.label += f", backup {self.options.backup_steps}" if sets and self.options.backup_steps else ""
        # A forecast is of use only to a controller that knows of the plant's disturbances.
        self.takes_forecasts = any(own.G.size for own in model.dynamics.values()) and all(
            own.dynamics.G.shape == plant.system.edges[key].dynamics.G.shape
            for key, own in model.edges.items()
        )
        self.measures_disturbances = any(any(own.measured) for own in model.dynamics.values())
        self._has_sensors = model.sensors is not None
        self._previous_input = (
            problem.scenario.previous_input if problem.scenario else np.zeros(len(model.inputs))
        )
        self._output_reference = self.cost.output_reference
        # The trace of the last run, for the stages that look further into it.
        self.rows = np.zeros((0, plant.columns.width))

    def accepts(self, script: Script) -> bool:
        """Tell whether the controller finds a plan from the script's start."""
        # Moving limits never cost a plan, so they are left out.
        return self._step(script, 0, self._begin(script, 0).rows[0], {})[1].status not in NO_PLAN

    def drive(
        self,
        script: Script,
        *,
        keep_going: bool,
        function: UserPlant | None = None,
        start_breach: str = "",
        until_late: bool = False,
    ) -> Run:
        """Run until the end or a breach, and without `keep_going` also until the controller has no plan.

        Moving limits that the controller does not accept end the run only with `until_late`.

        `start_breach` is a limit that the start breaks. It is the run's failure, and no breach ends the run
        before the plant has recovered: it is within its limits, and the controller has a plan.
        """
        plant, dt, trace = self.plant, self.plant.system.dt, self._begin(script, script.steps)
        rows, first_disturbance = trace.rows, plant.columns.disturbance.start
        failing = script.solver_failures if self.sets else ()
        failure = Failure(0.0, "breach", start_breach) if start_breach else None
        recovering, recovery_time = bool(start_breach), None
        reference, statuses, outcomes, seconds, expected, estimates = None, [], [], [], [], []
        with located(file=self.problem.file):
            told = StepArguments(script, self.problem.system, self.options.horizon)
        judge = LimitJudge(plant, self.problem.system)
        for k in range(script.steps):
            row, reference = rows[k], script.references.get(k, reference)
            if k in script.output_references:
                self._set_output_reference(script.output_references[k])
            given = told.limits(k, row)
            if failing:
                self.controller.deadline = _NO_TIME if k in failing else self.options.deadline
            edge, result, elapsed = self._step(script, k, row, told.keywords(k, given, reference))
            expected.append(result.as_expected)
            if self._has_sensors:
                estimates.append((result.estimate, result.error_bound))
            if result.status in NO_PLAN:
                failure = failure or Failure(round(k * dt, 12), "infeasible", result.fault)
                if not keep_going:
                    break
            elif recovering and not plant.state_limits[edge.source].breach(row):
                recovering, recovery_time = False, round(k * dt, 12)
            statuses.append(result.status)
            outcomes.append(result.solver)
            seconds.append(elapsed)
            refusal = judge.refusal(k, given, result)
            failure = failure or refusal
            script.note_hard_limits(k, judge.hard)

            trace.choose(k, result.input)
            disturbance, weights = script.uncertainty(k, row)
            row[first_disturbance : first_disturbance + len(disturbance)] = disturbance
            if function:
                reached = function.advance(plant, edge, k, row)
            elif weights is None:
                reached = plant.maps[edge][0].dot(row)
            else:
                reached = weights.dot(plant.maps[edge] @ row)
            rows[k + 1, : len(reached)] = reached
            # Judged before anything can end the step, so that no limit is passed unnoted.
            broken = judge.breach(k, given, edge, rows[k : k + 2]) if given else None
            if recovering:
                if np.abs(reached).max() >= limits.NO_BOUND:  # It has diverged, and would soon overflow.
                    break
                continue
            if breach := plant.input_limits[edge].breach(row):
                failure = Failure(round(k * dt, 12), "breach", breach)
                break
            if breach := plant.state_limits[edge.target].breach(rows[k + 1]):
                failure = Failure(round((k + 1) * dt, 12), "breach", breach)
                break
            if broken:
                failure = broken
                break
            if until_late and not result.limits_kept:
                break

        self.rows = rows[: len(statuses) + 1]
        failure = failure or judge.start_breach(script, rows[0]) or judge.late
        run = self._record(script, tuple(statuses), np.array(seconds), failure, tuple(expected), estimates)
        moves = bool(script.limits or script.schedule.lower or script.schedule.upper)
        return replace(
            run,
            solver_outcomes=tuple(outcomes),
            solver_failures=frozenset(k for k in failing if k < len(statuses)),
            recovery_time=recovery_time,
            limit_outcomes=judge.outcomes() if moves else (),
        )

    def scenario_table(self, script: Script) -> dict[str, Any]:
        """Return a ``[scenario]`` table that replays a script, without what this controller is not given."""
        given = {"estimate": self._has_sensors, "noise": self._has_sensors, "forecast": self.takes_forecasts}
        given["solver_failures"] = self.sets is not None
        table = script.scenario_table(self.plant.system, self.options.horizon)
        return {key: own for key, own in table.items() if given.get(key, True)}

    def _begin(self, script: Script, steps: int) -> Trace:
        # The default of 0 may lie outside the limits where nothing remembers it, and `reset` would refuse it.
        changed = not np.array_equal(script.previous_input, self._previous_input)
        self.controller.reset(
            state=script.estimate if self._has_sensors else None,
            previous_input=script.previous_input if changed else None,
        )
        self._previous_input, self.controller.deadline = script.previous_input, self.options.deadline
        self._set_output_reference(self.cost.output_reference)
        return Trace(self.plant, steps, script.start, script.previous_input)

    def _set_output_reference(self, reference: Array) -> None:
        if reference is not self._output_reference:
            self.controller.set_cost(output_reference=reference)
            self._output_reference = reference

    def _step(
        self, script: Script, k: int, row: Array, arguments: Mapping[str, Any]
    ) -> tuple[Edge, StepResult, float]:
        """Show the controller what it may know. Return the edge, its answer and the seconds taken."""
        edges, forecast = script.upcoming(k, self.controller.preview, row), None
        edge, signals = edges[0], [ahead.signal for ahead in edges]
        measured = (
            self.plant.readings.dot(row) + script.noise(k, row)
            if self._has_sensors
            else row[: edge.A.shape[1]]
        )
        if self.takes_forecasts and (script.forecast or self.measures_disturbances):
            columns = self.plant.columns.disturbance
            forecast = _stacked(
                script.forecast_at(k, script.forecast or 1, row), columns.stop - columns.start
            )
            foreseen = script.schedule.foreseen(forecast.shape[1]) & (script.forecast > 0)
            measured_now = self.problem.system.edges[edge.source, edge.signal].dynamics.measured
            for i in np.flatnonzero(~foreseen).tolist():
                forecast[int(any(measured_now[i : i + 1])) :, i] = np.nan
        began = perf_counter()
        try:
            result = self.controller.step(measured, edge.source, signals, forecast=forecast, **arguments)
        except InputError as error:
            # Such as a bound that the sets cannot serve.
            raise InputError("scenario", str(error), self.problem.file) from None
        return edge, result, perf_counter() - began

    def _record(
        self,
        script: Script,
        statuses: tuple[str, ...],
        seconds: Array,
        failure: Failure | None,
        expected: tuple[bool, ...],
        estimates: Sequence[tuple[Array, Array]],
    ) -> Run:
        plant, system, rows, steps = self.plant, self.plant.system, self.rows, len(statuses)
        schedule = (script.path[0].source, *(edge.target for edge in script.path[: script.steps]))
        x, u = (
            rows[:, plant.columns.state].copy(),
            rows[:, plant.columns.chosen][:, : len(system.inputs)].copy(),
        )
        y, modes = np.zeros((len(rows), len(plant.feedthrough))), np.array(schedule[: len(rows)])
        for name in set(schedule[: len(rows)]):
            here, mode = modes == name, system.modes[name]
            y[here] = rows[here] @ plant.outputs[name].T
            x[here, mode.state.dimension :] = u[here, mode.input.dimension :] = np.nan
        y[-1, plant.feedthrough] = np.nan
        estimated = np.full((2, *x.shape), np.nan)
        if estimates:
            estimated[:, : len(estimates)] = np.swapaxes(estimates, 0, 1)

        cost, model = self.cost, self.problem.system
        every, prices = stage_costs(cost, script, model, script.steps)
        references, prices = every[:steps], prices[:steps]
        of_x, of_u, of_y = np.split(references, np.cumsum([len(model.states), len(model.inputs)]), axis=1)
        shown = [
            *np.diag(cost.state_weight + cost.terminal_weight),
            *(name in script.schedule.reference for name in model.inputs),
            *np.diag(cost.output_weight),
        ]
        # A plant may name its quantities otherwise than the model does.
        names = dict(zip(variable_names(model), variable_names(system), strict=True))
        tracked = {name: own for name, own, kept in zip(names.values(), every.T, shown, strict=True) if kept}
        return Run(
            system,
            self.label,
            x,
            u[:-1],
            schedule[: len(rows)],
            tuple(edge.signal for edge in script.path[:steps]),
            statuses,
            seconds,
            cost.total(model, x, u[:-1], y, script.previous_input, np.hstack([of_x, of_y]), of_u, prices),
            failure and replace(failure, unit=system.display.time_unit),
            schedule,
            outputs=y,
            estimates=estimated[0] if self._has_sensors else None,
            error_bounds=estimated[1] if self._has_sensors else None,
            as_expected=expected,
            previous_input=script.previous_input,
            references={name: own[:steps] for name, own in tracked.items()},
            all_references=tracked,
            soft_limits=cost.soft_limits,
            lower={names[name]: own for name, own in bounds_by_instant(script, model, "lower").items()},
            upper={names[name]: own for name, own in bounds_by_instant(script, model, "upper").items()},
            prices={names[name]: own.sampled(len(schedule)) for name, own in script.schedule.price.items()},
        )


def _stacked(rows: Sequence[Array], width: int) -> Array:
    if all(len(row) == width for row in rows):
        return np.array(rows)
    result = np.full((len(rows), width), np.nan)
    for target, row in zip(result, rows, strict=True):
        target[: len(row)] = row
    return result
