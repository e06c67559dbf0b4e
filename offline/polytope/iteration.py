"""The backward iteration for maximal robust controlled invariant sets (Bertsekas, 1972).

Each transition q -> r cuts ``X_q`` down to the x for which some u has ``A x + B u + c + G W`` inside ``X_r``.
"""

from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...errors import NoSetsError
from ...values import Array
from .. import progress
from ..equilibria import equilibria_of
from ..model import Model, ScaledEdge, Step
from .projection import Cell, NoInteriorError, TooComplexError, cell_of, cut, support, without_last
from .zero_margin import INPUT_BOUND, TOUCHING, ZeroMargin, ZeroMarginFinder

# An iteration whose cuts are smaller is creeping, and starts again with this overshoot.
SMALL_CUT = 1e-4
# A transition that cuts the same depth for this many sweeps has no slack, and loses its margin.
_CREEPING_SWEEPS = 12
# In place of a margin, a step keeps this share of its distance from a facet that can have none.
_KEPT_DISTANCE = 1e-4
# In overshoots, the angle by which a cut through an equilibrium goes deeper.
_CUT_ROTATION = 10.0
# Setting up a polytope costs as much as finding this many of its vertices.
_VERTEX_OVERHEAD = 150


class NearMissError(NoSetsError):
    """A failure that another margin or overshoot may avoid."""


class LimitError(NoSetsError):
    """The sets need more sweeps, facets or work than they may have."""


@dataclass
class Budget:
    """The work, in vertices found, that the iterations of one search may still do."""

    left: float = np.inf


class Settings(NamedTuple):
    """How an iteration runs.

    Each cut goes deeper than it must, by the `overshoot`, so an iteration that converges only in the limit
    passes it and stops on an invariant set. Self-loops go `stride` times as far in a step as they really do.
    The real step then ends between the state and that one, so it stays in any convex set that holds both.
    """

    margin: float
    overshoot: float
    stride: float
    max_iterations: int
    max_facets: int


class Iteration:
    """The sets, in the frames of their boxes, and the transitions that may still cut them."""

    def __init__(self, model: Model, settings: Settings, budget: Budget) -> None:
        self.model, self.settings, self._budget = model, settings, budget
        local = model.seen_from(model.boxes)
        self.local = Model(local.nodes, [_lengthened(edge, settings.stride) for edge in local.edges])
        strides = [settings.stride if edge.source == edge.target else 1.0 for edge in model.edges]
        self._image_margins = (settings.margin * model.next_state_share + model.contraction) * np.array(
            strides
        )
        # The depth of cut that margins alone can explain.
        self._creep = 10 * len(model.nodes) * (self._image_margins.max() + settings.overshoot)
        self._equilibria = equilibria_of(model)
        self._finders = [[ZeroMarginFinder(each) for each in own] for own in self._equilibria]
        self.cells: list[Cell] = []
        self.sweeps = 0
        # For each transition: the pairs (x, u) that it can use, then the same with one input less, and so on.
        self.stages: list[list[Cell]] = [[] for _ in model.edges]
        self._half_widths = [np.ones(node.dimension) for node in model.nodes]
        self._entering: list[list[int]] = [[] for _ in model.nodes]
        for e, edge in enumerate(model.edges):
            self._entering[edge.target].append(e)

    def converge(self) -> None:
        modes = range(len(self.model.nodes))
        if not any(self.zero_margin(q, *self.local.nodes[q].safe[:2]).facets.any() for q in modes):
            self._finders = [[] for _ in modes]
        self.cells = [self._safe_cell(q) for q in modes]
        stale = np.ones(len(self.model.edges), dtype=bool)
        recent: deque[Array] = deque(maxlen=_CREEPING_SWEEPS)
        while self.sweeps < self.settings.max_iterations:
            self.sweeps += 1
            depths = np.zeros(len(stale))
            for e, edge in enumerate(self.local.edges):
                if stale[e]:
                    stale[e], depths[e] = False, self._apply(e)
                    stale[self._entering[edge.source]] |= depths[e] > 0
                    progress.count_round(rounds=0)
            progress.count_round(f"{self.facets} facets")
            recent.append(depths)
            if self._release_creeping(recent):
                recent.clear()
            if not stale.any():
                stale[[e for q in self._widen_margins() for e in self._entering[q]]] = True
            if not stale.any():
                return
        deepest = self.model.edges[int(depths.argmax())].original
        raise (NearMissError if depths.max() < max(self._creep, SMALL_CUT) else LimitError)(
            f"the iteration stopped at max_iterations = {self.sweeps}, while {deepest} was still cutting "
            f"{depths.max():.2g} half-widths off its set"
        )

    @property
    def facets(self) -> int:
        return max(len(cell.h) for cell in self.cells)

    def zero_margin(self, q: int, H: Array, h: Array, edge: ScaledEdge | None = None) -> ZeroMargin:
        """Return the rows of a mode's set that can have no margin: on one self-loop, or on any."""
        pairs = list(zip(self._equilibria[q], self._finders[q], strict=False))
        own = [pair for pair in pairs if edge and edge.source == q and pair[0].edge.original is edge.original]
        found = [ZeroMargin(np.zeros(len(h), dtype=bool), np.zeros((0, H.shape[1])))]
        found += [finder.within(H, h) for _, finder in own or pairs]
        return ZeroMargin(
            np.any([each.facets for each in found], axis=0), np.vstack([each.equilibria for each in found])
        )

    def _safe_cell(self, q: int) -> Cell:
        node, finders = self.local.nodes[q], self._finders[q]
        H, h, width = node.safe
        # The set reaches a limit if every equilibrium is on it, or if no transition takes it away.
        reached = np.all([finder.within(H, h).facets for finder in finders], axis=0) & bool(finders)
        for finder in finders:
            reached = reached | finder.always_touched(H, h)
        try:
            return cell_of(H, h - self.settings.margin * width * ~reached)
        except NoInteriorError:
            raise NearMissError(f"the safe set of mode {node.name} is too thin") from None
        except TooComplexError as error:
            raise LimitError(f"the safe set of mode {node.name} is past a limit: {error}") from None

    def _apply(self, e: int) -> float:
        """Cut a transition's source down to the states that it can keep inside; return how deep that went."""
        edge = self.local.edges[e]
        before, name = self.cells[edge.source], self.model.nodes[edge.source].name
        try:
            H, h = self._predecessors(e)
            depths = support(before.vertices, H)[0] - h
            extra = self._overshoots(e, H, h, depths)
            after = self.cells[edge.source] = cut(before, H, h, extra, self.settings.max_facets)
        except NoInteriorError:
            raise NearMissError(
                f"in iteration {self.sweeps}, {edge.original} left the set of mode {name} empty or flat"
            ) from None
        except TooComplexError as error:
            raise LimitError(f"iteration {self.sweeps} stopped at the set of mode {name}: {error}") from None
        cells = [*self.stages[e], after]
        self._budget.left -= sum(_VERTEX_OVERHEAD + len(cell.vertices) for cell in cells)
        if self._budget.left < 0:
            raise LimitError(
                f"the iteration stopped at its budget of work, while {edge.original} was being applied; "
                'only the maximal sets of method = "polytope" have no such budget'
            )
        return 0.0 if after is before else float(depths.max())

    def _overshoots(self, e: int, H: Array, h: Array, depths: Array) -> Array:
        """Return what to add to each cut's ``[H, h]`` so that it goes deeper.

        No overshoot removes an equilibrium on a facet without margin: a cut through one is rotated about it.
        """
        q = self.local.edges[e].source
        overshoot = self.settings.overshoot if self._image_margins[e] else 0.0
        extra = np.column_stack([0 * H, -overshoot * np.abs(H).sum(axis=1)])
        if not self._finders[q]:
            return extra
        bounds, offsets = self.cells[q][:2]
        zero_margin = self.zero_margin(q, bounds, offsets)
        bounds, offsets = bounds[zero_margin.facets], offsets[zero_margin.facets]
        slack = h[:, None] - H @ zero_margin.equilibria.T
        spared = np.where(slack > -TOUCHING, slack.clip(min=0.0) / 2, np.inf)
        # A deep cut that removes one may be another mode's limit, and is made exactly.
        exact = (depths > SMALL_CUT) & (slack < -TOUCHING).any(axis=1)
        extra[:, -1] = np.where(exact, 0.0, np.maximum(extra[:, -1], -spared.min(axis=1, initial=np.inf)))
        through = np.abs(slack) < TOUCHING
        apart = offsets - zero_margin.equilibria @ bounds.T > TOUCHING
        hinges = through.any(axis=1, keepdims=True) & ~(through @ apart)
        extra[through.any(axis=1), -1] = 0.0
        share = hinges / np.maximum(hinges.sum(axis=1, keepdims=True), 1)
        extra -= _CUT_ROTATION * overshoot * share @ np.column_stack([bounds, offsets])
        # A cut through every equilibrium, such as a limit on the speed after a delay, would lose all but one.
        extra[np.any([finder.always_touched(H, h) for finder in self._finders[q]], axis=0)] = 0.0
        return extra

    def _predecessors(self, e: int) -> tuple[Array, Array]:
        """Return rows that, within the source's set, describe the states that some input keeps inside."""
        edge = self.local.edges[e]
        source, (n, m) = self.cells[edge.source], (edge.A.shape[1], edge.B.shape[1])
        parts = [*self._target_rows(e), self._input_rows(e)]
        if m:
            parts.append((np.pad(source.H, ((0, 0), (0, m))), source.h))
            if not _is_boxed(edge.allowed.H):
                bounds = np.vstack([np.eye(m, n + m, n), -np.eye(m, n + m, n)])
                parts.append((bounds, np.full(2 * m, INPUT_BOUND)))
        H, h = map(np.concatenate, zip(*parts, strict=True))
        earlier, self.stages[e] = self.stages[e], []
        for k in range(m):
            self.stages[e].append(cell_of(H, h, earlier[k] if earlier else None))
            H, h = without_last(self.stages[e][-1])
        return H, h

    def _target_rows(self, e: int) -> list[tuple[Array, Array]]:
        """Return the rows on (x, u) that put the next state inside the target's set."""
        edge = self.local.edges[e]
        H, h = self.cells[edge.target][:2]
        zero_margin = self.zero_margin(edge.target, H, h, edge if edge.source == edge.target else None).facets
        margin = self._image_margins[e] * np.abs(H) @ self._half_widths[edge.target] * ~zero_margin
        parts = []
        for A, B, c, G in edge.models:
            rows, slack = H @ np.hstack([A, B]), h - H @ c - np.abs(H @ G).sum(axis=1) - margin
            plain = ~zero_margin if edge.source == edge.target and self._image_margins[e] else slice(None)
            parts.append((rows[plain], slack[plain]))
            if zero_margin.any() and self._image_margins[e] and len(A) == A.shape[1]:
                here, there = self.model.boxes[edge.source], self.model.boxes[edge.target]
                now = np.pad(H @ np.linalg.solve(there.axes, here.axes), ((0, 0), (0, B.shape[1])))
                distance = h - H @ there.coordinates(here.origin)
                kept = rows - _KEPT_DISTANCE * now, slack - _KEPT_DISTANCE * distance
                parts.append((kept[0][zero_margin], kept[1][zero_margin]))
        return parts

    def _input_rows(self, e: int) -> tuple[Array, Array]:
        """Return the limits on (x, u), each less its margin unless every equilibrium is on it."""
        edge = self.local.edges[e]
        H = np.vstack([np.pad(edge.allowed.H, ((0, 0), (edge.A.shape[1], 0))), edge.joint.H])
        h, width = np.append(edge.allowed.h, edge.joint.h), np.append(edge.allowed.width, edge.joint.width)
        for each in self._equilibria[edge.source]:
            active = each.active[len(self.local.nodes[edge.source].safe.h) :]
            width = width * ~active if len(active) == len(h) else width
        return H, h - self.settings.margin * width

    def _release_creeping(self, recent: "deque[Array]") -> bool:
        """Drop the margin of transitions that have no slack: they cut it off again in every iteration."""
        if len(recent) < _CREEPING_SWEEPS:
            return False
        earlier, later = np.array(recent).reshape(2, _CREEPING_SWEEPS // 2, -1).max(axis=1)
        steady = (earlier > 0) & (later > 0.999 * earlier)
        creeping = steady & (later < self._creep) & (self._image_margins > 0)
        self._image_margins[creeping] = 0.0
        return bool(creeping.any())

    def _widen_margins(self) -> list[int]:
        """Measure margins by the set itself where it outgrew its box; return the modes affected."""
        spans = [np.ptp(cell.vertices, axis=0) / 2 for cell in self.cells]
        outgrown = [q for q, span in enumerate(spans) if (span > 1.01 * self._half_widths[q]).any()]
        for q in outgrown:
            self._half_widths[q] = np.maximum(spans[q], 1.0)
        return outgrown


def _is_boxed(H: Array) -> bool:
    """Say whether each coordinate has a bound of its own on both sides."""
    own = H[np.count_nonzero(H, axis=1) == 1]
    return bool((own > 0).any(axis=0).all() and (own < 0).any(axis=0).all())


def _lengthened(edge: ScaledEdge, stride: float) -> ScaledEdge:
    if edge.source != edge.target or stride == 1:
        return edge
    still = np.eye(len(edge.A))
    return edge.with_models(
        [Step(still + stride * (A - still), stride * B, stride * c, stride * G) for A, B, c, G in edge.models]
    )
