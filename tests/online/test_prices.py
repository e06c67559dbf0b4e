"""References and prices by name, against the same problem written out for cvxpy."""

import cvxpy as cp
import numpy as np
import pytest

import safehorizon as sh
from online.core.toolchain import require, run
from online.features import plants
from safehorizon.offline import compute_sets
from safehorizon.online import Controller, export_c
from safehorizon.sim import simulate

HORIZON, START = 5, np.array([1.0, -0.5])
MIXED = np.array([0.3, -1.0]), 0.7


@pytest.mark.parametrize("backend", plants.BACKENDS)
@pytest.mark.parametrize("length", [1, 3, 9])
def test_each_entry_counts_at_its_own_instant(backend, length):
    outputs = {"names": ["tip", "mixed"], "C": [plants.C[0], MIXED[0]], "D": [[0.0], [MIXED[1]]]}
    mode = sh.Mode(plants.box([40.0, 20.0]), plants.box([10.0]))
    system = sh.System(
        sh.Dynamics(plants.A, plants.B), mode, states=["x", "v"], inputs=["u"], outputs=outputs
    )
    cost = {"state_weight": 1.0, "input_weight": 1.0, "output_weight": 1.0}
    cost |= {"state_reference": [9.0, 0.4], "state_linear": [9.0, 0.2]}
    controller = Controller(system, horizon=HORIZON, cost=cost, backend=backend, moving_limits=["mixed"])
    rng, names = np.random.default_rng(length), ["x", "u", "tip", "mixed"]
    reference, price = ({name: rng.normal(size=length) for name in names} for _ in range(2))
    upper = {"mixed": rng.uniform(-0.5, 0.5, length)}
    untold = plants.step(controller, START).inputs
    result = plants.step(controller, START, reference=reference, price=price, upper=upper)

    x, u = cp.Variable((HORIZON + 1, 2)), cp.Variable((HORIZON, 1))
    series = {
        "x": x[1:, 0],
        "u": u[:, 0],
        "tip": x[1:] @ plants.C[0],
        "mixed": x[:-1] @ MIXED[0] + MIXED[1] * u[:, 0],
    }
    entry = np.minimum(np.arange(HORIZON), length - 1)
    total = cp.sum_squares(x[1:, 1] - 0.4) + 0.2 * cp.sum(x[1:, 1])
    total += sum(
        cp.sum_squares(y - reference[name][entry]) + price[name][entry] @ y for name, y in series.items()
    )
    limits = [
        x[0] == START,
        x[1:] == x[:-1] @ plants.A.T + u @ plants.B.T,
        series["mixed"] <= upper["mixed"][entry],
    ]
    cp.Problem(cp.Minimize(total), limits).solve(cp.CLARABEL)
    np.testing.assert_allclose(result.inputs, u.value, atol=1e-5)
    np.testing.assert_allclose(plants.step(controller, START).inputs, untold, atol=1e-7)


def test_a_named_reference_without_a_weight_is_reported():
    controller = Controller(plants.cart(), cost={"state_weight": {"x": 1.0}})
    with pytest.warns(UserWarning, match="The reference for tip in step.* has no effect"):
        plants.step(controller, START, reference={"tip": 1.0})


TARIFF = [3.0, 1.0, 2.0, 0.5]
# The store is half full. It sells at 3 and 2, and buys at 1 and 0.5 only what it must.
TRADES = [-1.0, 1.0, -1.0, 0.0]


def store():
    mode = sh.Mode(sh.Polytope(lower=0, upper=2), sh.Polytope(lower=-1, upper=1))
    return sh.System(sh.Dynamics([[1.0]], [1.0]), mode, states=["level"], inputs=["flow"])


@pytest.mark.parametrize("backend", plants.BACKENDS)
def test_a_price_is_the_whole_cost_of_a_controller_that_has_none(backend):
    controller = Controller(store(), horizon=4, backend=backend)
    regulated = controller.step([1.0]).inputs
    np.testing.assert_allclose(controller.step([1.0], price={"flow": TARIFF}).inputs[:, 0], TRADES, atol=1e-4)
    np.testing.assert_allclose(controller.step([1.0]).inputs, regulated, atol=1e-5)


def test_a_reference_keeps_the_default_weights_beside_a_price_and_says_so():
    # (1 + u - 1.5)^2 + u^2 + 0.2 u is least at u = 0.2.
    given, changed = (Controller(store(), horizon=1) for _ in range(2))
    changed.set_cost(state_reference=1.5)
    for controller, reference in ((given, [1.5]), (changed, None)):
        with pytest.warns(UserWarning, match="weighed by 1 against the prices"):
            result = controller.step([1.0], reference=reference, price={"flow": 0.2})
        assert result.input == pytest.approx(0.2)


def test_linear_terms_that_are_set_later_replace_the_default_weights():
    controller = Controller(store(), horizon=1)
    controller.set_cost(input_linear=-0.1)
    assert controller.step([0.5]).input == pytest.approx(1.0)


def test_a_schedule_of_prices_is_the_whole_objective():
    scenario = {"start": [1.0], "duration": 3, "schedule": {"t": [0, 1, 2, 3], "flow_price": TARIFF}}
    problem = sh.Problem(store(), controller={"horizon": 4}, scenario=scenario)
    trip = simulate(problem, compute_sets(problem, method="polytope"))
    assert trip.objective == pytest.approx(np.dot(TARIFF, TRADES), abs=1e-5)


PRICED = """
#include <stdio.h>
#include "c.h"
static c_controller controller;
static void step(void)
{
    const double level = 0.5;
    c_result result;
    if (c_step(&controller, &level, 0, NULL, NULL, 0, &result) == 0) printf("%.9f ", result.input[0]);
}
int main(void)
{
    const double price = -0.1, weight = 3.0;
    for (int later = 0; later < 2; later++) {
        c_init(&controller, NULL, NULL);
        step();
        controller.price[C_QUANTITY_flow] = (c_sequence){&price, 1};
        step();
        c_set_cost(&controller, &(c_cost){.input_linear = &price, .input_weight = later ? &weight : NULL});
        step();
    }
    return 0;
}
"""


@pytest.mark.slow
def test_the_default_weights_of_an_export_give_way_to_prices(tmp_path):
    require("cc")
    export_c(Controller(store(), horizon=1), tmp_path, "c")
    (tmp_path / "main.c").write_text(PRICED)
    run("cc", "main.c", "c.c", "-lm", cwd=tmp_path)
    # (0.5 + u)^2 + R u^2 + p u is least at u = -(1 + p) / (2 + 2 R).
    inputs = np.array(run(tmp_path / "a.out").split(), float)
    np.testing.assert_allclose(inputs, [-0.25, 1, 1, -0.25, 1, -0.9 / 8], atol=1e-6)


@pytest.mark.parametrize("safe", [False, True])
@pytest.mark.parametrize("backend", ["native", "clarabel"])
def test_the_cost_holds_the_last_value_of_a_forecast(backend, safe):
    inflow = sh.Dynamics(A=1, B=-1, G=1, disturbance=sh.Polytope(lower=0, upper=2))
    tank = sh.System(inflow, sh.Mode(sh.Polytope(lower=-50, upper=50), sh.Polytope(lower=-9, upper=9)))
    cost = {"state_weight": 1, "input_weight": 4}
    controller = Controller(tank, compute_sets(tank) if safe else None, horizon=6, cost=cost, backend=backend)
    # The states are x = L (w - u) for the summing matrix L, so the optimum solves (L'L + 4 I) u = L'L w.
    gram = np.tri(6).T @ np.tri(6)
    best = np.linalg.solve(gram + 4 * np.eye(6), gram @ [0.2, 1.8, 1.8, 1.8, 1.8, 1.8])
    for forecast in ([0.2, 1.8], [0.2, 1.8, np.nan, 1.8]):
        assert controller.step([0.0], forecast=forecast).input == pytest.approx(best[:1], abs=1e-6)
