"""The proof that sets are invariant: exact rational arithmetic on the very floats that are stored.

No solver takes part. Floats only guess multipliers, and a wrong guess can only make the check fail.
"""

from collections.abc import Callable, Iterator, Mapping
from fractions import Fraction
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np

from ..errors import CertificateError
from ..model.system import Edge, System
from ..sets.kinds import Region
from ..sets.laws import Law
from ..tolerances import MARGINAL_SLACK
from .check import Check
from .ellipsoids import EllipsoidCheck
from .maps import exact_maps
from .plant import ProvedPlant
from .polytopes import PolytopeCheck
from .rays import rays_hold_exactly
from .slack import ROUNDING

__all__: list[str] = []

Grade = Literal["exact", "marginal"]
_CHECKS: Mapping[str, Callable[[ProvedPlant, Any], Check[Any]]] = {
    "ellipsoid": EllipsoidCheck,
    "polytope": PolytopeCheck,
}
_FAULTS_SHOWN = 5


class Verdict(NamedTuple):
    """The grade, whether its slack is shown not to grow, and the sets and laws as checked, to be used."""

    grade: Grade
    lasting: bool
    sets: dict[str, Region]
    laws: dict[tuple[str, str], Law]
    # False if the rays hold only to rounding, which the grade of the bounded sets leaves out.
    exact_rays: bool = True


def certify(plant: ProvedPlant, sets: Mapping[str, Region], laws: Mapping[tuple[str, str], Any]) -> Verdict:
    """Return the verdict on the sets, or raise CertificateError naming what fails. They are the core's."""
    kind = next(iter(sets.values())).kind
    try:
        with np.errstate(all="ignore"):
            exact_rays = rays_hold_exactly(plant)
            verdict = _verdict(plant.system, _CHECKS[kind](plant, sets), sets, laws)
            return verdict._replace(exact_rays=exact_rays)
    except OverflowError:
        raise CertificateError("the sets fail the check: they reach past the range of a float") from None


def _verdict(
    system: System, check: Check[Any], sets: Mapping[str, Region], given: Mapping[tuple[str, str], Any]
) -> Verdict:
    inside = _holds({f"mode {mode}": partial(check.mode_faults, mode) for mode in system.modes})
    steps = exact_maps(system)
    laws: Mapping[Edge, Any] = {
        edge: check.usable_law(edge, given[edge.source, edge.signal]) for edge in steps
    }
    kept = _holds({str(edge): partial(check.edge_faults, edge, steps[edge], laws[edge]) for edge in steps})
    map_error = max(step.mismatch for maps in steps.values() for step in maps)
    # Sets that miss invariance still last if the miss is proved not to grow, perhaps after a repair.
    lasts = map_error <= ROUNDING
    if lasts and not kept:
        repaired = check.lasting(steps, laws)
        lasts = repaired is not None
        sets, laws = repaired or (sets, laws)
    return Verdict(
        "exact" if inside and kept and not map_error else "marginal",
        lasts,
        dict(sets),
        {(edge.source, edge.signal): law for edge, law in laws.items()},
    )


def _holds(conditions: Mapping[str, Callable[[Fraction], Iterator[str]]]) -> bool:
    """Return whether every condition holds with no slack; raise if one fails even with the marginal slack."""
    exact, faults = True, []
    for subject, find_faults in conditions.items():
        if next(find_faults(Fraction(0)), None):
            exact = False
            if fault := next(find_faults(Fraction(MARGINAL_SLACK)), None):
                faults.append(f"{subject}: {fault}")
        if len(faults) == _FAULTS_SHOWN:
            break
    if faults:
        raise CertificateError("the sets fail the check:\n  " + "\n  ".join(faults))
    return exact
