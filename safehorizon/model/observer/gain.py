"""The choice of an observer's gains, in scaled states. No proof rests on how they are chosen."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import product
from typing import NamedTuple

import numpy as np

from ...values import Array, Indices
from .error_bounds import ErrorSet, ErrorStep

# Kalman gains are tried for each of these weights on the noise, the likeliest first,
_NOISE_WEIGHTS = (1.0, 4.0, 1 / 4, 16.0, 1 / 16, 64.0, 1 / 256, 1024.0)
# and for each of these variances of a disturbance on all states alike.
_ISOTROPIC_VARIANCES = (1e-4, 1e-2, 1.0)
# With more states only the first two of each are tried, since each takes about a second to judge.
_FEW_STATES = 40
# This variance of the noise keeps the Riccati equation regular for exact sensors.
LEAST_NOISE_VARIANCE = 1e-8
# A correction of the estimate disturbs the plan for some steps, so it counts more than an error.
_CORRECTION_WEIGHT = 2.0
# Without this, a plant with no disturbance would get an observer that all but ignores its sensors.
SLOWNESS_WEIGHT = 0.25
# A later gain wins only below this share of the best loss, so that every machine makes the same choice.
_CLEAR_IMPROVEMENT = 0.995
# Rounds of the Riccati and Lyapunov recursions under switching. They need not converge.
_RECURSION_ROUNDS = 200
# A direction that the sensors see less of than this share is unobservable.
_UNOBSERVABLE_SHARE = 1e-9
# An error along it that shrinks by no better factor a step does not die out.
_SLOWEST_DECAY = 1 - 1e-7
# The weight on the logarithm of the observer's time constant. Without a disturbance, the best observer would
# all but ignore its sensors.
SLOWNESS_WEIGHT = 0.02


class Prediction(NamedTuple):
    """A step's error before the measurement, ``A e + centres[i] + generators[i] @ b``; see `ErrorStep`."""

    A: Array
    centres: Array
    generators: Array
    sources: Indices
    targets: Indices
    # The A of every vertex model.
    models: Array

    @property
    def covariance(self) -> Array:
        disturbances = np.concatenate([self.centres[:, :, None], self.generators], axis=2)
        return np.asarray(max(disturbances @ disturbances.transpose(0, 2, 1), key=np.trace))


class Estimation(NamedTuple):
    """An observer's task: ``y = C x + v`` with ``|v| <= noise``, and ``|e| <= start`` at first."""

    predictions: Sequence[Prediction]
    C: Array
    noise: Array
    start: Array
    rounding: Array


class ObserverDesign(NamedTuple):
    """A gain for each prediction, and the errors that they leave."""

    gains: list[Array]
    errors: ErrorSet


def unseen_direction(A: Array, C: Array) -> Array | None:
    """Return a direction that C never sees and that A does not shrink, if there is one."""
    from scipy.linalg import null_space

    lengths = np.linalg.norm(C, axis=1)
    hidden = (
        null_space(C[lengths > 0] / lengths[lengths > 0, None], _UNOBSERVABLE_SHARE)
        if lengths.any()
        else np.eye(len(A))
    )
    while hidden.shape[1]:
        _, sizes, directions = np.linalg.svd(A @ hidden - hidden @ (hidden.T @ A @ hidden))
        if sizes[0] <= _UNOBSERVABLE_SHARE * np.linalg.norm(A, 2):
            rates, vectors = np.linalg.eig(hidden.T @ A @ hidden)
            worst = hidden @ vectors[:, np.abs(rates).argmax()]
            return (
                (worst / worst[np.abs(worst).argmax()]).real
                if np.abs(rates).max() >= _SLOWEST_DECAY
                else None
            )
        hidden = hidden @ directions[sizes <= _UNOBSERVABLE_SHARE * np.linalg.norm(A, 2)].T
    return None


def innovation_bound(problem: Estimation, prediction: Prediction, errors: ErrorSet) -> Array:
    """Return a bound on each measurement's distance from its prediction, noise aside."""
    C = problem.C
    disturbances = np.abs(prediction.centres @ C.T) + np.abs(C @ prediction.generators).sum(axis=2)
    return np.asarray(errors.extent(C @ prediction.A) + disturbances.max(axis=0))


class ExcessNorm(NamedTuple):
    """A norm in which an error beyond the bound shrinks by `decay` a step, under every model.

    It is at least ``||inverse @ e||``, which is at least the error in radii of the ball, and at most
    `overshoot` times that. Under the nominal model alone it shrinks by `nominal_decay`, which is below 1.
    """

    inverse: Array
    overshoot: float
    decay: float
    nominal_decay: float

    def largest(self, matrices: Array) -> float:
        """Bound the most that any of the matrices stretches an error."""
        seen = self.inverse @ matrices @ np.linalg.inv(self.inverse)
        return self.overshoot * float(np.linalg.norm(seen, 2, axis=(1, 2)).max())


def excess_norm(problem: Estimation, design: ObserverDesign) -> ExcessNorm:
    """Return the norm with the least decay of those tried. Its decay is 1 or more if none is proved."""
    gains, errors = design
    n, (nominal, overshoot) = len(problem.start), errors.contraction()
    norm = ExcessNorm(np.asarray(np.linalg.inv(errors.ball), float), overshoot, nominal, nominal)
    steps, changes = [], []
    for own, gain in zip(problem.predictions, gains, strict=True):
        kept, corrected = np.eye(n) - gain @ problem.C, _corrected(problem, own, gain)
        steps += [corrected._replace(matrix=kept @ A) for A in own.models]
        changes += list(kept @ (own.models - own.A))
    norms = [norm._replace(decay=nominal + norm.largest(np.array(changes)))]
    for fitted in (False, True) if len(steps) > len(gains) else ():
        with suppress(np.linalg.LinAlgError, ValueError), np.errstate(all="ignore"):
            ball = _ball(steps) if fitted else errors.ball
            if (robust := ErrorSet(steps, problem.start, ball, quick=True)).proved:
                decay, overshoot = robust.contraction()
                inverse = np.linalg.inv(ball) * np.linalg.norm(norm.inverse @ ball, 2)
                norms.append(ExcessNorm(inverse, overshoot, decay, decay))
    return min(norms, key=lambda norm: norm.decay)


def best_design(problem: Estimation) -> ObserverDesign | None:
    """Return the tried design that has the least errors and corrections; None if none is proved.

    Those that are proved to recover from a missed measurement come before all others.
    """
    candidates = list(_kalman_gains(problem))
    # Branching paths are costly to follow, and a few of them mostly suffice to rank the gains.
    for quick in (True, False) if len(problem.predictions) > 1 else (False,):
        designs = [design for gains in candidates if (design := proved_design(problem, gains, quick=quick))]
        recovering = [design for design in designs if excess_norm(problem, design).decay < 1]
        best, least = None, np.inf
        for design in recovering or designs:
            if (loss := _loss(problem, design)) < _CLEAR_IMPROVEMENT * least:
                best, least = design, loss
        if best:
            return (proved_design(problem, best.gains) or best) if quick else best
    return None


def proved_design(
    problem: Estimation, gains: list[Array], ball: Array | None = None, *, quick: bool = False
) -> ObserverDesign | None:
    """Return the design with these gains; None if no bound on its errors is proved."""
    steps = [_corrected(problem, *pair) for pair in zip(problem.predictions, gains, strict=True)]
    with suppress(np.linalg.LinAlgError, ValueError), np.errstate(all="ignore"):
        if (
            errors := ErrorSet(steps, problem.start, _ball(steps) if ball is None else ball, quick=quick)
        ).proved:
            return ObserverDesign(gains, errors)
    return None


def _loss(problem: Estimation, design: ObserverDesign) -> float:
    gains, errors = design
    corrections = [
        np.abs(gain) @ (innovation_bound(problem, prediction, errors) + problem.noise)
        for prediction, gain in zip(problem.predictions, gains, strict=True)
    ]
    sizes = errors.extent(np.eye(len(problem.start))) + _CORRECTION_WEIGHT * np.max(corrections, axis=0)
    return float(sizes.sum() * (1 - SLOWNESS_WEIGHT * np.log(1 - errors.rate)))


def _corrected(problem: Estimation, prediction: Prediction, gain: Array) -> ErrorStep:
    kept = np.eye(len(gain)) - gain @ problem.C
    own = np.hstack(
        [gain * problem.noise, np.diag(problem.rounding + np.abs(gain @ problem.C) @ problem.rounding)]
    )
    generators = np.array([np.hstack([kept @ disturbances, own]) for disturbances in prediction.generators])
    return ErrorStep(
        kept @ prediction.A, prediction.centres @ kept.T, generators, prediction.sources, prediction.targets
    )


def _kalman_gains(problem: Estimation) -> Iterator[list[Array]]:
    from scipy.linalg import solve_discrete_are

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


def _ball(steps: Sequence[ErrorStep]) -> Array:
    """Return an ellipsoid of about the errors' shape, which a lone step contracts."""
    from scipy.linalg import solve_discrete_lyapunov

    disturbances = np.hstack([generators for step in steps for generators in step.generators])
    Q = disturbances @ disturbances.T / (np.sum(disturbances**2) or 1.0) + 1e-3 * np.eye(len(disturbances))
    if len(steps) == 1:
        rate = (1 + np.abs(np.linalg.eigvals(steps[0].matrix)).max()) / 2
        shape = solve_discrete_lyapunov(steps[0].matrix / rate, Q)
    else:
        shape = Q
        for _ in range(_RECURSION_ROUNDS):
            shape = Q + np.mean([step.matrix @ shape @ step.matrix.T for step in steps], axis=0)
        # Steps that the transitions never repeat may well grow.
        shape = shape if np.trace(shape) < 1e6 else Q
    return np.linalg.cholesky((shape + shape.T) / 2)
