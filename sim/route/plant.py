"""The truck of a route as it really moves: in time, by its speed. It uses nothing of the linear model."""

import math
from typing import NamedTuple

import numpy as np
from scipy.integrate import odeint

from ...plants.route import Route
from ...plants.route_model import GRAVITY, energy_at
from ...values import Array

# The integrator's tolerance, which leaves errors far below the model's allowance for them.
_ROUTE_TOLERANCE = 1e-10
# Over this last length of a piece of road, in m, the acceleration is taken as constant.
_ROUTE_LAST_LENGTH = 0.01
# The cruise control's driver slows for a sign at this rate, in m/s^2.
_CRUISE_DECELERATION = 0.7
# The cruise control lets a descent add this much to its set speed before it brakes, in km/h.
_CRUISE_OVERSPEED = 10.0


class Sample(NamedTuple):
    """The truck at the end of a piece of road, in SI units, and the force on the way there."""

    position: float
    time: float
    speed: float
    force: float


class NonlinearTruck:
    """Newton's law for the true mass, with quadratic drag and the grade under the wheels:

    mass dv/dt = force - density area v^2 / 2 - mass g (rolling cos(slope) + sin(slope))
    """

    def __init__(self, route: Route) -> None:
        pieces = route.pieces
        slope = np.arctan(pieces.grade / 100)
        self._route, self._mass = route, route.mass
        self._drag = route.truck.air_density * route.truck.drag_area / 2 / route.mass
        self._resistances = (
            GRAVITY * (route.truck.rolling_resistance * np.cos(slope) + np.sin(slope))
        ).tolist()
        self._ends = (pieces.start + pieces.length).tolist()
        self._first = [*pieces.first.tolist(), len(slope)]
        self.samples = [Sample(0.0, 0.0, math.sqrt(2 * route.model.start), 0.0)]

    @property
    def speed(self) -> float:
        """In m/s. It is 0 once the truck has stalled."""
        return self.samples[-1].speed

    def advance(self, step: int, force: float) -> None:
        """Hold a force in kN over one step. Along a piece the speed is monotone, so no peak is missed."""
        for piece in range(self._first[step], self._first[step + 1]):
            position, time, speed, _ = self.samples[-1]
            if not speed or position >= self._route.road.length:
                return
            push, end = 1000 * force / self._mass - self._resistances[piece], self._ends[piece]
            elapsed, speed = self._cover(end - position, speed, push)
            self.samples.append(Sample(end, time + elapsed, speed, 1000 * force))

    def _cover(self, length: float, speed: float, push: float) -> tuple[float, float]:
        """Return the time to cover a length, and the speed then.

        Each round integrates for as long as the rest would take at the present acceleration.
        """

        def rates(state: Array, _: float) -> tuple[float, float]:
            v = float(state[1])
            return v, push - self._drag * v * v

        elapsed = 0.0
        while True:
            final_squared = speed * speed + 2 * (push - self._drag * speed * speed) * length
            if final_squared <= 0:
                return elapsed, 0.0
            duration = 2 * length / (speed + math.sqrt(final_squared))
            elapsed += duration
            if abs(length) < _ROUTE_LAST_LENGTH:
                return elapsed, math.sqrt(final_squared)
            tolerance = _ROUTE_TOLERANCE
            covered, speed = odeint(rates, (0.0, speed), (0.0, duration), rtol=tolerance, atol=tolerance)[1]
            length -= covered


class CruiseControl:
    """Holds a set speed with all the engine's power, and lets a descent add a little before it brakes.

    Its driver brakes ahead of each sign at a steady rate. Like the MPC, it knows the present grade but not
    the load. It does not look at the hills ahead.
    """

    def __init__(self, route: Route, set_speed: float) -> None:
        self._truck, self._grades, ceilings = route.truck, route.grades.tolist(), route.ceilings()
        # On a steep descent the brakes of the heaviest truck give less than the usual rate.
        of_brakes = 1000 * route.truck.max_braking / route.truck.mass_range[1] + GRAVITY * route.grades / 100
        rates = np.clip(of_brakes, 0.0, _CRUISE_DECELERATION)
        slowing = route.truck.dt * np.append(0.0, np.cumsum(rates))
        allowed = np.minimum.accumulate((ceilings + slowing)[::-1])[::-1] - slowing
        self._bands = np.minimum.outer(
            allowed, energy_at([set_speed, set_speed + _CRUISE_OVERSPEED])
        ).tolist()

    def __call__(self, step: int, energy: float) -> float:
        truck = self._truck
        gain, holding = (
            truck.nominal_mass / truck.dt,
            truck.drag * energy + truck.resistance(self._grades[step]),
        )
        driving, braking = (holding + gain * (target - energy) for target in self._bands[step + 1])
        if driving <= 0:
            return float(max(min(braking, 0.0), -truck.max_braking))
        # The power is greatest where the speed is, which may be at the end of the step.
        force = min(driving, truck.max_force, truck.max_power / math.sqrt(2 * energy))
        fastest = energy + max(force - holding, 0.0) / gain
        return float(min(force, truck.max_power / math.sqrt(2 * fastest)))
