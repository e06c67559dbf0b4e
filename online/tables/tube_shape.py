"""Choosing the ball and the feedback of the models' tube. Any choice is safe; a good one tightens less."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_discrete_are, solve_discrete_lyapunov
from scipy.optimize import minimize

from ...model.system import Edge
from ...schema import Map
from ...values import Array
from .kinds import ScaledSets
from .space import inverse, padded

# The decay rates of the regulators that are tried. A faster one shrinks the tube, and takes more input.
_MODEL_TUBE_RATES = (1.0, 0.97, 0.93, 0.88, 0.8, 0.65)
# Their weights on the inputs, against 1 on the states.
_MODEL_TUBE_EFFORTS = (0.03, 0.3, 3.0, 30.0, 300.0)
# The shape is made for a tube this many steps long, so that it serves any horizon.
_MODEL_TUBE_STEPS = 20
# The best is then tuned by finite differences, which is too slow for more parameters than this,
_MOST_TUNED_PARAMETERS = 40
# or for more iterations.
_MODEL_TUBE_ITERATIONS = 60
# The proof inverts each ball, and the inverse of one with a worse condition is too inexact for that.
_WORST_CONDITION = 1e8


class TubeShape(NamedTuple):
    """A ball for each mode, as the image of the unit one, and a gain for each edge. Both are scaled."""

    balls: dict[str, Array]
    gains: dict[Edge, Array]


def tube_shape(sets: ScaledSets, steps: Mapping[Edge, Sequence[Map]]) -> TubeShape:
    """Return the sets' own shapes and laws, or one physical ball for all modes if that tightens less."""
    space, n, margin_taken = sets.space, sets.space.n, _MarginTaken(sets, steps)
    balls = {edge.source: _ball_of(sets.pairs[edge][:n]) for edge in space.edges}
    gains = {edge: sets.pairs[edge][n:] @ np.linalg.pinv(sets.pairs[edge][:n]) for edge in space.edges}
    choices = [TubeShape(balls, gains)]
    if space.has_backup:
        # A backup trajectory is followed on any edge, so all need the same.
        first = space.edges[0]
        choices = [TubeShape(dict.fromkeys(balls, balls[first.source]), dict.fromkeys(gains, gains[first]))]
    if all(edge.A.shape == (space.core_states,) * 2 for edge in space.edges):
        choices += filter(_is_regular, _CommonBall(sets, margin_taken).choices())
    return min(choices, key=margin_taken)


def _is_regular(shape: TubeShape) -> bool:
    """The bound on the radius inverts each ball, so a flat one would hide a part of the error."""
    return all(np.linalg.cond(ball) < _WORST_CONDITION for ball in shape.balls.values())


class _MarginTaken:
    """Estimates the share of the set and of the inputs that a tube takes in a manoeuvre, at worst."""

    def __init__(self, sets: ScaledSets, steps: Mapping[Edge, Sequence[Map]]) -> None:
        self._sets = sets
        self._matrices = {edge: np.array([step.matrix for step in own]) for edge, own in steps.items()}
        self._offsets = {edge: np.array([step.offset for step in own]) for edge, own in steps.items()}
        self._pairs = {edge: _ball_of(sets.pairs[edge]) for edge in steps}

    def __call__(self, shape: TubeShape) -> float:
        return max(self._on_edge(edge, shape) for edge in shape.gains)

    def _on_edge(self, edge: Edge, shape: TubeShape) -> float:
        here, there, norm = shape.balls[edge.source], shape.balls[edge.target], np.linalg.norm
        back, inputs = np.linalg.pinv(there), shape.gains[edge] @ here
        matrices, offsets = back @ self._matrices[edge], self._offsets[edge] @ back.T
        rate = norm(matrices @ np.vstack([here, inputs]), 2, axis=(1, 2)).max()
        # What the models differ in, in radii: under the full input, over the set, and at the origin.
        errors = matrices - matrices[0]
        mismatch_size = (
            norm(errors[:, :, len(here) :], axis=(1, 2)).max()
            + norm(errors @ self._pairs[edge], axis=(1, 2)).max()
        )
        mismatch_size += norm(offsets - offsets[0], axis=1).max()
        radius = (mismatch_size + 1e-12) * np.sum(min(rate, 2.0) ** np.arange(_MODEL_TUBE_STEPS))
        taken = norm(self._sets.gauges[edge.target] @ there, axis=1).max() + norm(inputs, axis=1).max()
        return float(radius * taken)


class _Design(NamedTuple):
    """A ball, and a gain for each sample edge, in the first mode's units and that edge's."""

    ball: Array
    gains: Array


class _CommonBall:
    """Searches for one physical ball, with one gain for each dynamics. A sample edge stands for each."""

    def __init__(self, sets: ScaledSets, margin_taken: _MarginTaken) -> None:
        self._space, self._margin_taken, space = sets.space, margin_taken, sets.space
        self._unit = space.states[space.edges[0].source].scale
        kinds = {
            edge: (space.has_backup or id(edge.dynamics), (space.inputs[edge].scale > 0).tobytes())
            for edge in space.edges
        }
        numbers = {kind: number for number, kind in enumerate(dict.fromkeys(kinds.values()))}
        self._number = {edge: numbers[kind] for edge, kind in kinds.items()}
        self._samples = [next(edge for edge in space.edges if kinds[edge] == kind) for kind in numbers]

    def choices(self) -> list[TubeShape]:
        """Return the best regulator's, and if the plant is small also what tuning makes of that."""
        plants = list(map(self._nominal_plant, self._samples))
        designs = [
            d
            for rate in _MODEL_TUBE_RATES
            for effort in _MODEL_TUBE_EFFORTS
            if (d := _regulated(plants, rate, effort))
        ]
        if not designs:
            return []
        best = min(designs, key=self._taken_on_samples)
        small = len(best.ball) * (len(best.ball) + 1) / 2 + best.gains.size <= _MOST_TUNED_PARAMETERS
        return [
            self._shape(design, self._space.edges)
            for design in ([best, self._tuned(best)] if small else [best])
        ]

    def _nominal_plant(self, edge: Edge) -> tuple[Array, Array]:
        space, used = self._space, self._space.core_states
        units = np.append(self._unit, space.inputs[edge].scale)
        matrix = space.physical_map(edge).matrix[:used] * units / self._unit[:used, None]
        return matrix[:, :used], matrix[:, space.n : space.n + space.core_inputs]

    def _shape(self, design: _Design, edges: Iterable[Edge]) -> TubeShape:
        """Express a design in the own units of some edges and their modes."""
        space, shape = self._space, TubeShape({}, {})
        ball = padded(design.ball, space.n, space.core_states)
        for edge in edges:
            for mode in (edge.source, edge.target):
                shape.balls[mode] = (self._unit / space.states[mode].scale)[:, None] * ball
            number = self._number[edge]
            of_inputs = space.inputs[self._samples[number]].scale * inverse(space.inputs[edge].scale)
            of_states = space.states[edge.source].scale / self._unit
            shape.gains[edge] = padded(design.gains[number], space.m, space.n) * np.outer(
                of_inputs, of_states
            )
        return shape

    def _taken_on_samples(self, design: _Design) -> float:
        return self._margin_taken(self._shape(design, self._samples))

    def _tuned(self, design: _Design) -> _Design:
        """Stretch the ball by a triangular matrix, and move the gains, down the objective's slope."""
        lower = np.tril_indices(len(design.ball))

        def changed(change: Array) -> _Design:
            stretch, (of_ball, of_gains) = np.eye(len(design.ball)), np.split(change, [len(lower[0])])
            stretch[lower] += of_ball
            return _Design(design.ball @ stretch, design.gains + of_gains.reshape(design.gains.shape))

        def objective(change: Array) -> float:
            return float(np.log(self._taken_on_samples(changed(change))))

        start = np.zeros(len(lower[0]) + design.gains.size)
        return changed(
            minimize(objective, start, method="BFGS", options={"maxiter": _MODEL_TUBE_ITERATIONS}).x
        )


def _ball_of(pairs: Array) -> Array:
    """An ellipsoid's own shape, or one like the spread of a polytope's vertices."""
    axes, lengths, _ = np.linalg.svd(pairs, full_matrices=False)
    rank = np.count_nonzero(lengths > 1e-12 * lengths[0])
    return np.asarray((axes * lengths)[:, :rank] * np.sqrt(rank / pairs.shape[1]))


def _regulated(plants: Sequence[tuple[Array, Array]], rate: float, effort: float) -> _Design | None:
    """Return LQR gains that make the plants decay at a rate, and a level set, if they exist."""
    gains, costs = [], []
    with suppress(np.linalg.LinAlgError, ValueError):
        for A, B in plants:
            R, Q = effort * np.eye(B.shape[1]), np.eye(len(A))
            P = solve_discrete_are(A / rate, B / rate, Q, R)
            K = -np.linalg.solve(rate**2 * R + B.T @ P @ B, B.T @ P @ A)
            gains.append(K)
            costs.append(solve_discrete_lyapunov((A + B @ K).T / rate, Q + K.T @ K))
        ball = np.linalg.cholesky(np.linalg.inv(sum(costs)))
        return _Design(ball / np.linalg.norm(ball, 2), np.array(gains))
    return None
