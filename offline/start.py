"""The first safe family of ellipsoids, from which growth proceeds."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..errors import NoSetsError
from ..values import Array
from .attempts import Attempt, attempt
from .centers import Centers, deep_centers
from .diagnosis import FARTHEST, worst_condition
from .ellipsoid_programs import REACH, GrowthProgram, ShapeProgram
from .family import Family, Margins, shortfall, uniform_margins
from .model import Frame, Model
from .solvers import Solver

# The prices, in turn, of giving up a margin or more.
PENALTIES = (1e2, 1e3, 3e4)
_MULTIPLIERS = (0.1, 0.4, 0.7, 0.9, 0.97, 0.99, 0.997, 0.999, 0.9999)
_MOST_REFRAMINGS, _MOST_REPAIRS = 5, 40
_NEARLY_SAFE = 1e-4


class Start(NamedTuple):
    """A safe family and the margins to keep. It is `tight` if the system could not give them all."""

    family: Family
    margins: Margins
    tight: bool = False


def find_start(model: Model, solver: Solver) -> Start:
    """Return a safe family, or raise NoSetsError naming the condition that was furthest from holding."""
    margins, centers = uniform_margins(model, solver.margin), deep_centers(model)
    pinned = centers.consistent and not any(step.G.size for step in model.steps)
    best = _shapes(model, centers.frames, centers.offsets, margins, None, solver) if pinned else None
    if best is None or best.shortfall:
        best = _repaired(model, _best_multiplier(model, centers, pinned, margins, solver), margins, solver)
    kept = {
        key: np.where(got < 0.9 * solver.margin, _halved(got), solver.margin)
        for key, got in best.measured.items()
    }
    if not best.shortfall:
        return Start(best.family, margins)
    if min(got.min(initial=0.0) for got in best.measured.values()) > -_NEARLY_SAFE:
        settled = _repaired(model, best._replace(shortfall=shortfall(best.measured, kept)), kept, solver)
        if not settled.shortfall:
            return Start(settled.family, kept, tight=True)
    raise NoSetsError(worst_condition(model, best.measured))


def _halved(margins: Array) -> Array:
    """Return half of the margins that were reached, or none of those that rounding could explain."""
    return np.where(margins > 1e-8, margins / 2, 0.0)


def _shapes(
    model: Model,
    frames: Sequence[Frame],
    offsets: Sequence[Array],
    margins: Margins,
    multipliers: Array | None,
    solver: Solver,
) -> Attempt | None:
    """Solve for the shapes, and again in the answer's frames while those differ too much to trust it."""
    best = None
    for _ in range(_MOST_REFRAMINGS):
        found = attempt(ShapeProgram(model, frames, offsets, margins, multipliers), solver)
        if found is None or (found.shortfall and best and not best.shortfall):
            break
        best, sets = found, found.family.sets
        spans = np.concatenate([_spans(old, new) for old, new in zip(frames, sets, strict=True)])
        far = any(_spans(box, new).max() > FARTHEST for box, new in zip(model.boxes, sets, strict=True))
        if far or (spans.min() > 1 / REACH and spans.max() < REACH / 2):
            break
        frames, offsets = sets, found.family.offsets
    return best


def _spans(old: Frame, new: Frame) -> Array:
    return np.linalg.svd(np.linalg.solve(old.axes, new.axes), compute_uv=False)


def _best_multiplier(
    model: Model, centers: Centers, pinned: bool, margins: Margins, solver: Solver
) -> Attempt:
    """Walk along the multipliers, one for all transitions, while the penalised objective improves."""
    tried: dict[float | None, Attempt | None] = {}

    def objective(t: float | None) -> float:
        if t not in tried:
            multipliers = None if t is None else np.full(len(model.steps), t)
            posed = ShapeProgram(model, centers.frames, centers.offsets, margins, multipliers, PENALTIES[1])
            tried[t] = attempt(posed, solver)
        return found.objective if (found := tried[t]) else -np.inf

    index = _MULTIPLIERS.index(0.9)
    for way in (1, -1):
        while 0 <= index + way < len(_MULTIPLIERS):
            if objective(_MULTIPLIERS[index + way]) < objective(_MULTIPLIERS[index]):
                break
            index += way
    best = tried[max([_MULTIPLIERS[index], *[None] * pinned], key=objective)]
    if best is None:
        raise NoSetsError("no solver answered, even with every condition relaxed; try another sets.solver")
    return best


def _repaired(model: Model, best: Attempt, margins: Margins, solver: Solver) -> Attempt:
    """Shrink the shortfall by both programs with a penalty, which rises whenever progress stalls."""
    repairs = 0
    for penalty in PENALTIES:
        while best.shortfall and repairs < _MOST_REPAIRS:
            before, repairs = best.shortfall, repairs + 1
            best = _safer(best, attempt(GrowthProgram(model, best.family, margins, penalty), solver))
            if best.shortfall:
                sets, offsets, t = best.family.sets, best.family.offsets, best.family.multipliers
                best = _safer(best, attempt(ShapeProgram(model, sets, offsets, margins, t, penalty), solver))
            if best.shortfall > 0.97 * before:
                break
    return best


def _safer(old: Attempt, new: Attempt | None) -> Attempt:
    return new if new and new.shortfall < old.shortfall else old
