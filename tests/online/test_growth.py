"""Sets that need no ray, behind a car at 25 m/s, under a controller that is asked to fall back for ever."""

import warnings

import numpy as np
import pytest
from offline.growing import INF, PEDALS, RADAR, cruiser

import safehorizon as sh
from safehorizon.offline import compute_sets
from safehorizon.online import Controller, SafetyFilter, export_c

DT, LEAD, START = 0.5, 25.0, [80.0, 25.0]
CRUISE = {"state_weight": {"speed": 1.0}, "input_weight": 0.1, "state_reference": {"speed": 30.0}}
VARIANTS = {
    "ellipsoid": (0.0, {}, {"method": "ellipsoid"}),
    "polytope": (0.0, {}, {"method": "polytope"}),
    "delayed": (0.0, {"input_delay": 1}, {}),
    "robust": (0.5, {}, {"disturbance_factor": 1.0}),
    "tube": (0.5, {}, {"moving_limits": ["speed"]}),
    "sensed": (0.5, {"sensors": RADAR}, {}),
}


def behind_a_car(spread=0.0, **keys):
    lead = {"G": [1, 0], "disturbance": sh.Polytope(lower=-spread, upper=spread)} if spread else {}
    road = sh.Dynamics([[0, -1], [0, 0]], [0, 1], c=[LEAD, 0], continuous=True, **lead)
    limits = sh.Mode(sh.Polytope(lower=[4, 0], upper=[INF, 35]), PEDALS)
    return sh.System(road, limits, dt=DT, states=["gap", "speed"], **keys)


def drive(step, steps=100, spread=0.0, delay=0):
    """Return the results and the last state. The car ahead changes between its least and greatest speed."""
    (gap, speed), results, inputs = START, [], [0.0] * delay
    for k in range(steps):
        results.append(step([gap, speed]))
        inputs.append(results[-1].input[0])
        gap += DT * (LEAD + spread * (-1) ** (k // 7) - speed) - DT**2 / 2 * inputs[k]
        speed += DT * inputs[k]
        assert results[-1].guaranteed
        assert gap >= 4
    return results, (gap, speed)


@pytest.mark.parametrize("name", VARIANTS)
def test_saved_sets_accept_a_speed_limit_below_the_lead_and_keep_it(name, tmp_path):
    spread, keys, options = VARIANTS[name]
    system = behind_a_car(spread, **keys)
    compute_sets(system, **options).save(tmp_path / "sets.json")
    sets = sh.load_sets(tmp_path / "sets.json")
    assert not len(sets.rays)
    controller = Controller(system, sets, cost=CRUISE, moving_limits=["speed"])
    controller.reset(state=START if system.sensors else None)
    ahead = np.repeat([35.0, 15.0], [20, 100])
    told = (ahead[k:] for k in range(100))
    results, (_, speed) = drive(
        lambda x: controller.step(x, upper={"speed": next(told)}), 100, spread, keys.get("input_delay", 0)
    )
    assert all(result.limits_kept for result in results)
    assert 14 < speed <= 15


def test_an_accepted_limit_is_kept_for_ever_without_a_solver():
    system = behind_a_car()
    controller = Controller(system, compute_sets(system), cost=CRUISE, moving_limits=["speed"])

    def step(x):
        result = controller.step(x, upper={"speed": [*[35.0] * 8, 20.0]} if x == START else {"speed": 35.0})
        controller.deadline = 1e-12
        return result

    results, (_, speed) = drive(step)
    assert "solved" not in {result.status for result in results[1:]}
    assert results[-1].status == "law"
    assert speed <= 20


def test_a_reference_below_the_lead_is_reached():
    system = behind_a_car()
    controller = Controller(system, compute_sets(system), cost=CRUISE, horizon=3)
    assert drive(lambda x: controller.step(x, reference={"speed": 2.0}))[1][1] == pytest.approx(2.0, abs=1e-4)


def test_a_filter_lets_the_driver_slow_down_and_stay_slow():
    system = behind_a_car()
    guard = SafetyFilter(system, compute_sets(system), horizon=3)
    results, _ = drive(lambda x: guard.step(x, wanted=[-1.0 if x[1] > 3.2 else 0.0]))
    assert [result.input[0] for result in results] == [-1.0] * 44 + [0.0] * 56


@pytest.mark.parametrize(
    ("options", "rays"),
    [
        ({}, []),
        ({"cost": {"state_weight": {"speed": 1.0}}}, [[-1, 0], [1, 0]]),
        ({"moving_limits": ["speed"]}, [[-1, 0], [1, 0]]),
        ({"cost": {"soft_limits": {"speed": {"lower": 5, "weight": 1}}}}, [[-1, 0], [1, 0]]),
        ({"moving_limits": ["u1"]}, []),
        ({"moving_limits": ["position", "speed"]}, []),
        ({"moving_limits": ["speed"], "half_spaces": 1}, []),
        ({"moving_limits": ["speed"], "sliding": False}, []),
    ],
)
def test_only_rays_that_can_be_asked_for_and_block_no_limit_are_added(options, rays):
    system = cruiser((-INF, -2))
    controller = Controller(system, compute_sets(system, rounds=0), **options)
    assert sorted(controller.design.sets.rays.tolist()) == rays


def test_single_precision_exports_the_bounded_sets_with_the_present_cost_and_start(tmp_path, monkeypatch):
    system = behind_a_car(input_delay=1)
    sets = compute_sets(system, margin=0.01)

    def exported(folder):
        controller = Controller(system, sets, cost=CRUISE)
        controller.set_cost(input_weight=0.3)
        controller.reset(previous_input=0.25)
        with warnings.catch_warnings(record=True, action="always") as caught:
            export_c(controller, tmp_path / folder, "c", precision="single")
        assert "by keeping gap within" in str(caught[0].message)
        return len(controller.design.sets.rays), (tmp_path / folder / "c_tables.h").read_text()

    rays, tables = exported("extended")
    monkeypatch.setattr("safehorizon.online.design.rays_asked_for", lambda *_: [])
    assert (rays, exported("bounded")) == (1, (0, tables))
