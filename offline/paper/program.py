"""The paper's Program 1: ellipsoids for an algebraic system, as quadratic forms on their dual cones."""

from collections.abc import Mapping, Sequence
from contextlib import suppress

import numpy as np
from numpy.typing import ArrayLike

from ... import values
from ...certificate.plant import ProvedPlant
from ...errors import CertificateError, InputError, NoSetsError
from ...geometry.frames import AffineFrame, thinnest
from ...model.options import SetsOptions
from ...model.system import System
from ...sets.invariant import InvariantSets
from ...tolerances import RANK_TOLERANCE
from ...values import Array
from ..centers import Centers, deep_centers
from ..ellipsoid.family import Family, Feedback, certified, margins_of, shortfall, uniform_margins
from ..infeasibility.diagnosis import check_constraints, state_text
from ..model import THINNEST, Model, ScaledEdge, model_of
from ..sdp.expressions import Affine, quadratic_forms
from ..sdp.program import MaxDetProgram
from ..sdp.solvers import SolverChoice
from .reductions import undisturbed_edges

# Program 1's margins, in turn. A larger one outlasts a poor answer, and a system without slack needs 0.
_PAPER_MARGINS = (3e-6, 1e-4, 0.0)
# A thinner answer to Program 1 is inaccurate, so it is solved again in that answer's frames,
_PAPER_THINNEST = 1e-2
# up to this many times in all.
_PAPER_SOLVES = 3


def householder(point: ArrayLike) -> Array:
    """Return the reflection that takes ``(point, 1)``, normalised, to the last axis.

    The paper prints ``I - 2 h h' / h'h``, which does not. Its h must be the difference of those two vectors.

    Parameters
    ----------
    point : (n,) array
        The interior point h.

    Returns
    -------
    (n + 1, n + 1) array
        Symmetric and orthogonal.

    Examples
    --------
    >>> from safehorizon.offline.paper import householder
    >>> abs(householder([0.75]) @ [0.6, 0.8]).round(6)
    array([0., 1.])
    """
    h = values.vector(point, "point")
    if not h.any():
        return np.eye(len(h) + 1)
    # The last entry is 1 - |(h, 1)|, written so that it does not cancel.
    normal = np.append(h, -(h @ h) / (1 + np.sqrt(1 + h @ h))) / np.abs(h).max()
    return np.asarray(np.eye(len(normal)) - 2 * np.outer(normal, normal) / (normal @ normal))


def solve_program(
    system: System,
    *,
    interior_points: Mapping[str, ArrayLike] | None = None,
    multipliers: ArrayLike = 1.0,
    weights: Mapping[str, float] | None = None,
    solver: str = "auto",
) -> InvariantSets:
    """Solve Program 1 for an algebraic system ``E x+ = A x + c``, and certify the answer.

    Parameters
    ----------
    system : System
        Without inputs or disturbances: apply `lift_inputs` and `to_algebraic` first.
    interior_points : dict of (n,) array by mode, optional
        The points h_q that the sets must hold. By default, centres that the transitions map onto each other.
    multipliers : float or (transitions,) array
        The lambdas of the S-procedure. Fixing them makes the program convex.
    weights : dict of float by mode, optional
        Of each set's size in the objective.
    solver : {"auto", "clarabel", "scs", "mosek", "newton"}
        As for `compute_sets`.

    Raises
    ------
    NoSetsError
        Other interior points or multipliers may still succeed.
    """
    for edge in undisturbed_edges(system):
        if system.modes[edge.source].input.dimension:
            raise InputError("system", f"{edge} has inputs; apply lift_inputs and to_algebraic first")
    options = SetsOptions("paper", solver, weights or {}, {}, interior_points or {}, multipliers).checked(
        system
    )
    check_constraints(system, {})
    model = model_of(system, options.weights)
    points = chosen_points(model, default_centers(model), options.interior_points)
    family = optimal_family(model, points, options.multipliers, SolverChoice(options.solver))
    with suppress(CertificateError):
        return certified(ProvedPlant(system), model, family, "paper")
    raise NoSetsError("the answer to Program 1 was lost to rounding")


def default_centers(model: Model) -> Centers:
    """Return one centre for all modes, as the paper takes for the truck, or else one for each."""
    merged = model.merged()
    if merged and (common := deep_centers(merged[0])).can_be_fixed:
        return Centers(common.frames * len(model.nodes), [common.offsets[e] for e in merged[1]], True)
    return deep_centers(model)


def chosen_points(model: Model, centers: Centers, given: Mapping[str, Array]) -> list[Array]:
    for node in model.nodes:
        if node.name in given and (node.safe.H @ given[node.name] >= node.safe.h).any():
            cause = f"{state_text(given[node.name])} is not strictly inside the safe set"
            raise InputError(f"sets.interior_points.{node.name}", cause)
    return [
        given.get(node.name, frame.origin) for node, frame in zip(model.nodes, centers.frames, strict=True)
    ]


def optimal_family(model: Model, points: Sequence[Array], multipliers: Array, solver: SolverChoice) -> Family:
    """Solve Program 1 in the frames of the boxes, and again in those of an answer too thin to trust."""
    # The box of a capped mode may be far from its point.
    boxes = [
        AffineFrame(h, n.box.axes) if n.capped else n.box for n, h in zip(model.nodes, points, strict=True)
    ]
    for margin in _PAPER_MARGINS:
        frames: Sequence[AffineFrame] = boxes
        safe = None
        for _ in range(_PAPER_SOLVES):
            family, is_safe = _solved(model, frames, points, multipliers, margin, solver)
            if family is None:
                break
            safe = family if is_safe else safe
            if thinnest(frames, family.sets) > _PAPER_THINNEST:
                break
            frames = family.sets
        if safe:
            return safe
    raise NoSetsError(
        "Program 1 has no safe answer for these interior points and multipliers; multipliers of 1 need "
        "centres that the transitions map onto each other, so try lower ones"
    )


def _solved(
    model: Model,
    frames: Sequence[AffineFrame],
    points: Sequence[Array],
    multipliers: Array,
    margin: float,
    solver: SolverChoice,
) -> tuple[Family | None, bool]:
    """Return the first safe answer or else the last, and whether it is safe."""
    program, forms = _program(model, frames, points, multipliers, margin)
    family = None
    for x in solver.answers(program):
        with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            sets = [frame.compose(_ellipsoid(p.at(x))) for frame, p in zip(frames, forms, strict=True)]
            if thinnest(model.boxes, sets) > THINNEST:
                family = Family(sets, [steering(edge, sets) for edge in model.edges])
                if not shortfall(margins_of(model.fitted(sets), family), uniform_margins(model, margin)):
                    return family, True
    return family, False


def _program(
    model: Model, frames: Sequence[AffineFrame], points: Sequence[Array], multipliers: Array, margin: float
) -> tuple[MaxDetProgram, list[Affine]]:
    """Return the program, and the matrix of each mode's quadratic form p_q."""
    program, local = MaxDetProgram(), model.fitted(frames).seen_from(frames)
    h = [frame.coordinates(point) for frame, point in zip(frames, points, strict=True)]
    forms = []
    for node, h_q in zip(local.nodes, h, strict=True):
        n = node.dimension
        form = program.symmetric(n + 1)  # [[D, d], [d', delta]]
        states, z = np.split(np.eye(n + 1), [n])
        program.determinants.append((node.weight, states @ form @ states.T))
        program.semidefinite.append(form + z.T @ z)

        # The factor |(h, 1)| makes a multiplier mean the same wherever the origin lies.
        H = householder(h_q) * np.sqrt(1 + h_q @ h_q)
        forms.append(H @ form @ H)

        # p(-a, beta) <= 0 for each constraint, and p(0, 1) <= 0.
        supports = np.vstack([np.column_stack([-node.safe.H, node.safe.h - margin * node.safe.width]), z])
        supports /= np.linalg.norm(supports, axis=1, keepdims=True)
        program.nonnegative(-1.0 * quadratic_forms(supports, forms[-1]))

    for edge, lam in zip(local.edges, multipliers, strict=True):
        # Orthonormal rows that span those of E. The target shrinks towards its point by the margin.
        directions, gains, _ = np.linalg.svd(edge.B)
        E = directions[:, (gains > RANK_TOLERANCE).sum() :].T
        source, target = _r(E @ edge.A, E @ edge.c), _r((1 - margin) * E, margin * E @ h[edge.target])
        # Multipliers of exactly 1 would leave the program without an interior.
        larger = lam * (1 - margin / 3) * (target @ forms[edge.target] @ target.T)
        program.semidefinite.append(larger - source @ forms[edge.source] @ source.T)
    return program, forms


def _r(A: Array, c: Array) -> Array:
    """Return the paper's r(A, c), the affine map on cones."""
    return np.block([[A, c[:, None]], [np.zeros((1, A.shape[1])), np.ones((1, 1))]])


def _ellipsoid(p: Array) -> AffineFrame:
    """Read the ellipsoid from its dual form, a positive multiple of ``[[Q - c c', -c], [-c', -1]]``."""
    p = p / -p[-1, -1]
    center = -p[:-1, -1]
    squares, directions = np.linalg.eigh(p[:-1, :-1] + np.outer(center, center))
    # An axis lost in the solver's tolerance still gives a frame in which to try again.
    return AffineFrame(center, directions * np.sqrt(np.maximum(squares, 1e-10)))


def steering(edge: ScaledEdge, sets: Sequence[AffineFrame], chosen: Array | None = None) -> Feedback:
    """Complete a law ``[offset, gain]``: the free inputs bring each state nearest to its target's centre."""
    source, target, free = sets[edge.source], sets[edge.target], ~edge.allowed.H.any(axis=0)
    law = np.zeros((edge.B.shape[1], 1 + len(source.origin))) if chosen is None else chosen.copy()
    image = np.column_stack([edge.A @ source.origin + edge.c - target.origin, edge.A @ source.axes])
    effects, errors = (np.linalg.solve(target.axes, part) for part in (edge.B[:, free], image + edge.B @ law))
    law[free] -= np.linalg.lstsq(effects, errors, rcond=RANK_TOLERANCE)[0]
    return Feedback(law[:, 0], law[:, 1:], 1.0, np.zeros(0))
