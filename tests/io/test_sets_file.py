import errno
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import safehorizon as sh
from safehorizon.sim import simulate

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture
def saved(solved, tmp_path):
    solved()[1].save(tmp_path / "sets.json")
    return tmp_path / "sets.json"


def edit(path, change):
    document = json.loads(path.read_text())
    change(document)
    path.write_text(json.dumps(document, indent=2))


def assert_same_but_for_the_version(saved, original):
    new, old = (json.loads(path.read_text()) for path in (saved, original))
    assert new == old | {"version": 4, "checksum": new["checksum"]}


def test_floats_round_trip(solved, saved):
    sets, loaded = solved()[1], sh.load_sets(saved, sh.truck())
    assert loaded.certificate == "exact"
    for mode in sets.system.modes:
        assert np.array_equal(loaded[mode].factor, sets[mode].factor)
        assert np.array_equal(loaded[mode].center, sets[mode].center)


def test_reformatting_is_no_edit(saved, command):
    edit(saved, lambda document: None)
    saved.write_bytes(saved.read_text().replace("\n", "\r\n").encode("utf-16"))
    assert command("verify", saved)[0] == 0


@pytest.mark.parametrize("mode", ["a0", "a1", "d0", "c0"])
@pytest.mark.parametrize(
    "change",
    [
        lambda entry: entry.update(center=np.add(entry["center"], [0, 0.1, 0.1]).tolist()),
        lambda entry: entry.update(factor=np.divide(entry["factor"], 1.01).tolist()),
    ],
    ids=["moved", "inflated"],
)
def test_verify_names_what_an_edit_breaks(saved, command, mode, change):
    edit(saved, lambda document: change(document["sets"][mode]))
    code, text = command("verify", saved)
    assert code == 1
    assert f"mode {mode}: its set breaks" in text or f"transition {mode} ->" in text


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.update(version=5), "version: is 5, newer"),
        (lambda d: d.update(format="other"), "not a sets file"),
        (lambda d: d.update(certificate="marginal"), "edited"),
        (lambda d: d["system"]["modes"]["a0"]["state"]["h"].__setitem__(1, 99.0), "edited"),
        (lambda d: d["sets"].pop("b0"), "sets.b0: is missing"),
        (lambda d: d["laws"].pop(), "needs a 1x3 gain"),
        (lambda d: d["sets"]["a0"].update(center=[0, float("nan"), 1]), "sets.a0.center: entry 2 is nan"),
        (lambda d: d["sets"]["a0"].update(factor=np.ones((3, 3)).tolist()), "upper triangular"),
        (lambda d: d["system"]["dynamics"]["drive"].update(A="A.npy"), "expected a real number"),
    ],
)
def test_other_edits_are_refused(saved, command, change, message):
    edit(saved, change)
    code, text = command("verify", saved)
    assert (code, message in text, "sets.json" in text) == (2, True, True)


@pytest.mark.parametrize("share", [0, 0.3, 0.999])
def test_a_truncated_file_is_refused(saved, share):
    saved.write_text(saved.read_text()[: int(share * saved.stat().st_size)])
    with pytest.raises(sh.InputError, match="cut short"):
        sh.load_sets(saved)


def test_sets_for_another_system_are_refused(saved):
    with pytest.raises(sh.InputError, match=r"another system: they differ at dynamics\.drive\.A"):
        sh.load_sets(saved, sh.truck(trailer_mass=1000.01))


def test_sets_are_proved_again_for_a_system_that_differs_by_rounding(saved):
    system = sh.truck(trailer_mass=1000 + 5e-9)
    assert sh.load_sets(saved, system).system is system


@pytest.mark.parametrize(
    ("trouble", "raised"),
    [(OSError(errno.ENOSPC, "No space left"), sh.InputError), (KeyboardInterrupt, KeyboardInterrupt)],
)
def test_a_failed_save_keeps_the_old_file(solved, tmp_path, monkeypatch, trouble, raised):
    def fail(_):
        raise trouble

    (tmp_path / "sets.json").write_text("old")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(raised):
        solved()[1].save(tmp_path / "sets.json")
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"sets.json": "old"}


@pytest.mark.parametrize("kind", ["ellipsoids", "polytopes"])
def test_version_1_files_open_whole(kind):
    """These files never change: every release must read them."""
    path = FIXTURES / f"v1-{kind}.json"
    problem = sh.load_problem(FIXTURES / "v1-problem.toml")
    sets = sh.load_sets(path, problem)
    assert sets.certificate == "exact"
    for mode, entry in json.loads(path.read_text())["sets"].items():
        assert all(getattr(sets[mode], key).tolist() == entry[key] for key in entry.keys() - {"kind"})
    run = simulate(problem, sets)
    assert (run.failure, len(run.inputs), run.modes.index("slow")) == (None, 40, 20)


@pytest.mark.parametrize("kind", ["ellipsoids", "polytopes", "sensors"])
def test_version_2_files_open_whole(kind, tmp_path):
    path = FIXTURES / f"v2-{kind}.json"
    changes = {"sensors": {"measured": ["outlet"], "noise": 0.01}} if kind == "sensors" else {}
    sets = sh.load_sets(path, sh.load_problem(FIXTURES / "v2-problem.toml", changes))
    assert (sets.certificate, sets["run"].dimension) == ("exact", 1)
    assert sets.contains("run", [-0.5], 0.1)
    assert not sets.contains("run", [1.95], 1)  # That input is under way, and takes the outlet past 1.
    sets.save(tmp_path / "again.json")
    assert_same_but_for_the_version(tmp_path / "again.json", path)


def test_version_4_files_open_whole(tmp_path):
    """This file never changes. Braking at 3 m/s^2 from 18 m/s takes 54 m, and the least gap is 4 m."""
    sets = sh.load_sets(path := FIXTURES / "v4-rays.json")
    assert (sets.certificate, sets.rays.tolist()) == ("exact", [[1, 0]])
    assert [sets.contains("only", [gap, 18]) for gap in (57.9, 61, 1e9)] == [False, True, True]
    sets.save(tmp_path / "again.json")
    assert (tmp_path / "again.json").read_text() == path.read_text()


def test_a_version_1_file_is_saved_in_the_current_version(tmp_path):
    path = FIXTURES / "v1-ellipsoids.json"
    sh.load_sets(path).save(tmp_path / "again.json")
    assert_same_but_for_the_version(tmp_path / "again.json", path)


@pytest.mark.parametrize("kind", ["ellipsoids", "polytopes"])
def test_the_proof_loads_no_solver(kind):
    script = (
        "import sys, safehorizon; safehorizon.load_sets(sys.argv[1]);"
        "print([m for m in sys.modules if m.startswith(('cvxpy', 'clarabel', 'scs', 'scipy'))])"
    )
    done = subprocess.run(
        [sys.executable, "-c", script, FIXTURES / f"v1-{kind}.json"], capture_output=True, text=True
    )
    assert (done.returncode, done.stdout.strip()) == (0, "[]"), done.stderr
