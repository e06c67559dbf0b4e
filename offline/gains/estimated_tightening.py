"""A quick estimate of the largest tightening, by which gains are ranked. `Tube` proves the true one.

It evaluates t_k of docs/theory/tube.md at k = 0, 1, 2, 4, 8, ..., and samples a long impulse response.
"""

from collections.abc import Iterator

import numpy as np

from ...certificate.tube.joint_system import ScaledGains, UncertainPlant
from ...certificate.tube.reachable_set import Zonotopes, row_sum
from ...values import Array

# An impulse response is sampled at this many steps at most, so that a slow plant takes no longer.
_RESPONSE_SAMPLES = 256
# It is over at this norm of the power, which leaves an error of about as much.
_DECAYED_POWER = 1e-2
# At this norm the gains count as unstable.
_DIVERGED_POWER = 1e8
# A tube that takes more than 2**this steps to settle is too long to be proved.
_MOST_DOUBLINGS = 16


def estimated_tightening(
    plant: UncertainPlant, gains: ScaledGains, mismatch: Zonotopes, rows: Array
) -> Array:
    """Return it for physical rows on (x, u). It is infinite if the errors do not die out."""
    errors, estimated = plant.joint(gains, mismatch), plant.estimated_count
    on_errors, by_feedforward = plant.on_errors(rows, gains)
    generators = np.hstack([_largest_zonotope(each) for each in errors.inputs])
    if (response := _summed_response(errors.matrix, generators, on_errors)) is None:
        return np.full(len(rows), np.inf)
    sums, carried_rows = response

    on_estimation = carried_rows[:, :, :estimated]
    steady_errors = _steady_generators(errors.matrix[:estimated, :estimated], generators[:estimated])
    from_the_past = np.abs(on_estimation @ steady_errors).sum(axis=2)
    from_the_start = np.abs(on_estimation) @ plant.start_error
    by_stage = sums + np.maximum(from_the_past, from_the_start)
    return np.asarray(by_stage.max(axis=0) + by_feedforward.max(axis=2, initial=0.0).sum(axis=1))


def _largest_zonotope(zonotopes: Zonotopes) -> Array:
    """Return the centre and the generators of the largest, which stands for their convex hull."""
    each = np.dstack([zonotopes.centres, zonotopes.generators])
    return np.asarray(each[np.abs(each).sum(axis=(1, 2)).argmax()])


def _summed_response(matrix: Array, generators: Array, rows: Array) -> tuple[Array, Array] | None:
    """Return the sums of ``|rows M^j generators|`` over j < k, and ``rows M^k``; None unless M^k decays."""
    sums, carried_rows = [np.zeros(len(rows))], [rows]
    for power, samples in _doublings(matrix, rows):
        carried_rows.append(rows @ power)
        sums.append(np.abs(samples @ generators).sum(axis=(0, 2)))
    return (np.array(sums), np.array(carried_rows)) if row_sum(power) <= _DECAYED_POWER else None


def _steady_generators(matrix: Array, generators: Array) -> Array:
    """Return generators of about the set that ``e+ = matrix e + generators b``, with ``|b| <= 1``, fills."""
    *_, (_, samples) = _doublings(matrix, generators, on_columns=True)
    return np.hstack(list(samples))


def _doublings(matrix: Array, first: Array, *, on_columns: bool = False) -> Iterator[tuple[Array, Array]]:
    """Yield M^k for k = 1, 2, 4, ... until it decays or diverges, with ``first M^j`` or ``M^j first``.

    Those are for evenly spaced j below k, and each is multiplied by the spacing.
    """
    power, samples = matrix, first[None]
    for _ in range(_MOST_DOUBLINGS):
        yield power, samples
        if not _DECAYED_POWER < row_sum(power) < _DIVERGED_POWER:
            return
        if len(samples) >= _RESPONSE_SAMPLES:
            samples = 2 * samples[::2]
        samples = np.concatenate([samples, power @ samples if on_columns else samples @ power])
        power = power @ power
