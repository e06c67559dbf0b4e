"""The system that an estimate obeys, with the corrections as a disturbance.

Robust sets under sensors are invariant for it, and a step judges its measurements by it.
"""

from typing import Any

import numpy as np

from ...core.tightening import lack_of_interior, tightened
from ...geometry.polytope import Polytope
from ...model.dynamics import Dynamics, disturbance_box
from ...model.explicit import explicit
from ...model.system import Edge, Mode, System, rebuilt
from ...model.uncertainty.enclosure import nearest_convex_combination
from ...values import Array
from .observer import Observer

# A vertex model that the others miss by less than this share of the innovation's box goes into that box.
_NEGLIGIBLE_MODEL_SHARE = 0.01


def estimate_dynamics(observer: Observer) -> System:
    """Return the core system with the estimate's dynamics, and its own limits."""
    system = observer.plant.system
    samples = {name: edge for samples in observer.plant.samples for name, edge in samples.items()}
    return rebuilt(system, dict(system.dynamics) | {q: _dynamics(observer, e) for q, e in samples.items()})


def estimate_modes(observer: Observer) -> tuple[dict[str, Mode], str]:
    """Return limits on the estimate that keep the true state within its own, and why none are left, if so."""
    system = observer.plant.system
    given = {name: observer.mismatch.imposed_on(mode) for name, mode in system.modes.items()}
    modes = tightened(given, observer.support, len(system.inputs))
    lack = lack_of_interior(system, given, modes)
    return modes, lack and f"the estimate may be off by {lack}"


def _dynamics(observer: Observer, edge: Edge) -> Dynamics:
    """Pass the models and w through the innovation; a box holds the noise and the error's share of it."""
    gain, seen = observer.gain(edge), np.concatenate([observer.C @ model.A for model in edge.models])
    extents = np.maximum(observer.support(seen), observer.support(-seen)).reshape(len(edge.models), -1)
    innovation_box = extents.max(axis=0) + observer.plant.sensors.noise
    kept, missed = _distinct_models(observer, edge, innovation_box)
    lower, upper = disturbance_box(edge.dynamics)
    through, declared = gain @ observer.C, (edge.dynamics, *edge.dynamics.models)
    tables: list[dict[str, Any]] = []
    for index in kept:
        model, G = edge.models[index], through @ explicit(declared[index], edge.B.shape[1]).G
        A, B, c = (
            ours + through @ (its - ours) for ours, its in zip(edge.models[0], model[:3], strict=False)
        )
        tables.append({"A": A, "B": B, "c": c - G @ (lower + upper) / 2, "G": np.hstack([G, gain])})
    box = Polytope(
        lower=np.append(lower, -innovation_box - missed), upper=np.append(upper, innovation_box + missed)
    )
    return Dynamics(**tables[0], disturbance=box, models=tables[1:])


def _distinct_models(observer: Observer, edge: Edge, innovation_box: Array) -> tuple[list[int], Array]:
    """Return the models that the innovation tells apart, and the most by which they miss the others."""
    centres, generators = observer.plant.prediction_errors(observer.mismatch, edge)
    effects = observer.C @ np.concatenate([centres[:, :, None], generators], axis=2)
    unit = np.where(innovation_box > 0, innovation_box, 1.0)
    effects, kept = effects / unit[:, None], [0]
    while True:
        misses = np.array(
            [np.abs(own - nearest_convex_combination(effects[kept], own)).sum(axis=1) for own in effects]
        )
        misses[kept] = 0.0
        if misses.max() <= _NEGLIGIBLE_MODEL_SHARE:
            return kept, misses.max(axis=0) * unit
        kept.append(int(misses.max(axis=1).argmax()))
