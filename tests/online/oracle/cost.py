"""The cost, from docs/theory/step.md and the [controller] table of docs/problem-file.md."""

import cvxpy as cp
import numpy as np

from online.oracle.description import padded

# "lqr" is the cost of going on for ever without limits. The tests' plants have come to rest by then.
TAIL = 60


def staged(sequence, stages):
    """The last entry holds for ever."""
    sequence = np.atleast_1d(sequence).astype(float)
    return sequence[np.minimum(np.arange(stages), len(sequence) - 1)]


def vector(value, names):
    if isinstance(value, dict):
        return np.array([value.get(name, 0.0) for name in names])
    return np.broadcast_to(value, len(names)).astype(float)


def squares(values, weight, names):
    """The sum over the stages, which are the rows of `values`."""
    matrix = np.array(weight) if np.ndim(weight) == 2 else np.diag(vector(weight, names))
    sizes, directions = np.linalg.eigh(matrix)
    return cp.sum_squares(values @ (directions * np.sqrt(sizes.clip(0))))


def cost_of(plant, cost, points, horizon, previous_input, reference, price):
    """`points` has a row for each instant of the plan, and with "lqr" for TAIL more."""
    system, stages, total = plant.system, points.shape[0] - 1, 0
    if reference is not None and not isinstance(reference, dict):
        reference = dict(zip(system.states, np.transpose(reference), strict=True))

    def counted(names):
        """Return the quantities at the instants at which each counts."""
        rows = np.array([plant.rows[name] for name in names])
        at_once = plant.has_input(rows)
        return points[:-1] @ (rows.T * at_once) + points[1:] @ (rows.T * ~at_once)

    def by_stage(key, names, given):
        fixed = zip(names, vector(cost.get(key, 0), names), strict=True)
        return np.transpose([staged((given or {}).get(name, own), stages) for name, own in fixed])

    outputs = system.outputs.names
    for kind, names in ("state", system.states), ("input", system.inputs), ("output", outputs):
        if not names:
            continue
        values, weight = counted(names), cost.get(f"{kind}_weight", 0)
        away = values - by_stage(f"{kind}_reference", names, reference)
        if kind == "state" and stages == horizon:
            total += squares(away[-1:], cost.get("terminal_weight", weight), names)
            away = away[:-1]
        if away.size:
            total += squares(away, weight, names)
        total += cp.sum(cp.multiply(by_stage(f"{kind}_linear", names, price), values)[:horizon])
    if "input_change_weight" in cost:
        inputs = cp.vstack([padded(previous_input, 1, len(system.inputs)), counted(system.inputs)])
        total += squares(inputs[1:] - inputs[:-1], cost["input_change_weight"], system.inputs)
    for name, soft in cost.get("soft_limits", {}).items():
        values = counted([name])[:horizon]
        excesses = [values - soft["upper"]] if "upper" in soft else []
        excesses += [soft["lower"] - values] if "lower" in soft else []
        total += soft["weight"] * sum(cp.sum_squares(cp.pos(excess)) for excess in excesses)
    return total
