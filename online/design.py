"""Everything that a controller is made from, and that its engine, its results and its export share."""

import warnings
from collections.abc import Mapping, Sequence
from copy import copy, deepcopy
from dataclasses import replace
from typing import Any

import numpy as np

from .. import values
from ..certificate.tables import certify_tables
from ..errors import InputError, located, unknown
from ..model.cost import Cost, variable_names
from ..model.names import by_name
from ..model.options import ControllerOptions
from ..model.problem import Problem
from ..model.scenario import checked_previous_input
from ..model.system import System, edge_of
from ..schema import CostTable, EdgeTable, Tables, start_at
from ..sets.holding import holding
from ..sets.invariant import InvariantSets, extended
from ..values import Array
from .backup_length import needed_backup
from .growth import rays_asked_for
from .searches import classical_plant, sets_that_follow_limits, shrunk
from .tables.build import TableBuilder
from .tables.cost import CostTerms
from .tables.safety import plan_space
from .tables.space import PlanSpace


class Design:
    """The tables, with the names and the options that they came from.

    With `filtering`, the cost is the distance of the first input from a wanted one, and nothing else.
    """

    # What the design came from, if `design_for` has added to that.
    origin: tuple[Problem, InvariantSets, ControllerOptions] | None = None

    def __init__(
        self, problem: Problem, sets: InvariantSets | None, options: ControllerOptions, *, filtering: bool
    ) -> None:
        self.system = sets.system if sets else problem.system
        self.sets, self._options = sets, options
        self.filtering, self.deadline = filtering, options.deadline or np.inf
        self.preview_follows_horizon = options.preview is None
        self._cost_table = {"input_weight": 1.0} if filtering else dict(options.cost)
        self.cost = cost = Cost.of(self.system, self._cost_table)
        changes = "input_change_weight" in self._cost_table
        with located("controller"):
            self.space = (
                plan_space(sets, cost, options, costs_changes=changes)
                if sets
                else PlanSpace(classical_plant(self.system), cost, options, safe=False, costs_changes=changes)
            )
        self._terms = CostTerms(
            self.space, filtering=filtering, offset_free=options.offset_free and not filtering
        )
        # What a scenario or `reset` has yet to give, and why.
        self.missing = _needed_at_the_start(self.system)
        with located("controller"):
            builder = TableBuilder(self.space, self._terms, sets, options)
            self.tables = builder.tables(*self._cost_tables(cost, self._cost_table))
        self.certify(self.tables)
        if sets and self.tables.observer.decay >= 1:
            warnings.warn(
                "under some of the models the observer is not proved to forget a missed measurement; "
                "after one, the guarantee may return only with reset(state=...)",
                stacklevel=4,
            )
        # Whether the weights are the default ones, which nobody has weighed against a price.
        self._assumes_weights = all(key.endswith("reference") for key in self._cost_table)
        # Defaults that other keys would switch off must outlast a change of those. No cost stays none.
        if self._cost_table:
            self._cost_table = self._weights() | deepcopy(self._cost_table)
        if scenario := problem.scenario:
            self.start_from(scenario.estimate, scenario.previous_input)
        self.mode_index, self.signal_index = self.space.mode_index, builder.signal_index
        self.quantity_index = {name: index for index, name in enumerate(variable_names(self.system))}
        self._edge_index = {(edge.source, edge.signal): index for index, edge in enumerate(self.space.edges)}

    def certify(self, tables: Tables, *, single: bool = False) -> None:
        """Raise CertificateError unless tables for this design carry the guarantee that they claim."""
        if self.sets:
            certify_tables(tables, self.sets, self.space.tube, single=single)

    def start_from(self, state: Array | None, previous_input: Array | None) -> None:
        """Note where a new engine, or an export, starts. None keeps what was given before."""
        start_at(self.tables.initial, self.tables, state, previous_input)
        for key, given in (("state", state), ("previous_input", previous_input)):
            if given is not None:
                self.missing.pop(key, None)

    def within(self, ranges: tuple[Array, Array]) -> tuple[PlanSpace, Tables, TableBuilder]:
        """Build the tables again, with physical bounds on (x, u) on top of the limits."""
        space = copy(self.space)
        space.ranges = ranges
        builder = TableBuilder(space, self._terms, self.sets, self._options)
        tables = builder.tables(*self._cost_tables(self.cost, self._cost_table))
        return space, replace(tables, initial=self.tables.initial), builder

    def as_given(self) -> "Design":
        """Return the design with nothing that `design_for` adds, but the present cost, start and deadline."""
        if self.origin is None:
            return self
        problem, sets, options = self.origin
        options = replace(options, cost=self._cost_table)
        design = _fitted(problem, sets, options, filtering=self.filtering)
        # The offsets along the rays come after all that a start gives.
        shared = design.space.core_states + len(design.space.carried)
        design.tables.initial[:shared] = self.tables.initial[:shared]
        design.missing, design.deadline = dict(self.missing), self.deadline
        return design

    def first_edge(self, mode: str, signals: Sequence[str]) -> EdgeTable:
        """Return the transition that ends a step. Raise if that is left open, or if a signal takes none."""
        here, signals = mode, signals or self._only_signal(mode)
        for signal in signals:
            here = edge_of(self.system, here, signal).target
        return self.tables.edges[self._edge_index[mode, signals[0]]]

    def _only_signal(self, mode: str) -> list[str]:
        if not isinstance(mode, str) or mode not in self.system.modes:
            raise InputError("mode", unknown("mode", mode, self.system.modes))
        signals = [signal for source, signal in self._edge_index if source == mode]
        if len(signals) > 1:
            choice = f"mode {mode!r} has a choice of {', '.join(signals)}"
            raise InputError("signals", f"is missing, but {choice}; give the one that ends this step")
        return signals

    def _cost_tables(self, cost: Cost, table: Mapping[str, Any]) -> tuple[CostTable, list[Array]]:
        terms, follows = self._terms, "terminal_weight" not in table
        return terms.table(cost, terminal_follows=follows, default_weights=not table), terms.steady_maps(cost)

    def _weights(self) -> dict[str, Any]:
        keys = ("state_weight", "input_weight", "output_weight")[: 2 + bool(self.system.outputs.names)]
        return {key: getattr(self.cost, key) for key in keys}

    def weighs_against_prices(self, reference: Any) -> bool:
        """Tell whether default weights stay beside a step's prices, as they do for a reference."""
        return self._assumes_weights and (reference is not None or bool(self._cost_table))

    def change_references(self, changes: Mapping[str, Any]) -> bool:
        """Replace references in place, and return True, if that is all that is asked."""
        system = self.system
        names = {"state": system.states, "input": system.inputs, "output": system.outputs.names}
        known = {f"{kind}_reference": own for kind, own in names.items() if own}
        if not changes.keys() <= known.keys() or (changes and not self._cost_table):
            return False
        with located("cost"):
            references: dict[str, Any] = {
                key: by_name(value, key, known[key]) for key, value in changes.items()
            }
        self.cost, self._cost_table = replace(self.cost, **references), self._cost_table | references
        self.tables.cost.weights.reference[:] = self._terms.reference(self.cost)
        return True

    def change_cost(self, changes: Mapping[str, Any]) -> None:
        """Replace keys of the cost table, or raise and change nothing."""
        only_prices = all(key.endswith("linear") for key in changes)
        kept = self._cost_table or ({} if only_prices else self._weights())
        table = kept | dict(changes) | {"soft_limits": self._soft_limits(changes.get("soft_limits", {}))}
        cost = Cost.of(self.system, table)
        if [limit[:3] for limit in cost.soft_limits] != [limit[:3] for limit in self.cost.soft_limits]:
            raise InputError(
                "cost.soft_limits", "may change only their weights; build a new controller for other limits"
            )
        new, maps = self._cost_tables(cost, table)
        modes = tuple(replace(mode, steady=maps[mode.terminal_index]) for mode in self.tables.modes)
        # The caller may go on to change the arrays that it gave.
        self.cost, self._cost_table = cost, deepcopy(table)
        self._assumes_weights &= bool(kept) and not any(key.endswith("weight") for key in changes)
        self.tables = replace(self.tables, cost=new, modes=modes)

    def _soft_limits(self, changes: Any) -> dict[str, Any]:
        """The present soft limits as a table, with each one's changes laid over it."""
        table = {
            limit.name: dict(zip(limit._fields[1:], limit[1:], strict=True))
            for limit in self.cost.soft_limits
        }
        for name, entry in values.table(changes, "cost.soft_limits").items():
            table[name] = table.get(name, {}) | values.table(entry, f"cost.soft_limits.{name}")
        return table


def design_for(
    problem: Problem, sets: InvariantSets | None, options: ControllerOptions, *, filtering: bool
) -> Design:
    """Add what the limits and the cost may need: rays, laws that hold an input, and a backup trajectory."""
    if sets is None:
        return Design(problem, None, options, filtering=filtering)
    rays = rays_asked_for(sets, options, None if filtering else Cost.of(problem.system, options.cost))
    own = holding(extended(sets, rays) if len(rays) else sets, options.moving_limits)
    by_default = options.backup is None and options.slides and options.limited_on_the_move(problem.system)
    backup = needed_backup(own, options) if by_default else 0
    design = _fitted(problem, own, options, filtering=filtering, default_backup=backup)
    if own is not sets or backup:
        design.origin = problem, sets, options
    return design


def _fitted(
    problem: Problem,
    sets: InvariantSets,
    options: ControllerOptions,
    *,
    filtering: bool,
    default_backup: int = 0,
) -> Design:
    """Shrink the sets to fit moving limits or a backup. Drop a default backup that the plant cannot have."""
    sets, backup = sets_that_follow_limits(sets, options), default_backup or options.backup
    try:
        return Design(problem, sets, replace(options, backup=backup), filtering=filtering)
    except InputError as error:
        if error.key != "controller.backup" or not options.slides:
            raise
    # Robust sets hold the disturbance, and may just be too large for the backup that was asked for.
    if options.backup and sets.robust:
        sets = shrunk(sets, sets.system.states)
    return Design(problem, sets, options, filtering=filtering)


def _needed_at_the_start(system: System) -> dict[str, str]:
    needed = {}
    if system.sensors is not None:
        needed["state"] = "has no first estimate; with sensors, call reset(state=...) before the first step"
    try:
        checked_previous_input(system)
    except InputError as error:
        needed["previous_input"] = f"{error.cause}, by reset(previous_input=...) before the first step"
    return needed
