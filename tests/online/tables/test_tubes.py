"""Tubes, against every corner of the box and every model."""

import functools
from itertools import product

import numpy as np
import pytest

import safehorizon as sh
from online.random_systems import DISTURBED, UNCERTAIN, random_sets, sticky_walk
from online.systems import advanced, box, breach, middle
from safehorizon.offline import compute_sets
from safehorizon.online import Controller

COST = {"state_weight": 1.0, "input_weight": 1e-3}


def worst_excess(controller, sets, start, edges, reference):
    """Follow one plan through all that the plant can do. Return how far it passes a limit or the set."""
    signals, excesses = [edge.signal for edge in edges] + [edges[-1].signal] * len(edges), []
    corners = list(product([-1.0, 1.0], repeat=edges[0].G.shape[1]))
    ways = list(product(range(len(edges[0].models)), corners))
    for choices in product(ways, repeat=len(edges) - 1):
        controller.reset()
        state = start
        for k, edge in enumerate(edges):
            aim = reference * (np.nan if k else 1.0)
            result = controller.step(state, edge.source, signals[k:], reference=aim)
            assert (result.status, result.guaranteed) == ("previous_plan" if k else "solved", True)
            # The input is clipped, so one that had to be would show as a breach further on.
            following = {
                way: A @ state + B @ result.input + c + G @ way[1]
                for way in ways
                for A, B, c, G in [edge.models[way[0]]]
            }
            excesses += [breach(sets.system.modes[edge.target].state, x) for x in following.values()]
            state = following[choices[k]] if k < len(choices) else None
        region = sets[edges[-1].target]
        for x in following.values():
            round_ = region.kind == "ellipsoid"
            excesses.append(
                np.linalg.norm(region.factor @ (x - region.center)) - 1 if round_ else breach(region, x)
            )
    return max(excesses)


@pytest.mark.parametrize("draw", DISTURBED + UNCERTAIN, ids=str)
def test_a_plan_keeps_the_limits_and_ends_in_the_set_whatever_the_plant_does(draw):
    sets, rng, steps = random_sets(draw), np.random.default_rng(draw.seed), 3 if draw.mismatch else 4
    controller = Controller(sets.system, sets, horizon=steps, sliding=False, cost=COST, backend="native")
    # The last signal is repeated past the plan, so it must be one that can be.
    walks = (sticky_walk(sets.system, rng, steps, change=0.6) for _ in range(50))
    for edges in [walk for walk in walks if walk[-1].source == walk[-1].target][:2]:
        excess = worst_excess(
            controller, sets, middle(controller), edges, 30 * rng.normal(size=len(sets.system.states))
        )
        # Rows are tightened by no more than the worst corner needs.
        exact = draw.method == "polytope" and not draw.mismatch
        assert (-1e-6 if exact else -0.1) < excess <= 1e-10


@pytest.mark.parametrize("method", ["ellipsoid", "polytope"])
def test_as_the_box_shrinks_the_controller_becomes_the_undisturbed_one(method):
    def inputs(disturbance):
        dynamics = sh.Dynamics(
            [[1, 0.5], [0, 1]], [0.125, 0.5], disturbance=box(2, disturbance) if disturbance else None
        )
        system = sh.System(dynamics, sh.Mode(sh.Polytope(lower=[-5, -2], upper=[5, 2]), box(1)))
        controller = Controller(system, compute_sets(system, method=method), horizon=6, cost=COST)
        state, chosen = np.array([-4.0, 0.0]), []
        for _ in range(25):
            chosen.append(controller.step(state, "only", ["step"] * 6, reference=[6, 0]).input)
            state = dynamics.A @ state + dynamics.B @ chosen[-1]
        return np.array(chosen)

    calm = inputs(0)
    gaps = [np.abs(inputs(disturbance) - calm).max() for disturbance in (1e-2, 1e-5, 1e-9)]
    assert gaps[0] > gaps[1] > gaps[2]
    assert gaps[2] < 1e-3


@pytest.mark.parametrize("backend", ["native", "clarabel"])
def test_a_tube_that_outgrows_the_set_binds_it_earlier(monkeypatch, backend):
    # Nothing acts on the second state, whose tube grows toward the set's whole width.
    dynamics = sh.Dynamics(
        [[1, 0], [0, 0.5]], [1, 0], disturbance=sh.Polytope(lower=[-0.3, -0.35], upper=[0.3, 0.35])
    )
    system = sh.System(dynamics, sh.Mode(box(2), box(1)))
    sets, rng = compute_sets(system), np.random.default_rng(0)
    # Sets that may not shrink must hold the tube themselves.
    assert Controller(system, sets, horizon=8, sliding=False).design.tables.sizes.terminal_step < 8
    monkeypatch.setattr("safehorizon.online.tables.terminal_step._MOST_TUBE_SHARE", np.inf)
    controller, state = Controller(system, sets, horizon=8, sliding=False, backend=backend), np.zeros(2)
    for _ in range(10):
        result = controller.step(state, "only", ["step"] * 8, reference=[1, 0])
        assert (result.status, result.guaranteed) == ("solved", True)
        state = advanced(system.edges["only", "step"], state, result.input, rng)
        assert sets["only"].contains(state)


@functools.cache
def loaded_truck():
    return compute_sets(sh.truck(trailer_mass_range=[750, 1500]))


@pytest.mark.parametrize(("horizon", "least"), [(1, 900), (3, 920), (8, 930), (23, 1020), (33, 1050)])
def test_a_truck_with_an_unknown_load_gains_from_its_horizon(horizon, least):
    problem, sets = sh.example_problem("truck"), loaded_truck()
    controller = Controller(sets.system, sets, horizon=horizon, cost=problem.controller.cost)
    edges = problem.scenario.path(problem.system, 150 + horizon)
    for mass in (1500, 1130, 790) if horizon < 10 else (1500,):
        plant, state, distance, solved = sh.truck(trailer_mass=mass).dynamics["drive"], [0, 10, 10], 0, 0
        controller.reset()
        for k, edge in enumerate(edges[:150]):
            result = controller.step(state, edge.source, [ahead.signal for ahead in edges[k : k + horizon]])
            state = plant.A @ state + plant.B @ result.input
            assert result.guaranteed
            assert breach(problem.system.modes[edge.target].state, state) <= 0
            distance, solved = distance + 0.4 * state[1], solved + (result.status == "solved")
        assert distance >= least
        assert solved >= 147
