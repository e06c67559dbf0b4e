"""Reading a step's forecast into the plan's units."""

import numpy as np

from ...schema import Tables
from ...values import Array
from .. import tuning
from ..arguments import Request


def read_forecast(tables: Tables, request: Request) -> tuple[Array, Array]:
    """Return each stage's disturbances in half-widths of their box, and what they add beyond it.

    What is not finite is unknown. Past the preview the transition is a guess, and so is its box. Values
    there are clipped to it, so that the laws still complete every plan that reaches the sets. A backup
    trajectory counts on none.
    """
    sizes = tables.sizes
    known, beyond_box = np.full((sizes.stages, sizes.p), np.nan), np.zeros((sizes.stages, sizes.n))
    for k, row in zip(sizes.costed, () if request.forecast is None else request.forecast, strict=False):
        edge, given = tables.edges[request.path[k]], np.where(np.isfinite(row), row, np.nan)
        beyond = np.fmax(np.fmax(edge.forecast_lower - given, given - edge.forecast_upper), 0.0)
        beyond_box[k] = beyond @ edge.forecast_effects
        own = np.flatnonzero(edge.forecast_column >= 0)
        w = (
            given[edge.forecast_column[own].astype(int)] - edge.disturbance_middle[own]
        ) / edge.disturbance_width[own]
        most = 1.0 if sizes.terminal_step and k >= sizes.preview else tuning.WILDEST_FORECAST
        known[k, own] = np.clip(w, -most, most)
    first = tables.edges[request.path[0]]
    # The present value of a measured disturbance must be given.
    lacking = np.ones(sizes.forecasts, bool)
    if request.forecast is not None:
        lacking[:] = ~np.isfinite(request.forecast[:1]).any(axis=0)
    beyond_box[0] += np.where(lacking, first.forecast_lack, 0.0) @ first.forecast_effects
    return known, beyond_box
