"""The default method: start from a convex program, then grow all the ellipsoids together."""

import numpy as np

from ..errors import NoSetsError
from ..options import SetsOptions
from ..sets import InvariantSets
from ..system import System
from .centers import consistent_centers
from .cvxpy_solvers import solve_with_cvxpy
from .ellipsoid_programs import EllipsoidProgram, GrowthProgram, ShapeProgram
from .family import REQUIRED_MARGIN, Family, certified, margins_of, uniform_margins
from .model import model_of


def ellipsoid_sets(system: System, options: SetsOptions) -> InvariantSets:
    model = model_of(system, options)
    margins = uniform_margins(model, 3e-6)

    def solved(posed: EllipsoidProgram) -> Family | None:
        x = solve_with_cvxpy(posed.program, "clarabel")
        if x is None:
            return None
        found = posed.family(x)
        return found if np.concatenate([*margins_of(model, found).values()]).min() > REQUIRED_MARGIN else None

    centers = consistent_centers(model)
    disturbed = any(step.G.size for step in model.steps)
    multipliers = [0.9] * len(model.steps) if disturbed else None
    family = centers and solved(ShapeProgram(model, *centers, margins, multipliers))
    if not family:
        raise NoSetsError("no start was found")
    for _ in range(30 if options.rounds is None else options.rounds):
        grown = solved(GrowthProgram(model, family, margins))
        if grown is None or grown.size(model) < family.size(model) + 1e-4:
            break
        family = grown
    return certified(system, model, family, "ellipsoid")
