"""The first safe family of ellipsoids, from which growth proceeds."""

from bisect import bisect
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ...errors import NoSetsError
from ...geometry.frames import AffineFrame
from ..centers import Centers, deep_centers
from ..infeasibility.diagnosis import worst_condition
from ..model import THINNEST, Model
from ..progress import logged
from ..sdp.solvers import SolverChoice
from .family import Family, Margins, uniform_margins
from .programs import REACH, GrowthProgram, MeasuredFamily, Penalty, ShapeProgram, solve_for_family

# The grid of t. It is even in log(1 - t), since a slow plant needs a t near 1.
MULTIPLIERS = (0.1, 0.4, 0.7, *(1 - step / 10**power for power in range(1, 6) for step in (1, 0.3)), 0.999999)
# The exact penalty's prices, in turn. A high one is accurate, but a low one moves further.
_PRICES = (1e2, 1e3, 3e4)
# With no margin left, an answer must be accurate to 1e-9, and the error falls with the price.
MARGINAL_PRICES = (3e4, 3e5)
# The budget of a start, in pairs of programs that restore feasibility.
_MOST_REPAIRS = 40
# A family that misses by less may only lack slack, so smaller margins are tried.
_NEARLY_SAFE = 1e-4
# So many programs in a row reach any size that the caps allow.
_MOST_REFRAMINGS = 5


class Start(NamedTuple):
    """A safe family and the margins to keep. It is `marginal` if the system could not give them all."""

    family: Family
    margins: Margins
    marginal: bool = False


def find_start(model: Model, solver: SolverChoice, grid: Sequence[float] = MULTIPLIERS) -> Start:
    """Return a safe family, or raise NoSetsError naming the condition that was furthest from holding.

    Each phase runs only if those before it found nothing safe:

    1. fixed centres: one convex program, where the centres map onto each other and nothing disturbs them;
    2. an exact penalty: the limits may be broken at a price, which rises until none is. The multiplier t
       is sought on the `grid`. If no ellipsoids are invariant even so, invariance gets a price too;
    3. smaller margins: where the system has no slack to give, keep the margins that it can.
    """
    margins, centers = uniform_margins(model, solver.margin), deep_centers(model)
    penalized = partial(_penalty_phase, model, centers, margins, grid, solver)

    def phase(name: str, run: Callable[[], MeasuredFamily | None]) -> MeasuredFamily | None:
        return logged(f"  start by {name}", run, _outcome)

    best = None
    if centers.can_be_fixed:
        best = phase("fixed centres", partial(_fixed_center_phase, model, centers, margins, solver))
    if best is None or best.shortfall:
        best = phase("penalising the limits", partial(penalized, keeps_invariance=True))
        best = best or phase("penalising invariance too", partial(penalized, keeps_invariance=False))
    if best is None:
        raise NoSetsError("no solver answered, even with every condition relaxed; try another sets.solver")
    if not best.shortfall:
        return Start(best.family, margins)
    if min(got.min(initial=0.0) for got in best.measured.values()) > -_NEARLY_SAFE:
        for kept in _lesser_margins(best.measured, margins):
            unsettled, penalties = best._replace(shortfall=np.inf), map(Penalty, MARGINAL_PRICES)
            restored = partial(_restore_feasibility, model, unsettled, kept, penalties, solver)
            found = phase("smaller margins", restored)
            if found and not found.shortfall:
                return Start(found.family, kept, marginal=True)
    raise NoSetsError(f"with the best ellipsoids found, {worst_condition(model, best.measured)}")


def _outcome(found: MeasuredFamily | None) -> str:
    if found is None:
        return "no answer"
    return f"short of the margins by {found.shortfall:.2g}" if found.shortfall else "safe"


def _fixed_center_phase(
    model: Model, centers: Centers, margins: Margins, solver: SolverChoice
) -> MeasuredFamily | None:
    """Solve for the shapes, and again in the answer's frames while those differ too much to trust it."""
    best = None
    frames: Sequence[AffineFrame] = centers.frames
    offsets = centers.offsets
    for _ in range(_MOST_REFRAMINGS):
        found = solve_for_family(ShapeProgram(model, frames, offsets, margins, None), solver)
        if found is None or (found.shortfall and best and not best.shortfall):
            break
        best, sets = found, found.family.sets
        spans = np.concatenate([old.spans(new) for old, new in zip(frames, sets, strict=True)])
        if spans.min() > 1 / REACH and spans.max() < REACH / 2:
            break
        frames, offsets = sets, found.family.offsets
    return best


def _lesser_margins(reached: Margins, wanted: Margins) -> Iterator[Margins]:
    """Give up the margins that were not reached, and then also those of the transitions."""
    halved = {key: np.where(got > THINNEST, got / 2, 0.0) for key, got in reached.items()}
    kept = {key: np.where(got > 0.9 * wanted[key], wanted[key], halved[key]) for key, got in reached.items()}
    yield kept
    yield {key: 0 * margin if key.kind == "image" else margin for key, margin in kept.items()}


def _penalty_phase(
    model: Model,
    centers: Centers,
    margins: Margins,
    grid: Sequence[float],
    solver: SolverChoice,
    keeps_invariance: bool,
) -> MeasuredFamily | None:
    """Climb the grid of multipliers t while the penalised objective improves, then restore feasibility."""
    tried: dict[float | None, MeasuredFamily | None] = {}

    def objective(t: float | None) -> float:
        if t not in tried:
            multipliers = None if t is None else np.full(len(model.edges), t)
            penalty = Penalty(_PRICES[1], keeps_invariance)
            posed = ShapeProgram(model, centers.frames, centers.offsets, margins, multipliers, penalty)
            tried[t] = solve_for_family(posed, solver, persist=not keeps_invariance)
        return found.objective if (found := tried[t]) else -np.inf

    # A multiplier that is too small has no answer, so the search goes up first, and through failures.
    i = max(bisect(grid, max(0.9, 1 - model.slowest_rate)) - 1, 0)
    while i + 1 < len(grid) and objective(grid[i + 1]) >= objective(grid[i]):
        i += 1
    while i > 0 and objective(grid[i - 1]) > objective(grid[i]):
        i -= 1
    best = tried[max([grid[i], None] if centers.can_be_fixed else [grid[i]], key=objective)]
    penalties = [Penalty(price, keeps_invariance) for price in _PRICES]
    return _restore_feasibility(model, best, margins, penalties, solver) if best else None


def _restore_feasibility(
    model: Model, best: MeasuredFamily, margins: Margins, penalties: Iterable[Penalty], solver: SolverChoice
) -> MeasuredFamily:
    """Shrink the shortfall by both programs with a penalty, which rises whenever progress stalls."""
    repairs = 0
    for penalty in penalties:
        while best.shortfall and repairs < _MOST_REPAIRS:
            before, repairs = best.shortfall, repairs + 1
            best = _safer(best, solve_for_family(GrowthProgram(model, best.family, margins, penalty), solver))
            if best.shortfall:
                sets, offsets, t = best.family.sets, best.family.offsets, best.family.multipliers
                best = _safer(
                    best, solve_for_family(ShapeProgram(model, sets, offsets, margins, t, penalty), solver)
                )
            if best.shortfall > 0.97 * before:
                break
    return best


def _safer(old: MeasuredFamily, new: MeasuredFamily | None) -> MeasuredFamily:
    return new if new and new.shortfall < 0.999 * old.shortfall else old
