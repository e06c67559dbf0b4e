"""Sets that slide: how a family may be shrunk and shifted along equilibria. docs/guarantee.md proves it.

A move is laid out as in `schema.Slide`. It takes a state x to ``origin + shift + a (x - origin)``, where the
origin is the first mode's centre, and an input u to ``a u + equilibria input``.
"""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr
from scipy.optimize import linprog
from scipy.sparse import coo_array
from scipy.sparse.csgraph import breadth_first_order, connected_components

from ...core.scaling import Units
from ...model.system import Edge
from ...schema import Rows, Slide
from ...tolerances import MARGINAL_SLACK, RANK_TOLERANCE, ROUNDED_EQUILIBRIUM
from ...values import Array, Indices
from .equilibria import CommonEquilibria, EquilibriumEquations, in_radii, no_equilibria
from .kinds import ScaledSets
from .moving_limits import outlines
from .scale_shift_rows import ScaleShiftRows, complete_rows, joined
from .space import PlanSpace, inverse, padded, stacked
from .tolerance import LEAST_MARGIN, distinct_cases, tolerance_of

# A pseudo-inverse takes singular values below this share of the largest as rounding.
PSEUDO_INVERSE_CUTOFF = 1e-9
# A share too small to be worth having: of shrinking, of the distance to a limit, or of the laws' margin.
_WORTHWHILE_SHARE = 1e-3
# Beyond this many unknowns, the equilibria take too long to find.
_MOST_EQUILIBRIUM_UNKNOWNS = 600


class _Future(NamedTuple):
    """Modes that lead to each other, with the edges that can still come."""

    modes: list[str]
    edges: list[Edge]
    # The limits to keep, where they are not the edges' own.
    limits: Rows | None = None


class _Use(NamedTuple):
    """Limits on an edge's (x, u), with what its stored set takes of each beyond its centre, and leaves.

    `overrun` is the most by which the set passes one, in that limit's tolerance unit.
    """

    edge: Edge
    rows: Rows
    extent: Array
    margin: Array
    overrun: float


class Sliding:
    """Each mode's moves, over the transitions that can still come. Without `allowed`, only those along rays.

    A slid set keeps each limit less its `tightening`. The stored set is certified to do so too.
    """

    def __init__(
        self,
        sets: ScaledSets,
        *,
        allowed: bool,
        tightening: Callable[[Rows, Units], Array] | None = None,
    ) -> None:
        self.sets, space = sets, sets.space
        self._tightening = tightening
        self._rounding: Callable[[Edge, Rows], Array] | None = None
        self.tolerance = tolerance_of(sets)
        # Sets with no margin touch their limits, and gain from shrinking only if they must fit others.
        may_shrink = self.tolerance.margin > 0 or space.slacks > 0 or space.has_backup
        self._shrinks = may_shrink and self.tolerance.enlargement > 1 + _WORTHWHILE_SHARE
        self._origin = self._physical_center(next(iter(space.states)))
        leaving = {edge.source: edge for edge in space.edges}
        self._of_inputs = {edge: self._use(edge, input_limits(space, edge)) for edge in space.edges}
        self._of_states = {mode: self._use(edge, space.safe_rows(mode)) for mode, edge in leaving.items()}

        classes = _input_classes(space)
        allowed &= space.n + space.m * (max(classes.values()) + 1) <= _MOST_EQUILIBRIUM_UNKNOWNS
        self._allowed = allowed
        self.classes = classes if allowed else dict.fromkeys(classes, 0)
        self._width = 1 + space.n + space.m * (max(self.classes.values()) + 1)

        self._rays = padded(space.plant.rays, len(space.plant.rays), self._width - 1)
        futures = _futures(space) if allowed or len(self._rays) else []
        self._found = [(future, *self._moves(future, allowed=allowed)) for future in futures]
        self.d = max((len(moves) for _, moves, _ in self._found if moves.any()), default=0)

    def sparing(self, rounding: Callable[[Edge, Rows], Array], least_scale: float) -> "Sliding":
        """Return the same moves, for sets that spare `rounding` more of each limit and shrink no further."""
        own = copy.copy(self)
        own._rounding = rounding
        own.tolerance = self.tolerance._replace(enlargement=min(self.tolerance.enlargement, 1 / least_scale))
        return own

    def overrun(self) -> float:
        """The most by which a stored set passes a limit."""
        uses = (*self._of_inputs.values(), *self._of_states.values())
        return -min(float(self._margin(use).min(initial=np.inf)) for use in uses)

    def _margin(self, use: _Use) -> Array:
        return use.margin - self._rounding(use.edge, use.rows) if self._rounding else use.margin

    def slides(self) -> dict[str, Slide]:
        """Return each mode's table, with the scale and shift padded to the same `d` coordinates."""
        slides: dict[str, Slide] = {}
        still = np.zeros((0, self._width)), no_equilibria(self._width - 1)
        for future, own, equilibria in self._found or [
            (future, *still) for future in _futures(self.sets.space)
        ]:
            slides |= self._slides(future, padded(own[: self.d], self.d, self._width), equilibria)
        return slides

    def slide_within(self, loop: Edge, limits: Rows) -> Slide:
        """Return how the set of a self-loop may slide within some limits. `largest_scale` says if it can."""
        future = _Future([loop.source], [loop], limits)
        moves, equilibria = self._moves(future, allowed=self._allowed)
        return self._slides(future, padded(moves[: self.d], self.d, self._width), equilibria)[loop.source]

    def largest_scale(self, loop: Edge, limits: Rows) -> float:
        """Return the largest scale at which it fits, or 0."""
        slide, d = self.slide_within(loop, limits), self.d
        matrix, limit, _ = self._limits(_Future([loop.source], [loop], limits), slide.moves)
        # The slide has no rows for limits that no move bears on.
        if (limit[~matrix.any(axis=1)] < 0).any():
            return 0.0
        if not d:
            return 1.0
        answer = linprog(-slide.moves[:, 0], slide.rows.matrix[:, -d:], slide.rows.limit, bounds=(None, None))
        return 0.0 if answer.status else 1 - float(answer.fun)

    def _slides(self, future: _Future, moves: Array, equilibria: CommonEquilibria) -> dict[str, Slide]:
        space = self.sets.space
        slide = Slide(moves, space.no_rows(), np.zeros((space.n + 1, 0)))
        if space.slacks:
            slide = replace(
                slide, origin=self._origin, outlines=outlines(self.sets, future.edges, self.classes)
            )
        if not len(moves):
            return dict.fromkeys(future.modes, slide)
        matrix, limit, tolerance_unit = complete_rows(
            self._limits(future, moves), moves, equilibria, self.tolerance
        )
        on_terminal = np.pad(matrix, ((0, 0), (space.n + space.m, 0)))
        rows = Rows(on_terminal, limit, tolerance_unit, np.zeros((space.p, len(limit))))
        slide = replace(slide, rows=rows, along_rays=self._along_rays(moves))
        return {mode: replace(slide, guess=self._guess(moves, mode)) for mode in future.modes}

    @property
    def one_step_enlargement(self) -> float:
        """The box that the first step must be proved for, if the sets are to shrink."""
        shrinks = any(moves[0].any() for _, moves, _ in self._found)
        return self.tolerance.enlargement if shrinks and self.sets.space.p else 1.0

    def touches_inputs(self) -> bool:
        """Whether the sets lack the margin for a plan's inputs to keep their back-off."""
        least_margin = min(use.margin.min(initial=1.0) for use in self._of_inputs.values())
        return not self.tolerance.margin or least_margin < LEAST_MARGIN * 10

    def miss(self) -> float:
        """The most by which a set passes a limit, or a law takes a state out of it, in tolerance units."""
        sets, uses = self.sets, (*self._of_inputs.values(), *self._of_states.values())
        escapes = (
            (sets.image_radius(edge, step, float(sets.robust)) - 1)
            / float(sets.tolerance_units(edge.target).max())
            for edge, step in distinct_cases(sets)
        )
        return max(*escapes, *(use.overrun for use in uses))

    def center_offset(self, mode: str) -> Array:
        """A mode's centre less the origin, scaled."""
        return (self._physical_center(mode) - self._origin) / self.sets.space.states[mode].scale

    def center_motion(self, mode: str, moves: Array) -> Array:
        """How a mode's scaled centre follows the scale and shift, (n, d)."""
        scale = self.sets.space.states[mode].scale
        return (moves[:, 1 : 1 + len(scale)] / scale + np.outer(moves[:, 0], self.center_offset(mode))).T

    def _offset_motion(self, edge: Edge, moves: Array) -> Array:
        """How the scaled offset of an edge's law follows the scale and shift, (m, d)."""
        shift, scale = self.sets.space.inputs[edge]
        offset, own = shift + scale * self.sets.laws[edge].offset, np.arange(len(scale)) < edge.B.shape[1]
        physical = moves[:, self._equilibrium_input(edge)] + np.outer(moves[:, 0], offset)
        return np.asarray(physical * inverse(scale) * own).T

    def _equilibrium_input(self, edge: Edge) -> slice:
        """Where an edge's equilibrium input lies in a move."""
        n, m = self.sets.space.n, self.sets.space.m
        return slice(1 + n + m * self.classes[edge], 1 + n + m * (self.classes[edge] + 1))

    def _physical_center(self, mode: str) -> Array:
        space = self.sets.space
        center = space.states[mode].shift + space.states[mode].scale * self.sets.centers[mode]
        return np.where(np.arange(space.n) < space.core_states, center, 0.0)

    def _use(self, edge: Edge, rows: Rows, *, own: bool = True) -> _Use:
        law, extent = self.sets.laws[edge], self.sets.extent(rows.matrix @ self.sets.pairs[edge])
        margin = rows.limit - rows.matrix @ np.append(law.center, law.offset) - extent
        tightening = self._tightening(rows, self.sets.space.stage(edge)) if self._tightening else 0.0
        overrun = float(np.max((tightening - margin) / rows.tolerance_unit, initial=0.0))
        # What a certified set passes a limit by is rounding, or the slack of a marginal certificate.
        left = np.maximum(margin - tightening, 0.0)
        if not own:
            left = np.where(
                tightening - margin > MARGINAL_SLACK * rows.tolerance_unit, margin - tightening, left
            )
        return _Use(edge, rows, extent, left, overrun)

    def _uses(self, future: _Future) -> list[_Use]:
        """Every limit that can still come."""
        if future.limits:
            return [self._use(future.edges[0], future.limits, own=False)]
        modes = dict.fromkeys(edge.source for edge in future.edges)
        return [*(self._of_inputs[edge] for edge in future.edges), *(self._of_states[mode] for mode in modes)]

    def _touched_from_both_sides(self, future: _Future) -> Array:
        """Return the physical rows on a move that sets which cannot shrink touch from both sides."""
        space, touched = self.sets.space, [np.zeros((0, self._width))]
        for edge, rows, _, margin, _ in () if self._shrinks else self._uses(future):
            near = rows.matrix[margin < _WORTHWHILE_SHARE] * inverse(space.stage(edge).scale)
            on_move = np.zeros((len(near), self._width))
            on_move[:, 1 : 1 + space.n], on_move[:, self._equilibrium_input(edge)] = np.hsplit(
                near, [space.n]
            )
            touched.append(on_move[on_move.any(axis=1)])
        normals = np.vstack(touched)
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        normals = normals[np.unique(normals.round(12), axis=0, return_index=True)[1]]
        return np.asarray(normals[(normals @ normals.T < -1 + 1e-12).any(axis=1)])

    def _moves(self, future: _Future, *, allowed: bool) -> tuple[Array, CommonEquilibria]:
        """Return the change of size about an equilibrium, or zeros, and then the shifts, the rays' first."""
        space, first = self.sets.space, future.edges[0].source
        metric = self.sets.gauges[first] / space.states[first].scale
        equations = EquilibriumEquations(self.sets, future.edges, self.classes, self._origin)
        rays, pivots = _independent(self._rays)
        held = np.vstack([self._touched_from_both_sides(future)[:, 1:], np.eye(self._width - 1)[pivots]])
        equilibria = equations.solve(held, metric) if allowed else no_equilibria(self._width - 1)
        affordable = self.tolerance.margin * _WORTHWHILE_SHARE
        kept = np.flatnonzero(equilibria.direction_errors <= affordable)[: space.n + 2 * space.m]
        equilibria = equilibria._replace(
            directions=np.vstack([in_radii(rays, metric), equilibria.directions[kept]]),
            direction_errors=np.append(np.zeros(len(rays)), equilibria.direction_errors[kept]),
        )
        growth = np.concatenate(
            [[1.0], -equilibria.offset[: space.n], -(equilibria.base + equilibria.offset)[space.n :]]
        )
        shrinks = self._shrinks and equilibria.offset_error <= (affordable or ROUNDED_EQUILIBRIUM)
        return np.vstack([growth * shrinks, np.pad(equilibria.directions, ((0, 0), (1, 0)))]), equilibria

    def _along_rays(self, moves: Array) -> Array:
        """Return each ray as a scale and shift."""
        pivots = _independent(self._rays)[1]
        basis = moves[1 : 1 + len(pivots), 1:]
        along = np.linalg.solve(basis[:, pivots].T, self._rays[:, pivots].T).T
        return np.pad(along, ((0, 0), (1, len(moves) - 1 - len(pivots))))

    def _limits(self, future: _Future, moves: Array) -> ScaleShiftRows:
        """A slid set takes of each limit what its centre has moved, and its extent times its size."""
        limits = []
        for use in self._uses(future):
            edge, rows, extent = use[:3]
            motion = np.vstack([self.center_motion(edge.source, moves), self._offset_motion(edge, moves)])
            widening = np.outer(extent, moves[:, 0])
            matrix = rows.matrix @ motion + widening
            # A set that shrinks toward a point on a limit goes on touching it, whatever rounding says.
            matrix[np.abs(matrix) < ROUNDED_EQUILIBRIUM * widening] = 0.0
            limits.append(ScaleShiftRows(matrix, self._margin(use), rows.tolerance_unit))
        return joined(limits)

    def _guess(self, moves: Array, mode: str) -> Array:
        motion, gauge = self.center_motion(mode, moves), self.sets.gauges[mode]
        nearest = np.linalg.pinv(gauge @ motion[:, 1:], PSEUDO_INVERSE_CUTOFF) @ gauge
        equilibrium = self.sets.centers[mode] - motion[:, 0]
        return np.pad(np.vstack([nearest.T, -nearest @ equilibrium]), ((0, 0), (1, 0)))


def _independent(rays: Array) -> tuple[Array, Indices]:
    """Return a basis among the rays, and as many coordinates in which it is invertible."""
    if not len(rays):
        return rays, np.zeros(0, np.intp)
    even = rays * inverse(np.abs(rays).max(axis=0))
    even /= np.abs(even).max(axis=1, keepdims=True)
    chosen = np.sort(qr(even.T, mode="r", pivoting=True)[1][: np.linalg.matrix_rank(even, RANK_TOLERANCE)])
    return rays[chosen], qr(even[chosen], mode="r", pivoting=True)[1][: len(chosen)]


def input_limits(space: PlanSpace, edge: Edge) -> Rows:
    """The limits that a law's input must keep. The inputs of soft limits are no part of a law."""
    box = space.box_rows(space.input_box(edge), space.n)
    own = box.matrix[:, : space.n + space.core_inputs].any(axis=1)
    bounds = Rows(box.matrix[own], box.limit[own], box.tolerance_unit[own], box.disturbance[:, own])
    return stacked([bounds, *space.input_rows(edge)])


def _input_classes(space: PlanSpace) -> dict[Edge, int]:
    """Number the edges. Those with the same models and the same fixed inputs share an equilibrium input."""
    numbers: dict[tuple[bytes, ...], int] = {}
    classes = {}
    for edge, (shift, scale) in space.inputs.items():
        parts = (
            np.where(scale > 0, np.nan, shift),
            *(part for model in space.core_edges[edge].models for part in model[:3]),
        )
        classes[edge] = numbers.setdefault(tuple(part.tobytes() for part in parts), len(numbers))
    return classes


def _futures(space: PlanSpace) -> list[_Future]:
    names, index = list(space.mode_index), space.mode_index
    sources, targets = np.array([(index[edge.source], index[edge.target]) for edge in space.edges]).T
    graph = coo_array((np.ones(len(sources)), (sources, targets)), (len(names),) * 2).tocsr()
    labels, futures = connected_components(graph, connection="strong")[1], []
    for label in dict.fromkeys(labels):
        group = np.flatnonzero(labels == label)
        ahead = np.isin(sources, breadth_first_order(graph, group[0], return_predecessors=False))
        futures.append(_Future([names[q] for q in group], [space.edges[e] for e in np.flatnonzero(ahead)]))
    return futures
