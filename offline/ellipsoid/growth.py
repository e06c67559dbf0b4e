"""Growing a safe family of ellipsoids by sequential convex programming.

Each round solves a convex restriction around the incumbent. Only a safe and larger family replaces that.
"""

from typing import NamedTuple

import numpy as np

from ...geometry.frames import AffineFrame
from ...values import Array
from .. import progress
from ..model import Model
from ..sdp.solvers import SolverChoice
from .family import Family
from .programs import EllipsoidProgram, GrowthProgram, Penalty, ShapeProgram, solve_for_family
from .start import MARGINAL_PRICES, Start


class _LineSearch(NamedTuple):
    """Multiply by `factor` while a step grows the sets by more than `least_growth` tolerances."""

    factor: float
    least_growth: float
    most_steps: int


# Growth that has not converged in this many rounds gains too little in each.
MOST_ROUNDS = 40
# A round costs about transitions * states^4, and growth may spend this much.
_GROWTH_BUDGET = 4e6
# Transitions are counted up to here, so that a long countdown still gets its rounds.
_MANY_TRANSITIONS = 25
# With few states a transition's overhead is most of its cost, so rounds * transitions has a budget too.
_TRANSITION_ROUNDS = 3000
# Past that, a fixed number of rounds keeps the time linear in the transitions.
_ROUNDS_AT_ANY_LENGTH = 5
# In the size of one mode. A round that gains less is not worth another.
_GROWTH_TOLERANCE = 1e-4
# The line searches over 1 - t, for the multipliers t, in their order.
_LINE_SEARCHES = (
    # Near t = 1 the size hardly changes, so the first passes through small losses.
    _LineSearch(factor=4.0, least_growth=-1.0, most_steps=10),
    # A slow plant's best t may be much nearer to 1.
    _LineSearch(factor=0.1, least_growth=1.0, most_steps=3),
    # One short step each way refines what those found.
    _LineSearch(factor=1.4, least_growth=0.0, most_steps=1),
    _LineSearch(factor=0.7, least_growth=0.0, most_steps=1),
)
# The share of its last change of shape that a round carries on. It halves the rounds.
_MOMENTUM = 0.6
# Growth that has not stopped after this many rounds is converging slowly, and restarts from new shapes.
_RESTART_PERIOD = 8


def affordable_rounds(model: Model) -> int:
    edges = min(len(model.edges), _MANY_TRANSITIONS)
    work = edges * np.mean([node.dimension**4 for node in model.nodes])
    by_length = max(_TRANSITION_ROUNDS // len(model.edges), _ROUNDS_AT_ANY_LENGTH)
    return min(MOST_ROUNDS, int(_GROWTH_BUDGET / work), by_length)


def is_long(model: Model) -> bool:
    """Say whether the model has so many transitions that their number limits the rounds."""
    return len(model.edges) * MOST_ROUNDS > _TRANSITION_ROUNDS


def grown(model: Model, start: Start, rounds: int, solver: SolverChoice) -> Family:
    """Grow for at most `rounds` rounds, and stop earlier when a round gains next to nothing."""
    ascent = _Ascent(model, start, solver)
    cheap = affordable_rounds(model) == MOST_ROUNDS and len(model.edges) <= _MANY_TRANSITIONS
    for count in range(1, rounds + 1):
        sufficient = ascent.size + ascent.tolerance
        stalled = ascent.convex_step() and ascent.size < sufficient
        # Slow dynamics allow that program only tiny steps. With the multipliers fixed there is no such limit.
        restart = count % _RESTART_PERIOD == 0 or (stalled and count == 1)
        if stalled or restart:
            ascent.fixed_multiplier_step(
                line_search=(cheap and (restart or len(model.nodes) == 1)) or start.marginal
            )
        progress.count_round(f"mean size {ascent.size:.4f}")
        if stalled and ascent.size < sufficient:
            break
    return ascent.family


class _Ascent:
    """The incumbent family, and the two kinds of step that may improve on it."""

    def __init__(self, model: Model, start: Start, solver: SolverChoice) -> None:
        self._model, self._margins, self._solver = model, start.margins, solver
        # Without any slack the programs have no interior, and a penalty gives them one.
        self._penalty = Penalty(MARGINAL_PRICES[0]) if start.marginal else None
        self._previous: Family | None = None
        self.family, self.size = start.family, start.family.size(model)
        self.tolerance = _GROWTH_TOLERANCE * np.sqrt(len(model.nodes))

    def convex_step(self) -> bool:
        """Solve the growth program once. Return False if momentum overshot, which says nothing of the end."""
        before, no_momentum = self.family, self._previous is None
        linearization_point = before if self._previous is None else _extrapolated(self._previous, before)
        growth = self._accept_if_larger(
            GrowthProgram(self._model, linearization_point, self._margins, self._penalty), persist=no_momentum
        )
        self._previous = before if growth > self.tolerance / 100 else None
        return no_momentum or self._previous is not None

    def fixed_multiplier_step(self, line_search: bool) -> None:
        """Solve the shape program at the present multipliers t; a `line_search` tries multiples of 1 - t."""
        decay, self._previous = 1 - self.family.multipliers, None

        def growth_at(decay: Array) -> float:
            sets, offsets, t = self.family.sets, self.family.offsets, np.clip(1 - decay, 1e-3, 1 - 1e-7)
            return self._accept_if_larger(
                ShapeProgram(self._model, sets, offsets, self._margins, t, self._penalty)
            )

        growth_at(decay)
        if not line_search:
            return
        for search in _LINE_SEARCHES:
            for power in range(1, search.most_steps + 1):
                if growth_at(decay * search.factor**power) <= search.least_growth * self.tolerance:
                    break

    def _accept_if_larger(self, posed: EllipsoidProgram, persist: bool = False) -> float:
        """Keep the answer if it is safe and larger. Return its growth."""
        found = solve_for_family(posed, self._solver, persist)
        growth = found.family.size(self._model) - self.size if found and not found.shortfall else -np.inf
        if found and growth > 0:
            self.family, self.size = found.family, self.size + growth
        return growth


def _extrapolated(previous: Family, family: Family) -> Family:
    """Carry the last change of shape further. Any frames give a sound program, and these halve the rounds."""
    sets = []
    for old, new in zip(previous.sets, family.sets, strict=True):
        _, stretch, directions = np.linalg.svd(np.linalg.solve(old.axes, new.axes))
        further = directions.T * stretch**_MOMENTUM
        sets.append(AffineFrame(new.origin, new.axes @ further @ directions))
    return Family(sets, family.laws)
