"""What each run of a stress campaign is made of, drawn from its number alone."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ...model.dynamics import Dynamics
from ...model.schedule import Schedule
from ...model.uncertainty.membership import real_plant
from ...online.sliding import SlidingSets
from ...sets.invariant import InvariantSets
from ...values import Array
from ..closed_loop import Loop
from ..moving_limits import MovingRows
from ..plant import Plant
from ..starts import JUST_INSIDE, largest_where
from .adversary import TOGGLE_RATE_EXPONENT, Adversary, AdversarySetup
from .hostile_limits import HostileLimits, movable_limits

# The share of the runs that start on the sliding set's boundary, so that both boundaries are tried alike.
_SLIDING_START_SHARE = 0.5
# The share of the runs whose references jump. It is most, since one past a limit drives the plant to it.
_MOVING_REFERENCE_SHARE = 0.7
# The share that keep one real plant of a range. The others switch vertex models, which is harsher.
_FIXED_PLANT_SHARE = 0.4
# The share with a forecast of random length. It is small, since a forecast makes a run easier.
_RANDOM_FORECAST_SHARE = 0.25
# The share with the scenario's own forecast, which is how the controller will be used.
_SCENARIO_FORECAST_SHARE = 0.5
# References lie up to this many scales from the middle, so that some are past the limits.
_REFERENCE_RANGE = 1.5
# With more references in a run, the plant would seldom reach a limit before the next.
_MOST_REFERENCES = 8
# Each bisection costs a solve, and ten bring a sliding start within 0.2% of the furthest.
_START_BISECTIONS = 10
# The share of the runs in which the declared moving limits move. The others reach the fixed limits freely.
_MOVING_LIMITS_SHARE = 0.8


class Attack(NamedTuple):
    """`dynamics` are those of a plant that keeps one load for the whole run; None if its model varies."""

    script: Adversary
    plant: Plant
    dynamics: Mapping[str, Dynamics] | None


class Attacks:
    """Draws attacks on the safe controller of a loop. `solver_failures` is the share that have those.

    `horizon` is the shortest among the controllers that will meet them.
    """

    def __init__(
        self, loop: Loop, sets: InvariantSets, steps: int, solver_failures: float, horizon: int | None = None
    ) -> None:
        self._loop, self._steps, self._failing = loop, steps, solver_failures
        self._setup, self._scenario = AdversarySetup(loop.plant, sets), loop.problem.scenario
        slides = loop.options.sliding and loop.options.membership == "terminal"
        self._sliding = SlidingSets(sets) if slides else None
        self._movable = movable_limits(sets, loop.options, horizon or loop.options.horizon)
        self._rows = MovingRows(loop.problem.system)

    def draw(self, generator: np.random.Generator, *, hostile: bool) -> Attack:
        plant, scenario, dynamics = self._setup.plant, self._scenario, None
        sliding, moving, real, forecast, failing = generator.random(5)
        if real < _FIXED_PLANT_SHARE and any(own.models for own in plant.system.dynamics.values()):
            dynamics = {name: real_plant(own, generator) for name, own in plant.system.dynamics.items()}
            plant = plant.with_dynamics(dynamics)
        script = Adversary(self._setup, generator, self._steps, {}, hostile, plant)
        if scenario:
            script.references, script.output_references = scenario.references, scenario.output_references
            # From another start a schedule's bounds mean little, so hostile ones take their place.
            script.schedule = Schedule(reference=scenario.schedule.reference, price=scenario.schedule.price)
            script.foresight = scenario.foresight
            if not self._setup.starts[script.mode].has_past_inputs:
                script.previous_input = scenario.previous_input
        if moving < _MOVING_REFERENCE_SHARE:
            self._move_references(script, generator)
        if self._loop.takes_forecasts and forecast < _RANDOM_FORECAST_SHARE:
            script.forecast = int(generator.integers(1, self._loop.options.horizon + 1))
        elif (
            self._loop.takes_forecasts
            and scenario
            and forecast < _RANDOM_FORECAST_SHARE + _SCENARIO_FORECAST_SHARE
        ):
            script.forecast = scenario.forecast
        inside = sliding >= _SLIDING_START_SHARE or self._start_further_out(script, generator)
        if failing < self._failing:
            # Outside the stored set there is nothing to fall back on before the first solve.
            script.solver_failures = _failure_bursts(self._steps, generator) - (set() if inside else {0})
        movable = self._movable
        if (movable.bounds or movable.half_spaces) and generator.random() < _MOVING_LIMITS_SHARE:
            script.hostile_limits = HostileLimits(movable, plant, self._rows, generator)
        return Attack(script, plant, dynamics)

    def _start_further_out(self, script: Adversary, generator: np.random.Generator) -> bool:
        """Move the start to the boundary of the sliding set. Return whether it is still in the stored one."""
        if self._sliding is None:
            return True
        starts = self._setup.starts[script.mode]
        through = starts.nearest(self._sliding.boundary_point(script.mode, generator))

        def accepted(share: float) -> bool:
            script.start_at(point := starts.toward(through, share))
            return starts.is_safe(point) and (
                starts.gauge(point) <= JUST_INSIDE or self._loop.accepts(script)
            )

        # Making all past inputs equal moves the point off the boundary, so then the controller says how far.
        end = 2.0 if starts.has_past_inputs else JUST_INSIDE
        script.start_at(point := starts.toward(through, largest_where(accepted, end, _START_BISECTIONS)))
        return starts.gauge(point) <= JUST_INSIDE

    def _move_references(self, script: Adversary, generator: np.random.Generator) -> None:
        plant, cost = self._setup.plant, self._loop.cost
        shift, scale = plant.units[self._setup.nominal[script.mode]]
        steps = {
            0,
            *generator.integers(self._steps, size=generator.integers(_MOST_REFERENCES)).tolist(),
        }
        rows: dict[int, Array] = {
            step: shift + scale * generator.uniform(-_REFERENCE_RANGE, _REFERENCE_RANGE, len(scale))
            for step in sorted(steps)
        }
        script.schedule = Schedule(price=script.schedule.price)
        if cost.state_weight.any() or cost.terminal_weight.any():
            script.references = {step: row[plant.columns.state] for step, row in rows.items()}
        if cost.output_weight.any():
            script.output_references = {step: plant.outputs[script.mode] @ row for step, row in rows.items()}


def _failure_bursts(steps: int, generator: np.random.Generator) -> frozenset[int]:
    """Return the steps of bursts that begin and end at random: from single steps to most of a run."""
    begins, ends = (10 ** generator.uniform(TOGGLE_RATE_EXPONENT, 0, 2)).tolist()
    failing, found = generator.random() < 0.5, []
    for step, chance in enumerate(generator.random(steps).tolist()):
        if failing:
            found.append(step)
        failing ^= chance < (ends if failing else begins)
    return frozenset(found)
