"""The augmented Lagrangian of all the conditions on a family of ellipsoids.

In the frames of the last answer a set is ``c + P z``, and an edge's input is ``k + F z``. With
``N = inv(P_target) [A P_source + B F, v, G]``, the S-lemma asks for ``N'N <= diag(t I, 1 - t - sum(s), s)``.
Each model of each edge has such an image condition. Its multiplier is a matrix, which costs one
eigendecomposition for each value and gradient.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...geometry.frames import AffineFrame, Halfspaces
from ...values import Array
from ..ellipsoid.family import Family, Feedback
from ..model import Model, ScaledEdge
from .lbfgs import minimize

# The margin that is aimed for. It is wide, so that a rough minimum keeps the one that is required.
_AIMED_MARGIN = 1e-4
# Invariance is penalised this much more than a limit, as in the programs.
_IMAGE_PREMIUM = 3.0


class Multipliers(NamedTuple):
    """One for each inequality, by the kind of its condition."""

    size: Array
    safe: Array
    contain: Array
    input: Array
    image: Array


class Terms(NamedTuple):
    """What one round minimises. `floors` bound the sizes. Without `growing`, only violations count."""

    penalty: float
    multipliers: Multipliers
    floors: Array
    growing: bool


class _Point(NamedTuple):
    """The variables: P and c for each mode, ``law = [F, k]`` and s for each edge, and t for each image."""

    P: Array
    c: Array
    law: Array
    s: Array
    t: Array


def sizes_of(family: Family) -> Array:
    return np.array([np.linalg.slogdet(frame.axes)[1] for frame in family.sets])


def pair_rows(edge: ScaledEdge) -> Halfspaces:
    """Return the input limits and the joint limits together, as rows on the pair (x, v)."""
    H, h, width = edge.allowed
    on_pairs = Halfspaces(np.hstack([np.zeros((len(H), edge.A.shape[1])), H]), h, width)
    return Halfspaces(*map(np.concatenate, zip(on_pairs, edge.joint, strict=True)))


class Lagrangian:
    """The augmented Lagrangian around a family. Modes, edges and images are stacked, with zero padding."""

    def __init__(self, model: Model, family: Family, terms: Terms) -> None:
        local = model.fitted(family.sets).seen_from(family.sets, family.offsets)
        nodes, edges, n = local.nodes, local.edges, local.nodes[0].dimension
        self._family, self._edges = family, edges
        # A slow plant cannot contract by so much in a step.
        self._image_aim = _AIMED_MARGIN * model.next_state_share + model.contraction
        self._penalty, self._multipliers = terms.penalty, terms.multipliers
        self._floors = terms.floors - sizes_of(family)
        weights = np.array([node.weight for node in nodes])
        self._weights = terms.growing * weights / weights.mean()

        self._safe = _stacked_rows([node.safe for node in nodes])
        self._points = _stacked([node.contain.T for node in nodes])
        self._held = _stacked([np.ones(len(node.contain)) for node in nodes])
        self._allowed = _stacked_rows([pair_rows(edge) for edge in edges])
        self._source = np.array([edge.source for edge in edges])

        # For each image: its edge, that edge's target, and its model.
        self._edge = np.repeat(np.arange(len(edges)), [len(edge.models) for edge in edges])
        self._target = np.array([edge.target for edge in edges])[self._edge]
        models = [model for edge in edges for model in edge.models]
        self._A, self._B, self._c, self._G = map(_stacked, zip(*models, strict=True))
        # The diagonal of an image's bound is `_spread @ (t, s)`, plus the whole in the drift's place.
        p = self._G.shape[2]
        self._spread = np.vstack([np.tile(np.eye(1, p + 1), (n, 1)), -np.ones(p + 1), np.eye(p + 1)[1:]])

        pairs = zip(edges, family.laws, strict=True)
        gains = [np.linalg.solve(edge.inputs.axes, law.gain) for edge, law in pairs]
        self._base = _Point(
            np.tile(np.eye(n), (len(nodes), 1, 1)),
            np.zeros((len(nodes), n)),
            _stacked([np.column_stack([gain, np.zeros(len(gain))]) for gain in gains]),
            _stacked([law.s for law in family.laws]),
            np.array([law.t for law in family.laws])[self._edge],
        )

    def minimized(self, iterations: int) -> tuple[Family, Multipliers]:
        """Return a rough minimiser, and the next multipliers."""
        # The share t acts on n entries of the diagonal at once, and s trades against it.
        steps = [1.0, 1.0, 1.0, *[1 / np.sqrt(self._A.shape[1])] * 2]

        def moved(x: list[Array]) -> _Point:
            return _Point(
                *(base + step * part for base, step, part in zip(self._base, steps, x, strict=True))
            )

        def objective(x: list[Array]) -> tuple[float, list[Array]]:
            value, gradient, _ = self._evaluated(moved(x))
            return value, [step * part for step, part in zip(steps, gradient, strict=True)]

        point = moved(minimize(objective, [part.shape for part in self._base], iterations))
        return self._family_at(point), self._evaluated(point)[2]

    def _images(self, point: _Point, back: Array) -> tuple[Array, Array]:
        """Return each image's N, and by how much ``N'N`` exceeds its bound. `back` is the inverse of P."""
        n = self._A.shape[1]
        moved = self._A @ np.dstack([point.P, point.c])[self._source[self._edge]]
        moved += self._B @ point.law[self._edge]
        moved[:, :, n] += self._c - point.c[self._target]
        N = back[self._target] @ np.dstack([moved, self._G])
        excess, diagonal = N.mT @ N, np.arange(N.shape[2])
        excess[:, diagonal, diagonal] -= np.column_stack([point.t, point.s[self._edge]]) @ self._spread.T
        excess[:, n, n] -= (1 - self._image_aim) ** 2
        return N, excess

    def _evaluated(self, point: _Point) -> tuple[float, _Point, Multipliers]:
        """Return the value, the gradient, and the next multipliers. `by_x` is the gradient in x."""
        old, penalty, n = self._multipliers, self._penalty, self._A.shape[1]
        sizes = np.log(np.linalg.cholesky(point.P).diagonal(axis1=1, axis2=2)).sum(axis=1)
        lift = np.maximum(old.size + penalty * (self._floors - sizes) / n, 0.0)
        sets, back = np.dstack([point.P, point.c]), np.linalg.inv(point.P).astype(float)

        safe, by_set = _rows_term(self._safe, sets, old.safe, penalty)
        pairs = np.concatenate([sets[self._source], point.law], axis=1)
        inputs, by_pair = _rows_term(self._allowed, pairs, old.input, penalty)

        z = back @ (self._points - point.c[:, :, None])
        outside = (z**2).sum(axis=1) - (1 - _AIMED_MARGIN) ** 2
        contain = self._held * np.maximum(old.contain + penalty * outside / 2, 0.0)
        by_set -= back @ (z * contain[:, None]) @ np.dstack([z.mT, self._held])

        N, excess = self._images(point, back)
        spectrum, directions = np.linalg.eigh(old.image + _IMAGE_PREMIUM * penalty * excess)
        image = (directions * np.maximum(spectrum, 0.0)[:, None]) @ directions.mT
        by_moved = 2 * back[self._target] @ N @ image
        np.add.at(by_pair, self._edge, np.dstack([self._A, self._B]).mT @ by_moved[:, :, : n + 1])
        np.add.at(by_set, self._source, by_pair[:, :n])
        np.subtract.at(by_set, self._target, np.dstack([by_moved @ N.mT, by_moved[:, :, n]]))
        by_shares, by_s = -image.diagonal(axis1=1, axis2=2) @ self._spread, np.zeros_like(point.s)
        np.add.at(by_s, self._edge, by_shares[:, 1:])

        by_P = by_set[:, :, :n] - (self._weights + lift / n)[:, None, None] * back
        gradient = _Point((by_P + by_P.mT) / 2, by_set[:, :, n], by_pair[:, n:], by_s, by_shares[:, 0])
        squares = sum(np.vdot(part, part) for part in (lift, safe, contain, inputs))
        squares += np.vdot(image, image) / _IMAGE_PREMIUM
        value = squares / (2 * penalty) - self._weights @ sizes
        return float(value), gradient, Multipliers(lift, safe, contain, inputs, image)

    def _family_at(self, point: _Point) -> Family:
        frames = zip(self._family.sets, point.c, point.P, strict=True)
        sets = [frame.compose(AffineFrame(c, P)) for frame, c, P in frames]
        _, excess = self._images(point, np.linalg.inv(point.P).astype(float))
        largest = np.linalg.eigvalsh(excess)[:, -1]
        laws = []
        for e, edge in enumerate(self._edges):
            own, law = self._edge == e, point.law[e, : edge.B.shape[1]]
            offset, gain = edge.inputs.compose(AffineFrame(law[:, -1], law[:, :-1]))
            # Adding the largest eigenvalue of the excess to each share makes up for it.
            s = np.maximum(point.s[e, : edge.G.shape[1]] + largest[own].max(initial=0.0), 1e-10)
            laws.append(Feedback(offset, gain, float(point.t[own].min()), s))
        return Family(sets, laws)


def _stacked(arrays: Sequence[Array]) -> Array:
    stack = np.zeros((len(arrays), *np.max([array.shape for array in arrays], axis=0)))
    for place, array in zip(stack, arrays, strict=True):
        place[tuple(map(slice, array.shape))] = array
    return stack


def _stacked_rows(groups: Sequence[Halfspaces]) -> tuple[Array, Array]:
    """Return stacked rows (H, h) that keep the margin."""
    offsets = [rows.h - _AIMED_MARGIN * rows.width for rows in groups]
    return _stacked([rows.H for rows in groups]), _stacked(offsets)


def _rows_term(rows: tuple[Array, Array], sets: Array, old: Array, penalty: float) -> tuple[Array, Array]:
    """Return the next multipliers of ``|a' P| + a' c <= b``, and the gradient in `sets`, ``[P, c]``."""
    H, h = rows
    seen = H @ sets
    reach = np.linalg.norm(seen[:, :, :-1], axis=2)
    multipliers = np.maximum(old + penalty * (reach + seen[:, :, -1] - h), 0.0)
    pulls = seen[:, :, :-1] * (multipliers / np.maximum(reach, 1e-100))[:, :, None]
    return multipliers, H.mT @ np.dstack([pulls, multipliers])
