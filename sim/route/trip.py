"""One trip of the nonlinear truck, judged against the road's own rows at every point."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...plants.road import in_steps
from ...plants.route import Route
from ...plants.route_model import KMH
from ...values import Array
from .plant import NonlinearTruck

# A limit counts as broken past this share of it, which is above the integrator's error.
_ROUTE_ROUNDING = 1e-7
_JOULES_PER_KWH = 3.6e6


@dataclass(frozen=True, eq=False, repr=False)
class Trip:
    """One controller's trip along a road.

    Attributes
    ----------
    controller : {"cruise control", "classical", "safe"}
        What drove the truck.
    time : float
        Seconds, with the standing times of the stops. NaN if the truck stalled.
    energy : float
        The engine's work at the wheels in kWh, less the kinetic energy gained from start to end; likewise.
    broken : tuple of str
        Each kind of limit that was broken anywhere, also between samples, with the worst place.
    positions, speeds : (K + 1,) array
        In m and km/h, at each sample and at each row of the road.
    forces : (K,) array
        In kN, between those positions.
    horizon : int or None
        The steps in a plan of an MPC.
    guaranteed : bool
        Whether every step was guaranteed, accepted its limits, and found the truck as the model expected.
    cruise_energy : float
        For an MPC, the energy of a cruise control that takes the same time. NaN if no set speed does.
    """

    controller: str
    time: float
    energy: float
    broken: tuple[str, ...]
    positions: Array
    speeds: Array
    forces: Array
    horizon: int | None = None
    guaranteed: bool = False
    cruise_energy: float = math.nan

    @property
    def label(self) -> str:
        """The controller, for legends."""
        return f"{self.controller} MPC, horizon {self.horizon}" if self.horizon else self.controller

    def __repr__(self) -> str:
        return f"Trip({self.label}; {self.time:.1f} s; {self.energy:.2f} kWh)"


def drive(route: Route, control: Callable[[int, float], float], name: str) -> Trip:
    """`control` gives the force in kN, from the step and the energy in J/kg."""
    truck = NonlinearTruck(route)
    for step in range(len(route.pieces.first)):
        if truck.speed:
            truck.advance(step, control(step, truck.speed**2 / 2))
    positions, times, speeds, forces = np.transpose(truck.samples)
    work = np.maximum(forces[1:], 0) @ np.diff(positions)
    gained = route.mass * (speeds[-1] ** 2 - speeds[0] ** 2) / 2
    time, energy = times[-1] + route.road.standing_time, (work - gained) / _JOULES_PER_KWH
    if not truck.speed:
        time = energy = math.nan
    speeds, forces = KMH * speeds, forces[1:] / 1000
    broken = _broken(route, positions, speeds, forces)
    return Trip(name, float(time), float(energy), broken, positions, speeds, forces)


def _broken(route: Route, positions: Array, speeds: Array, forces: Array) -> tuple[str, ...]:
    if not speeds[-1]:
        return (f"stalled before {positions[-1]:g} m",)
    signs = route.pieces.limit[: len(forces)]
    allowed = np.minimum(np.append(signs, route.road.limit[-1]), np.append(np.inf, signs))
    at_stop = np.isin(positions, route.truck.dt * in_steps(route.road.stops, route.truck.dt))
    allowed[at_stop] = np.minimum(allowed[at_stop], route.model.stop_speed)
    power = forces * np.maximum(speeds[:-1], speeds[1:]) / KMH
    excesses = (
        ("speed limit", speeds - allowed, route.truck.max_speed, "km/h"),
        ("least speed", route.truck.min_speed - speeds, route.truck.max_speed, "km/h"),
        ("force", forces - route.truck.max_force, route.truck.max_force, "kN"),
        ("power", power - route.truck.max_power, route.truck.max_power, "kW"),
    )
    return tuple(
        f"{name} by {float(f'{excess.max():.2g}'):g} {unit} at {positions[excess.argmax()]:g} m"
        for name, excess, scale, unit in excesses
        if excess.max() > _ROUTE_ROUNDING * scale
    )
