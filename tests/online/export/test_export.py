"""Exported folders, built and run."""

import csv
import io
import os
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import safehorizon as sh
from online.core.toolchain import SANITIZERS, STRICT, require, run
from online.systems import box, sets_of
from safehorizon.online import Controller, SafetyFilter, export_c
from safehorizon.online.export import syntax as export_syntax
from safehorizon.online.tables.workspace import checked_workspace_bytes
from safehorizon.sim import simulate

TRUCK = sh.example_problem("truck")
CORTEX_M7 = "-O2 -Werror -mcpu=cortex-m7 -mfpu=fpv5-d16 -mfloat-abi=hard"


@pytest.fixture(autouse=True)
def _tools():
    require("cc")
    require("make")


def built_example(folder, name, flags, status=0):
    run("make", "-s", f"CFLAGS={' '.join(flags)}", cwd=folder)
    return list(csv.DictReader(io.StringIO(run(folder / f"{name}_example", status=status), newline="")))


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.fixture(scope="module")
def truck_folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("exports") / "truck"
    export_c(Controller(TRUCK, sets_of("truck")), folder, "truck", example=TRUCK)
    return folder


def test_plain_make_builds_an_example_that_follows_python_over_the_truck_run(truck_folder, tmp_path):
    folder = shutil.copytree(truck_folder, tmp_path / "some where else")
    run("make", cwd=folder)
    rows = list(csv.DictReader(io.StringIO(run(folder / "truck_example"))))
    controller, state = Controller(TRUCK, sets_of("truck"), backend="native"), TRUCK.scenario.start
    edges = TRUCK.scenario.path(TRUCK.system, 153)
    assert len(rows) == 150
    for k, (row, edge) in enumerate(zip(rows, edges, strict=False)):
        result = controller.step(state, edge.source, [ahead.signal for ahead in edges[k : k + 3]])
        assert (row["mode"], row["signal"], row["status"]) == (edge.source, edge.signal, "solved")
        exported = [float(row[column]) for column in ("d1", "v0", "v1", "u")]
        np.testing.assert_allclose(exported, [*state, *result.input], atol=1e-6)
        state = edge.A @ state + edge.B @ result.input


def test_the_example_follows_the_references_as_a_simulation_does(tmp_path):
    sets = sets_of("cart")
    times_and_positions = [(12, -0.4), (4, 0.5), (5000, 0.0)]
    references = [{"time": k * sets.system.dt, "state": [x, 0]} for k, x in times_and_positions]
    scenario = {"start": 0.1, "duration": 25 * sets.system.dt, "references": references}
    problem = sh.Problem(sets.system, controller={"horizon": 5}, scenario=scenario)
    export_c(Controller(problem, sets), tmp_path, example=problem)
    rows = built_example(tmp_path, "controller", ["-O0", *STRICT, *SANITIZERS])
    simulated = simulate(problem, sets)
    assert np.abs(np.diff(simulated.inputs[:, 0])[[3, 11]]).min() > 0.05
    for name in (*sets.system.states, *sets.system.inputs):
        np.testing.assert_allclose([float(row[name]) for row in rows], simulated[name][:25], atol=1e-6)


def test_two_exports_link_into_one_sanitized_program(truck_folder, tmp_path):
    shutil.copytree(truck_folder, tmp_path / "truck")
    export_c(SafetyFilter(sets_of("cart").system, sets_of("cart"), horizon=4), tmp_path / "guard", "guard")
    sources = Path(__file__).parent / "two_exports.c", "truck/truck.c", "guard/guard.c"
    run("cc", *STRICT, "-O0", *SANITIZERS, "-I.", *sources, "-lm", "-o", "both", cwd=tmp_path)
    assert run(tmp_path / "both") == "done\n"


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("docking in polytopes", {"membership": "every"}),
        ("disturbed cart", {"deadline": 1e-9}),
        ("thrusters", {"membership": "every", "preview": 1}),
    ],
)
@pytest.mark.slow
def test_other_shapes_follow_python_under_the_sanitizers(name, options, tmp_path):
    sets = sets_of(name)
    system, cost = sets.system, {"state_reference": 9.0}
    signals = ["two", "two", "one", "one", "two"] if len(system.modes) > 1 else []
    problem = sh.Problem(system, scenario={"start": 0.1, "duration": 20, "signals": signals})
    controller = Controller(problem, sets, horizon=4, cost=cost, backend="native", **options)
    export_c(controller, tmp_path, example=problem)
    # The real clock may not tick within so short a deadline.
    source = tmp_path / "controller_example.c"
    real, ticking = "return (double)clock() / CLOCKS_PER_SEC;", "static int ticks; return ticks++;"
    source.write_text(source.read_text().replace(real, ticking))
    rows = built_example(tmp_path, "controller", ["-O0", *STRICT, *SANITIZERS])
    edges = problem.scenario.path(system, 24)
    assert len(rows) == 20
    for k, row in enumerate(rows):
        state, applied = (
            [float(row[key]) for key in keys if row[key]] for keys in (system.states, system.inputs)
        )
        result = controller.step(state, row["mode"], [ahead.signal for ahead in edges[k : k + 4]])
        assert row["status"] == result.status
        assert result.solver == ("deadline" if "deadline" in options else "solved")
        np.testing.assert_allclose(applied, result.input, atol=1e-6)


def test_the_example_of_a_classical_controller_ends_where_it_becomes_infeasible(tmp_path):
    export_c(Controller(TRUCK, backend="clarabel"), tmp_path, example=TRUCK)
    rows = built_example(tmp_path, "controller", ["-O0", "-Werror"], status=1)
    # Three steps before 30 s the limit comes into view, and 35 m/s cannot be shed in time.
    assert (rows[-1]["t"], rows[-1]["status"]) == ("28.8", "best_effort")


def test_cross_compiles_for_a_cortex_m7_without_allocation_or_globals(truck_folder, tmp_path):
    require("arm-none-eabi-gcc")
    folder = shutil.copytree(truck_folder, tmp_path / "truck")
    tools = "CC=arm-none-eabi-gcc", "AR=arm-none-eabi-ar"
    run("make", "-s", "library", *tools, f"CFLAGS={CORTEX_M7}", cwd=folder)
    symbols = [line.split()[-2:] for line in run("arm-none-eabi-nm", folder / "truck.o").splitlines()]
    assert {name for kind, name in symbols if kind == "U"} <= {"memcpy", "memmove", "memset", "sqrt"}
    assert {kind for kind, _ in symbols} <= set("UTtr")
    assert all(name.startswith("truck_") for kind, name in symbols if kind == "T")
    link = "--specs=nosys.specs", "-Wl,--gc-sections,--entry=truck_step", "-nostartfiles"
    run("arm-none-eabi-gcc", *CORTEX_M7.split(), *link, "truck.o", "-lm", "-o", "truck.elf", cwd=folder)


def test_fast_math_does_not_compile(truck_folder):
    with pytest.raises(AssertionError, match="needs NaN"):
        run("cc", "-ffast-math", "-fsyntax-only", "truck.c", cwd=truck_folder)


def test_the_workspace_that_python_sizes_is_what_the_core_takes(tmp_path):
    source = """
        #include <stdio.h>
        #include "c.c"
        int main(void) { printf("%zu", sh_workspace_size(sh_lengths)); }
    """
    for name, horizon in (("truck", 1), ("truck", 37), ("disturbed cart in a polytope", 9), ("thrusters", 6)):
        controller = Controller(sets_of(name).system, sets_of(name), horizon=horizon, membership="every")
        export_c(controller, tmp_path, "c")
        (tmp_path / "size.c").write_text(source)
        run("cc", "size.c", "-lm", "-o", "size", cwd=tmp_path)
        taken = int(run(tmp_path / "size"))
        # Python allows eight bytes for each int in a struct, where this machine takes four.
        assert taken <= checked_workspace_bytes(controller.design.tables.sizes) <= 1.05 * taken


HOSTILE = [
    '"); abort(); //',
    "*/ #error out /*",
    "line\n#error out\\",
    "??/ %s%n $name ${NAME}",
    "größe 速度",
    "a-b",
    "a_b",
    "a b",
    "int",
    "9" * 5000,
]


def test_hostile_names_stay_inside_their_strings_and_identifiers(tmp_path):
    transitions = [
        sh.Transition(a, b, a) for a, b in zip(HOSTILE, np.roll(HOSTILE, -1).tolist(), strict=True)
    ]
    modes = dict.fromkeys(HOSTILE, sh.Mode(box(2), box(1)))
    system = sh.System(
        sh.Dynamics(0.5 * np.eye(2), [1, 0]), modes, transitions, states=HOSTILE[:2], inputs=HOSTILE[2:3]
    )
    name = export_c(Controller(system, horizon=2), tmp_path / "out", "../$(shell touch x); 1*/")
    assert re.fullmatch(r"controller\w+", name)
    rows = built_example(tmp_path / "out", name, ["-O0", "-Werror", "-Wno-overlength-strings"])
    assert list(rows[0])[3:6] == HOSTILE[:3]
    assert [(row["mode"], row["signal"]) for row in rows[:10]] == list(zip(HOSTILE, HOSTILE, strict=True))
    assert os.listdir(tmp_path) == ["out"]


@pytest.mark.parametrize(
    ("given_name", "used"),
    [
        ("lane-keeping", "lane_keeping"),
        ("2d", "controller_2d"),
        ("SH", "controller_SH"),
        ("shuttle", "shuttle"),
    ],
)
def test_the_prefix_is_an_identifier_apart_from_the_cores(given_name, used, tmp_path):
    assert export_c(Controller(TRUCK), tmp_path, given_name) == used
    run("cc", *STRICT, "-fsyntax-only", f"{used}.c", f"{used}_example.c", cwd=tmp_path)


@settings(derandomize=True, database=None, deadline=None)
@given(st.lists(st.text("a_1-é", min_size=1, max_size=4), unique=True))
def test_identifiers_are_distinct_and_keep_plain_names(names):
    words = export_syntax.identifiers(names)
    assert len(set(words)) == len(names)
    for name, word in zip(names, words, strict=True):
        assert re.fullmatch(r"\w+", word, re.ASCII)
        assert word == name or not re.fullmatch(r"\w+", name, re.ASCII)


@settings(derandomize=True, database=None, deadline=None)
@given(st.floats(allow_nan=False, allow_infinity=False))
def test_numbers_are_written_exactly(value):
    assert float.fromhex(export_syntax.number(value)) == value


def test_exporting_again_replaces_only_the_export(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    for horizon in (2, 7):
        export_c(Controller(TRUCK, horizon=horizon), tmp_path)
    assert "CONTROLLER_HORIZON 7\n" in (tmp_path / "controller.h").read_text()
    assert (tmp_path / "notes.txt").read_text() == "mine"
    assert not list(tmp_path.glob(".*"))


@pytest.mark.parametrize("obstacle", ["Makefile", "core", "controller.h/inside"])
def test_a_file_of_the_user_in_the_way_stops_the_export(obstacle, tmp_path):
    (tmp_path / obstacle).parent.mkdir(exist_ok=True)
    (tmp_path / obstacle).write_text("mine")
    before = contents(tmp_path)
    with pytest.raises(sh.InputError, match=obstacle.split("/")[0]):
        export_c(Controller(TRUCK), tmp_path)
    assert contents(tmp_path) == before


@pytest.mark.parametrize(("owner", "function"), [(Path, "write_bytes"), (os, "replace")])
def test_a_failure_midway_leaves_the_earlier_export_whole(owner, function, tmp_path, monkeypatch):
    export_c(Controller(TRUCK, horizon=2), tmp_path)
    before, real, calls = contents(tmp_path), getattr(owner, function), iter(range(1000))

    def failing_once(*arguments):
        if next(calls) == 7:
            raise OSError(28, "No space left on device")
        return real(*arguments)

    monkeypatch.setattr(owner, function, failing_once)
    with pytest.raises(sh.InputError, match="no space left"):
        export_c(Controller(TRUCK, horizon=3), tmp_path)
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("controller", TRUCK),
        ("directory", None),
        ("directory", ""),
        ("name", ""),
        ("example", sh.Problem(sh.truck(2))),
    ],
)
def test_a_wrong_argument_is_named(key, value, tmp_path):
    with pytest.raises(sh.InputError) as caught:
        export_c(**{"controller": Controller(TRUCK), "directory": tmp_path / "out", key: value})
    assert caught.value.key == key
    assert not os.listdir(tmp_path)


@pytest.mark.parametrize(("drift", "guaranteed"), [(0, "1"), (1e-10, "0")])
def test_exported_sets_that_do_not_last_guarantee_nothing(tmp_path, drift, guaranteed):
    system = sh.System(sh.Dynamics([[1]], c=[drift]), sh.Mode(sh.Polytope(lower=-2, upper=2)))
    sets = sh.InvariantSets(system, {"only": sh.Ellipsoid([0], [[1]])}, {}, "test")
    export_c(Controller(system, sets), tmp_path / "out", "drift")
    example = tmp_path / "out" / "drift_example.c"
    status = "drift_status_name(result.status)"
    example.write_text(example.read_text().replace(status, 'result.guaranteed ? "1" : "0"'))
    assert {row["status"] for row in built_example(example.parent, "drift", ["-O0"])} == {guaranteed}
