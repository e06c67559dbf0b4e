"""The record of one closed-loop run."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..errors import InputError, unknown
from ..io.files import PathName
from ..model.cost import SoftLimit, variable_names
from ..model.system import System
from ..values import Array
from .output.tabular import write_csv

# An estimate may pass its error bound by this share of the state: the rounding of the observer's update.
_ESTIMATE_ROUNDING = 1e-12
FALLBACKS = ("previous_plan", "law")
_FIXED_COLUMNS = ("t", "mode", "signal", "status", "step_time")


@dataclass(frozen=True)
class Failure:
    """How a run went wrong.

    Attributes
    ----------
    time : float
        From the start, in the unit of `dt`.
    kind : {"infeasible", "breach"}
        The controller found no plan, or the plant broke a constraint.
    constraint : str
        The constraint at fault, in words.
    unit : str
        The unit of `time`.
    late : bool
        True for the breach of a moving limit that the controller had not accepted. The run goes on.
    """

    time: float
    kind: str
    constraint: str
    unit: str = "s"
    late: bool = False

    def __str__(self) -> str:
        return f"{self.kind} at {self.time:g} {self.unit}: {self.constraint}"


@dataclass(frozen=True, eq=False, repr=False)
class Run:
    """A closed-loop run of K steps, up to its end or its failure.

    ``run["v0"]`` is one state, input or output, and ``run["change of u"]`` an input's change at each step.

    Attributes
    ----------
    system : System
        The plant.
    label : str
        The controller, for legends.
    states : (K + 1, n) array
        The true states, NaN where a mode has fewer.
    inputs : (K, m) array
        The inputs as chosen, before any delay; likewise.
    modes : tuple of K + 1 str
        The mode at each instant.
    signals, statuses : tuple of K str
        Each step's signal, and where its input came from.
    step_times : (K,) array
        Seconds for each whole call of the controller.
    objective : float
        The cost summed over the steps, without the terminal weight.
    failure : Failure or None
        None if the run kept every constraint to its end.
    outputs : (K + 1, p) array
        The last row is NaN where an output needs the next input.
    estimates, error_bounds : (K + 1, n) array or None
        With sensors, what the controller took the state for, and how far off it said that could be. NaN at
        an instant at which it was not called.
    as_expected : tuple of bool
        For each call of the controller, whether the model explained what was measured.
    references : dict
        Each step's reference, for the states and outputs with a weight and the inputs with a scheduled one.
    lower, upper, prices : dict
        For each quantity whose bound or price moves, its value at each instant of the whole scenario.
    limit_outcomes : tuple of K str
        What became of each step's moving limits; empty if the run has none. They were "accepted", or kept
        "over_plan" but not for ever, or else no plan kept them: "late" in a spell of such steps in which the
        plant passed one, and "refused" in any other.
    solver_outcomes : tuple of K str
        What became of each step's solve, as in `StepResult.solver`.
    solver_failures : frozenset of int
        The steps at which the scenario made the solver fail, by leaving it no time.
    recovery_time : float or None
        After a start outside the limits, when the state was first within them and the controller had a plan.

    Examples
    --------
    >>> import safehorizon as sh
    >>> from safehorizon.sim import simulate
    >>> run = simulate(sh.example_problem("starter"))  # classical MPC
    >>> run.failure.kind, float(run["position"][0])
    ('infeasible', -4.0)
    """

    system: System
    label: str
    states: Array
    inputs: Array
    modes: tuple[str, ...]
    signals: tuple[str, ...]
    statuses: tuple[str, ...]
    step_times: Array
    objective: float
    failure: Failure | None
    # The modes of the whole scenario, so that a plot shows the limits that a failed run never met.
    schedule: tuple[str, ...]
    _: KW_ONLY
    outputs: Array = field(default_factory=lambda: np.zeros((0, 0)))
    estimates: Array | None = None
    error_bounds: Array | None = None
    as_expected: tuple[bool, ...] = ()
    references: Mapping[str, Array] = field(default_factory=dict)
    # Works out `shortfall`, which can take many times as long as the run.
    advise: Callable[[], str] = str
    solver_outcomes: tuple[str, ...] = ()
    solver_failures: frozenset[int] = frozenset()
    recovery_time: float | None = None
    lower: Mapping[str, Array] = field(default_factory=dict)
    upper: Mapping[str, Array] = field(default_factory=dict)
    prices: Mapping[str, Array] = field(default_factory=dict)
    limit_outcomes: tuple[str, ...] = ()
    # For plots.
    previous_input: Array | float = 0.0
    soft_limits: tuple[SoftLimit, ...] = ()
    # As `references`, but also past a failure.
    all_references: Mapping[str, Array] = field(default_factory=dict)

    @cached_property
    def shortfall(self) -> str:
        """If a run of `simulate` falls back on most steps, or settles away from its reference: why.

        It says what would help. It also names a reference that has no weight, and a cost that no input can
        change within the horizon. And if moving limits were not accepted, it says what would change that.
        Remedies are tried by simulation, when this is first read or the run is pickled.
        """
        return self.advise()

    @property
    def times(self) -> Array:
        """The K + 1 instants, in the unit of `dt`."""
        return np.round(np.arange(len(self.states)) * self.system.dt, 12)

    @property
    def fallbacks(self) -> int:
        """The number of steps that applied the previous plan or the control law."""
        return sum(map(self.statuses.count, FALLBACKS))

    @property
    def limits_kept(self) -> tuple[bool, ...]:
        """Whether each step accepted its moving limits. Empty if the run has none."""
        return tuple(outcome == "accepted" for outcome in self.limit_outcomes)

    @property
    def first_unexpected(self) -> float | None:
        """The time of the first measurement that no declared model, disturbance and noise explains."""
        return None if all(self.as_expected) else float(self.times[self.as_expected.index(False)])

    @property
    def misestimates(self) -> int:
        """The number of instants at which the true state was outside the estimate's bounds."""
        if self.estimates is None or self.error_bounds is None:
            return 0
        allowed = self.error_bounds + _ESTIMATE_ROUNDING * np.abs(self.states)
        return int((np.abs(self.states - self.estimates) > allowed).any(axis=1).sum())

    def __getitem__(self, name: str) -> Array:
        kind, index = variable(self.system, name, "name")
        if kind == "input_change":
            before = np.broadcast_to(self.previous_input, len(self.system.inputs))[index]
            return np.diff(self.inputs[:, index], prepend=before)
        return {"state": self.states, "input": self.inputs, "output": self.outputs}[kind][:, index]

    def __getstate__(self) -> dict[str, Any]:
        """Keep the advice as text, since what it is worked out from may not pickle."""
        return {**vars(self), "advise": partial(str, self.shortfall)}

    def __repr__(self) -> str:
        return f"Run({self.label}; {len(self.inputs)} steps; {self.failure or 'no failure'})"

    def save_csv(self, path: PathName) -> None:
        """Write a row for each instant. The last has no input, and its status says how the run ended."""
        system, none = self.system, np.full((1, len(self.system.inputs)), np.nan)
        names, parts = list(variable_names(system)), [self.states, np.vstack([self.inputs, none])]
        parts += [self.outputs] if system.outputs.names else []
        if self.estimates is not None and self.error_bounds is not None:
            names += [f"{name}_{part}" for part in ("estimate", "error_bound") for name in system.states]
            parts += [self.estimates, self.error_bounds]
        for side, bounds in (("lower", self.lower), ("upper", self.upper)):
            names += [f"{name}_{side}" for name in bounds]
            parts += [own[: len(self.states), None] for own in bounds.values()]
        kept = [[own] for own in (*self.limits_kept, "")] if self.limits_kept else [[]] * len(self.states)
        header = list(_FIXED_COLUMNS) + ["limits_kept"] * bool(self.limits_kept)
        for name in names:
            while name in header:
                name += "_"
            header.insert(header.index("status"), name)
        rows: list[list[object]] = [
            [t, mode, signal, *numbers, status, seconds, *accepted]
            for t, mode, signal, numbers, status, seconds, accepted in zip(
                self.times,
                self.modes,
                (*self.signals, ""),
                np.hstack(parts),
                (*self.statuses, self.failure.kind if self.failure else "end"),
                (*self.step_times, ""),
                kept,
                strict=True,
            )
        ]
        write_csv(path, [header, *rows])


def names_by_kind(system: System) -> dict[str, tuple[str, ...]]:
    """Return the names that a run has. A kind is also the field of a Mode that limits them."""
    changes = tuple(f"change of {own}" for own in system.inputs)
    return {
        "state": system.states,
        "input": system.inputs,
        "output": system.outputs.names,
        "input_change": changes,
    }


def variable(system: System, name: str, key: str) -> tuple[str, int]:
    """Return a name's kind and its index."""
    for kind, names in names_by_kind(system).items():
        if name in names:
            return kind, names.index(name)
    what = "state, input or output" if system.outputs.names else "state or input"
    raise InputError(key, unknown(what, name, variable_names(system)))
