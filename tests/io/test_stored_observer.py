"""A sets file keeps the choices of its observer, and nothing in them is taken on trust."""

import json

import numpy as np
import pytest

import safehorizon as sh
from safehorizon.core.augmentation import augmented
from safehorizon.model.system import edges_of
from safehorizon.offline.gains.observer import observed_plant
from safehorizon.online import Controller
from safehorizon.sets.invariant import plant_of
from safehorizon.sets.laws import VertexLaw


def box(bound):
    return sh.Polytope(lower=-bound, upper=bound)


def tank(name="level"):
    dynamics = sh.Dynamics(1, 1, disturbance=box(0.01), models=[{"A": 1.01}])
    sensors = {"measured": name, "noise": 0.05}
    return sh.System(dynamics, sh.Mode(box(2), box(1)), states=[name], sensors=sensors)


def gain_of(plant):
    return plant.observer.gain(*edges_of(plant.system)).item()


@pytest.fixture
def saved(tmp_path):
    law = VertexLaw([[-1], [1]], [[0.5], [-0.5]])
    sets = sh.InvariantSets(
        observed_plant(augmented(tank())), {"only": box(np.ones(1))}, {("only", "step"): law}, "by hand"
    )
    sets.save(tmp_path / "sets.json")
    return sets, tmp_path / "sets.json"


def test_sets_under_sensors_are_refused_without_an_observer():
    law = VertexLaw([[-1], [1]], [[0.5], [-0.5]])
    with pytest.raises(sh.InputError, match="observer: is missing"):
        sh.InvariantSets(tank(), {"only": box(np.ones(1))}, {("only", "step"): law}, "by hand")


def test_the_observer_outlives_a_change_of_the_search(saved, monkeypatch):
    sets, path = saved
    monkeypatch.setattr("safehorizon.offline.gains.kalman._NOISE_WEIGHTS", (1e-6,))
    renamed = tank("depth")
    assert gain_of(observed_plant(augmented(renamed))) != pytest.approx(gain_of(plant_of(sets)), rel=0.1)
    for loaded in (sh.load_sets(path), sh.load_sets(path, tank()), sh.load_sets(path, renamed)):
        assert gain_of(plant_of(loaded)) == gain_of(plant_of(sets))
        assert plant_of(loaded).observer.error_bound == plant_of(sets).observer.error_bound
    assert loaded.system.states == ("depth",)
    assert gain_of(Controller(renamed, sets).design.space.plant) == gain_of(plant_of(sets))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (None, "observer: is missing"),
        ({"gains": {"step": [[2.5]]}}, "observer.gains: leave an error that cannot be proved to die out"),
        ({"gains": {"step": [[0.01]]}}, "observer: leaves no margin"),
        ({"gains": {"step": [[1.9]]}}, "the sets fail the check"),
        ({"gains": {"step": [[1, 1]]}}, "observer.gains.step: is 1x2; expected 1x1"),
        ({"gains": {}}, "observer.gains.step: is missing"),
        ({"ball": [[0]]}, "cannot be proved"),
        ({"allowed": -1}, "observer.allowed: expected a number of at least 0"),
        ({"pivots": [], "middle": [], "half": []}, "observer.pivots: are not a basis"),
        ({"pivots": [1]}, "observer.pivots: are not a basis"),
        ({"pivots": [2]}, "observer.pivots: is 2, past the limit"),
        ({"middle": [0], "half": [0.9]}, "its set breaks level"),
        ({"allowed": 0}, "checksum"),
    ],
)
def test_an_edited_observer_is_refused(saved, changes, message):
    document = json.loads(saved[1].read_text())
    observer = document.pop("observer")
    saved[1].write_text(json.dumps(document | ({"observer": observer | changes} if changes else {})))
    with pytest.raises(sh.SafeHorizonError, match=message):
        sh.load_sets(saved[1])
