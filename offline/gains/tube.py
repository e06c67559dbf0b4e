"""From tuned gains to the choices that nominal sets keep."""

from typing import NamedTuple

import numpy as np

from ...certificate.observer.design import proved_design
from ...certificate.tube.joint_system import ScaledGains, UncertainPlant
from ...errors import NoSetsError
from ...geometry.polytope import combination_text
from ...sets.gains import ObserverChoices, TubeGains
from ...values import Array
from .observer import choices_of
from .tuning import tuned_gains


class NominalDesign(NamedTuple):
    """The choices for nominal sets, and in words how much of the tightest limit the tube takes."""

    observer: ObserverChoices | None
    tube: TubeGains
    verdict: str


def design_for_nominal_sets(plant: UncertainPlant, moving: Array) -> NominalDesign:
    """Choose the tube's gains and the observer's together, or raise NoSetsError."""
    if (tuned := tuned_gains(plant, plant.mismatch(), moving)) is None:
        raise NoSetsError("no feedback was found under which the tube settles")
    gains, row = _physical(plant, tuned.gains), tuned.row / np.abs(tuned.row).max()
    limited = combination_text(row * np.sign(row[row != 0][0]), plant.system.states + plant.system.inputs)
    taken = f"{tuned.share:.0%} of" if tuned.share < 2 else f"{tuned.share:.2g} times"
    verdict = f"the smallest tube found takes about {taken} the margin that {limited} has at equilibrium"
    mismatch = tuned.mismatch
    if plant.sensed is None:
        has_models = any(len(edge.models) > 1 for edge in plant.distinct_edges)
        return NominalDesign(None, gains._replace(mismatch=mismatch.chosen if has_models else None), verdict)
    if (design := proved_design(plant.sensed.estimation(mismatch), [tuned.gains.L])) is None:
        raise NoSetsError("the error of the tube's observer cannot be proved to die out")
    return NominalDesign(choices_of(plant.sensed, mismatch, design), gains, verdict)


def _physical(plant: UncertainPlant, gains: ScaledGains) -> TubeGains:
    feedback, feedforward = (
        gain * plant.input_scale[:, None] / plant.state_scale for gain in (gains.K, gains.F)
    )
    return TubeGains(feedback, feedforward)
