"""The switching affine system: modes, dynamics and the transitions between them."""

import copy
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .. import limits, values
from ..errors import InputError, located, unknown
from ..geometry.polytope import Polytope
from ..immutable import Immutable
from .automaton import AffineMap, Edge, Mode, Transition
from .completion import complete_modes, complete_transitions, with_output_limits
from .display import Display
from .dynamics import Dynamics, sampled, with_measured
from .linear_models.libraries import check_same_output_map, labels
from .linear_models.transfer_matrix import realized
from .names import by_name, checked_names
from .outputs import Outputs, Sensors, checked_outputs, checked_sensors
from .waiting import ModeGraph

__all__ = [
    "AffineMap",
    "Edge",
    "Mode",
    "System",
    "Transition",
    "edge_of",
    "edges_of",
    "input_names",
    "line_lengths",
    "rebuilt",
]


class System(Immutable):
    """A discrete-time affine system whose switching is decided by outside signals.

    Parameters
    ----------
    dynamics : Dynamics, state-space model or transfer function, or a dict of them by name
        How the state moves in a step.
    modes : Mode, or a dict of them by name
        A lone Mode is named "only", and lone dynamics "step".
    transitions : list of Transition, optional
        With one mode and none given, each dynamics is a self-loop whose signal is its name.
    dt : float, optional
        The sampling period in seconds. Continuous dynamics need it; otherwise it defaults to 1.
    states, inputs : list of str, optional
        Names. By default the labels of python-control's models, if they agree, or else ``x1, x2, ...`` and
        ``u1, u2, ...``. A smaller mode takes the leading ones.
    units : dict, optional
        The unit of each named state, input or output, for plots.
    outputs : dict, state-space model or transfer function, optional
        ``y = C x + D u``, by the keys C, D (0 by default) and names. A model gives its own C, D and labels.
    input_delay : int or list of int, optional
        The steps from choosing an input to its acting; one number, or one for each input.
    sensors : dict, optional
        What is measured in place of the state, by the keys measured, noise and start_error.
    display : dict, optional
        For plots and messages: under ``t``, the name and unit of what `dt` measures, if that is not
        seconds; and under a variable's name, another quantity to show it as.

    Attributes
    ----------
    dynamics, modes, transitions, dt, states, inputs, units, outputs, input_delay, sensors
        As given, with defaults filled in and continuous dynamics sampled. Each `notice` and `dwell` is
        written out as waiting modes, such as ``narrow_in_4`` and ``a_for_2``.

    Examples
    --------
    >>> import safehorizon as sh
    >>> limits = sh.Mode(sh.Polytope(lower=[0, -3], upper=[20, 3]), sh.Polytope(lower=-1, upper=1))
    >>> cart = sh.System(sh.Dynamics([[0, 1], [0, 0]], [0, 1], continuous=True), limits, dt=0.5)
    >>> cart.dynamics["step"].B.ravel().round(3)
    array([0.125, 0.5  ])
    >>> cart.next_mode("only", "step")
    'only'
    """

    dynamics: Mapping[str, Dynamics]
    modes: Mapping[str, Mode]
    transitions: tuple[Transition, ...]
    dt: float
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    units: Mapping[str, str]
    outputs: Outputs
    input_delay: tuple[int, ...]
    sensors: Sensors | None
    # For the package's own plots and messages.
    display: Display
    graph: ModeGraph
    # Where `augmented` keeps its result.
    _augmentation: Any = None
    # By source and signal; for the package's own stages.
    edges: Mapping[tuple[str, str], Edge]

    def __init__(
        self,
        dynamics: Dynamics | Mapping[str, Any] | Any,
        modes: Mode | Mapping[str, Mode],
        transitions: Iterable[Transition] = (),
        *,
        dt: float | None = None,
        states: Sequence[str] | None = None,
        inputs: Sequence[str] | None = None,
        units: Mapping[str, str] | None = None,
        outputs: Mapping[str, Any] | Any = None,
        input_delay: int | Sequence[int] | Mapping[str, int] = 0,
        sensors: Mapping[str, Any] | Sensors | None = None,
        display: Mapping[str, Any] | Display | None = None,
    ) -> None:
        models = _as_dynamics(dynamics)
        maps, period = _sampled_dynamics(models, dt)
        given = values.table({"only": modes} if isinstance(modes, Mode) else modes, "modes")
        steps = complete_transitions(values.sequence(transitions, "transitions"), given, maps)
        complete = complete_modes(given, steps, maps)
        state_names, input_names = _variable_names(states, inputs, complete, models)
        read = checked_outputs(outputs, state_names, input_names)
        complete = {name: with_output_limits(mode, name, read) for name, mode in complete.items()}
        graph = ModeGraph(complete, steps, maps)
        complete, steps = graph.long_modes(), tuple(t for t, _ in graph.long_transitions())
        edges = _edges(steps, maps, complete)
        delays = _delays(input_delay, input_names)
        unit_of = values.table(units or {}, "system.units", state_names + input_names + read.names)
        self._set(
            outputs=read, input_delay=delays, sensors=checked_sensors(sensors, state_names, read, delays)
        )
        self._set(dynamics=maps, modes=complete, transitions=steps, dt=period, edges=edges, graph=graph)
        self._set(states=state_names, inputs=input_names)
        self._set(
            units={key: values.name(unit, f"system.units.{key}") for key, unit in unit_of.items() if unit}
        )
        self._set(display=Display(display, state_names + input_names + read.names))
        _check_augmentable(self)

    @classmethod
    def from_transfer_matrix(
        cls,
        transfer_functions: Any,
        dead_times: ArrayLike,
        modes: Mode | Mapping[str, Mode],
        transitions: Iterable[Transition] = (),
        *,
        dt: float,
        inputs: Sequence[str] | None = None,
        outputs: Sequence[str] | None = None,
        disturbance: Polytope | None = None,
        measured: bool | Sequence[bool] = False,
        units: Mapping[str, str] | None = None,
        sensors: Mapping[str, Any] | None = None,
    ) -> Self:
        r"""Sample a matrix of transfer functions with dead times exactly, with the inputs held.

        $$y_i = \sum_j g_{ij}(s)\, e^{-\tau_{ij} s}\, u_j$$

        States that no input moves or no output shows are removed. The rest have no meaning of their own,
        but all are 0 at rest with ``u = 0`` and ``y = 0``.

        Parameters
        ----------
        transfer_functions : list of rows, one for each output, or a python-control or scipy model
            Each entry is continuous: (numerator, denominator) with the highest power of s first, a
            python-control or scipy model with one input and one output, or a number.
        dead_times : (outputs, inputs) array, or one number for all
            The $\tau_{ij}$, in the unit of `dt`. They need not be whole steps.
        inputs, outputs : list of str, optional
            Names. By default python-control's labels, or else ``u1, u2, ...`` and ``y1, y2, ...``.
        disturbance : Polytope, optional
            The box of w. The last columns, one for each of its coordinates, are then w's.
        measured : bool or list of bool
            As for Dynamics.
        modes, transitions, dt, units, sensors
            As for System.

        Examples
        --------
        >>> import safehorizon as sh
        >>> limits = sh.Mode(output=sh.Polytope(lower=-1, upper=1))
        >>> lag = sh.System.from_transfer_matrix([[(2, [5, 1])]], dead_times=1.5, modes=limits, dt=1)
        >>> lag.outputs.names
        ('y1',)
        """
        period = values.number(dt, "system.dt", positive=True)
        dynamics, C, D, delays = realized(transfer_functions, dead_times, period, disturbance)
        dynamics = with_measured(dynamics, measured)
        if inputs is None:
            inputs = labels(transfer_functions, "input_labels", "u")[: len(delays)] or None
        if outputs is None:
            outputs = labels(transfer_functions, "output_labels", "y") or None
        return cls(
            dynamics,
            modes,
            transitions,
            dt=period,
            # Not x1, x2, ..., which are common names for the outputs of a column.
            states=[f"state{i + 1}" for i in range(len(dynamics.A))],
            inputs=inputs,
            units=units,
            outputs={"names": outputs, "C": C, "D": D},
            input_delay=delays,
            sensors=sensors,
        )

    def next_mode(self, mode: str, signal: str) -> str:
        """Return the mode that `signal` leads to from `mode`."""
        return edge_of(self, mode, signal).target

    def __repr__(self) -> str:
        return (
            f"System({len(self.states)} states, {len(self.modes)} modes, {len(self.transitions)} transitions)"
        )


def signals_can_vary(system: System) -> bool:
    """Tell whether some mode has a choice of signals. If none has, a preview takes no knowledge."""
    return len(system.transitions) > len(system.modes)


def edges_of(system: System) -> list[Edge]:
    """Return the edges, in the order of the transitions."""
    return list(system.edges.values())


def rebuilt(
    core: System, dynamics: Mapping[str, Dynamics] | None = None, modes: Mapping[str, Mode] | None = None
) -> System:
    """Return a core system with other dynamics or other modes."""
    labels: dict[str, Any] = {"states": core.states, "inputs": core.inputs, "units": core.units}
    return System(dynamics or core.dynamics, modes or core.modes, core.transitions, dt=core.dt, **labels)


def with_dynamics(system: System, dynamics: Mapping[str, Dynamics]) -> System:
    """Return a copy of a system in which some dynamics are replaced by discrete ones of the same shapes."""
    changed, maps = copy.copy(system), {**system.dynamics, **dynamics}
    changed._set(dynamics=maps, edges=_edges(system.transitions, maps, system.modes), _augmentation=None)
    return changed


def _edges(
    transitions: Iterable[Transition], dynamics: Mapping[str, Dynamics], modes: Mapping[str, Mode]
) -> dict[tuple[str, str], Edge]:
    return {(t.source, t.signal): Edge(t, dynamics[t.dynamics], modes[t.source]) for t in transitions}


def edge_of(system: System, mode: str, signal: str) -> Edge:
    if isinstance(mode, str) and isinstance(signal, str) and (mode, signal) in system.edges:
        return system.edges[mode, signal]
    if not isinstance(mode, str) or mode not in system.modes:
        raise InputError("mode", unknown("mode", mode, system.modes))
    allowed = ", ".join(key[1] for key in system.edges if key[0] == mode)
    cause = f"mode {mode!r} has no transition with signal {signal!r}; it has {allowed}"
    if waiting := system.graph.waiting.get(mode):
        cause += f", since it is {waiting}"
    raise InputError("signals", cause)


def input_names(system: System, edge: Edge) -> list[str]:
    """Name an edge's inputs: the mode's own, then the coordinates of x+ that E leaves free."""
    own = system.modes[edge.source].input.dimension
    return [*system.inputs[:own], *(f"free{i + 1}" for i in range(edge.B.shape[1] - own))]


def line_lengths(system: System) -> list[int]:
    """Return how many past values of each input are needed, for its delay and the limits on its change."""
    limited = {int(i) for mode in system.modes.values() for i in np.nonzero(mode.input_change.H)[1]}
    return [max(delay, int(i in limited)) for i, delay in enumerate(system.input_delay)]


def _delays(given: Any, inputs: Sequence[str]) -> tuple[int, ...]:
    key = "system.input_delay"
    steps = by_name(given, key, inputs).tolist()
    if not inputs and np.any(given):
        raise InputError(key, "is given, but the system has no inputs")
    for delay in steps:
        if delay < 0 or not delay.is_integer():
            raise InputError(key, f"is {delay:g}; expected a whole number of steps, 0 or more")
    return tuple(map(int, steps))


def _check_augmentable(system: System) -> None:
    """Refuse delays, limits on changes and sensors where the states cannot be carried from mode to mode."""
    keys = ["system.input_delay"] if any(system.input_delay) else []
    keys += [f"modes.{name}.input_change" for name, mode in system.modes.items() if len(mode.input_change.h)]
    keys += ["sensors"] if system.sensors else []
    if not keys:
        return
    n, m = len(system.states), len(system.inputs)
    for name, mode in system.modes.items():
        if (mode.state.dimension, mode.input.dimension) != (n, m):
            has = f"{mode.state.dimension} and {mode.input.dimension}"
            raise InputError(keys[0], f"needs {n} states and {m} inputs in every mode; {name!r} has {has}")
    for name, dynamics in system.dynamics.items():
        if dynamics.E is not None:
            raise InputError(keys[0], f"cannot be used with dynamics.{name}.E; solve for x+ and leave E out")
        if dynamics.A.shape != (n, n) or dynamics.B.shape[1] not in (0, m):
            raise InputError(keys[0], f"needs {n} states and {m} inputs in dynamics.{name} as well")
    if (total := n + sum(line_lengths(system))) > limits.STATES:
        raise InputError(
            keys[0],
            f"takes a state for each past input, {total} states in all, past the limit of {limits.STATES}",
        )


def _as_dynamics(dynamics: Any) -> dict[str, Dynamics]:
    given = values.table(dynamics if isinstance(dynamics, Mapping) else {"step": dynamics}, "dynamics")
    if not given:
        raise InputError("dynamics", "is empty; at least one is needed")
    values.at_most(len(given), limits.TRANSITIONS, "dynamics", "entries")
    shared = None
    for name, model in given.items():
        with located(f"dynamics.{name}"):
            given[name] = model if isinstance(model, Dynamics) else Dynamics.from_state_space(model)
            shared = given[name]._output_map if shared is None else shared
            check_same_output_map(shared, given[name]._output_map)
    return given


def _sampled_dynamics(models: Mapping[str, Dynamics], dt: float | None) -> tuple[dict[str, Dynamics], float]:
    period = next((model.period for model in models.values() if model.period), None)
    if dt is not None:
        period = values.number(dt, "system.dt", positive=True)
    maps = {}
    for name, model in models.items():
        with located(f"dynamics.{name}"):
            maps[name] = sampled(model, period)
    return maps, period or 1.0


def _variable_names(
    states: Sequence[str] | None,
    inputs: Sequence[str] | None,
    modes: Mapping[str, Mode],
    models: Mapping[str, Dynamics],
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    n = max(mode.state.dimension for mode in modes.values())
    m = max(mode.input.dimension for mode in modes.values())
    state_names = checked_names(states, "system.states", "x", n)
    input_names = checked_names(inputs, "system.inputs", "u", m)
    for shared in set(state_names) & set(input_names):
        raise InputError("system.inputs", f"{shared!r} is also the name of a state")
    if states is None:
        state_names = _agreed([model.state_labels for model in models.values()], state_names, input_names)
    if inputs is None:
        input_names = _agreed([model.input_labels for model in models.values()], input_names, state_names)
    return state_names, input_names


def _agreed(
    labels: Sequence[tuple[str, ...]], default: tuple[str, ...], taken: tuple[str, ...]
) -> tuple[str, ...]:
    """Return the models' labels if they agree and give each variable a name of its own."""
    longest = max(labels, key=len)
    agree = all(own == longest[: len(own)] for own in labels)
    return longest if agree and len(set(longest) - {"", *taken}) == len(longest) == len(default) else default
