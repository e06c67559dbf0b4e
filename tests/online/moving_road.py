"""A closed loop under limits that move with hostile timing. The plant and the judge are written here."""

from collections import Counter

import numpy as np

from online.systems import breach, middle, random_walk
from safehorizon.model.dynamics import disturbance_box
from safehorizon.online import SafetyFilter

SIGHT = 9


def moving_options(system):
    """Every state, input and output that all modes have may be bounded, with a half-space if all have all."""
    n, m = (min(getattr(q, kind).dimension for q in system.modes.values()) for kind in ("state", "input"))
    return {
        "moving_limits": [*system.states[:n], *system.inputs[:m], *system.outputs.names],
        "half_spaces": int(n == len(system.states)),
    }


class Road:
    """Limits by instant of the run. Rows are the upper bounds, the lower, and a half-space."""

    def __init__(self, stepper, steps, rng):
        self._system, self._rng, self._horizon = stepper.design.system, rng, stepper.horizon
        self.names = moving_options(self._system)["moving_limits"]
        self._has_half_space = moving_options(self._system)["half_spaces"]
        self.bounds = np.full((steps + SIGHT + 2, 2 * len(self.names) + 1), np.inf)
        self.normals = np.ones((len(self.bounds), len(self._system.states)))

    def change(self, k, values):
        """Lift limits, or set one near the present value: soon or late, for a while or for ever."""
        rng, row = self._rng, self._rng.integers(2 * len(self.names) + self._has_half_space)
        if rng.random() < 0.4:
            self.bounds[k:, row if rng.random() < 0.5 else slice(None)] = np.inf
            return
        start, is_half_space = k + rng.integers(SIGHT), row == self.bounds.shape[1] - 1
        end = start + rng.integers(1, 4) if start + 4 < k + SIGHT and rng.random() < 0.5 else None
        if is_half_space:
            self.normals[min(start, k + self._horizon) :] = rng.normal(size=self.normals.shape[1])
        else:
            self.bounds[start:end, (row + len(self.names)) % (2 * len(self.names))] = np.inf
        self.bounds[start:end, row] = self.reach(values, self.normals[start])[row] * rng.uniform(
            0.3, 1
        ) + rng.uniform(0, 0.5)

    def reach(self, values, normal):
        named = np.array([values[name] for name in self.names])
        return np.concatenate([named, -named, [normal @ [values.get(x, 0.0) for x in self._system.states]]])

    def arguments(self, k):
        count, given = len(self.names), {"lower": {}, "upper": {}}
        for i, name in enumerate(self.names):
            ahead = self.bounds[k + (name not in self._system.inputs) : k + SIGHT + 1]
            given["upper"][name], given["lower"][name] = ahead[:, i], -ahead[:, count + i]
        ahead = slice(k + 1, k + SIGHT + 1)
        return given | (
            {"half_spaces": (self.normals[ahead, None], self.bounds[ahead, -1])}
            if self._has_half_space
            else {}
        )


def drive(steppers, rng, steps, failing=0.0):
    """Assert the guarantee, and that the steppers agree until limits come late. Count the first's results."""
    first, seen = steppers[0], Counter()
    system, road = first.design.system, Road(first, steps, rng)
    edges, state = random_walk(system, rng, steps + first.horizon), middle(first)
    chosen = [np.zeros(len(system.inputs))] * (1 + system.input_delay[0] if system.inputs else 1)
    accepted, values = (road.bounds.copy(), road.normals.copy()), dict.fromkeys(road.names, 0.0)
    is_input = np.array([*[name in system.inputs for name in road.names] * 2, False])
    for stepper in steppers if system.sensors else ():
        stepper.reset(state=state)
    for k, edge in enumerate(edges[:steps]):
        if k % 15 == 0:
            aim = 6 * rng.normal(size=len(system.states))
        if k and rng.random() < 0.25:
            road.change(k, values)
        dynamics, asked = edge.dynamics, aim * (np.nan if k and rng.random() < failing else 1.0)
        w = np.where(
            rng.random(dynamics.G.shape[1]) < 0.5 + 0.45 * (-1) ** (k // 10), *disturbance_box(dynamics)
        )
        given = road.arguments(k) | {"forecast": np.where(dynamics.measured, w, np.nan) if len(w) else None}
        own = system.modes[edge.source].input.dimension
        given |= (
            {"wanted": np.resize(asked, own)} if isinstance(first, SafetyFilter) else {"reference": asked}
        )
        reading = state[:1] + system.sensors.noise * rng.choice([-1, 1]) if system.sensors else state
        signals = [way.signal for way in edges[k : k + first.horizon]]
        result, *others = (stepper.step(reading, edge.source, signals, **given) for stepper in steppers)
        assert (result.guaranteed, result.as_expected) == (True, True), (k, result)
        assert bool(result.fault) != result.limits_kept
        seen[result.status, result.limits_kept] += 1
        for other in others:
            assert (other.status, other.limits_kept, other.guaranteed) == (
                result.status,
                result.limits_kept,
                True,
            ), k
            np.testing.assert_allclose(other.input, result.input, atol=1e-3, err_msg=str(k))

        ahead = road.bounds[k:] < np.inf
        ahead[0] &= is_input
        tighter = ahead & (road.bounds[k:] < accepted[0][k:])
        turned = ahead[:, -1] & (road.normals[k:] != accepted[1][k:]).any(axis=1)
        assert result.limits_kept or tighter.any() or turned.any(), k
        if result.limits_kept:
            accepted = road.bounds.copy(), road.normals.copy()
        same = np.ones(road.bounds.shape, bool)
        same[:, -1] = (road.normals == accepted[1]).all(axis=1) | (road.bounds[:, -1] == np.inf)
        np.maximum(accepted[0], road.bounds, out=accepted[0], where=same)

        chosen.append(result.input)
        acting = chosen[-1 - (system.input_delay[0] if system.inputs else 0)]
        model = (dynamics, *dynamics.models)[rng.integers(1 + len(dynamics.models))]
        state = model.A @ state + model.B @ acting + model.c + model.G @ w
        assert breach(system.modes[edge.target].state, state) <= 1e-9
        outputs = system.outputs.C @ state if system.outputs.names else []
        values = {}
        for names, own_values in (
            (system.states, state),
            (system.inputs, result.input),
            (system.outputs.names, outputs),
        ):
            values |= dict(zip(names, own_values, strict=False))
        bounds = np.where(is_input, accepted[0][k], accepted[0][k + 1])
        excess = road.reach(values, accepted[1][k + 1]) - bounds
        assert excess.max() <= 1e-9, (k, excess)
        seen["binding"] += excess.max() > -0.05
    return seen
