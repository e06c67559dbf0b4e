"""The cost J of docs/theory/step.md, in each stage's scaled variables: sum(v' hessian v / 2 + linear' v).

It is worked out for the plan's own nodes, one for each instant. A backup trajectory has no cost.
"""

from itertools import pairwise

import numpy as np

from ...schema import CostView
from ...values import Array, Indices
from .. import tuning
from ..arguments import Request
from ..moving_arguments import Sequences
from .attempt import StepAttempt
from .estimate import Estimate
from .tube import known_part


def _stages(attempt: StepAttempt) -> tuple[list[CostView], Array]:
    """Return each stage's view of the cost, and which terms count there."""
    first, middle, last = attempt.tables.cost.masks
    masks = np.array([first, *[middle] * (attempt.tables.sizes.horizon - 1), last])
    return list(map(attempt.view, attempt.tables.sizes.costed)), masks


def _on_all_nodes(attempt: StepAttempt, by_instant: Array) -> Array:
    by_node = np.zeros((len(attempt.modes), *by_instant.shape[1:]))
    by_node[attempt.tables.sizes.costed] = by_instant
    return by_node


def _terminal_weight(attempt: StepAttempt) -> Array:
    return np.asarray(attempt.tables.cost.weights.terminal[attempt.modes[-1].terminal_index])


def pose_hessians(attempt: StepAttempt) -> Array:
    cost, n, (views, masks) = attempt.tables.cost, attempt.tables.sizes.n, _stages(attempt)
    counted = cost.columns * masks[:, None, :]
    hessians = 2 * counted @ cost.weights.weight @ counted.mT
    hessians[-1, :n, :n] += 2 * _terminal_weight(attempt)
    scales = np.array([view.scale for view in views])
    hessians = _on_all_nodes(attempt, hessians * scales[:, :, None] * scales[:, None, :])
    # Without curvature, the slacks' high price would cost a solve its precision.
    hessians[:, _slacks(attempt), _slacks(attempt)] = hessians.max()
    return np.asarray(hessians)


def _slacks(attempt: StepAttempt) -> Indices:
    sizes = attempt.tables.sizes
    return sizes.n + attempt.tables.moving.first_slack + np.arange(sizes.bounded + sizes.half_spaces)


def _loads(attempt: StepAttempt, estimate: Estimate) -> tuple[list[Array], list[Array]]:
    """Return each stage's expected disturbances, and the physical drift that each node's steady input holds.

    That takes a forecast at its average, since a steady input suits only a load that lasts.
    """
    loads, drifts, average = [], [], estimate.forecast_load
    for k, following in pairwise(attempt.tables.sizes.costed):
        edge, forecast, target = attempt.edges[k], attempt.full_forecast[k], attempt.modes[following]
        load, average = estimate.expected_load(edge, forecast, average)
        lasting = estimate.expected_load(edge, np.full_like(forecast, np.nan), average)[0]
        loads.append(load)
        drifts.append(estimate.drift + target.scale * (lasting @ edge.plant_disturbance))
    return loads, [*drifts, drifts[-1]]


def _write_by_name(attempt: StepAttempt, sequences: Sequences, terms: Array) -> None:
    """Give each stage's terms the entries of its instant."""
    for quantity, entries in sequences.items():
        late = int(not attempt.tables.moving.starts_now[quantity])
        terms[:, quantity] = entries[np.clip(np.arange(len(terms)) - late, 0, len(entries) - 1)]


def _prices(attempt: StepAttempt, request: Request) -> Array:
    """Return each stage's linear cost of the terms. The last stage has no inputs."""
    prices = np.tile(attempt.tables.cost.weights.linear, (attempt.tables.sizes.horizon + 1, 1))
    _write_by_name(attempt, request.prices, prices)
    prices[-1, np.flatnonzero(attempt.tables.moving.starts_now)] = 0.0
    return prices


def _references(attempt: StepAttempt, request: Request, estimate: Estimate) -> tuple[Array, Array]:
    """Return each stage's reference for the terms, and the physical equilibrium (x, u) for the last."""
    cost, sizes = attempt.tables.cost, attempt.tables.sizes
    references = np.tile(cost.weights.reference, (sizes.horizon + 1, 1))
    if request.reference is not None:
        references[0, : sizes.states] = np.atleast_2d(request.reference)[0]
        references[1:, : sizes.states] = request.reference
    _write_by_name(attempt, request.references, references)
    if request.wanted is not None:
        references[:, sizes.states : sizes.states + len(request.wanted)] = request.wanted
    if not cost.offset_free:
        return references, np.concatenate([references[-1], [1.0], np.zeros(sizes.n)]) @ attempt.modes[
            -1
        ].steady
    references -= estimate.bias @ cost.columns[: sizes.n]
    for reference, k, drift in zip(references, sizes.costed, _loads(attempt, estimate)[1], strict=True):
        steady = np.concatenate([reference, [1.0], drift]) @ attempt.modes[k].steady
        reference[sizes.states : sizes.states + sizes.inputs] = steady[sizes.n : sizes.n + sizes.inputs]
    return references, steady


def pose_gradients(attempt: StepAttempt, hessians: Array, request: Request, estimate: Estimate) -> Array:
    cost, n, (views, masks) = attempt.tables.cost, attempt.tables.sizes.n, _stages(attempt)
    references, steady = _references(attempt, request, estimate)
    present = np.array([view.present for view in views])
    errors = (np.array([view.terms for view in views]) - references) * masks * present
    term_gradients = (2 * errors @ cost.weights.weight * masks + _prices(attempt, request)) * present
    slopes, last = term_gradients @ cost.columns.T, views[-1]
    slopes[-1, :n] += 2 * _terminal_weight(attempt) @ np.where(last.scale > 0, last.shift - steady, 0.0)[:n]
    linear = _on_all_nodes(attempt, slopes * np.array([view.scale for view in views]))
    if cost.offset_free or attempt.tables.sizes.measurements or attempt.resumed or attempt.robust_step:
        linear += (hessians @ _drifted(attempt, estimate)[:, :, None])[:, :, 0]
    if attempt.limits.soft:
        _price_slacks(attempt, hessians, linear, estimate)
    return np.asarray(linear)


def _price_slacks(attempt: StepAttempt, hessians: Array, linear: Array, estimate: Estimate) -> None:
    """Make an excess over late limits dearer than anything else."""
    sizes, mode = attempt.tables.sizes, attempt.modes[0]
    slopes = linear + hessians[:, :, : sizes.n] @ ((estimate.state - mode.shift) / mode.scale)
    posed = np.flatnonzero([not attempt.is_idle(k) for k in range(len(linear))])
    linear[np.ix_(posed, _slacks(attempt))] = tuning.EXCESS_PRICE * (
        np.abs(slopes).max() + hessians.max() or 1.0
    )


def _drifted(attempt: StepAttempt, estimate: Estimate) -> Array:
    """How far the drift and the estimate's lag take the plant off the plan. That path is the one to cost."""
    sizes = attempt.tables.sizes
    off = np.zeros((sizes.stages + 1, sizes.n + sizes.m))
    off[0, : sizes.n] = estimate.lag / attempt.modes[0].scale
    for (k, following), load in zip(pairwise(sizes.costed), _loads(attempt, estimate)[0], strict=True):
        edge = attempt.edges[k]
        if k:
            off[k, sizes.n :] = attempt.feedback[k] @ off[k, : sizes.n]
        unseen = load @ edge.plant_disturbance - known_part(
            edge.dynamics.disturbance, attempt.full_forecast[k]
        )
        drift = estimate.drift / attempt.modes[following].scale
        off[following, : sizes.n] = edge.dynamics.matrix @ off[k] + drift + unseen
    mode = attempt.modes[0]
    return np.asarray(off + attempt.deviations((estimate.state - mode.shift) / mode.scale))


def best_effort_cost(attempt: StepAttempt) -> tuple[Array, Array]:
    """Steer toward the centres."""
    tables = attempt.tables
    hessians = np.array([*[tables.steering_hessian] * len(attempt.edges), attempt.modes[-1].steering_hessian])
    hessians = _on_all_nodes(attempt, hessians[tables.sizes.costed])
    inputs = [*(edge.steady for edge in attempt.edges), np.zeros(tables.sizes.m)]
    goals = np.hstack([[mode.center for mode in attempt.modes], inputs])
    return hessians, -(hessians @ goals[:, :, None])[:, :, 0]
