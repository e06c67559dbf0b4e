"""That the tables have the system's transitions, with their dynamics, disturbances and rays."""

import numpy as np

from ...model.dynamics import active_disturbances, disturbance_box
from ...tolerances import STATE_TOLERANCE
from ...values import Array
from .frame import Frame
from .inequalities import AGREEMENT, Rounded, filled, require


def check_transitions(frame: Frame) -> None:
    tables, sizes, sets = frame.tables, frame.tables.sizes, frame.sets
    require(sets.lasting, "they claim a guarantee that the sets do not give")
    tabled = bool(frame.tube), sizes.has_tube_table
    require(tabled == (not sets.robust,) * 2, "their tube is not the one for these sets")
    # Each signal up to the terminal step must be previewed, or else answered by the backup trajectory.
    last = sizes.last_terminal_step
    backed = sizes.preview < last < sizes.side if sizes.side else last == sizes.terminal_step
    require(backed and 1 <= sizes.terminal_step <= sizes.preview, "the sets bind past the preview")
    _check_graph(frame)
    for e in range(len(tables.edges)):
        _check_dynamics(frame, e)
        require(not sizes.forecasts or _reads_forecasts(frame, e), f"{frame.place(e)} misreads a forecast")
    rays = tables.rays[:, : len(frame.system.states)]
    require(np.array_equal(rays, frame.plant.core_rays), "their rays are not the sets'")


def _check_graph(frame: Frame) -> None:
    tables, number = frame.tables, {name: q for q, name in enumerate(frame.names)}
    signals: dict[str, int] = {}
    leaving: list[set[int]] = [set() for _ in frame.names]
    for e, (edge, table) in enumerate(zip(frame.edges[: frame.count], tables.edges, strict=False)):
        ends = number[edge.source], number[edge.target], signals.setdefault(edge.signal, len(signals))
        require((table.source, table.target, table.signal) == ends, f"{edge} leads elsewhere")
        require(table.inputs + tables.sizes.rays == edge.B.shape[1], f"{edge} has other inputs")
        leaving[table.source].add(e)
    for q, name in enumerate(frame.names):
        linked = set(frame.leaving(q)) == leaving[q] and tables.modes[q].nominal in leaving[q]
        require(linked, f"mode {name} has other transitions")


def true_disturbance(frame: Frame, e: int) -> Array:
    """What each of an edge's disturbances adds to the plant's state, physical, one a row."""
    edge, table = frame.edges[e], frame.tables.edges[e]
    own = frame.plant.user.edges[edge.source, edge.signal]
    chosen = table.forecast_column[:, None] == active_disturbances(own.dynamics)
    require((chosen.sum(axis=0) == 1).all(), f"{edge} lacks a disturbance")
    return filled(chosen @ own.G.T, len(chosen), frame.n)


def nominal_step(frame: Frame, e: int) -> Rounded:
    """The first of an edge's `steps`. Under a tube, a forecast moves it as it does the true plant."""
    step, disturbances = (
        Rounded(*(part[:1].copy() for part in frame.steps[e])),
        np.s_[0, :, frame.n + frame.m : -1],
    )
    if frame.tube:
        effects = (true_disturbance(frame, e) / frame.tables.modes[frame.tables.edges[e].target].scale).T
        step.value[disturbances], step.terms[disturbances] = effects, np.abs(effects)
    return step


def _check_dynamics(frame: Frame, e: int) -> None:
    """The states that only the cost has may move as they like."""
    table, rows = frame.tables.edges[e], len(frame.edges[e].c)
    step = nominal_step(frame, e).at(np.s_[0, :rows])
    require(step.agrees_with(table.dynamics.image[:rows]), f"{frame.place(e)} has other dynamics")
    if observer := frame.plant.observer:
        gain = filled(observer.gain(frame.edges[e]).T, len(observer.C), frame.n)
        require(np.array_equal(gain, table.observer_gain), f"{frame.place(e)} has another observer")


def _reads_forecasts(frame: Frame, e: int) -> bool:
    """A forecast is read in half-widths of the declared box, and counts only within that."""
    edge, table = frame.edges[e], frame.tables.edges[e]
    own = frame.plant.user.edges[edge.source, edge.signal].dynamics
    box, acting = np.array(disturbance_box(own)), active_disturbances(frame.estimated[e].dynamics)
    (lower, upper), sizes, count = box, np.abs(box).max(axis=0), box.shape[1]
    # The estimate's further disturbances are not the user's to forecast.
    if not np.array_equal(table.forecast_column[: len(acting)], np.where(acting < count, acting, -1)):
        return False
    given = table.forecast_column >= 0
    columns, middle, width = (
        table.forecast_column.astype(int),
        table.disturbance_middle,
        table.disturbance_width,
    )
    read = np.array([middle - width, middle + width])[:, given]
    # In single precision the box is rounded outward, and the margins cover that.
    rounding = 2 * np.finfo(np.float32).eps if frame.single else AGREEMENT
    beyond = np.maximum(lower - table.forecast_lower[:count], table.forecast_upper[:count] - upper)
    within = beyond <= STATE_TOLERANCE * (upper - lower) + rounding * sizes + np.finfo(np.float32).tiny
    felt = np.any([model.G.any(axis=0) for model in (own, *own.models)], axis=0)
    return Rounded(box[:, columns[given]], sizes[columns[given]]).agrees_with(read) and bool(
        within[felt].all()
    )
