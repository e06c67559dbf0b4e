"""Facets that can have no margin, because they hold an equilibrium that cannot leave them.

A vehicle that cannot reverse has two: every equilibrium has speed 0, and it cannot back away from the line.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog

from ...geometry.equilibria import conserved_quantities, equilibrium_matrix
from ...geometry.frames import Halfspaces
from ...geometry.polyhedra import Mask, point_of_most_slack
from ...values import Array
from ..equilibria import Equilibria, equilibria_of
from ..model import Model
from .projection import NoInteriorError, TooComplexError, cell_of

# An equilibrium this near a facet is on it.
TOUCHING = 1e-10
# Qhull needs a bounded polytope, so a free input gets this bound, in what moves the states across their box.
INPUT_BOUND = 1e6
# A parallel facet this near such an equilibrium has no margin either, since one could remove it.
_NEARLY_TOUCHING = 1e-4
# Equilibria that leave less of an input bound an unstable direction, where a margin only moves the facet in.
_INPUT_RESERVE = 1e-3
# An input must move a state this far to leave a facet, and on an active limit more than its ripple does.
_LEAST_EFFECT = 1e-9
_RIPPLE = 1e-3


class ZeroMargin(NamedTuple):
    """The facets that can have no margin, and the equilibria on them."""

    facets: Mask
    equilibria: Array


def narrowed(model: Model) -> Model:
    """Add the limits that an iteration only creeps toward: what never falls stays below its equilibria."""
    nodes = []
    for q, (node, of_mode) in enumerate(zip(model.nodes, equilibria_of(model), strict=True)):
        scale, safe = np.diag(node.box.axes), node.safe
        for equilibria in of_mode if any(edge.source == edge.target == q for edge in model.edges) else ():
            for w, highest in _one_way_limits(equilibria):
                size = np.abs(w / scale).max()
                row, width = w / scale / size, np.abs(w).sum() / size
                offset = highest / size + row @ node.box.origin
                added = [row], [offset * (abs(offset) > TOUCHING * width)], [width]
                safe = Halfspaces(*map(np.concatenate, zip(safe, added, strict=True)))
        nodes.append(replace(node, safe=safe))
    return Model(nodes, model.edges)


def _one_way_limits(equilibria: Equilibria) -> Iterator[tuple[Array, float]]:
    """Yield each quantity that never falls with its highest equilibrium value, if safe states go higher."""
    edge, point, directions, active, rows = equilibria
    n = len(edge.A)
    moves, on_inputs = equilibrium_matrix(edge.A, edge.B), rows.H[:, n:].any(axis=1)
    if not (active.any() or equilibria.conserves):
        return
    safe = rows.H[~on_inputs, :n]
    steps = (
        np.vstack([rows.H, safe @ np.hstack([edge.A, edge.B])]),
        np.append(rows.h, rows.h[~on_inputs] - safe @ edge.c),
    )
    slack = rows.h - _INPUT_RESERVE * rows.width * (on_inputs & ~active) - rows.H @ point
    conserved = conserved_quantities(moves)
    candidates = np.vstack([np.eye(n), conserved[np.abs(conserved).max(axis=1) < 1 - TOUCHING]])
    for w in (*candidates, *-candidates):
        on_pair = np.pad(w, (0, len(point) - n))
        if _highest(-w @ moves, *steps) - w @ edge.c < TOUCHING / 100:
            along = _highest(on_pair @ directions, (rows.H @ directions)[~active], slack[~active])
            at_equilibrium = along + on_pair @ point
            if at_equilibrium < _highest(on_pair, rows.H, rows.h) - 1e-6:
                yield w, at_equilibrium


def _highest(row: Array, H: Array, h: Array) -> float:
    """Return the greatest value of a row on ``H y <= h``; infinite if none is found."""
    if (size := np.abs(row).max(initial=0.0)) < TOUCHING / 1e4:
        return 0.0
    answer = linprog(-row / size, H, h, bounds=(None, None))
    return float(-answer.fun * size) if answer.status == 0 else np.inf


class ZeroMarginFinder:
    """Finds them for the equilibria of one transition, as a set is cut down."""

    def __init__(self, equilibria: Equilibria) -> None:
        self._equilibria, self._n = equilibria, len(equilibria.edge.A)
        self._on_inputs = equilibria.rows.H[:, self._n :].any(axis=1)
        self._known: dict[bytes, Mask] = {}

    def always_touched(self, H: Array, h: Array) -> Mask:
        """Mark the rows on which every equilibrium lies."""
        point, directions = self._equilibria.point[: self._n], self._equilibria.directions[: self._n]
        return np.asarray(np.abs(h - H @ point) + np.abs(H @ directions).sum(axis=1) < TOUCHING)

    def within(self, H: Array, h: Array) -> ZeroMargin:
        facets, states = self.always_touched(H, h), []
        for state in self._extreme_states(H, h):
            touched = np.flatnonzero(h - H @ state < TOUCHING)
            if len(touched) and (blocked := touched[self._cannot_leave(H[touched])]).size:
                # A margin on a nearby facet that bounds the equilibria likewise would cut this one off.
                along = H @ self._equilibria.directions[: self._n]
                along /= np.maximum(np.linalg.norm(along, axis=1, keepdims=True), 1e-6)
                same = (along @ along[blocked].T > 1 - 1e-6).any(axis=1)
                facets[blocked], facets[same & (h - H @ state < _NEARLY_TOUCHING)] = True, True
                states.append(state)
        return ZeroMargin(facets, np.reshape(states, (-1, self._n)))

    def _extreme_states(self, H: Array, h: Array) -> Array:
        _, point, directions, active, rows = self._equilibria
        count, limited = directions.shape[1], self._on_inputs & ~active
        pairs = np.vstack([np.pad(H, ((0, 0), (0, len(point) - self._n))), rows.H[limited]])
        slack = np.append(h, (rows.h - _INPUT_RESERVE * rows.width)[limited]) - pairs @ point
        slopes = pairs @ directions
        moving = np.abs(slopes).sum(axis=1) > TOUCHING
        corners = np.zeros((int((slack[~moving] > -TOUCHING).all()), count))
        if len(corners) and count:
            bounds = np.vstack([slopes[moving], np.eye(count), -np.eye(count)])
            offsets = np.append(slack[moving], [INPUT_BOUND] * (2 * count))
            try:
                corners = cell_of(bounds, offsets).vertices
            except (NoInteriorError, TooComplexError):
                corners = corners[:0]
        return np.asarray(point + corners @ directions.T)[:, : self._n]

    def _cannot_leave(self, H: Array) -> Mask:
        """Mark the rows, all through one equilibrium, that no small inputs leave without crossing another."""
        if (key := H.tobytes()) not in self._known:
            edge, rows, n = self._equilibria.edge, self._equilibria.rows, self._n
            m, limits = edge.B.shape[1], rows.H[self._on_inputs & self._equilibria.active]
            state, kept = np.zeros((n, m * (n + 1))), []
            for step in range(n + 1):
                inputs = np.eye(m, m * (n + 1), step * m)
                kept.append(limits @ np.vstack([state, inputs]))
                state = edge.A @ state + edge.B @ inputs
                kept.append(H @ state)
            cone = np.vstack(kept)
            least = _RIPPLE if self._equilibria.active.any() else _LEAST_EFFECT
            found = point_of_most_slack(cone, np.zeros(len(cone)), len(H), 1 / least)
            self._known[key] = np.zeros(len(H), dtype=bool) if found is None else found[1] < 0.5
        return self._known[key]
