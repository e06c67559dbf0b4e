"""The simulated plant against recursions written out here, for each thing that a system may have."""

import csv

import numpy as np
import pytest

import safehorizon as sh
from safehorizon.model.cost import Cost
from safehorizon.model.problem import plant_caveat
from safehorizon.offline import compute_sets
from safehorizon.online import Controller
from safehorizon.sim import Run, bench, simulate
from safehorizon.sim.studies.bound import objective_bound

A, B = np.array([[1, 0.1], [0, 0.9]]), np.array([[0.0, 0.02], [0.1, 0.05]])
C, D = np.array([[1, 0.5], [0, -0.2], [0, 1]]), np.array([[0, 0], [0.5, 0], [0, 0.3]])
COST = {
    "state_weight": [0.5, 0.1],
    "input_weight": 0.02,
    "output_weight": [1, 0.2, 0.3],
    "output_reference": {"reach": 2},
    "input_change_weight": [0.3, 0.1],
    "soft_limits": {"v": {"upper": 0.2, "weight": 5}, "current": {"lower": -0.1, "upper": 0.1, "weight": 2}},
}


def box(half):
    return sh.Polytope(lower=-np.array(half), upper=half)


def motor(current=0.4, change=0.3, reach=3.0, **keys):
    """`late` acts three steps after it is chosen, so only `current` depends on the input just chosen."""
    mode = sh.Mode(box([5, 2]), box(1), output=box([reach, current, 9]), input_change=box(change))
    outputs = {"names": ["reach", "current", "load"], "C": C, "D": D}
    names = {"states": ["p", "v"], "inputs": ["now", "late"]}
    return sh.System(sh.Dynamics(A, B), mode, outputs=outputs, input_delay=[0, 3], **names, **keys)


def motor_problem(steps=40, plant=None, **controller):
    scenario = {"start": [-1, 0], "previous_input": [0.1, -0.2], "duration": steps}
    scenario["references"] = [{"time": 20, "output": {"reach": -1}, "state": [0.5, 0]}]
    return sh.Problem(
        motor(), controller={"horizon": 15, "cost": COST} | controller, scenario=scenario, plant=plant
    )


def test_delays_outputs_and_the_objective():
    problem = motor_problem()
    run = simulate(problem, compute_sets(problem))
    x, u = run.states, run.inputs
    acting = np.column_stack([np.append(u[:, 0], np.nan), np.append([-0.2] * 3, u[:-2, 1])])
    assert (run.failure, run.first_unexpected, np.abs(u).max() > 0.3) == (None, None, True)
    assert x[1:] == pytest.approx(x[:-1] @ A.T + acting[:-1] @ B.T, abs=1e-14)
    reach, current, load = x @ C[0], x @ C[1] + 0.5 * acting[:, 0], x[:, 1] + 0.3 * acting[:, 1]
    assert run.outputs == pytest.approx(np.column_stack([reach, current, load]), nan_ok=True)
    changes = np.diff([[0.1, -0.2], *u], axis=0)
    assert run["change of late"] == pytest.approx(changes[:, 1])

    late, current = np.arange(40) >= 20, current[:-1]
    terms = 0.5 * (x[1:, 0] - 0.5 * late) ** 2 + 0.1 * x[1:, 1] ** 2 + 0.02 * (u**2).sum(axis=1)
    terms += (reach[1:] - np.where(late, -1, 2)) ** 2 + 0.2 * current**2 + 0.3 * load[1:] ** 2
    terms += (
        changes**2 @ [0.3, 0.1] + 5 * (x[1:, 1] - 0.2).clip(0) ** 2 + 2 * (abs(current) - 0.1).clip(0) ** 2
    )
    assert run.objective == pytest.approx(terms.sum())


def test_the_bound_is_what_a_first_plan_over_the_whole_run_costs():
    problem = motor_problem(steps=12, horizon=12)
    planned = Controller(problem).step([-1, 0], "only", ["step"] * 12)
    x, u = planned.states, planned.inputs
    y = x @ C.T + np.column_stack([np.append(u[:, 0], 0), np.append([-0.2] * 3, u[:-2, 1])]) @ D.T
    cost = Cost.of(problem.system, COST)
    expected = cost.total(problem.system, x, u, y, np.array([0.1, -0.2]), np.tile([0, 0, 2, 0, 0], (12, 1)))
    assert objective_bound(problem) == pytest.approx(expected, rel=1e-7)


def test_bench_takes_every_feature(tmp_path):
    result = bench(motor_problem(), [6, 20], workers=1)
    result.save(tmp_path)
    assert all(0.3 < row.share < 1 for row in result.rows if row.controller == "terminal")


@pytest.mark.parametrize(
    ("tighter", "text", "name"),
    [
        ({"current": 0.15}, "current <= 0.15", "current"),
        ({"change": 0.1}, "change of now <= 0.1", "change of now"),
        ({"reach": 1.0}, "reach <= 1", "reach"),
    ],
)
def test_the_plant_finds_each_kind_of_breach_at_its_instant(tighter, text, name):
    run = simulate(motor_problem(plant=motor(**tighter), cost=COST | {"soft_limits": {}}))
    assert (run.failure.kind, run.failure.constraint.startswith(text)) == ("breach", True)
    assert np.flatnonzero(run[name] > next(iter(tighter.values())) + 1e-8).tolist() == [run.failure.time]


@pytest.mark.parametrize("far", [10.0, 1e8, 1e15, np.inf])
def test_a_far_bound_does_not_hide_a_breach(far):
    system = sh.System(sh.Dynamics([[1]], [1]), sh.Mode(sh.Polytope(lower=-1, upper=far), box(1)))
    problem = sh.Problem(system, scenario={"start": 0, "duration": 3})
    assert simulate(problem, plant=lambda x, u: -1 - 1e-6).failure.kind == "breach"
    assert simulate(problem, plant=lambda x, u: -1 - 1e-13).failure is None


def test_the_scenario_mixes_the_models():
    system = sh.System(sh.Dynamics([[0.5]], [1], models=[{"A": 0.9}, {"B": 2}]), sh.Mode(box(9), box(1)))

    def run(model):
        return simulate(sh.Problem(system, scenario={"start": 8, "duration": 3, "model": model}))

    x, u = (listed := run([[0, 1, 0], [0, 0, 1], [0.5, 0.25, 0.25]]))["x1"], listed["u1"]
    assert x[1:] == pytest.approx([0.9, 0.5, 0.6] * x[:-1] + [1, 2, 1.25] * u)
    assert len({run(kind)["x1"][-1] for kind in ("nominal", "random", "extreme")}) == 3


def test_sensors_estimates_and_the_csv(solved, tmp_path):
    run = simulate(*solved("truck-real"))
    error = np.abs(run.states - run.estimates)[:-1]
    assert (run.failure, run.first_unexpected, run.misestimates) == (None, None, 0)
    assert (error <= run.error_bounds[:-1]).all()
    assert error[:, 1].max() > 0.02
    run.save_csv(tmp_path / "run.csv")
    table = list(csv.DictReader((tmp_path / "run.csv").read_text().splitlines()))
    for column, expected in (
        ("", run.states),
        ("_estimate", run.estimates),
        ("_error_bound", run.error_bounds),
    ):
        assert [float(row[f"v1{column}"]) for row in table[:-1]] == expected[:-1, 2].tolist()


def test_the_csv_has_outputs_and_no_column_twice(tmp_path):
    outputs = {"names": ["t_", "x_estimate"], "C": [[2], [3]], "D": [[1], [0]]}
    keys = {"states": ["x"], "inputs": ["t"], "outputs": outputs, "sensors": {"measured": "x", "noise": 0.1}}
    system = sh.System(sh.Dynamics([[0.5]], [1]), sh.Mode(box(9), box(1)), **keys)
    simulate(sh.Problem(system, scenario={"start": 8, "duration": 1})).save_csv(tmp_path / "run.csv")
    header, first, last = csv.reader((tmp_path / "run.csv").read_text().splitlines())
    assert header[3:-2] == ["x", "t_", "t__", "x_estimate", "x_estimate_", "x_error_bound"]
    assert ([float(cell) for cell in first[3:8]], last[4:6]) == (pytest.approx([8, -1, 15, 24, 8]), ["", ""])


def test_a_forecast_is_used_and_needs_a_disturbance():
    system = sh.System(sh.Dynamics([[1]], [1], disturbance=box(0.5)), sh.Mode(box(9), box(1)))
    keys = {"controller": {"cost": {"state_weight": 1}, "horizon": 3}}
    runs = [
        simulate(sh.Problem(system, scenario={"start": 0, "duration": 30, "forecast": k}, **keys))
        for k in (0, 2)
    ]
    assert (np.abs(runs[0].states).max() > 0.3, np.abs(runs[1].states).max() < 1e-7) == (True, True)
    with pytest.raises(sh.InputError, match=r"scenario\.forecast: needs a disturbance"):
        simulate(sh.example_problem("starter", {"scenario.forecast": 2}))


def test_the_solver_fails_when_the_scenario_says(solved):
    run = simulate(sh.example_problem("truck", {"scenario.solver_failures": [0, 2.0]}), solved()[1])
    assert [k for k, status in enumerate(run.statuses) if status != "solved"] == [0, 5]
    assert {k: run.solver_outcomes[k] for k in run.solver_failures} == {0: "deadline", 5: "deadline"}


@pytest.mark.parametrize("backend", ["native", "clarabel"])
def test_a_failure_of_the_solver_is_the_same_in_every_run_and_ends_with_its_step(solved, backend):
    problem = sh.example_problem("truck", {"scenario.solver_failures": [0.4, 0.8], "scenario.duration": 4})
    first, second = (simulate(problem, solved()[1], backend=backend, deadline=1000) for _ in range(2))
    assert first.solver_outcomes == ("solved", "deadline", "deadline", *["solved"] * 7)
    np.testing.assert_array_equal(first.inputs, second.inputs)
    assert set(simulate(problem, solved()[1], backend=backend, deadline=1e-12).solver_outcomes) == {
        "deadline"
    }


@pytest.mark.parametrize(("noise", "differs"), [(None, False), (0.05, False), (0.2, True)])
def test_a_plants_sensors_void_the_guarantee_only_if_they_are_worse(noise, differs):
    def sensed(noise):
        return motor(sensors=noise and {"measured": "reach", "noise": noise})

    assert ("sensors.noise" in plant_caveat(sh.Problem(sensed(0.1), plant=sensed(noise)))) == differs
    assert bool(plant_caveat(sh.Problem(sensed(0.1), plant=sensed(noise)))) == differs


def test_a_run_is_still_made_from_its_first_fields():
    run = Run(
        sh.truck(), "mine", np.ones((1, 3)), np.ones((0, 1)), ("d0",), (), (), np.ones(0), 0, None, ("d0",)
    )
    assert (run["v0"].tolist(), run.first_unexpected, run.shortfall) == ([1], None, "")


def test_a_users_own_plant_gets_the_acting_input_and_the_same_checks():
    calls = []

    def slipping(state, acting, time, mode):
        calls.append((time, mode, *acting))
        return A @ state + B @ acting + [0.5 * (time >= 7), 0]

    run = simulate(motor_problem(), plant=slipping, keep_going=True)
    assert (run.first_unexpected, run.failure.kind, run.failure.constraint[:10]) == (
        8,
        "breach",
        "reach <= 3",
    )
    assert [call[:2] for call in calls] == [(k, "only") for k in range(len(run.inputs))]
    assert [call[3] for call in calls] == [-0.2] * 3 + run["late"][:-3].tolist()


@pytest.mark.parametrize(
    ("plant", "message"),
    [
        (sh.truck(), "expected a function"),
        (lambda x: x, r"must take \(state, input\)"),
        (lambda x, u, t: x, "then only time, mode"),
        (lambda x, u: None, "returned None at 0 s; expected the next state, 2 finite"),
        (lambda x, u: [1, [2, 3]], "expected the next state"),
        (lambda x, u: x * np.nan, "finite"),
    ],
)
def test_a_wrong_plant_function(plant, message):
    with pytest.raises(sh.InputError, match=f"plant: .*{message}"):
        simulate(sh.example_problem("starter"), plant=plant)
