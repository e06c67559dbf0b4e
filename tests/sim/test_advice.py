"""Each piece of advice is read out of its message and followed."""

import pickle
import re

import numpy as np
import pytest

import safehorizon as sh
from safehorizon.io.problem_file import parse_override, varied
from safehorizon.offline import compute_sets
from safehorizon.online.backends.clarabel_backend import ClarabelBackend
from safehorizon.sim import bench, simulate
from safehorizon.sim.closed_loop import Loop

SETTING = re.compile(r"\b(?:controller|scenario)\.[\w.]+ = (?:\[[^\]]*\]|\"\w+\"|\w+)")
KNOWN = re.compile(r"only if the next (\d+) signals are always known in advance")
WIND = {"dynamics.roll.G": [0, 1], "dynamics.roll.disturbance": {"lower": -0.3, "upper": 0.3}}
SPRING = {"dynamics.roll.A": [[0, 1], [-0.2, -0.5]]}
OFF_CENTRE = {"modes.free.state": {"lower": [0, -1], "upper": [100, 10]}, "scenario.start": [50, 0]}
OFF_CENTRE |= {"controller.cost.state_reference": [10, 0], "scenario.duration": 120}
LATE = {"system.input_delay": 2, "modes.free.input_change": {"lower": -0.4, "upper": 0.4}}
COST = "controller.cost."


def cart(*changes):
    every = {"scenario.duration": 60, "controller.horizon": 15}
    for own in changes:
        every |= own
    problem = sh.example_problem("starter", every)
    return problem, compute_sets(problem)


def followed(problem, advice):
    settings = dict(map(parse_override, SETTING.findall(advice)))
    assert settings
    return varied(problem, settings)


@pytest.mark.parametrize(
    ("changes", "advised"),
    [
        ({}, {"horizon"}),
        ({"controller.preview": 2}, {"horizon", "preview"}),
        ({"controller.preview": 2, "controller.horizon": 60}, {"preview"}),
        ({"controller.membership": "every"}, {"horizon", "membership"}),
        ({"controller.sliding": False}, {"horizon"}),
        (LATE | {"scenario.previous_input": 0.5, "scenario.start": [-0.5, 2.7]}, {"horizon"}),
        (WIND | {"scenario.start": [-4.5, 2.9]}, {"horizon"}),
        ({"sensors": {"measured": ["position", "speed"], "noise": 0.001}}, {"horizon"}),
    ],
)
def test_a_refused_start_gets_the_shortest_horizon_and_a_start(changes, advised):
    problem, sets = cart(
        {"scenario.start": [0.4, 2.9], "controller.horizon": 2, "scenario.duration": 8}, changes
    )
    with pytest.raises(sh.InputError, match="the shortest that does") as refusal:
        simulate(problem, sets)
    # The cart has one signal, so its preview takes no knowledge.
    assert not KNOWN.search(refusal.value.cause)
    remedies = refusal.value.cause.split("; or ")
    assert set(re.findall(r"controller\.(\w+)", remedies[0])) == advised
    for remedy in remedies:
        assert simulate(followed(problem, remedy), sets).failure is None
    shorter = re.sub(r"(?<== )\d+", lambda length: str(int(length[0]) - 1), remedies[0])
    with pytest.raises(sh.InputError, match=r"scenario\.start"):
        simulate(followed(problem, shorter), sets)


def test_a_start_that_no_horizon_saves():
    # Stopping from 3 m/s takes 4.5 m, and there are 4.
    problem, sets = cart({"scenario.start": [1, 3]})
    with pytest.raises(sh.InputError, match="no horizon up to 500") as refusal:
        simulate(problem, sets)
    assert simulate(followed(problem, refusal.value.cause), sets).failure is None


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        (
            {COST + "state_reference": [7, 0]},
            "position at 5 instead of 7. The limit position <= 5 of mode free",
        ),
        ({COST + "state_reference": [1e6, 0]}, "instead of 1e+06. The limit position <= 5 of mode free"),
        (SPRING | {"modes.free.input": {"lower": -0.5, "upper": 0.5}}, "The limit push <= 0.5 of"),
        (
            {"outputs": {"names": ["tip"], "C": [[2, 0]]}, "modes.free.output": {"upper": 6}},
            "The limit tip <= 6 of",
        ),
        ({COST + "state_reference": [2, 1], COST + "state_weight": 1}, "no equilibrium that the inputs can"),
        (
            OFF_CENTRE | {"controller.sliding": False},
            "may not slide toward the reference: set controller.sliding",
        ),
        (
            OFF_CENTRE | {"controller.membership": "every", "scenario.start": [50, 3]},
            'set controller.membership = "terminal"',
        ),
        (SPRING | {COST + "input_weight": 2}, "against input_weight"),
        (SPRING | LATE | {COST + "input_weight": 2}, "against input_weight"),
        ({COST + "state_linear": [2, 0]}, "against state_linear"),
        ({COST + "soft_limits": {"position": {"upper": 3, "weight": 1}}}, "the soft limit on position"),
        (
            WIND
            | {
                "scenario.disturbance": [[0.3]] * 600,
                COST + "state_reference": [0, 0],
                COST + "input_weight": 1,
            },
            "A steady disturbance",
        ),
        ({"plant.dynamics.roll.c": [0, -0.3], COST + "state_reference": [-3, 0]}, "offset_free = true"),
    ],
)
def test_a_run_that_settles_short_names_the_cause_and_a_remedy(changes, cause):
    problem, sets = cart(changes)
    shortfall = simulate(problem, sets).shortfall
    assert cause in shortfall
    assert shortfall.count("set controller") + shortfall.count("nearest equilibrium") == 1
    run = simulate(followed(problem, shortfall), sets)
    assert (run.failure, run.shortfall) == (None, "")
    assert run["position"][-1] == pytest.approx(run.references["position"][-1], abs=0.01)


@pytest.mark.filterwarnings("ignore:no robust sets")
def test_the_margin_for_a_disturbance():
    def gap(wind, reference):
        box = {"dynamics.roll.disturbance": {"lower": -wind, "upper": wind}, "scenario.disturbance": "none"}
        run = simulate(*cart(WIND, box, {COST + "state_reference": [reference, 0], "scenario.start": [3, 0]}))
        return reference - run["position"][-1], run.shortfall

    advice = gap(0.8, 5)[1]
    assert "keeps a margin for the disturbance from the limit position <= 5" in advice
    assert "less uncertainty if the real plant is known to stay within" in advice
    assert [gap(0.3, 3.5), gap(1e-4, 4.99)] == [(pytest.approx(0, abs=1e-3), "")] * 2


def test_a_limit_on_a_state_that_would_drift(solved):
    problem, sets = solved("cruise-control")
    shortfall = simulate(problem, sets).shortfall
    assert "speed at 25 instead of 30. The limit -gap + 1.4 speed <= -10" in shortfall
    assert "Widen" not in shortfall
    assert simulate(followed(problem, shortfall), sets).shortfall == ""


def test_a_limit_that_may_come_asks_for_a_longer_plan(solved):
    cost = {"state_weight": {"v0": 1}, "state_reference": {"v0": 25}, "input_weight": 0.01}
    problem, sets = (
        sh.example_problem("truck", {"controller.cost": cost, "scenario.signals": []}),
        solved()[1],
    )
    shortfall = simulate(problem, sets).shortfall
    assert "The invariant set holds it back, since so short a plan" in shortfall
    assert KNOWN.findall(shortfall)[-1] == str(followed(problem, shortfall).controller.previewed)
    assert simulate(followed(problem, shortfall), sets)["v0"][-1] == pytest.approx(25, abs=0.1)


def test_a_vehicle_that_cannot_reverse():
    def shortfall(least_speed, reference):
        limits = {
            "modes.free.state": {"lower": [-5, least_speed], "upper": [5, 3]},
            "sets.method": "polytope",
        }
        return simulate(
            *cart(limits, {COST + "state_reference": [reference, 0], "scenario.start": 0})
        ).shortfall

    assert "barred by speed >= 0 of mode free: widen that if the real plant allows it" in shortfall(0, -2)
    assert shortfall(-0.5, -2) == ""
    assert "The limit position <= 5 of mode free holds" in shortfall(0, 7)


def test_a_reference_of_outputs_that_the_scenario_sets():
    changes = {"outputs": {"names": ["tip"], "C": [[2, 1]]}, "controller.cost": {"output_weight": 1}}
    shortfall = simulate(*cart(changes, {"scenario.references": [{"time": 5, "output": -12}]})).shortfall
    assert "tip at -10 instead of -12. The limit position >= -5" in shortfall
    assert shortfall.endswith("output = [-10.0] in scenario.references.")


def test_a_users_plant_is_not_called_for_the_diagnosis():
    problem, sets = cart({COST + "state_reference": [0, 0], COST + "input_weight": 1})
    roll, calls = problem.system.dynamics["roll"], []

    def uphill(state, push):
        calls.append(1)
        return roll.A @ state + roll.B @ (push - 0.2 * np.cos(0.1 * state[0]))

    shortfall = simulate(problem, sets, plant=uphill).shortfall
    assert (len(calls), "offset_free" in shortfall) == (600, True)
    assert simulate(followed(problem, shortfall), sets, plant=uphill)["position"][-1] == pytest.approx(
        0, abs=1e-3
    )


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"scenario.start": [4.5, 0]},
        *({"scenario.duration": seconds} for seconds in (0.1, 1, 3, 6)),
        {"scenario.references": [{"time": 58, "state": [-4, 0]}]},
        {
            "modes.free.state": {"lower": [-np.inf, -3], "upper": [np.inf, 3]},
            COST + "state_reference": [1e5, 0],
        },
        {COST + "state_weight": [1, 1e4]},
        {"dynamics.roll.A": [[0, 1], [0, -5]], COST + "input_weight": 30},
        *(WIND | {"scenario.seed": seed, COST + "state_reference": [-4, 0]} for seed in range(4)),
    ],
)
def test_quiet_for_a_run_that_arrives_or_is_on_its_way(changes):
    run = simulate(*cart(changes))
    assert (run.failure, run.shortfall) == (None, "")


@pytest.mark.parametrize(
    "settings",
    [{"preview": 1}, {"horizon": 1}, {"horizon": 2, "preview": 50}, {"horizon": 30, "membership": "every"}],
)
@pytest.mark.slow
def test_a_start_that_needs_more_signals_says_how_many(solved, settings):
    changes = {f"controller.{key}": value for key, value in settings.items()}
    problem, sets = sh.example_problem("truck", changes | {"scenario.start": [0, 30, 30]}), solved()[1]
    with pytest.raises(sh.InputError) as refusal:
        simulate(problem, sets)
    safe, conditional = refusal.value.cause.split("; or ")
    assert ("start inside the set" in safe, "controller." in safe) == (True, False)
    advised = followed(problem, conditional)
    assert KNOWN.findall(conditional) == [str(advised.controller.previewed)]
    assert simulate(advised, sets).failure is None


def test_a_start_that_a_backup_saves_is_told_so_before_any_preview(solved):
    changes = {"controller.preview": 1, "scenario.start": [0, 16.8, 16.8]}
    problem, sets = sh.example_problem("truck", changes), solved()[1]
    with pytest.raises(sh.InputError) as refusal:
        simulate(problem, sets)
    first, *_, last = refusal.value.cause.split("; or ")
    assert ("controller.backup" in first, "controller.preview" in last, "preview" in first) == (
        True,
        True,
        False,
    )
    assert simulate(followed(problem, first), sets).failure is None


def test_a_run_that_a_backup_brings_nearer_is_told_so_first(solved):
    cost = {"state_weight": {"v0": 1}, "state_reference": {"v0": 16.4}, "input_weight": 0.01}
    changes = {"controller.cost": cost, "controller.preview": 1, "scenario.signals": []}
    problem, sets = sh.example_problem("truck", changes), solved()[1]
    shortfall = simulate(problem, sets).shortfall
    assert SETTING.findall(shortfall)[0].startswith("controller.backup")
    assert not KNOWN.search(shortfall)
    assert simulate(followed(problem, shortfall), sets)["v0"][-1] == pytest.approx(16.4, abs=0.05)


def test_a_fault_that_nobody_foresees_is_not_previewed_in_silence(solved):
    problem, sets = solved("actuator-failure")
    shortfall = simulate(problem, sets).shortfall
    advised = followed(problem, shortfall)
    assert KNOWN.findall(shortfall) == [str(advised.controller.previewed)]
    assert "If they are not, this offset is the margin" in shortfall
    assert simulate(advised, sets)["reactor"][-1] == pytest.approx(15, abs=0.5)


def test_a_longer_horizon_keeps_the_preview_where_that_is_enough():
    # The first state has an inverse response, so a short plan moves it the wrong way.
    inverse = sh.Dynamics([[0.8, 0.5], [0, 0.7]], [-0.3, 0.5])
    limits = sh.Mode(sh.Polytope(lower=-9, upper=9), sh.Polytope(lower=-1, upper=1))
    problem = sh.Problem(
        sh.System({"calm": inverse, "rough": inverse}, limits),
        controller={"horizon": 2, "cost": {"state_weight": [1, 0], "state_reference": [1, 0]}},
        scenario={"start": 0, "duration": 200},
    )
    sets = compute_sets(problem)
    advised = SETTING.findall(simulate(problem, sets).shortfall)
    assert advised == [
        'controller.cost.terminal_weight = "lqr"',
        "controller.horizon = 8",
        "controller.preview = 2",
    ]
    cost = {**problem.controller.cost, "terminal_weight": "lqr"}
    assert simulate(problem, sets, horizon=8, preview=2, cost=cost)["x1"][-1] == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    ("A", "B", "horizon", "cost", "start"),
    [
        # In each, classical MPC would stay at the reference, but does not get there.
        ([[0, 0.4], [0.1, 0.5]], [0.3, -1], 1, {"input_weight": 0.1}, 0.5),
        ([[0.5, 0.9], [0.7, -0.2]], [-0.4, 0.7], 1, {"input_weight": 0.1}, 0.5),
        ([[0, 1.1], [-0.1, 0.7]], [0.7, -0.2], 2, {"state_reference": [-0.007317, -0.197561]}, 0),
    ],
)
def test_an_offset_of_a_short_horizons_cost_is_not_blamed_on_the_set(A, B, horizon, cost, start):
    limits = {"state": {"lower": -9, "upper": 9}, "input": {"lower": -1, "upper": 1}}
    changes = {"dynamics.roll": {"A": A, "B": B}, "modes.free": limits, "controller.horizon": horizon}
    problem, sets = cart(
        changes, {"controller.cost": {"state_weight": [1, 0]} | cost, "scenario.start": start}
    )
    shortfall = simulate(problem, sets).shortfall
    assert shortfall.endswith('follows the horizon: set controller.cost.terminal_weight = "lqr".')
    assert "invariant set" not in shortfall
    run = simulate(followed(problem, shortfall), sets)
    assert (run.failure, run.shortfall) == (None, "")
    assert run["position"][-1] == pytest.approx(run.references["position"][-1], abs=1e-4)


def test_advice_is_worked_out_once_and_only_when_it_is_read(solved, monkeypatch):
    runs, drive = [], Loop.drive
    monkeypatch.setattr(Loop, "drive", lambda *first, **named: runs.append(1) or drive(*first, **named))
    run = simulate(*solved("actuator-failure"))
    assert len(runs) == 1
    advice, tried = run.shortfall, len(runs)
    assert ("settles away" in advice, tried > 1) == (True, True)
    assert (run.shortfall, len(runs)) == (advice, tried)


def test_advice_survives_a_pickle_and_later_changes_to_the_arguments():
    problem, sets = cart(SPRING)
    cost = {"state_weight": np.diag([1.0, 0]), "input_weight": 2, "state_reference": np.array([4.0, 0])}
    advice = simulate(problem, sets, cost=cost).shortfall

    class Unpicklable(ClarabelBackend):
        pass

    changed, pickled = (simulate(problem, sets, cost=cost, backend=own) for own in ("auto", Unpicklable))
    cost["state_weight"][:] = cost["state_reference"][:] = cost["input_weight"] = 0
    assert "against input_weight" in advice
    assert changed.shortfall == pickle.loads(pickle.dumps(pickled)).shortfall == advice


def test_a_sweep_says_when_its_horizons_need_more_signals(solved):
    problem, sets = solved()
    assert KNOWN.findall(bench(problem, [3, 8], sets, workers=1).verdict) == ["8"]
    assert not KNOWN.search(
        bench(varied(problem, {"controller.preview": 1}), [3, 8], sets, workers=1).verdict
    )


def test_a_run_that_mostly_falls_back_says_why():
    problem, sets = cart({"scenario.duration": 5, "scenario.start": 0})
    late = simulate(problem, sets, deadline=1e-9)
    assert f"in {late.fallbacks} of 50 steps: the solver missed the deadline" in late.shortfall
    assert (
        "falls back on most steps"
        in bench(varied(problem, {"controller.deadline": 1e-9}), [5], sets, workers=1).verdict
    )


def test_a_back_end_that_breaks_down_is_replaced():
    def broken(program):
        backend = ClarabelBackend(program)
        # The first solve is the controller's own trial of its back end.
        solves = iter([backend.solve])
        backend.solve = lambda *arguments, **keywords: next(solves)(*arguments, **keywords)
        return backend

    problem, sets = cart({"scenario.duration": 5, "scenario.start": 0})
    shortfall = simulate(problem, sets, backend=broken).shortfall
    assert "in 50 of 50 steps: the solver broke down in 50" in shortfall
    assert simulate(followed(problem, shortfall), sets).fallbacks == 0


def test_the_failures_that_a_scenario_asks_for_are_no_finding():
    times = [k / 10 for k in range(40)]
    run = simulate(*cart({"scenario.duration": 5, "scenario.start": 0, "scenario.solver_failures": times}))
    assert (run.fallbacks, run.shortfall) == (40, "")
