import numpy as np
import pytest

from safehorizon import Dynamics, Mode, NoSetsError, System, Transition, truck
from safehorizon.offline import compute_sets
from safehorizon.offline.ellipsoid import method as ellipsoid_method
from safehorizon.offline.large import method
from safehorizon.offline.large.lbfgs import minimize
from safehorizon.offline.large.quotient import quotient_of
from safehorizon.offline.model import model_of

from .. import systems
from ..oracle import least_margins
from ..systems import box
from .plants import KINDS, plant


@pytest.fixture
def first_order(monkeypatch):
    """Return a `compute_sets` that treats any system as large and has no programs to fall back on."""

    def compute(system, **options):
        with monkeypatch.context() as patch:
            patch.setattr("safehorizon.offline.large.method._MOST_STATES_FOR_PROGRAMS", 0)
            patch.delattr(ellipsoid_method, "find_start")
            sets = compute_sets(system, **options)
        assert sets.certificate == "exact"
        assert min(least_margins(sets).values()) > 1e-6
        return sets

    return compute


def test_lbfgs_finds_the_minimum_of_a_barrier_and_never_leaves_its_domain():
    prices = np.array([0.1, 3.0, 500.0])

    def objective(x):
        return (prices * x[0] - np.log(1 + x[0])).sum(), [prices - 1 / (1 + x[0])]

    assert 1 + minimize(objective, [(3,)], 200)[0] == pytest.approx(1 / prices, rel=1e-4)


@pytest.mark.parametrize("kind", KINDS)
def test_the_semi_axes_are_within_half_a_percent_of_the_programs(first_order, kind):
    system, robust = plant(kind, 8), {"disturbance_factor": 1} if kind == "disturbed" else {}
    assert first_order(system, **robust).mean_size > compute_sets(system, **robust).mean_size + 8 * np.log(
        0.995
    )


def test_units_and_origin_do_not_matter(first_order):
    system = plant("disturbed", 6)
    other, log_scale = systems.in_other_units(system, np.random.default_rng(0))
    sizes = [first_order(own, disturbance_factor=1).mean_size for own in (system, other)]
    assert sizes[1] - log_scale == pytest.approx(sizes[0], abs=5e-3)


def test_a_plant_without_inputs_fills_its_box():
    n = 40
    sets = compute_sets(System(Dynamics(0.9 * np.roll(np.eye(n), 1, axis=0)), Mode(box(*[2.0] * n))))
    assert sets.mean_size == pytest.approx(n * np.log(2), abs=1e-3)


def test_the_sets_hold_the_states_asked_for(first_order):
    state = [0, 15, 15]
    assert not first_order(truck(), rounds=0)["a0"].contains(state)
    assert first_order(truck(), contain={"a0": state})["a0"].contains(state)


def test_twenty_trailers_reach_the_optimum_of_the_convex_program(monkeypatch):
    monkeypatch.delattr(ellipsoid_method, "find_start")
    assert compute_sets(truck(20), rounds=0).mean_size == pytest.approx(12.6071, abs=4e-4)


def test_notice_buys_a_long_truck_larger_sets():
    sets, shared = compute_sets(truck(10, 4)), 7.7479
    assert sets["d0"].size > shared + 0.05
    assert sets.mean_size > shared
    assert shared - 0.1 * 21 - 0.01 < sets["a0"].size < shared


def test_modes_that_shared_a_set_part_once_it_has_grown(first_order):
    """With x+ = 0 any sets are invariant, so each should fill its own safe set."""
    widths = {"narrow": 1.0, "wide": 3.0, "wider": 10.0}
    modes = {name: Mode(box(width, width)) for name, width in widths.items()}
    moves = [Transition(source, target, target) for source in modes for target in modes]
    sets = first_order(System(Dynamics(np.zeros((2, 2))), modes, moves))
    assert [sets[name].size for name in modes] == pytest.approx(2 * np.log([*widths.values()]), abs=2e-3)


@pytest.mark.parametrize(("most_edges", "classes"), [(np.inf, 7), (8, 4)])
def test_only_the_countdown_to_the_lowest_limit_needs_sets_of_its_own(most_edges, classes):
    model = model_of(truck(1, 6))
    common = method.first_order_start(model, 3e-6)
    grouping = quotient_of(model, common.sets, 2.0, most_edges)
    alone = {node.name for node, q in zip(model.nodes, grouping.node_of, strict=True) if q}
    assert alone == {f"a{left}" for left in range(classes - 1)}


def test_a_system_without_slack_falls_back_on_the_programs(monkeypatch):
    monkeypatch.setattr("safehorizon.offline.large.method._MOST_STATES_FOR_PROGRAMS", 0)
    assert compute_sets(systems.one_mode(np.eye(2)[::-1], box(1, 1))).mean_size == pytest.approx(0, abs=1e-3)


def test_a_hopeless_system_still_gets_its_proof(monkeypatch):
    monkeypatch.setattr("safehorizon.offline.large.method._MOST_STATES_FOR_PROGRAMS", 0)
    with pytest.raises(NoSetsError, match="no input can move") as failure:
        compute_sets(systems.one_mode(np.diag([1.1, 0.5]), box(1, 1), [0, 1], box(1)))
    assert failure.value.proved
