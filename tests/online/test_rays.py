"""Closed loops on sets that extend along rays."""

import csv
import io

import numpy as np
import pytest
from offline.growing import NAMES, PLANTS, cruiser, sets_of

import safehorizon as sh
from online.core.toolchain import SANITIZERS, STRICT, require, run
from safehorizon.offline import compute_sets
from safehorizon.online import Controller, SafetyFilter, export_c
from safehorizon.sim import simulate

FAST = {"state_weight": {"speed": 1}, "state_reference": {"speed": 25}, "input_weight": 1}
BACKENDS = ["native", "clarabel"]


def drive(name, steps, solves, far=0.0, **options):
    """Run under extreme disturbances and return the results. The solver is skipped after `solves` steps."""
    make, rays, start = PLANTS[name]
    system, rng, x = make(), np.random.default_rng(0), start + far * np.sum(rays, axis=0)
    controller = Controller(system, sets_of(name), **{"horizon": 5, "cost": FAST} | options)
    controller.reset(state=x if system.sensors else None, previous_input=0.0)
    mode, queue, results = next(iter(system.modes)), [np.zeros(1)] * max(system.input_delay), []
    signals = [system.modes[mode].nominal] * 5
    for k in range(steps):
        noise = system.sensors.noise * rng.choice([-1, 1], 2) if system.sensors else 0.0
        reference = None if k < solves else np.full(len(x), np.nan)
        results.append(result := controller.step(x + noise, mode, signals, reference=reference))
        assert (result.guaranteed, result.as_expected) == (True, True)
        edge, queue = system.edges[mode, signals[0]], [*queue, result.input]
        A, B, c, G = edge.models[rng.integers(len(edge.models))]
        x = A @ x + B @ queue.pop(0) + c + G @ np.full(G.shape[1], -1.0 if k // 20 % 2 else 1.0)
        mode, end = edge.target, edge.target
        for signal in signals[1:]:
            end = system.next_mode(end, signal)
        signals = [*signals[1:], rng.choice([signal for source, signal in system.edges if source == end])]
        assert (system.modes[mode].state.H @ x <= system.modes[mode].state.h + 1e-8).all()
    return results


@pytest.mark.parametrize("name", NAMES)
def test_every_step_is_solved_near_the_start_and_1000_km_on(name):
    near, far = (drive(name, 80, 80, distance) for distance in (1e4, 1e6))
    assert {result.status for result in near + far + drive(name, 80, 80)} == {"solved"}
    assert {result.status for result in drive(name, 80, 80, 1e8)} == {"solved"}
    np.testing.assert_allclose([r.input for r in far], [r.input for r in near], atol=1e-3)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("name", NAMES)
def test_the_last_plan_and_then_the_laws_stay_safe_without_a_solver(name, backend):
    statuses = [r.status for r in drive(name, 400 if backend == "native" else 12, 3, backend=backend)]
    assert statuses[2:4] == ["solved", "previous_plan"]
    assert set(statuses[7:]) == {"law"}


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("name", ["gap", "no limit behind", "two masses", "two rays"])
def test_a_start_far_along_the_rays_needs_no_solve(name, backend):
    assert {r.status for r in drive(name, 3, 0, 1e6, backend=backend, sliding=False)} == {"law"}


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(
    "terms",
    [
        {},
        {"terminal_weight": "lqr"},
        {"state_linear": {"gap": 0.3}, "input_change_weight": 2},
        {"soft_limits": {"gap": {"upper": 5003, "weight": 1}}},
    ],
)
def test_the_cost_and_the_plan_are_on_the_true_gap(terms, backend):
    """Far from the limits, the answer is that of classical MPC, which has no virtual inputs."""
    sets = sets_of("gap")
    cost = {"state_weight": [0.1, 0.1], "state_reference": [5000, 15], "input_weight": 10} | terms
    ours, classical = (
        Controller(sets.system, given, horizon=6, cost=cost, backend=backend).step(
            [5002, 14], "only", ["step"] * 6
        )
        for given in (sets, None)
    )
    assert 0.1 < ours.input[0] < 0.99
    np.testing.assert_allclose(ours.inputs, classical.inputs, atol=1e-5)
    np.testing.assert_allclose(ours.states, classical.states, atol=1e-4)


def test_a_filter_passes_what_is_safe_and_brakes_for_a_standing_car():
    sets, x = sets_of("gap"), np.array([1e6, 10.0])
    guard, edge = SafetyFilter(sets.system, sets, horizon=3), sets.system.edges["only", "step"]
    assert guard.step(x, "only", ["step"] * 3, [0.7]).input == [0.7]
    x[0] = 100
    for _ in range(60):
        x = edge.A @ x + edge.B @ guard.step(x, "only", ["step"] * 3, [1.0]).input
    assert 4 - 1e-11 <= x[0] < 4.1  # a standing vehicle has no back-off, so only the check's slack is left


@pytest.mark.parametrize("backend", BACKENDS)
def test_limits_may_move_behind_a_ray_but_not_ahead(backend):
    sets, call = sets_of("gap"), ([100, 10], "only", ["step"] * 3)
    controller = Controller(
        sets.system, sets, horizon=3, moving_limits=["gap"], half_spaces=1, backend=backend
    )
    with pytest.raises(sh.InputError, match=r"upper\.gap: limits the growth along gap"):
        controller.step(*call, upper={"gap": [np.inf, 1e4]})
    for size in (1.0, 1e-320, 1e300):
        with pytest.raises(sh.InputError, match="half_spaces: limits the growth along gap"):
            controller.step(*call, half_spaces=(np.array([[[1e-3, 1]]]) * size, np.array([[50.0]]) * size))
    allowed = {"upper": {"gap": np.inf}, "half_spaces": ([[-1, 2]], [0])}
    # Stopping from 10 m/s takes 17 m.
    kept = [controller.step(*call, lower={"gap": least}, **allowed).limits_kept for least in (80, 86)]
    assert kept == [True, False]


@pytest.mark.filterwarnings("ignore:.*using polytopes")
def test_a_vehicle_stops_at_a_moving_bound_1000_km_on_as_it_does_at_the_origin():
    """It cannot reverse, so it stands on the bound with no back-off, and rounding alone decides the check."""
    sets = compute_sets(cruiser((-np.inf, 0)))
    edge, fronts = sets.system.edges["only", "step"], 80 + np.cumsum([9.0] * 40 + [0.0] * 50 + [12.0] * 20)
    runs = []
    for origin in (0.0, 1e6, 1.3e6):
        controller = Controller(sets.system, sets, horizon=4, cost=FAST, moving_limits=["position"])
        states = [np.array([origin, 10.0])]
        for front in origin + fronts:
            result = controller.step(states[-1], "only", ["step"] * 4, upper={"position": front})
            assert (result.status, result.guaranteed, result.limits_kept) == ("solved", True, True)
            states.append(edge.A @ states[-1] + edge.B @ result.input)
        runs.append(np.array(states[1:]) - [origin, 0])
        assert -1e-6 < (runs[-1][:, 0] - fronts).max() < 1e-8
    np.testing.assert_allclose(runs[1:], [runs[0]] * 2, atol=1e-4)


SET_COST = """\
#include <stdio.h>
#include "c.h"
static c_controller controller;
int main(void)
{
    const double state[] = {5002, 14}, weight[] = {0.3, 0.1, 0.1, 0.2};
    const int signals[6] = {0};
    c_cost cost = {0};
    c_result result;
    cost.state_weight = weight;
    c_init(&controller, NULL, NULL);
    if (c_set_cost(&controller, &cost) || c_step(&controller, state, 0, signals, NULL, 0, &result)) return 1;
    printf("%.17g", result.input[0]);
    return 0;
}
"""


@pytest.mark.slow
def test_an_export_drives_as_the_simulation_does_and_takes_new_weights(tmp_path):
    require("cc")
    sets, scenario = sets_of("gap"), {"start": [100, 15], "duration": 60}
    scenario["schedule"] = {"t": [0, 10, 40], "w1": [15, 0, 30]}
    cost = {"state_weight": [0.1, 0.1], "state_reference": [5000, 15], "input_weight": 10}
    problem = sh.Problem(PLANTS["gap"][0](), controller={"horizon": 6, "cost": cost}, scenario=scenario)
    controller = Controller(problem, sets)
    export_c(controller, tmp_path, "c", example=problem)
    run("make", "-s", f"CFLAGS={' '.join(['-O0', *STRICT, *SANITIZERS])}", cwd=tmp_path)
    rows = list(csv.DictReader(io.StringIO(run(tmp_path / "c_example"))))
    assert {row["status"] for row in rows} == {"solved"}
    np.testing.assert_allclose(
        [float(row["gap"]) for row in rows], simulate(problem, sets)["gap"][:-1], atol=1e-4
    )

    (tmp_path / "main.c").write_text(SET_COST)
    run("cc", *SANITIZERS, "main.c", "c.c", "-lm", cwd=tmp_path)
    controller.set_cost(state_weight=[[0.3, 0.1], [0.1, 0.2]])
    expected = controller.step([5002, 14], "only", ["step"] * 6).input[0]
    assert float(run(tmp_path / "a.out")) == pytest.approx(expected, abs=1e-6)
