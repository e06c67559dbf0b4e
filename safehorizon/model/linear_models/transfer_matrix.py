"""A matrix of continuous transfer functions with dead times, as a sampled model with few states.

Each entry is sampled exactly, whatever fraction of a step its dead time ends in. It feeds a line of states
that delays its output. States that no input moves or no output shows are then removed.
"""

import math
from bisect import bisect_right
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ... import limits, values
from ...errors import InputError, located
from ...geometry.polytope import Polytope, stated_dimension
from ...values import Array
from ..dynamics import Dynamics, with_given_by
from .libraries import TransferFunction, channels, is_library_model, single_channel
from .realization import StateSpace, connected_part, markov_parameters, minimal

# A dead time this close to a whole number of steps, as 0.3 s is at 0.1 s, is meant to be one.
_WHOLE = 1e-9
_MOST_STATES_BEFORE_REDUCTION = 5 * limits.STATES
REALIZED_FROM = "transfer_functions, dead_times and dt"


class Realized(NamedTuple):
    """The sampled model. `input_delay` is the part of the dead times that is not among its states."""

    dynamics: Dynamics
    C: Array
    D: Array
    input_delay: list[int]


class _Entry(NamedTuple):
    """One sampled transfer function, followed by a delay of whole steps."""

    lag: StateSpace
    steps: int


def realized(transfer_functions: Any, dead_times: Any, dt: float, disturbance: Polytope | None) -> Realized:
    """Sample the matrix. Its last columns are the coordinates of `disturbance`."""
    entries, (p, columns) = _entries(transfer_functions, dead_times, dt)
    m = columns - _disturbance_count(disturbance, columns)
    # Whether a state counts must not depend on the units of the inputs and outputs.
    gains = np.zeros((p, columns))
    for place, entry in entries.items():
        gains[place] = np.abs(markov_parameters(entry.lag, len(entry.lag.A) + 1)).max()
    by_output = np.where(gains.any(axis=1), gains.max(axis=1), 1.0)[:, None]
    by_input = np.where(gains.any(axis=0), (gains / by_output).max(axis=0), 1.0)

    def model(delays: list[int]) -> StateSpace:
        return minimal(_assembled(entries, delays, by_output * by_input))

    delays = [0] * columns
    if not (order := len(model(delays).A)):
        raise InputError("transfer_functions", "are all constants with no dead time, so there is no state")
    for j in range(m):
        # The controller knows past inputs exactly, so a dead time is best left to `input_delay`: as much of
        # it as takes no more states that way.
        def takes_more(delay: int, j: int = j) -> bool:
            trial = [*delays[:j], delay, *delays[j + 1 :]]
            return not 0 < len(model(trial).A) <= order - sum(trial)

        shortest = min((entry.steps for place, entry in entries.items() if place[1] == j), default=0)
        delays[j] = bisect_right(range(1, shortest + 1), False, key=takes_more)
    if order > limits.STATES:
        raise _too_many(order)
    A, B, C, D = model(delays)
    B, C, D = B * by_input, C * by_output, D * by_output * by_input
    for i, j in np.argwhere(D[:, m:]):
        raise InputError(
            f"transfer_functions[{i + 1}][{m + j + 1}]",
            "passes a disturbance straight to an output; give it a lag or a dead time",
        )
    dynamics = Dynamics(A, B[:, :m], G=B[:, m:], disturbance=disturbance)
    return Realized(with_given_by(dynamics, REALIZED_FROM, ""), C, D[:, :m], delays[:m])


def _too_many(states: int) -> InputError:
    return InputError(
        "dead_times", f"take {states} states at this period, past the limit of {limits.STATES}; raise dt"
    )


def _disturbance_count(disturbance: Polytope | None, columns: int) -> int:
    if disturbance is None:
        return 0
    if not isinstance(disturbance, Polytope):
        raise InputError("disturbance", f"expected a Polytope, got {values.brief(disturbance)}")
    count = stated_dimension(disturbance) or 1
    if count > columns:
        raise InputError("disturbance", f"has {count} entries, but transfer_functions has {columns} columns")
    return count


def _entries(
    transfer_functions: Any, dead_times: Any, dt: float
) -> tuple[dict[tuple[int, int], _Entry], tuple[int, int]]:
    """Return the entries that are not zero, by output and input, and the shape of the matrix."""
    rows = _rows(transfer_functions)
    shape = len(rows), len(rows[0])
    times = values.array(dead_times, "dead_times")
    if times.ndim and times.shape != shape and not (min(shape) == 1 and times.shape == (max(shape),)):
        expected = f"{shape[0]}x{shape[1]}, with a row for each output and a column for each input"
        raise InputError("dead_times", f"is {values.shape_text(times)}; expected {expected}")
    entries = {}
    for (i, j), time in np.ndenumerate(np.resize(times, shape)):
        place, channel = f"[{i + 1}][{j + 1}]", rows[i][j]
        delay = values.number(float(time), "dead_times" + place) / dt
        with located("transfer_functions" + place), np.errstate(all="ignore"):
            if isinstance(channel, StateSpace):
                if markov_parameters(channel, len(channel.A) + 1).any():
                    entries[i, j] = _sampled(*_from_state_space(channel, dt), delay, dt)
            elif len(channel.numerator):
                entries[i, j] = _sampled(*_from_transfer_function(channel, dt), delay, dt)
    return entries, shape


def _rows(given: Any) -> list[list[StateSpace | TransferFunction]]:
    key = "transfer_functions"
    if is_library_model(given):
        with located(key):
            rows = channels(given)
    else:
        rows = []
        for i, row in enumerate(values.sequence(given, key), 1):
            rows.append([])
            for j, entry in enumerate(values.sequence(row, f"{key}[{i}]"), 1):
                with located(f"{key}[{i}][{j}]"):
                    rows[-1].append(single_channel(entry))
    if not rows or not rows[0]:
        raise InputError(key, "is empty")
    for i, row in enumerate(rows, 1):
        if len(row) != len(rows[0]):
            raise InputError(key, f"is ragged: row 1 has {len(rows[0])} entries, row {i} has {len(row)}")
    values.at_most(len(rows), limits.OUTPUTS, key, "rows")
    values.at_most(len(rows[0]), limits.INPUTS, key, "columns")
    return rows


def _from_transfer_function(channel: TransferFunction, dt: float) -> tuple[Array, Array]:
    """Return ``[[A, B], [0, 0]]`` and ``[C, D]`` of the controller canonical form, with time in periods."""
    from scipy.linalg import matrix_balance

    numerator, denominator = channel
    n = len(denominator) - 1
    values.at_most(n, limits.STATES, "", "poles")
    powers = dt ** np.arange(n + 1.0) / denominator[0]
    a, b = denominator * powers, np.pad(numerator, (n + 1 - len(numerator), 0)) * powers
    if not np.isfinite([a, b]).all():
        raise InputError("", "has coefficients that pass the range of a float at this period")
    motion, reading = np.zeros((n + 1, n + 1)), np.append(b[1:] - b[0] * a[1:], b[0])
    if not n:
        return motion, reading
    motion[:n, :n] = np.vstack([-a[1:], np.eye(n - 1, n)])
    motion[0, n] = 1.0
    scales = np.append(matrix_balance(motion[:n, :n], permute=False, separate=True)[1][0], 1.0)
    scales[:n] /= scales[0]
    return motion * scales / scales[:, None], reading * scales


def _from_state_space(channel: StateSpace, dt: float) -> tuple[Array, Array]:
    """Return the same for a state-space model. Going through its polynomials would lose digits."""
    from scipy.linalg import matrix_balance

    A, B, C, D = connected_part(channel)
    values.at_most(len(A), limits.STATES, "", "states")
    motion, reading = np.vstack([np.hstack([A, B]) * dt, np.zeros(len(A) + 1)]), np.append(C, D)
    if not len(A):
        return motion, reading
    # Balancing the whole system matrix takes the units out of the states.
    whole = np.vstack([motion[:-1], np.append(C, 0.0)])
    np.fill_diagonal(whole, 0.0)
    scales = matrix_balance(whole, permute=False, separate=True)[1][0]
    scales /= scales[-1]
    return motion * scales / scales[:, None], reading * scales


def _sampled(motion: Array, reading: Array, delay: float, dt: float) -> _Entry:
    """Sample ``d(x, u) = motion (x, u)``, ``y = reading (x, u)`` with u held, and a dead time in steps."""
    from scipy.linalg import expm

    n, steps = len(motion) - 1, math.ceil(delay - _WHOLE)
    held = expm(motion)
    # Delayed by whole steps, the output is due this much of a step later than the state that it reads.
    if steps - delay > _WHOLE:
        reading = reading @ expm(motion * (steps - delay))
    if not (np.abs(held) < limits.NO_BOUND).all():
        raise InputError("", f"grows past 1e20 within one period of {dt:g} s")
    return _Entry(StateSpace(held[:n, :n], held[:n, n:], reading[None, :n], reading[None, n:]), steps)


def _assembled(entries: Mapping[tuple[int, int], _Entry], delays: list[int], units: Array) -> StateSpace:
    """Join the entries, each over its unit, for inputs that are already delayed by `delays`."""
    lengths = [0] * len(units)
    for (i, j), entry in entries.items():
        lengths[i] = max(lengths[i], entry.steps - delays[j])
    n = sum(lengths) + sum(len(entry.lag.A) for entry in entries.values())
    if n > _MOST_STATES_BEFORE_REDUCTION:
        raise _too_many(n)
    # The rows give x+ and then y; the columns take x and then u.
    whole, starts = np.zeros((n + len(units), n + len(delays))), np.cumsum([0, *lengths])
    # For each output, the rows that reach it after 0, 1, ... steps.
    lines = [[n + i, *range(starts[i], starts[i + 1])] for i in range(len(units))]
    for line in lines:
        whole[line[:-1], line[1:]] = 1.0
    first = starts[-1]
    for (i, j), ((A, B, C, D), steps) in entries.items():
        own, row = slice(first, first + len(A)), lines[i][steps - delays[j]]
        # The lag's gain is shared evenly between its way in and its way out.
        size = np.sqrt(np.abs(C).max() / units[i, j] / np.abs(B).max()) if C.any() and B.any() else 1.0
        whole[own, own], whole[own, n + j] = A, B[:, 0] * size
        whole[row, own], whole[row, n + j] = C[0] / size / units[i, j], D[0, 0] / units[i, j]
        first += len(A)
    return StateSpace(whole[:n, :n], whole[:n, n:], whole[n:, :n], whole[n:, n:])
