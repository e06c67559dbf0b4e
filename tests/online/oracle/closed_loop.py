"""Controllers and the oracle, side by side in a closed loop."""

from collections import Counter

import numpy as np

from online.oracle.oracle import Oracle
from online.true_plant import TruePlant, random_corners, random_path
from safehorizon.online import Controller


def assert_optimal(result, program, label):
    def assert_close(name, ours, optimal, **tolerances):
        np.testing.assert_allclose(ours, optimal, err_msg=f"the {name} at {label}", **tolerances)

    assert result.status == "solved", f"{result} at {label}"
    inputs = np.nan_to_num(result.inputs)
    assert_close("input", result.input, program.inputs[0, : len(result.input)], atol=1e-4)
    assert_close("cost", program.cost_with(inputs), program.cost.value, rtol=1e-5, atol=1e-6)
    if program.is_unique:
        assert_close("inputs", inputs, program.inputs, atol=1e-3)
        assert_close("states", np.nan_to_num(result.states), program.states, atol=1e-3)


def follow(
    system,
    sets,
    options,
    requests,
    *,
    start,
    steps,
    previous_input=None,
    disturbance=None,
    make=Controller,
    backends=("native", "clarabel"),
):
    """Assert that every step is the oracle's optimum, and count what shaped those.

    `requests(k, disturbances)` gives the keywords of step k, from the disturbances that are to come.
    Those are random corners of the box, unless a steady `disturbance` is given.
    """
    rng, oracle = np.random.default_rng(0), Oracle(system, sets, **options)
    path = random_path(system, rng, steps + oracle.horizon)
    disturbances, controllers = random_corners(system, path, rng), []
    if disturbance is not None:
        disturbances[:] = disturbance
    for backend in backends:
        controllers.append(make(system, sets, backend=backend, **options))
        controllers[-1].reset(state=np.resize(start, len(system.states)), previous_input=previous_input)
    # Each has a plant of its own, since a remembered plan fits only the states that its own inputs lead to.
    plants = [TruePlant(system, start, 0.0 if previous_input is None else previous_input) for _ in backends]
    leader, state, program, seen = plants[0], start, None, Counter()

    for k, way in enumerate(path[:steps]):
        signals, given = [own.signal for own in path[k : k + oracle.horizon]], requests(k, disturbances[k:])
        program = oracle.optimum(state, leader.chosen, way.source, signals, program, **given)
        assert program, f"step {k} has no plan"
        seen.update(program.cases())
        for controller, plant in zip(controllers, plants, strict=True):
            result = controller.step(plant.reading(), way.source, signals, **given)
            assert_optimal(result, program, f"step {k} on {controller.backend}")
            assert (result.guaranteed, result.as_expected, result.limits_kept) == (bool(sets), True, True)
            plant.advance(way, result.input, disturbances[k])
        state = leader.reading()
        if system.sensors:
            state = oracle.gains.estimate(program.predicted.value[1, : oracle.plant.size], state)
            state = state[: oracle.plant.n]
    return seen
