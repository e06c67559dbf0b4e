"""Plans, made by running the model from the present state."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...schema import EdgeTable, Slide, Tables
from ...values import Array
from .. import tuning
from ..tables.space import inverse
from .attempt import StepAttempt
from .pose import Inequalities


class Guide(NamedTuple):
    """Stages (x, u) for a rollout to follow, one for each gain. After them the laws take over."""

    stages: Array
    feedback: Sequence[Array]

    @property
    def length(self) -> int:
        return len(self.feedback)


NO_GUIDE = Guide(np.zeros((0, 0)), ())


class ScaleShift(NamedTuple):
    """The terminal set's scale and shift, (a - 1, theta), as a combination of the moves of a `Slide`."""

    coordinates: Array
    slide: Slide
    # The edge whose law holds the set whatever the signals do, if it ends a backup trajectory.
    loop: EdgeTable | None = None

    def move(self) -> Array:
        return self.coordinates @ self.slide.moves


def guess_scale_shift(slide: Slide, x: Array) -> Array | None:
    """Centre the set at the equilibrium nearest to x, with the largest scale that its rows allow."""
    scale_shift, matrix = np.append(x, 1.0) @ slide.guess, slide.rows.matrix[:, -len(slide.moves) :]
    margin, growth = slide.rows.limit - matrix @ scale_shift, matrix[:, 0]
    least, most = (
        np.max(margin[growth < 0] / growth[growth < 0]),
        np.min(margin[growth > 0] / growth[growth > 0]),
    )
    scale_shift[0] += least + tuning.GUESSED_SIZE * (most - least)
    return scale_shift if least <= most and (margin[growth == 0] >= 0).all() else None


def from_center(tables: Tables, edge: EdgeTable, move: Array, x: Array) -> Array:
    """x less the centre of the slid set that the edge leaves."""
    mode = tables.modes[edge.source]
    return np.asarray(
        x - (edge.law.center + move[1 : 1 + len(x)] / mode.scale + move[0] * mode.center_offset)
    )


def apply_law(tables: Tables, edge: EdgeTable, move: Array, x: Array) -> Array:
    """Return the slid set's input. docs/guarantee.md derives it, under "Slid sets are invariant"."""
    law, m, away = edge.law, tables.sizes.m, from_center(tables, edge, move, x)
    # The simplex of the fan that holds the state is the one whose least barycentric weight is greatest.
    piece = (law.selectors @ away).min(axis=1).argmax() if law.pieces > 1 else 0
    input_shift = (move[1 + len(x) + edge.input_class * m :][:m] + move[0] * edge.shift) * inverse(edge.scale)
    return np.asarray(
        (1 + move[0]) * law.offset
        + law.gains[piece] @ away
        + input_shift * (np.arange(m) < edge.inputs + tables.sizes.rays)
    )


def make_admissible(tables: Tables, edge: EdgeTable, x: Array, u: Array) -> Array:
    """Move u into the edge's limits, whatever it holds: clip it, then pull it toward one that keeps them."""
    mode, box, previous = tables.modes[edge.source], edge.allowed, tables.previous_state.astype(int)
    u, inner, per_scale = u.copy(), edge.inner.copy(), inverse(edge.scale)
    for i in np.flatnonzero(
        (previous >= 0) & np.isfinite([edge.least_change, edge.greatest_change]).any(axis=0)
    ):
        before = ((mode.shift + mode.scale * x)[previous[i]] - edge.shift[i]) * per_scale[i]
        changes = np.array([edge.least_change[i], edge.greatest_change[i]]) * per_scale[i]
        u[i], inner[i] = np.clip(u[i], *before + changes), np.clip(before, box.lower[i], box.upper[i])
    inner, u = (
        np.where(np.abs(inner) < tuning.WILDEST_INPUT, inner, edge.inner),
        np.clip(u, box.lower, box.upper),
    )
    step = np.where(np.abs(u) < tuning.WILDEST_INPUT, u - inner, 0.0)
    rows = edge.actuator
    margin = np.maximum(rows.limit - tables.first_backoff - rows.matrix @ np.append(x, inner), 0.0)
    used = rows.matrix[:, len(x) :] @ step
    return np.asarray(inner + step * np.min(margin[used > margin] / used[used > margin], initial=1.0))


def roll_out(
    attempt: StepAttempt,
    posed: Inequalities,
    start: Array,
    guide: Guide,
    scale_shift: ScaleShift,
    *,
    rescuing: bool = False,
) -> Array:
    """Follow the guide, and after it the control laws of the slid sets.

    The guide is followed with feedback, without which rounding explodes on unstable plants. Where there is no
    law, or when `rescuing`, the plan steers toward the centres within the input limits.
    """
    tables, n = attempt.tables, len(start)
    stages, move = np.zeros((len(attempt.edges) + 1, n + tables.sizes.m)), scale_shift.move()
    stages[0, :n], is_whole = start, guide.length == len(attempt.edges)
    for k, edge in enumerate(attempt.edges):
        x, admissible = stages[k, :n], rescuing
        # Where only the way to the terminal set is remembered, both chains follow that.
        if (i := k if is_whole else tables.sizes.instant(k)) < guide.length:
            u = guide.stages[i, n:] + guide.feedback[i] @ (x - guide.stages[i, :n])
            if k and not rescuing:
                # Far from the origin, feedback on mere rounding would spoil a plan that saturates.
                planned, (upper, lower) = guide.stages[i, n:], posed.input_bounds[k]
                u = np.clip(u, np.minimum(lower, planned), np.maximum(upper, planned))
        elif edge.law.pieces and not rescuing:
            u = apply_law(tables, scale_shift.loop or edge, move, x)
        else:
            u, admissible = edge.steady + edge.steering @ (x - attempt.modes[k].center), True
        stages[k, n:] = make_admissible(tables, edge, x, u) if admissible else u
        parent = tables.sizes.parent(k + 1)
        stages[k + 1, :n] = attempt.edges[parent].dynamics.matrix @ stages[parent] + attempt.offsets[parent]
    if is_whole:
        stages[-1, n:] = guide.stages[-1, n:]
    return np.append(stages, scale_shift.coordinates)


def stages_of(tables: Tables, plan: Array) -> Array:
    """A view of a plan's (x, u), one row a stage."""
    return plan[: len(plan) - tables.sizes.d].reshape(tables.sizes.stages + 1, -1)


def scale_shift_of(attempt: StepAttempt, plan: Array) -> ScaleShift:
    return ScaleShift(
        plan[len(plan) - attempt.tables.sizes.d :],
        attempt.slide(attempt.terminal_step),
        attempt.edges[attempt.terminal_step - 1] if attempt.backed else None,
    )
