"""A step relies only on the signals that it has been given, and says if one is revised."""

import pickle

import numpy as np
import pytest

from online.stored_sets import stored_sets
from online.systems import breach
from online.true_plant import TruePlant, random_corners, random_path
from safehorizon.online import Controller

START = [0.0, 10.0, 10.0]


@pytest.mark.parametrize("backend", ["native", "clarabel"])
@pytest.mark.parametrize("backup", [0, 6])
@pytest.mark.parametrize("known", [1, 2])
def test_fewer_signals_give_the_plan_of_a_shorter_preview(solved, backend, backup, known):
    problem, sets = solved()
    options = {"horizon": 5, "backup": backup, "backend": backend}
    long, short = Controller(problem, sets, **options), Controller(problem, sets, preview=known, **options)
    state, drive = np.array(START), problem.system.dynamics["drive"]
    for _ in range(30):
        result, expected = (own.step(state, "d0", ["d"] * known) for own in (long, short))
        assert (result.guaranteed, result.as_expected) == (True, True)
        assert result.input == pytest.approx(expected.input, abs=1e-5)
        state = drive.A @ state + drive.B @ result.input
    assert Controller(problem, sets, **options).step(state, "d0", ["d"] * 5).input > result.input + 0.1


@pytest.mark.parametrize(
    ("name", "backup"),
    [
        ("truck", 0),
        ("truck", 4),
        ("switching", 0),
        ("models", 0),
        ("measured", 0),
        ("measured", 4),
        ("sensors", 0),
    ],
)
def test_the_guarantee_lasts_however_many_signals_each_step_is_given(name, backup):
    sets, rng = stored_sets(name), np.random.default_rng(0)
    system, path = sets.system, random_path(sets.system, rng, 305)
    disturbances, start = random_corners(system, path, rng), START if name == "truck" else [0.0, 0.0]
    controller, plant = Controller(system, sets, horizon=5, backup=backup), TruePlant(system, start)
    controller.reset(state=start)
    for k, edge in enumerate(path[:300]):
        if k % 20 == 0:
            aim = 30 * rng.normal(size=len(start))
        controller.deadline = 1e-9 if rng.random() < 0.4 else None
        measured = np.array(system.dynamics[edge.dynamics].measured)
        forecast = np.where(measured, disturbances[k], np.nan) if measured.any() else None
        signals = [own.signal for own in path[k : k + rng.integers(1, 6)]]
        result = controller.step(plant.reading(), edge.source, signals, reference=aim, forecast=forecast)
        assert (result.guaranteed, result.as_expected) == (True, True), k
        plant.advance(edge, result.input, disturbances[k])
        assert breach(system.modes[edge.target].state, plant.state) <= 1e-9


@pytest.mark.parametrize(
    ("second", "third", "expected"),
    [
        (["d", "d", "a"], ["d", "a"], [True, True]),
        (["d", "a"], ["a"], [False, True]),
        # The first step's word on the third still stands.
        (["d"], ["a"], [True, False]),
    ],
)
@pytest.mark.parametrize("membership", ["terminal", "every"])
def test_a_revised_signal_is_not_as_expected(solved, membership, second, third, expected):
    problem, sets = solved()
    controller, state, flags = Controller(problem, sets, membership=membership), np.array(START), []
    for signals in (["d"] * 3, second, third):
        controller = pickle.loads(pickle.dumps(controller))
        result = controller.step(state, "d0", signals)
        state = result.states[1]
        flags.append(result.as_expected)
    # With sets at every step, only the first signal has to come true.
    assert flags[1:] == (expected if membership == "terminal" else [True, True])
