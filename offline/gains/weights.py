"""The gains that a vector of weights gives: an LQR feedback, its feedforward, and a Kalman gain."""

from itertools import product

import numpy as np
from scipy.linalg import solve_discrete_are

from ...certificate.tube.joint_system import ScaledGains, UncertainPlant
from ...certificate.tube.reachable_set import Zonotopes
from ...values import Array
from .kalman import LEAST_NOISE_VARIANCE, kalman_gain, row_lengths

# The tuning starts from the best of these logarithms of a weight on all inputs,
_START_INPUT_WEIGHTS = (-6.0, -3.0, 0.0, 3.0, 6.0, 9.0, 12.0)
# and of these on all noise.
_START_NOISE_WEIGHTS = (-6.0, -3.0, 0.0, 3.0, 6.0, 9.0)
# A logarithm is clipped to this, beyond which the Riccati equations lose their precision.
_LARGEST_LOG_WEIGHT = 18.0
# At a weight of 1, each state has a disturbance of this variance, relative to the largest that is declared.
_ISOTROPIC_VARIANCE = 1e-4


class WeightedGains:
    """The gains as a function of the logarithms of diagonal weights.

    The weights are, in order, those on the regulator's states and inputs, on the filter's disturbances and
    noise, and on the feedforward's inputs. `limits` are physical rows on (x, u).
    """

    def __init__(self, plant: UncertainPlant, limits: Array, mismatch: Zonotopes) -> None:
        self._plant = plant
        identity = np.eye(plant.n + plant.m)
        # A state that only holds a past input needs no weight of its own.
        states, inputs = identity[: plant.user_state_count], identity[plant.n :][plant.free_inputs]
        self._regulated = np.vstack([states, inputs, _joint_rows(plant, limits)])

        counts = [
            len(states),
            len(self._regulated) - len(states),
            plant.estimated_count,
            len(plant.C),
            1 if plant.measured.any() else 0,
        ]
        self._count = sum(counts)
        parts = np.split(np.arange(self._count), np.cumsum(counts)[:-1])
        _, self._on_inputs, self._on_disturbances, self._on_noise, self._on_feedforward = parts

        # The filter works with rows of C of unit length, and with covariances whose largest entry is 1.
        self._row_lengths = row_lengths(plant.C)
        process, noise = _process_covariance(plant, mismatch), (plant.noise / self._row_lengths) ** 2
        largest = np.concatenate([np.diag(process), noise, plant.start_error**2]).max(initial=0.0) or 1.0
        self._process_covariance, self._noise_variances = process / largest, noise / largest

    def starts(self) -> list[Array]:
        """Return a grid of one weight on all inputs and one on all noise, with the others at 1."""
        starts = []
        noise_weights = _START_NOISE_WEIGHTS if self._plant.sensed else (0.0,)
        for on_inputs, on_noise in product(_START_INPUT_WEIGHTS, noise_weights):
            logarithms = np.zeros(self._count)
            logarithms[self._on_inputs] = on_inputs
            logarithms[self._on_noise] = on_noise
            starts.append(logarithms)
        return starts

    def gains(self, logarithms: Array) -> ScaledGains:
        weights = np.exp(np.clip(logarithms, -_LARGEST_LOG_WEIGHT, _LARGEST_LOG_WEIGHT))
        K, F = self._regulator(weights[: len(self._regulated)], weights[self._on_feedforward])
        if self._plant.sensed is None:
            return ScaledGains(K, F, np.zeros((0, 0)))
        return ScaledGains(K, F, self._observer_gain(weights[self._on_disturbances], weights[self._on_noise]))

    def _regulator(self, weights: Array, feedforward_weight: Array) -> tuple[Array, Array]:
        """Return K = -inv(R + B'PB) (B'PA + S') and F = -inv(weight R + B'PB) B'P, for the LQR's P."""
        plant, n, free = self._plant, self._plant.n, self._plant.free_inputs
        K, F = np.zeros((2, plant.m, n))
        if not free.any():
            return K, F
        A, B = plant.A, plant.B[:, free]
        cost = self._regulated.T * weights @ self._regulated
        Q, S, R = cost[:n, :n], cost[:n, n:][:, free], cost[n:, n:][np.ix_(free, free)]
        P = solve_discrete_are(A, B, Q, R, s=S)
        K[free] = -np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A + S.T)
        if len(feedforward_weight):
            F[free] = -np.linalg.solve(R * feedforward_weight + B.T @ P @ B, B.T @ P)
        return K, F

    def _observer_gain(self, on_disturbances: Array, on_noise: Array) -> Array:
        """Return the steady Kalman gain for the weighted covariances."""
        estimated = self._plant.estimated_count
        A, C = self._plant.A[:estimated, :estimated], self._plant.C / self._row_lengths[:, None]
        W = self._process_covariance + np.diag(_ISOTROPIC_VARIANCE * on_disturbances)
        V = np.diag((self._noise_variances + LEAST_NOISE_VARIANCE) * on_noise)
        return kalman_gain(solve_discrete_are(A.T, C.T, W, V), C, V) / self._row_lengths


def _joint_rows(plant: UncertainPlant, limits: Array) -> Array:
    """Return up to m scaled limits that tie x and u, such as rate limits, one for each pattern of entries."""
    scaled = limits * plant.units.scale
    distinct = scaled[np.unique(np.abs(scaled) > 0, axis=0, return_index=True)[1]]
    on_both = distinct[:, : plant.n].any(axis=1) & distinct[:, plant.n :].any(axis=1)
    rows = distinct[on_both][: plant.m]
    return np.asarray(rows / np.abs(rows).max(axis=1, keepdims=True, initial=0.0))


def _process_covariance(plant: UncertainPlant, mismatch: Zonotopes) -> Array:
    """Return G G', for the generators G of the disturbances that are not measured and of the mismatch."""
    unmeasured = np.where(plant.measured[..., None], 0.0, plant.disturbance_columns).reshape(-1, plant.n)
    generators = np.hstack([unmeasured.T, *mismatch.generators])[: plant.estimated_count]
    return np.asarray(generators @ generators.T)
