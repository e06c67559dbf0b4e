"""The observer's bounds, against closed forms and against adversaries that run the true plant."""

from functools import cache
from itertools import product

import numpy as np
import pytest
from scipy.optimize import linprog

import safehorizon as sh
from safehorizon.certificate.observer.error_bounds import ErrorSet, ErrorStep
from safehorizon.core.augmentation import augmented
from safehorizon.model.dynamics import disturbance_box
from safehorizon.model.system import edges_of
from safehorizon.offline import compute_sets
from safehorizon.offline.gains.observer import observed_plant

SPEEDOMETER = {"measured": ["v0"], "noise": 0.05}
UNIT = sh.Polytope(lower=-1, upper=1)


@cache
def observed(system):
    return observed_plant(augmented(system))


def cart(sensors, dynamics=None, limit=5.0, **more):
    dynamics = dynamics or rolling()
    mode = sh.Mode(sh.Polytope(lower=-limit, upper=limit), UNIT)
    return sh.System(dynamics, mode, dt=0.2, states=["position", "speed"], sensors=sensors, **more)


def rolling(drag=0.0, **more):
    wind = sh.Polytope(lower=-0.1, upper=0.3)
    return sh.Dynamics([[0, 1], [0, -drag]], [0, 1], G=[0, 1], disturbance=wind, continuous=True, **more)


def worst_error(system, path, row):
    """The largest error along a row after a path, from the signs of the impulse response."""
    observer, sensors, n = observed(system).observer, system.sensors, len(row)
    total = 0.0
    for edge in reversed(path):
        gain = observer.gain(edge)[:n]
        kept = np.eye(n) - gain @ observer.C[:, :n]
        total += np.abs(row @ kept @ edge.G).sum() + np.abs(row @ gain) @ sensors.noise
        row = row @ kept @ edge.A
    return total + np.abs(row) @ sensors.start_error


def explained(edge, x, u, after):
    """Tell whether some convex combination of a core edge's models and some w in its box give the step."""
    count, width = len(edge.models), edge.G.shape[1]
    ends = np.column_stack([model.A @ x + model.B @ u + model.c - after for model in edge.models])
    weights = np.repeat(np.eye(count), width, axis=0)
    found = linprog(
        np.zeros(count * (1 + width)),
        np.block([[-weights, np.eye(len(weights))], [-weights, -np.eye(len(weights))]]),
        np.zeros(2 * len(weights)),
        np.vstack([np.hstack([ends, *(m.G for m in edge.models)]), np.arange(count * (1 + width)) < count]),
        np.eye(len(x) + 1)[-1],
        bounds=(None, None),
    )
    return found.status == 0


def test_scalar_error_has_its_closed_form():
    step = ErrorStep(np.array([[-0.8]]), np.zeros((1, 1)), np.array([[[0.1, 0.2]]]), *np.zeros((2, 1), int))
    assert ErrorSet([step], np.zeros(1), np.eye(1)).extent(np.eye(1)) == pytest.approx(0.3 / 0.2, rel=1e-8)
    assert ErrorSet([step], np.full(1, 2.0), np.eye(1)).extent(np.eye(1)) == pytest.approx(2.0, rel=1e-8)


def test_the_tail_counts_where_the_sum_is_cut_short():
    step = ErrorStep(np.array([[0.9999]]), np.zeros((1, 1)), np.ones((1, 1, 1)), *np.zeros((2, 1), int))
    assert 1e4 <= ErrorSet([step], np.zeros(1), np.eye(1)).support(np.eye(1))[0] < 1.001e4


def test_stable_steps_that_are_unstable_in_turn_prove_nothing():
    shear = np.array([[0.5, 2.0], [0.0, 0.5]])
    loop = np.zeros((2, 1), int)
    steps = [ErrorStep(M, np.zeros((1, 2)), np.eye(2)[None], *loop) for M in (shear, shear.T)]
    assert ErrorSet(steps[:1], np.zeros(2), np.eye(2)).proved
    assert not ErrorSet(steps, np.zeros(2), np.eye(2)).proved


@pytest.mark.parametrize("start_error", [0.0, 0.4])
def test_the_bound_is_the_worst_error(start_error):
    system = cart({"measured": ["position"], "noise": 0.02, "start_error": start_error})
    core = observed(system)
    for row, bound in zip(np.eye(2), core.observer.error_bound, strict=True):
        worst = max(worst_error(system, edges_of(system) * steps, row) for steps in (*range(40), 600))
        assert worst <= bound < 1.001 * worst
    margin = 5 - core.system.modes["only"].state.h
    assert (margin >= np.tile(core.observer.error_bound, 2)).all()
    assert (margin < 1.03 * np.tile(core.observer.error_bound, 2) + 2e-3).all()


def test_the_bound_holds_along_every_path():
    system = cart({"measured": ["position"], "noise": 0.02}, {"ice": rolling(), "sand": rolling(4.0)})
    paths = [list(turns) * 8 for turns in product(edges_of(system), repeat=5)]
    for row, bound in zip(np.eye(2), observed(system).observer.error_bound, strict=True):
        worst = max(worst_error(system, path, row) for path in paths)
        assert worst <= bound < 1.3 * worst


def test_sensors_that_switching_can_blind_are_refused():
    # Each step alone shows the second state to the sensor, but in turn they hide it while it grows.
    dynamics = {"left": sh.Dynamics([[0, 1, 0], [0, 0, 2], [2, 0, 0]], [1, 1, 1])}
    dynamics["right"] = sh.Dynamics([[0, 0, 1], [2, 0, 0], [0, 2, 0]], [1, 1, 1])
    mode, sensors = sh.Mode(UNIT, UNIT), {"measured": ["x1"], "noise": 0.001}
    assert observed(sh.System(dynamics["left"], mode, sensors=sensors)).observer.error_bound.max() < 0.1
    with pytest.raises(sh.InputError, match=r"sensors\.measured: .* along every path"):
        compute_sets(sh.System(dynamics, mode, sensors=sensors))


def test_a_step_that_is_never_repeated_need_not_be_observable():
    dynamics = {"run": rolling(), "kick": sh.Dynamics([[1, 0], [0, 1.5]], [0, 0.2])}
    box = sh.Mode(sh.Polytope(lower=-5, upper=5), UNIT)
    steps = [sh.Transition("a", "a", "", "run"), sh.Transition("a", "b", "", "kick")]
    steps.append(sh.Transition("b", "a", "", "run"))
    system = sh.System(
        dynamics, {"a": box, "b": box}, steps, dt=0.2, sensors={"measured": ["x1"], "noise": 0.01}
    )
    worst = worst_error(system, edges_of(system)[1:] * 30 + edges_of(system)[1:2], np.array([0.0, 1.0]))
    assert worst <= observed(system).observer.error_bound[1] < 2 * worst


@pytest.mark.parametrize(("mass", "delay"), [(750, 0), (1500, 0), (1130, 1)])
def test_a_loaded_truck_stays_within_the_bounds_and_the_core_explains_it(mass, delay):
    system = sh.truck(max_grade=0.02, trailer_mass_range=[750, 1500], sensors=SPEEDOMETER, input_delay=delay)
    core, plant = observed(system), edges_of(sh.truck(max_grade=0.02, trailer_mass=mass))[0]
    observer, edge, rng = core.observer, edges_of(core.system)[0], np.random.default_rng(mass)
    x, acting, largest = np.array([0.0, 20.0, 20.0]), np.zeros(1), 0.0
    estimate = core.initial(x)
    for step in range(150):
        if step % 5 == 0:
            u, w, noise = np.array([4.0 if x[1] < 20 else -4.0]), *rng.choice([-1.0, 1.0], (2, 1))
        assert (observer.trusted.H @ np.append(estimate, u) <= observer.trusted.h + 1e-12).all()
        x, acting = plant.A @ x + plant.B @ (acting if delay else u) + plant.G @ w, u
        predicted = edge.A @ estimate + edge.B @ u + edge.c
        after = predicted + observer.gain(edge) @ (x[1] + 0.05 * noise - observer.C @ predicted)
        assert step % 3 or explained(edge, estimate, u, after)
        estimate = after
        largest = np.maximum(largest, np.abs(x - estimate[:3]) / observer.error_bound)
    assert (largest <= 1).all()
    assert largest[1] > 0.6


def test_the_worst_innovation_reaches_the_box():
    system = sh.truck(max_grade=0.02, sensors=SPEEDOMETER)
    edge = edges_of(system)[0]
    worst = worst_error(system, [edge] * 100, edge.A[1]) + 0.05
    lower, upper = disturbance_box(edges_of(observed(system).system)[0].dynamics)
    assert (lower[0], upper[0]) == (-0.02, 0.02)
    assert worst <= upper[1] < 1.03 * worst


def test_the_middle_of_the_box_is_predicted_once():
    system = cart({"measured": ["position"], "noise": 0.02})
    assert edges_of(observed(system).system)[0].c == pytest.approx([0.1 * 0.2**2 / 2, 0.1 * 0.2])


def test_missed_measurements():
    system = cart({"measured": ["position"], "noise": 0.02})
    observer, edge = observed(system).observer, edges_of(system)[0]
    recovery, gain = observer.recovery, observer.gain(edge)
    # The error is linear in the disturbances so far, so its worst case is the sum of their sizes.
    disturbances, excess, outgrown = np.zeros((2, 0)), 0.0, False
    for step in range(300):
        disturbances = np.hstack([edge.A @ disturbances, edge.G])
        if step in (40, 41, 42, 50):
            excess = recovery.growth * excess + recovery.jump
        else:
            disturbances, excess = (
                np.hstack([disturbances - gain @ observer.C @ disturbances, 0.02 * gain]),
                recovery.decay * excess,
            )
        worst = np.abs(disturbances).sum(axis=1)
        assert (worst <= observer.error_bound + excess * recovery.spread).all()
        outgrown |= (worst > 1.2 * observer.error_bound).any()
    assert outgrown
    assert excess < recovery.allowed


def test_output_limits_are_tightened_and_outputs_can_be_measured():
    outputs = {"names": ["ahead", "effort"], "C": [[1, 1], [0, 1]], "D": [[0], [2]]}
    mode = sh.Mode(sh.Polytope(lower=-5, upper=5), UNIT, output=sh.Polytope(upper=[3, 4]))
    system = sh.System(
        rolling(), mode, dt=0.2, outputs=outputs, sensors={"measured": ["ahead"], "noise": 0.1}
    )
    core, path = observed(system).system.modes["only"], edges_of(system) * 600
    assert 3 - core.state.h[-1] == pytest.approx(1.01 * worst_error(system, path, np.ones(2)), rel=0.02)
    assert 4 - core.joint.h[0] == pytest.approx(1.01 * worst_error(system, path, np.eye(2)[1]), rel=0.02)


def test_units_do_not_matter():
    def bound(unit):
        wind = sh.Polytope(lower=-0.1, upper=0.1)
        dynamics = sh.Dynamics([[1, 0.2 * unit], [0, 1]], [0, 0.2], G=[0, 0.2], disturbance=wind)
        mode = sh.Mode(sh.Polytope(lower=[-5 * unit, -2], upper=[5 * unit, 2]), UNIT)
        system = sh.System(dynamics, mode, sensors={"measured": ["x1"], "noise": 0.02 * unit})
        return observed(system).observer.error_bound / [unit, 1]

    assert bound(1e6) == pytest.approx(bound(1e-4), rel=1e-6)


def test_an_unobservable_direction_is_named_and_the_advice_works():
    with pytest.raises(
        sh.InputError, match=r"sensors.measured: .*direction position,.*measure position as well"
    ):
        compute_sets(cart({"measured": ["speed"], "noise": 0.1}))
    assert observed(cart({"measured": ["speed", "position"], "noise": 0.1})).observer.error_bound.max() < 0.2
    with pytest.raises(sh.InputError, match=r"direction v0 \+ v1,"):
        compute_sets(sh.truck(sensors={"measured": ["d1"]}))


def test_an_unobservable_direction_may_die_out():
    dynamics = sh.Dynamics(
        [[1, 0], [0, 0.5]], [1, 1], G=[0, 1], disturbance=sh.Polytope(lower=-0.1, upper=0.1)
    )
    bound = observed(cart({"measured": ["position"]}, dynamics)).observer.error_bound
    assert bound == pytest.approx([0, 0.2], abs=1e-6)


@pytest.mark.parametrize("key", ["noise", "start_error"])
def test_what_leaves_no_margin_is_named(key):
    sensors = {"measured": ["position"], "noise": 0.01}
    with pytest.raises(sh.InputError, match=f"sensors.{key}: leaves no margin: .* across position <= 5"):
        compute_sets(cart(sensors | {key: 6.0}))
    assert observed(cart(sensors | {key: 0.5})).observer.error_bound.max() < 5
