"""A sets file keeps the gains of its tube, and each load proves the tightening again."""

import json
from pathlib import Path

import numpy as np
import pytest

import safehorizon as sh
from safehorizon.offline import compute_sets
from safehorizon.online import Controller
from safehorizon.sim import simulate

FIXTURES = Path(__file__).parents[1] / "fixtures"
PROBLEMS = {"nominal": "v3-problem.toml", "robust": "v1-problem.toml"}


@pytest.mark.parametrize("kind", PROBLEMS)
def test_version_3_files_open_whole(kind, tmp_path):
    """These files never change: every release must read them."""
    path, problem = FIXTURES / f"v3-{kind}.json", sh.load_problem(FIXTURES / PROBLEMS[kind])
    sets = sh.load_sets(path, problem)
    assert (sets.robust, sets.certificate) == (kind == "robust", "exact")
    run = simulate(problem, sets)
    assert (run.failure, run.fallbacks, run.first_unexpected) == (None, 0, None)
    sets.save(tmp_path / "again.json")
    new, old = (json.loads(own.read_text()) for own in (tmp_path / "again.json", path))
    if sets.robust:
        del old["tube"]
    assert new == old | {"version": 4, "checksum": new["checksum"]}


@pytest.mark.parametrize("name", ["v1-ellipsoids", "v1-polytopes", "v3-robust"])
def test_saved_robust_sets_keep_a_moving_limit_that_they_cannot_shrink_to(name):
    problem = sh.load_problem(FIXTURES / "v1-problem.toml")
    sets, roll = sh.load_sets(FIXTURES / f"{name}.json", problem), problem.system.dynamics["roll"]
    controller, x, speeds = Controller(problem, sets, moving_limits=["speed"]), np.zeros(2), []
    for k in range(60):
        result = controller.step(x, "fast", ["stay"] * 2, lower={"speed": -0.2}, upper={"speed": 0.2})
        assert (result.guaranteed, result.limits_kept) == (True, True)
        x = roll.A @ x + roll.B @ result.input + roll.c + roll.G @ [-0.05 if k % 7 == 0 else 0.1]
        speeds.append(x[1])
    # The reference is far ahead, so the limit binds.
    assert 0.19 < max(speeds) <= 0.2
    assert sets.robust


def test_a_controller_on_loaded_sets_is_the_one_on_computed_sets(tmp_path):
    problem = sh.load_problem(FIXTURES / "v3-problem.toml")
    (sets := compute_sets(problem)).save(tmp_path / "sets.json")
    runs = [simulate(problem, own) for own in (sets, sh.load_sets(tmp_path / "sets.json"))]
    np.testing.assert_allclose(runs[0].inputs, runs[1].inputs, atol=1e-9)


def test_nominal_sets_are_called_so(command):
    assert "The sets are nominal" in command("verify", FIXTURES / "v3-nominal.json")[1]
    assert "nominal" not in command("verify", FIXTURES / "v3-robust.json")[1]


def test_sets_that_count_on_a_measured_disturbance_need_it_declared():
    unmetered = sh.load_problem(FIXTURES / "v3-problem.toml", {"dynamics.flow.disturbance.measured": False})
    with pytest.raises(sh.InputError, match=r"differ at dynamics\.flow\.disturbance\.measured"):
        Controller(unmetered, sh.load_sets(FIXTURES / "v3-nominal.json"))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (None, "observer: leaves no margin|the sets fail the check|needs a 1x1 gain"),
        ({"nominal": False}, "observer: leaves no margin|the sets fail the check|needs a 1x1 gain"),
        ({"nominal": 1}, "tube.nominal: expected true or false"),
        ({"feedback": [[0.1]]}, "tube.feedback: leaves an error that cannot be proved to die out"),
        ({"feedback": [[1e19]]}, "tube.feedback: leaves an error that cannot be proved to die out"),
        ({"feedback": [[-0.05]]}, "the sets fail the check"),
        ({"feedback": [[-1.9]]}, "the sets fail the check"),
        ({"feedforward": [[0]]}, "the sets fail the check"),
        ({"feedback": [[1, 2]]}, "tube.feedback: is 1x2; expected 1x1"),
        ({"tightening": [0]}, "tube.tightening: unknown key"),
    ],
)
def test_an_edited_tube_is_refused(changes, message, tmp_path):
    document = json.loads((FIXTURES / "v3-nominal.json").read_text())
    tube = document.pop("tube")
    (tmp_path / "sets.json").write_text(json.dumps(document | ({"tube": tube | changes} if changes else {})))
    with pytest.raises(sh.SafeHorizonError, match=message):
        sh.load_sets(tmp_path / "sets.json")


def test_a_tube_is_refused_where_there_can_be_none(tmp_path):
    document = json.loads((FIXTURES / "v2-switching-sensors-ellipsoids.json").read_text())
    n = len(document["system"]["system"]["states"])
    document["tube"] = {"nominal": True, "feedback": [[0] * n], "feedforward": [[0] * n]}
    (tmp_path / "sets.json").write_text(json.dumps(document))
    with pytest.raises(sh.InputError, match="tube: is given, but needs"):
        sh.load_sets(tmp_path / "sets.json")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ([True], "has 1 entries, but the disturbance has 2"),
        ("yes", "expected true or false"),
        ([1, 0], "true or"),
    ],
)
def test_wrong_flags_are_named(flags, message):
    with pytest.raises(
        sh.InputError, match=rf"v3-problem.toml: dynamics.flow.disturbance.measured: .*{message}"
    ):
        sh.load_problem(FIXTURES / "v3-problem.toml", {"dynamics.flow.disturbance.measured": flags})
