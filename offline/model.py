"""The system as the searches see it: numbered modes, fixed inputs removed, in coordinates of choice."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import nnls

from ..core.scaling import FAR, Units, scaling_of
from ..geometry.frames import AffineFrame, Halfspaces
from ..geometry.polyhedra import split_bounds
from ..geometry.polytope import Polytope
from ..model.system import Edge, System, edges_of
from ..tolerances import LAW_MARGIN, LEAST_LAW_MARGIN, RANK_TOLERANCE
from ..values import Array
from .caps import WIDE_CAPS, Caps, CapSizes, caps_of

# A thinner set is only rounding. A search that cannot succeed tends to shrink its sets to that.
THINNEST = 1e-8
# The most that a next state's margin may take of what the plant can move in a step.
_MARGIN_PER_RATE = 1e-3


@dataclass(frozen=True)
class Node:
    """A mode. `box` is the frame of its units. It is `capped` if some rows of `safe` are only caps."""

    name: str
    safe: Halfspaces
    box: AffineFrame
    capped: bool
    weight: float
    contain: Array
    added: int = 0

    @property
    def dimension(self) -> int:
        return len(self.box.origin)

    @property
    def views(self) -> list[tuple[float, int]]:
        """The weights, in a set's size, of its projections on so many leading states.

        The `added` states hold past inputs, and together count as one. By volume alone, a long line of them
        would make the set a ball among them, which holds no large constant input.
        """
        if self.added <= 1:
            return [(1.0, self.dimension)]
        return [(1 / self.added, self.dimension), (1 - 1 / self.added, self.dimension - self.added)]


class Step(NamedTuple):
    """One model of an edge: ``x+ = A x + B v + c + G w``."""

    A: Array
    B: Array
    c: Array
    G: Array


@dataclass(frozen=True)
class ScaledEdge:
    """An edge in scaled terms, ``x+ = A x + B v + c + G w``. `inputs` turns v into the original's input.

    `allowed` limits v, and `joint` the pair (x, v). `others` are the models besides the nominal one.
    `worst_disturbance` is -1 or 1 for a w that only moves the state along rays: its end that does so least.
    """

    original: Edge
    source: int
    target: int
    A: Array
    B: Array
    c: Array
    G: Array
    allowed: Halfspaces
    inputs: AffineFrame
    joint: Halfspaces
    others: tuple[Step, ...]
    worst_disturbance: Array
    # What next states must spare of the target's set, on top of the usual margin.
    contraction: float = 0.0

    @property
    def models(self) -> tuple[Step, ...]:
        return Step(self.A, self.B, self.c, self.G), *self.others

    @property
    def key(self) -> bytes:
        """Equal for edges with the same dynamics and limits."""
        return b"|".join(
            part.tobytes() for group in (*self.models, self.allowed, self.joint) for part in group
        )

    def with_models(self, models: Sequence[Step]) -> "ScaledEdge":
        A, B, c, G = models[0]
        return replace(self, A=A, B=B, c=c, G=G, others=tuple(models[1:]))


@dataclass(frozen=True)
class Model:
    """The graph of modes and edges that a search works on."""

    nodes: Sequence[Node]
    edges: Sequence[ScaledEdge]

    @property
    def boxes(self) -> list[AffineFrame]:
        return [node.box for node in self.nodes]

    @cached_property
    def slowest_rate(self) -> float:
        """How far a step can move the state along its slowest direction, in half-widths, and at most 1.

        It is the least singular value of ``[A - I, B]`` on any edge, apart from constant directions.
        """
        rates = [np.ones(1)]
        for edge in self.edges:
            if edge.A.shape[0] == edge.A.shape[1]:
                axes = self.nodes[edge.source].box.axes
                moves = np.hstack([edge.A @ axes - axes, edge.B])
                rates.append(np.linalg.svdvals(np.linalg.solve(axes, moves)))
        return float(min(rate for rate in np.concatenate(rates) if rate > RANK_TOLERANCE))

    @property
    def contraction(self) -> float:
        return max((edge.contraction for edge in self.edges), default=0.0)

    @property
    def next_state_share(self) -> float:
        """The part of the usual margin that next states keep, which is below 1 only for a slow plant."""
        margin = np.clip(_MARGIN_PER_RATE * self.slowest_rate, LEAST_LAW_MARGIN, LAW_MARGIN)
        return float(margin / LAW_MARGIN)

    def units_of_pairs(self, edge: ScaledEdge) -> Units:
        """Return the units of an edge's physical pairs (x, u). A fixed input has the scale 1."""
        box, spread = self.nodes[edge.source].box, np.abs(edge.inputs.axes).sum(axis=1)
        scale = np.append(np.diag(box.axes), np.where(spread > 0, spread, 1.0))
        return Units(np.append(box.origin, edge.inputs.origin), scale)

    def enlarged(self, factor: float) -> "Model":
        """Return the model with each disturbance box enlarged about its middle."""
        edges = [edge.with_models([s._replace(G=factor * s.G) for s in edge.models]) for edge in self.edges]
        return Model(self.nodes, edges)

    def sparing(self, margin: float) -> "Model":
        """Return the model whose sets spare a further share of each limit, and its laws of each set."""

        def tightened(rows: Halfspaces) -> Halfspaces:
            return rows._replace(h=rows.h - margin * rows.width)

        edges = [
            replace(edge, allowed=tightened(edge.allowed), joint=tightened(edge.joint), contraction=margin)
            for edge in self.edges
        ]
        return Model([replace(node, safe=tightened(node.safe)) for node in self.nodes], edges)

    def with_added(self, count: int) -> "Model":
        """Return the model in which the last `count` states are past inputs."""
        return Model([replace(node, added=count) for node in self.nodes], self.edges)

    def fitted(self, sets: Sequence[AffineFrame]) -> "Model":
        """Return the model with margins measured by the sets themselves where they differ much from a box."""
        nodes = []
        for node, frame in zip(self.nodes, sets, strict=True):
            reach = np.abs(node.safe.H) @ np.linalg.norm(frame.axes, axis=1)
            width = np.clip(node.safe.width, reach, FAR * reach)
            nodes.append(replace(node, safe=node.safe._replace(width=width)))
        return Model(nodes, self.edges)

    def merged(self) -> "tuple[Model, list[int]] | None":
        """Return the one-mode model whose set serves every mode, and the edge there of each edge here."""
        if len({node.dimension for node in self.nodes}) > 1:
            return None
        lower = np.max([box.origin - np.diag(box.axes) for box in self.boxes], axis=0)
        upper = np.min([box.origin + np.diag(box.axes) for box in self.boxes], axis=0)
        if (lower >= upper).any():
            return None
        H, h, width = map(np.concatenate, zip(*(node.safe for node in self.nodes), strict=True))
        normals, which = np.unique(H, axis=0, return_inverse=True)
        safe = Halfspaces(normals, np.full(len(normals), np.inf), np.zeros(len(normals)))
        np.minimum.at(safe.h, which.ravel(), h)
        np.maximum.at(safe.width, which.ravel(), width)
        box = AffineFrame((lower + upper) / 2, np.diag(upper - lower) / 2)
        contain = np.vstack([node.contain for node in self.nodes])
        capped = any(node.capped for node in self.nodes)
        node = replace(self.nodes[0], safe=safe, box=box, capped=capped, weight=1.0, contain=contain)

        keys = [edge.key for edge in self.edges]
        distinct = dict(zip(keys, self.edges, strict=True))
        number = {key: index for index, key in enumerate(distinct)}
        edges = [replace(edge, source=0, target=0) for edge in distinct.values()]
        return Model([node], edges), [number[key] for key in keys]

    def seen_from(self, frames: Sequence[AffineFrame], offsets: Sequence[Array] | None = None) -> "Model":
        """Return the model in a frame per mode, with scaled inputs measured from `offsets`.

        Each edge's `inputs` then leads back to this model's inputs.
        """
        nodes = [
            replace(node, safe=node.safe.seen_from(frame), contain=frame.coordinates(node.contain))
            for node, frame in zip(self.nodes, frames, strict=True)
        ]
        inverses = [np.linalg.inv(frame.axes) for frame in frames]
        edges = []
        for index, edge in enumerate(self.edges):
            source, back = frames[edge.source], inverses[edge.target]
            offset = np.zeros(edge.B.shape[1]) if offsets is None else offsets[index]
            # An input's unit is what crosses its own range or the target's frame, whichever is less.
            by_range = (np.abs(edge.allowed.H) / edge.allowed.width[:, None]).max(axis=0, initial=0.0)
            effect = np.maximum(np.linalg.norm(back @ edge.B, axis=0), by_range)
            inputs = AffineFrame(offset, np.diag(1 / np.where(effect > 0, effect, 1.0)))
            origin = frames[edge.target].origin
            steps = [
                Step(
                    back @ A @ source.axes,
                    back @ B @ inputs.axes,
                    back @ (A @ source.origin + B @ offset + c - origin),
                    back @ G,
                )
                for A, B, c, G in edge.models
            ]
            allowed, joint = edge.allowed.seen_from(inputs), edge.joint.seen_from(_paired(source, inputs))
            edges.append(replace(edge.with_models(steps), allowed=allowed, joint=joint, inputs=inputs))
        return Model(nodes, edges)


def model_of(
    system: System,
    weights: Mapping[str, float] | None = None,
    contain: Mapping[str, Array] | None = None,
    cap_sizes: CapSizes = WIDE_CAPS,
    rays: int = 0,
) -> Model:
    """Build the model of a system whose safe sets have interiors. Its last inputs are those of the `rays`."""
    edges, number = edges_of(system), {name: index for index, name in enumerate(system.modes)}
    scaling = scaling_of(system)
    caps = caps_of(system, scaling, contain or {}, cap_sizes)
    weight = {name: (weights or {}).get(name, 1.0) for name in system.modes}
    mean_weight = sum(weight.values()) / len(weight)
    nodes = []
    for name, units in scaling.states.items():
        safe, box = _capped(system.modes[name].state, units, caps[name])
        points = (contain or {}).get(name, np.zeros((0, len(units.shift))))
        capped = not scaling.closed[name].all()
        nodes.append(Node(name, safe, box, capped, weight[name] / mean_weight, points))
    scaled = [
        _scaled_edge(edge, number, scaling.states[edge.source], units, rays)
        for edge, units in zip(edges, scaling.inputs, strict=True)
    ]
    return Model(nodes, scaled)


def _capped(safe: Polytope, units: Units, caps: Caps) -> tuple[Halfspaces, AffineFrame]:
    """Return the safe set's rows with the caps in place of those beyond them, and the mode's box."""
    rows, capped = _halfspaces(safe, units.scale), np.isfinite(caps.lower)
    lower, upper = units.shift - units.scale, units.shift + units.scale
    if not capped.any():
        return rows, AffineFrame(units.shift, np.diag(units.scale))
    # A bound takes the place of the cap that it is near, so that the rows are the same in any units.
    own_lower, own_upper, _, _ = split_bounds(safe)
    near = 1e-9 * units.scale
    lower = np.where(capped, np.where(own_lower > caps.lower - near, own_lower, caps.lower), lower)
    upper = np.where(capped, np.where(own_upper < caps.upper + near, own_upper, caps.upper), upper)
    middle, half = (lower + upper) / 2, (upper - lower) / 2
    on_one = np.count_nonzero(rows.H, axis=1) == 1
    beyond = on_one | (rows.H @ middle + np.abs(rows.H) @ half < rows.h)
    kept = ~(beyond & rows.H[:, capped].any(axis=1))
    shift, scale = np.where(caps.sliding, middle, units.shift), np.where(caps.sliding, half, units.scale)
    bounds = np.eye(len(capped))[capped]
    return Halfspaces(
        np.vstack([rows.H[kept], bounds, -bounds]),
        np.concatenate([rows.h[kept], upper[capped], -lower[capped]]),
        np.concatenate([rows.width[kept], *[units.scale[capped]] * 2]),
    ), AffineFrame(shift, np.diag(scale))


def _halfspaces(polytope: Polytope, scale: Array) -> Halfspaces:
    width = np.abs(polytope.H) @ scale
    return Halfspaces(polytope.H[width > 0], polytope.h[width > 0], width[width > 0])


def _near(polytope: Polytope, units: Units) -> Halfspaces:
    """Return the rows within `FAR` scales. The certificate still holds a law to the others."""
    rows = _halfspaces(polytope, units.scale)
    near = rows.h - rows.H @ units.shift <= FAR * rows.width
    return Halfspaces(*(part[near] for part in rows))


def _scaled_edge(edge: Edge, number: Mapping[str, int], states: Units, units: Units, rays: int) -> ScaledEdge:
    inputs = AffineFrame(units.shift, np.diag(units.scale)[:, units.scale > 0])
    allowed = _near(edge.input, units).seen_from(inputs)
    steps = [Step(A, B @ inputs.axes, c + B @ units.shift, G) for A, B, c, G in edge.models]
    n = len(states.shift)
    both = Units(*map(np.concatenate, zip(states, units, strict=True)))
    joint = _near(edge.joint, both).seen_from(_paired(AffineFrame(np.zeros(n), np.eye(n)), inputs))
    ends, worst = (number[edge.source], number[edge.target]), _worst_disturbance(edge, states.scale, rays)
    return ScaledEdge(edge, *ends, *steps[0], allowed, inputs, joint, tuple(steps[1:]), worst)


def _worst_disturbance(edge: Edge, scale: Array, rays: int) -> Array:
    def along_rays(column: Array) -> float:
        miss = nnls(-edge.B[:, -rays:] / scale[:, None], column / scale)[1]
        return float(miss <= RANK_TOLERANCE * np.linalg.norm(column / scale))

    return np.array([along_rays(-column) - along_rays(column) if rays else 0.0 for column in edge.G.T])


def _paired(states: AffineFrame, inputs: AffineFrame) -> AffineFrame:
    """Return the frame of the pairs (x, u)."""
    return AffineFrame(np.append(states.origin, inputs.origin), block_diag(states.axes, inputs.axes))
