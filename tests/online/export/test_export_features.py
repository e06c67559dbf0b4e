"""Sensors, forecasts and changes between steps in an export, and programs written for version 1."""

import csv
import io
from pathlib import Path

import numpy as np
import pytest

import safehorizon as sh
from online.core.toolchain import SANITIZERS, STRICT, require, run
from online.export.loops import check_against_python, export
from online.features import plants
from online.systems import sets_of
from safehorizon.online import Controller, SafetyFilter, export_c

HERE = Path(__file__).parent
RELEASED = HERE.parents[1] / "fixtures" / "v1-example.c"


@pytest.fixture(autouse=True)
def _tools():
    require("cc")
    require("make")


@pytest.mark.parametrize(
    "name", ["cart rate disturbance", "cart rate delay disturbance sensors", "metered tank"]
)
@pytest.mark.slow
def test_the_example_meets_the_disturbances_and_noise_of_a_simulation(name, tmp_path):
    export(name, tmp_path)
    run("make", "-s", f"CFLAGS={' '.join(['-O0', *STRICT, *SANITIZERS])}", cwd=tmp_path)
    check_against_python(name, run(tmp_path / "c_example"))


def test_a_filter_with_sensors_and_no_scenario_has_an_example_too(tmp_path):
    system = plants.cart("rate", "delay", "disturbance", "sensors")
    export_c(SafetyFilter(system, plants.sets_of(system), horizon=3), tmp_path, "c")
    run("make", "-s", f"CFLAGS={' '.join(['-O0', *STRICT])}", cwd=tmp_path)
    rows = list(csv.DictReader(io.StringIO(run(tmp_path / "c_example"))))
    assert {(row["guaranteed"], row["as_expected"]) for row in rows} == {("1", "1")}


def test_changes_between_steps_are_those_of_python(tmp_path):
    mode = sh.Mode(
        plants.box([6.0, 3.0]), sh.Polytope(lower=[0.05], upper=[1.0]), input_change=plants.box([0.4])
    )
    system = sh.System(sh.Dynamics(plants.A, plants.B), mode, outputs={"C": plants.C}, input_delay=1)
    cost = {"state_weight": 1.0, "input_weight": 2.0, "input_change_weight": 0.0, "state_reference": [1.5, 0]}
    cost["soft_limits"] = {"u1": {"lower": 0.6, "weight": 0.1}}
    controller = Controller(system, plants.sets_of(system), horizon=4, cost=cost, backend="clarabel")
    export_c(controller, tmp_path, "c")
    run("cc", *STRICT, *SANITIZERS, "-I.", HERE / "between_steps.c", "c.c", "-lm", cwd=tmp_path)
    changes = [
        {},
        {"state_reference": [2, 0], "input_reference": 0.3},
        {"state_weight": [[3, 0.5], [0.5, 1]], "input_change_weight": 2},
        {"output_weight": 0.5, "output_reference": 1},
        {"terminal_weight": [0.1, 0.2], "input_linear": 0.5},
        {"state_weight": [1, 0], "state_linear": [-0.2, 0]},
        {"soft_limits": {"u1": {"weight": 7}}},
        *[{}] * 3,
    ]
    controller.reset(previous_input=0.4)
    inputs = []
    for k, change in enumerate(changes):
        controller.set_cost(**change)
        inputs += [*plants.step(controller, [0.5, 0.1], applied=[0.95] if k == 8 else None).input]
    assert np.abs(np.diff(inputs)).min() > 1e-4
    np.testing.assert_allclose(np.array(run(tmp_path / "a.out").split()[:-1], float), inputs, atol=1e-6)


@pytest.mark.parametrize("language", ["c", "c++"])
def test_programs_for_version_1_build_and_run_unchanged(language, tmp_path):
    require(compiler := {"c": "cc", "c++": "c++"}[language])
    problem = sh.example_problem("truck")
    export_c(Controller(problem, sets_of("truck")), tmp_path / "truck", "truck")
    export_c(SafetyFilter(sets_of("cart").system, sets_of("cart"), horizon=4), tmp_path / "guard", "guard")
    run("cc", "-c", "truck/truck.c", "guard/guard.c", cwd=tmp_path)
    printed = {}
    for program in (RELEASED, HERE / "two_exports.c"):
        flags = "-Wall", "-Wextra", "-Werror", "-I.", "-Itruck", "-x", language
        run(compiler, *flags, program, "-x", "none", "truck.o", "guard.o", "-lm", cwd=tmp_path)
        printed[program.stem] = run(tmp_path / "a.out")
    assert printed["two_exports"] == "done\n"
    rows = list(csv.DictReader(io.StringIO(printed["v1-example"])))
    assert [row["status"] for row in rows] == ["solved"] * 90
    assert float(rows[-1]["v0"]) <= 15.6 < max(float(row["v0"]) for row in rows)
