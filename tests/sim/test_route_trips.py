"""Trips of the nonlinear truck, and the two shipped problems of a truck among moving limits."""

import math
import re

import numpy as np
import pytest

import safehorizon as sh
from safehorizon.cli import main
from safehorizon.offline import compute_sets
from safehorizon.plants.route import Route
from safehorizon.sim import compare_on_route, simulate
from safehorizon.sim.route.plant import CruiseControl
from safehorizon.sim.route.trip import drive

HILLS = [
    [0, 80, 0, 0],
    [410, 80, -4, 0],
    [730, 30, 1, 0],
    [800, 0, 3.5, 15],
    [811, 70, 3, 0],
    [1500, 70, 0, 0],
]


def problem_of(road, **overrides):
    return sh.example_problem("truck-route", {"route.road": road, **overrides})


def safe_trips(problem, horizons=(3,), sets=None):
    return [trip for trip in compare_on_route(problem, horizons, sets).trips if trip.controller == "safe"]


def test_the_plant_follows_the_closed_form_of_a_steady_force():
    route = Route.of({"route": {"road": [[0, 90, 0, 7], [990, 90, 0, 0]]}})
    trip = drive(route, lambda *_: 8.0, "cruise control")
    # dv/dt = k (top^2 - v^2)
    k, first = 3.6 / 40e3, trip.speeds[0] / 3.6
    top = math.sqrt((8e3 / 40e3 - 9.81 * 0.006) / k)
    last = math.sqrt(top**2 - (top**2 - first**2) * math.exp(-2 * k * 990))
    assert trip.speeds[-1] == pytest.approx(3.6 * last, rel=1e-7)
    assert trip.time - 7 == pytest.approx((math.atanh(last / top) - math.atanh(first / top)) / (k * top))
    assert trip.energy == pytest.approx((8e3 * 990 - 20e3 * (last**2 - first**2)) / 3.6e6)
    assert trip.broken == ()


def test_limits_are_judged_between_samples():
    route = Route.of({"route": {"road": [[0, 90, 0], [505, 50, 0], [510, 90, 0], [600, 90, 0]]}})
    speeding, power = drive(route, lambda *_: 20.0, "classical").broken
    assert re.fullmatch(r"speed limit by \d+ km/h at 510 m", speeding)
    assert re.fullmatch(r"power by \d+ kW at 580 m", power)
    stalled = drive(route, lambda *_: -20.0, "classical")
    assert stalled.broken == ("stalled before 20 m",)
    assert math.isnan(stalled.time)


@pytest.fixture(scope="module")
def hill_sets():
    return compute_sets(problem_of(HILLS))


@pytest.mark.parametrize("mass", [30e3, 33e3, 40e3])
def test_safe_mpc_keeps_every_limit_with_any_declared_load(hill_sets, mass):
    for trip in safe_trips(problem_of(HILLS, **{"plant.route.mass": mass}), (1, 25), hill_sets):
        assert (trip.guaranteed, trip.broken) == (True, ())
        assert trip.speeds.max() > 55


def test_an_undeclared_load_is_noticed(hill_sets):
    result = compare_on_route(problem_of(HILLS, **{"plant.route.mass": 48e3}), [5], hill_sets)
    assert not result.trips[-1].guaranteed
    assert "the guarantee does not apply" in str(result)


def test_energy_is_compared_at_the_same_trip_time(hill_sets):
    trip = compare_on_route(problem_of(HILLS), [25], hill_sets).trips[-1]
    route = Route.of({"route": {"road": HILLS}})
    cruises = [drive(route, CruiseControl(route, speed), "") for speed in np.arange(69.5, 30, -1.0)]
    times, energies = [own.time for own in cruises], [own.energy for own in cruises]
    assert times[0] < trip.time < times[-1]
    assert trip.cruise_energy == pytest.approx(np.interp(trip.time, times, energies), rel=2e-3)


def test_the_cruise_control_brakes_sooner_on_a_steep_descent():
    route = Route.of({"route": {"road": [[0, 80, -8], [900, 30, 0], [1000, 30, 0]]}})
    trip = drive(route, CruiseControl(route, 80), "cruise control")
    assert trip.speeds[trip.positions >= 900].max() < 32 < 70 < trip.speeds.max()


def test_a_light_truck_gets_a_tube_that_is_thin_enough_for_a_stop():
    truck = {"mass_range": [5625, 7500], "max_power": 65, "max_force": 11, "max_braking": 9.4}
    overrides = {f"route.{key}": value for key, value in truck.items()} | {"plant.route.mass": 7500}
    (trip,) = safe_trips(problem_of([[0, 90, 6], [200, 0, -1], [400, 90, 0]], **overrides))
    assert (trip.guaranteed, trip.broken) == (True, ())


def test_the_advice_for_a_low_limit_works():
    road = [[0, 40, 0], [60, 7, -2], [90, 40, 0], [150, 40, 0]]
    with pytest.raises(sh.InputError) as caught:
        problem_of(road)
    step = float(re.search(r"route.dt = ([\d.]+),", caught.value.cause)[1])
    (trip,) = safe_trips(problem_of(road, **{"route.dt": step}))
    assert (trip.guaranteed, trip.broken) == (True, ())


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_random_roads_are_driven_safely(seed):
    rng = np.random.default_rng(seed)
    steepest, top = rng.uniform(1, 11), rng.choice([50, 90, 130])
    signs = rng.choice([0, 35, top, top, top, top], 30)
    road = np.column_stack([np.cumsum(rng.exponential(80, 30)), signs, rng.uniform(-steepest, steepest, 30)])
    overrides = {"route.max_speed": float(top), "plant.route.mass": rng.choice([30e3, 40e3])}
    for trip in safe_trips(problem_of(road, **overrides), (1, 30)):
        assert (trip.guaranteed, trip.broken) == (True, ())


def test_the_command_drives_a_vecto_cycle(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "town.vdri").write_text("<s>,<v>,<grad>,<stop>\n0,0,0,2\n1,50,1,0\n300,0,0,10\n")
    assert main(["route", "town.vdri", "--horizons", "4", "--plot", "trip.png"]) == 0
    text = capsys.readouterr().out
    assert re.search(r"^safe +4 .* none$", text, re.MULTILINE)
    assert "each stop (2 in all)" in text
    assert "include 12 s of standing" in text
    assert (tmp_path / "trip.png").stat().st_size


@pytest.mark.filterwarnings("ignore:every equilibrium")
def test_only_the_safe_truck_stops_behind_a_vehicle_that_stops_dead():
    problem = sh.example_problem("truck-following")
    run = simulate(problem, compute_sets(problem))
    assert run.failure is None
    assert all(run.limits_kept)
    # At 55 s it stands close behind.
    assert 0 <= run.upper["position"][110] - run["position"][110] < 1
    assert simulate(problem).failure.kind == "breach"
