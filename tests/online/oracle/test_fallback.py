"""With no time to solve, a step follows the last optimum with its feedback, and then the stored laws."""

import numpy as np
import pytest

from online.oracle.description import padded
from online.oracle.oracle import Oracle
from online.oracle.scenarios import OPTIONS, pulled, start_of
from online.stored_sets import stored_sets
from online.true_plant import TruePlant, random_corners, random_path
from safehorizon.online import Controller


@pytest.mark.parametrize(
    "name", ["truck", "thrusters", "docking", "gusts", "switching", "measured", "sensors"]
)
def test_the_fallback_is_the_safe_policy_of_the_last_plan(name):
    sets, rng, options = stored_sets(name), np.random.default_rng(0), OPTIONS["fixed"]
    system, start = sets.system, start_of(name)
    oracle, controller = Oracle(system, sets, **options), Controller(system, sets, **options)
    controller.reset(state=np.resize(start, len(system.states)))
    path, plant = random_path(system, rng, 12), TruePlant(system, start)
    gains, size = oracle.gains, oracle.plant.size
    disturbances, state = random_corners(system, path, rng), padded(start, size)

    for k, way in enumerate(path[:7]):
        signals, given = [own.signal for own in path[k:]], pulled(name)(k, disturbances[k:])
        if k == 0:
            program = oracle.optimum(start, plant.chosen, way.source, signals, **given)
        if k < program.b:
            centre, planned = np.split(program.points.value[k], [size])
        else:
            # Nominal sets hold the tube's centre, and robust ones the state.
            centre = centre if gains else state
            planned = oracle.sets.law(way, centre)
        AB, c = oracle.plant.nominal(way, program.forecast[min(k, program.b)])

        expected = planned + (gains.K if gains else oracle.sets.gain(way)) @ (state - centre)
        if gains and k:
            expected += gains.F @ gains.raw @ ((disturbances[k] - oracle.plant.box(way)[0]) * gains.measured)
        result = controller.step(plant.reading(), way.source, signals, **given)
        np.testing.assert_allclose(
            padded(result.input, len(expected)), expected, atol=1e-4, err_msg=f"step {k}"
        )
        assert (result.solver, result.guaranteed) == ("deadline" if k else "solved", True)

        controller.deadline = 1e-9
        plant.advance(way, result.input, disturbances[k])
        centre = AB @ np.append(centre, planned) + c
        predicted, state = AB @ np.append(state, expected) + c, padded(plant.state, size)
        if system.sensors:
            state = gains.estimate(predicted, plant.reading())
