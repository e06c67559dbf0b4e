"""Whether a run has a steady-state offset: an error from its reference that is neither small nor closing."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...model.display import Display
from ...values import Array, Indices
from ..run import Run
from ..step_arguments import stage_costs
from .continuation import NOISE_DEVIATIONS, SETTLING_PARTS, Continuation, continuation_of
from .experiment import Experiment
from .tracking_error import TrackingError

# Fewer steps since the last change of reference or mode cannot show that a run has settled.
_FEWEST_SETTLING_STEPS = 8
# An offset below this share of the largest error since the reference was set counts as having arrived.
_OFFSET_OF_LARGEST_ERROR = 0.01
# So does one below this share of its scale, for a run that starts at its reference.
_OFFSET_OF_SCALE = 1e-5
# An offset below this share of the whole weighted error is not worth naming beside the others.
_OFFSET_OF_WEIGHTED_ERROR = 0.02
# An offset that changed by more than this share between the last two parts is still closing.
_OFFSET_DRIFT = 0.02
# So is one of which the noise-free continuation removes more than this share, beyond the noise.
_OFFSET_CLOSED = 0.1
# However large the noise, the continuation must keep this share of the offset.
_OFFSET_KEPT = 0.25
# The continuation is averaged over this many windows, so that a limit cycle does not count as motion.
_CONTINUATION_WINDOWS = 8
# Its motion must fall to this share from the first windows to the last, which a ramp's does not.
_MOTION_DECAY = 0.25
# Motion below this share of the offset is the solver's rounding.
_NEGLIGIBLE_MOTION = 1e-6
# A steady error of prediction below this share of the scale is rounding, and no disturbance.
_PREDICTION_ROUNDING = 1e-9


class SteadyOffset(NamedTuple):
    """A run that has settled away from its reference."""

    # Such as "position at 5 instead of 7".
    description: str
    error: TrackingError
    # It starts where the run settles.
    continuation: Continuation
    # Whether a steady disturbance, or an error of the model, biases the controller's predictions.
    mispredicted: bool


def steady_offset(experiment: Experiment, run: Run) -> SteadyOffset | None:
    """Return None for a run that fails, arrives, or may still be on its way."""
    edge = experiment.script.path[experiment.script.steps - 1]
    if run.failure or not run.references or edge.source != edge.target or False in run.limits_kept[-1:]:
        return None
    since, reference = _last_change(experiment)
    rows = experiment.rows[since:]
    if len(rows) <= _FEWEST_SETTLING_STEPS:
        return None
    window = max(len(rows) // SETTLING_PARTS, _FEWEST_SETTLING_STEPS // 2)
    error = TrackingError(experiment.plant, edge, experiment.cost, reference)
    # The last row has no input yet, and so lacks the outputs with feedthrough.
    errors = rows[:-1] @ error.readings.T - reference
    if not len(entries := _steady_entries(error, errors, window)):
        return None

    continuation = continuation_of(experiment, run, rows[-window:], reference)
    later = continuation.rows({})
    if later is None or not _persists(error, errors[-window:], later):
        return None
    rounding = _PREDICTION_ROUNDING * error.scales(error.readings)[: len(edge.c)]
    names, offset = run.system.states + run.system.outputs.names, errors[-window:].mean(axis=0)
    return SteadyOffset(
        ", ".join(_described(error, i, names[i], offset[i], run.system.display) for i in entries.tolist()),
        error,
        replace(continuation, start=later[-1]),
        mispredicted=bool((np.abs(continuation.prediction_error()) > rounding).any()),
    )


def _last_change(experiment: Experiment) -> tuple[int, Array]:
    """Return the step from which all that the controller is told stays as it is, and the reference."""
    script, model = experiment.script, experiment.problem.system
    steps, last_edge = script.steps, script.path[script.steps - 1]
    since = next((k + 1 for k in reversed(range(steps)) if script.path[k] is not last_edge), 0)
    changes = [k for k in (*script.references, *script.output_references) if k < steps]
    changes += [k + own.stages - 1 for k, own in script.limits.items() if k < steps]
    seen = steps + (script.foresight or experiment.options.horizon)
    changes += [column.last_change(seen) for column in script.schedule.named_columns().values()]
    reference, n = stage_costs(experiment.cost, script, model, steps).references[-1], len(model.states)
    return max([since, *changes]), np.delete(reference, np.s_[n : n + len(model.inputs)])


def _steady_entries(error: TrackingError, errors: Array, window: int) -> Indices:
    """Return the columns of `errors` that are large in the last window, and the same in the one before."""
    before, last = errors[-2 * window : -window], errors[-window:]
    offset = last.mean(axis=0)
    thresholds = [
        _OFFSET_OF_LARGEST_ERROR * np.abs(errors).max(axis=0),
        _OFFSET_OF_SCALE * error.scales(error.readings),
        NOISE_DEVIATIONS * last.std(axis=0),
    ]
    large = error.tracked & (np.abs(offset) > np.max(thresholds, axis=0))
    weighted = np.linalg.norm(error.root * offset, axis=0)
    costly = weighted > _OFFSET_OF_WEIGHTED_ERROR * np.linalg.norm(error.root @ offset)
    allowed_drift = _OFFSET_DRIFT * np.abs(offset) + NOISE_DEVIATIONS * _detrended_deviation(last)
    steady = np.abs(offset - before.mean(axis=0)) <= allowed_drift
    return np.flatnonzero(large & costly & steady)


def _persists(error: TrackingError, last_errors: Array, later: Array) -> bool:
    """Tell whether the continuation's rows, `later`, come to a stop with most of the run's offset left."""
    offset = np.linalg.norm(error.root @ last_errors.mean(axis=0))
    noise = np.linalg.norm(_detrended_deviation(last_errors @ error.root.T))
    windows = np.array_split(later @ error.matrix.T, _CONTINUATION_WINDOWS)
    means = np.array([window.mean(axis=0) for window in windows])
    motion = np.linalg.norm(np.diff(means, axis=0), axis=1)
    stops = motion[-1] <= _MOTION_DECAY * motion[0] + _NEGLIGIBLE_MOTION * offset
    left = np.linalg.norm(means[-1])
    stays = left > (1 - _OFFSET_CLOSED) * offset - NOISE_DEVIATIONS * noise
    return bool(stops and stays and left > _OFFSET_KEPT * offset)


def _detrended_deviation(samples: Array) -> Array:
    """Return each column's standard deviation about a straight line."""
    line = np.vander(np.arange(len(samples)), 2)
    return np.asarray((samples - line @ np.linalg.lstsq(line, samples)[0]).std(axis=0))


def _described(error: TrackingError, entry: int, name: str, offset: float, display: Display) -> str:
    """Word one offset, with enough digits to show about three of its own."""
    wanted = error.reference[entry]
    digits = 3 + int(np.clip(np.log10(max(abs(wanted / offset), 1.0)), 0, 12))
    (value,) = error.rounded(np.array([wanted + offset]), error.readings[[entry]])
    reached = f"{name} at {value:.{digits}g}{display.aside(name, value)}"
    return f"{reached} instead of {wanted:.{max(digits, 6)}g}{display.aside(name, wanted)}"
