"""Plants that must work at a wall, or close to one."""

from pathlib import Path

import numpy as np
import pytest

import safehorizon as sh
from safehorizon.model.system import edges_of
from safehorizon.offline import compute_sets
from safehorizon.online import Controller
from safehorizon.online.tables.sliding import Sliding
from safehorizon.sim import simulate

INF = np.inf


def driven(system, cost, horizon, start, steps, backend="native"):
    """Return the last state of a run with no disturbance, in which every step must be guaranteed."""
    sets, (edge,), x = compute_sets(system), edges_of(system), np.array(start, float)
    controller = Controller(system, sets, cost=cost, horizon=horizon, backend=backend)
    for _ in range(steps):
        result = controller.step(x, "only", [edge.signal] * horizon)
        assert result.guaranteed
        x = edge.A @ x + edge.B @ result.input + edge.c
    return sets, x


@pytest.mark.filterwarnings("ignore:.*using polytopes")
@pytest.mark.parametrize("backend", ["native", "clarabel"])
def test_a_plan_for_marginal_sets_does_not_count_on_braking_past_the_limit(backend, monkeypatch):
    """A vehicle that cannot reverse, seen in a mirror and from far away, brakes fully up to the line."""
    monkeypatch.setattr(Sliding, "miss", lambda _: 1e-10)
    cart = sh.Dynamics([[0, 1], [0, 0]], [0, -1], [-7, 3], continuous=True)
    road = sh.Mode(sh.Polytope(lower=[9900, -23], upper=[1e4, 7]), sh.Polytope(lower=1, upper=5))
    cost = {"state_weight": 1, "input_weight": 0.1, "state_reference": [9900, 7], "input_reference": 3}
    sets, end = driven(sh.System(cart, road, dt=0.25), cost, 40, [9990, 7], 60, backend)
    assert sets.certificate == "marginal"
    assert end == pytest.approx([9900, 7], abs=1e-4)


@pytest.mark.parametrize(
    "wall",
    [
        {"upper": [5, INF, INF]},
        {"lower": [-3000, -INF, -INF], "upper": [5, INF, INF]},
        {"H": [[-1, -0.5, 0]], "h": [-3]},
    ],
)
def test_a_disturbed_plant_settles_close_to_a_bound_on_its_position(wall):
    disturbances = sh.Polytope(lower=-0.01, upper=0.01)
    lift = sh.Dynamics(np.eye(3, k=1), [0, 0, 1], G=[0, 0, 1], disturbance=disturbances, continuous=True)
    shaft = sh.Mode(sh.Polytope(**wall), sh.Polytope(lower=-1, upper=1))
    cost = {"state_weight": 1, "input_weight": 0.1, "state_reference": [4, 0, 0]}
    end = driven(sh.System(lift, shaft, dt=0.2), cost, 15, [4, 0, 0], 60)[1]
    assert end == pytest.approx([4, 0, 0], abs=1e-3)


@pytest.mark.filterwarnings("ignore:.*using polytopes")
@pytest.mark.parametrize("delay", [1, 2])
def test_a_vehicle_that_cannot_reverse_stops_at_the_line_with_a_delay(delay):
    cart = sh.Dynamics([[0, 1], [0, 0]], [0, 1], continuous=True)
    road = sh.Mode(sh.Polytope(lower=[0, 0], upper=[100, 30]), sh.Polytope(lower=-2, upper=2))
    system, cost = sh.System(cart, road, dt=0.5, input_delay=delay), {"state_reference": [100, 0]}
    cost |= {"state_weight": 1, "input_weight": 0.1}
    problem = sh.Problem(system, controller={"cost": cost}, scenario={"start": [10, 0], "duration": 25})
    run = simulate(problem, compute_sets(system), horizon=25)
    assert run.states[-1] == pytest.approx([100, 0], abs=1e-4)


def test_polytopes_that_miss_by_rounding_alone_keep_the_limits_to_rounding():
    """These miss by 4e-14. On some processors the search ends on others, which miss by more than rounding."""
    cart = sh.Dynamics([[0, 100], [0, 0]], [0, 1e-4], [0, -7e-5], continuous=True)
    road = sh.Mode(sh.Polytope(lower=[1000, 0], upper=[1008, INF]), sh.Polytope(lower=-10.5, upper=20))
    cost = {
        "state_weight": [100, 1e6],
        "input_weight": 1e-3,
        "state_reference": [1008, 0],
        "input_reference": 0.7,
    }
    problem = sh.Problem(
        sh.System(cart, road, dt=0.5),
        controller={"cost": cost},
        scenario={"start": [1001, 0], "duration": 30},
    )
    sets = sh.load_sets(Path(__file__).parents[1] / "fixtures/v1-kernels-wall-haswell.json", problem)
    run = simulate(problem, sets, horizon=30)
    assert (sets.certificate, run.statuses[-1]) == ("marginal", "solved")
    assert np.max(run.states, axis=0)[0] == pytest.approx(1008, abs=1e-10)
