"""Rays: directions r in which the state may grow for ever, with no effect and toward no limit.

The core gets a virtual input p >= 0 for each, which subtracts r p from the next state. A bounded set for that
system, extended along the rays, is invariant for the plant: see docs/theory/unbounded.md.
"""

from typing import Any

import numpy as np

from .. import values
from ..errors import InputError
from ..geometry.polytope import Polytope, combination_text
from ..model.dynamics import Dynamics
from ..model.system import Mode, System, edges_of
from ..values import Array


def admits_rays(system: System) -> bool:
    """Tell whether all modes have the same states and inputs, and the dynamics leave none of x+ free."""
    n, m = len(system.states), len(system.inputs)
    return all(edge.A.shape == (n, n) and edge.B.shape == (n, m) for edge in edges_of(system))


def checked_rays(system: System, given: Any) -> Array:
    """Read the rays of a sets file, one a row. The certificate checks that they are rays."""
    if not admits_rays(system):
        raise InputError("rays", "need the same states and inputs in every mode")
    rays = values.shaped(given, "rays", len(values.sequence(given, "rays")), len(system.states))
    if not (len(rays) and rays.any(axis=1).all()):
        raise InputError("rays", "expected one or more directions, none of them 0")
    return rays


def unit_rays(rays: Array) -> Array:
    """Scale each ray so that its largest entry is 1 or -1."""
    return np.asarray(rays / np.abs(rays).max(axis=1, keepdims=True))


def ray_text(ray: Array, system: System) -> str:
    """Write a ray in the states' names: ``gap``, ``-depth`` or ``front + rear``."""
    return combination_text(ray / np.abs(ray).max(), system.states)


def rays_text(rays: Array, system: System) -> str:
    return " and along ".join(ray_text(ray, system) for ray in rays)


def with_virtual_inputs(core: System, rays: Array) -> System:
    """Return the system with an input for each ray, after its own. The rays are in its states."""
    inputs = list(core.inputs)
    for ray in rays:
        label = f"growth of {ray_text(ray, core)}"
        while label in (*core.states, *inputs):
            label += "'"
        inputs.append(label)
    used = {transition.dynamics for transition in core.transitions}
    return System(
        {name: _dynamics(own, rays, len(core.inputs)) for name, own in core.dynamics.items() if name in used},
        {name: _mode(mode, len(rays)) for name, mode in core.modes.items()},
        core.transitions,
        dt=core.dt,
        states=core.states,
        inputs=inputs,
        units=core.units,
    )


def _dynamics(dynamics: Dynamics, rays: Array, inputs: int) -> Dynamics:
    columns = 0.0 - (rays.T if dynamics.E is None else dynamics.E @ rays.T)

    def widened(model: Dynamics) -> dict[str, Any]:
        B = model.B if model.B.size else np.zeros((len(model.A), inputs))
        return {"A": model.A, "B": np.hstack([B, columns]), "c": model.c, "G": model.G}

    return Dynamics(
        **widened(dynamics),
        E=dynamics.E,
        disturbance=dynamics.disturbance,
        measured=dynamics.measured,
        models=[widened(model) for model in dynamics.models],
    )


def _mode(mode: Mode, count: int) -> Mode:
    m = mode.input.dimension
    H = np.vstack([np.pad(mode.input.H, ((0, 0), (0, count))), 0.0 - np.eye(count, m + count, m)])
    allowed = Polytope(H, np.pad(mode.input.h, (0, count)))
    joint = Polytope(np.pad(mode.joint.H, ((0, 0), (0, count))), mode.joint.h)
    return Mode(mode.state, allowed, mode.nominal, joint=joint)
