"""Every scale and shift that the check accepts stands for a family that the exact certificate accepts too."""

from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import linprog

import safehorizon as sh
from online.random_systems import CALM, DISTURBED, UNCERTAIN, random_sets
from online.systems import SYSTEMS, box, sets_of
from safehorizon.model.system import edges_of
from safehorizon.offline import compute_sets
from safehorizon.online import Controller
from safehorizon.online.tables.equilibria import CommonEquilibria
from safehorizon.online.tables.scale_shift_rows import ScaleShiftRows, complete_rows
from safehorizon.online.tables.tolerance import Tolerance
from safehorizon.sets.invariant import law_of, plant_of, region_of
from safehorizon.sets.laws import AffineLaw, VertexLaw
from safehorizon.tolerances import CHECK_SLACK

FIXTURES = Path(__file__).parents[2] / "fixtures"
FURTHEST = 1e3
CART = {"A": [[1, 0.5], [0, 1]], "B": [0.125, 0.5]}
TURN = [[np.cos(0.7), -np.sin(0.7)], [np.sin(0.7), np.cos(0.7)]]


def still_to_come(system, mode):
    """The part of the system that can be reached from a mode."""
    reached = [mode]
    for name in reached:
        reached += {step.target for step in system.transitions if step.source == name} - set(reached)
    steps = [step for step in system.transitions if step.source in reached]
    dynamics = {step.dynamics: system.dynamics[step.dynamics] for step in steps}
    return sh.System(dynamics, {name: system.modes[name] for name in reached}, steps)


def apply_law(tables, edge, move, x):
    """The slid set's scaled input, as docs/guarantee.md derives it under "Slid sets are invariant"."""
    law, mode, m = edge.law, tables.modes[edge.source], tables.sizes.m
    away = x - law.center - move[1 : 1 + len(x)] / mode.scale - move[0] * mode.center_offset
    piece = (law.selectors @ away).min(axis=1).argmax() if law.pieces > 1 else 0
    shift = move[1 + len(x) + edge.input_class * m :][:m] + move[0] * edge.shift
    moved = (edge.scale > 0) & (np.arange(m) < edge.inputs + tables.sizes.rays)
    shift = np.divide(shift, edge.scale, out=np.zeros(m), where=moved)
    return (1 + move[0]) * law.offset + law.gains[piece] @ away + shift


def slid_family(design, core, sets, mode, move):
    """Return the certified family of a move, with the inputs that the tables' law gives."""
    tables, size = design.tables, 1 + move[0]
    part, regions, laws = still_to_come(core, mode), {}, {}
    for edge, table in zip(edges_of(core), tables.edges, strict=True):
        if edge.source not in part.modes:
            continue
        units, region, law = tables.modes[table.source], region_of(sets, edge.source), law_of(sets, edge)
        own = slice(region.dimension)
        center = (units.shift + units.scale * units.center)[own]
        moved = center + (move[1 : 1 + tables.sizes.n] + move[0] * units.center_offset * units.scale)[own]

        def chosen(x, units=units, table=table, own=own):
            scaled = np.zeros(tables.sizes.n)
            scaled[own] = (x - units.shift[own]) / units.scale[own]
            return (table.shift + table.scale * apply_law(tables, table, move, scaled))[: table.inputs]

        if region.kind == "ellipsoid":
            regions[edge.source] = sh.Ellipsoid(moved, region.factor / size)
            laws[edge.source, edge.signal] = AffineLaw(
                law.gain, chosen(moved), law.multipliers[: edge.G.shape[1]]
            )
        else:
            margin, vertices = region.h - region.H @ center, moved + size * (law.vertices - center)
            regions[edge.source] = sh.Polytope(region.H, region.H @ moved + size * margin)
            laws[edge.source, edge.signal] = VertexLaw(vertices, list(map(chosen, vertices)))
    return sh.InvariantSets(part, regions, laws, sets.method)


def extreme_moves(tables, slide, rng, count):
    """The smallest set, the largest, and other corners of what the check accepts."""
    d, rows = tables.sizes.d, slide.rows
    spared = 0.0 if tables.tight else 2 * tables.last_backoff - tables.check_slack
    # In these units the solver keeps the smallest entries too.
    matrix, limit = FURTHEST * rows.matrix[:, -d:], rows.limit - spared * rows.tolerance_unit
    for direction in (np.eye(d)[0], -np.eye(d)[0], *rng.normal(size=(count, d))):
        answer = linprog(
            direction, matrix, limit, bounds=(-1, 1), options={"primal_feasibility_tolerance": 1e-10}
        )
        assert answer.status == 0
        yield FURTHEST * answer.x @ slide.moves


def certified_sizes(sets, count=2):
    """Certify extreme moves of the first mode and the last, and return their sizes."""
    design, sizes = Controller(sets.system, sets, horizon=1).design, []
    names = list(design.mode_index)
    core = plant_of(sets).system
    for mode in dict.fromkeys((names[0], names[-1])) if design.tables.sizes.d else ():
        slide = design.tables.modes[design.mode_index[mode]].slide
        for move in extreme_moves(design.tables, slide, np.random.default_rng(0), count):
            assert slid_family(design, core, sets, mode, move).lasting
            sizes.append(1 + move[0])
    return sizes


@pytest.mark.parametrize("draw", CALM + DISTURBED + UNCERTAIN, ids=str)
def test_slid_families_of_random_systems_are_invariant(draw):
    sizes = certified_sizes(random_sets(draw))
    if not draw.disturbance:
        assert min(sizes) < 1e-4


@pytest.mark.parametrize("name", SYSTEMS)
def test_slid_families_of_the_small_systems_are_invariant(name):
    sets = sets_of(name)
    if name == "disturbed cart in a polytope":
        # The maximal set fills its limits, and can shrink only if it is proved for a larger box.
        sets = compute_sets(sets.system, method="polytope", disturbance_factor=2)
    assert certified_sizes(sets, count=1)


@pytest.mark.parametrize("name", ["v1-ellipsoids", "v1-polytopes"])
def test_sets_that_the_first_release_saved_slide_where_there_is_margin(name):
    """As robust sets they cannot shrink. They fill their rail, but not a longer one."""
    saved = sh.load_sets(FIXTURES / f"{name}.json")
    assert set(certified_sizes(saved)) <= {1}
    system = saved.system
    modes = {
        name: sh.Mode(sh.Polytope(mode.state.H, mode.state.h + 9 * abs(mode.state.H[:, 0])), mode.input)
        for name, mode in system.modes.items()
    }
    longer = sh.System(system.dynamics, modes, system.transitions, dt=system.dt)
    laws = {(edge.source, edge.signal): law_of(saved, edge) for edge in edges_of(system)}
    sizes = certified_sizes(
        sh.InvariantSets(longer, {name: saved[name] for name in modes}, laws, saved.method)
    )
    assert sizes == pytest.approx([1] * 8)


@pytest.mark.parametrize("method", ["ellipsoid", "polytope"])
def test_slid_families_keep_limits_that_tie_state_and_input(method):
    mode = sh.Mode(box(1, 4), box(1), input_change=box(1, 0.3), output=sh.Polytope(lower=-9, upper=2))
    system = sh.System(sh.Dynamics([[1.1]], [0.5]), mode, outputs={"names": ["y"], "C": [[1]], "D": [[2]]})
    assert min(certified_sizes(compute_sets(system, method=method))) < 1e-4


def test_under_a_disturbance_a_set_shrinks_as_far_as_its_box_was_enlarged():
    system = sh.System(sh.Dynamics(**CART, disturbance=box(2, 0.01)), sh.Mode(box(2, 2), box(1)))
    assert min(certified_sizes(compute_sets(system, disturbance_factor=4))) == pytest.approx(1 / 4, rel=0.05)


@pytest.mark.parametrize("name", ["v1-ellipsoids", "v2-sensors", "new"])
def test_under_a_tube_a_set_shrinks_to_a_point_within_the_tightened_limits(name):
    sets = (
        compute_sets(sh.example_problem("truck-real"))
        if name == "new"
        else sh.load_sets(FIXTURES / f"{name}.json")
    )
    # Saved robust sets become nominal ones where limits move.
    sets = Controller(sets.system, sets, horizon=3, moving_limits=sets.system.states[:1]).design.sets
    assert not sets.robust
    assert min(certified_sizes(sets)) < 1e-4


@pytest.mark.parametrize(
    "noise", [(5e-15, 0), (-5e-15, 0), (3e-13, 0), (0, 1e-17), (0, -1e-17), (2e-15, 1e-17)], ids=str
)
def test_a_row_of_rounding_takes_the_place_of_no_other(noise):
    """Sets with no margin keep 1e-5 <= a <= 1, and the limits here say |theta| <= 2 - a."""
    limits = ScaleShiftRows(np.array([noise, [1, 1], [1, -1]], float), np.array([0.0, 1, 1]), np.ones(3))
    exact = CommonEquilibria(np.zeros(1), np.zeros(1), np.ones((1, 1)), 0.0, np.zeros(1))
    matrix, limit, _ = complete_rows(limits, np.eye(2), exact, Tolerance(0.0, np.inf))

    def passes(scale, shift, slack):
        return (matrix @ [scale - 1, shift] <= limit + slack).all()

    assert not any(
        passes(*point, CHECK_SLACK) for point in ((1.001, 0), (0.99e-5, 0), (0.5, 1.501), (0.5, -1.501))
    )
    assert passes(1, 0, 0.0)
    assert passes(1.01e-5, 0, 0.0)


def test_sets_with_no_common_equilibrium_keep_their_size():
    dynamics = {name: sh.Dynamics(np.eye(2) / 2, [1, 0], [0, c]) for name, c in (("up", 0.2), ("down", -0.2))}
    transitions = [sh.Transition("only", "only", name, name) for name in dynamics]
    sizes = certified_sizes(compute_sets(sh.System(dynamics, sh.Mode(box(2), box(1)), transitions)))
    assert sizes == pytest.approx([1] * len(sizes))


def test_marginal_sets_shift_along_exact_equilibria_but_never_shrink():
    A = np.block([[np.array(TURN), np.zeros((2, 1))], [np.zeros((1, 2)), 1]])
    system = sh.System(sh.Dynamics(A, [0, 0, 1]), sh.Mode(box(3), box(1)))
    ball = sh.Ellipsoid(np.zeros(3), np.diag([1, 1, 4]))
    sets = sh.InvariantSets(
        system, {"only": ball}, {("only", "step"): AffineLaw([[0, 0, -1]], [0])}, "ellipsoid"
    )
    assert sets.certificate == "marginal"
    assert certified_sizes(sets) == pytest.approx([1] * 4)


@pytest.mark.parametrize("leak", [1e-16, 1e-14, 1e-12])
def test_an_inexact_equilibrium_is_paid_for_by_the_margin(leak):
    """The first state drifts off, and the law has only its margin to hold it with."""
    rate = 1 - 2e-6
    system = sh.System(
        sh.Dynamics([[1, 0], [leak, rate]], [1, 0], [0, leak]),
        sh.Mode(sh.Polytope(lower=[-np.inf, -1], upper=[np.inf, 1]), box(1)),
    )
    ball = sh.Ellipsoid(np.zeros(2), np.eye(2) * 1.001)
    sets = sh.InvariantSets(
        system, {"only": ball}, {("only", "step"): AffineLaw([[-0.5, 0]], [0])}, "ellipsoid"
    )
    assert min(certified_sizes(sets, count=6)) < 0.01
