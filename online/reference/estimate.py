"""The state that a step plans from: the plant's, measured or estimated, and the remembered inputs."""

from typing import NamedTuple

import numpy as np

from ...schema import EdgeTable, ModeTable, Tables, start_at
from ...values import Array
from .. import tuning
from ..arguments import Request
from ..tables.space import inverse, padded
from .attempt import StepAttempt
from .expected import is_expected
from .tube import known_part

# The rounding that `as_expected` allows for, relative to the size of the physical values.
_PHYSICAL_ROUNDING = 1e-14


class Reading(NamedTuple):
    """What a step learns from its measurement. `as_planned` means that all went as planned for."""

    usable: bool
    as_expected: bool
    as_planned: bool = False


class Estimate:
    """What is known of the plant from the steps so far, in physical units."""

    def __init__(self, tables: Tables) -> None:
        self._tables, self._initial = tables, tables.initial.copy()
        self.state, self._stage, self._forecast = self._initial, np.zeros(0), np.zeros(0)
        self.reset(None, None)

    def reset(self, state: Array | None, previous_input: Array | None) -> None:
        start_at(self._initial, self._tables, state, previous_input)
        # The steady errors of the one-step prediction, and of the estimate.
        self.drift, self.bias = np.zeros((2, len(self._initial)))
        # By column of a forecast, from the middle of the box: the load that the drift learned while it was
        # not forecast, and the average of what has been forecast on top of that.
        self._learned_load, self.forecast_load = np.zeros((2, self._tables.sizes.forecasts))
        # What forecast disturbances have done to the plant, and the estimate has yet to show.
        self.lag = np.zeros(len(self._initial))
        # The edge of the last step, and how far the estimate's error may pass its bound.
        self.edge, self.excess = -1, 0.0
        self._recovering = self._guessed = self._guaranteed = False
        # What the last step's forecast adds to each state, beyond what the box allows.
        self._beyond_box = np.zeros(len(self._initial))

    def update(self, request: Request) -> Reading:
        """Bring the estimate up to now."""
        tables, sensed = self._tables, self._tables.sizes.measurements > 0
        index = tables.edges[request.path[0]].source
        overridden = request.applied is not None and self.edge >= 0 and self._take_applied(request.applied)
        self._guaranteed &= not overridden
        predicted = self._predict()
        if request.applied is not None:
            previous = tables.previous_state[: len(request.applied)].astype(int)
            predicted[previous[previous >= 0]] = request.applied[previous >= 0]
        self.state = predicted.copy()
        forecast_effect = self._advance_lag() if self.edge >= 0 else self.lag
        comparable = self.edge >= 0 and not self._guessed and not self._recovering
        usable, as_expected, _ = (self._observe if sensed else self._measure_state)(
            request.state, tables.modes[index]
        )
        if usable and comparable:
            as_expected = self._compare(predicted, forecast_effect - self.lag, index)
        if sensed and (not as_expected or self._beyond_box.any()):
            # The bound on the error then no longer holds as proved, so it has to recover.
            spread = tables.observer.spread
            moved = np.max(
                (np.abs(self.state - predicted) + self._beyond_box)[: len(spread)] * inverse(spread)
            )
            self.excess = min(max(self.excess, tables.observer.jump + moved), tuning.LARGEST_EXCESS)
        self._guessed = not usable and not sensed
        self._recovering &= self.excess > tables.observer.allowed
        return Reading(usable, as_expected, usable and as_expected and comparable and not overridden)

    def note_step(
        self, attempt: StepAttempt, start: Array, chosen: Array, beyond_box: Array, guaranteed: bool
    ) -> None:
        """Keep what the next step predicts from."""
        index = attempt.path[0]
        edge = self._tables.edges[index]
        scaled = padded(
            (chosen - edge.shift[: edge.inputs]) * inverse(edge.scale[: edge.inputs]), len(edge.scale)
        )
        # The observer must predict as the plan's tube has it. Without one, the whole forecast is of use.
        predicted = edge.measured.astype(bool) | (not self._tables.sizes.measurements)
        forecast = np.where(predicted, attempt.full_forecast[0], attempt.forecast[0])
        self.edge, self._stage, self._forecast = index, np.append(start, scaled), forecast
        self._beyond_box, self._guaranteed = beyond_box, guaranteed

    def expected_load(self, edge: EdgeTable, forecast: Array, average: Array) -> tuple[Array, Array]:
        """Return a stage's disturbances on top of the drift, and the `forecast_load` that follows `average`.

        With `offset_free`, a load goes on at its average where the forecast ends, as an unknown one would.
        """
        cost, own = self._tables.cost, np.flatnonzero(edge.forecast_column >= 0)
        columns, width = edge.forecast_column[own].astype(int), edge.disturbance_width[own]
        load, average = np.zeros(len(forecast)), average.copy()
        given = forecast[own] - self._learned_load[columns] / width
        load[own] = np.where(np.isnan(given), average[columns] / width, given)
        # Like the drift, the average ignores what would move a state by its whole scale in one step.
        learns = cost.offset_free & (np.abs(load[:, None] * edge.plant_disturbance).max(axis=1)[own] < 1)
        average[columns] += learns * cost.learning_rate * (load[own] * width - average[columns])
        return load, average

    def _take_applied(self, applied: Array) -> bool:
        """Return whether that is another input than the one returned."""
        tables, edge, own = self._tables, self._tables.edges[self.edge], slice(len(applied))
        before, units = self._stage.copy(), np.where(edge.scale > 0, edge.scale, 1.0)[own]
        self._stage[tables.sizes.n :][own] = (applied - edge.shift[own]) * inverse(units)
        return not np.array_equal(before, self._stage)

    def _predict(self) -> Array:
        """The state that the nominal model expects with the disturbance in the middle of its box."""
        if self.edge < 0:
            return self._initial.copy()
        edge = self._tables.edges[self.edge]
        target = self._tables.modes[edge.target]
        return np.asarray(
            target.shift + target.scale * (self._stage @ edge.applied_columns + edge.dynamics.offset)
        )

    def _advance_lag(self) -> Array:
        """Carry the lag over the last step, and return it with the part that the prediction takes at once.

        That is the whole forecast, unless robust sets were proved for an observer that ignores it.
        """
        edge, modes, sizes = self._tables.edges[self.edge], self._tables.modes, self._tables.sizes
        load, self.forecast_load = self.expected_load(edge, self._forecast, self.forecast_load)
        moved = edge.dynamics.matrix[:, : len(self.lag)] @ (self.lag / modes[edge.source].scale)
        self.lag = forecast_effect = modes[edge.target].scale * (moved + load @ edge.plant_disturbance)
        if sizes.has_tube_table or not sizes.measurements:
            known = modes[edge.target].scale * known_part(edge.plant_disturbance, self._forecast)
            self.state, self.lag = self.state + known, forecast_effect - known
        return np.asarray(forecast_effect)

    def _observe(self, measured: Array, mode: ModeTable) -> Reading:
        """Correct the predicted state by the sensors."""
        observer, rate = self._tables.observer, self._tables.cost.learning_rate
        innovation, usable = measured - observer.matrix @ self.state, bool(np.isfinite(measured).all())
        if self.edge < 0:
            allowed = observer.first_innovation + _PHYSICAL_ROUNDING * np.abs(measured)
            return Reading(usable, not usable or bool((np.abs(innovation) <= allowed).all()))
        edge = self._tables.edges[self.edge]
        update, limits = innovation @ edge.observer_gain, edge.observer_limits
        usable &= bool((np.abs(update) < tuning.WILDEST_UPDATE * mode.scale).all())
        # The excess obeys the recursion of docs/theory/observer.md#a-missed-measurement.
        # A guaranteed step kept the true state within the limits that bound the models' mismatch.
        decay = observer.guaranteed_decay if self._guaranteed else observer.decay
        outside = 0.0 if self._guaranteed else np.max(limits.matrix @ self._stage - limits.limit, initial=0.0)
        excess = decay * self.excess if usable else observer.growth * self.excess + observer.jump
        self.excess = min(excess + outside, tuning.LARGEST_EXCESS)
        if not usable:
            self._recovering = True
            return Reading(False, True)
        self.state += update
        from_lag = observer.matrix @ self.lag
        self.lag = self.lag - from_lag @ edge.observer_gain
        if self._tables.cost.offset_free:
            self.bias += rate * ((innovation - from_lag) @ edge.bias_gain - self.bias)
        return Reading(True, True)

    def _measure_state(self, measured: Array, mode: ModeTable) -> Reading:
        """Put the measured state in place of the predicted one, unless it is not finite."""
        own = slice(mode.dimension)
        usable = bool(np.isfinite((measured - mode.shift[own]) / mode.scale[own]).all())
        self.lag = np.zeros(len(self.lag))
        if usable:
            self.state[own] = measured
        elif self.edge < 0 or not np.isfinite(self.state[own]).all():
            self.state[own] = (mode.shift + mode.scale * mode.center)[own]
        self.state[mode.dimension : self._tables.sizes.states] = 0.0
        return Reading(usable, True)

    def _compare(self, predicted: Array, forecast_effect: Array, index: int) -> bool:
        """`forecast_effect` is the part of the state's error that forecasts account for."""
        tables, edge, scale = self._tables, self._tables.edges[self.edge], self._tables.modes[index].scale
        if edge.target != index:
            return False
        error = (self.state - predicted) / scale
        if tables.cost.offset_free and np.linalg.norm(error - forecast_effect / scale) < 1:
            self._learn_drift(edge, error * scale - forecast_effect)
        if self._beyond_box.any():
            return False
        tolerance = tables.prediction_tolerance + _PHYSICAL_ROUNDING * np.abs(self.state / scale).max()
        if tables.sizes.has_tube_table:
            # In the estimate's models w enters through the observer's gain. A forecast w entered the
            # prediction directly, so take off the difference.
            error = error - known_part(
                edge.plant_disturbance - edge.mismatches[0].disturbance, self._forecast
            )
        return is_expected(edge, self._stage, self._forecast, error, tolerance)

    def _learn_drift(self, edge: EdgeTable, missed: Array) -> None:
        """Note too how much of the drift is a load, so that a later forecast of it does not count twice."""
        change = self._tables.cost.learning_rate * (missed - self.drift)
        self.drift += change
        unknown = np.flatnonzero(np.isnan(self._forecast) & (edge.forecast_column >= 0))
        columns = edge.forecast_column[unknown].astype(int)
        self._learned_load[columns] += edge.disturbance_width[unknown] * (edge.load_finder[unknown] @ change)
