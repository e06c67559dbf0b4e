"""That the tube of vertex models holds the plant, and that the limits hold for its whole ball.

docs/theory/tube.md has the inequalities, under "Vertex models". The ball and the gain may be any.
"""

import numpy as np

from ...values import Array
from .frame import Frame
from .inequalities import Rounded, lengths, require
from .kind import SetTables


def spread_of(frame: Frame, e: int) -> Rounded:
    """For each model, the ball of next states that one unit of radius gives."""
    return frame.steps[e].at(np.s_[..., : frame.n + frame.m]) @ Rounded.of(frame.tables.edges[e].ball.T)


def check_model_tube(family: SetTables) -> None:
    frame, tables = family.frame, family.frame.tables
    require(tables.moving.has_radius and not tables.sizes.path_feedback, "they lack the vertex models' tube")
    for e, edge in enumerate(tables.edges):
        holds = _has_its_ball(frame, e) and _grows_enough(frame, e, family.tolerance_units(edge.target).max())
        require(holds, f"the vertex models' tube is too thin on {frame.place(e)}")
        require(_keeps_limits(frame, e), f"{frame.place(e)} does not keep its limits under every model")


def _ball_of(frame: Frame, q: int) -> Array:
    """The map from the unit ball to the states that a radius of 1 stands for in a mode."""
    return frame.tables.edges[frame.tables.modes[q].nominal].ball[:, : frame.n].T


def _has_its_ball(frame: Frame, e: int) -> bool:
    """An edge's ball is its mode's, with the inputs of its feedback. A backup goes on with the same."""
    edge, q = frame.tables.edges[e], frame.starts[e]
    ball, first = _ball_of(frame, q), frame.tables.modes[q].backup
    goes_on = first < 0 or np.array_equal(ball, _ball_of(frame, frame.starts[first]))
    with_inputs = Rounded.of(np.vstack([np.eye(frame.n), edge.feedback])) @ Rounded.of(ball)
    return goes_on and with_inputs.agrees_with(edge.ball.T)


def _grows_enough(frame: Frame, e: int, tolerance_unit: float) -> bool:
    """The radius is the last state, and its next value the last input."""
    n, own, edge = frame.n, slice(len(frame.edges[e].c)), frame.tables.edges[e]
    step, ball, growth = edge.dynamics.image[-1], _ball_of(frame, edge.target), edge.growth
    if not np.array_equal(step, np.arange(len(step)) == n + frame.m - 1):
        return False
    # An inverse is only as exact as its condition allows.
    back = Rounded.of(np.zeros((n, n)))
    back.value[own, own] = inverse = np.linalg.inv(ball[own, own])
    back.terms[own, own] = (
        np.abs(inverse).max() * (np.abs(inverse) @ np.abs(ball[own, own])).sum(axis=1).max()
    )
    spread, head = back @ spread_of(frame, e), Rounded.of(np.eye(n + frame.m)[-1])
    head.value[n - 1] = -np.linalg.norm(spread.value, 2, axis=(1, 2)).max()
    head.terms[n - 1] = np.linalg.norm(spread.terms, axis=(1, 2)).max()
    values, terms = frame.steps[e]
    if len(values) == 1:
        row = Rounded(*(np.pad(part, (0, frame.tables.sizes.p + 1)) for part in (-head.value, head.terms)))
        return frame.has_rows(growth.rows, row, 0.0, tolerance_unit)
    allowed = frame.allowed(0.0, tolerance_unit)
    mismatches = back @ Rounded(values[1:] - values[0], terms[1:] + terms[0])
    return mismatches.agrees_with(np.array([cone.image for cone in growth.cones])) and all(
        head.agrees_with(cone.head) and frame.passed(cone.limit, cone.tolerance_unit) <= allowed
        for cone in growth.cones
    )


def _keeps_limits(frame: Frame, e: int) -> bool:
    """The edge's inputs must keep theirs, and each model's next state those of its mode."""
    edge, width, models = frame.tables.edges[e], frame.n + frame.m, len(frame.steps[e].value)
    inputs, states = frame.input_limits[e], frame.state_limits[edge.target]
    following = Rounded.of(states.matrix[:, : frame.n]) @ frame.steps[e]
    own = Rounded.of(np.pad(inputs.matrix, ((0, 0), (0, frame.tables.sizes.p + 1))))
    value, terms = (np.concatenate([first, *rest]) for first, rest in zip(own, following, strict=True))
    spread = Rounded(value[:, :width], terms[:, :width]) @ Rounded.of(edge.ball.T)
    value[:, frame.n - 1], terms[:, frame.n - 1] = lengths(spread.value), lengths(spread.terms)
    limit, unit = (
        np.concatenate([first, *[rest] * models])
        for first, rest in zip(inputs[1:3], states[1:3], strict=True)
    )
    return frame.has_rows(edge.robust, Rounded(value, terms), limit, unit)
