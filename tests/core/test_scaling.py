import numpy as np
import pytest

from safehorizon import Dynamics, Mode, Polytope, System, truck
from safehorizon.core.scaling import units_of

INF = np.inf
CART = np.array([[1, 0.1], [0, 1]]), np.array([[0.005], [0.1]])


def units(A, B, lower, upper, least=-1.0, most=1.0, c=None):
    mode = Mode(Polytope(lower=lower, upper=upper), Polytope(lower=least, upper=most))
    states, inputs = units_of(System(Dynamics(A, B, c), mode))
    return states["only"], inputs[0]


def test_a_bound_that_matters_is_mapped_to_the_unit_box():
    states, inputs = units_of(truck())
    assert states["d0"].shift == pytest.approx([0, 20, 20])
    assert states["d0"].scale == pytest.approx([0.5, 15, 15])
    assert {float(u.scale[0]) for u in inputs} == {4}


def test_an_endless_rail_is_measured_in_a_few_braking_distances():
    braking = 3**2 / 2
    assert braking < units(*CART, [-INF, -3], [INF, 3])[0].scale[0] < 10 * braking


@pytest.mark.parametrize("far", [1e6, 1e8])
@pytest.mark.parametrize("bounds", [([-INF, -3], [INF, 3]), ([-1, -3], [INF, 3]), ([-INF] * 2, [INF] * 2)])
def test_a_far_bound_is_the_same_as_none(bounds, far):
    without, clipped = units(*CART, *bounds), units(*CART, *np.clip(bounds, -far, far))
    assert np.concatenate(clipped[0]) == pytest.approx(np.concatenate(without[0]), rel=1e-9, abs=1e-9)


def test_a_far_bound_on_an_input_is_the_same_as_none():
    free, far = (units(*CART, [-5, -3], [5, 3], -limit, limit)[1] for limit in (INF, 1e8))
    assert np.concatenate(far) == pytest.approx(np.concatenate(free))


def test_a_state_with_no_bound_is_measured_from_where_it_rests():
    states, _ = units([[0.9]], [[1.0]], [-INF], [INF], c=[50])
    assert states.shift == pytest.approx([500])
    assert 10 <= states.scale[0] <= 100


def test_a_state_that_nothing_moves_is_measured_by_what_it_upsets():
    for noise in (0, 1e-17):
        plant = [[0.9, 0.01], [noise, 1]], [[0.1], [noise]]
        assert units(*plant, [-5, -1], [5, 1])[0].scale == pytest.approx([5, 1])
        assert units(*plant, [-5, -INF], [5, INF])[0].scale == pytest.approx([5, 500])


def test_a_fixed_input_has_no_scale():
    assert np.concatenate(units(*CART, [-5, -3], [5, 3], 0.5, 0.5)[1]) == pytest.approx([0.5, 0])


@pytest.mark.parametrize("seed", range(20))
def test_the_units_follow_a_change_of_units_and_origin(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(2, 6))
    A, B = np.eye(n) + 0.1 * rng.normal(size=(n, n)), 0.1 * rng.normal(size=(n, 1))
    lower, upper = (sign * rng.choice([1, 2, INF], n) for sign in (-1, 1))
    unit, gain = 10 ** rng.uniform(-3, 3, n), 10 ** rng.uniform(-3, 3)
    origin = unit * rng.uniform(-100, 100, n)
    moved = unit[:, None] * A / unit
    bounds = unit * lower + origin, unit * upper + origin
    before = units(A, B, lower, upper)[0]
    after = units(moved, unit[:, None] * B / gain, *bounds, -gain, gain, origin - moved @ origin)[0]
    assert after.scale / unit == pytest.approx(before.scale, rel=1e-6)
    assert (after.shift - origin) / after.scale == pytest.approx(before.shift / before.scale, abs=1e-6)


@pytest.mark.parametrize("far", [1e6, 1e9, 1e12])
@pytest.mark.parametrize("lopsided", [False, True])
def test_far_bounds_do_not_size_an_input_with_one_near_bound(far, lopsided):
    without = units(*CART, [-INF] * 2, [INF] * 2, -1, INF)
    clipped = units(*CART, [-far] * 2, [far] * 2, -1, far if lopsided else INF)
    assert np.hstack(clipped) == pytest.approx(np.hstack(without), rel=1e-9, abs=1e-9)
