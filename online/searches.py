"""The only searches that building a controller may start: for gains that no sets have brought.

They are imported late, so that any other controller loads nothing of the offline stage.
"""

from functools import lru_cache

from ..certificate.plant import ProvedPlant
from ..core.augmentation import augmented
from ..model.options import ControllerOptions
from ..model.system import System
from ..sets.invariant import InvariantSets, region_of


@lru_cache(maxsize=4)
def classical_plant(system: System) -> ProvedPlant:
    """Return the plant of classical MPC. A study builds many controllers, which share its observer."""
    if system.sensors is None:
        return ProvedPlant(system)
    from ..offline.gains.observer import observed_plant

    return observed_plant(augmented(system))


def sets_that_follow_limits(sets: InvariantSets, options: ControllerOptions) -> InvariantSets:
    """Return sets that can shrink to meet limits that move, or those that end a backup trajectory.

    Robust polytopes are maximal, and a backup alone does not replace them.
    """
    moving = options.limited_on_the_move(sets.system)
    is_ellipsoid = region_of(sets, next(iter(sets.system.modes))).kind == "ellipsoid"
    if not (options.slides and (moving or (options.backup and sets.robust and is_ellipsoid))):
        return sets
    from ..offline.gains.shrinking import for_moving_limits

    return for_moving_limits(sets, moving or sets.system.states)
