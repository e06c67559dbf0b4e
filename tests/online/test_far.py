"""Far from the origin a step does as it does near it, although the caller's doubles are coarse there."""

import functools
import pickle
from pathlib import Path

import numpy as np
import pytest

import safehorizon as sh
from offline import growing
from online.core.toolchain import SANITIZERS, STRICT, run
from safehorizon.offline import compute_sets
from safehorizon.online import Controller, export_c

INF = np.inf
WIND = {"G": [0, 1], "disturbance": sh.Polytope(lower=-0.1, upper=0.1)}
SENSOR = {"measured": ["position"], "noise": 0.002, "start_error": 0.002}
COST = {"state_weight": [1, 0.1], "input_weight": 0.01}


def rail(lower=-INF, upper=INF, dynamics=WIND, **keys):
    """A cart, with a gauge that reads twice its position."""
    limits = sh.Mode(sh.Polytope(lower=[lower, -3], upper=[upper, 3]), sh.Polytope(lower=-1, upper=1))
    motion = sh.Dynamics([[0, 1], [0, 0]], [0, 1], continuous=True, **dynamics)
    gauge = {"C": [[2, 0]], "names": ["gauge"]}
    return sh.System(motion, limits, dt=0.2, states=["position", "speed"], outputs=gauge, **keys)


RAILS = {
    "wind": rail,
    "calm": lambda: rail(dynamics={}),
    "a wall behind": lambda: rail(lower=0),
    "far walls": lambda: rail(-1e9, 1e9),
    "sensors": lambda: rail(sensors=SENSOR),
    "models": lambda: rail(dynamics=WIND | {"models": [{"B": [0, 0.9]}]}),
}
# A plan keeps a few 1e-9 from a limit for each 1000 scales that this is from the origin, here in metres.
BACKOFF = 5e-9 * 1e8 / 1000
# A wall at a position, in each way that a step takes one.
WALLS = {
    "bound": ({"moving_limits": ["position"]}, lambda at: {"upper": {"position": at}}),
    "output": ({"moving_limits": ["gauge"]}, lambda at: {"upper": {"gauge": 2 * at}}),
    "half-space": ({"half_spaces": 1}, lambda at: {"half_spaces": ([1, 0], at)}),
}


@functools.cache
def sets_of(name):
    return compute_sets(RAILS[name]())


def controller_of(name, **options):
    return Controller(sets_of(name).system, sets_of(name), **{"horizon": 8, "cost": COST} | options)


def drive(name, start, wall="bound", steps=400, outage=0, **options):
    """Go back and forth before a wall, in extreme winds and with outages of the solver. Return the way."""
    declared, wall_at = WALLS[wall]
    controller, system = controller_of(name, **declared | options), sets_of(name).system
    rng, x, way = np.random.default_rng(0), np.array([start, 0.0]), []
    controller.reset(state=x if system.sensors else None)
    for k in range(steps):
        if k % 20 == 0:
            wind, model = rng.choice([-1.0, 1.0]), rng.integers(2)
        aim = start + (-300 if k % 400 < 150 else 20) if k % (45 + outage) < 45 else np.nan
        reading = x[:1] + rng.choice([-0.0019, 0.0019]) if system.sensors else x
        result = controller.step(reading, reference=[aim, 0], **wall_at(start + 2))
        assert (result.guaranteed, result.as_expected, result.limits_kept) == (True, True, True), (k, result)
        assert (np.abs(result.estimate - x) <= result.error_bound + 1e-15 * abs(start) + 1e-13).all()
        models = system.edges["only", "step"].models
        A, B, c, G = models[model % len(models)]
        x = A @ x + B @ result.input + c + G @ np.full(G.shape[1], wind)
        assert x[0] <= start + 2 + 1e-9 + 1e-15 * abs(start)
        assert abs(x[1]) <= 3 + 3e-9 + 1e-15 * abs(start)
        way.append(x[0] - start)
    return np.array(way)


@pytest.mark.parametrize("name", RAILS)
def test_a_run_is_the_same_100_000_km_on(name):
    """It ends before the cart is back at the wall, which has a back-off of its own."""
    np.testing.assert_allclose(drive(name, 1e8, steps=290), drive(name, 1e3, steps=290), atol=1e-5)


@pytest.mark.parametrize("wall", ["output", "half-space"])
@pytest.mark.parametrize("start", [-1e8, 3e6])
def test_any_moving_limit_holds_there(wall, start):
    np.testing.assert_allclose(drive("wind", start, wall), drive("wind", 0.0, wall), atol=BACKOFF)


@pytest.mark.parametrize("name", RAILS)
@pytest.mark.parametrize("outage", [15, 955])
def test_an_outage_loses_nothing(name, outage):
    drive(name, 1e8, steps=2000, outage=outage)


@pytest.mark.parametrize("name", ["wind", "models"])
def test_nor_does_one_with_a_backup_trajectory(name):
    drive(name, -1e8, outage=15, backup=6, preview=2)


@pytest.mark.parametrize("backend", ["clarabel", "osqp"])
def test_a_library_keeps_its_precision(backend):
    sets = compute_sets(rail(), method="polytope")
    ours, theirs = (Controller(sets.system, sets, cost=COST, backend=own) for own in ("native", backend))
    near = ours.step([0.0, 0.1], reference=[0.0625, 0])
    far = theirs.step([1e8, 0.1], reference=[1e8 + 0.0625, 0])
    assert far.status == "solved"
    np.testing.assert_allclose(far.inputs, near.inputs, atol=1e-6)
    np.testing.assert_allclose(far.states - [1e8, 0], near.states, atol=1e-6)


def test_a_pickle_keeps_the_frame_of_its_plan():
    controller, edge = controller_of("wind"), rail().edges["only", "step"]
    x = np.array([1e8, 0.0])
    result = controller.step(x, reference=[1e8 + 5, 0])
    twin = pickle.loads(pickle.dumps(controller))
    for _ in range(20):
        x = edge.A @ x + edge.B @ result.input
        result, same = (own.step(x, reference=[np.nan, 0]) for own in (controller, twin))
        assert same.guaranteed
        assert (same.status, same.input) == (result.status, result.input)


def test_a_fixed_wall_stays_where_it_is_while_the_frame_comes_home():
    controller, model = controller_of("a wall behind"), rail().edges["only", "step"]
    x = np.array([40 * controller.design.tables.modes[0].scale[0], 0.0])
    for _ in range(int(x[0] / 0.4) + 100):
        result = controller.step(x, reference=[-10, 0])
        x = model.A @ x + model.B @ result.input - model.G[:, 0]
        assert result.guaranteed
        assert x[0] >= -1e-9
    assert x[0] < 0.5


@pytest.mark.parametrize("name", ["gap", "no limit behind", "two masses", "two rays"])
@pytest.mark.parametrize("sliding", [True, False])
def test_sets_with_rays_hold_there(name, sliding):
    make, rays, start = growing.PLANTS[name]
    system, x = make(), start + 1e8 * np.sum(rays, axis=0)
    controller = Controller(
        system, growing.sets_of(name), horizon=5, sliding=sliding, cost={"input_weight": 1}
    )
    edge, limits = system.edges["only", "step"], system.modes["only"].state
    for k in range(300):
        result = controller.step(x, reference=None if k % 100 < 30 else np.full(len(x), np.nan))
        assert result.guaranteed
        x = (
            edge.A @ x
            + edge.B @ result.input
            + edge.c
            + edge.G @ np.full(edge.G.shape[1], (-1.0) ** (k // 20))
        )
        assert (limits.H @ x <= limits.h + 1e-7).all()


def test_a_state_that_doubles_cannot_locate_is_not_guaranteed():
    controller = controller_of("wind")
    result = controller.step([1e15, 0], reference=[1e15, 0])
    assert not result.guaranteed
    assert "doubles are too coarse" in result.fault
    assert controller.step([0, 0]).guaranteed


@pytest.mark.parametrize("start", [0.0, 1e8, 1.7e10])
def test_a_fault_blames_a_forecast_only_if_that_is_outside_its_box(start):
    controller = controller_of("wind")
    assert "outside the declared box" in controller.step([start, 0], forecast=[0.2]).fault


@pytest.mark.parametrize(("start", "cause"), [(1e8, "an assumption has failed"), (1.7e10, "rounding")])
def test_a_fault_names_the_rounding_only_where_that_is_past_its_allowance(start, cause):
    controller, wall = controller_of("wind", moving_limits=["position"]), {"position": start + 2}
    assert controller.step([start, 0], upper=wall).guaranteed
    result = controller.step([start + 1.9, 2], upper=wall)
    assert not result.guaranteed
    assert cause in result.fault


def test_a_state_outside_its_limits_is_steered_back_there():
    result = controller_of("wind").step([1e8, 4.0])
    assert (result.status, result.input, result.guaranteed) == ("best_effort", -1, False)
    assert "speed" in result.fault


def test_a_plant_that_limits_enclose_has_no_frame():
    system = rail(-5, 5)
    assert Controller(system, compute_sets(system)).design.tables.sizes.translations == 0


def test_an_export_plans_in_the_frame_too(tmp_path):
    controller = controller_of("wind")
    export_c(controller, tmp_path, "c")
    source = Path(__file__).parent / "export" / "far.c"
    run("cc", *STRICT, *SANITIZERS, "-I.", source, "c.c", "-lm", cwd=tmp_path)
    edge, x, expected = rail().edges["only", "step"], np.zeros(2), []
    for _ in range(100):
        expected.append(controller.step(x, reference=[20, 0]).input[0])
        x = edge.A @ x + edge.B[:, 0] * expected[-1]
    np.testing.assert_allclose(np.array(run(tmp_path / "a.out").split(), float), expected, atol=1e-4)
