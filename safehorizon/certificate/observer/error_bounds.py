"""Proved bounds on an observer's error, along every path. docs/theory/observer.md has the proof.

The error obeys ``e+ = M e + d``, where each step has its own M and its own set of disturbances d.
"""

import heapq
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...values import Array, Indices

# A path of the observer's error ends at a product of steps this small. A ball bounds what is left.
_NEGLIGIBLE_PRODUCT = 1e-7
# The most products that are followed, since paths branch at every step.
_MOST_PRODUCTS = 6000
# The fewest, which are also enough to rank gains.
_FEWEST_PRODUCTS = 300
# The most numbers in all the products together, which bounds the memory for a large plant.
_MOST_PRODUCT_ENTRIES = 3_000_000
# The rounding of one operation.
_EPSILON = float(np.finfo(float).eps)
# Covers the rounding of the sums: it is far above their length times that.
_PAD = 1 + 1e-9


class ErrorStep(NamedTuple):
    """``e+ = matrix @ e + centres[i] + generators[i] @ b`` for any i, and any b with ``|b| <= 1``.

    It is taken from mode `sources[j]` to mode `targets[j]`, for any j.
    """

    matrix: Array
    centres: Array
    generators: Array
    sources: Indices
    targets: Indices

    def disturbance_support(self, rows: Array) -> Array:
        """Return the most that one step adds along each row."""
        reaches = [
            rows @ centre + np.abs(rows @ generators).sum(axis=-1)
            for centre, generators in zip(self.centres, self.generators, strict=True)
        ]
        return np.asarray(np.max(reaches, axis=0))


class _Paths(NamedTuple):
    """A tree of paths, read backwards in time. Node 0 is the empty path, and parents come first."""

    parents: Indices
    steps: Indices
    depths: Indices
    products: Array
    leaves: Indices


class ErrorSet:
    """All errors that can occur from a start with ``|e| <= start``. Nothing is proved unless `proved`.

    `ball` is any invertible matrix; the nearer its unit ball is to the errors' shape, the more is proved.
    `quick` follows fewer paths, for a looser bound.
    """

    def __init__(self, steps: Sequence[ErrorStep], start: Array, ball: Array, *, quick: bool = False) -> None:
        self._steps, self._start, self.ball = steps, start, ball
        self._inverse = np.asarray(np.linalg.inv(ball), float)
        self._paths = paths = _paths(steps, ball, self._inverse, quick)
        self._norms = np.linalg.norm(self._inverse @ paths.products @ ball, 2, axis=(1, 2)) * _PAD
        # Each product was rounded, which acts as a disturbance of at most this share of the radius.
        size = max(np.linalg.norm(np.abs(self._inverse) @ np.abs(s.matrix) @ np.abs(ball)) for s in steps)
        skew = np.linalg.norm(np.abs(self._inverse) @ np.abs(ball))
        self._slip = 4 * len(ball) * _EPSILON * size * skew * self._norms.max() * self._norms.sum()
        self.proved = bool(self._norms[paths.leaves].max() + self._slip < 1)
        self._radius = self._invariant_radius() if self.proved else np.inf

    def support(self, rows: Array) -> Array:
        """Return a bound on ``row @ e`` for each row, at all times."""
        bounds = []
        for row in rows:
            seen, sums = self._along(row)
            past = sums + np.abs(seen) @ self._start
            leaves = self._paths.leaves
            tails = sums[leaves] + np.linalg.norm(seen[leaves] @ self.ball, axis=1) * self._radius
            rounding = self._slip * self._radius * np.linalg.norm(row @ self.ball)
            bounds.append(max(past.max(), tails.max()) * _PAD + rounding)
        return np.array(bounds)

    def extent(self, rows: Array) -> Array:
        """Return a bound on ``|row @ e|`` for each row."""
        return np.maximum(self.support(rows), self.support(-rows))

    @property
    def rate(self) -> float:
        """The factor by which an error shrinks in a step, on average along the slowest path."""
        leaves = self._paths.leaves
        return float((self._norms[leaves] ** (1 / self._paths.depths[leaves])).max())

    def contraction(self) -> tuple[float, float]:
        """Return (decay, overshoot): k steps shrink the ball to at most ``overshoot * decay**k``."""
        depths = self._paths.depths
        if (one_step := self._norms[depths == 1].max()) < 1:
            return float(one_step), 1.0
        decay = max(self.rate, 0.5)
        return decay, float((self._norms / decay**depths).max())

    def _along(self, row: Array) -> tuple[Array, Array]:
        """Return, for each path, the row carried back to its start and the disturbances summed along it."""
        seen, paths = row @ self._paths.products, self._paths
        disturbances = np.zeros(len(seen))
        for index, step in enumerate(self._steps):
            taken = paths.steps == index
            disturbances[taken] = step.disturbance_support(seen[paths.parents[taken]])
        return seen, self._summed(disturbances)

    def _summed(self, terms: Array) -> Array:
        """Add up the terms from the root to each node, by pointer doubling."""
        sums, above = terms, self._paths.parents
        while above.any():
            sums, above = sums + sums[above], above[above]
        return sums

    def _invariant_radius(self) -> float:
        paths, leaves = self._paths, self._paths.leaves
        seen, disturbances = self._inverse @ paths.products, np.zeros(len(paths.products))
        for index, step in enumerate(self._steps):
            taken = paths.steps == index
            before = seen[paths.parents[taken]]
            for centre, generators in zip(step.centres, step.generators, strict=True):
                lengths = np.linalg.norm(before @ np.column_stack([centre, generators]), axis=1).sum(axis=1)
                disturbances[taken] = np.maximum(disturbances[taken], lengths)
        sums = self._summed(disturbances)
        early = (sums + np.linalg.norm(seen * self._start, axis=1).sum(axis=1)).max()
        late = (sums[leaves] / (1 - self._norms[leaves] - self._slip)).max()
        return float(max(early / (1 - self._slip), late) * _PAD)


def _paths(steps: Sequence[ErrorStep], ball: Array, inverse: Array, quick: bool) -> _Paths:
    """Lengthen the paths until they are forgotten or too many, the least forgotten first."""
    n = len(ball)
    affordable = max(_MOST_PRODUCT_ENTRIES // n**2, _FEWEST_PRODUCTS)
    most = _FEWEST_PRODUCTS if quick else min(affordable, _MOST_PRODUCTS)
    modes = 1 + max(max(step.sources.max(), step.targets.max()) for step in steps)
    # Each node: its parent, its earliest step, its depth, its product, and the modes it can begin in.
    nodes = [(0, -1, 0, np.eye(n), np.ones(modes, bool))]
    waiting = [(-np.inf, 0)]
    while waiting and -waiting[0][0] > _NEGLIGIBLE_PRODUCT and (len(nodes) < most or len(nodes) == 1):
        parent = heapq.heappop(waiting)[1]
        depth, product, begins = nodes[parent][2:]
        for index, step in enumerate(steps):
            if (before := step.sources[begins[step.targets]]).size:
                longer = product @ step.matrix
                nodes.append((parent, index, depth + 1, longer, np.bincount(before, minlength=modes) > 0))
                heapq.heappush(waiting, (-float(np.linalg.norm(inverse @ longer @ ball)), len(nodes) - 1))
        if waiting and -waiting[0][0] > 1 / _NEGLIGIBLE_PRODUCT:
            break
    parents, taken, depths, products = (np.array([node[part] for node in nodes]) for part in range(4))
    return _Paths(parents, taken, depths, products, np.array([node for _, node in waiting], dtype=np.intp))
