"""Bounds and half-spaces that are given at each step."""

import functools
import pickle
import re

import numpy as np
import pytest

import safehorizon as sh
from online import tube_plants
from online.features import plants
from online.lorry import advance, follower, lorry
from online.moving_road import drive, moving_options
from online.random_systems import CALM, DISTURBED, UNCERTAIN, random_sets
from online.systems import sets_of
from safehorizon.offline import compute_sets
from safehorizon.online import Controller, SafetyFilter

pytestmark = pytest.mark.filterwarnings("ignore:No input can change")
INF, BACKENDS = np.inf, ("native", "clarabel")
COST = {"state_weight": 1.0, "input_weight": 0.1}
NAMED = ("cart", "disturbed cart in a polytope", "thrusters", "docking")
SETS = {name: functools.partial(sets_of, name) for name in NAMED}
SETS |= {str(draw): functools.partial(random_sets, draw) for draw in (*CALM[2:6], *DISTURBED[:2], *UNCERTAIN)}
SETS |= {str(draw): functools.partial(tube_plants.sets_of, draw) for draw in tube_plants.DRAWS}
SETS["output"] = lambda: plants.sets_of(plants.cart("rate", "delay", "disturbance", "sensors"))
QUICK = ("cart", "thrusters", str(UNCERTAIN[1]), str(tube_plants.DRAWS[1]), "output")


@pytest.mark.parametrize(
    "name", [name if name in QUICK else pytest.param(name, marks=pytest.mark.slow) for name in SETS]
)
def test_accepted_limits_are_kept_and_looser_ones_are_accepted(name):
    sets, rng = SETS[name](), np.random.default_rng(0)
    options = moving_options(sets.system)
    seen = drive([Controller(sets.system, sets, horizon=6, cost=COST, **options)], rng, 400)
    assert seen["solved", True] > 40, seen
    assert min(seen["solved", False], seen["binding"]) > 0, seen
    assert seen["solved", True] + seen["solved", False] >= 390, seen
    drive([Controller(sets.system, sets, horizon=4, preview=2, cost=COST, **options)], rng, 400, failing=0.6)
    drive([SafetyFilter(sets.system, sets, horizon=1, **options)], rng, 200, failing=0.3)


@pytest.mark.parametrize("name", ["thrusters", str(UNCERTAIN[1]), "output"])
def test_the_core_and_the_reference_agree(name):
    sets = SETS[name]()
    options = moving_options(sets.system) | {"horizon": 3, "cost": COST}
    both = [Controller(sets.system, sets, backend=backend, **options) for backend in BACKENDS]
    seen = drive(both, np.random.default_rng(3), 50)
    assert min(seen["solved", True], seen["solved", False]) > 0


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("origin", [0.0, 1e6])
def test_a_wall_is_accepted_from_the_braking_distance_on(backend, origin):
    """From 24 m/s that is 24^2 / (2 * 4) = 72 m."""
    for distance, kept in ((72.01, True), (71.99, False)):
        controller, state = follower(backend), np.array([origin, 24.0])
        for _ in range(16):
            result = plants.step(controller, state, upper={"position": origin + distance})
            assert (result.status, result.guaranteed, result.limits_kept) == ("solved", True, kept)
            state = advance(state, result)
        assert state - [origin, 0] == pytest.approx([max(distance, 72), 0], abs=6e-3)


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_late_sign_is_met_at_full_braking_and_accepted_as_soon_as_can_be(backend):
    controller, state, results = follower(backend), np.array([0.0, 24.0]), []
    for _ in range(5):
        results.append(plants.step(controller, state, upper={"speed": 17.0}))
        state = advance(state, results[-1])
    assert [result.limits_kept for result in results] == [False, False, False, True, True]
    assert [result.input[0] for result in results] == pytest.approx([-4, -4, -4, -2, 0], abs=1e-6)
    assert results[0].fault.startswith("the moving limit on speed comes too late")


@pytest.mark.parametrize("backend", BACKENDS)
def test_late_limits_leave_the_looser_of_old_and_new_and_a_copy_knows_it(backend):
    controller, state = follower(backend, horizon=4), np.array([0.0, 24.0])
    state = advance(state, plants.step(controller, state, lower={"pedal": [-4, -1, -1, -4]}))
    # The speed limit is too late, and asks for all the braking that the pedal's bound allows.
    for lower, expected in ((-0.5, -1.0), (-2.0, -2.0), (-INF, -4.0)):
        own = pickle.loads(pickle.dumps(controller))
        result = plants.step(own, state, upper={"speed": 5.0}, lower={"pedal": [lower, -4.0]})
        assert (result.guaranteed, result.limits_kept) == (True, False)
        assert expected - 1e-8 <= result.input[0] <= max(expected, lower) + 1e-8


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_band_that_jumps_past_the_old_one_is_reached_at_full_power(backend):
    limits = sh.Mode(sh.Polytope(lower=5, upper=30), sh.Polytope(lower=0, upper=1))
    room = sh.System(sh.Dynamics(A=0.95, B=1.0, c=0.5), limits, states=["T"])
    options = {"moving_limits": ["T"], "cost": {"input_weight": 1.0}, "backend": backend}
    controller, path = Controller(room, compute_sets(room), **options), [16.0]
    for low, high in [(15, 18)] * 10 + [(20, 24)] * 12:
        result = controller.step([path[-1]], lower={"T": low}, upper={"T": high})
        path.append(0.95 * path[-1] + result.input[0] + 0.5)
        assert result.guaranteed
    # At full power the room's distance from 30 shrinks by 0.95 in a step.
    assert path[10:] == pytest.approx(np.minimum(30 - (30 - path[10]) * 0.95 ** np.arange(13), 20), abs=1e-6)
    assert result.limits_kept


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_half_space_that_turns_stays_until_it_is_switched_off(backend):
    controller, state = follower(backend, horizon=4), [0.0, 10.0]
    assert plants.step(controller, state, half_spaces=([0.0, -1.0], [-9.5, -9.5, INF])).limits_kept
    late = {"upper": {"speed": 2.0}}
    # Half a second of braking at 1 m/s^2 takes the lorry to 9.5 m/s.
    turned = plants.step(controller, state, half_spaces=([1.0, 0.0], 1e3), **late)
    assert turned.input == pytest.approx(-1.0, abs=1e-6)
    assert plants.step(controller, state, half_spaces=([1.0, 0.0], INF), **late).input == pytest.approx(-4.0)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("preview", [1, 6])
def test_a_power_cut_that_cannot_last_is_kept_over_the_plan(backend, preview):
    limits = sh.Mode(sh.Polytope(lower=20, upper=70), sh.Polytope(lower=0, upper=3))
    boiler = sh.System(sh.Dynamics(A=0.98, B=5.0, c=0.3), limits, states=["water"], inputs=["heat"])
    options = {"moving_limits": ["heat"], "horizon": 6, "preview": preview, "backend": backend}
    controller = Controller(boiler, compute_sets(boiler), cost={"state_reference": 65}, **options)
    result = controller.step([50.0], upper={"heat": 0.0})
    assert (result.status, result.guaranteed, result.limits_kept) == ("solved", True, False)
    assert result.inputs == pytest.approx(np.zeros((6, 1)), abs=1e-9)
    assert result.fault == "the moving limit on heat is kept over the plan, but cannot be kept for ever"


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("backup", [None, 0])
def test_a_power_cut_at_the_end_of_the_view_brings_no_heating_in_advance(backend, backup):
    limits = sh.Mode(sh.Polytope(lower=20, upper=70), sh.Polytope(lower=0, upper=3))
    boiler = sh.System(sh.Dynamics(A=0.98, B=5.0, c=0.3), limits, states=["water"], inputs=["heat"])
    options = {"moving_limits": ["water", "heat"], "horizon": 6, "backup": backup, "backend": backend}
    controller = Controller(
        boiler, compute_sets(boiler), cost={"state_reference": 50, "state_weight": 1}, **options
    )
    result = controller.step([50.0], lower={"water": 30}, upper={"heat": [3] * 6 + [0]})
    # This input holds the water at its reference.
    assert result.inputs == pytest.approx(np.full((6, 1), 0.14), abs=1e-6)
    assert result.fault.startswith("the moving limit on heat is kept over the plan")


@pytest.mark.filterwarnings("ignore:.*using polytopes")
@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("least", [0.0, -7.0])
def test_a_store_may_be_unplugged_for_ever(backend, least):
    limits = sh.Mode(sh.Polytope(lower=0, upper=60), sh.Polytope(lower=least, upper=7))
    car = sh.System(sh.Dynamics(A=1, B=0.9), limits, states=["level"], inputs=["flow"])
    options = {"moving_limits": ["level", "flow"], "cost": {"input_weight": 1}, "backend": backend}
    controller, level = Controller(car, compute_sets(car), horizon=12, **options), 12.0
    for k in range(14):
        gone = np.arange(k, 30) >= 10
        lower = {"level": 48.0 * gone[1:], "flow": least * ~gone}
        # From the departure on there is no solver either.
        controller.deadline = 1e-9 if gone[0] else None
        result = controller.step([level], lower=lower, upper={"flow": 7.0 * ~gone})
        assert (result.guaranteed, result.limits_kept) == (True, True)
        # The least effort spreads the 36 evenly over the ten steps.
        assert result.input[0] == (0.0 if gone[0] else pytest.approx(4.0))
        level += 0.9 * result.input[0]


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("least", [-9.0, 0.0])
def test_bounds_may_meet_under_a_disturbance_that_is_forecast(backend, least):
    load = sh.Dynamics(A=1, B=1, G=-1, disturbance=sh.Polytope(lower=0.5, upper=2))
    battery = sh.System(load, sh.Mode(sh.Polytope(lower=1, upper=13), sh.Polytope(lower=least, upper=9)))
    options = {"moving_limits": ["u1"], "cost": {"input_weight": 1}, "backend": backend}
    controller, level = Controller(battery, compute_sets(battery), horizon=12, **options), 2.0
    for k in range(10):
        plugged = ~np.isin(np.arange(k, k + 12), [4, 5, 6])
        bounds = {"lower": {"u1": least * plugged}, "upper": {"u1": 9.0 * plugged}}
        result = controller.step([level], forecast=np.ones(12), **bounds)
        assert (result.status, result.guaranteed, result.limits_kept) == ("solved", True, True)
        assert plugged[0] or result.input[0] == 0.0
        level += result.input[0] - 1
        assert level >= 1 - 1e-8


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_limit_at_the_end_of_the_view_costs_nothing_by_default(backend):
    """The pump is curtailed from the plan's last step on, which no plan need prepare for."""
    tanks = sh.Dynamics([[-0.05, 0], [0.05, -0.04]], [0.02, 0], continuous=True)
    limits = sh.Mode(sh.Polytope(lower=0, upper=[1, 1]), sh.Polytope(lower=0, upper=4))
    system = sh.System(tanks, limits, dt=2.0)
    cost = {"state_weight": [0, 1], "state_reference": [0, 0.8], "input_weight": 1e-4}
    options = {"moving_limits": ["u1"], "horizon": 10, "cost": cost, "backend": backend}
    safe, unbacked = (
        Controller(system, compute_sets(system), **options, **own) for own in ({}, {"backup": 0})
    )
    plans = [
        own.step([0.64, 0.8], upper={"u1": [4] * 9 + [0.4]})
        for own in (Controller(system, **options), safe, unbacked)
    ]
    assert (plans[1].guaranteed, plans[1].limits_kept) == (True, True)
    assert plans[1].inputs == pytest.approx(plans[0].inputs, abs=1e-4)
    assert not plans[2].limits_kept


@pytest.mark.parametrize("backend", BACKENDS)
def test_an_entry_far_past_the_horizon_counts(backend):
    ahead = np.append(np.full(500, INF), 50.0)
    assert not plants.step(follower(backend), [0.0, 24.0], upper={"position": ahead}).limits_kept
    assert not plants.step(follower(backend), [0.0, 24.0], half_spaces=([1.0, 0.0], ahead)).limits_kept


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("size", [1e-320, 1e-170, 1e-30, 1e19, 1e160, 1e300])
def test_a_half_space_means_the_same_at_any_length(backend, size):
    """From 24 m/s the lorry stops in 72 m."""

    def step(normal, limit):
        return plants.step(follower(backend), [-100.0, 24.0], half_spaces=([normal, 0.0], limit))

    for wall, kept in ((64.0, True), (-32.0, False)):
        result = step(size, size * wall)
        assert (result.guaranteed, result.limits_kept) == (True, kept)
        assert result.input == pytest.approx(step(1.0, wall).input, abs=1e-6)


@pytest.mark.parametrize("backend", BACKENDS)
def test_the_limit_of_a_half_space_may_be_endless_beside_its_normal(backend):
    for normal, limit, kept in (
        (1e-170, 1.0, True),
        (1e-170, -1.0, False),
        (5.0, 1e20, True),
        (0.0, -1.0, False),
    ):
        result = plants.step(follower(backend), [0.0, 10.0], half_spaces=([normal, 0.0], limit))
        assert (result.guaranteed, result.limits_kept) == (True, kept)


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_moving_limit_allows_for_as_much_error_of_the_estimate_as_a_declared_one(backend):
    """That includes what a missed measurement may have left in a step that is guaranteed."""
    dynamics = {name: sh.Dynamics([[a]], [[0.5]]) for name, a in (("slow", 0.9), ("fast", 0.7))}
    sensors = {"measured": ["x1"], "noise": 0.02, "start_error": 0.02}
    sets = compute_sets(sh.System(dynamics, sh.Mode(plants.box([2]), plants.box([1])), sensors=sensors))
    options = {"cost": {"state_reference": 2.0, "state_weight": 1.0}, "moving_limits": ["x1"], "horizon": 2}
    controller = Controller(sets.system, sets, backend=backend, **options)
    controller.reset(state=[0.9])
    result = controller.step([0.9], "only", ["slow"] * 2, upper={"x1": [1.0, INF]})
    plant = controller.design.space.plant
    declared_margin = 2 - plant.system.modes["only"].state.h[0]
    correction = np.abs(plant.system.edges["only", "slow"].G).sum()
    assert result.states[1, 0] == pytest.approx(1 - declared_margin - correction, abs=1e-8)


@pytest.mark.parametrize("backend", BACKENDS)
def test_bounds_that_meet_fix_an_input_exactly(backend):
    fixed = {"lower": {"pedal": [0.3, -4.0]}, "upper": {"pedal": [0.3, 1.0]}}
    for given, expected in ((fixed, 0.3), ({"upper": {"pedal": [-4.0, 1.0]}}, -4.0)):
        result = plants.step(follower(backend), [0.0, 10.0], **given)
        assert (result.limits_kept, result.input[0]) == (True, expected)


@pytest.mark.parametrize("backend", BACKENDS)
def test_accepted_limits_that_a_jump_puts_out_of_reach_are_given_up_openly(backend):
    controller = follower(backend)
    assert plants.step(controller, [0.0, 24.0], upper={"position": 100.0}).limits_kept
    result = plants.step(controller, [90.0, 24.0], upper={"position": 100.0})
    assert (result.guaranteed, result.limits_kept) == (False, False)
    # The bound holds exactly, but a solver reaches it only as closely as any optimum.
    assert -4.0 <= result.input[0] <= -4.0 + 1e-8
    assert "earlier limits may be lost" in result.fault


def test_classical_mpc_keeps_the_limits_within_its_horizon_alone():
    classical = Controller(lorry().system, horizon=2, moving_limits=["position"])
    assert plants.step(classical, [0.0, 24.0], upper={"position": 22.1}).limits_kept
    assert not plants.step(classical, [0.0, 24.0], upper={"position": 21.9}).limits_kept


def test_a_filter_passes_on_what_keeps_the_limits():
    guard = SafetyFilter(lorry().system, lorry(), horizon=1, moving_limits=["speed"])
    assert plants.step(guard, [0.0, 10.0], [0.7], upper={"speed": 10.4}).input == 0.7
    assert plants.step(guard, [0.0, 10.0], [0.9], upper={"speed": 10.4}).input == pytest.approx(0.8)


def test_a_tube_is_made_thin_along_a_limit_that_moves():
    """A disturbance moves the level by 1 in a step, so no feedback holds it within less than that."""
    dynamics = sh.Dynamics([[0.99]], [[1.0]], G=[[1.0]], disturbance=plants.box([1.0]))
    system = sh.System(dynamics, sh.Mode(plants.box([100.0]), plants.box([1.3])), states=["level"])
    controller = Controller(system, compute_sets(system), horizon=3, moving_limits=["level"])
    for width, kept in ((1.5, True), (0.99, False)):
        assert (
            plants.step(controller, [0.0], lower={"level": -width}, upper={"level": width}).limits_kept
            == kept
        )


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"upper": {"sped": 1.0}}, "upper: unknown state, input or output 'sped'"),
        ({"upper": {"position": 1.0}}, 'upper.position: is not declared as moving; add "position"'),
        ({"lower": {"speed": np.array([1.0, np.nan])}}, "lower.speed: is nan at entry 1"),
        ({"upper": {"speed": -INF}}, "upper.speed: is -inf at entry 0; inf stands for no bound"),
        ({"lower": {"speed": 3.0}, "upper": {"speed": np.arange(30.0, 0, -1)}}, "is 3 at entry 28, above"),
        ({"upper": {"speed": []}}, "upper.speed: is"),
        ({"upper": [1.0, 2.0]}, "upper: expected a mapping from names"),
        ({"price": {"pedal": INF}}, "price.pedal: is inf at entry 0; it must be finite"),
        ({"reference": {"speed": np.nan}}, "reference.speed: is nan"),
        ({"half_spaces": (np.eye(2), [1.0, 1.0])}, "set controller.half_spaces = 2"),
        ({"half_spaces": (np.ones((1, 1, 2)), np.full((1, 1), np.nan))}, "half_spaces.h: has NaN"),
        (
            {"half_spaces": (np.arange(6.0).reshape(3, 1, 2), np.ones((3, 1)))},
            "changes after the horizon of 2",
        ),
        ({"half_spaces": ([1.0], 1.0)}, "half_spaces.H: is"),
    ],
)
def test_a_wrong_call_says_why_and_changes_nothing(backend, given, message):
    controller = follower(backend, moving_limits=["speed"])
    plants.step(controller, [0.0, 10.0], lower={"speed": [10.0, 10.0, 0.0]})
    before = pickle.dumps(controller._engine.__reduce__()[2])
    with pytest.raises(sh.InputError, match=re.escape(message)):
        plants.step(controller, [5.0, 10.0], **given)
    assert pickle.dumps(controller._engine.__reduce__()[2]) == before
