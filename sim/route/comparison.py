"""A truck on a road under safe MPC, classical MPC and cruise control, each driving the nonlinear plant."""

import math
from bisect import bisect_left
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from tqdm import tqdm

from ... import limits, values
from ...errors import InputError
from ...io.files import PathName
from ...io.problem_file import example_problem, load_problem
from ...io.road_file import read_road
from ...model.problem import Problem, as_problem, plant_caveat
from ...offline import compute_sets
from ...online import Controller
from ...plants.route import Route
from ...plants.route_model import MODE, SIGNAL, energy_at
from ...sets.invariant import InvariantSets
from ..output.tabular import aligned, shown
from ..wording import listed
from .plant import CruiseControl
from .trip import Trip, drive

# The default horizons see from 100 m to 2 km ahead, with the default step.
ROUTE_HORIZONS = (5, 30, 100)
# The cruise control's energy for a trip time is interpolated between set speeds so many km/h apart, which is
# right to about 0.1%.
_CRUISE_SPEED_STEP = 2.0

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False)
class RouteResult:
    """The trips of `compare_on_route`. Printing it gives their table.

    Attributes
    ----------
    trips : tuple of Trip
        Cruise control at the route's `cruise_speed`, and then classical and safe MPC at each horizon.
    notes : tuple of str
        What was done at stops, and whatever else differs from what the road asks.
    """

    trips: tuple[Trip, ...]
    notes: tuple[str, ...]
    _route: Route

    @property
    def safe(self) -> bool:
        """Whether safe MPC kept every limit at every horizon."""
        return not any(trip.broken for trip in self.trips if trip.controller == "safe")

    def __str__(self) -> str:
        rows = [
            ["controller", "horizon", "time (s)", "energy (kWh)", "cruise (kWh)", "saved", "limits broken"]
        ]
        for trip in self.trips:
            numbers = (trip.horizon, "d"), (trip.time, ".1f"), (trip.energy, ".2f")
            compared = (
                (trip.cruise_energy, ".2f"),
                (1 - trip.energy / (trip.cruise_energy or math.nan), ".1%"),
            )
            cells = [shown(*cell) for cell in (*numbers, *compared)]
            rows.append([trip.controller, *cells, "; ".join(trip.broken) or "none"])
        legend = '"cruise" is the energy of the cruise control when it is set to take the same time.'
        return "\n".join([_summary(self._route), "", aligned(rows), "", legend, *self.notes])

    def plot(self) -> "Figure":
        """Draw speed, force and altitude along the road, at the longest horizon."""
        from .plot import plot_trips

        longest = max(trip.horizon or 0 for trip in self.trips)
        return plot_trips(self._route, [trip for trip in self.trips if trip.horizon in (None, longest)])


def compare_on_route(
    source: Problem | PathName | None = None,
    horizons: Sequence[int] = ROUTE_HORIZONS,
    sets: InvariantSets | None = None,
    *,
    progress: bool = False,
) -> RouteResult:
    """Drive a nonlinear truck along a road with safe MPC, classical MPC and a cruise control.

    Parameters
    ----------
    source : Problem, str or path, optional
        A problem with a ``[route]`` table, or its .toml file; its ``[scenario]`` is not used. Or a CSV or
        .vdri file of a road, for the truck of the shipped "truck-route". By default that problem.
    horizons : list of int
        The horizons of the MPCs, in steps.
    sets : InvariantSets, optional
        Sets for the problem; computed if not given.
    progress : bool
        Show a progress bar.

    Returns
    -------
    RouteResult
        Each trip's time, energy and broken limits.

    Examples
    --------
    >>> from safehorizon.sim import compare_on_route
    >>> with open("road.csv", "w") as file:
    ...     print("distance,speed limit,grade", "0,80,0", "900,30,-2", "1000,30,0", sep="\\n", file=file)
    >>> [trip.controller for trip in compare_on_route("road.csv", [3]).trips if not trip.broken]
    ['safe']
    """
    if source is None or isinstance(source, str | PathLike):
        source = road_problem(source, {})
    problem = as_problem(source)
    if "route" not in (document := problem.document or {}):
        cause = "is missing; `safehorizon new truck-route` writes a problem that has it"
        raise InputError("route", cause, problem.file)
    counts = {values.integer(h, "horizons", 1, limits.HORIZON) for h in values.sequence(horizons, "horizons")}
    route = Route.of(document)
    sets = sets or compute_sets(problem, progress=progress)
    cruising = _Cruising(route)
    trips = [cruising.trip(route.truck.cruise_speed)]
    cases = [(used, horizon) for used in (None, sets) for horizon in sorted(counts)]
    for used, horizon in tqdm(cases, "trips", leave=False, disable=not progress):
        trip = _mpc_trip(problem, route, used, horizon)
        trips.append(replace(trip, cruise_energy=cruising.energy_in(trip.time)))
    notes = [*route.notes(), plant_caveat(problem)]
    if standing := route.road.standing_time:
        notes.append(f"The times include {standing:g} s of standing.")
    if unsure := [str(trip.horizon) for trip in trips if trip.controller == "safe" and not trip.guaranteed]:
        notes.append(f"Safe MPC was not guaranteed at every step, at horizon {listed(unsure)}.")
    return RouteResult(tuple(trips), tuple(filter(None, notes)), route)


def road_problem(path: PathName | None, overrides: Mapping[str, Any]) -> Problem:
    """Read a problem file, or put a road into the shipped problem. Errors then name the road's file."""
    if path is None:
        return example_problem("truck-route", overrides)
    if Path(path).suffix.lower() == ".toml":
        return load_problem(path, overrides)
    try:
        rows = read_road(path)
    except InputError as error:
        raise InputError("", error.cause.removeprefix(f"{path}: "), path) from None
    try:
        problem = example_problem("truck-route", {"route.road": rows, **overrides})
    except InputError as error:
        raise InputError(error.key, error.cause, path) from None
    return problem.with_source(str(path), problem.document or {})


def _mpc_trip(problem: Problem, route: Route, sets: InvariantSets | None, horizon: int) -> Trip:
    backup = problem.controller.backup_steps if sets else 0
    controller = Controller(problem, sets, horizon=horizon, backup=backup, moving_limits=["energy"])
    signals, seen = [SIGNAL] * horizon, horizon + backup
    ceilings = np.pad(route.upper, (0, seen + 1), "edge")
    lowest_from = np.minimum.accumulate(ceilings[::-1])[::-1]
    grades = np.pad(route.forecast, (0, horizon), "edge")
    forecasts = np.column_stack([grades, np.full(len(grades), np.nan)])
    reference, assured = {"energy": float(energy_at(route.truck.cruise_speed))}, []

    def force(step: int, energy: float) -> float:
        upper = ceilings[step + 1 : step + 1 + seen]
        if sets:
            # With the lowest limit still to come at its end, no later call can be tighter than this one.
            upper = np.append(upper, lowest_from[step + 1 + seen])
        forecast = forecasts[step : step + horizon]
        result = controller.step(
            [energy], MODE, signals, reference=reference, forecast=forecast, upper={"energy": upper}
        )
        assured.append(result.guaranteed and result.limits_kept and result.as_expected)
        return float(result.input[0] + route.feedforward[step])

    trip = drive(route, force, "safe" if sets else "classical")
    return replace(trip, horizon=horizon, guaranteed=all(assured))


class _Cruising:
    """The cruise control's trips, by set speed."""

    def __init__(self, route: Route) -> None:
        self._route = route
        self._trips: dict[float, Trip] = {}

    def trip(self, set_speed: float) -> Trip:
        if set_speed not in self._trips:
            control = CruiseControl(self._route, set_speed)
            self._trips[set_speed] = drive(self._route, control, "cruise control")
        return self._trips[set_speed]

    def energy_in(self, time: float) -> float:
        """Interpolate the energy for this time between two near set speeds; NaN if none takes it."""
        truck = self._route.truck
        speeds = np.arange(truck.max_speed, truck.min_speed, -_CRUISE_SPEED_STEP).tolist()
        slower = bisect_left(speeds, time, key=lambda speed: self.trip(speed).time)
        if not 0 < slower < len(speeds):
            return math.nan
        trips = [self.trip(speed) for speed in speeds[slower - 1 : slower + 1]]
        return float(np.interp(time, [trip.time for trip in trips], [trip.energy for trip in trips]))


def _summary(route: Route) -> str:
    road, (least, most) = route.road, route.truck.mass_range
    grades, signs = route.pieces.grade, route.pieces.limit
    return (
        f"{road.length / 1000:.4g} km in steps of {route.truck.dt:g} m, with limits of {signs.min():.3g} to "
        f"{signs.max():.3g} km/h and grades of {grades.min():.2g}% to {grades.max():.2g}%.\n"
        f"The truck has {route.truck.max_power:g} kW and weighs {route.mass / 1000:g} t. The controllers "
        f"know only that it weighs {least / 1000:g} to {most / 1000:g} t."
    )
