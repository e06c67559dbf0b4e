"""The two convex programs of the ellipsoid method. Each is written in the frames of the last answer.

Both impose the S-lemma's condition (Boyd et al., Linear Matrix Inequalities in System and Control Theory) as
docs/theory/method.md#ellipsoid gives it: ``S_r S_r' >= M M' / t + v v' / (1 - t - sum(s)) + sum(g g' / s)``.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...geometry.frames import AffineFrame, Halfspaces, thinnest
from ...values import Array
from ..model import THINNEST, Model, ScaledEdge, Step
from ..sdp.expressions import Affine, bordered, diagonal, quadratic_forms
from ..sdp.program import MaxDetProgram
from ..sdp.solvers import SolverChoice
from .family import Condition, Family, Feedback, Margins, margins_of, shortfall

# Giving up invariance costs more than giving up a limit, because shrinking a set would hide it.
_INVARIANCE_PREMIUM = 30.0
# One program takes a set at most this many of its present radii away, which keeps it well scaled.
REACH = 100.0
# The S-lemma divides by each disturbance's multiplier, which so may not be 0.
_LEAST_MULTIPLIER = 1e-10
_ONE = Affine(np.ones((1, 1)))


class Penalty(NamedTuple):
    """An exact penalty: the `price` of each unit of slack in the constraints, and perhaps in invariance."""

    price: float
    keeps_invariance: bool = False


class EllipsoidProgram(ABC):
    """What both programs share."""

    def __init__(
        self,
        model: Model,
        frames: Sequence[AffineFrame],
        offsets: Sequence[Array],
        margins: Margins,
        penalty: Penalty | None,
    ) -> None:
        self.program = MaxDetProgram()
        self.model, self.margins, self.penalty = model.fitted(frames), margins, penalty
        self._frames, self._local = frames, self.model.seen_from(frames, offsets)
        self._fixed = False
        self._centers: list[Affine] = []
        self._laws: list[tuple[Affine, Affine, Affine, Affine]] = []

    def family(self, x: Array) -> Family:
        """Read an answer. Raises LinAlgError if one of its shapes is not positive definite."""
        shapes, to_ball = zip(*(self._shape(q, x) for q in range(len(self._frames))), strict=True)
        sets = [
            frame.compose(AffineFrame(center.at(x)[:, 0], shape))
            for frame, center, shape in zip(self._frames, self._centers, shapes, strict=True)
        ]
        laws = []
        for edge, (k, F, t, s) in zip(self._local.edges, self._laws, strict=True):
            offset, gain = edge.inputs.compose(AffineFrame(k.at(x)[:, 0], F.at(x) @ to_ball[edge.source]))
            shares = np.maximum(s.at(x)[:, 0], _LEAST_MULTIPLIER)
            laws.append(Feedback(offset, gain, t.at(x).min(), shares))
        return Family(sets, laws)

    @abstractmethod
    def _shape(self, q: int, x: Array) -> tuple[Array, Array]:
        """Return a mode's axes, and the matrix that turns a gain variable into the gain on the unit ball."""

    def _point(self, size: int) -> Affine:
        return Affine(np.zeros((size, 1))) if self._fixed else self.program.matrix(size)

    def _reward(self, q: int, weight: float, shape: Affine) -> None:
        """Add a set's size to the objective. In terms of axes, that of a projection is a lower bound."""
        for share, leading in self.model.nodes[q].views:
            seen = np.linalg.qr(self._frames[q].axes[:leading].T).Q.astype(float)
            self.program.determinants.append(
                (share * weight, shape if leading == shape.shape[0] else seen.T @ shape @ seen)
            )

    def _margin(self, condition: Condition) -> Affine:
        margin = Affine(self.margins[condition][:, None])
        if self.penalty is None or (self.penalty.keeps_invariance and condition.kind == "image"):
            return margin
        given_up = self.program.matrix(margin.shape[0])
        self.program.nonnegative(given_up)
        price = self.penalty.price * (_INVARIANCE_PREMIUM if condition.kind == "image" else 1.0)
        self.program.costs.append(np.full((1, margin.shape[0]), price) @ given_up)
        return margin - given_up

    def _slack(self, condition: Condition, rows: Halfspaces, center: Affine) -> Affine:
        """Return the distance from the centre to each row, less its margin."""
        slack = rows.h[:, None] - rows.H @ center - np.diag(rows.width) @ self._margin(condition)
        # A distant row is brought to within REACH, which keeps the program well scaled.
        return slack - np.maximum(slack.constant - REACH, 0.0)

    def _shrunk(self, condition: Condition, gram: Affine) -> Affine:
        """Return the Gram matrix of a set that is smaller by the condition's margin."""
        margin, n = self._margin(condition), gram.shape[0]
        smaller = (1 - float(margin.constant.max())) ** 2 * gram
        # To first order, giving up delta of the margin adds 2 delta Q, and Q is near I in this frame.
        for _, variables, _ in margin.terms:
            smaller = smaller + 2.0 * diagonal(Affine.of(variables[:1]), n)
        return smaller

    def _hold_points(self, q: int, gram: Affine) -> None:
        points = self._local.nodes[q].contain
        if len(points):
            inner = self._shrunk(Condition("contain", q), gram)
            for point in points:
                self.program.semidefinite.append(bordered(inner, [(point[:, None] - self._centers[q], _ONE)]))

    def _offset_and_disturbance(
        self, edge: ScaledEdge, step: Step, k: Affine, t: Affine, s: Affine
    ) -> list[tuple[Affine, Affine]]:
        """Return the borders that add the displaced centre and the disturbance to a set's image."""
        v = step.A @ self._centers[edge.source] + step.B @ k + step.c[:, None] - self._centers[edge.target]
        return [(v, 1.0 - t - np.ones((1, s.shape[0])) @ s), (Affine(step.G), diagonal(s))]


class ShapeProgram(EllipsoidProgram):
    """The best sets for given multipliers t, in the Gram matrices ``Q = S S'``, where that is convex.

    `multipliers` of None means 1: the frames' origins then stay the centres, and must map onto each other.
    """

    def __init__(
        self,
        model: Model,
        frames: Sequence[AffineFrame],
        offsets: Sequence[Array],
        margins: Margins,
        multipliers: Array | None,
        penalty: Penalty | None = None,
    ) -> None:
        super().__init__(model, frames, offsets, margins, penalty)
        program, self._fixed = self.program, multipliers is None
        self._grams = [program.symmetric(node.dimension) for node in model.nodes]
        for q, (node, Q) in enumerate(zip(self._local.nodes, self._grams, strict=True)):
            self._centers.append(self._point(node.dimension))
            self._reward(q, node.weight / 2, Q)
            self._fit(Condition("safe", q), node.safe, self._centers[q], Q)
            self._hold_points(q, Q)
        for e, edge in enumerate(self._local.edges):
            m, n, Q = edge.B.shape[1], edge.A.shape[1], self._grams[edge.source]
            # [[Q, Y'], [Y, U]] is the Gram matrix of the pairs (x, u), for the gain Y inv(Q).
            k, Y = self._point(m), program.matrix(m, n)
            U, s = program.symmetric(m), program.matrix(edge.G.shape[1])
            if m:
                program.semidefinite.append(bordered(U, [(Y, Q)]))
                self._fit(Condition("input", e), edge.allowed, k, U)
            if len(edge.joint.h):
                x, u = np.hsplit(np.eye(n + m), [n])
                pairs = x @ Q @ x.T + (2 * u) @ Y @ x.T + u @ U @ u.T
                self._fit(Condition("joint", e), edge.joint, x @ self._centers[edge.source] + u @ k, pairs)
            t = 1.0 if multipliers is None else multipliers[e]
            target = self._shrunk(Condition("image", e), self._grams[edge.target])
            for step in edge.models:
                image = step.A @ Q @ step.A.T + (2 * step.B) @ Y @ step.A.T + step.B @ U @ step.B.T
                borders = [] if self._fixed else self._offset_and_disturbance(edge, step, k, t * _ONE, s)
                program.semidefinite.append(bordered(target - (1 / t) * image, borders))
            self._laws.append((k, Y, t * _ONE, s))

    def _fit(self, condition: Condition, rows: Halfspaces, center: Affine, gram: Affine) -> None:
        """Impose ``a' gram a <= slack^2``, with the square replaced by its tangent at the present slack."""
        slack = self._slack(condition, rows, center)
        present = np.maximum(slack.constant, 1e-9 if self._fixed else 0.05)
        even = np.diag(1 / np.maximum(present[:, 0], 1.0) ** 2)
        tangent = np.diag(2 * present[:, 0]) @ slack - present**2
        self.program.nonnegative(even @ (tangent - quadratic_forms(rows.H, gram)))

    def _shape(self, q: int, x: Array) -> tuple[Array, Array]:
        S = np.linalg.cholesky(self._grams[q].at(x)).astype(float)
        return S, np.linalg.inv(S).T


class GrowthProgram(EllipsoidProgram):
    """Better sets near the present ones, with centres, shapes, laws and multipliers all free.

    A set's axes become P, symmetric. As a target it counts as only ``2P - I <= P P``, which makes the
    program convex and leaves the present family feasible.
    """

    def __init__(
        self, model: Model, family: Family, margins: Margins, penalty: Penalty | None = None
    ) -> None:
        super().__init__(model, family.sets, family.offsets, margins, penalty)
        program = self.program
        self._axes = [program.symmetric(node.dimension) for node in model.nodes]
        grams = [2.0 * P - np.eye(P.shape[0]) for P in self._axes]
        for q, (node, P) in enumerate(zip(self._local.nodes, self._axes, strict=True)):
            self._centers.append(self._point(node.dimension))
            self._reward(q, node.weight, P)
            program.bound_norms(
                node.safe.H @ P, self._slack(Condition("safe", q), node.safe, self._centers[q])
            )
            self._hold_points(q, grams[q])
        for e, edge in enumerate(self._local.edges):
            m, n = edge.B.shape[1], edge.A.shape[1]
            k, F = self._point(m), program.matrix(m, n)
            t, s = program.matrix(len(edge.models)), program.matrix(edge.G.shape[1])
            program.bound_norms(edge.allowed.H @ F, self._slack(Condition("input", e), edge.allowed, k))
            P, center = self._axes[edge.source], self._centers[edge.source]
            if len(edge.joint.h):
                x, u = np.hsplit(np.eye(n + m), [n])
                slack = self._slack(Condition("joint", e), edge.joint, x @ center + u @ k)
                program.bound_norms(edge.joint.H @ (x @ P + u @ F), slack)
            target = self._shrunk(Condition("image", e), grams[edge.target])
            for step, variable in zip(edge.models, t.terms[0].variables, strict=True):
                own = Affine.of(variable[None])
                moved = (step.A @ P + step.B @ F, diagonal(own, n))
                program.semidefinite.append(
                    bordered(target, [moved, *self._offset_and_disturbance(edge, step, k, own, s)])
                )
            self._laws.append((k, F, t, s))

    def _shape(self, q: int, x: Array) -> tuple[Array, Array]:
        P = self._axes[q].at(x)
        np.linalg.cholesky(P)
        return P, np.eye(len(P))


class MeasuredFamily(NamedTuple):
    """A family with its measured margins. It is safe when its `shortfall` is 0."""

    family: Family
    measured: Margins
    shortfall: float
    objective: float


def solve_for_family(
    posed: EllipsoidProgram, solver: SolverChoice, persist: bool = True
) -> MeasuredFamily | None:
    """Return the first safe answer, or else the nearest to safe. A penalty excuses what it prices."""
    best = None
    for x in solver.answers(posed.program, persist):
        try:
            with np.errstate(all="ignore"):
                family = posed.family(x)
                measured = margins_of(posed.model, family)
                collapsed = thinnest(posed.model.boxes, family.sets) < THINNEST
        except np.linalg.LinAlgError:
            continue
        images = {key: margin for key, margin in measured.items() if key.kind == "image"}
        if collapsed or (
            posed.penalty and posed.penalty.keeps_invariance and shortfall(images, posed.margins)
        ):
            continue
        found = MeasuredFamily(family, measured, shortfall(measured, posed.margins), posed.program.value(x))
        if best is None or found.shortfall < best.shortfall:
            best = found
        if not found.shortfall or posed.penalty:
            break
    return best
