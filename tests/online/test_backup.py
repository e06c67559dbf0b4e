"""A backup trajectory, for signals that nobody foresees."""

import functools

import cvxpy as cp
import numpy as np
import pytest

import safehorizon as sh
from online import tube_plants
from online.features import plants
from online.moving_road import drive, moving_options
from online.systems import sets_of
from safehorizon.offline import compute_sets
from safehorizon.online import Controller, SafetyFilter
from safehorizon.plants.truck import distance
from safehorizon.sets.invariant import law_of
from safehorizon.sim import simulate

pytestmark = pytest.mark.filterwarnings("ignore:No input can change")
COST = {"state_weight": 1.0, "input_weight": 0.1}
CART = {"A": [[1, 0.5], [0, 1]], "B": [0.125, 0.5]}


@functools.cache
def lanes(narrow=(-1.0, 1.0), notice=4, method="ellipsoid", **uncertainty):
    """A cart whose track narrows at some notice, and whose motor is then weaker."""
    dynamics = sh.Dynamics(**CART, models=[{"B": [0.12, 0.48]}] if uncertainty else [])
    track = sh.Polytope(lower=[narrow[0], -2], upper=[narrow[1], 2])
    modes = {
        "wide": sh.Mode(plants.box([5.0, 2.0]), plants.box([1.0])),
        "narrow": sh.Mode(track, plants.box([0.8])),
    }
    ways = [sh.Transition("wide", "wide", "on"), sh.Transition("narrow", "narrow", "on")]
    ways += [sh.Transition("wide", "narrow", "sign", notice=notice), sh.Transition("narrow", "wide", "end")]
    return compute_sets(sh.System(dynamics, modes, ways), method=method)


SETS = {str(draw): functools.partial(tube_plants.sets_of, draw) for draw in tube_plants.DRAWS}
SETS |= {"lanes": lanes, "polytopes": lambda: lanes(method="polytope"), "models": lambda: lanes(models=True)}
QUICK = ("lanes", "polytopes", str(tube_plants.DRAWS[3]))


@pytest.mark.parametrize(
    "name", [name if name in QUICK else pytest.param(name, marks=pytest.mark.slow) for name in SETS]
)
def test_the_guarantee_holds_under_any_signals_and_outages(name):
    sets, rng = SETS[name](), np.random.default_rng(1)
    options = moving_options(sets.system) | {"preview": 1, "backup": 5}
    controller = Controller(sets.system, sets, horizon=4, cost=COST, **options)
    seen = drive([controller], rng, 300)
    assert seen["solved", True] + seen["solved", False] >= 295, seen
    controller.reset()
    seen = drive([controller], rng, 600, failing=0.85)
    assert min(seen["previous_plan", True], seen["law", True]) > 0, seen
    drive([SafetyFilter(sets.system, sets, horizon=2, **options | {"preview": 2})], rng, 200, failing=0.3)


def accepts(controller, state):
    controller.reset()
    return controller.step(state, "wide", ["on"]).guaranteed


@pytest.mark.parametrize("backend", plants.BACKENDS)
def test_a_backup_reaches_the_edge_of_what_can_be_saved(backend):
    """With one step of preview and four of notice, the cart has five steps to get back within 1 m."""
    controller = Controller(lanes().system, lanes(), horizon=2, preview=1, backup=12, backend=backend)
    furthest = farthest_start(steps=5)
    assert accepts(controller, [furthest - 0.01, 0.0])
    assert not accepts(controller, [furthest + 0.01, 0.0])
    assert not accepts(Controller(lanes().system, lanes(), horizon=2, preview=1), [furthest - 0.1, 0.0])


def farthest_start(steps):
    """By a linear program: the wide limits hold for so many steps, and the narrow ones for 30 more."""
    x, u = cp.Variable((steps + 31, 2)), cp.Variable((steps + 30, 1))
    limits = [
        x[1:] == x[:-1] @ np.transpose(CART["A"]) + u @ np.array([CART["B"]]),
        x[0, 1] == 0,
        x[-1, 1] == 0,
    ]
    limits += [cp.abs(x[:, 0]) <= 5, cp.abs(x[:, 1]) <= 2, cp.abs(u) <= 1]
    limits += [cp.abs(x[steps:, 0]) <= 1, cp.abs(u[steps:]) <= 0.8]
    return cp.Problem(cp.Maximize(x[0, 0]), limits).solve(cp.CLARABEL)


@pytest.mark.parametrize("backup", [1, 6])
def test_no_start_is_lost(backup):
    """With two narrow lanes, one backup for both is more cautious than the sets, which know which comes."""
    tracks = {"wide": (-5, 5), "left": (-5, 0.2), "right": (-0.2, 5)}
    modes = {
        q: sh.Mode(sh.Polytope(lower=[a, -2], upper=[b, 2]), plants.box([1.0]))
        for q, (a, b) in tracks.items()
    }
    ways = [sh.Transition(q, q, "on") for q in modes] + [
        sh.Transition("wide", q, q, notice=6) for q in ("left", "right")
    ]
    system = sh.System(sh.Dynamics(**CART), modes, ways)
    sets = compute_sets(system, method="polytope")
    plain, backed = (Controller(system, sets, horizon=3, preview=1, backup=own) for own in (0, backup))
    starts = [x for x in np.random.default_rng(0).uniform([-5, -2], [5, 2], (300, 2)) if accepts(plain, x)]
    assert len(starts) > 50
    assert all(accepts(backed, x) for x in starts)


@pytest.mark.parametrize("backend", plants.BACKENDS)
def test_a_backup_is_followed_with_the_gain_that_its_tube_was_made_for(backend):
    dynamics = sh.Dynamics(**CART, G=[0, 1], disturbance=plants.box([0.01]))
    modes = {
        q: sh.Mode(plants.box([size, 2.0]), plants.box([1.0])) for q, size in (("wide", 5), ("narrow", 1))
    }
    ways = [sh.Transition(q, q, "on") for q in modes] + [sh.Transition("wide", "narrow", "sign", notice=4)]
    sets = compute_sets(system := sh.System(dynamics, modes, ways), disturbance_factor=1)
    inputs = []
    for w in (-0.01, 0.01):
        controller = Controller(
            system,
            sets,
            horizon=2,
            preview=1,
            backup=5,
            sliding=False,
            backend=backend,
            cost={"input_weight": 1},
        )
        # This start is outside the set, so the plan needs its backup.
        state = controller.step([2.6, 0.0], "wide", ["on"]).states[1] + [0, w]
        result = controller.step(state, "wide", ["on"], reference=[np.nan] * 2)
        assert (result.status, result.guaranteed) == ("previous_plan", True)
        inputs.append(result.input[0])
    wide, narrow = (law_of(sets, system.edges[q, "on"]).gain[0, 1] for q in modes)
    assert abs(wide - narrow) > 0.01
    assert (inputs[1] - inputs[0]) / 0.02 == pytest.approx(narrow, abs=1e-4)


def test_a_backup_is_never_shorter_than_the_notice():
    sets = lanes(notice=9)
    assert accepts(Controller(sets.system, sets, horizon=1, backup=1), [4.9, 0.0])


@pytest.mark.parametrize(
    ("trailers", "least"), [(1, 948), (2, 926), pytest.param(5, 873, marks=pytest.mark.slow)]
)
def test_the_truck_gains_from_a_backup(trailers, least):
    problem = sh.example_problem("truck", {"truck.trailers": trailers})
    run = simulate(problem, compute_sets(problem), horizon=10, preview=1, backup=10)
    assert (run.failure, run.fallbacks) == (None, 0)
    assert distance(problem.system, run.states) >= least


def test_robust_ellipsoids_shrink_into_a_lane_that_may_close_on_either_side():
    wind = sh.Dynamics(**CART, G=CART["B"], disturbance=plants.box([0.05]))
    tracks = {"wide": (-3, 3), "left": (-3, 0.6), "right": (-0.6, 3)}
    modes = {
        name: sh.Mode(sh.Polytope(lower=[low, -2], upper=[high, 2]), plants.box([1.0]))
        for name, (low, high) in tracks.items()
    }
    ways = [sh.Transition(name, name, "on") for name in modes]
    ways += [sh.Transition("wide", side, side, notice=5) for side in ("left", "right")]
    sets = compute_sets(sh.System(wind, modes, ways), disturbance_factor=1)
    assert sets.robust
    run = simulate(
        sh.Problem(
            sets.system,
            scenario={"start": [0, 0], "duration": 40, "signals": [{"time": 20, "signal": "left"}]},
        ),
        sets,
        horizon=5,
        preview=1,
        backup=6,
        cost={"state_weight": [1, 0], "state_reference": [2.5, 0]},
    )
    assert (run.failure, run.fallbacks) == (None, 0)
    assert run.states[-1, 0] <= 0.6 < run.states[20, 0]


def test_what_no_single_trajectory_can_answer_is_refused():
    docking = sets_of("docking")
    with pytest.raises(sh.InputError, match=r"controller.backup: needs the same states"):
        Controller(docking.system, docking, backup=3)
    dynamics = {"dry": sh.Dynamics(**CART), "wet": sh.Dynamics(CART["A"], [0.1, 0.4])}
    system = sh.System(dynamics, sh.Mode(plants.box([5.0, 2.0]), plants.box([1.0])))
    with pytest.raises(sh.InputError, match=r"controller.backup: needs the same dynamics"):
        Controller(system, compute_sets(system), backup=3)
    modes = {
        q: sh.Mode(sh.Polytope(lower=[a], upper=[a + 1]), plants.box([5.0]))
        for q, a in (("low", 0), ("high", 2))
    }
    system = sh.System(
        sh.Dynamics([[1.0]], [[1.0]]), modes, [sh.Transition(a, b, b) for a in modes for b in modes]
    )
    with pytest.raises(sh.InputError, match=r"within the limits of .* together, but no set fits"):
        Controller(system, compute_sets(system), backup=3)
