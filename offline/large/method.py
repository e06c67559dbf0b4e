"""The first-order search from end to end: a safe family, then growth of each mode's own set."""

from dataclasses import replace

import numpy as np

from ...model.options import SetsOptions
from ..centers import deep_centers
from ..ellipsoid.family import Family, Feedback
from ..model import Model
from .lagrangian import sizes_of
from .lyapunov import lyapunov_family
from .memory import family_bytes, first_order_bytes, program_bytes, require_memory
from .multipliers import improved, is_safe
from .quotient import Quotient, quotient_of

# Past either of these, semidefinite programs are slower, and only the second choice.
_MOST_STATES_FOR_PROGRAMS = 32
_MOST_BYTES_FOR_PROGRAMS = 2e9
# The rounds of the method of multipliers: enough to converge, and the fewest that gain anything.
_FULL_ROUNDS = 20
_FEWEST_ROUNDS = 8
# Growth regroups the modes at most this often, since later passes gain little.
_MOST_PASSES = 3
# Growth's budget in rounds * edges * (states + overhead)^3, which takes about ten seconds.
_FIRST_ORDER_BUDGET = 8e7
_EDGE_OVERHEAD = 20
# At any size, growth may tell this many edges apart, which covers a short countdown.
_FEWEST_EDGES = 8
# Modes share a set if they differ only in rows this many of its radii away, which growth seldom reaches.
_FAR_RADII = 2.0
# In the log of each semi-axis. Equal weights would otherwise give up one mode's set to favour many others.
_MOST_SHRINKAGE = 0.1


def prefers_first_order(model: Model, options: SetsOptions, program_rounds: int) -> bool:
    """Decide by the model alone, so that the sets do not depend on the memory that is free."""
    require_memory(family_bytes(model), f"the sets of {len(model.nodes)} modes", "use fewer modes or states")
    if options.solver != "auto" or not _is_served(model):
        return False
    large = model.nodes[0].dimension > _MOST_STATES_FOR_PROGRAMS
    return large or program_bytes(_programmed(model, program_rounds), "auto") > _MOST_BYTES_FOR_PROGRAMS


def require_memory_for_programs(model: Model, solver: str, rounds: int) -> None:
    """Refuse semidefinite programs that would not fit, and say why the first-order search is no way out."""
    if solver != "auto":
        advice = 'solver = "auto" uses a first-order search, which needs far less'
    elif _is_served(model):
        advice = "the first-order search, which needs far less, found no sets; loosen the constraints"
    else:
        advice = "use fewer modes or states"
    require_memory(program_bytes(_programmed(model, rounds), solver), "the semidefinite programs", advice)


def _programmed(model: Model, rounds: int) -> Model:
    """Return the largest model that programs are solved on. Without growth, one set may serve all modes."""
    return merged[0] if not rounds and (merged := model.merged()) else model


def _is_served(model: Model) -> bool:
    """Say whether the modes have equally many states, and volume is the objective."""
    return len({node.dimension for node in model.nodes}) == 1 and not model.nodes[0].added


def first_order_start(model: Model, margin: float) -> Family | None:
    """Return a safe family, with one ellipsoid for all modes if that is found; or None."""
    groupings = []
    if merged := model.merged():
        groupings.append(Quotient(merged[0], [0] * len(model.nodes), merged[1]))
    if len(model.nodes) > 1:
        groupings.append(quotient_of(model, model.boxes, np.inf, np.inf))
    for grouping in groupings:
        reduced = grouping.model
        require_memory(first_order_bytes(reduced), "the search", "use fewer modes or states")
        guess = _first_guess(reduced)
        to_beat = guess.size(reduced) if is_safe(reduced, guess, margin) else -np.inf
        better = improved(reduced, guess, margin, _FULL_ROUNDS, to_beat)
        if better or np.isfinite(to_beat):
            return grouping.expanded(better or guess)
    return None


def _first_guess(model: Model) -> Family:
    """Give each mode the best ellipsoid for the nominal model of one of its loops, or else its box."""
    centers = deep_centers(model)
    sets, laws = list(centers.frames), []
    for edge, offset in zip(model.edges, centers.offsets, strict=True):
        p = edge.G.shape[1]
        laws.append(Feedback(offset, np.zeros(edge.B.T.shape), 0.9, np.full(p, 0.05) / p))
    loops = {edge.source: e for e, edge in enumerate(model.edges) if edge.source == edge.target}
    for q, e in loops.items():
        alone = Model([model.nodes[q]], [replace(model.edges[e], source=0, target=0, others=())])
        if family := lyapunov_family(alone):
            sets[q], laws[e] = family.sets[0], family.laws[0]
    return Family(sets, laws)


def first_order_growth(model: Model, start: Family, margin: float, rounds: int | None) -> Family:
    """Return a larger safe family, or `start`. Given `rounds`, there is no budget."""
    if rounds == 0 or not _is_served(model):
        return start
    models = max(len(edge.models) for edge in model.edges)
    edge_cost = (model.nodes[0].dimension + _EDGE_OVERHEAD) ** 3 * models
    affordable = max(_FIRST_ORDER_BUDGET / edge_cost, _FEWEST_ROUNDS * _FEWEST_EDGES)
    most_edges = np.inf if rounds else max(affordable / _FULL_ROUNDS, _FEWEST_EDGES)
    family, classes = start, 1
    # A set that has grown may come near rows that were far, and then its modes part.
    for _ in range(_MOST_PASSES):
        grouping = quotient_of(model, family.sets, _FAR_RADII, most_edges)
        reduced = grouping.model
        count = rounds or min(int(affordable / len(reduced.edges)), _FULL_ROUNDS)
        if len(reduced.nodes) <= classes or (not rounds and count < _FEWEST_ROUNDS):
            break
        require_memory(first_order_bytes(reduced), "growth", "set rounds = 0")
        floors = sizes_of(grouping.restricted(start)) - _MOST_SHRINKAGE * model.nodes[0].dimension
        larger = improved(reduced, grouping.restricted(family), margin, count, family.size(model), floors)
        if larger is None:
            break
        family, classes = grouping.expanded(larger), len(reduced.nodes)
    return family
