"""Trips along a road: the speed under its limits, the force, and the hills."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ...plants.route import Route
from ..output.drawing import COLORS, add_legend, new_figure
from .trip import Trip

_STYLES: dict[str, dict[str, Any]] = {
    "cruise control": {"color": "0.6", "linewidth": 1.3},
    "classical": {"color": COLORS[1], "linewidth": 1.2, "linestyle": "--"},
    "safe": {"color": COLORS[0], "linewidth": 1.8},
}


def plot_trips(route: Route, trips: Sequence[Trip]) -> Figure:
    figure, (speed, force, altitude) = new_figure(3, 1, 10, 6.4, sharex=True, height_ratios=(5, 3, 2))
    pieces, stops = route.pieces, route.road.stops
    edges = np.append(pieces.start, pieces.start[-1] + pieces.length[-1]) / 1000
    entries = []
    for trip in trips:
        style, km = _STYLES[trip.controller], trip.positions / 1000
        label = f"{trip.label}: {trip.time:.0f} s, {trip.energy:.1f} kWh"
        entries.append((speed.plot(km, trip.speeds, **style)[0], label if trip.speeds[-1] else trip.label))
        force.plot(km, np.append(trip.forces, trip.forces[-1]), drawstyle="steps-post", **style)
    signs = np.append(pieces.limit, pieces.limit[-1])
    entries.append((speed.plot(edges, signs, "k:", drawstyle="steps-post", linewidth=1.2)[0], "speed limit"))
    if len(stops):
        marks = speed.plot(stops / 1000, np.full(len(stops), route.model.stop_speed), "k8", markersize=6)[0]
        entries.append((marks, f"stop, passed at {route.model.stop_speed:g} km/h or less"))
    heights = np.append(0, np.cumsum(pieces.length * np.sin(np.arctan(pieces.grade / 100))))
    altitude.fill_between(edges, heights, heights.min() - 0.1 * np.ptp(heights), color="0.8", linewidth=0)
    speed.set(ylabel="speed (km/h)", ylim=(0, None))
    force.set_ylabel("force (kN)")
    altitude.set(ylabel="altitude (m)", xlabel="distance (km)", xlim=(0, route.road.length / 1000))
    add_legend(figure, entries, columns=2)
    return figure
