"""Choosing an observer: its gains, the limits on the mismatch, and the margin for a missed measurement."""

from typing import Any

import numpy as np

from ...certificate.observer.design import ObserverDesign, excess_norm, innovation_bound, proved_design
from ...certificate.observer.estimate_system import estimate_modes
from ...certificate.observer.observer import Observer
from ...certificate.plant import ProvedPlant
from ...core.augmentation import Augmentation
from ...core.mismatch import Mismatch
from ...core.sensed_plant import Estimation, SensedPlant
from ...errors import InputError
from ...sets.gains import ObserverChoices
from .kalman import kalman_gains

# A correction of the estimate disturbs the plan for some steps, so it counts more than an error.
_CORRECTION_WEIGHT = 2.0
# The weight on the logarithm of the observer's time constant. Without a disturbance, the best observer would
# all but ignore its sensors.
SLOWNESS_WEIGHT = 0.02
# A later gain wins only below this share of the best loss, so that every machine makes the same choice.
_CLEAR_IMPROVEMENT = 0.995
# A limit must be this many times the estimation error, or little of it is left after tightening.
_ERRORS_PER_LIMIT = 2.0
# A wider limit makes a larger error, so widening goes this much further than was needed.
_WIDENING = 1.2
# Each widening designs the observer again.
_MOST_WIDENINGS = 2
# The limits allow for errors this much larger, so that a missed measurement is forgotten in finite time.
_SPARE_ERROR = 0.02
# A state with next to no error may give up this share of its scale for the same purpose.
_SPARE_SCALE = 2e-4


def observed_plant(own: Augmentation) -> ProvedPlant:
    """Return the plant with no tube, and with an observer if it has sensors."""
    sensed = own.sensed_plant(feeds_forward=False)
    return ProvedPlant(own.user, own.rays, _default_choices(sensed) if sensed else None)


def _default_choices(plant: SensedPlant) -> ObserverChoices:
    """Choose the gains for the estimate's own sake, with no tube in view."""
    mismatch = plant.mismatch()
    design = _best(plant, mismatch)
    for _ in range(_MOST_WIDENINGS):
        needed = _ERRORS_PER_LIMIT * design.errors.extent(plant.on_errors(mismatch.rows))
        if (needed <= mismatch.half).all():
            break
        mismatch = mismatch._replace(half=np.maximum(mismatch.half, _WIDENING * needed))
        design = _best(plant, mismatch)
    return choices_of(plant, mismatch, design)


def _best(plant: SensedPlant, mismatch: Mismatch) -> ObserverDesign:
    if (design := _best_design(plant.estimation(mismatch))) is None:
        how = "along every path through the modes" if len(plant.groups) > 1 else "quickly enough"
        raise InputError(
            "sensors.measured",
            f"gives no observer whose error can be proved to die out {how}; measure more states",
        )
    return design


def _best_design(problem: Estimation) -> ObserverDesign | None:
    """Return the tried design that has the least errors and corrections; None if none is proved.

    Those that are proved to recover from a missed measurement come before all others.
    """
    candidates = list(kalman_gains(problem))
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


def _loss(problem: Estimation, design: ObserverDesign) -> float:
    gains, errors = design
    corrections = [
        np.abs(gain) @ (innovation_bound(problem, prediction, errors) + problem.noise)
        for prediction, gain in zip(problem.predictions, gains, strict=True)
    ]
    sizes = errors.extent(np.eye(len(problem.start))) + _CORRECTION_WEIGHT * np.max(corrections, axis=0)
    return float(sizes.sum() * (1 - SLOWNESS_WEIGHT * np.log(1 - errors.rate)))


def choices_of(plant: SensedPlant, mismatch: Mismatch, design: ObserverDesign) -> ObserverChoices:
    """Complete a design with its margin, in the user's units."""
    errors, C = design.errors, plant.on_errors(plant.C)
    rows = np.vstack([np.eye(plant.n), *(C @ plant.scaled(edges[0].A) for edges in plant.groups)])
    lengths = np.linalg.norm(rows @ errors.ball, axis=1)
    spare, lengths = _SPARE_ERROR * errors.extent(rows)[lengths > 0], lengths[lengths > 0]
    allowed = float(min((np.maximum(spare, _SPARE_SCALE) / lengths).min(), (spare / lengths).max()))
    gains = {
        name: gain * plant.scale[:, None]
        for samples, gain in zip(plant.samples, design.gains, strict=True)
        for name in samples
    }
    return ObserverChoices(gains, errors.ball * plant.scale[:, None], allowed, mismatch.chosen)


def blame_sensors(observer: Observer) -> None:
    """Raise an InputError that names the key at fault, if the error leaves no limits on the estimate."""
    if not (lack := estimate_modes(observer)[1]):
        return

    def suffices(**exact: Any) -> bool:
        better = SensedPlant(observer.plant.system, observer.C, sensors._replace(**exact))
        return not estimate_modes(Observer(better, _default_choices(better)))[1]

    sensors = observer.plant.sensors
    no_noise, no_error = 0 * sensors.noise, 0 * sensors.start_error
    if sensors.start_error.any() and suffices(start_error=no_error):
        raise InputError(
            "sensors.start_error",
            f"leaves no margin: {lack}; lower it, if the first estimate is known to be that good",
        )
    if sensors.noise.any() and suffices(noise=no_noise, start_error=no_error):
        also = "" if suffices(noise=no_noise) else ", and start_error too"
        raise InputError(
            "sensors.noise",
            f"leaves no margin: {lack}; lower it{also}, if the real sensors are known to be that good",
        )
    raise InputError(
        "sensors.measured",
        f"leaves no margin, whatever sensors.noise is: {lack}; measure more, "
        "or declare less uncertainty if the real plant is known to stay within the smaller bounds",
    )
