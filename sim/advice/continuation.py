"""A run continued from its end without noise, to see where it would settle under other settings."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...errors import InputError
from ...limits import STEPS
from ...model.given_limits import GivenLimits
from ...model.schedule import Column, Schedule
from ...model.system import Edge, System
from ...values import Array
from ..moving_limits import MovingRows
from ..plant import Plant
from ..run import Run
from ..script import Script
from ..step_arguments import StepArguments
from .experiment import Experiment

# A mean within this many standard deviations of 0 may be noise.
NOISE_DEVIATIONS = 3.0
# The last of this many parts of a run's settled steps is its steady state; the others hold the transient.
SETTLING_PARTS = 6
# A continuation lasts this many parts, so twice the time that the run took to settle.
_CONTINUATION_PARTS = 2 * SETTLING_PARTS
# A short run still needs this many steps for a remedy to take effect.
_SHORTEST_CONTINUATION = 200
# Each remedy takes one continuation, so this bounds the time spent on advice.
_LONGEST_CONTINUATION = 2000


@dataclass(frozen=True)
class Continuation:
    """The closed loop of an experiment and its `script`, going on for `steps` along the self-loop `edge`.

    Attributes
    ----------
    plant : Plant
        An affine stand-in with the run's mean model and steady residual, so a user's function is not called.
    disturbance : array
        The steady part of the run's disturbance.
    start : array
        The row of a trace to go on from.
    reference : array
        For the states and then the outputs.
    schedule, limits
        Those of a `Script`, which now stay as they are. `plant` has their limits too.
    """

    experiment: Experiment
    script: Script
    edge: Edge
    steps: int
    plant: Plant
    disturbance: Array
    start: Array
    reference: Array
    schedule: Schedule
    limits: dict[int, GivenLimits]

    def rows(self, changes: Mapping[str, Any], *, safe: bool = True) -> Array | None:
        """Return the trace under changed settings; None if they are refused, or end in a breach."""
        try:
            loop = self.experiment.loop(changes, self.plant, safe=safe)
            failure = loop.drive(self._steady_script(loop.controller.preview), keep_going=True).failure
        except InputError:
            return None
        if failure and failure.kind == "breach":
            return None
        # The last steps have less of a forecast than the others.
        return loop.rows[: self.steps - min(self.script.forecast, self.steps // 2)]

    def end(self, changes: Mapping[str, Any], *, safe: bool = True) -> Array | None:
        """Return the last of `rows`."""
        rows = self.rows(changes, safe=safe)
        return None if rows is None else rows[-1]

    def prediction_error(self) -> Array:
        """Return the next state from `start`, minus the controller's prediction of it."""
        edge, at, n = self.edge, self.plant.columns, len(self.edge.c)
        model = self.experiment.problem.system.edges[edge.source, edge.signal]
        step = self.plant.maps[edge][0][:n]
        predicted = model.A @ self.start[:n] + model.B @ self.start[at.acting][: model.B.shape[1]] + model.c
        if self.script.forecast:
            G = step[:, at.disturbance][:, : len(self.disturbance)]
            predicted += G @ (self.disturbance - np.mean(self.plant.boxes[edge], axis=0))
        return np.asarray(step @ self.start - predicted)

    def _steady_script(self, preview: int) -> Script:
        at, state = self.plant.columns, self.start[: len(self.edge.c)]
        previous_input = self.script.previous_input
        if self.plant.system.modes[self.edge.source].input.dimension == len(previous_input):
            previous_input = self.start[at.chosen][: len(previous_input)]
        state_reference, output_reference = np.split(self.reference, [at.state.stop])
        return Script(
            start=state,
            previous_input=previous_input,
            steps=self.steps,
            path=[self.edge] * (self.steps + preview),
            disturbances=[self.disturbance] * self.steps,
            references={0: state_reference},
            output_references={0: output_reference} if len(output_reference) else {},
            estimate=state,
            noises=[np.zeros_like(self.plant.noise)] * self.steps,
            forecast=self.script.forecast,
            schedule=self.schedule,
            foresight=self.script.foresight,
            unseen=self.script.unseen,
            limits=self.limits,
        )


def continuation_of(experiment: Experiment, run: Run, tail: Array, reference: Array) -> Continuation:
    """Continue a run from the mean of `tail`: the last rows of its trace, all along one self-loop."""
    plant, script, model = experiment.plant, experiment.script, experiment.problem.system
    at, edge = plant.columns, script.path[script.steps - 1]
    weights = script.model_weights[1 - len(tail) :] or [np.eye(len(plant.maps[edge]))[0]]
    step = np.tensordot(np.mean(weights, axis=0), plant.maps[edge], 1)
    residuals = tail[1:, at.state] - tail[:-1] @ step.T
    step[:, -1] += _significant_mean(residuals)

    middle = np.mean(plant.boxes[edge], axis=0)
    disturbance = middle + _significant_mean(tail[:-1, at.disturbance][:, : len(middle)] - middle)
    start = tail[:-1].mean(axis=0)
    start[at.disturbance][: len(middle)] = disturbance
    if run.estimates is not None:
        # The controller keeps the estimate, and not the true state, where it can plan from.
        start[at.state] = run.estimates[-len(tail) : -1].mean(axis=0)

    steps = _CONTINUATION_PARTS * len(tail)
    steps = min(max(steps, _SHORTEST_CONTINUATION), _LONGEST_CONTINUATION)
    schedule = _held_schedule(script, model)
    given = [step for step in script.limits if step < script.steps]
    limits = {0: script.limits[max(given)].later(script.steps)} if given else {}
    rows, last = MovingRows(model), replace(script, steps=1, schedule=schedule, limits=limits)
    in_force = StepArguments(last, model, 1).limits(0, start) or GivenLimits()
    held = [
        (normal, bound, f"{rows.text(normal, bound)} of the scenario")
        for normal, bound, _ in rows.of(in_force)
    ]
    steady = plant.with_map(edge, step).with_limits(edge, held)
    return Continuation(
        experiment, script, edge, steps, steady, disturbance, start, reference, schedule, limits
    )


def _held_schedule(script: Script, model: System) -> Schedule:
    """Return the schedule as it is at the run's end. The tightest bounds to come stay out of sight."""
    schedule, end = script.schedule, [script.steps]

    def held(columns: Mapping[str, Column], side: str = "") -> dict[str, Column]:
        return {
            name: Column(
                np.array([0, 2 * STEPS]),
                np.append(own.at(end), (own.tightest_to_come(side) if side else own).at(end)),
            )
            for name, own in columns.items()
        }

    of_inputs = {name: own for name, own in schedule.reference.items() if name in model.inputs}
    bounds = held(schedule.lower, "lower"), held(schedule.upper, "upper")
    return Schedule(*bounds, held(of_inputs), held(schedule.price), schedule.disturbance)


def _significant_mean(samples: Array) -> Array:
    """Return each column's mean, or 0 where noise explains it."""
    mean, standard_error = samples.mean(axis=0), samples.std(axis=0) / np.sqrt(len(samples))
    return np.where(np.abs(mean) > NOISE_DEVIATIONS * standard_error, mean, 0.0)
