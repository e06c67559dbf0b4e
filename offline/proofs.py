"""Arguments that no sets exist, each checked in exact arithmetic on the stored matrices."""

from collections import deque
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..certificate.maps import exact_map
from ..certificate.rational import Rational, is_positive_semidefinite
from ..system import Edge, System
from ..values import Array
from .diagnosis import state_text
from .expressions import Affine
from .model import Model, Step
from .newton import solve_with_newton
from .program import Program
from .refutation import Fractions, contradictory, exact, left_null_space

# Exact arithmetic is slow, so only so many arguments are tried, and none with more unknowns than this.
_MOST_ARGUMENTS, _MOST_UNKNOWNS, _MOST_STATES = 150, 90, 12
_SQUARINGS = 11


def proof_of_none(system: System, model: Model, ellipsoids: bool) -> str | None:
    """Return a proved reason why there are no sets, or with `ellipsoids` none of those; else None."""
    searches = [search(system, model) for search in (_doomed_states, _dead_ends, _cycles_without_orbit)]
    searches.append(_unstable_loops(model))
    if ellipsoids:
        searches.append(_without_quadratic_norm(model))
    return next((reason for search in searches for reason in islice(search, _MOST_ARGUMENTS) if reason), None)


def _dead_ends(system: System, model: Model) -> Iterator[str | None]:
    """Look for a transition that no safe state can take."""
    for step in model.steps:
        stuck = _no_trajectory(system, model, [step])
        reason = f"on {step.edge}, no input takes any safe state into the safe set of mode {step.edge.target}"
        yield reason + " for every disturbance" * bool(step.G.size) if stuck else None


def _doomed_states(system: System, model: Model) -> Iterator[str | None]:
    """Look for signals under which a state that must be held cannot stay safe."""
    firsts = [step for step in model.steps if len(model.nodes[step.source].contain)]
    for path in sorted(
        (path for first in firsts for path in _shortest_paths(model, first).values()), key=len
    ):
        node = model.nodes[path[0].source]
        for point in node.contain:
            stuck = _no_trajectory(system, model, path, start=point)
            reason = f"mode {node.name} must hold {state_text(point)}, but no inputs keep that state safe"
            yield f"{reason} through {_path_text(path)}" if stuck else None


def _path_text(path: Sequence[Step]) -> str:
    return " then ".join(str(step.edge) for step in path)


def _cycles_without_orbit(system: System, model: Model) -> Iterator[str | None]:
    """The laps of a bounded, safe trajectory around a cycle average to a safe periodic orbit."""
    seen = set()
    for step in sorted(model.steps, key=lambda step: step.source != step.target):
        cycle = _shortest_paths(model, step).get(step.source)
        if not cycle or (key := frozenset(str(member.edge) for member in cycle)) in seen:
            yield None
            continue
        seen.add(key)
        count = max(member.G.shape[1] for member in cycle)
        pushes = np.unique(np.vstack([np.ones(count), np.eye(count)[:4]]), axis=0)
        for w in [np.zeros(count), *pushes, *-pushes] if count else [np.zeros(0)]:
            if _no_trajectory(system, model, cycle, periodic=w):
                under = " under a steady disturbance" if w.any() else ""
                outcome = "every trajectory breaks a constraint or grows without bound"
                yield f"if {_path_text(cycle)} repeats{under}, {outcome}"
            yield None


def _shortest_paths(model: Model, first: Step) -> dict[int, list[Step]]:
    """Return a path to each mode that begins with the step `first`."""
    paths, waiting = {first.target: [first]}, deque([first.target])
    while waiting and len(paths) < _MOST_ARGUMENTS:
        node = waiting.popleft()
        for step in model.steps:
            if step.source == node and step.target not in paths:
                paths[step.target] = [*paths[node], step]
                waiting.append(step.target)
    return paths


def _no_trajectory(
    system: System,
    model: Model,
    steps: Sequence[Step],
    start: Array | None = None,
    periodic: Array | None = None,
) -> bool:
    """Prove that the steps cannot be taken safely: from `start`, or as a loop with w = `periodic`."""
    ends = np.cumsum([0, *(step.A.shape[1] + step.edge.B.shape[1] for step in steps)])
    if ends[-1] > _MOST_UNKNOWNS:
        return False
    unknowns = exact(np.eye(ends[-1]))
    states = [unknowns[end : end + step.A.shape[1]] for end, step in zip(ends, steps, strict=False)]
    rows: list[tuple[Fractions, Fractions]] = []
    origins, scales = [], []

    def equal(left: Fractions, right: Fractions) -> None:
        rows.extend([(left, right), (-left, -right)])

    def placed(matrix: Fractions, first: int) -> Fractions:
        return np.pad(
            matrix, ((0, 0), (first, ends[-1] - first - matrix.shape[1])), constant_values=np.array(0, object)
        )

    for i, step in enumerate(steps):
        edge, box = step.edge, model.nodes[step.source].box
        A, B, c, G = map(exact, exact_map(edge)[:4])
        here, there = system.modes[edge.source].state, system.modes[edge.target].state
        moved, landing = np.hstack([A, B]), exact(there.H)
        rows.append((placed(exact(here.H), ends[i]), exact(here.h)))
        rows.append((placed(exact(edge.input.H), ends[i] + A.shape[1]), exact(edge.input.h)))
        rows.append(
            (placed(landing @ moved, ends[i]), exact(there.h) - landing @ c - abs(landing @ G).sum(axis=1))
        )
        if periodic is not None or i + 1 < len(steps):
            pushed = c if periodic is None else c + G @ exact(periodic[: G.shape[1]])
            equal(states[(i + 1) % len(steps)] - placed(moved, ends[i]), pushed)
        spread = np.abs(step.inputs.axes).sum(axis=1)
        origins += [box.origin, step.inputs.origin]
        scales += [np.diag(box.axes), np.where(spread > 0, spread, 1.0)]
    if start is not None:
        equal(states[0], exact(start))
    H, h = map(np.concatenate, zip(*rows, strict=True))
    return contradictory(H, h, np.concatenate(origins), np.concatenate(scales))


def _linear_part(edge: Edge) -> tuple[Fractions, Fractions]:
    """Return A, and the columns of B whose inputs are not fixed."""
    A, B = map(exact, exact_map(edge)[:2])
    rows = {(*row, offset) for row, offset in zip(edge.input.H, edge.input.h, strict=True)}
    fixed = {
        int(np.flatnonzero(row[:-1])[0])
        for row in rows
        if np.count_nonzero(row[:-1]) == 1 and tuple(-entry for entry in row) in rows
    }
    return A, B[:, [j for j in range(B.shape[1]) if j not in fixed]]


def _unstable_loops(model: Model) -> Iterator[str | None]:
    """On the r states that no input reaches, ``|trace(A^k)| > r`` shows an eigenvalue above 1."""
    for step in model.steps:
        if step.source != step.target or len(step.A) > _MOST_STATES:
            continue
        A, B = _linear_part(step.edge)
        reached = [B]
        for _ in range(len(A) - 1):
            reached.append(A @ reached[-1])
        N, columns = left_null_space(np.hstack(reached))
        power = Rational.of((N @ A)[:, columns])
        growth = np.abs(np.linalg.eigvals(power.rounded())).max(initial=0.0)
        for _ in range(_SQUARINGS if growth > 1 else 0):
            power = power @ power
            if abs(np.trace(power.numerators)) > len(N) * power.denominator:
                yield (
                    f"{step.edge} has an eigenvalue of modulus {growth:.6g} that no input can move, so it "
                    "stretches every bounded set with an interior"
                )
            if power.denominator.bit_length() * len(N) > 200_000:
                break
        yield None


def _without_quadratic_norm(model: Model) -> Iterator[str | None]:
    """Try each mode's self-loops, then each group of modes that lead to each other."""
    ends = np.array([(step.source, step.target) for step in model.steps])
    graph = sparse.coo_array((np.ones(len(ends)), tuple(ends.T)), (len(model.nodes),) * 2)
    labels = connected_components(graph, connection="strong")[1]
    groups = [{q} for q in range(len(labels))] + [set(np.flatnonzero(labels == k)) for k in set(labels)]
    for group in dict.fromkeys(map(frozenset, groups)):
        steps = [step for step in model.steps if {step.source, step.target} <= group]
        if steps and sum(len(step.A) ** 2 for step in steps) <= _MOST_UNKNOWNS**2 / 8:
            names = ", ".join(model.nodes[q].name for q in sorted(group))
            reason = (
                f"the transitions within {'mode' if len(group) == 1 else 'modes'} {names} stretch every "
                'ellipsoid, whatever the inputs; other shapes may do, so try method = "polytope"'
            )
            yield reason if _stretches_ellipsoids(model, steps) else None


def _stretches_ellipsoids(model: Model, steps: Sequence[Step]) -> bool:
    """Invariant ellipsoids have Gram matrices with ``N (Q_target - A Q_source A') N' >= 0`` where N B = 0.

    Weighted by any ``Z >= 0`` those sum to ``-sum(trace(Q_q excess_q))``, so no excess can be definite in all
    modes at once.
    """
    sides = []
    for step in steps:
        A, B = _linear_part(step.edge)
        source, target = (exact(np.diag(model.nodes[q].box.axes)) for q in (step.source, step.target))
        N = left_null_space(B / target[:, None])[0]
        if len(N):
            sides.append((step, N @ (A * source / target[:, None]), N))
    modes = sorted({step.source for step in steps})

    def excess(q: int, weights: Sequence[Any], kind: type, nothing: Any) -> Any:
        for Z, (step, leaving, entering) in zip(weights, sides, strict=True):
            if step.source == q:
                nothing = nothing + leaving.T.astype(kind) @ Z @ leaving.astype(kind)
            if step.target == q:
                nothing = nothing - entering.T.astype(kind) @ Z @ entering.astype(kind)
        return nothing

    program, zeros = Program(), {q: np.zeros((model.nodes[q].dimension,) * 2) for q in modes}
    weights = [program.symmetric(len(N)) for _, _, N in sides]
    for Z in weights:
        program.semidefinite += [Z, np.eye(Z.shape[0]) - Z]
    program.determinants += [(1.0, excess(q, weights, float, Affine(zeros[q]))) for q in modes]
    x = solve_with_newton(program) if sides else None
    if x is None:
        return False
    found = [exact(Z.at(x) + 1e-9 * np.eye(Z.shape[0])) for Z in weights]
    excesses = [excess(q, found, object, exact(zeros[q] - 1e-12 * np.eye(len(zeros[q])))) for q in modes]
    return all(is_positive_semidefinite(Rational.of(matrix)) for matrix in found + excesses)
