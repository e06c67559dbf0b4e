"""Proofs that no sets exist, each checked in exact arithmetic on the stored matrices."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ...certificate.maps import exact_map, under_model
from ...model.system import Edge, System
from ...rational import Rational, is_positive_semidefinite
from ...values import Array
from ..model import Model, ScaledEdge
from ..sdp.expressions import Affine
from ..sdp.newton import solve_with_newton
from ..sdp.program import MaxDetProgram
from .diagnosis import state_text
from .monotone import one_way_quantities
from .refutation import Fractions, contradictory, exact, left_null_space, seems_feasible

# Exact arithmetic is slow, so each kind of proof has so many tries, on at most so many unknowns.
_MOST_PROOF_TRIES = 150
_MOST_PROOF_UNKNOWNS = 90
# The proof of an unstable eigenvalue squares a matrix this often, on at most so many states.
_SQUARINGS = 11
_MOST_STATES_FOR_EIGENVALUES = 12


def proof_of_none(system: System, model: Model) -> str | None:
    """Return a proved reason why there are no sets, or None."""
    searches = (_unviable_states, _infeasible_edges, _cycles_without_periodic_orbit)
    others = [_unstabilizable_loops(model), one_way_quantities(system, model, ellipsoids=False)]
    return _first([search(system, model) for search in searches] + others)


def seems_to_grow(system: System, model: Model) -> bool:
    """Guess, in floats, that under some signals and disturbance no safe trajectory stays bounded."""
    return _first([_cycles_without_periodic_orbit(system, model, guess=True)]) is not None


def proof_of_no_ellipsoids(system: System, model: Model) -> str | None:
    return _first([one_way_quantities(system, model, ellipsoids=True)]) or proof_from_stretching(model)


def proof_from_stretching(model: Model) -> str | None:
    """Return a proved reason why no ellipsoids exist, whatever the limits."""
    return _first([_not_quadratically_stabilizable(model)])


def _first(searches: Sequence[Iterator[str | None]]) -> str | None:
    tries = (reason for search in searches for reason in islice(search, _MOST_PROOF_TRIES))
    return next(filter(None, tries), None)


def _infeasible_edges(system: System, model: Model) -> Iterator[str | None]:
    """Look for a transition that no safe state can take."""
    for edge in model.edges:
        infeasible = _no_trajectory(system, model, [edge])
        target = edge.original.target
        reason = f"on {edge.original}, no input takes any safe state into the safe set of mode {target}"
        if unknowns := [name for name, has in (("disturbance", edge.G.size), ("model", edge.others)) if has]:
            reason += f" for every {' and '.join(unknowns)}"
        yield reason if infeasible else None


def _unviable_states(system: System, model: Model) -> Iterator[str | None]:
    """Look for signals under which a state that must be held cannot stay safe."""
    firsts = [edge for edge in model.edges if len(model.nodes[edge.source].contain)]
    for path in sorted(
        (path for first in firsts for path in _shortest_paths(model, first).values()), key=len
    ):
        node = model.nodes[path[0].source]
        for point in node.contain:
            infeasible = _no_trajectory(system, model, path, start=point)
            reason = f"mode {node.name} must hold {state_text(point)}, but no inputs keep that state safe"
            yield f"{reason} through {_path_text(path)}" if infeasible else None


def _path_text(path: Sequence[ScaledEdge]) -> str:
    return " then ".join(str(edge.original) for edge in path)


def _cycles_without_periodic_orbit(system: System, model: Model, guess: bool = False) -> Iterator[str | None]:
    """The periods of a bounded, safe trajectory around a cycle average to a safe periodic orbit."""
    seen = set()
    for edge in sorted(model.edges, key=lambda edge: edge.source != edge.target):
        cycle = _shortest_paths(model, edge).get(edge.source)
        if not cycle or (key := frozenset(str(member.original) for member in cycle)) in seen:
            yield None
            continue
        seen.add(key)
        count = max(member.G.shape[1] for member in cycle)
        disturbances = np.unique(np.vstack([np.ones(count), np.eye(count)[:4]]), axis=0)
        for w in [np.zeros(count), *disturbances, *-disturbances] if count else [np.zeros(0)]:
            for which in range(max(len(member.models) for member in cycle)):
                if _no_trajectory(system, model, cycle, periodic=w, which=which, guess=guess):
                    under = under_model(which) + (" under a steady disturbance" if w.any() else "")
                    outcome = "every trajectory breaks a constraint or grows without bound"
                    yield f"if {_path_text(cycle)} repeats{under}, {outcome}"
                yield None


def _shortest_paths(model: Model, first: ScaledEdge) -> dict[int, list[ScaledEdge]]:
    """Return a path to each mode that begins with the edge `first`."""
    paths, waiting = {first.target: [first]}, deque([first.target])
    while waiting and len(paths) < _MOST_PROOF_TRIES:
        node = waiting.popleft()
        for edge in model.edges:
            if edge.source == node and edge.target not in paths:
                paths[edge.target] = [*paths[node], edge]
                waiting.append(edge.target)
    return paths


def _no_trajectory(
    system: System,
    model: Model,
    edges: Sequence[ScaledEdge],
    start: Array | None = None,
    periodic: Array | None = None,
    which: int = 0,
    guess: bool = False,
) -> bool:
    """Prove that the edges cannot be taken safely: from `start`, or as a loop with w = `periodic`.

    The plant follows the model numbered `which`, but each input must be safe for all of them. A `guess`
    leaves out the exact proof.
    """
    origin, scale = map(np.concatenate, zip(*map(model.units_of_pairs, edges), strict=True))
    if len(origin) > _MOST_PROOF_UNKNOWNS:
        return False
    rows = partial(_trajectory_rows, system, [edge.original for edge in edges], start, periodic, which)
    return not seems_feasible(*rows(exactly=False), origin, scale) and (
        guess or contradictory(*rows(exactly=True), origin, scale)
    )


def _trajectory_rows(
    system: System,
    edges: Sequence[Edge],
    start: Array | None,
    periodic: Array | None,
    which: int,
    exactly: bool,
) -> tuple[Fractions, Fractions]:
    """Return ``H y <= h`` for y, the state and input of each transition in turn."""
    number: Callable[[Array], Fractions] = exact if exactly else np.asarray
    ends = np.cumsum([0, *(edge.A.shape[1] + edge.B.shape[1] for edge in edges)])
    rows: list[tuple[Fractions, Fractions]] = []

    def placed(matrix: Fractions, first: int) -> Fractions:
        wide = np.zeros((len(matrix), ends[-1]), matrix.dtype)
        wide[:, first : first + matrix.shape[1]] = matrix
        return wide

    def state_is(i: int, linear: Fractions | int, constant: Fractions) -> None:
        left = placed(number(np.eye(len(constant))), ends[i]) - linear
        rows.extend([(left, constant), (-left, -constant)])

    for i, edge in enumerate(edges):
        maps = [
            [*map(exact, exact_map(edge, k)[:4])] if exactly else [*own] for k, own in enumerate(edge.models)
        ]
        here, there = system.modes[edge.source].state, system.modes[edge.target].state
        target = number(there.H)
        rows.append((placed(number(here.H), ends[i]), number(here.h)))
        rows.append((placed(number(edge.input.H), ends[i] + edge.A.shape[1]), number(edge.input.h)))
        rows.append((placed(number(edge.joint.H), ends[i]), number(edge.joint.h)))
        for A, B, c, G in maps:
            slack = number(there.h) - target @ c - abs(target @ G).sum(axis=1)
            rows.append((placed(target @ np.hstack([A, B]), ends[i]), slack))
        A, B, c, G = maps[min(which, len(maps) - 1)]
        if periodic is not None or i + 1 < len(edges):
            offset = c if periodic is None else c + G @ number(periodic[: G.shape[1]])
            state_is((i + 1) % len(edges), placed(np.hstack([A, B]), ends[i]), offset)
    if start is not None:
        state_is(0, 0, number(start))
    H, h = map(np.concatenate, zip(*rows, strict=True))
    return H, h


def _each_model(edges: Sequence[ScaledEdge]) -> list[tuple[ScaledEdge, int]]:
    return [(edge, which) for edge in edges for which in range(len(edge.models))]


def _linear_part(edge: Edge, which: int) -> tuple[Fractions, Fractions]:
    """Return A, and the columns of B whose inputs are not fixed."""
    A, B = map(exact, exact_map(edge, which)[:2])
    rows = {(*row, offset) for row, offset in zip(edge.input.H, edge.input.h, strict=True)}
    fixed = {
        int(np.flatnonzero(row[:-1])[0])
        for row in rows
        if np.count_nonzero(row[:-1]) == 1 and tuple(-entry for entry in row) in rows
    }
    return A, B[:, [j for j in range(B.shape[1]) if j not in fixed]]


def _unstabilizable_loops(model: Model) -> Iterator[str | None]:
    """On the r states that no input reaches, ``|trace(A^k)| > r`` shows an eigenvalue above 1."""
    for edge, which in _each_model(model.edges):
        if edge.source != edge.target or len(edge.A) > _MOST_STATES_FOR_EIGENVALUES:
            continue
        A, B = _linear_part(edge.original, which)
        controllability = [B]
        for _ in range(len(A) - 1):
            controllability.append(A @ controllability[-1])
        N, columns = left_null_space(np.hstack(controllability))
        power = Rational.of((N @ A)[:, columns])
        spectral_radius = np.abs(np.linalg.eigvals(power.rounded())).max(initial=0.0)
        for _ in range(_SQUARINGS if spectral_radius > 1 else 0):
            power = power @ power
            if abs(np.trace(power.numerators)) > len(N) * power.denominator:
                yield (
                    f"{edge.original}{under_model(which)} has an eigenvalue of modulus "
                    f"{spectral_radius:.6g} that no input can move, "
                    "so it stretches every bounded set with an interior"
                )
            if power.denominator.bit_length() * len(N) > 200_000:
                break
        yield None


def _not_quadratically_stabilizable(model: Model) -> Iterator[str | None]:
    """Try each mode's self-loops, then each group of modes that lead to each other."""
    ends = np.array([(edge.source, edge.target) for edge in model.edges])
    graph = sparse.coo_array((np.ones(len(ends)), tuple(ends.T)), (len(model.nodes),) * 2)
    labels = connected_components(graph, connection="strong")[1]
    groups = [{q} for q in range(len(labels))] + [set(np.flatnonzero(labels == k)) for k in set(labels)]
    for group in dict.fromkeys(map(frozenset, groups)):
        edges = [edge for edge in model.edges if {edge.source, edge.target} <= group]
        entries = sum(len(edge.A) ** 2 for edge, _ in _each_model(edges))
        if 0 < entries <= _MOST_PROOF_UNKNOWNS**2 / 8:
            names = ", ".join(model.nodes[q].name for q in sorted(group))
            reason = (
                f"the transitions within {'mode' if len(group) == 1 else 'modes'} {names} stretch every "
                "ellipsoid, whatever the inputs"
            )
            yield reason if _has_dual_certificate(model, edges) else None


def _has_dual_certificate(model: Model, edges: Sequence[ScaledEdge]) -> bool:
    """Invariant ellipsoids have Gram matrices with ``N (Q_target - A Q_source A') N' >= 0`` where N B = 0.

    With any multipliers ``Z >= 0`` those sum to ``-sum(trace(Q_q slack_q))``. By the theorem of alternatives,
    multipliers whose dual slacks are all positive definite prove that there are none.
    """
    projections = []
    for edge, which in _each_model(edges):
        A, B = _linear_part(edge.original, which)
        source, target = (exact(np.diag(model.nodes[q].box.axes)) for q in (edge.source, edge.target))
        N = left_null_space(B / target[:, None])[0]
        if len(N):
            projections.append((edge, N @ (A * source / target[:, None]), N))
    modes = sorted({edge.source for edge in edges})

    def dual_slack(q: int, multipliers: Sequence[Any], dtype: type, total: Any) -> Any:
        """Add to `total` the coefficient of mode q's Gram matrix in the Lagrangian."""
        for Z, (edge, leaving, entering) in zip(multipliers, projections, strict=True):
            if edge.source == q:
                total = total + leaving.T.astype(dtype) @ Z @ leaving.astype(dtype)
            if edge.target == q:
                total = total - entering.T.astype(dtype) @ Z @ entering.astype(dtype)
        return total

    program, zeros = MaxDetProgram(), {q: np.zeros((model.nodes[q].dimension,) * 2) for q in modes}
    multipliers = [program.symmetric(len(N)) for _, _, N in projections]
    for Z in multipliers:
        program.semidefinite += [Z, np.eye(Z.shape[0]) - Z]
    program.determinants += [(1.0, dual_slack(q, multipliers, float, Affine(zeros[q]))) for q in modes]
    x = solve_with_newton(program) if projections else None
    if x is None:
        return False
    found = [exact(Z.at(x) + 1e-9 * np.eye(Z.shape[0])) for Z in multipliers]
    dual_slacks = [
        dual_slack(q, found, object, exact(zeros[q] - 1e-12 * np.eye(len(zeros[q])))) for q in modes
    ]
    return all(is_positive_semidefinite(Rational.of(matrix)) for matrix in found + dual_slacks)
