"""One set of units for all modes, in which errors are measured."""

from typing import NamedTuple

import numpy as np

from ..model.system import System
from ..values import Array
from .scaling import units_of

# The rounding of one update, as a fraction of a state's scale plus its distance from the origin.
_UPDATE_ROUNDING = 64 * float(np.finfo(float).eps)


class CommonUnits(NamedTuple):
    """The middle and the scale of (x, u), and the rounding of one update in scales."""

    shift: Array
    scale: Array
    rounding: Array


def common_units(system: System) -> CommonUnits:
    """The modes must have equally many states and inputs."""
    states, inputs = units_of(system)
    shift = np.append(*(np.mean([u.shift for u in part], axis=0) for part in (states.values(), inputs)))
    scale = np.append(*(np.max([u.scale for u in part], axis=0) for part in (states.values(), inputs)))
    scale = np.where(scale > 0, scale, 1.0)
    return CommonUnits(shift, scale, _UPDATE_ROUNDING * (1 + np.abs(shift) / scale))
