"""Every back end finds the optimum, also in long runs and at awkward scales."""

import numpy as np
import pytest

import safehorizon as sh
from online.oracle.oracle import Oracle
from safehorizon.offline import compute_sets
from safehorizon.online import Controller, SafetyFilter
from safehorizon.sim import simulate

BACKENDS = ["native", "clarabel", "ecos", "cvxpy"]


@pytest.mark.parametrize(
    ("method", "horizon"), [("ellipsoid", 3), ("ellipsoid", 25), ("polytope", 8), (None, 33)]
)
def test_back_ends_agree_on_the_optimal_cost_along_the_truck_run(solved, method, horizon):
    problem, sets = solved("truck", method) if method else (solved()[0], None)
    run = simulate(problem, sets, horizon=horizon)
    signals = run.signals + ("d",) * horizon
    names = BACKENDS if method == "ellipsoid" else [*BACKENDS, "osqp"]
    controllers = [Controller(problem, sets, horizon=horizon, backend=name) for name in names]
    for k in range(0, 150, 12):
        results = [c.step(run.states[k], run.modes[k], signals[k:]) for c in controllers]
        costs = [-0.4 * r.states[1:, 1].sum() + 0.001 * np.sum(r.inputs**2) for r in results]
        assert [r.status for r in results] == ["solved"] * len(names)
        assert costs == pytest.approx([costs[0]] * len(names), rel=1e-6)


@pytest.mark.parametrize("backend", ["native", "clarabel", "ecos"])
@pytest.mark.parametrize("options", [{"horizon": 3}, {"horizon": 33}, {"horizon": 8, "membership": "every"}])
def test_ordinary_runs_rarely_fall_back(solved, backend, options):
    run = simulate(*solved(), backend=backend, **options)
    assert run.failure is None
    assert run.fallbacks < 0.01 * 150


def test_osqp_runs_polytopes_and_refuses_ellipsoids(solved):
    run = simulate(*solved("truck", "polytope"), backend="osqp")
    assert (run.failure, run.fallbacks < 0.01 * 150) == (None, True)
    with pytest.raises(sh.InputError, match="second-order cone"):
        Controller(*solved(), backend="osqp")


@pytest.mark.parametrize("backend", ["native", "clarabel"])
def test_an_unstable_plant_at_a_long_horizon(backend):
    mode = sh.Mode(sh.Polytope(lower=-1, upper=1), sh.Polytope(lower=-2, upper=2))
    controller = Controller(
        sh.System(sh.Dynamics([[2.0]], [1.0]), mode), horizon=200, preview=1, backend=backend
    )
    result = controller.step([0.5], "only", ["step"])
    # With Q = R = 1 the Riccati equation gives the golden ratio as the gain.
    assert (result.status, result.input[0]) == ("solved", pytest.approx(-0.5 * (1 + 5**0.5) / 2, abs=1e-5))


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("method", ["ellipsoid", "polytope"])
def test_modes_of_different_dimension_in_odd_units(backend, method):
    system = sh.System(
        {"split": sh.Dynamics([[1e-6], [0]], [0, 1], [-0.1, 0]), "join": sh.Dynamics([[5e5, 0.1]], c=[1e5])},
        {
            "one": sh.Mode(sh.Polytope(lower=99e3, upper=101e3), sh.Polytope(lower=-50, upper=50)),
            "two": sh.Mode(sh.Polytope(lower=[-1e-3, -100], upper=[1e-3, 100])),
        },
        [sh.Transition("one", "two", dynamics="split"), sh.Transition("two", "one", dynamics="join")],
    )
    cost = {"state_weight": [0, 1], "state_reference": [0, 20]}
    controller = Controller(
        system, compute_sets(system, method=method), horizon=3, preview=1, backend=backend, cost=cost
    )
    result = controller.step([100.4e3], "one", ["two"])
    assert result.guaranteed
    np.testing.assert_allclose(
        result.states[:3], [[100.4e3, np.nan], [4e-4, 20], [100202, np.nan]], rtol=1e-3
    )
    assert controller.step(result.states[1], "two", ["one"]).input.shape == (0,)


@pytest.mark.parametrize("backend", BACKENDS)
def test_the_filter_returns_the_nearest_safe_input(solved, backend):
    problem, sets = solved()
    guard = SafetyFilter(problem, sets, horizon=3, backend=backend, sliding=False)
    state, signals = [0.0, 16.5, 16.5], ["d", "a", "d"]
    oracle = Oracle(problem.system, sets, horizon=3, sliding=False)
    greatest = oracle.optimum(state, [[0.0]], "d0", signals, wanted=[5.0]).inputs[0, 0]
    assert -4 < greatest < 4
    for wanted in (4.0, 100.0):
        assert guard.step(state, "d0", signals, [wanted]).input[0] == pytest.approx(greatest, abs=1e-3)
    for wanted in (-4.0, greatest - 0.01, greatest - 1 / 3):
        result = guard.step(state, "d0", signals, [wanted])
        assert (result.input[0], result.guaranteed) == (wanted, True)
    assert guard.step(result.states[1], "d0", ["a", "d", "d"], [np.nan]).guaranteed


@pytest.mark.parametrize("backend", ["native", "clarabel"])
def test_a_huge_input_bound_does_not_blunt_the_other(backend):
    mode = sh.Mode(sh.Polytope(lower=-2, upper=2), sh.Polytope(lower=-1, upper=1e9))
    system = sh.System(sh.Dynamics([[2.0]], [1.0]), mode)
    controller = Controller(
        system, compute_sets(system), horizon=1, backend=backend, cost={"state_weight": 1}
    )
    result = controller.step([0.9], "only", ["step"])
    assert (result.status, result.input[0]) == ("solved", pytest.approx(-1, abs=1e-5))
