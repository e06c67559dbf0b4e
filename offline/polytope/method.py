"""The polytope method: the maximal sets, or smaller ones where those need too many facets."""

from contextlib import suppress

import numpy as np

from ...certificate.plant import ProvedPlant
from ...errors import CertificateError, NoSetsError
from ...geometry.polyhedra import hull
from ...model.options import SetsOptions
from ...sets.invariant import InvariantSets
from ...tolerances import LAW_MARGIN
from ..infeasibility.diagnosis import state_text
from ..model import Model
from .iteration import SMALL_CUT, Budget, Iteration, LimitError, NearMissError, Settings
from .rounding import certified
from .zero_margin import narrowed

# A little over the margin that the certificate looks for, so that it outlasts rounding.
_POLYTOPE_MARGIN = 1.1 * LAW_MARGIN
# Each cut goes this much deeper, so that an iteration that converges only in the limit passes it.
_OVERSHOOT = 3e-7
# The strides in turn. The steps are finer where the facets multiply.
_STRIDES = (*(4.0**power for power in range(10, 1, -1)), 8.0, 4.0, 2.0, 1.0)
# If even this stride needs too many facets, so would those below it.
_SHORT_STRIDE = 4.0
# A shorter stride is quick while the sets have fewer facets than this.
_FEW_FACETS = 80
# It is worth more facets if the last one gained the given share of the sets' radius.
_MANY_FACETS = 250
_STRIDE_GAIN = 0.03
# The strides' budget in vertices, a few seconds' worth. Past the given edges it grows with them.
_VERTEX_BUDGET = 6e5
_BUDGETED_EDGES = 8
# In the Popov-Belevitch-Hautus test, an input with less effect than this has none.
_UNCONTROLLABLE = 1e-8


def polytope_sets(plant: ProvedPlant, model: Model, options: SetsOptions) -> InvariantSets:
    """Return the maximal polytopes, less a margin wherever the system has one to give."""
    return _finished(plant, _converged(narrowed(model), options, 1.0, Budget()))


def coarse_polytope_sets(
    plant: ProvedPlant, model: Model, options: SetsOptions, effort: float = 1.0
) -> InvariantSets:
    """Return the maximal polytopes if they are simple, or else those of the shortest quick stride.

    All strides share one budget of work, which `effort` multiplies.
    """
    found: list[Iteration] = []
    model = narrowed(model)
    longest = _longest_stride(model)
    budget = Budget(effort * _VERTEX_BUDGET * max(len(model.edges) / _BUDGETED_EDGES, 1.0))
    for stride in (stride for stride in _STRIDES if stride <= longest):
        try:
            found.append(_converged(model, options, stride, budget))
        except NoSetsError as error:
            limited = isinstance(error, LimitError)
            if not found and (stride == 1 or budget.left < 0 or (limited and stride <= _SHORT_STRIDE)):
                raise
            if found and limited:
                break
            continue
        gaining = len(found) == 1 or _log_radius(found[-1]) - _log_radius(found[-2]) > _STRIDE_GAIN
        most = _MANY_FACETS if gaining else _FEW_FACETS
        if found[-1].facets > most and not _missed(found[-1]):
            break
    # Where a facet has no margin, rounding can spoil one stride's sets and spare another's.
    for iteration in reversed(found[1:]):
        with suppress(CertificateError):
            if (sets := _finished(plant, iteration)).lasting:
                return sets
    return _finished(plant, found[0])


def _longest_stride(model: Model) -> float:
    """Return the stride past which no sets are worth seeking.

    A longer one crosses the box several times even in the slowest direction, or turns an eigenvalue that no
    input moves into an unstable one: ``|1 + M (l - 1)| > 1`` for ``M > 2 Re(1 - l) / |1 - l|^2``.
    """
    loops = [edge for edge in model.edges if edge.source == edge.target]
    longest = 4 / model.slowest_rate if loops else 1.0
    for edge in Model(model.nodes, loops).seen_from(model.boxes).edges:
        for A, B, _, _ in edge.models:
            change = np.eye(len(A)) - A
            for rate in np.linalg.eigvals(change):
                reach = np.linalg.svdvals(np.hstack([change - rate * np.eye(len(A)), B])).min()
                if reach < _UNCONTROLLABLE * abs(rate) and abs(rate) > _UNCONTROLLABLE:
                    longest = min(longest, 2 * rate.real / abs(rate) ** 2)
    return max(longest, 1.0)


def _converged(model: Model, options: SetsOptions, stride: float, budget: Budget) -> Iteration:
    """Iterate. At stride 1, a slow iteration gets more overshoot, and a system without slack no margin."""
    attempts = [(_POLYTOPE_MARGIN, _OVERSHOOT)]
    if stride == 1:
        attempts += [(_POLYTOPE_MARGIN, SMALL_CUT), (0.0, 0.0)]
    for count, (margin, overshoot) in enumerate(attempts, 1):
        settings = Settings(margin, overshoot, stride, options.max_iterations, options.max_facets)
        iteration = Iteration(model, settings, budget)
        try:
            iteration.converge()
            break
        except NearMissError:
            if count == len(attempts):
                raise
    return iteration


def _finished(plant: ProvedPlant, plain: Iteration) -> InvariantSets:
    if missed := _missed(plain):
        raise NoSetsError(missed)
    return certified(plant, plain)


def _missed(iteration: Iteration) -> str | None:
    """Name a state that a set must hold and does not."""
    for node, local, cell in zip(iteration.model.nodes, iteration.local.nodes, iteration.cells, strict=True):
        for point in node.contain[(local.contain @ cell.H.T > cell.h + 1e-12).any(axis=1)]:
            return f"the largest set of mode {node.name} does not hold the state {state_text(point)}"
    return None


def _log_radius(iteration: Iteration) -> float:
    points = [cell.vertices for cell in iteration.cells]
    return float(
        np.mean([np.log(hull(p).volume if p.shape[1] > 1 else np.ptp(p)) / p.shape[1] for p in points])
    )
