import json
import re
import subprocess
import sys
from pathlib import Path

import pytest

from safehorizon.io.problem_file import example_path

TRUCK = example_path("truck")
ALONE = ["--workers", 1]
COMMANDS = [
    "demo",
    "new",
    "sets",
    "verify",
    "simulate",
    "bench",
    "stress",
    "route",
    "plot",
    "figures",
    "export",
]


def written():
    return sorted(path.as_posix() for path in Path().rglob("*") if path.is_file())


def test_demo(command):
    code, text = command("demo", "-o", "out")
    assert (code, written()) == (0, ["out/acceleration.png", "out/route.png", "out/speed.png"])
    assert "speed limit by" in text
    assert "infeasible at 28.8 s: v1 <= 15.6" in text
    robust, nominal = (line for line in text.splitlines() if line.startswith(("robust", "nominal")))
    assert ("kept every constraint" in robust, "breach at" in nominal) == (True, True)


def test_simulate_says_what_was_unexpected_and_what_holds_the_run_back(command):
    starter, sloped = (
        example_path("starter"),
        ["--set", "plant.dynamics.roll.c=[0,-0.3]", "--set", "scenario.duration=40"],
    )
    sloped += ["--set", "controller.cost.state_reference=[-3,0]"]
    code, text = command("simulate", starter, *sloped)
    assert (code, "Not as expected, first at 0.1 s" in text, "offset_free = true" in text) == (0, True, True)
    assert "settles" not in command("simulate", starter, *sloped, "--set", "controller.offset_free = true")[1]
    assert len(command("simulate", starter)[1].splitlines()) == 3


def test_from_a_starter_to_a_simulation(command):
    assert command("new", "-o", "mine.toml")[0] == 0
    assert command("new", "truck", "-o", "mine.toml")[0] == 2
    assert command("sets", "mine.toml", "-o", "sets.json")[0] == 0
    assert "certificate: exact" in command("verify", "sets.json")[1]
    assert command("simulate", "mine.toml", "--sets", "sets.json", "--plot", "run.svg")[0] == 0
    assert command("simulate", "mine.toml", "--unsafe", "--csv", "run.csv")[0] == 1
    assert command("plot", "mine.toml", "--sets", "sets.json", "--run", "-o", "sets.pdf")[0] == 0
    assert written() == ["mine.toml", "run.csv", "run.svg", "sets.json", "sets.pdf"]

    document = json.loads(Path("sets.json").read_text())
    assert set(document["sets"]["free"]) == {"kind", "center", "factor"}
    assert set(document["laws"][0]) == {"from", "signal", "gain", "offset"}
    code, text = command("simulate", TRUCK, "--sets", "sets.json")
    assert (code, "another system" in text) == (2, True)


def test_no_sets_is_exit_1_and_no_file(command):
    Path("p.toml").write_text("dynamics.push = {A = 1, c = 0.5}\nmodes.only.state = {lower = 0, upper = 2}")
    code, text = command("sets", "p.toml", "-o", "sets.json")
    assert (code, "no sets" in text, written()) == (1, True, ["p.toml"])


def test_studies_and_export(command):
    assert command("bench", TRUCK, "--horizons", "3,32-33", "-o", "b", "--workers", 1)[0] == 0
    assert command("stress", TRUCK, "--runs", 3, "--keep", 0)[0] == 0
    assert written() == ["b/report.html", "b/results.csv"]
    code, text = command("stress", TRUCK, "--runs", 9, "--set", "plant.truck.trailer_mass=3000")
    assert (code, "does not apply" in text) == (1, True)
    assert command("export", TRUCK, "-o", "c")[0] == 0
    assert "c/Makefile" in written()


def test_figures(command):
    assert command("figures", "--trailers", 1, "-o", ".")[0] == 0
    assert written() == ["acceleration.png", "offline-time.png", "sets.png", "speed.png"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["sets", "absent.toml", "-o", "s.json"], "absent.toml: cannot be read: no such file"),
        (["sets", TRUCK, "-o", "."], "is a folder"),
        (["sets", TRUCK, "-o", TRUCK], "is also an input"),
        (["sets", TRUCK, "-o", TRUCK / "s.json"], "is a file"),
        (["sets", TRUCK, "-o", "s.json", "--set", "truck.trailers"], "expected table.key=value"),
        (
            ["sets", TRUCK, "-o", "s.json", "--set", "truck.trailers=100000"],
            "truck.trailers: is 100000, past",
        ),
        (["simulate", TRUCK, "--set", "controller.membership=evry"], "did you mean 'every'"),
        (["simulate", TRUCK, "--set", "controller.backend=osqp"], "truck.toml: controller.backend: osqp"),
        (["simulate", TRUCK, "--plot", "run.bmp"], "unknown image format"),
        (["verify", TRUCK], "not a JSON sets file"),
        (["bench", TRUCK, "--horizons", "1-99999999", "-o", "b"], "limit"),
        (["stress", TRUCK, "--runs", "0"], "runs: must be at least 1"),
        (
            ["stress", TRUCK, "--runs", "1", "--solver-failures", "2"],
            "solver_failures: is 2; expected a share",
        ),
        (["new", "truk"], "did you mean 'truck'"),
    ],
)
def test_bad_input_is_exit_2_and_no_file(command, arguments, message):
    code, text = command(*arguments)
    assert (code, written()) == (2, [])
    assert message in text


@pytest.mark.parametrize("name", COMMANDS)
def test_help_has_an_example_and_loads_nothing_heavy(name):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "safehorizon", name, "--help"],
        capture_output=True,
        text=True,
        check=True,
    )
    assert f"example:\n  safehorizon {name} " in done.stdout
    assert not {"scipy", "cvxpy", "matplotlib"} & {line.split()[-1] for line in done.stderr.splitlines()}


def test_a_sweep_in_which_only_some_settings_can_start_is_no_failure(command):
    def sweep(horizons):
        fast = "scenario.start=[0.4,2.9]"
        return command(
            "bench", example_path("starter"), "--set", fast, "--horizons", horizons, "-o", "b", *ALONE
        )

    code, text = sweep("2,30")
    assert code == 0
    assert '("terminal") cannot start at horizon 2; its shortest safe horizon is 30' in text
    assert re.search(r'"every"\) cannot start at any horizon.* set controller.membership = "terminal"', text)
    code, text = sweep("2")
    assert (code, text.count("controller.horizon = 25")) == (1, 2)
    assert sweep("25")[0] == 0


def test_a_sweep_in_which_safe_mpc_breaches_is_a_failure(command):
    heavy = "plant.truck.stiffness=1500"
    assert command("bench", TRUCK, "--set", heavy, "--horizons", 3, "-o", "b", *ALONE)[0] == 1
