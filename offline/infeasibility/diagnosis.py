"""Faults of the constraints themselves, and the wording of failures."""

from collections.abc import Mapping, Sequence

import numpy as np

from ...errors import NoSetsError
from ...geometry.polyhedra import inner_point, split_bounds, unit_box
from ...geometry.polytope import Polytope, combination_text, constraint_text
from ...model.system import System
from ...values import Array
from ..ellipsoid.family import Margins
from ..model import Model
from .refutation import contradictory, exact

# Limits that leave less depth are flat.
_FLAT = 1e-9


def check_constraints(system: System, contain: Mapping[str, Array]) -> None:
    """Raise NoSetsError for constraints that are empty or flat, or that a state to hold breaks."""
    for name, mode in system.modes.items():
        _check_interior(mode.state, f"the safe set of mode {name}", system.states, is_input=False)
        _check_interior(mode.input, f"the input set of mode {name}", system.inputs, is_input=True)
        for point in contain.get(name, ()):
            for row in np.flatnonzero(exact(mode.state.H) @ exact(point) > exact(mode.state.h)):
                broken = constraint_text(mode.state.H[row], mode.state.h[row], system.states)
                raise NoSetsError(f"mode {name} must hold {state_text(point)}, which breaks {broken}", True)


def _check_interior(polytope: Polytope, subject: str, names: Sequence[str], is_input: bool) -> None:
    H, h = polytope.H, polytope.h
    if (h[~H.any(axis=1)] < 0).any():
        raise NoSetsError(f"{subject} is empty: it asks for 0 <= {h[~H.any(axis=1)].min():.6g}", True)
    lower, upper, others, _ = split_bounds(polytope)
    if not len(others) and (lower <= upper if is_input else lower < upper).all():
        return
    point, scale = inner_point(polytope), unit_box(polytope)[1]
    guess = 1 / np.maximum(np.abs(H).max(axis=0), 1e-20)
    # An input that its bounds fix is a failed actuator, not a fault of the problem.
    scale = np.where(is_input & (lower == upper), 0.0, np.where(scale > 0, scale, guess))
    norms = np.linalg.norm(H * scale, axis=1)
    slack = h - H @ point
    depths = np.divide(slack, norms, out=np.where(slack < 0, -np.inf, np.inf), where=norms > 0)
    if depths.min() > _FLAT:
        return
    closest = np.flatnonzero(depths <= max(depths.min(), 0.0) + _FLAT)
    direction = combination_text(H[closest[0]] * np.sign(next(filter(None, H[closest[0]]))), names)
    rows = exact(H), exact(h), point, np.where(scale > 0, scale, 1.0)
    if (empty := contradictory(*rows)) or depths.min() < -_FLAT:
        conflict = " and ".join(constraint_text(H[row], h[row], names) for row in closest[:4])
        raise NoSetsError(f"{subject} is empty in the direction {direction}: it asks for {conflict}", empty)
    advice = "eliminate an input" if is_input else "sets need an interior, so eliminate a state"
    advice += ", or widen it if the real plant allows that"
    proved = not is_input and contradictory(*rows, or_flat=True)
    raise NoSetsError(f"{subject} is flat in the direction {direction}; {advice}", proved)


def worst_condition(model: Model, margins: Margins) -> str:
    """Say what the best candidate failed at most."""
    (kind, number), values = min(margins.items(), key=lambda item: item[1].min(initial=np.inf))
    excess = f"by {-100 * values.min():.3g}%"
    if kind == "image":
        fault = f"{model.edges[number].original} overshoots its target's set {excess}"
    elif kind == "input":
        fault = f"{model.edges[number].original} exceeds its input set {excess}"
    elif kind == "joint":
        fault = f"{model.edges[number].original} exceeds a limit on outputs or on changes of input {excess}"
    elif kind == "safe":
        fault = f"the set of mode {model.nodes[number].name} exceeds its safe set {excess}"
    else:
        node = model.nodes[number]
        state = state_text(node.contain[values.argmin()])
        fault = f"the set of mode {node.name} misses the state {state} {excess}"
    return fault


def state_text(point: Array) -> str:
    return "(" + ", ".join(f"{entry:.6g}" for entry in point) + ")"
