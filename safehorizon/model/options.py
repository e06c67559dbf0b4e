"""The settings of the offline search and of the controller."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, TypeVar

from .. import limits, values
from ..errors import InputError, located, unknown
from .cost import Cost, variable_names
from .system import System

METHODS = ("auto", "ellipsoid", "paper", "polytope")
SOLVERS = ("auto", "clarabel", "scs", "mosek", "newton")
MEMBERSHIPS = ("terminal", "every")
BACKENDS = ("auto", "native", "clarabel", "ecos", "osqp", "mosek", "cvxpy")
_LARGEST_MARGIN = 0.1


@dataclass(frozen=True)
class SetsOptions:
    """The ``[sets]`` table; docs/problem-file.md describes each key."""

    method: str = "auto"
    solver: str = "auto"
    weights: Mapping[str, Any] = field(default_factory=dict)
    contain: Mapping[str, Any] = field(default_factory=dict)
    interior_points: Mapping[str, Any] = field(default_factory=dict)
    multipliers: Any = 1.0
    rounds: int | None = None
    max_iterations: int = 200
    max_facets: int = 2000
    disturbance_factor: float | None = None
    # None follows the controller's.
    moving_limits: Sequence[str] | None = None
    margin: float = 0.0

    def checked(self, system: System) -> "SetsOptions":
        """Return the options with every value converted: floats, arrays, and a multiplier per transition."""

        def by_mode(key: str) -> dict[str, Any]:
            return values.table(getattr(self, key), key, system.modes)

        def states(value: Any, key: str, mode: str) -> values.Array:
            points, n = values.array(value, key), system.modes[mode].state.dimension
            if points.size % n or (points.ndim and points.shape[-1] != n and n > 1):
                raise InputError(
                    key, f"is {values.shape_text(points)}; expected states with {n} entries each"
                )
            return points.reshape(-1, n)

        with located("sets"):
            multipliers = system.graph.for_each_transition(self.multipliers, "multipliers")
            if (multipliers <= 0).any():
                raise InputError("multipliers", "must be above 0")
            weights = {
                q: values.number(w, f"weights.{q}", positive=True) for q, w in by_mode("weights").items()
            }
            shared = {q: weights[own] for q in system.modes if (own := system.graph.own(q)) in weights}
            factor = self.disturbance_factor
            if factor is not None and (factor := values.number(factor, "disturbance_factor")) < 1:
                raise InputError("disturbance_factor", f"is {factor:g}; it must be at least 1")
            if not 0 <= (margin := values.number(self.margin, "margin")) <= _LARGEST_MARGIN:
                raise InputError("margin", f"is {margin:g}; it must be from 0 to {_LARGEST_MARGIN:g}")
            return SetsOptions(
                values.choice(self.method, "method", METHODS, "method"),
                values.choice(self.solver, "solver", SOLVERS, "solver"),
                shared | weights,
                {q: states(points, f"contain.{q}", q) for q, points in by_mode("contain").items()},
                {
                    q: values.vector(point, f"interior_points.{q}", system.modes[q].state.dimension)
                    for q, point in by_mode("interior_points").items()
                },
                multipliers,
                None if self.rounds is None else values.integer(self.rounds, "rounds", 0, 1000),
                values.integer(self.max_iterations, "max_iterations", 1, 100_000),
                values.integer(self.max_facets, "max_facets", 2, limits.ROWS),
                factor,
                None if self.moving_limits is None else _checked_quantities(self.moving_limits, system),
                margin,
            )


@dataclass(frozen=True)
class ControllerOptions:
    """The ``[controller]`` table; docs/problem-file.md describes each key."""

    horizon: int = 10
    preview: int | None = None
    membership: str = "terminal"
    # A name, or from Python what makes a back end, which is how a new one is tried.
    backend: str | Callable[[Any], Any] = "auto"
    deadline: float | None = None
    cost: Mapping[str, Any] = field(default_factory=dict)
    sliding: bool = True
    offset_free: bool = False
    moving_limits: Sequence[str] = ()
    half_spaces: int = 0
    backup: int | None = None

    def checked(self, system: System) -> "ControllerOptions":
        """Return the options with every value converted. `preview` and `backup` stay None if left out."""
        with located("controller"):
            horizon = values.integer(self.horizon, "horizon", 1, limits.HORIZON)
            entries = horizon * (len(system.states) + len(system.inputs)) ** 2
            values.at_most(entries, limits.HORIZON_ENTRIES, "horizon", "matrix entries for this system")
            Cost.of(system, self.cost)
            return ControllerOptions(
                horizon,
                None if self.preview is None else values.integer(self.preview, "preview", 1, limits.HORIZON),
                values.choice(self.membership, "membership", MEMBERSHIPS, "membership"),
                self.backend
                if callable(self.backend)
                else values.choice(self.backend, "backend", BACKENDS, "back end"),
                checked_deadline(self.deadline),
                dict(self.cost),
                values.flag(self.sliding, "sliding"),
                values.flag(self.offset_free, "offset_free"),
                _checked_quantities(self.moving_limits, system),
                values.integer(self.half_spaces, "half_spaces", 0, limits.HALF_SPACES),
                None if self.backup is None else values.integer(self.backup, "backup", 0, limits.HORIZON),
            )

    @property
    def slides(self) -> bool:
        """Whether the terminal set may slide."""
        return self.sliding and self.membership != "every"

    @property
    def backup_steps(self) -> int:
        """Where the sets bind at every step, a backup trajectory has nothing to add."""
        return 0 if self.membership == "every" else self.backup or 0

    def limited_on_the_move(self, system: System) -> tuple[str, ...]:
        """The quantities along which a step may be given limits. A half-space may have any of the states."""
        return (*self.moving_limits, *(system.states if self.half_spaces else ()))

    @property
    def previewed(self) -> int:
        """The number of signals that a step uses."""
        return min(self.preview or self.horizon, self.horizon)


Options = TypeVar("Options", SetsOptions, ControllerOptions)


def updated(options: Options, changes: Any, key: str) -> Options:
    """Return the options with some keys changed, refusing unknown ones."""
    known = [entry.name for entry in dataclasses.fields(options)]
    return dataclasses.replace(options, **values.table(changes, key, known))


def _checked_quantities(names: Any, system: System) -> tuple[str, ...]:
    if isinstance(names, str):
        names = [names]
    if not isinstance(names, list | tuple):
        raise InputError("moving_limits", f"expected a list of names, got {values.brief(names)}")
    known = variable_names(system)
    for name in names:
        if name not in known:
            raise InputError("moving_limits", unknown("state, input or output", name, known))
    return tuple(name for name in known if name in names)


def checked_deadline(seconds: Any) -> float | None:
    """Both None and infinity stand for no deadline."""
    endless = seconds is None or (isinstance(seconds, Real) and seconds == float("inf"))
    return None if endless else values.number(seconds, "deadline", positive=True)
