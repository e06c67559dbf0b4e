"""The cone of all rays of a system. The certificate checks those that sets get."""

import math
from fractions import Fraction

import numpy as np
from scipy.linalg import qr

from ..geometry.equilibria import null_directions
from ..geometry.polyhedra import split_bounds
from ..model.system import System, edges_of
from ..tolerances import RANK_TOLERANCE, RAY_ROUNDING
from ..values import Array
from .augmentation import augmented
from .rays import admits_rays
from .scaling import units_of

# Each ray is one more input of the search, and a cone with a few limits can have very many.
_MOST_RAYS = 32
# A ray's length, in steps' motion. The scaling takes a virtual input of 1 for a usual one, so a longer ray
# would lengthen the sets, and a long ellipsoid allows little near the limit behind it.
_RAY_LENGTH = 1 / 16
# A ray's entries are taken for fractions with denominators up to this, as between km/h and m/s.
_LARGEST_RAY_DENOMINATOR = 1000


def rays_of(system: System) -> Array:
    """Return rows that generate the cone of all r with ``A r = r`` for each model and ``H r <= 0``.

    Each has a length in proportion to how far a step can move the state along it, so units do not matter.
    """
    core, n = augmented(system).core, len(system.states)
    if not admits_rays(system):
        return np.zeros((0, n))
    # Only a state that has one side open in every mode can take part.
    bounds = np.array([split_bounds(mode.state)[:2] for mode in core.modes.values()])[:, :, :n]
    free = np.flatnonzero(np.isinf(bounds).all(axis=0).any(axis=0))
    if not len(free):
        return np.zeros((0, n))

    scale, motion = _scale_and_motion(core)
    maps = {model.A.tobytes(): model.A for edge in edges_of(core) for model in edge.models}.values()
    drifts = np.vstack([((A - np.eye(len(A))) * scale / scale[:, None])[:, free] for A in maps])
    lines = _echelon(null_directions(drifts, RAY_ROUNDING).T)
    limits = [H[:, free] for mode in core.modes.values() for H in (mode.state.H, mode.joint.H)]
    generators = _cone_generators(lines, np.unique(np.vstack(limits), axis=0) * scale[free])

    rays = np.zeros((len(generators), n))
    for ray, generator in zip(rays, generators, strict=True):
        ray[free] = _in_whole_numbers(generator, scale[free])
        steps = np.max(motion[:n][ray != 0] / np.abs(ray[ray != 0])) or 1.0
        ray *= 2.0 ** np.round(np.log2(_RAY_LENGTH * steps))
    return rays


def _scale_and_motion(core: System) -> tuple[Array, Array]:
    """Return each state's scale, and how far a step can move it."""
    of_modes, of_edges = units_of(core)
    motions = []
    for edge, inputs in zip(edges_of(core), of_edges, strict=True):
        shift, scale = np.hstack([of_modes[edge.source], inputs])
        change = np.hstack([edge.A - np.eye(len(edge.A)), edge.B])
        motions.append(np.abs(change @ shift + edge.c) + np.abs(change) @ scale + np.abs(edge.G).sum(axis=1))
    return np.max([units.scale for units in of_modes.values()], axis=0), np.max(motions, axis=0)


def _echelon(basis: Array) -> Array:
    """Return rows of the same span that each have a coordinate to themselves."""
    if not len(basis):
        return basis
    own = np.sort(qr(basis, mode="r", pivoting=True)[1][: len(basis)])
    return np.asarray(np.linalg.solve(basis[:, own], basis))


def _cone_generators(lines: Array, H: Array) -> Array:
    """Cut the span of `lines` with ``H r <= 0``, by the double description method. A line is two rays."""
    rays, H = lines[:0], _normalised(H[H.any(axis=1)])
    for count, row in enumerate(H):
        if (on_lines := _without_noise(lines @ row)).any():
            i = np.abs(on_lines).argmax()
            inward = -lines[i] / on_lines[i]
            lines = np.delete(lines + np.outer(on_lines, inward), i, axis=0)
            rays = _normalised(np.vstack([rays + np.outer(rays @ row, inward), inward]))
            continue
        sides, touched = _without_noise(rays @ row), _without_noise(rays @ H[:count].T) == 0
        crossings = [
            sides[i] * rays[j] - sides[j] * rays[i]
            for i in np.flatnonzero(sides > 0)
            for j in np.flatnonzero(sides < 0)
            # Two rays span a face if no third lies on all the rows that they share.
            if touched[:, touched[i] & touched[j]].all(axis=1).sum() == 2
        ]
        rays = _normalised(np.vstack([rays[sides <= 0], *crossings]))
        if len(rays) > _MOST_RAYS:
            return rays[:0]
    return np.vstack([rays, lines, -lines])[:_MOST_RAYS]


def _normalised(rows: Array) -> Array:
    return np.asarray(rows / np.linalg.norm(rows, axis=1, keepdims=True))


def _without_noise(entries: Array) -> Array:
    return np.where(np.abs(entries) > RANK_TOLERANCE, entries, 0.0)


def _in_whole_numbers(scaled: Array, scale: Array) -> Array:
    """Unscale a direction. Ratios within rounding of simple fractions become those, which may be exact."""
    direction = _without_noise(scaled / np.abs(scaled).max()) * scale
    direction /= np.abs(direction[direction != 0]).min()
    fractions = [Fraction(entry).limit_denominator(_LARGEST_RAY_DENOMINATOR) for entry in direction]
    if not np.allclose(np.array(fractions, float), direction, rtol=RAY_ROUNDING, atol=0):
        return np.asarray(direction)
    common = math.lcm(*(fraction.denominator for fraction in fractions))
    return np.array([fraction * common for fraction in fractions], float)
