"""The active-set method from one step to the next, against Clarabel on the same states."""

import numpy as np
import pytest

from safehorizon.online import Controller
from safehorizon.online.native import Engine
from safehorizon.sim import simulate


def recorded(problem, sets, **options):
    """The arguments of each step of the scenario."""
    run = simulate(problem, sets, **options)
    signals = run.signals + ("d",) * options["horizon"]
    return [
        (run.states[k], run.modes[k], signals[k : k + options["horizon"]]) for k in range(len(run.signals))
    ]


def cost(result):
    return -0.4 * result.states[1:, 1].sum() + 0.001 * np.sum(result.inputs**2)


def stepped(engine, arguments):
    return engine.step(*arguments, None, None, None, None)


@pytest.mark.parametrize(
    "options",
    [{"horizon": 3}, {"horizon": 25}, {"horizon": 90}, {"horizon": 12, "membership": "every"}],
    ids=["one cone", "a full working set", "penalties", "several cones"],
)
def test_warm_starts_and_jumps_reach_the_optimum(solved, options):
    problem, sets = solved()
    steps = recorded(problem, sets, **options)
    theirs = Controller(problem, sets, backend="clarabel", **options)
    ours = Engine(theirs.design)
    order = [*range(len(steps)), *np.random.default_rng(0).integers(len(steps), size=20)]
    for number, k in enumerate(order):
        result = stepped(ours, steps[k])
        assert result.status == "solved"
        if number % 10 == 0:
            theirs.reset()
            expected = theirs.step(*steps[k])
            # Near the apex of the cone, Clarabel's plan is the worse one. The back-off is worth 1e-9 at most.
            assert cost(result) <= cost(expected) + 1e-9 * abs(cost(expected)), k
            np.testing.assert_allclose(result.inputs, expected.inputs, atol=1e-3, err_msg=str(k))


@pytest.mark.parametrize(("horizon", "budget"), [(3, 15), (25, 25)])
def test_the_truck_needs_no_interior_point_solve(solved, horizon, budget):
    """The active-set method goes first and takes the whole of such a budget, so it solves these alone."""
    problem, sets = solved()
    engine = Engine(Controller(problem, sets, horizon=horizon).design, max_iterations=budget)
    assert {stepped(engine, step).status for step in recorded(problem, sets, horizon=horizon)} == {"solved"}


def test_factors_that_outlive_a_reset_change_no_answer(solved):
    problem, sets = solved()
    steps = recorded(problem, sets, horizon=8)[:40]
    used, new = (Controller(problem, sets, horizon=8) for _ in range(2))
    for step in steps:
        used.step(*step)
    used.reset()
    for step in steps:
        assert np.array_equal(used.step(*step).inputs, new.step(*step).inputs)
