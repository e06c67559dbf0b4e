"""A candidate: an ellipsoid for each mode and an affine law for each transition, and how safe it is."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from ...certificate.plant import ProvedPlant
from ...geometry.ellipsoid import ellipsoid_from_shape
from ...geometry.frames import AffineFrame, Halfspaces
from ...sets.invariant import InvariantSets
from ...sets.laws import AffineLaw
from ...tolerances import LAW_MARGIN, MARGINAL_SLACK
from ...values import Array
from ..model import Model

# Where there is no slack to keep, the certificate forgives twice this.
_MARGINAL_EXCESS = MARGINAL_SLACK / 2
# The most that a solver may fall short of a margin which the user asked for.
_SOLVER_ERROR = 1e-4


class Condition(NamedTuple):
    """A group of inequalities. `number` counts modes for "safe" and "contain", and otherwise transitions."""

    kind: Literal["safe", "contain", "input", "joint", "image"]
    number: int


Margins = dict[Condition, Array]


class Feedback(NamedTuple):
    """The input ``offset + gain @ z`` at the point z of the unit ball, and its S-lemma multipliers.

    Of several models' t, it holds the least.
    """

    offset: Array
    gain: Array
    t: float
    s: Array


@dataclass(frozen=True)
class Family:
    """An ellipsoid for each mode and a law for each edge, in the model's order."""

    sets: Sequence[AffineFrame]
    laws: Sequence[Feedback]

    @property
    def offsets(self) -> list[Array]:
        return [law.offset for law in self.laws]

    @property
    def multipliers(self) -> Array:
        """The laws' t, kept far enough from 0 and 1 to be fixed in a program."""
        return np.clip([law.t for law in self.laws], 1e-3, 1 - 1e-7)

    def size(self, model: Model) -> float:
        """Return the weighted mean of the sets' sizes."""
        sizes = [
            sum(weight * frame.size(leading) for weight, leading in node.views)
            for node, frame in zip(model.nodes, self.sets, strict=True)
        ]
        return float(np.average(sizes, weights=[node.weight for node in model.nodes]))


def shortfall(measured: Margins, wanted: Margins) -> float:
    """Return how far, in all, the margins fall below what a solver that aimed for `wanted` must deliver."""
    aims, margins = (np.concatenate([table[key] for key in measured]) for table in (wanted, measured))
    floors = np.where(aims > 0, np.minimum(aims / 3, LAW_MARGIN), -_MARGINAL_EXCESS)
    floors = np.maximum(floors, aims - _SOLVER_ERROR)
    return float(np.nan_to_num(np.maximum(floors - margins, 0.0), nan=np.inf).sum())


def uniform_margins(model: Model, margin: float) -> Margins:
    """Ask every condition for `margin`, and the next states for their share of it."""
    counts: dict[Condition, int] = {}
    for q, node in enumerate(model.nodes):
        counts |= {Condition("safe", q): len(node.safe.h), Condition("contain", q): len(node.contain)}
    for e, edge in enumerate(model.edges):
        counts |= {Condition("input", e): len(edge.allowed.h), Condition("image", e): 1}
        counts |= {Condition("joint", e): len(edge.joint.h)}
    of_images = margin * model.next_state_share + model.contraction
    return {
        key: np.full(count, of_images if key.kind == "image" else margin) for key, count in counts.items()
    }


def margins_of(model: Model, family: Family) -> Margins:
    """Measure, in floats, the margin that each inequality holds with; negative where it fails."""
    margins = {}
    for q, (node, frame) in enumerate(zip(model.nodes, family.sets, strict=True)):
        margins[Condition("safe", q)] = _slack(node.safe, *frame)
        margins[Condition("contain", q)] = 1 - np.linalg.norm(frame.coordinates(node.contain), axis=1)
    for e, (edge, law) in enumerate(zip(model.edges, family.laws, strict=True)):
        source, target = family.sets[edge.source], family.sets[edge.target]
        images = [
            np.column_stack(
                [A @ source.origin + B @ law.offset + c - target.origin, A @ source.axes + B @ law.gain, G]
            )
            for A, B, c, G in edge.models
        ]
        radius = np.max([_radius(np.linalg.solve(target.axes, image), law) for image in images])
        pairs = np.append(source.origin, law.offset), np.vstack([source.axes, law.gain])
        margins[Condition("joint", e)] = _slack(edge.joint, *pairs)
        margins[Condition("input", e)] = _slack(edge.allowed, law.offset, law.gain)
        margins[Condition("image", e)] = np.array([1 - radius])
    return margins


def _slack(rows: Halfspaces, center: Array, shape: Array) -> Array:
    return np.asarray((rows.h - rows.H @ center - np.linalg.norm(rows.H @ shape, axis=1)) / rows.width)


def _radius(image: Array, law: Feedback) -> float:
    """Bound ``|image @ (1, z, w)|`` by ``||image / sqrt(1 - t - sum(s), t, s)||`` for a good t."""
    free, n = 1 - law.s.sum(), law.gain.shape[1]
    if free <= 0:
        return np.inf

    def bound(odds: float) -> float:
        shares = np.concatenate([[free / (1 + np.exp(odds))], np.full(n, free / (1 + np.exp(-odds))), law.s])
        scaled = image / np.sqrt(shares)
        return float(np.sqrt(np.linalg.eigvalsh(scaled @ scaled.T)[-1]))

    guess = bound(np.log(max(law.t, 1e-12) / max(free - law.t, 1e-9)))
    if guess < 1 - 2 * LAW_MARGIN:
        return guess
    return min(guess, float(minimize_scalar(bound, bounds=(-30, 30), options={"xatol": 1e-6}).fun))


def certified(plant: ProvedPlant, model: Model, family: Family, method: str) -> InvariantSets:
    """Return the family in the user's terms, or raise CertificateError."""
    sets = {n.name: ellipsoid_from_shape(*frame) for n, frame in zip(model.nodes, family.sets, strict=True)}
    laws = {}
    for edge, law in zip(model.edges, family.laws, strict=True):
        gain = law.gain @ np.linalg.inv(family.sets[edge.source].axes)
        offset, gain = edge.inputs.compose(AffineFrame(law.offset, gain))
        laws[edge.original.source, edge.original.signal] = AffineLaw(gain, offset, law.s)
    return InvariantSets(plant, sets, laws, method)
