"""The C step and its binding, against the system's own constraints."""

import gc
import pickle
import sys
import threading
import tracemalloc
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest

import safehorizon as sh
from online.oracle.oracle import Oracle
from online.systems import SYSTEMS, advanced, breach, middle, random_walk, sets_of
from safehorizon.model.system import edges_of
from safehorizon.online import Controller, SafetyFilter
from safehorizon.online.native import Engine

START, CRUISE = np.array([0.0, 10.0, 10.0]), ["d"] * 8


def truck(**options):
    cost = {"state_linear": {"v0": -0.4}, "input_weight": 0.001}
    return Controller(
        sh.truck(), sets_of("truck"), **{"horizon": 8, "backend": "native", "cost": cost} | options
    )


@pytest.mark.parametrize("name", SYSTEMS)
def test_the_fallback_alone_is_safe(name):
    sets, rng = sets_of(name), np.random.default_rng(1)
    ours = Controller(sets.system, sets, horizon=3, deadline=1e-9, backend="native")
    edges, center = random_walk(sets.system, rng, 63), middle(ours)
    seen = Counter()
    for k, edge in enumerate(edges[:60]):
        mode = ours.design.tables.modes[ours.design.mode_index[edge.source]]
        state = (mode.shift + mode.scale * rng.uniform(-1.1, 1.1, len(mode.scale)))[: mode.dimension]
        arguments = center if k == 0 else state, edge.source, [ahead.signal for ahead in edges[k : k + 3]]
        ours.reset()
        result = ours.step(*arguments)
        assert breach(edge.input, result.input) <= 1e-12
        assert result.solver == "deadline"
        if sets[edge.source].contains(arguments[0]):
            assert result.status == "law"
            assert sets[edge.target].contains(advanced(edge, arguments[0], result.input, rng))
        seen[result.status] += 1
    assert set(seen) == {"law", "best_effort"}


@pytest.mark.parametrize("name", ["truck", "cart", "thrusters", "docking"])
def test_the_filter_passes_safe_inputs_unchanged(name):
    sets, rng = sets_of(name), np.random.default_rng(2)
    ours = SafetyFilter(sets.system, sets, horizon=3, backend="native")
    oracle = Oracle(sets.system, sets, horizon=3)
    edges, state, unchanged = random_walk(sets.system, rng, 43), middle(ours), 0
    for k, edge in enumerate(edges[:40]):
        wanted = rng.normal(0.4, 0.5, edge.B.shape[1]) * (4 if name == "truck" else 1)
        wanted[2:] = 0.2
        signals = [ahead.signal for ahead in edges[k : k + 3]]
        result = ours.step(state, edge.source, signals, wanted)
        nearest = oracle.optimum(state, [], edge.source, signals, wanted=wanted).inputs[0, : len(wanted)]
        assert result.status == "solved"
        np.testing.assert_allclose(result.input, nearest, atol=1e-3)
        if np.abs(nearest - wanted).max() < 1e-6:
            np.testing.assert_array_equal(result.input, wanted)
            unchanged += 1
        state = advanced(edge, state, result.input, rng)
        assert breach(sets.system.modes[edge.target].state, state) <= 0
    assert 0 < unchanged < 40


def test_the_filter_stays_accurate_for_a_wanted_input_far_out_of_reach():
    guard = SafetyFilter(sets_of("cart").system, sets_of("cart"), horizon=3, backend="native")
    for wanted in (10.0, 1e6, 1e12):
        assert guard.step([0.0, 0.0], "only", ["step"] * 3, wanted).input == pytest.approx([1.0], abs=1e-6)


@pytest.mark.parametrize("horizon", [33, 60, 1000])
def test_classical_mpc_rides_the_braking_boundary_without_a_failed_solve(horizon):
    problem = sh.example_problem("truck")
    controller, state, distance = Controller(problem, horizon=horizon, backend="native"), START, 0.0
    edges = problem.scenario.path(problem.system, 150 + horizon)
    for k, edge in enumerate(edges[:150]):
        result = controller.step(state, edge.source, [ahead.signal for ahead in edges[k : k + horizon]])
        assert (result.status, result.guaranteed) == ("solved", False)
        state = edge.A @ state + edge.B @ result.input
        distance += 0.4 * state[1]
    # The optimum of one program over the whole run.
    assert distance == pytest.approx(1147.03, abs=0.01)


@pytest.mark.parametrize("name", SYSTEMS)
def test_a_plan_just_outside_the_constraints_fails_the_check(name):
    sets, rng = sets_of(name), np.random.default_rng(3)
    controller = Controller(sets.system, sets, horizon=2, membership="every", backend="native")
    # A negative back-off makes the solver overstep whichever constraint binds.
    controller.design.tables = replace(
        controller.design.tables, first_backoff=-1e-6, last_backoff=-1e-6, tight=1
    )
    lying = Engine(controller.design)
    tables, state, edges = (
        controller.design.tables.sizes,
        middle(controller),
        random_walk(sets.system, rng, 61),
    )
    outcomes = set()
    for edge, following in pairwise(edges):
        reference = np.resize(middle(controller), tables.n) + rng.choice([1, 5, 50]) * rng.normal(
            size=tables.n
        )
        result = lying.step(state, edge.source, [edge.signal, following.signal], reference, None, None, None)
        outcomes.add(result.solver)
        for taken, x, u in zip((edge, following), result.states[1:], result.inputs, strict=True):
            assert breach(taken.input, u[: taken.B.shape[1]]) <= 1e-11
            assert sets[taken.target].contains(x[: len(taken.c)])
        state = advanced(edge, state, result.input, rng)
    assert "failed_check" in outcomes


@pytest.mark.parametrize("name", SYSTEMS)
def test_the_portable_copy_of_the_core_agrees_with_the_one_for_this_processor(name):
    sets, rng = sets_of(name), np.random.default_rng(4)
    controller = Controller(sets.system, sets, horizon=5)
    cores = [Engine(controller.design, portable=portable) for portable in (False, True)]
    edges, state, n = random_walk(sets.system, rng, 25), middle(controller), len(sets.system.states)
    for k, edge in enumerate(edges[:20]):
        signals = [ahead.signal for ahead in edges[k : k + 5]]
        reference = np.resize(middle(controller), n) + 6 * rng.normal(size=n)
        own, portable = (
            core.step(state, edge.source, signals, reference, None, None, None) for core in cores
        )
        assert (own.status, portable.status) == ("solved", "solved")
        np.testing.assert_allclose(portable.inputs, own.inputs, atol=1e-4)
        state = advanced(edge, state, own.input, rng)


@pytest.mark.parametrize("backend", ["native", "clarabel"])
@pytest.mark.parametrize("horizon", [1, 3])
def test_a_step_with_no_measurement_and_no_plan_predicts_from_the_input_that_it_returns(
    solved, backend, horizon
):
    problem, sets = solved("starter", "auto")
    controller, edge = (
        Controller(problem, sets, horizon=horizon, backend=backend),
        edges_of(problem.system)[0],
    )
    assert controller.step([4.0, 50.0], edge.source, [edge.signal] * horizon).status == "best_effort"
    blind = controller.step([np.nan, np.nan], edge.source, [edge.signal] * horizon)
    assert blind.status == "rejected"
    np.testing.assert_allclose(blind.states[1], edge.A @ blind.states[0] + edge.B @ blind.input, atol=1e-9)


def test_a_solve_that_hits_the_cap_falls_back():
    controller = truck()
    engine = Engine(controller.design, max_iterations=2)
    result = engine.step(middle(controller), "d0", CRUISE, None, None, None, None)
    assert (result.status, result.solver, result.guaranteed) == ("law", "iteration_limit", True)
    assert engine.iterations == 2


@pytest.mark.parametrize("size", [1e3, 1e9, 1e150, 1.7e308, np.inf, np.nan])
def test_a_wild_state_gets_an_admissible_input_and_does_not_poison_the_next_step(size):
    controller = truck()
    expected = controller.step(START, "d0", CRUISE).input
    result = controller.step(np.array([0.0, size, size]), "d0", CRUISE)
    assert result.status == ("best_effort" if np.isfinite(size) else "rejected")
    assert not result.guaranteed
    assert abs(result.input[0]) <= 4
    if size <= 1e9:
        assert result.input[0] == pytest.approx(-4, abs=1e-3)
    np.testing.assert_array_equal(controller.step(START, "d0", CRUISE).input, expected)


@pytest.mark.parametrize(
    "state",
    [
        [0, 10, 10],
        [0.0, 10.0, 10.0],
        (0.0, 10.0, 10.0),
        START[:, None],
        START.astype(np.float32),
        START.astype(">f8"),
        np.repeat(START, 2)[::2],
        START[::-1].copy()[::-1],
        np.frombuffer(b"\0" + START.tobytes(), offset=1),
    ],
)
@pytest.mark.parametrize("signals", [CRUISE, tuple(CRUISE), np.array(CRUISE), [*CRUISE, "unused"]])
def test_every_form_of_the_arguments_gives_the_same_input(state, signals):
    controller = truck()
    expected = controller.step(START, "d0", CRUISE).input
    np.testing.assert_array_equal(controller.step(state, "d0", signals).input, expected)


def test_a_reference_in_column_order_is_read_by_stage():
    controller = truck(cost={"state_weight": 1.0})
    reference = START + np.outer(np.arange(8), [0.0, 0.1, 0.2])
    by_rows, by_columns = (
        controller.step(START, "d0", CRUISE, reference=r).inputs
        for r in (reference, np.asfortranarray(reference))
    )
    np.testing.assert_array_equal(by_rows, by_columns)


@pytest.mark.parametrize(
    ("arguments", "reference", "key"),
    [
        ((START[:2], "d0", CRUISE), None, "state"),
        ((np.zeros((3, 3)), "d0", CRUISE), None, "state"),
        ((np.array(1.0), "d0", CRUISE), None, "state"),
        ((START.tobytes(), "d0", CRUISE), None, "state"),
        ((START + 0j, "d0", CRUISE), None, "state"),
        ((None, "d0", CRUISE), None, "state"),
        ((START, "d9", CRUISE), None, "mode"),
        ((START, 0, CRUISE), None, "mode"),
        ((START, "d0", []), None, "signals"),
        ((START, "d0", ["a", "a", *CRUISE]), None, "signals"),
        ((START, "d0", [None, *CRUISE]), None, "signals"),
        ((START, "d0", None), None, "signals"),
        ((START, "d0", CRUISE), np.zeros((7, 3)), "reference"),
    ],
)
def test_a_wrong_call_is_an_input_error_and_keeps_the_plan(arguments, reference, key):
    controller = truck()
    state = controller.step(START, "d0", CRUISE).states[1]
    with pytest.raises(sh.InputError) as caught:
        controller.step(*arguments, reference=reference)
    assert caught.value.key == key
    assert controller.step(state, "d0", CRUISE, reference=START * np.nan).status == "previous_plan"


def test_a_pickle_keeps_the_last_plan_and_reset_forgets_it():
    controller = truck()
    first = controller.step(middle(controller), "d0", CRUISE)
    twin = pickle.loads(pickle.dumps(controller))
    controller.reset()
    skipped = {"state": first.states[1], "mode": "d0", "signals": CRUISE, "reference": START * np.nan}
    assert controller.step(**skipped).status != "previous_plan"
    resumed = twin.step(**skipped)
    assert resumed.status == "previous_plan"
    np.testing.assert_allclose(resumed.inputs[:7], first.inputs[1:], atol=1e-9)


def test_controllers_in_threads_give_what_they_give_alone():
    def drive(horizon):
        controller, states = truck(horizon=horizon), [START]
        for _ in range(300):
            states.append(controller.step(states[-1], "d0", ["d"] * horizon).states[1])
        return states

    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_array_equal(list(pool.map(drive, range(5, 9))), list(map(drive, range(5, 9))))


def test_a_step_releases_the_gil_and_refuses_a_second_thread():
    controller, stop = truck(horizon=2000, preview=8), threading.Event()

    def keep_stepping():
        for _ in range(500):
            if not stop.is_set():
                controller.step(START, "d0", CRUISE)

    # With this interval, the only way back to this thread is that the step lets go of the GIL.
    interval, worker = sys.getswitchinterval(), threading.Thread(target=keep_stepping)
    sys.setswitchinterval(1000)
    try:
        worker.start()
        with pytest.raises(RuntimeError, match="give each thread its own"):
            controller.reset()
    finally:
        stop.set()
        sys.setswitchinterval(interval)
        worker.join()


def test_steps_and_engines_leave_no_memory_behind():
    controller = truck(horizon=3)

    def work():
        for _ in range(1000):
            controller.step(START, "d0", CRUISE)
            controller.step([0, 10, 10], "d0", CRUISE, reference=START)
        for _ in range(10):
            Engine(controller.design)
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    tracemalloc.start()
    try:
        before, after = work(), work()
    finally:
        tracemalloc.stop()
    # The smallest leak, a float in each step, would be 48 kB.
    assert after - before < 20_000


def test_a_workspace_past_the_limit_is_refused():
    crowded = sh.Polytope(np.ones((6000, 2)), np.arange(6000) + 1.0, lower=-1, upper=1)
    system = sh.System(sh.Dynamics(np.eye(2), [0, 1]), sh.Mode(crowded))
    # Twelve arrays hold a double for each of 5000 * 6008 rows.
    with pytest.raises(sh.InputError, match=r"horizon: needs 2\.9 GiB"):
        Controller(system, horizon=5000, backend="native")
