import numpy as np
import pytest

from safehorizon import Dynamics, InputError, Mode, NoSetsError, Polytope, System, truck
from safehorizon.offline import compute_sets

from .systems import box, cart, extent, one_mode

METHODS = ["ellipsoid", "polytope"]


def radius(sets):
    """Of a set with one state."""
    return np.exp(sets.mean_size) if sets.method == "ellipsoid" else sets.mean_size / 2


@pytest.mark.parametrize("method", METHODS)
def test_one_law_serves_every_model(method):
    """At x = r, the weakest push must undo the fastest growth: 1.5 r - 0.8 = r."""
    system = one_mode([[1.2]], box(9), [1], box(1), models=[{"A": [[1.5]], "B": [0.8]}])
    assert radius(compute_sets(system, method=method)) == pytest.approx(1.6, rel=1e-3)


def test_the_truck_with_three_loads():
    nominal, *others = (truck(trailer_mass=mass) for mass in (1000, 750, 1500))
    dynamics = {
        name: Dynamics(own.A, own.B, own.c, models=[other.dynamics[name] for other in others])
        for name, own in nominal.dynamics.items()
    }
    sets = compute_sets(System(dynamics, nominal.modes, nominal.transitions, dt=nominal.dt))
    assert sets.mean_size == pytest.approx(2.586, abs=2e-3)


@pytest.mark.parametrize("method", METHODS)
def test_a_limit_that_ties_the_input_to_the_state(method):
    """Holding x = r takes u = -r, so |u - x| <= 3 allows r = 1.5."""
    system = System(Dynamics([[2]], [1]), Mode(box(9), output=box(3)), outputs={"C": [[-1]], "D": [[1]]})
    assert radius(compute_sets(system, method=method)) == pytest.approx(1.5, rel=1e-3)


def test_a_proof_may_rest_on_one_of_the_models():
    with pytest.raises(NoSetsError, match=r"dynamics.step.models.*under models\[1\]") as caught:
        compute_sets(one_mode([[0.5]], box(1), models=[{"A": [[1.0]], "c": [0.01]}]))
    assert caught.value.proved


def test_the_paper_declines_further_models():
    with pytest.raises(InputError, match="no further models"):
        compute_sets(one_mode([[0.5]], box(1), models=[{"A": [[0.6]]}]), method="paper")


def test_a_long_delay_costs_an_undisturbed_plant_little_speed():
    prompt, late = (compute_sets(cart([-5, -3], [5, 3], -1, 1, delay=d))["only"] for d in (0, 30))
    assert extent(late)[1] > 0.75 * extent(prompt)[1]


def test_a_state_to_hold_is_given_without_the_past_inputs():
    sets = compute_sets(cart([-5, -3], [5, 3], delay=2), contain={"only": [4, 0]})
    assert sets["only"].contains([4, 0])


@pytest.mark.parametrize(
    ("mode", "keys", "words"),
    [
        ({}, {"input_delay": 4}, "system.input_delay: .* 4 steps"),
        ({"input_change": box(0.01)}, {}, "modes.only.input_change: "),
        ({}, {"sensors": {"measured": ["x1"], "noise": 0.4}}, "sensors.noise: .* lower it"),
        ({}, {"sensors": {"measured": ["x1"], "noise": 0.01, "start_error": 0.9}}, "sensors.start_error: "),
        ({}, {"sensors": {"measured": ["x1"], "noise": 0.4, "start_error": 0.9}}, "noise and .* lower both"),
        ({"input_change": Polytope(lower=0.1, upper=0.2)}, {}, "modes.only.input_change: it excludes 0"),
    ],
)
def test_the_key_that_leaves_no_sets_is_named(mode, keys, words):
    dynamics = Dynamics([[2]], [1], disturbance=box(0.1))
    with pytest.raises(NoSetsError, match=words):
        compute_sets(System(dynamics, Mode(box(3), box(1), **mode), **keys), method="ellipsoid")


def disturbed(size):
    """Sets for a box of half-width w have the radius 1 - w."""
    return one_mode([[2]], box(9), [1], box(1), disturbance=box(size))


@pytest.mark.parametrize("method", METHODS)
def test_sets_for_a_named_factor_are_those_of_the_enlarged_box(method):
    sets = compute_sets(disturbed(0.05), method=method, disturbance_factor=4)
    assert radius(sets) == pytest.approx(0.8, rel=1e-3)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("size", [0.1, 1e-3])
def test_robust_sets_hold_for_the_declared_box_alone(method, size):
    assert radius(compute_sets(disturbed(size), method=method, disturbance_factor=1)) == pytest.approx(
        1 - size, rel=2e-4
    )


def test_a_factor_that_is_too_large_or_below_one_is_named():
    with pytest.raises(NoSetsError, match="disturbance_factor = 30"):
        compute_sets(disturbed(0.05), method="ellipsoid", disturbance_factor=30)
    with pytest.raises(InputError, match=r"sets.disturbance_factor: is 0.5"):
        compute_sets(disturbed(0.05), disturbance_factor=0.5)
