"""Closed loops under a tube with a nominal terminal set, against a plant that is simulated here."""

import pickle
from collections import Counter
from itertools import pairwise

import numpy as np
import pytest

import safehorizon as sh
from online.tube_plants import DRAWS, box, sets_of
from safehorizon.model.dynamics import disturbance_box
from safehorizon.offline import compute_sets
from safehorizon.online import Controller, SafetyFilter
from safehorizon.online.backends.clarabel_backend import ClarabelBackend
from safehorizon.plants.truck import distance
from safehorizon.sim import simulate, stress

INF = np.inf
COST = {"state_weight": 1.0, "input_weight": 1e-2}


def drive(steppers, rng, steps, failing):
    """Chase aims that are out of reach, with forecasts that come and go. Return the first's outcomes.

    Every stepper drives a plant of its own through the same events, and must agree with the first.
    """
    system, horizon, seen = steppers[0].design.system, steppers[0].horizon, Counter()
    flips = np.cumsum(rng.random((steps + horizon + 1, 4)) < 0.1, axis=0) % 2
    names = [("calm", "rough")[flip] for flip in flips[:, 0]]
    boxes = [disturbance_box(system.dynamics[name]) for name in names[1:]]
    w = np.array([np.where(flip[1:3], *ends) for flip, ends in zip(flips, boxes, strict=False)])
    states = [np.full(2, 0.01 * bool(system.sensors)) for _ in steppers]
    chosen = [[0.0, 0.0] for _ in steppers]
    for stepper in steppers:
        stepper.reset(state=[0, 0])
    for k in range(steps):
        if k % 25 == 0:
            aim, known = 6 * rng.normal(size=2), rng.integers(horizon + 1) * rng.integers(2)
        dynamics, limits = system.dynamics[names[k + 1]], system.modes[names[k + 1]]
        forecast = np.where(np.arange(horizon)[:, None] < known, w[k : k + horizon], np.nan)
        forecast[0] = np.where(dynamics.measured, w[k], forecast[0])
        asked = aim * (np.nan if rng.random() < failing else 1.0)
        model = (dynamics, *dynamics.models)[rng.integers(1 + len(dynamics.models))]
        for i, (stepper, x) in enumerate(zip(steppers, states, strict=True)):
            given = {"wanted": asked[:1]} if isinstance(stepper, SafetyFilter) else {"reference": asked}
            reading = x[:1] + 0.01 * (-1) ** flips[k, 3] if system.sensors else x
            result = stepper.step(reading, names[k], names[k + 1 :][:horizon], forecast=forecast, **given)
            assert (result.guaranteed, result.as_expected, result.fault) == (True, True, ""), (k, result)
            assert (np.abs(result.estimate - x) <= result.error_bound + 1e-12).all()
            chosen[i].append(result.input[0])
            states[i] = model.A @ x + model.B[:, 0] * chosen[i][-1 - system.input_delay[0]] + model.G @ w[k]
            assert (limits.state.H @ states[i] <= limits.state.h + 1e-10).all()
            if i == 0:
                seen[result.solver] += 1
                first = result
            np.testing.assert_allclose(result.states, first.states, atol=2e-4, err_msg=str(k))
    return seen


@pytest.mark.filterwarnings("ignore:No input can change")
@pytest.mark.parametrize("draw", DRAWS, ids=str)
def test_the_guarantee_lasts_and_the_solver_always_has_a_plan(draw):
    sets, rng = sets_of(draw), np.random.default_rng(draw.seed)
    assert not sets.robust
    for horizon, failing, steps in ((1, 0.0, 300), (3, 0.6, 300), (12, 0.0, 2000), (12, 0.95, 300)):
        controller = Controller(sets.system, sets, horizon=horizon, cost=COST)
        assert controller.design.tables.sizes.directions
        seen = drive([controller], rng, steps, failing)
        assert seen["solved"] >= 0.995 * (steps - seen["skipped"]) > 0, seen
    drive([SafetyFilter(sets.system, sets, horizon=4)], rng, 300, 0.2)
    for options in ({"membership": "every"}, {"sliding": False}, {"preview": 2}):
        drive([Controller(sets.system, sets, horizon=5, cost=COST, **options)], rng, 150, 0.2)


@pytest.mark.parametrize("draw", [DRAWS[1], DRAWS[5], DRAWS[7]], ids=str)
def test_a_library_agrees_with_the_core_also_from_the_last_plans_nominal_state(draw):
    sets, starts = sets_of(draw), []

    class Watched(ClarabelBackend):
        def solve(self, seconds):
            outcome, plan = super().solve(seconds)
            starts.append((outcome, self._program.b[: self._program.sizes.n].tolist()))
            return outcome, plan

    both = [Controller(sets.system, sets, horizon=2, cost=COST, backend=own) for own in ("native", Watched)]
    drive(both, np.random.default_rng(draw.seed), 120, 0.0)
    # No plan starts from the estimate, and the next solve finds one from another state.
    assert any((a[0], b[0]) == ("infeasible", "solved") and a[1] != b[1] for a, b in pairwise(starts))


@pytest.mark.parametrize("backend", ["native", "clarabel"])
def test_a_copy_goes_on_in_the_same_tube(backend):
    sets = sets_of(DRAWS[3])
    controller = Controller(sets.system, sets, horizon=4, cost=COST, backend=backend)
    controller.reset(state=[0, 0])
    inputs = []
    for k in range(6):
        steppers = [pickle.loads(pickle.dumps(controller)), controller]
        reference = [np.nan if k else 3.0, 0]
        reading = [0.005 + (controller.last if k else 0.0)]
        results = [own.step(reading, "calm", ["calm"] * 4, reference=reference) for own in steppers]
        controller.last = results[1].states[1, 0]
        assert results[0].input == results[1].input
        inputs.append(results[0].status)
    assert inputs == ["solved", *["previous_plan"] * 3, "law", "law"]


@pytest.mark.parametrize(("backend", "steps"), [("native", 3000), ("clarabel", 100)])
@pytest.mark.parametrize("draw", [DRAWS[0], DRAWS[4], DRAWS[7]], ids=str)
def test_with_sets_at_every_step_only_the_first_signal_must_come_true(draw, backend, steps):
    sets, rng = sets_of(draw), np.random.default_rng(0)
    system, x, mode = sets.system, np.zeros(2), "calm"
    controller = Controller(system, sets, horizon=5, cost=COST, membership="every", backend=backend)
    controller.reset(state=x)
    for k in range(steps):
        if k % 25 == 0:
            aim = 6 * rng.normal(size=2)
        if k % 8 == 0:
            signs = rng.integers(2, size=3)
        signals = list(rng.choice(["calm", "rough"], 5))
        dynamics = system.dynamics[signals[0]]
        w = np.where(signs[:2], *disturbance_box(dynamics))
        reading = x[:1] + 0.01 * (-1) ** signs[2] if system.sensors else x
        forecast = [np.where(dynamics.measured, w, np.nan)]
        reference = aim * (np.nan if rng.random() < 0.3 else 1.0)
        result = controller.step(reading, mode, signals, forecast=forecast, reference=reference)
        x, mode = dynamics.A @ x + dynamics.B @ result.input + dynamics.G @ w, signals[0]
        assert result.guaranteed, k
        assert (system.modes[mode].state.H @ x <= system.modes[mode].state.h + 1e-10).all()


@pytest.mark.parametrize("length", [20, 1000, 1e5])
def test_a_disturbed_cart_comes_as_near_a_wall_as_its_tube_allows(length):
    cart = sh.Dynamics([[0, 1], [0, 0]], [0, 1], G=[0, 1], disturbance=box(0.1), continuous=True)
    system = sh.System(cart, sh.Mode(sh.Polytope(lower=[0, -3], upper=[length, 3]), box(1)), dt=0.1)
    cost = {"state_weight": [1, 0.1], "input_weight": 0.1, "state_reference": [length, 0]}
    scenario = {"start": [length - 10, 0], "duration": 30, "disturbance": "none"}
    problem, sets = sh.Problem(system, controller={"cost": cost}, scenario=scenario), compute_sets(system)
    run, tube = simulate(problem, sets), Controller(problem, sets).design.space.tube
    assert (run.failure, run.fallbacks) == (None, 0)
    assert 0 < length - run.states[-1, 0] <= tube.largest(np.eye(3)[:1])[0] < 0.05


def test_a_start_that_only_the_robust_sets_can_take_is_accepted():
    """Behind a car of unknown speed the tube is long, and three seconds do not open the gap that far."""
    A, speeds = [[0, -1, 0], [0, 0, 1], [0, 0, -2.5]], sh.Polytope(lower=22, upper=28)
    following = sh.Dynamics(A, [0, 0, 2.5], G=[1, 0, 0], disturbance=speeds, continuous=True)
    road = sh.Mode(sh.Polytope([[-1, 1.5, 0]], [-8], lower=[-INF, 0, -INF]), sh.Polytope(lower=-3, upper=2))
    cost = {"state_weight": [0, 1, 0], "input_weight": 0.1, "state_reference": [0, 27, 0]}
    scenario = {"start": [40, 18, 0], "duration": 20, "disturbance": "extreme"}
    problem = sh.Problem(
        sh.System(following, road, dt=0.1), controller={"horizon": 30, "cost": cost}, scenario=scenario
    )
    run = simulate(problem, sets := compute_sets(problem))
    assert (run.failure, run.fallbacks, sets.robust) == (None, 0, True)


def test_a_noisy_pendulum_that_a_plain_regulator_holds_has_sets():
    A = [[0, 1, 0, 0], [0, -8, 9, 0], [0, 0, 0, 1], [0, -16, 36, 0]]
    dynamics = sh.Dynamics(A, [0, 80, 0, 160], G=[0, 1, 0, 0], disturbance=box(4), continuous=True)
    sensors = {"measured": ["x1", "x3"], "noise": [0.08, 0.01]}
    system = sh.System(dynamics, sh.Mode(box([INF] * 4), box(2)), dt=0.01, sensors=sensors)
    scenario = {"start": 0, "duration": 5, "disturbance": "extreme", "noise": "extreme"}
    problem = sh.Problem(system, controller={"horizon": 20}, scenario=scenario)
    run = simulate(problem, compute_sets(problem))
    assert (run.failure, run.fallbacks) == (None, 0)


def battery(measured, **scenario):
    dynamics = sh.Dynamics(1, 1, G=-1, disturbance=box(4), measured=measured)
    system = sh.System(dynamics, sh.Mode(sh.Polytope(lower=1, upper=8), box(10)))
    scenario = {"start": [4], "duration": 30, "disturbance": "extreme"} | scenario
    return sh.Problem(system, controller={"horizon": 6, "cost": {"input_weight": 1}}, scenario=scenario)


def test_the_advice_to_measure_a_forecast_load_works():
    with pytest.raises(
        sh.NoSetsError, match=r"There are sets with dynamics.step.disturbance.measured = true"
    ):
        compute_sets(battery(False, forecast=6))
    for forecast in (0, 6):
        problem = battery(True, forecast=forecast)
        run = simulate(problem, compute_sets(problem))
        assert (run.failure, run.fallbacks, run.first_unexpected) == (None, 0, None)
    result = stress(battery(True), 30, steps=40, solver_failures=0.5, workers=1)
    assert (result.safe.failed_runs, result.safe.fallbacks) == (0, 0)


@pytest.mark.parametrize("backend", ["native", "clarabel"])
@pytest.mark.parametrize("forecast", [None, [np.nan], [np.nan, 1.0]])
def test_a_step_that_lacks_the_measured_disturbance_is_not_guaranteed(backend, forecast):
    problem = battery(True)
    controller = Controller(problem, compute_sets(problem), backend=backend)
    result = controller.step([4], "only", ["step"] * 6, forecast=forecast)
    assert not result.guaranteed
    assert "measured disturbance" in result.fault
    assert controller.step([4], "only", ["step"] * 6, forecast=[1.0]).guaranteed


@pytest.mark.parametrize(
    ("name", "changes", "least"),
    [
        ("truck-grade", {}, [915, 942, 984, 1090, 1119]),
        (
            "truck-grade",
            {"sensors": {"measured": ["v0"], "noise": 0.05}, "scenario.noise": "extreme"},
            [905, 932, 972, 1072, 1102],
        ),
        ("truck-real", {}, [875, 898, 920, 980, 1000]),
    ],
)
def test_an_uncertain_truck_gains_from_its_horizon(name, changes, least):
    problem = sh.example_problem(name, changes)
    sets = compute_sets(problem)
    runs = [simulate(problem, sets, horizon=horizon) for horizon in (1, 3, 8, 23, 33)]
    assert [(run.failure, run.fallbacks) for run in runs] == [(None, 0)] * 5
    assert (np.array([distance(problem.system, run.states) for run in runs]) >= least).all()


def test_an_observer_under_switching_and_models_keeps_the_guarantee_and_regains_it():
    def surface(grip, lever):
        def model(motor):
            return {
                "A": [[1, 0.5, 0], [0, grip, lever * motor], [0, 0, 1 - 0.3 * motor]],
                "B": [0, 0, 0.3 * motor],
            }

        return sh.Dynamics(**model(1), models=[model(1.13), model(0.87)])

    limits = sh.Mode(box([18, 6, 1.5]), sh.Polytope(lower=-0.8, upper=0.9))
    sensors = {"measured": ["x1"], "noise": 0.001}
    system = sh.System({"dry": surface(0.9, 0.5), "wet": surface(0.76, 0.3)}, limits, sensors=sensors)
    controller = Controller(system, compute_sets(system), horizon=5, preview=1)
    controller.reset(state=0)
    x, lost = np.zeros(3), []
    for k in range(20_000):
        edge, missed = system.edges["only", ("dry", "wet")[k // 37 % 2]], k == 9000 or 12_000 <= k < 12_010
        reference = [18 * (-1) ** (k // 50), 0, 0]
        result = controller.step([np.nan] if missed else x[:1], "only", [edge.signal], reference=reference)
        lost += [k] * (not result.guaranteed)
        x = edge.A @ x + edge.B @ result.input
    assert lost[0] == 9000
    assert all(9000 <= k < 10_000 or 12_000 <= k < 13_000 for k in lost)


def test_switching_plants_are_not_held_back_by_a_small_multiplier():
    """A weak disturbance on one state gets a tiny multiplier, which leaves the laws' own condition thin."""
    G, disturbances = np.eye(2), box([0.05, 1e-3])
    dynamics = {
        name: sh.Dynamics([[1, 0.5], [0, a]], [0, 0.5], G=G, disturbance=disturbances)
        for name, a in (("a", 1), ("b", 0.8))
    }
    system = sh.System(dynamics, sh.Mode(box([5, 2]), box(1)))
    sets = compute_sets(system, disturbance_factor=1)
    controller, x = (
        Controller(
            system, sets, horizon=1, sliding=False, cost={"state_linear": [0, -1], "input_weight": 1e-6}
        ),
        np.array([0, 1.5]),
    )
    result, region = controller.step(x, "only", ["a"]), sets["only"]
    # The plan ends where the sum of the disturbances' norms just fills the set.
    taken = np.linalg.norm(region.factor * [0.05, 1e-3], axis=0).sum()
    assert np.linalg.norm(region.factor @ (result.states[1] - region.center)) == pytest.approx(
        1 - taken, abs=1e-6
    )
