"""That the tube's table tightens each row by at least what the tube was proved to take of it."""

import numpy as np

from ...errors import CertificateError
from ...geometry.polytope import combination_text
from ...tolerances import CHECK_SLACK
from ...values import Array
from ..tube.tube import Tube
from .frame import Frame, per_scale
from .inequalities import Rounded, filled, require
from .transitions import true_disturbance


def check_tube(frame: Frame) -> None:
    tables, tube, width = frame.tables, frame.tube, frame.n + frame.m
    require((tables.sizes.directions > 0) == (tube is not None), "they are for another tube")
    require(_bounds_the_error(frame), "they understate the estimate's error")
    if tube is None:
        return
    for e in range(len(tables.edges)):
        _check_gains(frame, tube, e)
    # Half-spaces are tightened by their coordinates, with which the table begins.
    rows = [np.eye(width), -np.eye(width), tables.moving.normals]
    directions = [np.array([np.arange(2 * width), np.ones(2 * width)]), tables.moving.directions]
    for e, posed in enumerate(frame.limits):
        rows.append(posed.matrix * per_scale(frame.units(e)[1]))
        directions.append(posed.directions)
    (numbers, length), physical = np.hstack(directions), frame.on_core(0, np.vstack(rows))
    moves = physical.any(axis=1)
    require((length[moves] > 0).all(), "a limit is not tightened for the tube")
    numbers, physical = numbers[moves].astype(int), physical[moves] / length[moves, None]
    distinct, firsts, places = np.unique(numbers, return_index=True, return_inverse=True)
    require(Rounded.of(physical[firsts][places]).agrees_with(physical), "a limit has another's tightening")
    shares = _least_shares(frame, tube)
    for number, row in zip(distinct, physical[firsts] + 0.0, strict=True):
        if not _covers(frame, tube, shares, number, row):
            text = combination_text(row, frame.system.states + frame.system.inputs)
            raise CertificateError(f"the tube's table leaves too little room along {text}")


def _bounds_the_error(frame: Frame) -> bool:
    own, observer = frame.tables.observer, frame.plant.observer
    if observer is None:
        return not (own.error_bound.any() or own.spread.any())
    proved = observer.recovery
    return bool(
        (own.error_bound >= observer.error_bound).all()
        and (own.spread >= proved.spread).all()
        and (own.decay, own.guaranteed_decay, own.growth, own.jump, own.allowed) == proved[:5]
    )


def _check_gains(frame: Frame, tube: Tube, e: int) -> None:
    table, plant, n, m = frame.tables.edges[e], tube.plant, frame.n, frame.m
    per_input, fault = per_scale(table.scale), f"{frame.place(e)} has other gains than the tube"
    feedback = filled(tube.gains.feedback, m, n) * frame.tables.modes[table.source].scale * per_input[:, None]
    require(Rounded.of(feedback).agrees_with(table.feedback) and not frame.tables.sizes.path_feedback, fault)
    measured = plant.measured[:, _dynamics_number(frame, tube, e)]
    # The tube counts on each measured disturbance being given, and being fed forward.
    require((table.forecast_lack[: len(measured)][measured] > 0).all(), fault)
    fed = np.append(measured, False)[table.forecast_column.astype(int)]
    gain = Rounded.of(filled(tube.gains.feedforward, m, n).T * per_input)
    require(
        (Rounded.of(true_disturbance(frame, e) * fed[:, None]) @ gain).agrees_with(table.feedforward), fault
    )


def _dynamics_number(frame: Frame, tube: Tube, e: int) -> int:
    edge = frame.edges[e]
    return tube.plant.index_of(tube.plant.system.edges[edge.source, edge.signal])


def _least_shares(frame: Frame, tube: Tube) -> Array:
    """For each disturbance and dynamics, the least share of the listed responses that a stage takes."""
    shares = np.full(tube.plant.measured.shape, np.inf)
    for e, edge in enumerate(frame.tables.edges):
        own, given = np.zeros((len(shares), 1)), edge.forecast_column >= 0
        own[edge.forecast_column[given].astype(int), 0] = edge.tube_shares[given]
        # A backup trajectory is followed under any dynamics.
        acting = [_dynamics_number(frame, tube, e)] if e < frame.count else slice(None)
        shares[:, acting] = np.minimum(shares[:, acting], own)
    return shares


def _covers(frame: Frame, tube: Tube, shares: Array, number: int, row: Array) -> bool:
    """The base must make up for what the shares lack, whichever disturbances a forecast takes out."""
    table, stages = frame.tables.tube, frame.tables.sizes.last_terminal_step
    if len(table.base) <= stages:
        return False
    proved = tube.along(row, len(table.base) - 1)
    listed = np.maximum(shares, 0.0)[..., None] * table.responses[:, : len(shares), number].T[:, None]
    lack = np.maximum(proved.responses - listed, 0.0).max(axis=1, initial=0.0).sum(axis=0)
    needed = np.append(proved.base + np.cumsum(lack), proved.largest) - CHECK_SLACK * proved.largest
    return bool((np.append(table.base[:, number], table.largest[number]) >= needed).all())
