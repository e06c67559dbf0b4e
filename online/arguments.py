"""The arguments of a step, checked. A wrong shape or name is an error; a wrong value is a status."""

from collections.abc import Mapping, Sequence
from itertools import islice
from typing import Any

import numpy as np

from .. import values
from ..errors import InputError
from ..values import Array
from .design import Design
from .floats import real_array
from .moving_arguments import (
    check_not_crossed,
    check_rays_free,
    checked_half_spaces,
    checked_sequences,
)

# As the user gave them: lower, upper, price and half_spaces, or None for none of them.
Moving = tuple[Any, Any, Any, Any] | None
# The same for state, mode and signals; for reference, wanted, forecast and applied, or None; and then those.
Arguments = tuple[Any, str | None, Any, Any, Any, Any, Any, Moving]


def checked_vector(value: Any, key: str, length: int) -> Array:
    """Accept a list, a row, a column, or a number where there is one entry."""
    array = real_array(value, key)
    if array.shape == (length,):
        return array
    if array.size != length or (array.ndim > 1 and max(array.shape) != length):
        raise InputError(key, f"is {values.shape_text(array)}; this mode needs {length} entries")
    return array.ravel()


def _checked_reference(value: Any, horizon: int, n: int) -> Array:
    """Return one state for all stages, (n,), or one for each, (horizon, n)."""
    array = real_array(value, "reference")
    if array.shape == (horizon, n):
        return array
    if array.size != n:
        expected = f"{n} entries, or {horizon}x{n} for one state a step"
        raise InputError("reference", f"is {values.shape_text(array)}; expected {expected}")
    return array.ravel()


def _checked_forecast(value: Any, horizon: int, count: int) -> Array:
    """Return a row for each step, up to the horizon. A flat list is a column if there is one disturbance."""
    array = real_array(value, "forecast")
    if not count:
        raise InputError("forecast", "is given, but the system declares no disturbance")
    rows = array.reshape(-1, count) if array.ndim < 2 and (count == 1 or array.size in (0, count)) else array
    if rows.ndim != 2 or rows.shape[1] != count:
        raise InputError(
            "forecast", f"is {values.shape_text(array)}; expected a row of {count} for each step"
        )
    return rows[:horizon]


def _only_mode(design: Design) -> str:
    if len(design.mode_index) > 1:
        names = values.brief(list(design.mode_index))
        raise InputError("mode", f"is missing; the system has several, so give the present one of {names}")
    return next(iter(design.mode_index))


def _checked_signals(signals: Any, preview: int) -> tuple[str, ...]:
    """Return the signals that a step uses. A lone string is one signal."""
    if signals is None or isinstance(signals, str):
        signals = () if signals is None else (signals,)
    elif not isinstance(signals, list | tuple):
        if hasattr(signals, "__array__"):
            signals = np.atleast_1d(np.asarray(signals))[:preview].tolist()
        if not isinstance(signals, Sequence):
            raise InputError("signals", f"expected a list of signal names, got {values.brief(signals)}")
        signals = tuple(islice(signals, preview))
    return tuple(signals[:preview])


def checked_arguments(design: Design, given: Arguments, last_edge: int) -> Arguments:
    """Return them in the form that the core reads. `last_edge` is the edge of the step before, or -1."""
    state, mode, signals, reference, wanted, forecast, applied, moving = given
    tables, sizes = design.tables, design.tables.sizes
    mode = _only_mode(design) if mode is None else mode
    signals = _checked_signals(signals, sizes.preview)
    edge = design.first_edge(mode, signals)
    if design.system.sensors is None:
        state = checked_vector(state, "state", tables.modes[edge.source].dimension)
    else:
        state = _checked_measurements(state, design.system.sensors.measured)
    if applied is not None:
        applied = checked_vector(
            applied, "applied", (tables.edges[last_edge] if last_edge >= 0 else edge).own_inputs
        )
        if not np.isfinite(applied).all():
            raise InputError(
                "applied", "is not finite; leave it out if the last input returned is the best guess"
            )
    lower, upper, price, half_spaces = moving or (None,) * 4
    lower, upper = checked_sequences(design, lower, "lower"), checked_sequences(design, upper, "upper")
    check_not_crossed(lower, upper)
    half_spaces = checked_half_spaces(design, half_spaces)
    check_rays_free(design, lower, upper, half_spaces)
    if isinstance(reference, Mapping):
        reference = checked_sequences(design, reference, "reference")
    elif reference is not None:
        reference = _checked_reference(reference, sizes.horizon, sizes.states)
    return (
        state,
        mode,
        signals,
        reference,
        None if wanted is None else checked_vector(wanted, "wanted", edge.own_inputs),
        None if forecast is None else _checked_forecast(forecast, sizes.horizon, sizes.forecasts),
        applied,
        (lower, upper, checked_sequences(design, price, "price"), half_spaces),
    )


def _checked_measurements(value: Any, measured: Sequence[str]) -> Array:
    try:
        return checked_vector(value, "state", len(measured))
    except InputError as error:
        cause = error.cause.partition(";")[0]
        raise InputError(
            "state", f"{cause}; with sensors, give the measurements of {', '.join(measured)}"
        ) from None
