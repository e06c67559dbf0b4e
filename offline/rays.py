"""The rays that a system's sets cannot do without. A controller may add more."""

import numpy as np

from ..core.augmentation import Augmentation, augmented
from ..core.ray_cone import rays_of
from ..geometry.polyhedra import Mask
from ..model.options import SetsOptions
from ..model.system import System
from ..values import Array
from .infeasibility.proofs import seems_to_grow
from .model import model_of


def choices_of_rays(system: System, options: SetsOptions) -> tuple[Array, Array]:
    """Return the rays that the sets need, and all that they may have.

    A ray rules out the limits that face along it, so where limits move, only a needed one is offered.
    """
    if options.method == "paper" or not len(rays := rays_of(system)):
        return (np.zeros((0, len(system.states))),) * 2
    moving = augmented(system).rows_of(options.moving_limits or ())[:, : len(system.states)]
    needed = _needed(system, rays)
    return rays[needed], rays[needed | ~(moving @ rays.T).any(axis=0)]


def _needed(system: System, rays: Array) -> Mask:
    """Drop each ray in turn, unless the state would then grow without bound, and mark those left."""

    def grows(kept: Array) -> bool:
        core = Augmentation(system, kept).core
        return seems_to_grow(core, model_of(core))

    kept = np.full(len(rays), len(rays) > 0 and grows(rays[:0]))
    for i in np.flatnonzero(kept)[::-1]:
        kept[i] = False
        kept[i] = not kept.any() or grows(rays[kept])
    return kept
