"""A system as the scaling sees it: one linear plant for each cycle of transitions through a mode."""

from collections import deque
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ..model.system import Edge, System, edges_of
from ..values import Array
from .polyhedra import bounding_box, split_bounds
from .polytope import Polytope

# Each transition of a cycle adds its inputs, so a longer cycle is not followed.
_LONGEST_CYCLE = 8
# Beside its row and its column, a smaller entry is what sampling left where a zero belongs.
SAMPLING_NOISE = 1e-14


class Slabs(NamedTuple):
    """``lower <= rows @ y <= upper``. The first rows are the coordinates, with their bounding box."""

    rows: Array
    lower: Array
    upper: Array

    @property
    def half_widths(self) -> Array:
        return np.asarray(np.maximum(self.upper - self.lower, 0.0) / 2)

    @property
    def box(self) -> Array:
        """The half-widths of the coordinates."""
        return self.half_widths[: self.rows.shape[1]]


class CyclePlant(NamedTuple):
    """Once around a cycle: ``x+ = A x + B u + c + G w``, with limits on (x, u), for the inputs that move.

    It takes the time `duration`.
    """

    A: Array
    B: Array
    c: Array
    G: Array
    limits: Slabs
    duration: float


def limits_of(polytope: Polytope) -> Slabs:
    general = _paired(*split_bounds(polytope)[2:])
    box = (np.eye(polytope.dimension), *bounding_box(polytope))
    return Slabs(*(np.concatenate(parts) for parts in zip(box, general, strict=True)))


def _paired(H: Array, h: Array) -> Slabs:
    """Join the rows that are multiples of each other into limits with two sides."""
    H, h = H[H.any(axis=1)], h[H.any(axis=1)]
    if not len(h):
        return Slabs(H, h, h)
    lead = H[np.arange(len(H)), (H != 0).argmax(axis=1)]
    rows, offsets = H / lead[:, None] + 0.0, h / lead
    keys = np.array([[float(f"{entry:.11g}") for entry in row] for row in rows])
    _, first, which = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    lower, upper = np.full(len(first), -np.inf), np.full(len(first), np.inf)
    np.maximum.at(lower, which.ravel()[lead < 0], offsets[lead < 0])
    np.minimum.at(upper, which.ravel()[lead > 0], offsets[lead > 0])
    return Slabs(rows[first], lower, upper)


def cycles_of(system: System) -> dict[str, list[list[Edge]]]:
    """Return each mode's self-loops, the nominal one first, or else a shortest cycle through it.

    Where that is long or there is none, its nominal transition is taken for a self-loop.
    """
    leaving: dict[str, list[Edge]] = {name: [] for name in system.modes}
    for edge in sorted(edges_of(system), key=lambda edge: edge.signal != system.modes[edge.source].nominal):
        leaving[edge.source].append(edge)

    def way_back(name: str) -> list[list[Edge]]:
        seen, waiting = set(), deque([edge] for edge in leaving[name])
        while waiting:
            path = waiting.popleft()
            if (end := path[-1].target) == name:
                return [path]
            if end not in seen and len(path) < _LONGEST_CYCLE:
                seen.add(end)
                waiting.extend([*path, edge] for edge in leaving[end])
        return [[edge] for edge in leaving[name] if edge.A.shape[0] == edge.A.shape[1]][:1]

    return {q: [[edge] for edge in own if edge.target == q] or way_back(q) for q, own in leaving.items()}


def _without_noise(edge: Edge) -> list[Array]:
    """Return A, B and G, less the entries that sampling left where a zero belongs."""
    whole = np.hstack([edge.A, edge.B, edge.G])
    size = np.abs(whole)
    whole[size < SAMPLING_NOISE * np.minimum(size.max(axis=1, keepdims=True), size.max(axis=0))] = 0.0
    return np.split(whole, np.cumsum([edge.A.shape[1], edge.B.shape[1]]), axis=1)


def cycle_plant(cycle: Sequence[Edge], safe: Slabs, allowed: Sequence[Slabs], dt: float) -> CyclePlant:
    from scipy.linalg import block_diag

    n = cycle[0].A.shape[1]
    A, B, c, G = np.eye(n), np.zeros((n, 0)), np.zeros(n), np.zeros((n, 0))
    for edge in cycle:
        step, inputs, disturbances = _without_noise(edge)
        A, B, c, G = (
            step @ A,
            np.hstack([step @ B, inputs]),
            step @ c + edge.c,
            np.hstack([step @ G, disturbances]),
        )
    parts = [safe, *allowed]
    rows = block_diag(*(part.rows for part in parts))
    lower, upper = (np.concatenate(side) for side in zip(*(part[1:] for part in parts), strict=True))
    is_box = np.concatenate([np.arange(len(part.rows)) < len(part.box) for part in parts])
    order = np.argsort(~is_box, kind="stable")
    joint = _paired(cycle[0].joint.H, cycle[0].joint.h)
    rows = np.vstack([rows[order], np.pad(joint.rows, ((0, 0), (0, rows.shape[1] - joint.rows.shape[1])))])
    lower, upper = np.append(lower[order], joint.lower), np.append(upper[order], joint.upper)

    size = n + B.shape[1]
    fixed = (np.arange(size) >= n) & (lower[:size] >= upper[:size])
    held = np.where(fixed, lower[:size], 0.0)
    kept = rows[:, ~fixed].any(axis=1)
    limits = Slabs(rows[kept][:, ~fixed], (lower - rows @ held)[kept], (upper - rows @ held)[kept])
    return CyclePlant(A, B[:, ~fixed[n:]], c + B @ held[n:], G, limits, dt * len(cycle))


def distinct(plants: Iterable[CyclePlant]) -> Iterable[CyclePlant]:
    return {
        b"|".join(part.tobytes() for part in (*plant[:4], *plant.limits)): plant for plant in plants
    }.values()
