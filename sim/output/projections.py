"""Two-dimensional projections of sets, as closed outlines."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import linprog

from ...core.augmentation import augmented
from ...errors import InputError
from ...geometry.polyhedra import hull, unit_box
from ...model.system import System, edge_of
from ...online.sliding import SlidingSets
from ...sets.invariant import InvariantSets, law_of, plant_of, region_of
from ...sets.kinds import KINDS
from ...values import Array
from ..run import variable

# A set without end is drawn so many views far along its rays, so that it shows no edge there.
_DRAWN_RAY_VIEWS = 100.0
# Each vertex of an outline costs a linear or cone program, and this many look smooth.
_MOST_OUTLINE_VERTICES = 200
# A curved outline is drawn to this share of the view, which is under a pixel.
_CURVE_TOLERANCE = 1e-3
# A polygon is drawn to the linear solver's own tolerance, so that no vertex is missed.
_POLYGON_TOLERANCE = 1e-7


def columns_of(system: System, mode: str, names: Sequence[str]) -> list[int] | None:
    """Return where the names stand in a mode's (x, u), with the added states, or None if it lacks one."""
    n, m = system.modes[mode].state.dimension, system.modes[mode].input.dimension
    places = [variable(system, name, "names") for name in names]
    for name, (kind, _) in zip(names, places, strict=True):
        if kind not in ("state", "input"):
            raise InputError("names", f"{name!r} is no state or input, and sets are drawn over those")
    if any(index >= (m if kind == "input" else n) for kind, index in places):
        return None
    first = {"state": 0, "input": n + augmented(system).added}
    return [first[kind] + index for kind, index in places]


def set_outline(sets: InvariantSets, mode: str, columns: list[int]) -> Array:
    """Project the pairs (x, u) of a mode's set and its control law under the nominal signal."""
    core = plant_of(sets).system
    region, edge = region_of(sets, mode), edge_of(core, mode, core.modes[mode].nominal)
    return KINDS[region.kind].outline(region, law_of(sets, edge), columns)


def extended_outline(sets: InvariantSets, outline: Array, columns: list[int], size: Array) -> Array:
    """Extend a set's outline along its rays, until it is well outside a view of a given size."""
    plant = plant_of(sets)
    rays = np.pad(plant.core_rays, ((0, 0), (0, len(plant.core.inputs))))[:, columns] / size
    if not len(rays := rays[rays.any(axis=1)]):
        return outline
    points = outline / size
    for ray in rays:
        points = np.vstack([points, points + _DRAWN_RAY_VIEWS * ray / np.abs(ray).max()])
    order = hull(points).vertices
    return np.asarray(size * points[[*order, order[0]]])


def sliding_outline(sliding: SlidingSets, mode: str, columns: list[int], size: Array) -> Array:
    """Project the region that a mode's set covers as it slides, on two states, for a view of a given size."""

    def support_point(direction: Array) -> Array:
        wide = np.zeros(max(columns) + 1)
        wide[columns] = direction / size
        return sliding.support(mode, wide)[columns]

    return _outline(support_point, size, _CURVE_TOLERANCE)


def safe_outline(system: System, mode: str, columns: list[int], window: Array) -> Array:
    """Project a mode's constraints on (x, u), cut to a window, (2, 2), of least and greatest values."""
    limits = augmented(system).classical.modes[mode]
    state, allowed = limits.state, limits.input
    H = np.vstack([block_diag(state.H, allowed.H), limits.joint.H])
    h = np.concatenate([state.h, allowed.h, limits.joint.h])
    bounds = np.tile([-np.inf, np.inf], (H.shape[1], 1))
    bounds[columns] = 0.0, 1.0
    size = window[1] - window[0]
    # HiGHS has absolute tolerances, so it works in units of the window and of the constraints.
    origin, units = map(np.concatenate, zip(unit_box(state), unit_box(allowed), strict=True))
    origin[columns], units[columns] = window[0], size
    units[~(units > 0)] = 1.0
    norms = np.where(H.any(axis=1), np.linalg.norm(H * units, axis=1), 1.0)
    H, h = H * units / norms[:, None], (h - H @ origin) / norms

    def support_point(direction: Array) -> Array:
        cost = np.zeros(H.shape[1])
        cost[columns] = -direction
        return np.asarray(
            window[0] + size * linprog(cost / np.abs(cost).max(), H, h, bounds=bounds).x[columns]
        )

    return _outline(support_point, size, _POLYGON_TOLERANCE)


def _outline(support_point: Callable[[Array], Array], size: Array, tolerance: float) -> Array:
    """Push each side of a convex outline outward, until none moves. Directions are in units of `size`."""
    vertices = [
        support_point(np.array([np.cos(angle), np.sin(angle)])) for angle in 0.7 + np.arange(4) * np.pi / 2
    ]
    side = 0
    while side < len(vertices) < _MOST_OUTLINE_VERTICES:
        along = (vertices[(side + 1) % len(vertices)] - vertices[side]) / size
        outward = np.array([along[1], -along[0]])
        least = tolerance * np.linalg.norm(along)
        if (
            least > tolerance**2
            and outward @ (((vertex := support_point(outward)) - vertices[side]) / size) > least
        ):
            vertices.insert(side + 1, vertex)
        else:
            side += 1
    return np.array([*vertices, vertices[0]])
