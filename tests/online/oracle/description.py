"""A System and its sets file as plain arrays.

A *point* is (x, past inputs, u), with the past inputs in the order of docs/sets-file.md. A smaller mode is
padded with zeros.
"""

import functools
import json
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from online.true_plant import disturbance_box, explicit


def padded(matrix, *shape):
    matrix = np.array(matrix, float, ndmin=len(shape))
    return np.pad(matrix, [(0, full - own) for full, own in zip(shape, matrix.shape, strict=True)])


class Model(NamedTuple):
    """The next state is `AB @ point + c + G @ w`."""

    AB: np.ndarray
    c: np.ndarray
    G: np.ndarray


class Description:
    def __init__(self, system):
        self.system, self.n = system, len(system.states)
        forms = {
            name: [explicit(model, own.E) for model in (own, *own.models)]
            for name, own in system.dynamics.items()
        }
        self.m = max(models[0][1].shape[1] for models in forms.values())
        delays = padded(system.input_delay, self.m).astype(int)
        changes = [
            padded(mode.input_change.H, 2 * self.m, self.m)
            for mode in system.modes.values()
            if len(mode.input_change.h)
        ]
        has_rate = np.vstack([np.zeros(self.m), *changes]).any(axis=0)
        self.past = [(i, age) for i in range(self.m) for age in range(1, max(delays[i], has_rate[i]) + 1)]
        # The coordinates that the sets have.
        self.size = self.n + len(self.past)

        unit = np.eye(self.size + self.m)
        self.x, self.u = unit[: self.n], unit[self.size :]
        chosen = {(i, 0): row for i, row in enumerate(self.u)}
        chosen |= dict(zip(self.past, unit[self.n : self.size], strict=True))
        acting = np.array([chosen[i, delay] for i, delay in enumerate(delays)])
        self.change = np.array([row - chosen.get((i, 1), row) for i, row in enumerate(self.u)])
        outputs, self.y = system.outputs, unit[:0]
        if outputs.names:
            self.y = outputs.C @ self.x + outputs.D @ acting
        names = (system.states, self.x), (system.inputs, self.u), (outputs.names, self.y)
        self.rows = {name: rows[i] for own, rows in names for i, name in enumerate(own)}

        def model(A, B, c, G):
            moved = padded(A, self.n, self.n) @ self.x + padded(B, self.n, self.m) @ acting
            aged = [chosen[i, age - 1] for i, age in self.past]
            return Model(np.vstack([moved, *aged]), padded(c, self.size), padded(G, self.size, G.shape[1]))

        self.models = {name: [model(*form) for form in own] for name, own in forms.items()}

    def lifted(self, state, chosen):
        """Append the past inputs to a state. `chosen` has the newest first."""
        return np.append(padded(state, self.n), [chosen[age - 1][i] for i, age in self.past])

    def has_input(self, rows):
        return rows[..., self.size :].any(axis=-1)

    def limits(self, mode):
        """Return H and h of `H @ point <= h`."""
        own = self.system.modes[mode]
        parts = (
            (own.state, self.x),
            (own.input, self.u),
            (own.output, self.y),
            (own.input_change, self.change),
        )
        parts = [(part.H @ rows[: part.H.shape[1]], part.h) for part, rows in parts if len(part.h)]
        return np.vstack([H for H, _ in parts]), np.concatenate([h for _, h in parts])

    def path(self, mode, signals, steps):
        """Return the transitions that the signals select, and after them the nominal ones."""
        path = []
        for k in range(steps):
            signal = signals[k] if k < len(signals) else self.system.modes[mode].nominal
            path.append(next(way for way in self.leaving({mode}) if way.signal == signal))
            mode = path[-1].target
        return path

    def leaving(self, modes):
        return [way for way in self.system.transitions if way.source in modes]

    def within(self, mode, steps=None):
        """Return the modes that so many transitions can lead to, or any number, in the system's order."""
        modes = {mode}
        for _ in range(len(self.system.modes) if steps is None else steps):
            modes |= {way.target for way in self.leaving(modes)}
        return [name for name in self.system.modes if name in modes]

    def box(self, way):
        """Return the middle and the half-width of a transition's disturbance."""
        lower, upper = disturbance_box(self.system.dynamics[way.dynamics])
        return (lower + upper) / 2, (upper - lower) / 2

    def nominal(self, way, forecast=np.nan):
        """Return AB and c of the nominal model. What is not forecast counts as the middle of its box."""
        AB, c, G = self.models[way.dynamics][0]
        return AB, c + G @ np.where(np.isnan(forecast), self.box(way)[0], forecast)

    def generators(self, way):
        return self.models[way.dynamics][0].G * self.box(way)[1]


@functools.cache
def file_of(sets):
    with tempfile.TemporaryDirectory() as folder:
        sets.save(path := Path(folder, "sets.json"))
        return json.loads(path.read_text())
