"""Runs with moving limits, on plants whose answers are known in closed form."""

import csv
import functools
import re
import tomllib
from math import inf

import numpy as np
import pytest

import safehorizon as sh
from safehorizon.offline import compute_sets
from safehorizon.online import Controller
from safehorizon.sim import bench, simulate, stress
from safehorizon.sim.studies.bound import objective_bound

# The level moves by at most 1 in a step. `gauge` reads it, and `load` also feels the present flow.
TANK = sh.System(
    sh.Dynamics(1, 1),
    sh.Mode(sh.Polytope(lower=-10, upper=10), sh.Polytope(lower=-1, upper=1)),
    dt=0.5,
    states=["level"],
    inputs=["flow"],
    outputs={"names": ["gauge", "load"], "C": [[2], [0]], "D": [[0], [3]]},
)
FILL = {"state_weight": 1, "state_reference": 8}
# From instant 20 to 24 the level must be down to 2.
DIP = {"t": [0, 10, 12.5], "level_upper": [inf, 2, inf]}


@functools.cache
def tank_sets():
    return compute_sets(TANK)


def tank(horizon=2, cost=FILL, start=8, **scenario):
    scenario = {"start": [start], "duration": 20} | scenario
    return sh.Problem(TANK, controller={"horizon": horizon, "cost": cost}, scenario=scenario)


@pytest.fixture
def calls(monkeypatch):
    """The keywords of each call of `step`."""
    seen, step = [], Controller.step
    monkeypatch.setattr(
        Controller, "step", lambda *first, **named: seen.append(named) or step(*first, **named)
    )
    return seen


@pytest.mark.parametrize("safe", [True, False])
def test_a_foreseen_limit_is_met_at_the_last_moment(safe, tmp_path):
    run = simulate(tank(horizon=8, schedule=DIP), tank_sets() if safe else None)
    assert (run.failure, set(run.limits_kept), run.shortfall) == (None, {True}, "")
    k = np.arange(41)
    np.testing.assert_allclose(run["level"], np.clip(2 + np.maximum(20 - k, k - 24), 2, 8), atol=1e-4)
    run.save_csv(tmp_path / "run.csv")
    rows = list(csv.DictReader((tmp_path / "run.csv").read_text().splitlines()))
    assert [float(row["level_upper"]) for row in rows] == [inf] * 20 + [2] * 5 + [inf] * 16
    assert [row["limits_kept"] for row in rows] == ["true"] * 40 + [""]


def test_each_sequence_starts_where_the_input_first_moves_its_quantity(calls):
    ramp = np.arange(50.0)
    columns = {f"{name}_upper": 100 - ramp for name in ("level", "flow", "gauge", "load")}
    schedule = {"t": ramp / 2, "level_reference": ramp, "load_price": ramp} | columns
    simulate(tank(schedule=schedule, foresight=3, unseen="tightest"), tank_sets())
    # The last step sees the rows past the duration, and then the tightest of all that follow.
    told = {name: own.tolist() for name, own in calls[39]["upper"].items()}
    assert told == {"level": [60, 59, 58, 51], "flow": [61, 60, 59, 51]} | {
        "gauge": [60, 59, 58, 51],
        "load": [61, 60, 59, 51],
    }
    assert calls[39]["reference"]["level"].tolist() == [40, 41, 42]
    assert calls[39]["price"]["load"].tolist() == [39, 40, 41]


def test_the_tightest_bound_comes_after_the_whole_foresight(calls):
    simulate(tank(schedule={"t": [0, 100], "level_upper": [9, 7]}, foresight=3, unseen="tightest"))
    assert {tuple(call["upper"]["level"]) for call in calls[:40]} == {(9, 9, 9, 7)}


def test_what_a_step_is_told_does_not_grow_with_the_schedule(calls):
    times = np.arange(100_000) / 2
    simulate(
        tank(schedule={"t": times, "level_upper": 9 + np.sin(times) / 2}, unseen="tightest"), tank_sets()
    )
    assert {len(call["upper"]["level"]) for call in calls[:40]} == {3}


def test_a_late_limit_is_a_breach_and_the_run_goes_on():
    run = simulate(tank(schedule=DIP), tank_sets())
    # Told at step 18, the level falls from 8 by 1 a step, and is never down to 2 before the limit is lifted.
    assert str(run.failure).startswith("breach at 10 s: the moving limit level <= 2 is broken by 4")
    assert (run.failure.late, len(run.inputs)) == (True, 40)
    assert [k for k, kept in enumerate(run.limits_kept) if not kept] == list(range(18, 23))
    assert "too late in 5 of 40 steps, first at 9 s" in run.shortfall


def followed(advice):
    """Each remedy in a message, as the tables that it sets."""
    remedies = advice.partition("accepted, ")[2].split("; or ")
    settings = [re.findall(r'\w+\.\w+ = (?:"\w+"|\w+)', remedy) for remedy in remedies]
    return [tomllib.loads("\n".join(own)) for own in settings]


def test_each_remedy_for_a_late_limit_works():
    scenario = {"schedule": DIP, "foresight": 2, "start": 0}
    remedies = followed(simulate(tank(horizon=4, **scenario), tank_sets()).shortfall)
    assert {"scenario": {"unseen": "tightest"}} in remedies
    # To fall by 6 takes 6 steps.
    assert {"scenario": {"foresight": 6}, "controller": {"horizon": 6}} in remedies
    for remedy in remedies:
        problem = tank(horizon=4, **scenario | remedy.get("scenario", {}))
        run = simulate(problem, tank_sets(), **remedy.get("controller", {}))
        assert (run.failure, set(run.limits_kept)) == (None, {True})


def test_more_foresight_is_advised_where_the_plan_is_long_enough():
    run = simulate(tank(horizon=10, schedule=DIP, foresight=2), tank_sets())
    assert followed(run.shortfall)[0] == {"scenario": {"foresight": 6}}


def test_more_foresight_is_advised_where_the_backup_can_use_it():
    remedies = followed(simulate(tank(schedule=DIP), tank_sets()).shortfall)
    assert {"scenario": {"foresight": 6}} in remedies
    run = simulate(tank(schedule=DIP, foresight=6), tank_sets())
    assert (run.failure, set(run.limits_kept)) == (None, {True})


def test_a_backup_is_advised_before_a_longer_preview():
    limits = sh.Mode(sh.Polytope(lower=-10, upper=10), sh.Polytope(lower=-1, upper=1))
    system = sh.System(dict.fromkeys(["day", "night"], sh.Dynamics(1, 1)), limits, dt=0.5, states=["level"])
    scenario = {"start": [8], "duration": 20, "schedule": DIP, "foresight": 20}
    problem = sh.Problem(
        system, controller={"horizon": 10, "preview": 2, "backup": 0, "cost": FILL}, scenario=scenario
    )
    sets = compute_sets(problem)
    advice = simulate(problem, sets).shortfall
    (remedy,) = (own["controller"] for own in followed(advice) if "controller" in own)
    assert list(remedy) == ["backup"]
    assert all(simulate(problem, sets, **remedy).limits_kept)


def test_a_preview_is_advised_where_there_is_only_one_signal():
    problem = tank(horizon=10, schedule=DIP)
    advice = simulate(problem, tank_sets(), preview=2, backup=0).shortfall
    (remedy,) = (own["controller"] for own in followed(advice) if "controller" in own)
    assert (list(remedy), "known in advance" in advice) == (["preview"], False)
    assert all(simulate(problem, tank_sets(), **remedy).limits_kept)


def test_a_set_that_may_not_slide_is_named_as_the_cause():
    run = simulate(tank(horizon=8, schedule=DIP), tank_sets(), sliding=False)
    assert followed(run.shortfall) == [{"controller": {"sliding": True}}]


def test_limits_that_nothing_can_keep_get_no_remedy():
    run = simulate(tank(schedule={"t": [0, 1], "level_upper": [9, 2]}), tank_sets())
    assert "Even with the whole run known in advance" in run.shortfall
    first = simulate(tank(schedule={"t": [0], "level_upper": [7.5]}), tank_sets()).failure
    assert str(first) == "breach at 0 s: the moving limit level <= 7.5 is broken by 0.5 at the start"


def power_cut(times, **scenario):
    """Unheated, the water cools from 50 by a tenth in each step. It lasts for 8 steps, and not for ever."""
    limits = sh.Mode(sh.Polytope(lower=20, upper=70), sh.Polytope(lower=0, upper=30))
    boiler = sh.System(sh.Dynamics(0.9, 1), limits, dt=1, states=["water"], inputs=["heat"])
    schedule = {"t": times, "heat_upper": [30, 0, 30][: len(times)]}
    return sh.Problem(
        boiler,
        controller={"horizon": 2, "cost": {"state_weight": 1, "state_reference": 50}},
        scenario={"start": [50], "duration": 15, "schedule": schedule} | scenario,
    )


def test_a_limit_that_is_kept_over_the_plan_did_not_come_too_late():
    problem = power_cut([0, 10, 14])
    run = simulate(problem, sets := compute_sets(problem))
    # The view of two steps ends within the cut at steps 9 to 12.
    assert run.limit_outcomes == ("accepted",) * 9 + ("over_plan",) * 4 + ("accepted",) * 2
    assert (run.failure, run["heat"][10:14].max() <= 1e-6) == (None, True)
    assert "kept over the plan in 4 of 15 steps, first at 9 s, but could not be kept for" in run.shortfall
    verdict = bench(problem, [2], sets, workers=1).verdict
    assert "kept over the plan, but cannot be kept for ever, at horizon 2" in verdict
    assert "too late" not in run.shortfall + verdict


def test_each_remedy_for_a_limit_that_is_kept_over_the_plan_works():
    problem = power_cut([0, 10, 14])
    sets = compute_sets(problem)
    remedies = followed(simulate(problem, sets).shortfall)
    # Only a view that has the cut's end from the first step on never ends within the cut.
    assert {"controller": {"horizon": 15}} in remedies
    for remedy in remedies:
        changed = power_cut([0, 10, 14], **remedy.get("scenario", {}))
        run = simulate(changed, sets, **remedy.get("controller", {}))
        assert (run.failure, set(run.limits_kept)) == (None, {True})


def test_a_limit_that_never_ends_gets_its_cause_and_no_remedy():
    problem = power_cut([0, 13])
    run = simulate(problem, compute_sets(problem))
    assert run.failure is None
    assert "The last bounds that a step is told hold for ever" in run.shortfall
    assert not re.search("too late|set controller|set scenario", run.shortfall)


def test_a_limit_that_is_refused_but_not_passed_did_not_come_too_late():
    # The limit is lifted before it begins, and the old plan does not keep it.
    limits = [{"time": 1, "upper": {"level": [inf, 7]}}, {"time": 1.5}]
    run = simulate(tank(limits=limits, solver_failures=[1]), tank_sets())
    assert (run.failure, "too late" in run.shortfall) == (None, False)
    assert "not accepted in 1 of 40 steps, first at 1 s" in run.shortfall
    assert "The solver gave no answer at 1 s" in run.shortfall


def test_tightest_bounds_that_cross_are_refused():
    schedule = {"t": [0, 5, 15], "level_lower": [-9, 3, -9], "level_upper": [9, 9, 1]}
    with pytest.raises(sh.InputError, match=r"scenario\.unseen: .*rises to 3 and level_upper falls to 1"):
        simulate(tank(schedule=schedule, unseen="tightest"))


def test_the_simulator_does_not_take_the_controllers_word():
    run = simulate(tank(horizon=8, schedule=DIP), tank_sets(), plant=lambda level, flow: level + 0.5 * flow)
    assert (run.failure.kind, run.failure.time) == ("breach", 10)
    assert run["level"][20] > 2


def test_half_spaces_are_given_and_judged():
    limits = [{"time": 2, "H": [[2]], "h": [inf] * 6 + [4]}, {"time": 10}]
    run = simulate(tank(horizon=8, limits=limits), tank_sets())
    k = np.arange(41)
    np.testing.assert_allclose(run["level"], np.clip(2 + np.maximum(11 - k, k - 20), 2, 8), atol=1e-4)
    late = simulate(tank(limits=[{"time": 2, "H": [[2]], "h": 4}]), tank_sets()).failure
    assert (late.time, late.late) == (2.5, True)


def test_the_objective_has_the_scheduled_references_and_prices():
    rng = np.random.default_rng(0)
    names = (
        "level_reference",
        "flow_reference",
        "gauge_reference",
        "level_price",
        "gauge_price",
        "load_price",
    )
    own = {name: rng.uniform(-1, 1, 41) for name in names}
    cost = {
        "state_weight": 1,
        "input_weight": 2,
        "output_weight": [3, 0],
        "input_linear": 0.3,
        "state_linear": 9,
    }
    problem = tank(
        horizon=40, cost=cost, schedule={"t": np.arange(41) / 2, "flow_upper": rng.random(41)} | own
    )
    run = simulate(problem)
    x, u = run["level"][1:], run["flow"]
    terms = (x - own["level_reference"][1:]) ** 2 + 2 * (u - own["flow_reference"][:-1]) ** 2
    terms += 3 * (2 * x - own["gauge_reference"][1:]) ** 2 + 0.3 * u + 3 * u * own["load_price"][:-1]
    terms += x * own["level_price"][1:] + 2 * x * own["gauge_price"][1:]
    assert run.objective == pytest.approx(terms.sum())
    assert np.array_equal(run.references["level"], own["level_reference"][1:])
    # A horizon as long as the run differs from the bound only by looking past its end.
    assert objective_bound(problem) <= run.objective <= objective_bound(problem) + 0.5


def test_the_bound_keeps_the_moving_limits():
    assert objective_bound(tank(schedule=DIP)) == pytest.approx(5 * 36 + 2 * (25 + 16 + 9 + 4 + 1))


def test_a_disturbance_without_a_column_is_drawn_and_not_foreseen(calls):
    box = {"lower": [-0.1, -0.1], "upper": [0.1, 0.1]}
    changes = {"dynamics.roll.disturbance": box, "scenario.forecast": 2, "scenario.duration": 1}
    changes |= {"scenario.schedule": {"t": [0, 1], "w2": [0.01, 0.02]}, "scenario.disturbance": "extreme"}
    felt = []

    def plant(state, push, disturbance):
        felt.append(disturbance)
        return state

    simulate(sh.example_problem("starter", changes), plant=plant)
    assert {(abs(w1), w2) for w1, w2 in felt} == {(0.1, 0.01)}
    np.testing.assert_array_equal(calls[9]["forecast"], [[np.nan, 0.01], [np.nan, 0.02]])


def test_an_offset_is_put_down_to_the_moving_limit_that_causes_it():
    schedule = {"t": [0, 2], "level_upper": [5, 5], "level_reference": [0, 8]}
    advice = simulate(tank(start=0, schedule=schedule), tank_sets()).shortfall
    assert "level at 5 instead of 8. The limit level <= 5 of the scenario holds it back" in advice
    assert "level_reference = 5.0 in scenario.schedule" in advice
    assert (
        simulate(tank(start=0, schedule=schedule | {"level_reference": [0, 5]}), tank_sets()).shortfall == ""
    )


def test_an_offset_is_put_down_to_the_tightest_bound_to_come():
    scenario = {"start": 0, "schedule": {"t": [0, 100], "level_upper": [9, 2]}, "unseen": "tightest"}
    advice = simulate(tank(**scenario), tank_sets(), backup=0).shortfall
    assert "level at 3 instead of 8" in advice
    horizon = int(re.search(r"controller\.horizon = (\d+)", advice)[1])
    assert simulate(tank(horizon, **scenario), tank_sets())["level"][-1] == pytest.approx(8, abs=1e-4)
    assert (
        "stays ready for the tightest bound" in simulate(tank(foresight=2, **scenario), tank_sets()).shortfall
    )


def test_a_scheduled_reference_without_a_weight_is_named():
    advice = simulate(tank(schedule={"t": [0], "gauge_reference": [1]})).shortfall
    assert "The reference for gauge in scenario.schedule has no effect" in advice


def test_bench_gives_every_controller_the_schedule():
    result = bench(tank(schedule=DIP), [2, 8], tank_sets(), workers=1)
    shares = {(row.controller, row.horizon): row.share for row in result.rows if not row.run.failure}
    assert [shares[name, 8] for name in ("classical", "terminal")] == pytest.approx([1, 1], abs=1e-4)
    assert not {("classical", 2), ("terminal", 2)} & shares.keys()
    assert "Moving limits come too late for it at horizon 2;" in result.verdict


@pytest.mark.slow
def test_bench_sweeps_the_backup(command, tmp_path):
    command("new", "truck", "-o", "truck.toml")
    code, text = command(
        *["bench", "truck.toml", "--horizons", "10", "--backups", "0,10", "--workers", "1", "-o", "out"],
        "--set=controller.preview=1",
    )
    rows = list(csv.DictReader((tmp_path / "out" / "results.csv").read_text().splitlines()))
    covered = {row["backup"]: float(row["distance"]) for row in rows if row["controller"] == "terminal"}
    assert (code, "Backup 10:" in text) == (0, True)
    assert covered["10"] > covered["0"] + 10


def test_the_command_does_not_write_over_the_schedule(command, tmp_path):
    command("new", "-o", "cart.toml")
    (tmp_path / "day.csv").write_text("t,speed_upper\n0,1\n")
    code, text = command("simulate", "cart.toml", "--set", "scenario.schedule=day.csv", "--csv", "day.csv")
    assert (code, "is also an input" in text) == (2, True)


MOVING = {"controller.moving_limits": ["position", "speed", "push"], "controller.half_spaces": 2}


@functools.cache
def stressed_cart():
    wind = {"dynamics.roll.G": [0, 1], "dynamics.roll.disturbance": {"lower": -0.1, "upper": 0.1}}
    prices = {"scenario.schedule": {"t": [0, 2], "push_price": [0.1, -0.1], "speed_reference": [0, 1]}}
    problem = sh.example_problem("starter", MOVING | wind | prices)
    return problem, compute_sets(problem)


@pytest.mark.slow
def test_stress_finds_no_fault_and_its_classical_failures_replay(tmp_path):
    problem, sets = stressed_cart()
    result = stress(problem, 24, sets, steps=50, workers=1)
    assert (result.safe.failed_runs, result.safe.limits_accepted > 30, result.safe.late_steps > 30) == (
        0,
        True,
        True,
    )
    paths = result.save(tmp_path)
    assert any("the moving limit" in path.read_text().splitlines()[0] for path in paths)
    for path in paths:
        replayed = simulate(sh.load_problem(path), keep_going=True)
        assert f"# {replayed.failure}" == path.read_text().splitlines()[0]


@pytest.mark.parametrize(
    ("planted", "found"),
    [
        ("ignores", "the moving limit .* is broken"),
        ("refuses", "limits no tighter than those accepted .* refused"),
    ],
)
def test_stress_finds_a_planted_fault(planted, found, monkeypatch, tmp_path):
    step = Controller.step

    def faulty(self, *arguments, **keywords):
        result = step(self, *arguments, **keywords | ({"half_spaces": None} if planted == "ignores" else {}))
        if planted == "refuses" and result.status != "solved":
            result.limits_kept = False
        return result

    monkeypatch.setattr(Controller, "step", faulty)
    problem, sets = stressed_cart()
    paths = stress(problem, 12, sets, steps=50, solver_failures=0.5, workers=1).save(tmp_path)
    assert any(re.search(found, path.read_text().splitlines()[0]) for path in paths if "safe" in path.name)


@pytest.mark.slow
def test_worker_processes_get_the_schedule(tmp_path):
    (tmp_path / "dip.csv").write_text("t,level_upper\n0,inf\n10,2\n12.5,inf\n")
    problem = tank(horizon=8, schedule=tmp_path / "dip.csv")
    (tmp_path / "dip.csv").unlink()
    rows = bench(problem, [8], tank_sets(), workers=2).rows
    assert [row.run.objective for row in rows[:2]] == pytest.approx([290, 290], rel=1e-4)


def test_default_weights_beside_a_price_are_named():
    schedule = {"t": [0], "level_price": [1.0]}
    for cost, is_named in (
        ({"state_reference": 5}, True),
        ({"state_reference": 5, "state_weight": 1}, False),
    ):
        advice = simulate(tank(schedule=schedule), tank_sets(), cost=cost).shortfall
        assert ("weighed by 1 against the prices" in advice) == is_named
