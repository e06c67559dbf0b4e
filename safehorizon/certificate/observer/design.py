"""What given gains leave of an observer's error, in scaled states. Floats guess the norms of the proof."""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ...core.sensed_plant import Estimation, Prediction
from ...values import Array
from .error_bounds import ErrorSet, ErrorStep

# Rounds of the Lyapunov recursion under switching. It need not converge.
_RECURSION_ROUNDS = 200


class ObserverDesign(NamedTuple):
    """A gain for each prediction, and the errors that they leave."""

    gains: list[Array]
    errors: ErrorSet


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


def _corrected(problem: Estimation, prediction: Prediction, gain: Array) -> ErrorStep:
    kept = np.eye(len(gain)) - gain @ problem.C
    own = np.hstack(
        [gain * problem.noise, np.diag(problem.rounding + np.abs(gain @ problem.C) @ problem.rounding)]
    )
    generators = np.array([np.hstack([kept @ disturbances, own]) for disturbances in prediction.generators])
    return ErrorStep(
        kept @ prediction.A, prediction.centres @ kept.T, generators, prediction.sources, prediction.targets
    )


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
