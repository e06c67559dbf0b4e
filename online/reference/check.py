"""The safety check. It reads only the posed limits and the plan, and every comparison fails on NaN."""

import numpy as np

from ...schema import ModeTable, Rows, Tables
from ...values import Array
from .pose import Inequalities
from .tube import bound_margins, row_margins


def passes(posed: Inequalities, plan: Array) -> bool:
    """Test every constraint on a plan that was rolled out."""
    # Nothing is promised of soft rows.
    rows = (posed.matrix @ plan <= posed.limits.relaxed + posed.limits.slack)[~posed.soft].all()
    cones = all(cone.reach(plan) <= cone.limits.relaxed + cone.limits.slack for cone in posed.cones)
    return bool(rows and cones and np.isfinite(plan).all())


def first_step_passes(tables: Tables, posed: Inequalities, plan: Array) -> bool:
    """Test the first input and the next state alone, of a plan whose proof lies in an earlier check."""
    slacks = (tables.state_tolerance - tables.allowed_excess * ~posed.no_excess) / tables.check_slack
    within = posed.matrix @ plan <= posed.limits.relaxed + slacks * posed.limits.slack
    return bool(within[posed.of_first_step & ~posed.soft].all())


def within_rows(rows: Rows, v: Array, tolerance: float) -> bool:
    """`v` may leave out trailing variables that the rows do not use."""
    return bool((rows.matrix[:, : len(v)] @ v <= rows.limit + tolerance * rows.tolerance_unit).all())


def starts_safely(tables: Tables, mode: ModeTable, x: Array) -> bool:
    """Whether every state that the estimate x allows for is within the limits."""
    box, rows, tolerance = mode.safe, mode.safe_rows, tables.state_tolerance
    tightening = tables.tube.base[0] if tables.sizes.has_tube_table else np.zeros(0)
    above, below = bound_margins(tightening, np.append(mode.scale, np.zeros(tables.sizes.m)))[:, : len(x)]
    boxed = (x + above <= box.upper + tolerance * box.upper_tolerance_unit) & (
        x - below >= box.lower - tolerance * box.lower_tolerance_unit
    )
    reach = rows.matrix[:, : len(x)] @ x + row_margins(tightening, mode.safe_directions)
    return bool(boxed.all() and (reach <= rows.limit + tolerance * rows.tolerance_unit).all())


def is_member(mode: ModeTable, x: Array, tolerance: float) -> bool:
    """Whether x lies in the mode's stored set."""
    lengths = [(np.linalg.norm(cone.tail[:, : len(x)] @ x + cone.offset), cone) for cone in mode.member.cones]
    rounded = all(length <= cone.limit + tolerance * cone.tolerance_unit for length, cone in lengths)
    return rounded and within_rows(mode.member.rows, x, tolerance)
