"""Solving one of the ellipsoid programs, and measuring what comes back."""

from typing import NamedTuple

import numpy as np

from .ellipsoid_programs import EllipsoidProgram
from .family import Family, Margins, margins_of, shortfall
from .solvers import Solver


class Attempt(NamedTuple):
    """A family with its measured margins. It is safe when its `shortfall` is 0."""

    family: Family
    measured: Margins
    shortfall: float
    objective: float


def attempt(posed: EllipsoidProgram, solver: Solver, persist: bool = True) -> Attempt | None:
    """Return the first safe answer, or else the nearest to safe. With a penalty, any answer will do."""
    best = None
    for x in solver.answers(posed.program, persist):
        try:
            with np.errstate(all="ignore"):
                family = posed.family(x)
                measured = margins_of(posed.model, family)
        except np.linalg.LinAlgError:
            continue
        found = Attempt(family, measured, shortfall(measured, posed.margins), posed.program.value(x))
        if best is None or found.shortfall < best.shortfall:
            best = found
        if not found.shortfall or posed.penalty:
            break
    return best
