"""The system as the searches see it: numbered modes, fixed inputs removed, in coordinates of choice."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..geometry import Polytope
from ..options import SetsOptions
from ..polyhedra import unit_box
from ..system import Edge, System, edges_of
from ..values import Array


class Frame(NamedTuple):
    """The coordinates z of ``origin + axes @ z``. An ellipsoid is the frame in which it is the unit ball."""

    origin: Array
    axes: Array

    def compose(self, inner: "Frame") -> "Frame":
        return Frame(self.origin + self.axes @ inner.origin, self.axes @ inner.axes)

    def points(self, coordinates: Array) -> Array:
        return self.origin + coordinates @ self.axes.T

    def coordinates(self, points: Array) -> Array:
        return np.asarray(np.linalg.solve(self.axes, (points - self.origin).T).T)


class Rows(NamedTuple):
    """``H x <= h``. Margins are fractions of `width`, the half-width of the constraints' box along a row."""

    H: Array
    h: Array
    width: Array

    def seen_from(self, frame: Frame) -> "Rows":
        """Return the rows in the frame's coordinates, with unit normals."""
        H = self.H @ frame.axes
        norms = np.linalg.norm(H, axis=1)
        return Rows(H / norms[:, None], (self.h - self.H @ frame.origin) / norms, self.width / norms)


@dataclass(frozen=True)
class Node:
    """A mode. `box` is the frame of its safe set's bounding box, guessed where that has no end."""

    name: str
    safe: Rows
    box: Frame
    bounded: bool
    weight: float
    contain: Array

    @property
    def dimension(self) -> int:
        return len(self.box.origin)


@dataclass(frozen=True)
class Step:
    """A transition: ``x+ = A x + B v + c + G w``, where `inputs` turns v into the edge's own input."""

    edge: Edge
    source: int
    target: int
    A: Array
    B: Array
    c: Array
    G: Array
    allowed: Rows
    bounded: bool
    inputs: Frame


@dataclass(frozen=True)
class Model:
    nodes: Sequence[Node]
    steps: Sequence[Step]

    @property
    def boxes(self) -> list[Frame]:
        return [node.box for node in self.nodes]

    def seen_from(self, frames: Sequence[Frame], offsets: Sequence[Array] | None = None) -> "Model":
        """Return the model in a frame per mode, with inputs measured from `offsets` in units that matter.

        Each step's `inputs` then leads back to this model's inputs.
        """
        nodes = [
            replace(node, safe=node.safe.seen_from(frame), contain=frame.coordinates(node.contain))
            for node, frame in zip(self.nodes, frames, strict=True)
        ]
        inverses = [np.linalg.inv(frame.axes) for frame in frames]
        steps = []
        for index, step in enumerate(self.steps):
            source, back = frames[step.source], inverses[step.target]
            offset = np.zeros(step.B.shape[1]) if offsets is None else offsets[index]
            # An input's unit is what crosses its own range or the target's frame, whichever is less.
            by_range = (np.abs(step.allowed.H) / step.allowed.width[:, None]).max(axis=0, initial=0.0)
            effect = np.maximum(np.linalg.norm(back @ step.B, axis=0), by_range)
            inputs = Frame(offset, np.diag(1 / np.where(effect > 0, effect, 1.0)))
            drift = step.A @ source.origin + step.B @ offset + step.c - frames[step.target].origin
            A, B = back @ step.A @ source.axes, back @ step.B @ inputs.axes
            allowed = step.allowed.seen_from(inputs)
            steps.append(
                replace(step, A=A, B=B, c=back @ drift, G=back @ step.G, allowed=allowed, inputs=inputs)
            )
        return Model(nodes, steps)


def model_of(system: System, options: SetsOptions) -> Model:
    number = {name: index for index, name in enumerate(system.modes)}
    boxes = [unit_box(mode.state) for mode in system.modes.values()]
    scales = _completed_scales(system, number, [scale for _, scale in boxes])
    mean_weight = np.mean([options.weights.get(name, 1.0) for name in system.modes])
    nodes = [
        Node(
            name,
            _rows(mode.state, scale),
            Frame(shift, np.diag(scale)),
            bool(np.isfinite(measured).all()),
            float(options.weights.get(name, 1.0) / mean_weight),
            options.contain.get(name, np.zeros((0, len(shift)))),
        )
        for (name, mode), (shift, measured), scale in zip(system.modes.items(), boxes, scales, strict=True)
    ]
    steps = [_step(e, number[e.source], number[e.target], scales[number[e.target]]) for e in edges_of(system)]
    return Model(nodes, steps)


def _rows(polytope: Polytope, scale: Array) -> Rows:
    width = np.abs(polytope.H) @ scale
    return Rows(polytope.H[width > 0], polytope.h[width > 0], width[width > 0])


def _step(edge: Edge, source: int, target: int, target_scale: Array) -> Step:
    shift, scale = unit_box(edge.input)
    bounded = bool(np.isfinite(scale).all())
    effect = np.linalg.norm(edge.B / target_scale[:, None], axis=0)
    scale = np.where(np.isnan(scale), 1 / np.where(effect > 0, effect, 1.0), scale)
    inputs = Frame(shift, np.diag(scale)[:, scale > 0])
    allowed = _rows(edge.input, scale).seen_from(inputs)
    B, c = edge.B @ inputs.axes, edge.c + edge.B @ shift
    return Step(edge, source, target, edge.A, B, c, edge.G, allowed, bounded, inputs)


def _completed_scales(system: System, number: dict[str, int], scales: list[Array]) -> list[Array]:
    """Guess a size for each unbounded coordinate from the bounded ones that it drives or is driven by."""
    while any(np.isnan(scale).any() for scale in scales):
        driving = [np.zeros(len(scale)) for scale in scales]
        driven = [np.zeros(len(scale)) for scale in scales]
        for edge in edges_of(system):
            q, r = number[edge.source], number[edge.target]
            effect = np.nan_to_num(np.abs(edge.A) / scales[r][:, None]).max(axis=0)
            driving[q] = np.maximum(driving[q], effect)
            reach = np.abs(edge.A) @ np.nan_to_num(scales[q]) + np.abs(edge.G).sum(axis=1)
            driven[r] = np.maximum(driven[r], reach + np.abs(edge.B) @ np.nan_to_num(unit_box(edge.input)[1]))
        guesses = [
            np.where(out > 0, 1 / np.where(out > 0, out, 1.0), np.where(into > 0, into, np.nan))
            for out, into in zip(driving, driven, strict=True)
        ]
        filled = [np.where(np.isnan(old), new, old) for old, new in zip(scales, guesses, strict=True)]
        if all(np.array_equal(old, new, equal_nan=True) for old, new in zip(scales, filled, strict=True)):
            return [np.nan_to_num(scale, nan=1.0) for scale in scales]
        scales = filled
    return scales
