"""The paper's Lemmas 1 and 2: from constrained inputs to free ones, and from those to none."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ... import values
from ...core.augmentation import augmented
from ...errors import InputError
from ...geometry.polyhedra import unit_box
from ...geometry.polytope import Polytope
from ...model.dynamics import Dynamics
from ...model.explicit import pivots
from ...model.system import Edge, Mode, System, Transition, edges_of
from ...values import Array, Indices


class InputRoles(NamedTuple):
    """An edge's inputs: those to lift into the state, the free ones, and the values of the fixed ones."""

    lifted: Indices
    free: Indices
    fixed: Array


def input_roles(edge: Edge) -> InputRoles:
    middle, half_width = unit_box(edge.input)
    constrained, fixed = edge.input.H.any(axis=0), half_width == 0
    return InputRoles(np.flatnonzero(constrained & ~fixed), np.flatnonzero(~constrained), middle * fixed)


def undisturbed_edges(system: System) -> list[Edge]:
    if not isinstance(system, System):
        raise InputError("system", f"expected a System, got {values.brief(system)}")
    if augmented(system).core is not system or system.sensors:
        raise InputError("system", "the paper has no outputs, delays, limits on changes or sensors")
    for edge in edges_of(system):
        if len(edge.models) > 1 or len(edge.joint.h):
            lacked = "further models" if len(edge.models) > 1 else "limits that tie an input to the state"
            raise InputError("sets.method", f'the paper has no {lacked}, but {edge} does; use "ellipsoid"')
        if edge.G.size:
            raise InputError(
                "sets.method", f'the paper has no disturbances, but {edge} does; use "ellipsoid"'
            )
    return edges_of(system)


def lift_inputs(system: System, *, merge: bool = True) -> System:
    """Return a system whose inputs are all free and whose invariant sets give those of `system` (Lemma 1).

    A transition with a constrained input u is split in two. The first half, which keeps the signal, chooses
    u and leads to a new mode with the state (x, u). The second half applies the dynamics. Inputs that are
    free already stay inputs, and inputs fixed by their bounds become constants.

    Parameters
    ----------
    system : System
        Without disturbances.
    merge : bool
        Apply the remark after the lemma: each mode holds the input of its nominal transition in its own
        state, after x. As in Example 2, new modes that lead to the same place in the same way become one.

    Returns
    -------
    System
        Its modes keep their names, and their first coordinates are x.
    """
    edges, merge = undisturbed_edges(system), values.flag(merge, "merge")
    safe = {name: mode.state for name, mode in system.modes.items()}
    merged = [edge for edge in edges if merge and edge.signal == system.modes[edge.source].nominal]
    safe |= {edge.source: _product(system, edge) for edge in merged}

    # Each move is (source, signal, target, A, B, c), before the target's own input is appended to it.
    moves: list[tuple[str, str, str, Array, Array, Array]] = []
    names: dict[Hashable, str] = {}
    for edge in edges:
        roles, (rows, n) = input_roles(edge), edge.A.shape
        apply = (
            np.hstack([edge.A, edge.B[:, roles.lifted]]),
            edge.B[:, roles.free],
            edge.c + edge.B @ roles.fixed,
        )
        if not len(roles.lifted) or (merge and edge.signal == system.modes[edge.source].nominal):
            moves.append((edge.source, edge.signal, edge.target, *apply))
            continue
        pairs = _product(system, edge)
        parts = (*apply, pairs.H, edge.input.h)
        key = (
            (edge.target, rows, *(part.tobytes() for part in parts)) if merge else (edge.source, edge.signal)
        )
        if key not in names:
            names[key] = f"to_{edge.target}_by_{edge.signal}"
            while names[key] in safe:
                names[key] += "_"
            safe[names[key]] = pairs
            moves.append((names[key], edge.signal, edge.target, *apply))
        # A shared mode has a place for the states of all that lead to it.
        safe[names[key]] = Polytope(pairs.H, np.maximum(pairs.h, safe[names[key]].h))
        moves.append((edge.source, edge.signal, names[key], np.eye(n), np.zeros((n, 0)), np.zeros(n)))

    dynamics, transitions, widths = {}, [], dict.fromkeys(safe, 0)
    for source, _, target, A, B, _ in moves:
        widths[source] = max(widths[source], B.shape[1] + safe[target].dimension - len(A))
    for number, (source, signal, target, A, B, c) in enumerate(moves, 1):
        chosen = safe[target].dimension - len(A)
        A = np.pad(A, ((0, chosen), (0, safe[source].dimension - A.shape[1])))
        B = np.pad(B, ((0, chosen), (0, widths[source] - B.shape[1])))
        B[len(A) - chosen :, widths[source] - chosen :] = np.eye(chosen)
        dynamics[f"move{number}"] = Dynamics(A, B if B.size else None, np.pad(c, (0, chosen)))
        transitions.append(Transition(source, target, signal, f"move{number}"))
    return System(dynamics, {name: Mode(region) for name, region in safe.items()}, transitions, dt=system.dt)


def _product(system: System, edge: Edge) -> Polytope:
    """Return the safe states times the allowed values of the inputs to lift."""
    state, allowed, roles = system.modes[edge.source].state, edge.input, input_roles(edge)
    rows = allowed.H[:, roles.lifted].any(axis=1)
    H = block_diag(state.H, allowed.H[rows][:, roles.lifted])
    return Polytope(H, np.append(state.h, (allowed.h - allowed.H @ roles.fixed)[rows]))


def to_algebraic(system: System) -> System:
    """Return the system ``E x+ = E A x + E c`` without inputs that has the same invariant sets (Lemma 2).

    The rows of E span the directions that no input moves.

    Parameters
    ----------
    system : System
        Without disturbances, and with free inputs: apply `lift_inputs` first.
    """
    dynamics, transitions = {}, []
    for number, edge in enumerate(undisturbed_edges(system), 1):
        if edge.input.H.any():
            raise InputError("system", f"{edge} has a constrained input; apply lift_inputs first")
        E = _annihilator(edge.B)
        dynamics[f"move{number}"] = Dynamics(E @ edge.A, c=E @ edge.c, E=E)
        transitions.append(Transition(edge.source, edge.target, edge.signal, f"move{number}"))
    modes = {name: Mode(mode.state, nominal=mode.nominal) for name, mode in system.modes.items()}
    return System(dynamics, modes, transitions, dt=system.dt, states=system.states)


def _annihilator(B: Array) -> Array:
    """Return E with ``E B = 0`` by elimination, which, unlike a projection, does not depend on units."""
    if not B.any():
        return np.eye(len(B))
    inputs, moved, others = pivots(B.T)
    E = np.eye(len(B))[others]
    E[:, moved] = -np.linalg.solve(B[np.ix_(moved, inputs)].T, B[np.ix_(others, inputs)].T).T
    # Where inputs move every direction, the equation that remains is 0 = 0.
    return E if len(E) else np.zeros((1, len(B)))
