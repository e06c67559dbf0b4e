"""The default method: find a safe family of ellipsoids, then grow them all together."""

from contextlib import suppress

from ...certificate.plant import ProvedPlant
from ...errors import NoSetsError
from ...model.options import SetsOptions
from ...sets.invariant import InvariantSets
from ..large import method as large
from ..model import Model
from ..sdp.solvers import SolverChoice
from .family import Family, certified, uniform_margins
from .growth import affordable_rounds, grown, is_long
from .start import MULTIPLIERS, Start, find_start

# Up to here, semidefinite programs are worth their time for weighing the states that hold past inputs.
_MOST_STATES_WITH_DELAYS = 48


class EllipsoidSearch:
    """Three ways to start, each of which returns certified sets or raises NoSetsError."""

    def __init__(self, plant: ProvedPlant, model: Model, options: SetsOptions) -> None:
        added = plant.added
        if added > 1 and len(plant.user.states) + added <= _MOST_STATES_WITH_DELAYS:
            model = model.with_added(added)
        self._plant, self._model, self._options = plant, model, options
        self._solver = SolverChoice(options.solver)
        # Weights act only on sets that differ, so they are worth two rounds at any size.
        self._weighted = len({node.weight for node in model.nodes}) > 1
        default = max(affordable_rounds(model), 2 if self._weighted else 0)
        self._rounds = default if options.rounds is None else options.rounds

    def prefers_first_order(self) -> bool:
        return large.prefers_first_order(self._model, self._options, self._rounds)

    def by_first_order_search(self) -> InvariantSets:
        model, margin = self._model, self._solver.margin
        if not (family := large.first_order_start(model, margin)):
            raise NoSetsError("the first-order search found no safe ellipsoids")
        family = large.first_order_growth(model, family, margin, self._options.rounds)
        return certified(self._plant, model, family, "ellipsoid")

    def from_common_start(self) -> InvariantSets:
        """Start from one ellipsoid for all modes, which is cheap, or from one for each if that is larger."""
        model, solver = self._model, self._solver
        large.require_memory_for_programs(model, self._options.solver, self._rounds)
        if not (merged := model.merged()) or (start := find_start(merged[0], solver)).marginal:
            raise NoSetsError("no one ellipsoid with a margin serves all modes")
        common = grown(merged[0], start, affordable_rounds(merged[0]), solver)
        family = Family([*common.sets] * len(model.nodes), [common.laws[e] for e in merged[1]])
        starts = [Start(family, uniform_margins(model, solver.margin))]
        if self._weighted or affordable_rounds(model) > 2:
            # With many transitions each trial of t is dear, and the common ellipsoid has shown a good one.
            grid = [family.multipliers.min()] if is_long(model) else MULTIPLIERS
            with suppress(NoSetsError):
                starts.append(find_start(model, solver, grid))
        return self._grown(max(starts, key=lambda start: (not start.marginal, start.family.size(model))))

    def from_own_starts(self) -> InvariantSets:
        large.require_memory_for_programs(self._model, self._options.solver, rounds=1)
        return self._grown(find_start(self._model, self._solver))

    def _grown(self, start: Start) -> InvariantSets:
        model = self._model
        family = grown(model, start, self._rounds, self._solver)
        if self._options.rounds is None and not affordable_rounds(model) and not start.marginal:
            family = large.first_order_growth(model, family, self._solver.margin, None)
        return certified(self._plant, model, family, "ellipsoid")
