"""What the laws of a family have to spare, which decides how far it may shrink and shift."""

from typing import NamedTuple

import numpy as np

from ...model.system import Edge
from ...schema import Map
from ...tolerances import LAW_MARGIN
from .kinds import ScaledSets

# A smaller scale would bring the plan near the apex of its cone.
SMALLEST_SCALE = 1e-5
# These find how far the disturbance's box may grow, to a thousandth.
_ENLARGEMENT_BISECTIONS = 14
# Less margin than this may be an error of its measurement.
LEAST_MARGIN = 1e-9


class Tolerance(NamedTuple):
    """The share of the radius that every law spares, even with the disturbance enlarged so many times."""

    margin: float
    enlargement: float


def tolerance_of(sets: ScaledSets) -> Tolerance:
    cases, disturbed = distinct_cases(sets), sets.robust and sets.space.p > 0
    spare = spare_of(sets)
    if spare < LEAST_MARGIN:
        return Tolerance(0.0, 1.0 if disturbed else np.inf)
    margin, enlargement = min(spare, LAW_MARGIN) / 2, 1 / SMALLEST_SCALE
    for edge, step in cases:
        if disturbed and step.disturbance.any():
            enlargement = _largest_enlargement(sets, edge, step, 1 - margin, enlargement)
    return Tolerance(margin, enlargement if disturbed else np.inf)


def spare_of(sets: ScaledSets) -> float:
    """The share of the radius that every law spares, with the disturbance as it is."""
    disturbed = sets.robust and sets.space.p > 0
    return 1 - max(sets.image_radius(edge, step, float(disturbed)) for edge, step in distinct_cases(sets))


def distinct_cases(sets: ScaledSets) -> list[tuple[Edge, Map]]:
    """Return each model of each edge, but only one of those that have the same proof."""
    cases = {}
    for edge in sets.space.edges:
        for model in range(len(sets.models(edge))):
            step = sets.space.scaled_map(edge, model)
            parts = step.matrix, step.disturbance, sets.drift(edge, step), *sets.proof_parts(edge)
            cases[tuple(part.tobytes() for part in parts)] = edge, step
    return list(cases.values())


def _largest_enlargement(sets: ScaledSets, edge: Edge, step: Map, radius: float, most: float) -> float:
    """Return how many times the box may grow, up to `most`, while a step still ends within a radius."""
    if sets.image_radius(edge, step, most) <= radius:
        return most
    holds, fails = 1.0, most
    for _ in range(_ENLARGEMENT_BISECTIONS):
        trial = float(np.sqrt(holds * fails))
        holds, fails = (trial, fails) if sets.image_radius(edge, step, trial) <= radius else (holds, trial)
    return holds
