"""The Kalman gains that are tried for an observer, in scaled states."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import product

import numpy as np
from scipy.linalg import solve_discrete_are

from ...core.sensed_plant import Estimation, Prediction
from ...values import Array

# Kalman gains are tried for each of these weights on the noise, the likeliest first,
_NOISE_WEIGHTS = (1.0, 4.0, 1 / 4, 16.0, 1 / 16, 64.0, 1 / 256, 1024.0)
# and for each of these variances of a disturbance on all states alike.
_ISOTROPIC_VARIANCES = (1e-4, 1e-2, 1.0)
# With more states only the first two of each are tried, since each takes about a second to judge.
_FEW_STATES = 40
# This variance of the noise keeps the Riccati equation regular for exact sensors.
LEAST_NOISE_VARIANCE = 1e-8
# Rounds of the Riccati recursion under switching. It need not converge.
_RECURSION_ROUNDS = 200


def kalman_gains(problem: Estimation) -> Iterator[list[Array]]:
    """Yield a gain for each prediction, for each pair of weights."""
    lengths = row_lengths(problem.C)
    C, noise, n = problem.C / lengths[:, None], problem.noise / lengths, len(problem.start)
    covariances = [prediction.covariance for prediction in problem.predictions]
    level = max(*(np.trace(Q) / n for Q in covariances), np.mean(noise**2), np.mean(problem.start**2)) or 1.0
    tried = (
        product(_NOISE_WEIGHTS, _ISOTROPIC_VARIANCES)
        if n <= _FEW_STATES
        else product(_NOISE_WEIGHTS[:2], _ISOTROPIC_VARIANCES[:2])
    )
    for weight, share in tried:
        R = np.diag(weight * noise**2 / level + LEAST_NOISE_VARIANCE)
        Qs = [Q / level + share * np.eye(n) for Q in covariances]
        with suppress(np.linalg.LinAlgError, ValueError), np.errstate(all="ignore"):
            if len(Qs) == 1:
                options = [[solve_discrete_are(problem.predictions[0].A.T, C.T, Qs[0], R)]]
            else:
                priors = _coupled_priors(problem.predictions, C, Qs, R)
                options = [priors, [np.mean(priors, axis=0)] * len(priors)]
            for priors in options:
                yield [kalman_gain(prior, C, R) / lengths for prior in priors]


def row_lengths(C: Array) -> Array:
    """Return what to divide the rows by for unit length, which keeps a filter well conditioned."""
    return np.where(C.any(axis=1), np.linalg.norm(C, axis=1), 1.0)


def kalman_gain(prior: Array, C: Array, R: Array) -> Array:
    """Return L = P C' inv(C P C' + R), for the covariance P of the prediction."""
    return np.asarray(np.linalg.solve(C @ prior @ C.T + R, C @ prior).T, float)


def _coupled_priors(
    predictions: Sequence[Prediction], C: Array, Qs: Sequence[Array], R: Array
) -> list[Array]:
    """Iterate the Riccati equation, with each step's past the mean of those that can precede it."""
    earlier = [
        [i for i, other in enumerate(predictions) if np.isin(other.targets, own.sources).any()] or [index]
        for index, own in enumerate(predictions)
    ]
    priors = list(Qs)
    for _ in range(_RECURSION_ROUNDS):
        after = np.array([P - kalman_gain(P, C, R) @ C @ P for P in priors])
        after = (after + after.transpose(0, 2, 1)) / 2
        priors = [
            own.A @ after[before].mean(axis=0) @ own.A.T + Q
            for own, before, Q in zip(predictions, earlier, Qs, strict=True)
        ]
    return priors
