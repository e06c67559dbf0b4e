"""The regulators that steer a best effort, and that hold the plant to a plan where the laws cannot."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag

from ...schema import Map
from ...values import Array

# Rounds of its Riccati recursion. The gain need only be stabilising, not optimal.
_STEERING_RICCATI_ROUNDS = 60
# Its cost-to-go is capped here, since that of a plant which cannot be stabilised would overflow.
_LARGEST_COST_TO_GO = 1e6


def lqr_gain(step: Array, cost_to_go: Array, effort: float) -> Array:
    """Return the gain for [A B], or for a stack of them."""
    A, B = np.split(step, [step.shape[-2]], axis=-1)
    return np.asarray(
        -np.linalg.solve(effort * np.eye(B.shape[-1]) + B.mT @ cost_to_go @ B, B.mT @ cost_to_go @ A)
    )


def state_weight(rays: Array) -> Array:
    """Weigh all states alike, but for the offsets along the rays, which may go wherever they will."""
    weights = np.ones(rays.shape[1])
    weights[[np.flatnonzero(ray)[-1] for ray in rays]] = 0.0
    return np.diag(weights)


def costs_to_go(nominal: Sequence[Map], following: Sequence[int], weight: Array, effort: float) -> Array:
    """Return each mode's LQR cost along the nominal signals, given its nominal step and where that leads."""
    steps = np.array([step.matrix for step in nominal])
    n = steps.shape[1]
    P = np.tile(weight, (len(steps), 1, 1))
    for _ in range(_STEERING_RICCATI_ROUNDS):
        K = lqr_gain(steps, P[following], effort)
        closed = steps[:, :, :n] + steps[:, :, n:] @ K
        P = weight + effort * K.mT @ K + closed.mT @ P[following] @ closed
        # A plant that cannot be stabilised would overflow.
        P /= np.maximum(
            np.abs(P).max(axis=(1, 2), keepdims=True) / (_LARGEST_COST_TO_GO * max(effort, 1.0)), 1.0
        )
    return np.asarray((P + P.mT) / 2)


def stage_hessian(on_states: Array, effort: float, inputs: int) -> Array:
    return np.asarray(2 * block_diag(on_states, effort * np.eye(inputs)))
