"""The rays that a controller adds to its sets, since its limits or its cost may ask for growth along them.

Bounded sets slide only among equilibria, and behind a car those all have that car's speed. With a ray they
also slide among the steady motions along it: see docs/theory/unbounded.md.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ..certificate.plant import ProvedPlant
from ..core.ray_cone import rays_of
from ..core.scaling import units_of
from ..geometry.equilibria import equilibrium_matrix
from ..geometry.polyhedra import Mask, normal_sizes
from ..model.cost import Cost, variable_names
from ..model.options import ControllerOptions
from ..model.system import edges_of
from ..sets.invariant import InvariantSets, plant_of
from ..tolerances import RANK_TOLERANCE
from ..values import Array

# In scales. A range that differs by less does so by the tolerance of the linear program.
_LEAST_WIDENING = 1e-6


def rays_asked_for(sets: InvariantSets, options: ControllerOptions, cost: Cost | None) -> Array:
    """Return the rays that widen the steady range of a quantity whose limits move, or that has a cost.

    A ray would rule out a moving limit that faces along it, and a cost on the growth itself does not ask for
    it. A filter has no `cost`, and its wanted input may lead any state anywhere.
    """
    system, plant = sets.system, plant_of(sets)
    if not options.slides or not len(rays := rays_of(system)):
        return np.zeros((0, len(system.states)))
    moving = plant.rows_of(options.limited_on_the_move(system))
    rays = rays[~_changes_along(moving, rays)]
    if cost is None:
        return rays[_widening(plant, rays, np.vstack([moving, plant.rows_of(system.states)]))]
    quantities = plant.rows_of(names := variable_names(system))
    weight = block_diag(cost.state_weight + cost.terminal_weight, cost.input_weight, cost.output_weight)
    is_soft = np.isin(names, [limit.name for limit in cost.soft_limits])
    costed = quantities[(np.diag(weight) > 0) | (cost.prices != 0) | is_soft]
    free = np.flatnonzero(~_changes_along(weight @ quantities, rays))
    asked = _widening(plant, rays, moving)
    asked[free] |= _widening(plant, rays[free], costed)
    return rays[asked]


def _changes_along(rows: Array, rays: Array) -> Mask:
    on_states = rows[:, : rays.shape[1]]
    noise = RANK_TOLERANCE * np.abs(rays) @ np.abs(on_states.T)
    return np.asarray((np.abs(rays @ on_states.T) > noise).any(axis=1))


class _SteadyMotions(NamedTuple):
    """The scaled (x, u) and rates of growth y >= 0 with ``M (x, u, y) = b`` and ``H (x, u) <= h``."""

    M: Array
    b: Array
    H: Array
    h: Array
    scale: Array

    def greatest(self, row: Array, growing: Mask) -> float:
        """Return the greatest scaled value of a row, if only some rays may grow."""
        from scipy.optimize import linprog

        bounds = [(None, None)] * len(self.scale) + [(0.0, None if own else 0.0) for own in growing]
        objective = np.pad(_unit_rows(row[None] * self.scale)[0], (0, len(growing)))
        H = np.pad(self.H, ((0, 0), (0, len(growing))))
        # Presolve cannot tell an unbounded program from an infeasible one.
        answer = linprog(-objective, H, self.h, self.M, self.b, bounds, options={"presolve": False})
        return -answer.fun if answer.status == 0 else np.inf if answer.status == 3 else -np.inf


def _widening(plant: ProvedPlant, rays: Array, rows: Array) -> Mask:
    """Drop each ray in turn, unless a row would then lose some of its steady range, and mark those left."""
    kept = np.full(len(rays), len(rows) > 0)
    if not kept.any():
        return kept
    sides = [(own, row) for own in _steady_motions(plant, rays) for row in (*rows, *-rows)]
    widest = [own.greatest(row, kept) - _LEAST_WIDENING for own, row in sides]
    # Most rows have the same range with no growth at all.
    widened = [
        (own, row, most)
        for (own, row), most in zip(sides, widest, strict=True)
        if own.greatest(row, ~kept) < most
    ]
    for i in range(len(rays)):
        kept[i] = False
        kept[i] = any(own.greatest(row, kept) < most for own, row, most in widened)
    return kept


def _steady_motions(plant: ProvedPlant, rays: Array) -> list[_SteadyMotions]:
    """Return those of each distinct transition's nominal model, within the limits of the mode it leaves."""
    core, found = plant.core, {}
    of_modes, of_edges = units_of(core)
    for edge, inputs in zip(edges_of(core), of_edges, strict=True):
        state, (shift, scale) = core.modes[edge.source].state, np.hstack([of_modes[edge.source], inputs])
        H = np.vstack([block_diag(state.H, edge.input.H), edge.joint.H])
        h = np.concatenate([state.h, edge.input.h, edge.joint.h]) - H @ shift
        size = scale[: len(edge.A), None]
        M = equilibrium_matrix(edge.A, edge.B) / size
        growth = _unit_rows(np.pad(rays, ((0, 0), (0, plant.added))) / size.T).T
        sizes = normal_sizes(H * scale)
        own = _SteadyMotions(
            np.hstack([M * scale, -growth]),
            -edge.c / size[:, 0] - M @ shift,
            H * scale / sizes[:, None],
            h / sizes,
            scale,
        )
        found[b"|".join(part.tobytes() for part in own)] = own
    return list(found.values())


def _unit_rows(rows: Array) -> Array:
    return np.asarray(rows / normal_sizes(rows)[:, None])
