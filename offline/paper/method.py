"""The paper's method from end to end: lift, reduce, solve Program 1, and project back."""

from dataclasses import replace

import numpy as np

from ...certificate.plant import ProvedPlant
from ...geometry.frames import AffineFrame
from ...geometry.polytope import Polytope
from ...model.options import SetsOptions
from ...model.system import System
from ...sets.invariant import InvariantSets
from ...values import Array
from ..caps import NARROW_CAPS
from ..ellipsoid.family import Family, certified
from ..large.memory import program_bytes, require_memory
from ..model import Model, ScaledEdge, model_of
from ..sdp.solvers import SolverChoice
from .program import chosen_points, default_centers, optimal_family, steering
from .reductions import input_roles, lift_inputs, to_algebraic


def paper_sets(plant: ProvedPlant, model: Model, options: SetsOptions) -> InvariantSets:
    solver = SolverChoice(options.solver)
    algebraic = to_algebraic(lift_inputs(_with_caps(plant.system, model)))
    lifted = model_of(algebraic, options.weights, cap_sizes=NARROW_CAPS)
    require_memory(program_bytes(lifted, options.solver), "Program 1", 'method = "ellipsoid" needs far less')
    # The lifted system lists the original modes first. Each transition's input is held by one of its modes.
    first_halves = {(edge.original.source, edge.original.signal): edge for edge in lifted.edges}
    halves = [first_halves[edge.original.source, edge.original.signal] for edge in model.edges]
    holders = [half.target if half.target >= len(model.nodes) else half.source for half in halves]

    centers = default_centers(model)
    h = chosen_points(model, centers, options.interior_points)
    points = {
        holder: np.append(h[edge.source], _input_between(model, edge, h, offset))
        for edge, holder, offset in zip(model.edges, holders, centers.offsets, strict=True)
    }
    given = {str(half.original): lam for half, lam in zip(halves, options.multipliers, strict=True)}
    multipliers = np.array([given.get(str(edge.original), 1.0) for edge in lifted.edges])
    pairs = optimal_family(lifted, [points[q] for q in range(len(points))], multipliers, solver).sets

    # With triangular axes, the leading block is the projection on x, and the rows below it are a law.
    sizes = [node.dimension for node in model.nodes]
    pairs = [AffineFrame(origin, np.linalg.qr(axes.T).R.T) for origin, axes in pairs]
    sets = [AffineFrame(pair.origin[:n], pair.axes[:n, :n]) for pair, n in zip(pairs, sizes, strict=False)]
    laws = [
        steering(edge, sets, _lifted_law(edge, sets[edge.source], pairs[holder]))
        for edge, holder in zip(model.edges, holders, strict=True)
    ]
    return certified(plant, model, Family(sets, laws), "paper")


def _with_caps(system: System, model: Model) -> System:
    if not any(node.capped for node in model.nodes):
        return system
    modes = {n.name: replace(system.modes[n.name], state=Polytope(n.safe.H, n.safe.h)) for n in model.nodes}
    return System(system.dynamics, modes, system.transitions, dt=system.dt)


def _input_between(model: Model, edge: ScaledEdge, h: list[Array], default: Array) -> Array:
    """Return the lifted inputs that best take one interior point to the next, or else the default."""
    miss = h[edge.target] - edge.A @ h[edge.source] - edge.B @ default - edge.c
    scale = np.diag(model.nodes[edge.target].box.axes)
    best = default + np.linalg.lstsq(edge.B / scale[:, None], miss / scale)[0]
    inputs = edge.inputs.points(best if (edge.allowed.H @ best < edge.allowed.h).all() else default)
    return inputs[input_roles(edge.original).lifted]


def _lifted_law(edge: ScaledEdge, source: AffineFrame, pair: AffineFrame) -> Array:
    """Return ``[offset, gain]`` for the middle of the slice of the pairs (x, u) at each x of the source."""
    n, lifted = len(source.origin), input_roles(edge.original).lifted
    ball = np.linalg.solve(pair.axes[:n, :n], np.column_stack([source.origin - pair.origin[:n], source.axes]))
    law = np.zeros((len(edge.inputs.origin), 1 + n))
    law[lifted] = pair.axes[n:, :n] @ ball
    law[lifted, 0] += pair.origin[n:] - edge.inputs.origin[lifted]
    # The model's inputs are the moving ones, each over its own unit.
    return np.asarray((edge.inputs.axes / (edge.inputs.axes**2).sum(axis=0)).T @ law)
