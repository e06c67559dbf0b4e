"""Seeded random horizon problems, their solution by Clarabel, and their form for solve_problems.c."""

import dataclasses
import subprocess
from dataclasses import dataclass
from pathlib import Path

import clarabel
import numpy as np
from scipy import sparse

from safehorizon.online.tables.workspace import workspace_lengths
from safehorizon.schema import Sizes

FAMILIES = ("quadratic", "linear", "ellipsoids", "polytopes", "scaling", "unstable", "dimensions", "free")
OUTCOMES = ("solved", "infeasible", "iteration limit", "out of time", "numerical error")


@dataclass
class Stage:
    """x+ = A x + B u + c, with the cost w' weight w / 2 + linear' w and the bounds on w = (x+, u)."""

    A: np.ndarray
    B: np.ndarray
    c: np.ndarray
    weight: np.ndarray
    linear: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    state_rows: tuple[np.ndarray, np.ndarray]
    input_rows: tuple[np.ndarray, np.ndarray]
    facets: tuple[np.ndarray, np.ndarray]
    ellipsoid: tuple[np.ndarray, np.ndarray] | None


@dataclass
class Horizon:
    """A problem for the solver: a start, and the stages that follow it."""

    start: np.ndarray
    stages: list[Stage]
    cost_unit: float = 1.0

    def cost(self, plan):
        return sum(w @ (s.weight @ w / 2 + s.linear) for s, w in zip(self.stages, plan, strict=True))

    def violation(self, plan):
        """Return the worst breach of any inequality or of the dynamics."""
        x, n, breaches = self.start, len(self.start), []
        for s, w in zip(self.stages, plan, strict=True):
            breaches += [abs(s.A @ x + s.B @ w[n:] + s.c - w[:n]), s.lower - w, w - s.upper]
            x = w[:n]
            breaches += [H @ y - h for (H, h), y in ((s.state_rows, x), (s.facets, x), (s.input_rows, w[n:]))]
            if s.ellipsoid:
                breaches.append([np.linalg.norm(s.ellipsoid[0] @ (x - s.ellipsoid[1])) - 1])
        return np.concatenate(breaches).max()


def random_horizon(family, seed):
    rng = np.random.default_rng([FAMILIES.index(family), seed])
    n, m = int(rng.integers(1, 10)), int(rng.integers(1, 5))
    length = int(rng.integers(40, 120) if family == "unstable" else rng.integers(1, 16))
    if family == "unstable":
        n = min(n, 4)
    modes = [
        _random_stage(rng, family, n, m) for _ in range(1 if family == "unstable" else rng.integers(1, 4))
    ]
    every = rng.random() < 0.4
    stages, states = [], n
    for k in range(length):
        stage = Stage(**vars(modes[rng.integers(len(modes))]))
        if not every and k < length - 1:
            stage.ellipsoid, stage.facets = None, _random_rows(rng, 0, n)
        if family == "dimensions":
            states = _shrink(rng, stage, states)
        stages.append(stage)
    problem = Horizon(rng.uniform(-1, 1, n) * rng.choice([0.2, 0.6, 1.2]), stages)
    if family == "scaling":
        _rescale(rng, problem)
    return problem


def _random_rows(rng, count, size):
    H = rng.normal(size=(count, size))
    return H / np.linalg.norm(H, axis=1, keepdims=True), rng.uniform(0.3, 1.0, count)


def _random_weight(rng, size):
    root = rng.normal(size=(rng.integers(size + 1), size))
    return root.T @ root * 10 ** rng.uniform(-3, 1)


def _random_stage(rng, family, n, m):
    A = rng.normal(size=(n, n)) + rng.choice([0, 5]) * np.eye(n)
    A *= rng.uniform(*(1.05, 1.6) if family == "unstable" else (0.5, 1.15)) / abs(np.linalg.eigvals(A)).max()
    B = rng.normal(size=(n, m)) * rng.choice([0.1, 0.5, 1.0])
    weight, linear = np.zeros((n + m, n + m)), rng.normal(size=n + m)
    lower, upper = -rng.uniform(0.7, 1.0, n + m), rng.uniform(0.7, 1.0, n + m)
    if family == "linear" or (family != "quadratic" and rng.random() < 0.4):
        # Costs on few coordinates, and twin inputs, leave whole faces optimal.
        linear *= rng.random(n + m) < 0.4
        B[:, -1] = B[:, 0]
    else:
        weight[:n, :n], weight[n:, n:] = _random_weight(rng, n), _random_weight(rng, m)
        linear *= rng.choice([0.0, 0.1, 1.0])
    if family == "free":
        # Either side is left bounded, or has a definite weight, so that an optimum exists.
        if rng.random() < 0.5:
            lower[n:], upper[n:], linear[n:] = -np.inf, np.inf, 0.0
        else:
            lower[:n][rng.random(n) < 0.6], upper[:n][rng.random(n) < 0.6] = -np.inf, np.inf
    ellipsoid = None
    if family == "ellipsoids" or (family != "polytopes" and rng.random() < 0.5):
        axes = np.linalg.qr(rng.normal(size=(n, n)))[0] * 10 ** rng.uniform(0, rng.choice([0.3, 1.3]), (n, 1))
        ellipsoid = np.linalg.qr(axes, mode="r"), rng.uniform(-0.03, 0.03, n)
    return Stage(
        A,
        B,
        rng.normal(size=n) * rng.choice([0.0, 0.02]),
        weight,
        linear,
        lower,
        upper,
        _random_rows(rng, rng.choice([0, 0, 1, 6]), n),
        _random_rows(rng, rng.choice([0, 0, 3]) * (family != "free"), m),
        _random_rows(rng, rng.integers(5, 120) if family == "polytopes" else 0, n),
        ellipsoid,
    )


def _shrink(rng, stage, states_before):
    """Turn the trailing states and inputs into padding, and return how many states are left."""
    n, m = stage.B.shape
    states, inputs = rng.integers(1, n + 1), rng.integers(0, m + 1)
    live_x, live_u = np.arange(n) < states, np.arange(m) < inputs
    live = np.concatenate([live_x, live_u])
    stage.A = stage.A * np.outer(live_x, np.arange(n) < states_before)
    stage.B, stage.c = stage.B * np.outer(live_x, live_u), stage.c * live_x
    stage.weight, stage.linear = stage.weight * np.outer(live, live), stage.linear * live
    stage.lower, stage.upper = np.where(live, stage.lower, -1.0), np.where(live, stage.upper, 1.0)
    stage.state_rows = stage.state_rows[0] * live_x, stage.state_rows[1]
    stage.input_rows = stage.input_rows[0] * live_u, stage.input_rows[1]
    if stage.ellipsoid:
        stage.ellipsoid = stage.ellipsoid[0] * np.outer(live_x, live_x), stage.ellipsoid[1] * live_x
    return states


def _rescale(rng, problem):
    """Change the units of the variables by up to 100 either way, and of the cost by up to a million."""
    n, m = problem.stages[0].B.shape
    unit = 10 ** rng.uniform(-2, 2, n + m)
    ux, uu = unit[:n], unit[n:]
    problem.start, problem.cost_unit = problem.start * ux, 10 ** rng.uniform(-6, 6)
    for s in problem.stages:
        s.A, s.B, s.c = s.A * np.outer(ux, 1 / ux), s.B * np.outer(ux, 1 / uu), s.c * ux
        s.weight = problem.cost_unit * s.weight / np.outer(unit, unit)
        s.linear = problem.cost_unit * s.linear / unit
        s.lower, s.upper = s.lower * unit, s.upper * unit
        s.state_rows = s.state_rows[0] / ux, s.state_rows[1]
        s.input_rows = s.input_rows[0] / uu, s.input_rows[1]
        s.ellipsoid = s.ellipsoid and (s.ellipsoid[0] / ux, s.ellipsoid[1] * ux)


def solve_with_clarabel(problem):
    """Return (Clarabel's status, the optimal cost), with the problem written as one sparse program."""
    n, m = problem.stages[0].B.shape
    size, length = n + m, len(problem.stages)
    groups = {"equal": [], "below": [], "cones": []}
    weights = []

    def add(group, matrix, first, right):
        groups[group].append((matrix, first, right))

    for k, s in enumerate(problem.stages):
        at, own = k * size, np.hstack([np.eye(n), -s.B])
        if k:
            add("equal", np.hstack([-s.A, np.zeros((n, m)), own]), at - size, s.c)
        else:
            add("equal", own, at, s.c + s.A @ problem.start)
        limits = np.concatenate([s.upper, -s.lower])
        add("below", np.vstack([np.eye(size), -np.eye(size)])[limits < np.inf], at, limits[limits < np.inf])
        for (H, h), first in ((s.state_rows, at), (s.facets, at), (s.input_rows, at + n)):
            if len(h):
                add("below", H, first, h)
        if s.ellipsoid:
            L, center = s.ellipsoid
            add("cones", np.vstack([np.zeros(n), -L]), at, np.concatenate([[1], -L @ center]))
        weights.append((np.triu(s.weight) / problem.cost_unit, at, s.linear / problem.cost_unit))

    A, b = _stacked([block for group in groups.values() for block in group], size * length)
    P, q = _stacked(weights, size * length)
    cones = [
        clarabel.ZeroConeT(n * length),
        clarabel.NonnegativeConeT(sum(len(right) for *_, right in groups["below"])),
        *(clarabel.SecondOrderConeT(n + 1) for _ in groups["cones"]),
    ]
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-9
    solution = clarabel.DefaultSolver(P, q, A, b, cones, settings).solve()
    return str(solution.status), solution.obj_val * problem.cost_unit


def _stacked(blocks, width):
    rows, columns, entries, top = [], [], [], 0
    for matrix, first, _ in blocks:
        i, j = matrix.nonzero()
        rows.append(i + top)
        columns.append(j + first)
        entries.append(matrix[i, j])
        top += len(matrix)
    places = np.concatenate(rows), np.concatenate(columns)
    return (
        sparse.csc_matrix((np.concatenate(entries), places), (top, width)),
        np.concatenate([right for *_, right in blocks]),
    )


def _padded(count):
    return -(-count // 4) * 4


def _nodes(problem):
    """Yield the dynamics, Hessian, linear term, bounds, rows and ellipsoid of each node (x_k, u_k)."""
    n, m = problem.stages[0].B.shape
    for before, s in zip([None, *problem.stages], [*problem.stages, None], strict=True):
        hessian, linear = np.zeros((n + m, n + m)), np.zeros(n + m)
        lower, upper, rows = np.full(n + m, -np.inf), np.full(n + m, np.inf), [(np.zeros((0, n + m)), [])]
        for stage, own in ((before, slice(n)), (s, slice(n, None))):
            if stage:
                hessian[own, own], linear[own] = stage.weight[own, own], stage.linear[own]
                lower[own], upper[own] = stage.lower[own], stage.upper[own]
        rows += [
            (np.pad(H, ((0, 0), (0, m))), h)
            for H, h in ((before.state_rows, before.facets) if before else ())
        ]
        rows += [(np.pad(s.input_rows[0], ((0, 0), (n, 0))), s.input_rows[1])] if s else []
        step = np.hstack([s.A, s.B]) if s else np.zeros((n, n + m))
        yield (
            step,
            hessian,
            linear,
            lower,
            upper,
            *map(np.concatenate, zip(*rows, strict=True)),
            before and before.ellipsoid,
        )


def encoded(problem):
    """Return the doubles that solve_problems.c reads: each array follows its length."""
    n, m = problem.stages[0].B.shape
    nodes = list(_nodes(problem))
    _, hessians, linear, lower, upper, _, limits, _ = zip(*nodes, strict=True)
    count, rows = len(problem.stages), _padded(max(map(len, limits)))
    sizes = {"n": n, "m": m, "stages": count, "cones": count, "safe_rows": 2 * rows, "actuator_rows": 1}
    sizes = Sizes(**{field.name: 0 for field in dataclasses.fields(Sizes)} | sizes)
    parts = [[n, m, count], workspace_lengths(sizes)]

    def wide(array, filler=0.0):
        result = np.full((*np.shape(array)[:-1], _padded(np.shape(array)[-1])), filler)
        result[..., : np.shape(array)[-1]] = array
        return result.ravel()

    def put(*arrays):
        for array in map(wide, arrays):
            parts.extend([[array.size], array])

    for step, hessian, *_, H, h, ellipsoid in nodes:
        put(step, step.T, hessian)
        parts.append([len(h)])
        put(H, H.T)
        parts.append([ellipsoid is not None])
        if ellipsoid:
            tail = np.pad(ellipsoid[0], ((0, 0), (0, m)))
            put(tail, tail.T, tail.T @ tail, np.zeros(n + m), -ellipsoid[0] @ ellipsoid[1])
    bounds = np.concatenate([wide(upper, np.inf), wide(np.negative(lower), np.inf)])
    sign = np.repeat([1, -1], len(bounds) // 2) * (bounds < 1e20)
    margin = np.concatenate([np.where(sign, bounds, 1.0), *(wide(h, 1.0) for h in limits)])
    put(
        np.pad(problem.start, (0, m)),
        [s.c for s in problem.stages],
        linear,
        sign,
        margin,
        1e-11 + 1e-14 * abs(margin),
    )
    diagonal = np.diagonal(hessians, axis1=1, axis2=2)
    put([diagonal.max()], [diagonal[diagonal > 0].min(initial=diagonal.max())])
    return np.concatenate(parts, dtype=float).tobytes()


def solve_natively(program: Path, problems, data=None, max_iterations=100):
    """Return (outcome, iterations, plan) for each problem."""
    data = data or b"".join(map(encoded, problems))
    run = subprocess.run([program, str(max_iterations)], input=data, capture_output=True, check=False)
    assert (run.returncode, run.stderr.decode()) == (0, ""), run.stderr.decode()
    output, answers = np.frombuffer(run.stdout), []
    for problem in problems:
        (n, m), count = problem.stages[0].B.shape, len(problem.stages) + 1
        head, plan, output = np.split(output, [2, 2 + count * _padded(n + m)])
        nodes = plan.reshape(count, -1)
        answers.append(
            (OUTCOMES[int(head[0])], int(head[1]), np.hstack([nodes[1:, :n], nodes[:-1, n : n + m]]))
        )
    return answers
