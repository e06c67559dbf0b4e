import numpy as np
import pytest
from scipy.optimize import linprog

from safehorizon import Dynamics, Mode, NoSetsError, System, truck
from safehorizon.certificate.plant import ProvedPlant
from safehorizon.model.options import SetsOptions
from safehorizon.model.system import edges_of
from safehorizon.offline import compute_sets
from safehorizon.offline.model import model_of
from safehorizon.offline.polytope.method import coarse_polytope_sets
from safehorizon.sets.invariant import law_of

from .. import systems
from ..oracle import least_margins
from ..systems import between, box, cart, one_mode, turn


def safe_sets(system, **options):
    sets = compute_sets(system, method="polytope", **options)
    assert sets.certificate == "exact"
    assert min(least_margins(sets).values()) >= 1e-6
    return sets


# The first two are published with the tests of MPT3.
KNOWN = {
    "double integrator": (
        systems.double_integrator(),
        [[1, k] for k in range(7)],
        [5, 6, 7.5, 9.5, 12, 15, 18.5],
    ),
    "converges only in the limit": (systems.disturbed(), [[0, 1], [1, -1.5]], [3.72, 3.62]),
    "free input": (systems.square(), [[1, 0], [0, 1], [1, 0.5]], [1, 1, 1]),
    "descriptor": (systems.square_descriptor(), [[1, 0], [0, 1], [1, 0.5]], [1, 1, 1]),
    "no ellipsoid exists": (systems.switching(np.sqrt(2) - 0.001), [[1, 0], [0, 1]], [1, 1]),
    "two inputs": (one_mode([[2]], box(9), [[1, 1]], box(1, 2)), [[1]], [3]),
}


@pytest.mark.parametrize("name", KNOWN)
def test_the_maximal_set_is_found_without_a_redundant_row(name):
    system, normals, bounds = KNOWN[name]
    region = safe_sets(system)["only"]
    assert len(region.h) == 2 * len(bounds)
    for sign in (1, -1):
        reach = [-linprog(sign * np.array(a), region.H, region.h, bounds=(None, None)).fun for a in normals]
        assert reach == pytest.approx(bounds, rel=1e-4)


def test_the_margin_costs_little_volume():
    assert safe_sets(systems.double_integrator()).mean_size == pytest.approx(1375 / 24, abs=1e-3)


def test_slow_convergence_ends_on_a_slightly_smaller_set():
    """The limit is |x| <= 1, and 200 iterations come within 1e-3 of it."""
    sets = safe_sets(one_mode([[1.04]], box(3), [1], box(0.04)))
    assert 1.98 < sets.mean_size < 2


def test_disjoint_safe_sets():
    sets = safe_sets(systems.shuttle())
    assert (sets["left"].size, sets["right"].size) == pytest.approx((1, 1.5), abs=1e-4)


def test_the_truck():
    sets = safe_sets(truck())
    assert [sets[mode].size for mode in ("a0", "a1", "d0")] == pytest.approx(
        [105.28, 167.62, 180.09], abs=0.01
    )


def test_a_transition_without_slack_takes_no_margin_from_the_constraints():
    dynamics = {"hold": Dynamics(np.eye(2)), "run": Dynamics([[1, 1], [0, 1]], [1, 0.5])}
    sets = compute_sets(System(dynamics, Mode(box(5, 5), box(1))), method="polytope")
    margins = least_margins(sets)
    assert sets.mean_size == pytest.approx(1375 / 24, abs=0.02)
    assert margins["next"] > -1e-9
    assert min(margins["state"], margins["input"]) >= 1e-6


def test_a_fixed_point_on_the_boundary():
    assert compute_sets(one_mode([[0.5]], between([0], [1])), method="polytope").mean_size == pytest.approx(1)


def test_a_failed_actuator_keeps_its_value_exactly():
    system = one_mode([[2]], box(9), [[1, 1]], between([0.3, -1], [0.3, 1]))
    sets = safe_sets(system)
    assert law_of(sets, edges_of(system)[0]).inputs[:, 0].tolist() == [0.3, 0.3]
    assert sets.mean_size == pytest.approx(2, abs=1e-4)


def test_vertices_that_only_rounding_makes_have_inputs_too():
    sets = safe_sets(systems.random_system(np.random.default_rng(121), most_states=5))
    assert len(sets["m0"].h) > 100


@pytest.mark.parametrize(
    ("system", "options", "words"),
    [
        (one_mode(turn(1), box(1, 1)), {"max_iterations": 9}, "max_iterations = 9, while transition only"),
        (one_mode(turn(1), box(1, 1)), {"max_facets": 20}, "mode only: it has more than max_facets = 20"),
        (truck(10), {}, "42 facets in 21 dimensions"),
        (
            systems.double_integrator(),
            {"contain": {"only": [-4, 3.9]}},
            r"does not hold the state \(-4, 3.9\)",
        ),
    ],
)
def test_it_stops_and_says_why(system, options, words):
    with pytest.raises(NoSetsError, match=words) as caught:
        compute_sets(system, method="polytope", **options)
    assert not caught.value.proved


def test_strides_stop_at_their_budget_and_keep_the_sets_found_so_far():
    system = cart([-2, -1], [2, 1], -1, 1, dt=0.01)

    def area(effort):
        options = SetsOptions().checked(system)
        return coarse_polytope_sets(ProvedPlant(system), model_of(system), options, effort)["only"].size

    assert area(0.005) < area(1) <= 8 - 1 / 3
    with pytest.raises(NoSetsError, match="budget of work"):
        area(1e-6)
