"""The user's system as a plain switching affine one, which is all that the stages compute with.

An input with a delay or a limit on its change gets a line of added states: its last values, the newest first.
Limits on outputs and on changes become rows on the state, or on the state and the input together.
Sets that extend along rays add a virtual input for each, as `rays.py` describes.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import values
from ..geometry.polyhedra import bounding_box, split_bounds
from ..geometry.polytope import Polytope, constraint_text
from ..immutable import Immutable
from ..model.cost import variable_names
from ..model.dynamics import Dynamics
from ..model.system import Mode, System, edges_of, line_lengths
from ..values import Array, Indices
from .rays import with_virtual_inputs
from .sensed_plant import SensedPlant

# Bounds on added states lie this fraction of the input's range outside it, so that they never bind a law.
_CLEARANCE = 0.05


class Augmentation(Immutable):
    """A user's system, its core, and how the two relate. Added states come after the user's own."""

    user: System
    # The core. It is `user` itself where there is nothing to translate.
    core: System
    # The core for classical MPC: the same states, with the user's limits alone.
    classical: System
    # For each input, the core states that hold its last chosen values, the newest first.
    lines: tuple[tuple[int, ...], ...]
    # The first state of each line, or -1.
    previous: Indices
    # (C, D) on the core's state and the chosen input.
    outputs: tuple[Array, Array]
    # The rays of the sets, one a row, in the user's states. Their inputs come after the user's own.
    rays: Array

    def __init__(self, user: System, rays: Array | None = None) -> None:
        lengths = line_lengths(user)
        starts = len(user.states) + np.cumsum([0, *lengths])
        lines = tuple(tuple(range(starts[i], starts[i + 1])) for i in range(len(lengths)))
        previous = np.array([line[0] if line else -1 for line in lines], dtype=np.intp)
        self._set(user=user, core=user, classical=user, lines=lines, previous=previous)
        C, D = self._delayed(user.outputs.C, user.outputs.D)
        self._set(outputs=(values.frozen(C), values.frozen(D)))
        if any(lengths) or user.outputs.names:
            classical = self._core(bounded=False)
            self._set(classical=classical, core=self._core(bounded=True) if any(lengths) else classical)
        self._set(rays=values.frozen(np.zeros((0, len(user.states))) if rays is None else rays.copy()))
        if len(self.rays):
            core, classical = (
                with_virtual_inputs(own, self.core_rays) for own in (self.core, self.classical)
            )
            self._set(core=core, classical=classical)

    @property
    def core_rays(self) -> Array:
        return np.pad(self.rays, ((0, 0), (0, self.added)))

    def rows_of(self, names: Sequence[str]) -> Array:
        """The user's states, inputs or outputs, as rows on the core's (x, u)."""
        n, m, user = len(self.core.states), max(edge.B.shape[1] for edge in edges_of(self.core)), self.user
        identity, outputs = np.eye(n + m), np.hstack(self.outputs)
        rows = [*identity[: len(user.states)], *identity[n:][: len(user.inputs)]]
        rows += list(np.pad(outputs, ((0, 0), (0, n + m - outputs.shape[1]))))
        return np.reshape([rows[variable_names(user).index(name)] for name in names], (-1, n + m))

    def sensed_plant(self, *, feeds_forward: bool) -> SensedPlant | None:
        if (sensors := self.user.sensors) is None:
            return None
        user = self.user
        readings = np.vstack([np.eye(len(user.states), len(self.core.states)), self.outputs[0]])
        C = readings[[(user.states + user.outputs.names).index(name) for name in sensors.measured]]
        return SensedPlant(self.core, C, sensors, feeds_forward=feeds_forward)

    @property
    def added(self) -> int:
        """The number of added states."""
        return sum(map(len, self.lines))

    def initial(self, state: ArrayLike, previous_input: ArrayLike = 0.0) -> Array:
        """Return the core's state, where `previous_input` was chosen at every earlier step."""
        own = values.vector(state, "state", len(self.user.states) if self.added else None)
        held = values.vector(previous_input, "previous_input", len(self.lines))
        return np.concatenate([own, np.repeat(held, [len(line) for line in self.lines])])

    def change_limits(self, mode: str) -> tuple[Array, Array]:
        """Return (lower, upper) of ``u_k - u_{k-1}``; infinite where there is no limit."""
        return split_bounds(self.user.modes[mode].input_change)[:2]

    def limit_text(self, mode: str, row: Array, offset: float) -> str:
        """Word a core row in the user's names. It is on x, or on (x, u), and may be scaled."""
        core = self.core.modes[mode]
        n, m = core.state.dimension, core.input.dimension
        row = np.pad(row, (0, max(n + m - len(row), 0)))
        matches = []
        for own, bound, worded, names in () if row[n + m :].any() else self._worded_rows(mode):
            scale = np.abs(row).max() / np.abs(own).max() if own.any() else 0.0
            if scale and np.allclose(row[: n + m], scale * own, rtol=1e-9, atol=0):
                text = self.user.display.constraint(worded, offset / scale, names)
                matches.append((abs(offset / scale - bound), text))
        if matches:
            return min(matches, key=lambda match: match[0])[1]
        free = [f"free{i + 1}" for i in range(len(row) - n - m)]
        return constraint_text(row, offset, [*self.core.states[:n], *self.core.inputs[:m], *free])

    def _worded_rows(self, mode: str) -> Iterator[tuple[Array, float, Array, Sequence[str]]]:
        """Yield each limit as a core row on (x, u), its bound, and the user's row with its names."""
        if self.core is self.user:
            return
        user, own = self.user, self.user.modes[mode]
        n, m = own.state.dimension + self.added, own.input.dimension
        for limits, rows, names in (
            (own.state, np.pad(own.state.H, ((0, 0), (0, self.added + m))), user.states),
            (own.input, np.pad(own.input.H, ((0, 0), (n, 0))), user.inputs),
            (own.output, self._output_rows(own), user.outputs.names),
            (own.input_change, self._change_rows(own), [f"change of {name}" for name in user.inputs]),
        ):
            for row, bound, worded in zip(rows, limits.h, limits.H, strict=True):
                yield np.pad(row, (0, len(self.rays))), bound, worded, names

    def _delayed(self, on_state: Array, on_input: Array) -> tuple[Array, Array]:
        """Rewrite a map of the user's state and the acting input for the core's state and the chosen one."""
        on_core, on_chosen = np.pad(on_state, ((0, 0), (0, self.added))), on_input.copy()
        for i, delay in enumerate(self.user.input_delay):
            if delay and on_input.size:
                on_core[:, self.lines[i][delay - 1]], on_chosen[:, i] = on_input[:, i], 0.0
        return on_core, on_chosen

    def _output_rows(self, mode: Mode) -> Array:
        C, D = self.outputs
        maps = np.hstack([C[:, : mode.state.dimension + self.added], D[:, : mode.input.dimension]])
        # Summed without BLAS, so that every machine proves the same rows.
        rows = [[math.fsum(terms) for terms in maps.T * row] for row in mode.output.H]
        return np.array(rows).reshape(len(rows), maps.shape[1])

    def _change_rows(self, mode: Mode) -> Array:
        H, remembered = mode.input_change.H, np.flatnonzero(mode.input_change.H.any(axis=0))
        on_state = np.zeros((len(H), mode.state.dimension + self.added))
        on_state[:, self.previous[remembered]] -= H[:, remembered]
        return np.hstack([on_state, H])

    def _core(self, *, bounded: bool) -> System:
        user = self.user
        bounds = self._added_bounds() if bounded else Polytope(lower=np.full(self.added, -np.inf))
        taken, added = {*user.states, *user.inputs}, {}
        for name, line in zip(user.inputs, self.lines, strict=True):
            for age in range(1, len(line) + 1):
                label = f"previous {name}" if age == 1 else f"{name} {age} steps ago"
                while label in taken:
                    label += "'"
                taken.add(label)
                added[label] = user.units.get(name, "")
        return System(
            {name: self._dynamics(dynamics) for name, dynamics in user.dynamics.items()},
            {name: self._mode(mode, bounds) for name, mode in user.modes.items()},
            user.transitions,
            dt=user.dt,
            states=[*user.states, *added],
            inputs=user.inputs,
            units={name: unit for name, unit in user.units.items() if name not in user.outputs.names} | added,
        )

    def _dynamics(self, dynamics: Dynamics) -> Dynamics:
        if not self.added:
            return dynamics
        n, m = len(self.user.states), len(self.user.inputs)
        shift, fed = np.zeros((n + self.added, n + self.added)), np.zeros((n + self.added, m))
        for i, line in enumerate(self.lines):
            fed[list(line[:1]), i] = 1.0
            shift[list(line[1:]), list(line[:-1])] = 1.0

        def lengthened(model: Dynamics) -> dict[str, Any]:
            A, B = self._delayed(model.A, model.B if model.B.size else np.zeros((n, m)))
            c, G = np.pad(model.c, (0, self.added)), np.pad(model.G, ((0, self.added), (0, 0)))
            return {"A": np.vstack([A, shift[n:]]), "B": np.vstack([B, fed[n:]]), "c": c, "G": G}

        models = [lengthened(model) for model in dynamics.models]
        return Dynamics(
            **lengthened(dynamics),
            disturbance=dynamics.disturbance,
            measured=dynamics.measured,
            models=models,
        )

    def _mode(self, mode: Mode, bounds: Polytope) -> Mode:
        own, n = mode.state.dimension, mode.state.dimension + self.added
        outputs, h = self._output_rows(mode), mode.output.h
        direct = outputs[:, n:].any(axis=1)
        state = _stacked(
            (np.pad(mode.state.H, ((0, 0), (0, self.added))), mode.state.h),
            (outputs[~direct, :n], h[~direct]),
            (np.pad(bounds.H, ((0, 0), (own, 0))), bounds.h),
        )
        joint = _stacked(
            (np.insert(mode.joint.H, [own] * self.added, 0.0, axis=1), mode.joint.h),
            (outputs[direct], h[direct]),
            (self._change_rows(mode), mode.input_change.h),
        )
        return Mode(state, mode.input, mode.nominal, joint=joint)

    def _added_bounds(self) -> Polytope:
        """Bound the added states by their inputs' range over all modes, with a margin.

        Saved sets are checked against these bounds, so they may never be made tighter.
        """
        allowed = {
            mode.input.H.tobytes() + mode.input.h.tobytes(): mode.input for mode in self.user.modes.values()
        }
        boxes = np.array([_box(polytope) for polytope in allowed.values()])
        bounds = []
        for (lows, highs), line in zip(boxes.T, self.lines, strict=True):
            lower, upper = -np.inf, np.inf
            if np.isfinite([lows, highs]).all():
                width, middles = highs.max() - lows.min() or abs(highs.max()) or 1.0, (lows + highs) / 2
                # A mode may hold its input at one end of the range, and a set needs a margin there.
                lower = min(lows.min() - _CLEARANCE * width, middles.min() - width / 2)
                upper = max(highs.max() + _CLEARANCE * width, middles.max() + width / 2)
            bounds += [(lower, upper)] * len(line)
        return Polytope(lower=[pair[0] for pair in bounds], upper=[pair[1] for pair in bounds])


def _stacked(*parts: tuple[Array, Array]) -> Polytope:
    return Polytope(np.vstack([H for H, _ in parts]), np.concatenate([h for _, h in parts]))


def _box(polytope: Polytope) -> Array:
    """Return the bounding box. Where a solver finds it, round off the digits in which machines differ."""
    box = np.array(bounding_box(polytope))
    if len(split_bounds(polytope)[3]):
        for i, width in enumerate(box[1] - box[0]):
            if 0 < width < np.inf:
                box[:, i] = [round(float(end), 6 - round(math.log10(width))) for end in box[:, i]]
    return box


def augmented(system: System) -> Augmentation:
    """Return the system's augmentation with no rays, which is built once."""
    if system._augmentation is None:
        system._set(_augmentation=Augmentation(system))
    built: Augmentation = system._augmentation
    return built
