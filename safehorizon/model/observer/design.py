"""Choosing an observer: its gains, the limits on the mismatch, and the margin for a missed measurement."""

import numpy as np

from ...errors import InputError
from ..uncertainty.mismatch import Mismatch
from .choices import ObserverChoices
from .gain import ObserverDesign, best_design
from .sensed_plant import SensedPlant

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


def default_choices(plant: SensedPlant) -> ObserverChoices:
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
    if (design := best_design(plant.estimation(mismatch))) is None:
        how = "along every path through the modes" if len(plant.groups) > 1 else "quickly enough"
        raise InputError(
            "sensors.measured",
            f"gives no observer whose error can be proved to die out {how}; measure more states",
        )
    return design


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
