"""The method of multipliers (Hestenes; Powell, 1969): rounds of rough minimisation, at a rising penalty."""

import numpy as np

from ...geometry.frames import thinnest
from ...values import Array
from .. import progress
from ..ellipsoid.family import Family, margins_of, shortfall, uniform_margins
from ..model import THINNEST, Model
from .lagrangian import Lagrangian, Multipliers, Terms
from .lyapunov import MOST_ITERATIONS

# The penalty rises from one that lets the sets move to one that leaves them safe.
_FIRST_PENALTY = 10.0
_LAST_PENALTY = 3e4
# The first rounds take only so many L-BFGS steps, since their multipliers change the most.
_FEWEST_ITERATIONS = 40
# Further rounds that only restore feasibility. A family that needs more is given up.
_MOST_RESTORATIONS = 8
# In the size over states^2, since a dear search must gain more. It ends if even an unsafe family gains less.
_LEAST_GAIN = 2e-5


def is_safe(model: Model, family: Family, margin: float) -> bool:
    return not shortfall(margins_of(model.fitted(family.sets), family), uniform_margins(model, margin))


def improved(
    model: Model,
    family: Family,
    margin: float,
    rounds: int,
    to_beat: float = -np.inf,
    floors: Array | None = None,
) -> Family | None:
    """Search from a family that need not be safe. Return the largest safe one above `to_beat`, or None.

    The rounds approach the optimum from outside, as the penalty rises. If the last is still unsafe,
    further rounds restore feasibility. No mode's size falls far below its entry in `floors`.
    """
    best, no_multipliers = None, Multipliers(*np.zeros((len(Multipliers._fields), 1)))
    terms = Terms(0.0, no_multipliers, np.full(len(model.nodes), -np.inf) if floors is None else floors, True)
    hopeless = to_beat + _LEAST_GAIN * model.nodes[0].dimension ** 2
    # Few rounds are asked for to save time, so they are also short.
    iterations = min(max(5 * rounds, _FEWEST_ITERATIONS), MOST_ITERATIONS)
    penalties = np.geomspace(_LAST_PENALTY, _FIRST_PENALTY, rounds)[::-1]
    for count, penalty in enumerate([*penalties, *[_LAST_PENALTY] * _MOST_RESTORATIONS], 1):
        try:
            lagrangian = Lagrangian(model, family, terms._replace(penalty=penalty))
            family, multipliers = lagrangian.minimized(iterations)
            size = family.size(model)
            if thinnest(model.boxes, family.sets) < THINNEST or size < hopeless:
                break
            safe = is_safe(model, family, margin)
        except np.linalg.LinAlgError:
            break
        progress.count_round()
        if safe and size > to_beat:
            best, to_beat = family, size
        if safe and count >= rounds:
            break
        growing = count < rounds
        terms = terms._replace(multipliers=multipliers if growing else no_multipliers, growing=growing)
    return best
