import csv
import socket

import numpy as np
import pytest
from distributed import LocalCluster

import safehorizon as sh
from safehorizon.sim import bench, simulate, stress


def outcomes(result):
    return [(row.controller, row.horizon, row.run.failure, row.run.states.tolist()) for row in result.rows]


@pytest.mark.slow
def test_the_sweep_finds_33(solved, tmp_path):
    problem, sets = solved()
    result = bench(problem, range(1, 41), sets, workers=1)
    assert "fails at horizon 1-32; its shortest safe horizon is 33" in result.verdict
    result.save(tmp_path)
    rows = list(csv.DictReader((tmp_path / "results.csv").read_text().splitlines()))
    failed = [(row["controller"], int(row["horizon"])) for row in rows if row["safe"] == "false"]
    assert (len(rows), failed) == (120, [("classical", horizon) for horizon in range(1, 33)])
    shares = [float(row["share"]) for row in rows if row["share"]]
    assert max(shares) == pytest.approx(1, abs=1e-5)
    assert max(shares) <= 1
    assert (tmp_path / "report.html").read_text().count("data:image/png;base64,") == 2


def test_the_notice_can_follow_the_horizon(solved):
    result = bench(solved()[0], [2, 4], notices="horizon", workers=1)
    every = [row for row in result.rows if row.controller == "every"]
    assert [(row.horizon, row.notice) for row in every] == [(2, 2), (4, 4)]
    assert every[0].share < every[1].share
    with pytest.raises(sh.InputError, match="only for a problem with a"):
        bench(solved("starter")[0], [2], notices=[2])


@pytest.mark.parametrize("name", ["truck", "truck-grade", "lane-keeping", "actuator-failure"])
@pytest.mark.parametrize("membership", ["terminal", "every"])
def test_stress_breaks_classical_mpc_only(solved, name, membership):
    problem = sh.example_problem(name, {"controller.membership": membership})
    result = stress(problem, 45, solved(name)[1], steps=100, workers=1)
    assert (result.safe.steps, result.safe.failed_runs) == (4500, 0)
    assert result.classical.breaches > 10


def test_failing_runs_replay(solved, tmp_path):
    problem = sh.example_problem("truck-grade", {"plant.truck.trailer_mass": 2500})
    result = stress(problem, 12, solved("truck-grade")[1], keep=3, workers=1)
    assert "the guarantee does not apply" in result.verdict
    paths = result.save(tmp_path)
    assert sorted(path.name.split("-")[0] for path in paths) == ["classical"] * 3 + ["safe"] * 3
    for path in paths:
        sets = sh.load_sets(tmp_path / "sets.json") if path.name.startswith("safe") else None
        replay = simulate(sh.load_problem(path), sets, keep_going=True)
        assert path.read_text().splitlines()[0] == f"# {replay.failure}"


def test_a_problem_built_in_python_replays_too(tmp_path):
    problem = sh.Problem(
        sh.truck(), controller={"horizon": 2, "cost": {"state_linear": np.array([0, -1, 0])}}
    )
    (path,) = stress(problem, 6, keep=1, workers=1).save(tmp_path)
    assert path.read_text().splitlines()[0] == f"# {simulate(sh.load_problem(path), keep_going=True).failure}"


@pytest.mark.slow
def test_results_do_not_depend_on_where_they_run(solved):
    problem, sets = solved("truck-grade")

    def study(**where):
        return outcomes(bench(problem, [2, 9], sets, **where)), str(
            stress(problem, 120, sets, steps=30, **where)
        )

    alone = study(workers=1)
    assert study(workers=2) == alone
    with LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster:
        assert study(scheduler=cluster.scheduler_address) == alone
    assert str(stress(problem, 120, sets, steps=30, seed=1, workers=1)) != alone[1]


def test_a_scheduler_that_does_not_answer(solved, monkeypatch):
    monkeypatch.setattr("safehorizon.sim.studies.parallel._CONNECT_SECONDS", 0.3)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        with pytest.raises(sh.InputError, match="scheduler: cannot connect"):
            stress(solved()[0], 1, solved()[1], scheduler=f"tcp://127.0.0.1:{closed.getsockname()[1]}")
