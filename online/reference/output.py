"""From the chosen plan to what a step returns."""

import numpy as np

from ...values import Array
from ..export.single.plans import SATURATED_SHARE
from .attempt import StepAttempt
from .rollout import make_admissible, stages_of


def expected_stages(attempt: StepAttempt, plan: Array, estimate: Array) -> tuple[Array, bool]:
    """Return the plan as the plant is expected to follow it, and whether its input needed no clipping.

    From a resumed nominal state z, the plant gets u = v + K (estimate - z) + F G w.
    """
    tables, n = attempt.tables, len(estimate)
    stages = stages_of(tables, plan)
    if not attempt.resumed:
        return stages, True
    stages = stages + attempt.deviations(estimate)
    asked = stages[0, n:].copy()
    stages[0] = np.append(estimate, make_admissible(tables, attempt.edges[0], estimate, asked))
    return stages, bool((np.abs(stages[0, n:] - asked) <= tables.state_tolerance).all())


def physical_input(
    attempt: StepAttempt, state: Array, u: Array, unchanged: Array | None, *, checked: bool
) -> Array:
    """Unscale u, and clip it against rounding. `unchanged` is the wanted input, if that passed."""
    tables, edge = attempt.tables, attempt.edges[0]
    previous = tables.previous_state.astype(int)
    chosen, before = edge.shift + edge.scale * u, state[previous]
    # A saturated input is the very bound.
    rounding = SATURATED_SHARE * tables.check_slack * edge.scale
    for bound in (edge.least, edge.greatest):
        chosen = np.where(np.abs(chosen - bound) < rounding, bound, chosen)
    if unchanged is not None:
        chosen[: len(unchanged)] = unchanged
    for r, i in enumerate(tables.moving.quantities.astype(int) - tables.sizes.states):
        if checked and 0 <= i < tables.sizes.inputs:
            upper, lower = attempt.limits.hard.bounds[0, [r, r + tables.sizes.bounded]]
            chosen[i] = np.clip(chosen[i], -lower, upper)
    within_rate = np.clip(chosen, before + edge.least_change, before + edge.greatest_change)
    chosen = np.where(previous >= 0, within_rate, chosen)
    return np.asarray(np.clip(chosen, edge.least, edge.greatest)[: edge.inputs])
