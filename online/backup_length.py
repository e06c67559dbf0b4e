"""The backup trajectory that a plant with moving limits gets by default."""

import numpy as np

from .. import limits
from ..core.scaling import units_of
from ..model.options import ControllerOptions
from ..model.system import edges_of
from ..sets.invariant import InvariantSets, plant_of

# The longest that is chosen, since the workspace and a step that needs it grow with it.
_LONGEST = 100
# A state that cannot cross its range has settled once it has gone this share of the way that it can.
_SETTLED = 0.9


def needed_backup(sets: InvariantSets, options: ControllerOptions) -> int:
    """Return the steps that the plant needs to get from one equilibrium to another.

    That is twice the time in which full inputs take the slowest state from the middle of its range to its
    edge: once to get going, and once to come to rest. Any edge will do, since a backup needs them all alike.
    """
    system = plant_of(sets).system
    edge, (of_modes, of_edges) = edges_of(system)[0], units_of(system)
    if edge.A.shape[0] != edge.A.shape[1]:
        return 0
    response, gone = edge.B * of_edges[0].scale, []
    with np.errstate(all="ignore"):
        for _ in range(_LONGEST):
            gone.append(np.abs(response).sum(axis=1) / of_modes[edge.source].scale)
            response = edge.A @ response
        travel = np.cumsum(gone, axis=0)
        steps = 1 + (travel >= np.fmin(1.0, _SETTLED * travel[-1])).argmax(axis=0).max()
    affordable = limits.HORIZON_ENTRIES // sum(edge.B.shape) ** 2 - options.horizon
    return max(min(2 * int(steps), _LONGEST, affordable), 0)
