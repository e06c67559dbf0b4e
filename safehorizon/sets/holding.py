"""The same sets with laws that hold some inputs steady, so that a limit may pin those for ever."""

from collections.abc import Sequence

import numpy as np

from ..errors import SafeHorizonError
from ..geometry.polyhedra import split_bounds
from ..model.system import edges_of
from .invariant import InvariantSets, law_of, plant_of, region_of
from .kinds import KINDS


def holding(sets: InvariantSets, names: Sequence[str]) -> InvariantSets:
    """Return the sets with no feedback on the named inputs, if the certificate proves that. Else as they are.

    A plant under uncertainty always needs its feedback.
    """
    plant, edges = plant_of(sets), edges_of(plant_of(sets).system)
    held = [i for i, name in enumerate(sets.system.inputs) if name in names]
    if not held or not sets.robust or any(edge.G.size or len(edge.models) > 1 for edge in edges):
        return sets
    regions = {mode: region_of(sets, mode) for mode in sets.system.modes}
    kind, laws = KINDS[next(iter(regions.values())).kind], {}
    for edge in edges:
        if max(held) >= edge.B.shape[1]:
            return sets
        here, there = (kind.center_and_rows(regions[mode])[0] for mode in (edge.source, edge.target))
        steady = np.linalg.lstsq(edge.B, there - edge.A @ here - edge.c)[0]
        steady = np.clip(steady, *split_bounds(edge.input)[:2])
        laws[edge.source, edge.signal] = kind.holding_law(law_of(sets, edge), held, steady[held])
    try:
        found = InvariantSets(plant, regions, laws, sets.method)
    except SafeHorizonError:
        return sets
    return found if found.lasting and found.certificate in ("exact", sets.certificate) else sets
