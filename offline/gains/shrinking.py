"""Sets shrunk to leave room for a tube that is thin along moving limits: see docs/theory/moving-limits.md.

A robust set must hold the disturbance, so it cannot shrink to meet such a limit, and a nominal set's tube may
be wide along it. But both are invariant for the nominal system, and so is each copy ``a x + t`` with the laws
``a u + v``, if ``t = A t + B v + (1 - a) c``. The certificate proves the copy that is chosen.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, solve_discrete_are
from scipy.optimize import linprog

from ...certificate.plant import ProvedPlant
from ...certificate.tube.joint_system import UncertainPlant, uncertain_plant
from ...certificate.tube.tube import Tube
from ...errors import SafeHorizonError
from ...geometry.polyhedra import split_bounds
from ...model.system import edges_of
from ...sets.gains import TubeGains
from ...sets.invariant import InvariantSets, law_of, plant_of, region_of
from ...sets.kinds import KINDS
from ...values import Array

# The regulators that are compared weigh each scaled state by 1. These are their weights on each quantity
# whose limits move, and on each input.
_WEIGHTS = (
    *((0.0, effort) for effort in (1e-2, 1.0, 1e2, 1e4)),
    *((1e3, effort) for effort in (1e-3, 0.1, 1.0, 10.0, 1e2, 1e3, 1e4)),
)
# The copy keeps this share of its width from each limit, which covers rounding even in single precision.
# That loses nothing, since a plan may enlarge it again.
_SPARE_WIDTH = 0.02
# A copy below this scale leaves a plan next to no room.
_LEAST_SCALE = 1e-2
# The weight on the logarithm of the tube's width along the moving limits, against that of the copy's scale.
_THINNESS_WEIGHT = 2.0
# In scales, a tube thinner than this is worth little more.
_THIN_WIDTH = 1e-3
# Nominal sets keep their own tube, which was tuned, unless the loss falls as for a tube this much thinner.
_CLEARLY_THINNER = 1.2


class _Copy(NamedTuple):
    """The largest copy under some gains: a, t, and each edge's v. Less `loss` is better."""

    loss: float
    plant: ProvedPlant
    scale: float
    shift: Array
    input_shifts: Array


def for_moving_limits(sets: InvariantSets, names: Sequence[str]) -> InvariantSets:
    """Return nominal sets whose tube is thin along the named quantities, or else the sets as they are."""
    own = plant_of(sets)
    # Nominal sets under sensors have a feedback that was tuned together with the observer.
    if not sets.lasting or (own.tube and own.observer):
        return sets
    plant = uncertain_plant(own, own.sensed_plant(feeds_forward=True))
    # Without sensors, vertex models are better served by the tube that grows with the plan.
    if plant is None or (plant.sensed is None and any(len(e.models) > 1 for e in plant.distinct_edges)):
        return sets
    moving, copies = own.rows_of(names), []
    moving = moving / np.maximum(np.abs(moving) @ plant.units.scale, np.finfo(float).tiny)[:, None]
    to_beat = (
        _width_loss(own.tube, moving) - _THINNESS_WEIGHT * np.log(_CLEARLY_THINNER) if own.tube else np.inf
    )
    for gains in _regulators(plant, moving):
        other = ProvedPlant(own.user, own.rays, own.observer_choices, gains)
        with suppress(SafeHorizonError):
            if other.tube and _width_loss(other.tube, moving) < to_beat:
                copies.append(_largest_copy(sets, other, moving))
    for found in sorted(filter(None, copies), key=lambda found: found.loss):
        with suppress(SafeHorizonError):
            if found.loss < to_beat and (nominal := _proved(sets, found)).lasting:
                return nominal
    return sets


def _width_loss(tube: Tube, moving: Array) -> float:
    widths = np.maximum(tube.largest(moving), tube.largest(-moving))
    return float(_THINNESS_WEIGHT * np.log(_THIN_WIDTH + widths).mean())


def _regulators(plant: UncertainPlant, moving: Array) -> Iterator[TubeGains]:
    """Yield an LQR for each pair of weights, with the feedforward that is best for its cost to go."""
    n, free, scale = plant.n, plant.free_inputs, plant.units.scale
    K, F = np.zeros((2, plant.m, n))
    if not free.any():
        yield TubeGains(K, F)
        return
    # A limit that ties x and u, as one on an input's change does, counts as effort.
    joint = np.unique(np.vstack([edge.joint.H for edge in edges_of(plant.system)]), axis=0) * scale
    lengths = np.linalg.norm(joint, axis=1)
    efforts = np.vstack([np.eye(plant.m, n + plant.m, n), joint[lengths > 0] / lengths[lengths > 0, None]])
    states, emphasised = np.eye(plant.user_state_count, len(scale)), moving * scale
    A, B, physical = plant.A, plant.B[:, free], plant.input_scale[:, None] / plant.state_scale
    for emphasis, effort in _WEIGHTS:
        cost = states.T @ states + emphasis * emphasised.T @ emphasised + effort * efforts.T @ efforts
        Q, S, R = cost[:n, :n], cost[:n, n:][:, free], cost[n:, n:][np.ix_(free, free)]
        try:
            P = solve_discrete_are(A, B, Q, R, s=S)
        except (np.linalg.LinAlgError, ValueError):
            continue
        K[free] = -np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A + S.T)
        F[free] = -np.linalg.solve(R + B.T @ P @ B, B.T @ P) * plant.measured.any()
        yield TubeGains(K * physical, F * physical)


def _largest_copy(sets: InvariantSets, other: ProvedPlant, moving: Array) -> _Copy | None:
    """Return the largest copy within the limits that the gains of `other` leave, by a linear program."""
    tube, nominal = other.tube, other.system
    assert tube is not None
    plant, edges = tube.plant, edges_of(nominal)
    n, m, (middle, scale, _) = plant.n, plant.m, plant.units
    # Edges share their v unless they differ in c or in the inputs that they allow.
    keys = [(edge.c.tobytes(), edge.input.H.tobytes(), edge.input.h.tobytes()) for edge in edges]
    classes = list(dict.fromkeys(keys))
    # The unknowns are a and y. Each of these maps takes them to an edge's (t, v) - (1 - a) middle.
    unknowns = np.eye(1 + n + m * len(classes))
    shifts = {
        key: scale[:, None] * np.vstack([unknowns[1 : 1 + n], unknowns[1 + n + m * i :][:m]])
        for i, key in enumerate(classes)
    }
    limits, equations = [], {}
    for edge, key in zip(edges, keys, strict=True):
        state, region = nominal.modes[edge.source].state, region_of(sets, edge.source)
        H = np.vstack([block_diag(state.H, edge.input.H), edge.joint.H])
        h = np.concatenate([state.h, edge.input.h, edge.joint.h])
        ahead, behind = (KINDS[region.kind].support(region, law_of(sets, edge), side * H) for side in (1, -1))
        taken = ahead + _SPARE_WIDTH * (ahead + behind) - H @ middle
        rows = np.column_stack([np.outer(taken, unknowns[0]) + H @ shifts[key], h - H @ middle])
        limits.append(rows / np.maximum(np.abs(H) @ scale, np.finfo(float).tiny)[:, None])
        change = np.hstack([edge.A - np.eye(n), edge.B]) / plant.state_scale[:, None]
        drift = change @ middle + edge.c / plant.state_scale
        equations[key] = np.column_stack([np.outer(drift, unknowns[0]) - change @ shifts[key], drift])
    within, still = np.vstack(limits), np.vstack(list(equations.values()))
    bounds = [(_LEAST_SCALE, 1.0), *[(None, None)] * (len(unknowns) - 1)]
    answer = linprog(-unknowns[0], within[:, :-1], within[:, -1], still[:, :-1], still[:, -1], bounds)
    if answer.status:
        return None
    a = float(answer.x[0])
    pairs = np.array([(1 - a) * middle + shifts[key] @ answer.x for key in keys])
    return _Copy(_width_loss(tube, moving) - float(np.log(a)), other, a, pairs[0, :n], pairs[:, n:])


def _proved(sets: InvariantSets, found: _Copy) -> InvariantSets:
    _, plant, a, t, input_shifts = found
    regions = {mode: region_of(sets, mode) for mode in sets.system.modes}
    kind, laws = KINDS[next(iter(regions.values())).kind], {}
    for edge, v in zip(edges_of(plant.core), input_shifts, strict=True):
        # An input that a mode fixes has no margin for the program's rounding.
        lower, upper = split_bounds(edge.input)[:2]
        v[lower == upper] = (1 - a) * lower[lower == upper]
        laws[edge.source, edge.signal] = kind.moved_law(law_of(sets, edge), a, t, v)
    moved = {mode: kind.moved(region, a, t) for mode, region in regions.items()}
    return InvariantSets(plant, moved, laws, sets.method)
