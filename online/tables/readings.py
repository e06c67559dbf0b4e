"""The tables by which a step reads measurements and forecasts."""

from typing import Any

import numpy as np

from ... import tolerances
from ...model.dynamics import disturbance_box
from ...model.system import Edge
from ...schema import ObserverTable, Rows
from .space import PlanSpace, padded


def forecast_fields(space: PlanSpace, edge: Edge) -> dict[str, Any]:
    """The first disturbances of the core's dynamics are the user's own."""
    p = space.p
    own = space.plant.user.edges[edge.source, edge.signal].dynamics.G.shape[1]
    active, (lower, upper) = space.disturbances[edge], disturbance_box(space.core_edges[edge].dynamics)
    return {
        "forecast_column": np.append(np.where(active < own, active, -1.0), np.full(p - len(active), -1.0)),
        "disturbance_middle": padded((lower + upper)[active] / 2, p),
        "disturbance_width": padded((upper - lower)[active] / 2, p),
        **_forecast_box(space, edge),
    }


def _forecast_box(space: PlanSpace, edge: Edge) -> dict[str, Any]:
    """This covers every column, even one whose box is a single value. One with no effect has no bounds."""
    user = space.plant.user
    dynamics, columns = user.edges[edge.source, edge.signal].dynamics, space.forecasts
    lower, upper = (padded(side, columns) for side in disturbance_box(dynamics))
    sizes = np.max([np.abs(model.G.T) for model in (dynamics, *dynamics.models)], axis=0)
    effects = padded(sizes, columns, space.n)
    slack = np.maximum(tolerances.STATE_TOLERANCE * (upper - lower) / 2, 4 * np.spacing(np.abs(upper)))
    slack[~effects.any(axis=1)] = np.inf
    lack = np.zeros(columns)
    if space.tube is not None:
        relied_on = (padded(np.array(dynamics.measured), columns) > 0) & effects.any(axis=1)
        lack = np.where(relied_on, (upper - lower) / 2, 0.0)
    return {
        "forecast_lower": lower - slack,
        "forecast_upper": upper + slack,
        "forecast_effects": effects,
        "forecast_lack": lack,
    }


def observer_limits(space: PlanSpace, edge: Edge) -> Rows:
    observer, units = space.plant.observer, space.applied_stage(edge)
    if observer is None or not len(h := observer.trusted.h):
        return space.no_rows()
    H = space.on_stage(observer.trusted.H, space.core_states)
    return Rows(H * units.scale, h - H @ units.shift, np.ones(len(h)), np.zeros((space.p, len(h))))


def observer_table(space: PlanSpace) -> ObserverTable:
    observer, states = space.plant.observer, len(space.plant.user.states)
    if observer is None:
        none = np.zeros((0, space.n))
        return ObserverTable(none, np.zeros(0), 0.0, 0.0, 0.0, 0.0, 0.0, np.zeros(states), np.zeros(states))
    matrix = padded(observer.C, len(observer.C), space.n)
    sensors, recovery = space.plant.user.sensors, observer.recovery
    assert sensors is not None
    return ObserverTable(
        matrix=matrix,
        first_innovation=np.abs(matrix[:, :states]) @ sensors.start_error + sensors.noise,
        decay=recovery.decay,
        guaranteed_decay=recovery.guaranteed_decay,
        growth=recovery.growth,
        jump=recovery.jump,
        allowed=recovery.allowed,
        error_bound=observer.error_bound,
        spread=recovery.spread,
    )
