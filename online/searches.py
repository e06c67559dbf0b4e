"""The only searches that building a controller may start: for gains that no sets have brought.

They are imported late, so that any other controller loads nothing of the offline stage.
"""

from collections.abc import Sequence
from functools import lru_cache

from ..certificate.plant import ProvedPlant
from ..core.augmentation import augmented
from ..model.options import ControllerOptions
from ..model.system import System
from ..sets.invariant import InvariantSets


@lru_cache(maxsize=4)
def classical_plant(system: System) -> ProvedPlant:
    """Return the plant of classical MPC. A study builds many controllers, which share its observer."""
    if system.sensors is None:
        return ProvedPlant(system)
    from ..offline.gains.observer import observed_plant

    return observed_plant(augmented(system))


def sets_that_follow_limits(sets: InvariantSets, options: ControllerOptions) -> InvariantSets:
    """Return sets that can shrink to meet the limits that move, if the given ones cannot."""
    moving = options.limited_on_the_move(sets.system)
    return shrunk(sets, moving) if options.slides and moving else sets


def shrunk(sets: InvariantSets, along: Sequence[str]) -> InvariantSets:
    """Return nominal sets whose tube is thin along some quantities, or else the sets as they are."""
    from ..offline.gains.shrinking import for_moving_limits

    return for_moving_limits(sets, along)
