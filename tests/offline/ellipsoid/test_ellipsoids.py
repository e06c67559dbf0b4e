import subprocess
import sys

import numpy as np
import pytest
from scipy.linalg import block_diag

from safehorizon import Dynamics, Mode, Polytope, System, Transition, truck
from safehorizon.model.system import edges_of
from safehorizon.offline import compute_sets
from safehorizon.sets.invariant import law_of

from .. import systems
from ..oracle import least_margins
from ..systems import between, box, one_mode, turn

SQUARE = np.log(np.linalg.det([[1, -0.25], [-0.25, 1]])) / 2  # published with SetProg.jl


def safe_sets(system, **options):
    """Return robust sets, which an oracle has checked."""
    disturbed = any(edge.G.size for edge in edges_of(system))
    sets = compute_sets(system, **({"disturbance_factor": 1} if disturbed else {}), **options)
    assert sets.certificate == "exact"
    assert min(least_margins(sets).values()) >= 1e-6
    return sets


KNOWN = {
    "double integrator": (systems.double_integrator(), np.log(13.0147)),
    "free input": (systems.square(), SQUARE),
    "descriptor": (systems.square_descriptor(), SQUARE),
    "no equilibrium": (systems.shuttle(), np.log(0.5 * 0.75) / 2),
    "no common fixed point": (systems.two_shifts(), np.log(3)),
    "slow shifts": (systems.two_shifts(pole=0.999), np.log(3)),
    "barely stable switching": (systems.switching(np.sqrt(2) + 0.001), 0.0),
    "input bounds the set": (one_mode([[2]], Polytope(), [1], box(3)), np.log(3)),
    "set far smaller than its box": (
        one_mode([[2, 0], [0, 0.5]], box(1, 1), [1, 0], box(1e-5)),
        np.log(1e-5),
    ),
    "equal inputs": (one_mode([[2]], box(9), [[1, 1]], box(1, 2)), np.log(3)),
    "idle free input": (one_mode([[0.5]], box(2), [[0, 0]]), np.log(2)),
    "disturbance takes input": (one_mode([[2]], box(9), [1], box(3), disturbance=box(0.5)), np.log(2.5)),
    "disturbance nearly fills": (one_mode([[0.5]], box(1), disturbance=box(0.499)), 0.0),
    "off-centre disturbance": (
        one_mode([[2]], box(9), [1], box(3), disturbance=between([4], [5])),
        np.log(2.5),
    ),
}


@pytest.mark.parametrize("name", KNOWN)
def test_the_known_optimum_is_reached(name):
    system, optimum = KNOWN[name]
    assert safe_sets(system).mean_size == pytest.approx(optimum, abs=3e-4)


@pytest.mark.parametrize("solver", ["clarabel", "scs", "newton"])
def test_every_solver_reaches_it(solver):
    sets = safe_sets(systems.double_integrator(), solver=solver)
    assert sets.mean_size == pytest.approx(np.log(13.0147), abs=1e-3)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", ["double integrator", "no equilibrium", "no common fixed point"])
def test_units_and_origin_do_not_matter(name, seed):
    system, optimum = KNOWN[name]
    moved, change = systems.in_other_units(system, np.random.default_rng(seed))
    assert safe_sets(moved).mean_size == pytest.approx(optimum + change, abs=3e-4)


def test_a_mode_may_have_fewer_states():
    """From the line, x goes to (x, x) / 2, which the unit disc holds for |x| <= sqrt 2."""
    dynamics = {"up": Dynamics([[0.5], [0.5]]), "down": Dynamics([[0.3, 0.3]])}
    transitions = [Transition("line", "plane", dynamics="up"), Transition("plane", "line", dynamics="down")]
    system = System(dynamics, {"line": Mode(box(1.2)), "plane": Mode(box(1, 1))}, transitions)
    sets = safe_sets(system)
    assert (sets["line"].size, sets["plane"].size) == pytest.approx((np.log(1.2), 0), abs=1e-4)


def test_a_short_period_costs_little():
    """As the period shrinks the set tends to that of continuous time, which lies off the equilibria."""

    def size(dt):
        limits = between([0, -1], [10, 3])
        return safe_sets(one_mode([[1, dt], [0, 1]], limits, [dt**2 / 2, dt], between([-1], [2]))).mean_size

    assert size(0.001) > size(0.1) - 0.01


@pytest.mark.parametrize("bounds", [(-np.inf, np.inf), (-1e9, 1e9), (-30, 1e9)])
def test_a_bound_that_cannot_bind_may_be_loose_or_missing(bounds):
    def system(lower, upper):
        return one_mode([[1, 0.1], [0, 1]], between([-5, lower], [5, upper]), [0.005, 0.1], box(1))

    assert compute_sets(system(*bounds)).mean_size == pytest.approx(
        safe_sets(system(-9, 9)).mean_size, abs=1e-3
    )


MARGINAL = {
    "rotation": (one_mode(turn(1), box(1, 2)), 0.0),
    "rotation beside a controlled state": (
        one_mode(block_diag(turn(0.7), 1.2), box(1, 2, 3), [0, 0, 1], box(0.4)),
        np.log(2),
    ),
    "reflection about 1": (one_mode([[-1]], between([0], [3]), c=[2]), 0.0),
}


@pytest.mark.parametrize("name", MARGINAL)
def test_a_system_without_slack_keeps_the_other_margins(name):
    system, optimum = MARGINAL[name]
    sets = compute_sets(system)
    margins = least_margins(sets)
    assert sets.mean_size == pytest.approx(optimum, abs=3e-4)
    assert margins["next"] > -1e-9
    assert min(margins["state"], margins["input"]) >= 1e-6


def test_a_failed_actuator_keeps_its_value_exactly():
    system = one_mode([[2]], box(9), [[1, 1]], between([0.3, -1], [0.3, 1]))
    sets = safe_sets(system)
    law = law_of(sets, edges_of(system)[0])
    assert (law.offset[0], law.gain[0, 0]) == (0.3, 0.0)
    assert (sets["only"].center[0], sets.mean_size) == pytest.approx((-0.3, 0), abs=1e-4)


def test_a_disturbed_law_carries_multipliers_that_prove_it():
    system = systems.disturbed()
    sets, edge = safe_sets(system), edges_of(system)[0]
    L, center, law = sets["only"].factor, sets["only"].center, law_of(sets, edge)
    drift = edge.A @ center + edge.B @ law.offset - center
    image = L @ np.column_stack([drift, (edge.A + edge.B @ law.gain) @ np.linalg.inv(L), edge.G])
    t = 1 - law.multipliers.sum() - 1e-6
    assert np.linalg.norm(image / np.sqrt([1e-6, t, t, *law.multipliers]), 2) < 1
    assert sets.mean_size >= 2.446


@pytest.mark.parametrize(
    ("trailers", "notice", "least"), [(1, 2, 2.74), (2, 2, 3.41), (3, 2, 4.01), (10, 2, 7.74), (1, 8, 3.07)]
)
def test_the_truck(trailers, notice, least):
    sets = safe_sets(truck(trailers, notice))
    assert sets.mean_size >= least
    assert sets["d0"].contains([0] * trailers + [10] * (trailers + 1))


def test_a_road_grade_shrinks_the_trucks_sets():
    sets = safe_sets(truck(max_grade=0.02))
    assert 2.5074 < sets.mean_size < 2.74
    assert sets["d0"].contains([0, 10, 10])


def test_a_heavy_weight_gives_a_mode_its_own_optimum():
    assert safe_sets(truck())["a0"].size < 2.3
    assert safe_sets(truck(), weights={"a0": 100})["a0"].size == pytest.approx(2.5074, abs=1e-3)


def test_without_growth_the_modes_share_the_set_of_the_lowest_limit():
    assert safe_sets(truck(), rounds=0).mean_size == pytest.approx(2.5074, abs=1e-3)


def test_the_sets_hold_the_states_asked_for():
    states = {"d0": [[0, 16.5, 16.5]], "a0": [[0, 5.2, 5.2], [0, 12, 12]]}
    plain, asked = compute_sets(truck()), safe_sets(truck(), contain=states)
    assert not plain["d0"].contains(states["d0"][0])
    assert all(asked[mode].contains(state) for mode in states for state in states[mode])


def test_two_runs_give_the_same_bits():
    first, second = (compute_sets(truck(max_grade=0.02), rounds=2) for _ in range(2))
    assert all(np.array_equal(first[mode].factor, second[mode].factor) for mode in first.system.modes)


@pytest.mark.parametrize(
    ("wanted", "delay", "shown"), [(True, 0, True), (False, 0, False), (True, 1e9, False)]
)
def test_progress_shows_only_when_wanted_and_long(monkeypatch, capsys, wanted, delay, shown):
    monkeypatch.setattr("safehorizon.offline.progress._QUIET_SECONDS", delay)
    compute_sets(systems.square(), progress=wanted)
    printed = capsys.readouterr()
    assert (printed.out, "sets: " in printed.err) == ("", shown)


def test_the_newton_solver_does_not_load_cvxpy():
    code = (
        "import sys, safehorizon, safehorizon.offline as offline;"
        "offline.compute_sets(safehorizon.truck(), solver='newton', rounds=1);"
        "sys.exit('cvxpy' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
