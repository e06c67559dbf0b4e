"""The default method: find a safe family of ellipsoids, then grow them all together."""

from contextlib import suppress
from typing import Any

import numpy as np
from tqdm import tqdm

from ..errors import NoSetsError
from ..options import SetsOptions
from ..sets import InvariantSets
from ..system import System
from .attempts import attempt
from .diagnosis import check_bounded
from .ellipsoid_programs import EllipsoidProgram, GrowthProgram, Penalty, ShapeProgram
from .family import Family, certified, uniform_margins
from .model import Frame, Model, model_of
from .proofs import proof_of_none
from .solvers import Solver
from .start import PRICES, Start, find_start

_MOST_ROUNDS = 40
# A round costs about transitions * states^4. Past a few dozen transitions the budget grows with them.
_BUDGET, _TRANSITIONS_COUNTED = 4e6, 25
# In the mean size of one mode. With more modes, each round costs more and must gain more.
_LEAST_GAIN = 1e-4
_MOMENTUM = 0.6


def ellipsoid_sets(system: System, options: SetsOptions, bar: "tqdm[Any]") -> InvariantSets:
    solver = Solver(options.solver, lambda: bar.update(0))
    model = model_of(system, options.weights, options.contain)
    # Weights act only on sets that differ, so they are worth a few rounds at any size.
    weighted = len({node.weight for node in model.nodes}) > 1
    rounds = max(_affordable_rounds(model), 2 * weighted) if options.rounds is None else options.rounds

    # Start from the better of one ellipsoid for all modes, which is cheap, and one for each.
    starts = _common_start(system, model, solver, bar) if len(model.nodes) > 1 else []
    if not starts:
        starts = [_only_start(system, model, solver)]
    elif weighted or _affordable_rounds(model) > 2:
        with suppress(NoSetsError):
            starts.append(find_start(model, solver))
    start = max(starts, key=lambda start: (not start.tight, start.family.size(model)))
    return certified(system, model, _grown(system, model, start, rounds, solver, bar), "ellipsoid")


def _affordable_rounds(model: Model) -> int:
    work = np.mean([node.dimension**4 for node in model.nodes]) * min(len(model.steps), _TRANSITIONS_COUNTED)
    return min(_MOST_ROUNDS, int(_BUDGET / work))


def _only_start(system: System, model: Model, solver: Solver) -> Start:
    """Find a start with an ellipsoid for each mode, or say as well as possible why there is none."""
    # On a large system a search that cannot succeed takes far longer than a proof of that.
    if _affordable_rounds(model) < _MOST_ROUNDS and (proof := proof_of_none(system, model, ellipsoids=True)):
        raise NoSetsError(proof, proved=True)
    try:
        return find_start(model, solver)
    except NoSetsError:
        holders = ", ".join(node.name for node in model.nodes if len(node.contain))
        if not holders:
            raise
    find_start(model_of(system), solver)
    raise NoSetsError(
        f"there are ellipsoids, but none were found that hold the states listed for {holders}; "
        'on a small system, try method = "polytope"'
    )


def _common_start(system: System, model: Model, solver: Solver, bar: "tqdm[Any]") -> list[Start]:
    """Return the start in which every mode has the same ellipsoid, if there is one."""
    if merged := model.merged():
        single, step_of = merged
        with suppress(NoSetsError):
            if not (start := find_start(single, solver)).tight:
                family = _grown(system, single, start, _affordable_rounds(single), solver, bar)
                spread = Family([*family.sets] * len(model.nodes), [family.laws[e] for e in step_of])
                return [Start(spread, uniform_margins(model, solver.margin))]
    return []


def _grown(
    system: System, model: Model, start: Start, rounds: int, solver: Solver, bar: "tqdm[Any]"
) -> Family:
    """Grow for at most `rounds` rounds. Only a family that is safe and larger replaces the present one."""
    family, margins = start.family, start.margins
    # Without any slack the programs have no interior, and a penalty gives them one.
    penalty = Penalty(PRICES[-1]) if start.tight else None
    unbounded = not all(node.bounded for node in model.nodes)
    # Changes of 1 - t to try, where growth itself cannot be relied on to move the multipliers.
    factors = (1.0, 0.01, 0.7, 1.4) if start.tight else (1.0, 0.01) if unbounded else (1.0,)
    earlier, least_gain = None, _LEAST_GAIN * np.sqrt(len(model.nodes))

    def improved(posed: EllipsoidProgram, persist: bool = False) -> Family:
        found = attempt(posed, solver, persist)
        safe = found and not found.shortfall
        return found.family if found and safe and found.family.size(model) > family.size(model) else family

    check_bounded(system, model, family.sets)
    for _ in range(rounds):
        before, leapt = family, earlier is not None
        around = family if earlier is None else _extrapolated(earlier, family)
        family = improved(GrowthProgram(model, around, margins, penalty), persist=not leapt)
        overshot = leapt and family.size(model) < before.size(model) + least_gain / 100
        earlier = None if family is before else before

        # Slow dynamics leave that program tiny steps. With the multipliers fixed there is no such limit.
        stalled = not overshot and family.size(model) < before.size(model) + least_gain
        if stalled or unbounded:
            for factor in factors:
                t = np.clip(1 - factor * (1 - family.multipliers), 1e-3, 1 - 1e-7)
                shaped = improved(ShapeProgram(model, family.sets, family.offsets, margins, t, penalty))
                family, earlier = shaped, earlier if shaped is family else None
        check_bounded(system, model, family.sets)
        bar.set_postfix_str(f"mean size {family.size(model):.4f}", refresh=False)
        bar.update()
        if stalled and family.size(model) < before.size(model) + least_gain:
            break
    return family


def _extrapolated(earlier: Family, family: Family) -> Family:
    """Carry the last change of shape further. Any frames give a sound program, and these halve the rounds."""
    sets = []
    for old, new in zip(earlier.sets, family.sets, strict=True):
        change = np.linalg.solve(old.axes, new.axes)
        stretch, directions = np.linalg.eigh((change + change.T) / 2)
        sets.append(Frame(new.origin, new.axes @ (directions * stretch**_MOMENTUM) @ directions.T))
    return Family(sets, family.laws)
