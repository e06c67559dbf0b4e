"""Choosing the gains of a tube and of its observer together. No proof rests on this.

The simplex method of Nelder and Mead (1965) tunes the weights of `weights.py` for the least
``sum(-log(1 - tightening / margin))`` over the limits, with small prices on width and on a slow observer.
"""

import warnings
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgWarning
from scipy.optimize import minimize

from ...certificate.tube.joint_system import ScaledGains, UncertainPlant
from ...core.mismatch import Mismatch
from ...values import Array
from .estimated_tightening import estimated_tightening
from .margins import THINNEST, limits_over_margins
from .observer import SLOWNESS_WEIGHT
from .weights import WeightedGains

# Narrower limits make a smaller tube, which lets them be narrower again. This many rounds get most of that.
_REFITS = 3
# Its first steps in a logarithm, which are about as long as those between the starts.
_FIRST_TUNING_STEP = 2.5
# The trials for each weight, which bound the time for a small plant.
_TRIALS_PER_WEIGHT = 40
# All trials times the squared number of states, which bounds it for a large one.
_MOST_TUNING_WORK = 100_000
# The tuning ends once its trials differ by this little in the objective.
_TUNING_TOLERANCE = 1e-4
# The weight on the logarithm of the shares that the tube takes of the states' margins. It keeps the tube thin
# where the margins are wide, since a plant in a long box may still have to work near a wall.
_DISTANCE_WEIGHT = 0.15
# The weight on the logarithm of its width in each state, so that it does not grow where no limit is near.
_WIDTH_WEIGHT = 0.01
# The weight on the logarithm of its width along limits that move. Their margins are unknown and may be small.
_MOVING_WEIGHT = 2.0
# A tube that takes less than this share of the margins, or of its greatest width, is worth nothing more.
_THIN_SHARE = 1e-2
# Past this share of a margin the objective's barrier is continued, so that gains which do not fit are ranked.
_FULL_SHARE = 0.95


class TunedGains(NamedTuple):
    """The gains, with the largest share of a margin that the tube takes, and that limit's row on (x, u)."""

    gains: ScaledGains
    mismatch: Mismatch
    share: float
    row: Array


def tuned_gains(plant: UncertainPlant, mismatch: Mismatch, moving: Array) -> TunedGains | None:
    """Return the best gains found, or None if none is stable.

    The limits on the mismatch become just so wide that their tightening leaves what is needed.
    The `moving` rows on (x, u) have limits that may come as close as they like, so they get a thin tube.
    """
    objective = _Objective(plant, mismatch, moving)
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore", category=LinAlgWarning):
        start = min(objective.weighted.starts(), key=objective)
        if not np.isfinite(objective(start)):
            return None
        states = plant.n + plant.estimated_count
        best, centred_on = _minimiser(objective, start, states), None
        # A thin tube may fit only away from the centre, as at the low speeds under a power limit.
        if len(moving) and (thin := objective.thinnest_misfit()) is not None:
            other = _Objective(plant, mismatch, moving, thin)
            found = _minimiser(other, min(other.weighted.starts(), key=other), states)
            if other(found) < objective(best):
                objective, best, centred_on = other, found, thin
        gains = objective.weighted.gains(best)
        if len(mismatch.rows):
            mismatch = _refitted(plant, gains, mismatch)
            objective = _Objective(plant, mismatch, moving, centred_on)
        shares = objective.shares_and_widths(gains)[0]
    if not len(shares):
        return TunedGains(gains, mismatch, 0.0, np.eye(plant.n + plant.m)[0])
    return TunedGains(gains, mismatch, float(shares.max()), objective.limits[shares.argmax()])


class _Objective:
    """What is minimised, as a function of the logarithms of the weights.

    The margins are those of the central equilibrium, or of the one that the tube of `centred_on` leaves.
    """

    def __init__(
        self,
        plant: UncertainPlant,
        mismatch: Mismatch,
        moving: Array,
        centred_on: ScaledGains | None = None,
    ) -> None:
        self._plant, self._mismatch_set = plant, plant.mismatch_set(mismatch)
        tightening = centred_on and partial(estimated_tightening, plant, centred_on, self._mismatch_set)
        self.limits = limits_over_margins(plant, mismatch, tightening)
        self.weighted = WeightedGains(plant, self.limits, self._mismatch_set)
        self._limits_on_states = ~self.limits[:, plant.user_state_count :].any(axis=1)
        scaled_states = np.eye(plant.user_state_count, plant.n + plant.m) / plant.units.scale
        scales = np.maximum(np.abs(moving) @ plant.units.scale, THINNEST)
        self._rows = np.vstack([self.limits, scaled_states, moving / scales[:, None]])
        # The A of each vertex model, if there is an observer.
        self._observed_models = None
        if plant.sensed:
            models = plant.distinct_edges[0].models
            self._observed_models = np.array([plant.sensed.scaled(model.A) for model in models])

    def __call__(self, logarithms: Array) -> float:
        try:
            value = self._of_gains(self.weighted.gains(logarithms))
        except (np.linalg.LinAlgError, ValueError):
            return np.inf
        return value if np.isfinite(value) else np.inf

    def shares_and_widths(self, gains: ScaledGains) -> tuple[Array, Array]:
        """Return the share of each limit's margin that the tube takes, and its other widths, scaled."""
        tightening = estimated_tightening(self._plant, gains, self._mismatch_set, self._rows)
        return tightening[: len(self.limits)], tightening[len(self.limits) :]

    def thinnest_misfit(self) -> ScaledGains | None:
        """Return the start whose tube is thinnest along the limits that move, unless it fits the margins."""
        starts = [self.weighted.gains(start) for start in self.weighted.starts() if np.isfinite(self(start))]
        states = self._plant.user_state_count
        thinnest = min(starts, key=lambda gains: self.shares_and_widths(gains)[1][states:].sum())
        return thinnest if (self.shares_and_widths(thinnest)[0] > _FULL_SHARE).any() else None

    def _of_gains(self, gains: ScaledGains) -> float:
        shares, widths = self.shares_and_widths(gains)
        # A limit has two sides, which count as one.
        total = _barrier(shares).sum() / 2
        widths, moving = np.split(widths, [self._plant.user_state_count])
        if len(moving):
            total += _MOVING_WEIGHT * np.log(_THIN_SHARE + moving).mean()
        total += _DISTANCE_WEIGHT * np.log(_THIN_SHARE**2 + shares[self._limits_on_states].sum())
        thin = THINNEST + _THIN_SHARE * widths.max()
        total += _WIDTH_WEIGHT * np.log(thin + widths).sum()
        if self._observed_models is not None:
            error_dynamics = (np.eye(len(gains.L)) - gains.L @ self._plant.C) @ self._observed_models
            slowest = np.abs(np.linalg.eigvals(error_dynamics)).max()
            total -= SLOWNESS_WEIGHT * np.log(max(1 - slowest, THINNEST))
        return float(total)


def _barrier(shares: Array) -> Array:
    """Return -log(1 - share), continued smoothly by a logarithm where the margin is nearly used up."""
    full = _FULL_SHARE
    within = -np.log(1 - np.minimum(shares, full))
    beyond = np.log(np.maximum(shares, full) / full) * full / (1 - full)
    return np.asarray(within + beyond)


def _minimiser(objective: _Objective, start: Array, states: int) -> Array:
    """Return the best weights found. A plant too large for a worthwhile number of trials keeps the start."""
    trials = min(_TRIALS_PER_WEIGHT * len(start), _MOST_TUNING_WORK // states**2)
    if trials <= 2 * len(start):
        return start
    simplex = np.vstack([start, start + _FIRST_TUNING_STEP * np.eye(len(start))])
    options = {
        "initial_simplex": simplex,
        "maxfev": trials,
        "fatol": _TUNING_TOLERANCE,
        "xatol": np.inf,
    }
    return np.asarray(minimize(objective, start, method="Nelder-Mead", options=options).x)


def _refitted(plant: UncertainPlant, gains: ScaledGains, mismatch: Mismatch) -> Mismatch:
    """Make each limit on the mismatch what the plant needs plus its tightening, which depends on it."""
    both_sides = np.vstack([mismatch.rows, -mismatch.rows])
    for _ in range(_REFITS):
        tightening = estimated_tightening(plant, gains, plant.mismatch_set(mismatch), both_sides)
        if np.isfinite(tightening).all():
            mismatch = mismatch._replace(half=mismatch.needed + tightening.reshape(2, -1).max(axis=0))
    return mismatch
