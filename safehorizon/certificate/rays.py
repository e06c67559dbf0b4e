"""The check of the sets' rays: ``A r = r`` under each model, and ``H r <= 0`` for all limits."""

from collections.abc import Iterator, Mapping

import numpy as np

from ..core.augmentation import Augmentation
from ..core.rays import ray_text
from ..errors import CertificateError
from ..model.system import Edge
from ..rational import Rational
from ..tolerances import RAY_ROUNDING
from ..values import Array
from .maps import ExactMaps, exact_maps, under_model


def rays_hold_exactly(plant: Augmentation) -> bool:
    """Return False if the rays hold only to rounding, and raise CertificateError if they miss by more."""
    if not len(plant.rays):
        return True
    misses = [miss for miss in _misses(plant, exact_maps(plant.core)) if miss[-1].any()]
    if not misses:
        return True
    from ..core.scaling import units_of

    units = units_of(plant.core)[0]
    for fault, mode, ray, rows, miss in misses:
        # A move of one scale along the ray may cause this many scales of error.
        scale = units[mode].scale
        if (miss > RAY_ROUNDING * np.abs(ray / scale).max() * (np.abs(rows) @ scale)).any():
            raise CertificateError(f"the sets fail the check:\n  {fault} {ray_text(ray, plant.core)}, a ray")
    return False


def _misses(
    plant: Augmentation, maps: Mapping[Edge, ExactMaps]
) -> Iterator[tuple[str, str, Array, Array, Array]]:
    """Yield each condition's fault in words, its mode, ray and rows, and how far each row misses."""
    identity = np.eye(len(plant.core.states))
    for column, ray in enumerate(plant.core_rays, len(plant.user.inputs)):
        r = Rational.of(ray)
        for edge, models in maps.items():
            for number, model in enumerate(models):
                miss = (abs(model.A @ r - r) + abs(model.B[:, column] + r)).rounded()
                yield f"{edge}{under_model(number)}: the dynamics depend on", edge.target, ray, identity, miss
        for name, mode in plant.core.modes.items():
            rows = np.vstack([mode.state.H, mode.joint.H[:, : len(ray)]])
            miss = np.maximum((Rational.of(rows) @ r).rounded(), 0.0)
            yield f"mode {name}: a limit lies in the direction", name, ray, rows, miss
