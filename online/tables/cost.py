"""The cost, as terms z = Z (x, u) in physical units. `schema.Weights` says what they are."""

from contextlib import suppress
from functools import partial

import numpy as np
from scipy.linalg import block_diag, orth, pinv, solve_discrete_are

from ...core.scaling import Units
from ...errors import InputError
from ...geometry.equilibria import nearest_solution
from ...model.cost import Cost
from ...model.system import Edge, edge_of
from ...schema import CostTable, CostView, Weights
from ...values import Array, Indices
from .sliding import PSEUDO_INVERSE_CUTOFF
from .space import PlanSpace, padded

# The share of each new reading in the estimate of a steady disturbance: it settles in some 20 steps.
_LEARNING_RATE = 0.2
# An error of which the sensors see a smaller share is not inferred, since that would amplify their noise.
_LEAST_OBSERVED_SHARE = 0.02
# Where the direct Riccati solver fails, this many rounds of the recursion mostly converge,
_QUICK_RICCATI_ROUNDS = 300
# to this relative change.
_QUICK_RICCATI_TOLERANCE = 1e-12
# With inputs to spare it converges only as 1 / rounds, so as a last resort it gets this many,
_LONG_RICCATI_ROUNDS = 20_000
# and settles for this change.
_LONG_RICCATI_TOLERANCE = 1e-8
# This weight on everything makes the equation regular, and hardly changes its solution.
_RICCATI_REGULARISATION = 1e-12
# Near the unit circle the direct solver may return what is no solution. A larger relative residual shows it.
_RICCATI_RESIDUAL = 1e-6


class CostTerms:
    """The terms that a controller's cost has. Their weights and references may change later."""

    def __init__(self, space: PlanSpace, *, filtering: bool, offset_free: bool) -> None:
        self._space, self._filtering, self._offset_free = space, filtering, offset_free
        user, identity = space.plant.user, np.eye(space.n + space.m)
        self.states, self.inputs, self.outputs = (
            len(user.states),
            len(user.inputs),
            len(space.plant.outputs[0]),
        )
        self.changes = self.inputs * bool((space.previous >= 0).all())
        changes = (identity[space.n :][: self.inputs] - identity[space.previous])[: self.changes]
        nearest = identity[space.n + space.core_inputs :]
        soft = [space.signal(limit) - nearest[i] for i, limit in enumerate(space.soft_limits)]
        self.matrix = np.vstack([space.signals @ space.true_stage, changes, *soft])

        self._loops = {
            name: edge_of(space.system, name, mode.nominal) for name, mode in space.system.modes.items()
        }
        keys = {name: self._loop_key(edge) for name, edge in self._loops.items()}
        numbers = {key: number for number, key in enumerate(dict.fromkeys(keys.values()))}
        self.terminal_index = {name: numbers[key] for name, key in keys.items()}
        self._samples = list(
            {number: self._loops[name] for name, number in self.terminal_index.items()}.values()
        )

    def _loop_key(self, edge: Edge) -> bytes:
        units = self._space.inputs[edge]
        parts = edge.A, edge.B, edge.c, np.array(edge.A.shape), np.where(units.scale > 0, np.nan, units.shift)
        return b"|".join(part.tobytes() for part in parts)

    def table(self, cost: Cost, *, terminal_follows: bool, default_weights: bool) -> CostTable:
        space = self._space
        last = np.count_nonzero(self.matrix[:, space.n : space.n + space.core_inputs], axis=1) == 0
        # The terminal weight takes the place of the states', and the LQR's of the outputs' too.
        last[: self.states + self.inputs + self.outputs * cost.lqr] = False
        later = np.full(len(last), not self._filtering)
        masks = np.array([np.ones(len(last)), later, last & later])
        return CostTable(
            self.matrix.T,
            masks,
            self.weights(cost),
            self._offset_free,
            _LEARNING_RATE,
            terminal_follows,
            default_weights,
        )

    def weights(self, cost: Cost) -> Weights:
        if cost.input_change_weight.any() and not self.changes:
            raise InputError(
                "cost.input_change_weight",
                "needs the previous input; give this key when the controller is built",
            )
        terms, n, changes = len(self.matrix), self._space.n, self.changes
        parts = [
            cost.state_weight,
            cost.input_weight,
            cost.output_weight,
            cost.input_change_weight[:changes, :changes],
        ]
        tracking = padded(block_diag(*parts), terms, terms)
        soft = np.append(
            np.zeros(terms - len(cost.soft_limits)), [limit.weight for limit in cost.soft_limits]
        )
        terminal = [
            self._lqr(edge, tracking) if cost.lqr else padded(cost.terminal_weight, n, n)
            for edge in self._samples
        ]
        true_state = self._space.true_stage[:n, :n]
        return Weights(
            tracking + np.diag(soft),
            self.reference(cost),
            padded(np.append(cost.state_linear, cost.input_linear), terms),
            true_state.T @ np.array(terminal) @ true_state,
        )

    def reference(self, cost: Cost) -> Array:
        return padded(
            np.concatenate([cost.state_reference, cost.input_reference, cost.output_reference]),
            len(self.matrix),
        )

    def view(self, mode: str, edge: Edge | None) -> CostView:
        """The view of a stage that leaves `mode` by `edge`, or with None of the last one."""
        space, limits = self._space, self._space.plant.user.modes[mode]
        shift, scale = space.stage(edge) if edge else space.last_stage(mode)
        own = limits.input.dimension if edge else 0
        counted, present = np.ones(len(scale)), np.ones(len(self.matrix))
        counted[limits.state.dimension : self.states] = present[limits.state.dimension : self.states] = 0.0
        counted[space.n + own : space.n + space.core_inputs] = present[
            self.states + own : self.states + self.inputs
        ] = 0.0
        return CostView(shift * counted, scale * counted, self.matrix @ (shift * counted), present)

    def steady_maps(self, cost: Cost) -> list[Array]:
        """For each terminal index, the map from (reference, 1, drift) to the (x, u) to end in."""
        terms = len(self.matrix)
        if self._offset_free or (cost.lqr and cost.output_weight.any()):
            tracked = padded(
                block_diag(cost.state_weight, 0 * cost.input_weight, cost.output_weight), terms, terms
            )
            if not tracked.any() and not cost.lqr:
                tracked = padded(cost.terminal_weight, terms, terms)
            return [self._nearest_equilibrium(edge, tracked, cost.lqr) for edge in self._samples]
        return [self._as_given()] * len(self._samples)

    def _as_given(self) -> Array:
        """The references themselves, with the input's for the states that remember it."""
        space, remembered = self._space, remembered_inputs(self._space)
        given = np.zeros((len(self.matrix) + 1 + space.n, space.n + space.m))
        given[: self.states + self.inputs] = space.signals[: self.states + self.inputs]
        given[self.states + remembered[remembered >= 0], np.flatnonzero(remembered >= 0)] = 1.0
        return given

    def _nearest_equilibrium(self, edge: Edge, tracked: Array, lqr: bool) -> Array:
        """The equilibrium that comes nearest to the weighted references, and then to the others."""
        space, terms, n = self._space, len(self.matrix), self._space.n
        step, units, given = space.physical_map(edge), self._plant_units(edge), self._as_given().T
        if len(edge.c) != edge.A.shape[1]:
            return given.T
        constant = np.eye(terms + 1 + n)[terms]
        drift = np.eye(n, terms + 1 + n, terms + 1) + np.outer(step.offset, constant)
        size = space.states[edge.source].scale[:, None]
        eigenvalues, axes = np.linalg.eigh(tracked)
        root = (axes * np.sqrt(np.maximum(eigenvalues, 0.0))).T
        moving = np.diag(np.divide(1.0, units.scale, out=np.zeros(len(units.scale)), where=units.scale > 0))
        # The plant may go on moving along a ray, unless the cost tracks its place there.
        free = space.n + space.virtual[~(tracked @ self.matrix[:, space.offsets]).any(axis=0)]
        units.scale[free] = space.stage(edge).scale[free]
        change = (step.matrix - np.eye(n, n + space.m)) / size
        change[space.offsets] = 0.0
        wishes = [
            (change, -drift / size),
            (root @ self.matrix, padded(root, terms, terms + 1 + n)),
        ]
        wishes += [(moving[n:], moving[n:] @ given), (moving[:n], moving[:n] @ given)]
        norms = [np.linalg.norm(matrix * units.scale, 2) or 1.0 for matrix, _ in wishes]
        equations = [
            (matrix / norm, wanted / norm) for (matrix, wanted), norm in zip(wishes, norms, strict=True)
        ]
        point = nearest_solution(equations, units.scale, np.outer(units.shift, constant))[0]
        if not lqr:
            point[:n] = given[:n]
        return point.T

    def _plant_units(self, edge: Edge) -> Units:
        """A stage's units, with no scale for the soft limits' inputs the tube's radius and the rays."""
        space = self._space
        shift, scale = space.stage(edge)
        own = np.append(
            np.arange(space.n) < space.n - space.has_radius, np.arange(space.m) < space.core_inputs
        )
        of_rays = np.isin(np.arange(len(own)), [space.offsets, space.n + space.virtual])
        return Units(shift, scale * own * ~of_rays)

    def _lqr(self, edge: Edge, weight: Array) -> Array:
        """The cost of going on for ever with no limits, under the mode's nominal dynamics."""
        n, scale = self._space.n, self._plant_units(edge).scale
        used = np.flatnonzero(scale)
        x = used[used < n]
        unit = scale[used]
        stage = (self.matrix.T @ weight @ self.matrix)[np.ix_(used, used)] * np.outer(unit, unit)
        step = self._space.physical_map(edge).matrix[np.ix_(x, used)] * unit / scale[x, None]
        return padded(_riccati(step, stage) / np.outer(scale[x], scale[x]), n, n)


def bias_gain(space: PlanSpace, edge: Edge) -> Array:
    """The map from a steady innovation (rows) to the estimate's steady error.

    The declared disturbances explain what they can. The rest is put down to the measured directions.
    """
    observer, n = space.plant.observer, len(space.plant.user.states)
    if observer is None:
        return np.zeros((0, space.n))
    scale = space.states[edge.target].scale[:n]
    sizes = np.linalg.norm(observer.C[:, :n] * scale, axis=1, keepdims=True)
    sizes[sizes == 0] = 1.0
    C, gain = observer.C[:, :n] * scale / sizes, observer.gain(edge)[:n] * sizes.T / scale[:, None]
    A, kept = edge.A[:n, :n] * scale / scale[:, None], np.eye(n) - gain @ C
    # The errors of the prediction that steady disturbances can leave, and how they show in the innovation.
    errors = orth(
        np.linalg.lstsq(np.eye(n) - A @ kept, space.plant_disturbance(edge).T[:n] / scale[:, None])[0]
    )
    explained = errors @ pinv(C @ errors, atol=_LEAST_OBSERVED_SHARE)
    before = explained + pinv(C) @ (np.eye(len(C)) - C @ explained)
    return padded((kept @ before).T * scale / sizes, len(C), space.n)


def load_finder(space: PlanSpace, edge: Edge) -> Array:
    """The least-squares inverse of the map from steady disturbances w to the drift that they cause.

    Without sensors the drift is G w. With them it is the steady correction, L C (I - A (I - L C))^-1 G w.
    """
    observer, scale = space.plant.observer, space.states[edge.target].scale
    drifts = space.plant_disturbance(edge).T / scale[:, None]
    if observer is not None:
        n, similar = space.n, scale / scale[:, None]
        correction = padded(observer.gain(edge) @ observer.C, n, n) * similar
        A = padded(edge.A, n, n) * similar
        drifts = correction @ np.linalg.lstsq(np.eye(n) - A + A @ correction, drifts)[0]
    return np.asarray(np.linalg.pinv(drifts, PSEUDO_INVERSE_CUTOFF) / scale)


def remembered_inputs(space: PlanSpace) -> Indices:
    """For each state, the input whose earlier value it holds, or -1."""
    user = space.plant.user
    marked = space.plant.initial(np.zeros(len(user.states)), np.arange(len(user.inputs)) + 1.0)
    remembered: Indices = padded(marked, space.n).astype(np.intp) - 1
    remembered[space.previous[space.carried]] = space.carried
    return remembered


def _riccati(step: Array, stage: Array) -> Array:
    """Solve the discrete Riccati equation of x+ = step (x, u) and the cost (x, u)' stage (x, u).

    A motion that costs nothing and does not decay defeats the direct solver. The recursion then converges,
    but only as 1 / rounds where there are inputs to spare, so a trace of weight on everything is tried too.
    """
    size = np.abs(stage).max() or 1.0
    stage = stage / size
    attempts = (
        partial(_directly, step, stage),
        partial(_by_recursion, step, stage, _QUICK_RICCATI_ROUNDS, _QUICK_RICCATI_TOLERANCE),
        partial(_directly, step, stage + _RICCATI_REGULARISATION * np.eye(len(stage))),
        partial(_by_recursion, step, stage, _LONG_RICCATI_ROUNDS, _LONG_RICCATI_TOLERANCE),
    )
    for attempt in attempts:
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError, ValueError):
            return np.asarray(size * attempt())
    raise InputError(
        "cost.terminal_weight",
        '"lqr" has no finite value, since a weighted state neither decays nor can be steered; give a matrix',
    )


def _directly(step: Array, stage: Array) -> Array:
    n = len(step)
    P = solve_discrete_are(step[:, :n], step[:, n:], stage[:n, :n], stage[n:, n:], s=stage[:n, n:])
    # Near the unit circle the solver may return what is no solution.
    if not np.abs(_one_step_more(step, stage, P) - P).max() <= _RICCATI_RESIDUAL * max(np.abs(P).max(), 1):
        raise np.linalg.LinAlgError
    return np.asarray(P)


def _by_recursion(step: Array, stage: Array, rounds: int, tolerance: float) -> Array:
    P = stage[: len(step), : len(step)]
    for _ in range(rounds):
        last, P = P, _one_step_more(step, stage, P)
        if np.abs(P - last).max() <= tolerance * np.abs(last).max() < np.inf:
            return P
    raise np.linalg.LinAlgError


def _one_step_more(step: Array, stage: Array, P: Array) -> Array:
    n, joint = len(step), stage + step.T @ P @ step
    P = joint[:n, :n] - joint[:n, n:] @ np.linalg.pinv(joint[n:, n:]) @ joint[n:, :n]
    return np.asarray(P + P.T) / 2
