"""The ``[route]`` table: a heavy truck, and a road sampled into its moving limits and its forecast."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from .. import limits, values
from ..errors import InputError, located
from ..values import Array
from .road import Pieces, Road, in_steps
from .route_model import GRAVITY, HeavyTruck, RouteModel, energy_at

# The power limit is exact at this share of the top speed, near which most climbs are driven.
_TANGENT_SHARE = 0.7
# The steepest grade that is forecast is a multiple of this, in percent.
_GRADE_STEP = 0.25
# How far ahead a simulation tells the controller of the road, in m. That is past any useful horizon.
_SIGHT = 4000.0
# The steps, in m, that are tried in turn where a road's own is too long.
_SHORTER_STEPS = (10.0, 5.0, 2.0, 1.0, 0.5)
# No shorter step is chosen unasked, since the usual horizons would see too little of the road.
_SHORTEST_DEFAULT_STEP = 5.0


@dataclass(frozen=True)
class Route:
    """A truck on a road. `mass` is the one that is simulated, in kg."""

    road: Road
    truck: HeavyTruck
    mass: float
    # Why the step is shorter than the default, if it is.
    shortened: str = ""

    @classmethod
    def of(cls, document: Mapping[str, Any]) -> Self:
        """Read a problem file's tables, and refuse a road that this truck cannot be guaranteed on."""
        keys = ["road", *(field.name for field in fields(HeavyTruck))]
        given = values.table(document["route"], "route", keys, ("road",))
        plant = values.table(document.get("plant", {}), "plant", ["route"])
        load = values.table(plant.get("route", {}), "plant.route", ["mass"])
        mass = values.number(load["mass"], "plant.route.mass", positive=True) if load else None
        with located("route"):
            road, masses = Road(given.pop("road")), given.pop("mass_range", HeavyTruck.mass_range)
            least, most = values.vector(masses, "mass_range", 2).tolist()
            if not 0 < least <= most:
                raise InputError("mass_range", "expected [least, greatest], both above 0")
            numbers = {
                key: values.number(value, key, positive=key != "rolling_resistance")
                for key, value in given.items()
            }
            route = cls(road, HeavyTruck((least, most), **numbers), mass or most)
            return route._with_workable_step(math.inf if "dt" in given else _SHORTEST_DEFAULT_STEP)

    def scenario(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """Complete a ``[scenario]`` table to drive the whole road, unless it has grades of its own."""
        if "schedule" in given or not isinstance(given.get("disturbance", ""), str):
            return dict(given)
        times = self.truck.dt * np.arange(len(self.upper))
        schedule = {
            "t": times,
            "energy_upper": self.upper,
            "energy_reference": np.full(len(times), energy_at(self.truck.cruise_speed)),
            "w1": np.append(self.forecast, self.forecast[-1]),
        }
        trip = {"start": self.model.start, "duration": times[-1], "schedule": schedule}
        seen = min(math.ceil(_SIGHT / self.truck.dt), limits.HORIZON)
        return trip | {"forecast": seen, "foresight": seen, "unseen": "tightest"} | dict(given)

    def notes(self) -> list[str]:
        """Say where a trip differs from what the road's rows ask."""
        notes, road, model = [self.shortened] if self.shortened else [], self.road, self.model
        if len(road.stops):
            notes.append(
                f"Stepped in distance, the truck cannot stand. It passes each stop ({len(road.stops)} in "
                f"all) at {model.stop_speed} km/h or less."
            )
        if (road.limit > self.truck.max_speed).any():
            notes.append(f"Limits above route.max_speed are cut to its {self.truck.max_speed:g} km/h.")
        if steep := np.count_nonzero(self.feedforward):
            notes.append(
                f"On {steep * self.truck.dt:g} m of climbs past {model.forecast_climb:g}%, a feedforward "
                "force is added to the MPC's. To leave power for that, the MPC slows there, to "
                f"{model.climbing_speeds(self.grades.max()):.0f} km/h on the steepest."
            )
        return notes

    @cached_property
    def pieces(self) -> Pieces:
        pieces = self.road.pieces(self.truck.dt)
        return pieces._replace(limit=np.minimum(pieces.limit, self.truck.max_speed))

    @cached_property
    def grades(self) -> Array:
        """The mean grade of each step."""
        return np.add.reduceat(self._resisting_grades * self.pieces.length, self.pieces.first) / self.truck.dt

    @cached_property
    def model(self) -> RouteModel:
        """The model that forecasts as steep a climb as it can hold."""
        descent, climb = min(math.floor(self.grades.min()), -1), max(math.ceil(self.grades.max()), 1)
        tangent_speed = _TANGENT_SHARE * float(self.pieces.limit.max())
        model = RouteModel(self.truck, descent, climb, climb, float(self._ripples.max()), tangent_speed)
        while not (model.can_climb and model.keeps_pace) and model.forecast_climb > 0:
            model = replace(model, forecast_climb=model.forecast_climb - _GRADE_STEP)
        return model

    @cached_property
    def forecast(self) -> Array:
        """For each step, the disturbance w1."""
        return np.minimum(self.grades, self.model.forecast_climb)

    @cached_property
    def feedforward(self) -> Array:
        """For each step, the force in kN that is added to the controller's."""
        return self.model.feedforward(self.grades)

    @cached_property
    def upper(self) -> Array:
        """For each sample, the controller's bound on the energy."""
        return self.ceilings(self.model.climbing_speeds(self.grades))

    def ceilings(self, speeds: Array | float = np.inf) -> Array:
        """For each sample, the most energy that keeps the signs, stops and `speeds` on both its sides."""
        lowest = np.minimum(np.minimum.reduceat(self.pieces.limit, self.pieces.first), speeds)
        of_steps = energy_at(lowest) - self._ripples
        ceilings = np.minimum(
            np.append(of_steps, energy_at(self.road.limit[-1])), np.append(np.inf, of_steps)
        )
        stops = in_steps(self.road.stops, self.truck.dt)
        for side in (np.floor(stops), np.ceil(stops)):
            np.minimum.at(ceilings, side.astype(int), energy_at(self.model.stop_speed) - self.model.ripple)
        return np.asarray(ceilings)

    @cached_property
    def _resisting_grades(self) -> Array:
        """For each piece, the grade that makes the road's resistance exactly g (rolling + grade / 100)."""
        slope = np.arctan(self.pieces.grade / 100)
        return np.asarray(100 * (np.sin(slope) + self.truck.rolling_resistance * (np.cos(slope) - 1)))

    @cached_property
    def _ripples(self) -> Array:
        """For each step, how far changes of grade within it can take the energy past those at its ends."""
        pieces = self.pieces
        means = np.repeat(self.grades, np.diff(pieces.first, append=len(pieces.start)))
        # The sum is back at 0 at the end of each step.
        heights = np.abs(np.cumsum((self._resisting_grades - means) * pieces.length)) / 100
        return np.asarray(GRAVITY * np.maximum.reduceat(heights, pieces.first) * (1 + 2 * self.truck.decay))

    def _fault(self) -> tuple[str, str] | None:
        """Return why the road cannot be guaranteed, and a remedy that needs no shorter step."""
        model, grades, dt = self.model, self.grades, self.truck.dt
        if not model.can_descend:
            cause = (
                f"falls by {-grades.min():.1f}% at {dt * grades.argmin():g} m, which the brakes may not hold"
            )
            return cause, "raise route.max_braking, or narrow route.mass_range"
        signs = np.append(self.pieces.limit, self.road.limit[-1])
        if signs.min() < model.stop_speed:
            at = np.append(self.pieces.start, self.road.length)[signs.argmin()]
            cause = (
                f"has a limit of {signs.min():g} km/h at {at:g} m, but in steps of {dt:g} m none below "
                f"{model.stop_speed} km/h is sure to be kept"
            )
            return (
                cause,
                "if it is a stop, give it the limit 0; else narrow route.mass_range or lower route.min_speed",
            )
        if not model.can_climb or model.climbing_speeds(grades.max()) < model.stop_speed:
            where = f"at {dt * grades.argmax():g} m"
            cause = f"has a grade of {grades.max():.1f}% {where}, where the truck is not sure to keep moving"
            return cause, "raise route.max_force and route.max_power, or narrow route.mass_range"
        return None

    def _with_workable_step(self, shortest: float) -> Self:
        """A shorter step narrows the margins. Take one down to `shortest`, or else advise it."""
        if not (fault := self._fault()):
            return self
        (cause, remedy), dt = fault, self.truck.dt
        for step in _SHORTER_STEPS:
            shorter = replace(self, truck=replace(self.truck, dt=step))
            if step < dt and not shorter._fault():
                if step >= shortest:
                    return replace(shorter, shortened=f"The road {cause}. So the steps are {step:g} m.")
                remedy = f"set route.dt = {step:g}, with a horizon and a backup {dt / step:g} times as long"
                break
        raise InputError("road", f"{cause}; {remedy}")
