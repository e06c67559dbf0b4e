"""An FMU in FMPy, against the controller in Python."""

import functools
import os
import zipfile
from pathlib import Path
from unittest.mock import patch

import fmpy
import numpy as np
import pytest
from fmpy.fmi1 import FMICallException

import safehorizon as sh
from online.core.toolchain import SANITIZERS, STRICT, require, run
from online.export.importer import Unit, is_valid
from online.features import plants
from safehorizon.cli import main
from safehorizon.offline import compute_sets
from safehorizon.online import Controller, SafetyFilter, export_fmu

HEADERS = Path(fmpy.__file__).parent / "c-code"
A, B = np.array([[1, 0.25], [0, 1]]), np.array([0.03125, 0.25])
COST = {"state_weight": [1, 0], "input_weight": 0.05, "state_reference": [4, 0], "input_linear": 0.01}
OPTIONS = {"horizon": 4, "preview": 2, "moving_limits": ["v", "push"], "half_spaces": 2, "cost": COST}


@functools.cache
def rail(states=("x", "v"), inputs=("push",), slow="slow", sign="sign", unit="m/s²"):
    """A cart that must slow down one step after a sign."""
    free = sh.Mode(plants.box([5, 2]), plants.box([1]))
    steps = [("fast", "fast", "go"), ("fast", "warned", sign), ("warned", slow, "go"), (slow, slow, "go")]
    system = sh.System(
        sh.Dynamics(A, B, G=B, disturbance=plants.box([0.05])),
        {"fast": free, "warned": free, slow: sh.Mode(plants.box([5, 0.8]), plants.box([1]))},
        [sh.Transition(source, target, signal) for source, target, signal in steps],
        dt=0.25,
        states=states,
        inputs=inputs,
        units={states[0]: "m", inputs[0]: unit},
    )
    problem = sh.Problem(system, scenario={"start": [-3, 0], "duration": 5})
    return problem, compute_sets(problem)


def controller():
    return Controller(*rail(), **OPTIONS)


def exported(stepper, path, **keywords):
    require("cc")
    with patch.dict(os.environ, CFLAGS=" ".join(["-O0", *STRICT])):
        export_fmu(stepper, path, **keywords)
    assert is_valid(path)
    return path


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    file = tmp_path_factory.mktemp("fmu") / "rail.fmu"
    return exported(controller(), file, example=rail()[0], foresight=6, forecast=2)


@pytest.fixture(scope="module")
def guard(tmp_path_factory):
    """A filter with sensors and a delay, which has no first estimate."""
    system = plants.cart("rate", "delay", "disturbance", "sensors")
    python = SafetyFilter(system, plants.sets_of(system), horizon=4)
    return python, exported(python, tmp_path_factory.mktemp("fmu") / "guard.fmu")


@pytest.fixture
def no_compiler(monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.delenv("CC", raising=False)


def measured(state):
    return dict(zip(["x", "v"], state, strict=True))


def inputs_of_a_run(unit, steps=8, parts=1):
    state, inputs = np.array([3.0, 0.5]), []
    for _ in range(steps):
        unit.step(measured(state), unit.dt / parts)
        inputs.append(unit["push"])
        for _ in range(parts - 1):
            unit.step({"x": np.nan, "reset": True}, unit.dt / parts)
            assert unit["push"] == inputs[-1]
        unit.set({"reset": False})
        state = A @ state + B * inputs[-1]
    assert np.ptp(inputs) > 0.1
    return inputs


def test_the_variables_have_the_names_and_units_of_the_problem(path):
    unit = Unit(path)
    outputs = "next_mode push guaranteed limits_kept as_expected status solver"
    assert unit.names("output") == outputs.split()
    assert {name: unit.variables[name].unit for name in ("x", "x_reference[6]", "push", "v")} == {
        "x": "m",
        "x_reference[6]": "m",
        "push": "m/s²",
        "v": None,
    }
    assert "v_reference[1]" not in unit.variables
    assert unit.numbering("mode") == {"follow the signals": 0, "fast": 1, "warned": 2, "slow": 3}
    assert unit.description.variableNamingConvention == "structured"
    for name in unit.names("input") + unit.names("parameter"):
        start = unit.variables[name].start
        assert unit[name] == (start == "true" if unit.variables[name].type == "Boolean" else float(start))


@pytest.mark.parametrize("gives_mode", [False, True])
def test_a_closed_loop_is_that_of_python(path, gives_mode):
    unit, python, system = Unit(path), controller(), rail()[0].system
    schedule = ["go"] * 12 + ["sign"] + ["go"] * 30
    modes, signals = unit.numbering("mode"), unit.numbering("signal[1]")
    mine = theirs = np.array([-3.0, 0.0])
    mode, speeds = "fast", []
    for k, w in enumerate(np.random.default_rng(0).uniform(-0.05, 0.05, 40)):
        preview = [signals[signal] if gives_mode or signal == "sign" else 0 for signal in schedule[k : k + 2]]
        unit.step(measured(mine) | {"signal": preview, "mode": modes[mode] * gives_mode})
        # A 0 at the end of the preview promises nothing.
        result = python.step(theirs, mode, schedule[k : k + 1 + bool(preview[1])])
        unit.agrees_with(result, ["push"])
        assert unit["guaranteed"]
        mine, theirs = A @ mine + B * (unit["push"] + w), A @ theirs + B * (result.input[0] + w)
        mode = system.next_mode(mode, schedule[k])
        assert unit["next_mode"] == modes[mode]
        speeds.append(mine[1])
    assert max(speeds[13:]) <= 0.8 < max(speeds)
    assert unit.log == []


NORMALS = np.array([[[0.0, 0.0], [1.0, 0.5 + 0.1 * k]] for k in range(4)])
ARGUMENTS = {
    "reference": ({"x_reference": [3, 3, 2, 2, 1, 1]}, {"reference": {"x": [3, 3, 2, 2, 1, 1]}}),
    "input reference": ({"push_reference": [-0.5] * 6}, {"reference": {"push": -0.5}}),
    "price": ({"v_price": [0, 1, 2, 3, 4, 5]}, {"price": {"v": [0, 1, 2, 3, 4, 5]}}),
    "no price": ({"push_price": [0] * 6}, {"price": {"push": 0}}),
    "upper": ({"v_upper": [1e60, 0.3, 0.3, 0.3, 0.2, 0.2]}, {"upper": {"v": [np.inf, 0.3, 0.3, 0.3, 0.2]}}),
    "late": ({"v_upper": [0.01] * 6}, {"upper": {"v": 0.01}}),
    "lower": ({"push_lower": [0.8] + [-1e20] * 5}, {"lower": {"push": [0.8, -np.inf]}}),
    "forecast": ({"w1": [0.04, 1e20]}, {"forecast": [0.04, np.nan]}),
    "half-space": (
        {
            "half_space2_x": NORMALS[:, 1, 0],
            "half_space2_v": NORMALS[:, 1, 1],
            "half_space2_limit": [3.9] * 6,
        },
        {"half_spaces": (NORMALS, [[np.inf, 3.9]] * 4)},
    ),
}


@pytest.mark.parametrize("case", ARGUMENTS)
def test_each_input_acts_as_its_argument_does(path, case):
    (values, keywords), unit, state = ARGUMENTS[case], Unit(path), [3.5, 0.4]
    unit.step(measured(state) | values)
    unit.agrees_with(controller().step(state, "fast", ["go"], **keywords), ["push"])
    assert abs(unit["push"] - controller().step(state, "fast", ["go"]).input[0]) > 1e-3
    assert unit["limits_kept"] == (case != "late")


def test_with_nothing_connected_it_takes_the_start_of_the_problem(path):
    table = fmpy.simulate_fmu(str(path), stop_time=0.25)
    first = controller().step([-3, 0], "fast", ["go"] * 2)
    np.testing.assert_allclose(table["push"], [first.input[0]] * 2, atol=1e-9)
    assert table["guaranteed"].all()


def test_outputs_follow_the_inputs_during_the_initialisation(path):
    unit = Unit(path, start=False)
    unit.fmu.enterInitializationMode()
    for position in (4.0, 3.9):
        unit.set({"x": position})
        unit.agrees_with(controller().step([position, 0], "fast", ["go"] * 2), ["push"])


@pytest.mark.parametrize(("parts", "start"), [(3, 0.0), (7, -0.1), (10, 1.7e6)])
def test_shorter_steps_hold_the_input_and_read_nothing(path, parts, start):
    unit = Unit(path, start=False)
    unit.start(start)
    assert inputs_of_a_run(unit, parts=parts) == inputs_of_a_run(Unit(path))


@pytest.mark.parametrize("sizes", [[0.5], [0.1, 0.1, 0.1]])
def test_a_step_past_a_sampling_instant_is_an_error_that_names_the_right_one(path, sizes):
    unit = Unit(path)
    for size in sizes[:-1]:
        unit.step(size=size)
    with pytest.raises(FMICallException):
        unit.step(size=sizes[-1])
    assert "passes the sampling instant t = 0.25," in unit.log[0]
    assert "make the communication step 0.25," in unit.log[0]


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"mode": 4}, "mode is 4; expected 0 to 3"),
        ({"start_mode": 0}, "start_mode is 0; expected 1 to 3"),
        ({"signal[2]": -1}, "signal[2] is -1; expected 0 to 2"),
        (
            {"signal": [2, 2]},
            "signal 2 of the preview is 2 (sign), for which mode 2 (warned) has no transition",
        ),
        ({"overridden": True, "push_applied": np.nan}, "push_applied is nan"),
        ({"v_upper[2]": np.nan}, "v_upper[2] is nan"),
        ({"x_price[6]": np.inf}, "x_price[6] is inf"),
        ({"v_lower[3]": 0.5, "v_upper[3]": 0.4}, "v_lower[3] is 0.5, which is above the upper limit"),
    ],
)
def test_a_wrong_value_is_an_error_that_names_it(path, values, message):
    unit = Unit(path)
    unit.step()
    with pytest.raises(FMICallException):
        unit.step(values)
    assert unit.log[-1].startswith(f"at t = 0.25, {message}")


def test_wrong_calls_are_errors(path):
    unit = Unit(path, start=False)
    fmu = unit.fmu
    calls = [
        unit.step,
        lambda: fmu.getReal([10**6]),
        lambda: fmu.getInteger([0]),
        lambda: unit.set({"push": 1}),
    ]
    for count, call in enumerate(calls, 1):
        with pytest.raises(FMICallException):
            call()
        assert len(unit.log) == count
    unit.start()
    with pytest.raises(FMICallException):
        fmu.doStep(0.25, 0.25)


def test_a_missing_measurement_is_a_status(path):
    unit = Unit(path)
    unit.step({"x": np.nan})
    unit.agrees_with(controller().step([np.nan, 0], "fast", ["go"] * 2), ["push"])
    assert not unit["guaranteed"]


def test_instances_resets_and_saved_states_share_nothing(path):
    expected, first = inputs_of_a_run(Unit(path)), Unit(path)
    second = Unit(path, folder=first.folder)
    saved = first.fmu.getFMUstate()
    second.step({"signal[1]": 2, "x_reference[1]": -4})
    assert inputs_of_a_run(first) == expected
    first.fmu.setFMUstate(saved)
    first.time = 0.0
    assert inputs_of_a_run(first) == expected
    first.set({"reset": True})
    assert inputs_of_a_run(first) == expected
    assert first.log == []
    with pytest.raises(FMICallException):
        second.fmu.setFMUstate(saved)
    first.fmu.freeFMUstate(saved)
    second.fmu.reset()
    second.start()
    assert inputs_of_a_run(second) == expected


@pytest.mark.slow
def test_sensors_need_a_first_estimate(guard):
    unit = Unit(guard[1], {"x_first_estimate": 0}, start=False)
    with pytest.raises(FMICallException):
        unit.start()
    assert "the parameter v_first_estimate has no value" in unit.log[0]


@pytest.mark.slow
def test_a_filter_with_sensors_is_that_of_python(guard):
    python, path = guard
    unit = Unit(path, {"x_first_estimate": 0.51, "v_first_estimate": -0.01, "force_previous": 0.3})
    python.reset(state=[0.51, -0.01], previous_input=0.3)
    cart, changed = plants.Cart(python.design.system, [0.5, 0], 0.3), 0
    for k, noise in enumerate(np.random.default_rng(1).uniform(-0.02, 0.02, 25)):
        reading, applied = cart.reading(noise), [cart.chosen[-1]] if k == 4 else None
        unit.step(
            {"x": reading[0], "force_wanted": 1, "overridden": k == 4, "force_applied": cart.chosen[-1]}
        )
        result = plants.step(python, reading, [1.0], applied=applied)
        unit.agrees_with(result, ["force"])
        got = [unit["v_estimate"], unit["v_error_bound"]]
        np.testing.assert_allclose(got, [result.estimate[1], result.error_bound[1]], atol=1e-6)
        cart.advance([unit["force"] - 0.3 * (k == 3)])
        changed += unit["force"] < 0.99
        assert cart.is_safe()
    assert 0 < changed < 25


def test_an_importer_that_delays_the_input_is_noticed(path):
    unit, state = Unit(path, {"x": 3.0, "v": 0.5}), np.array([3.0, 0.5])
    for _ in range(10):
        late = unit["push"]
        unit.step(measured(state))
        state = A @ state + B * late
    assert len(unit.log) == 1
    assert "system.input_delay" in unit.log[0]


@pytest.mark.slow
def test_a_declared_delay_makes_up_for_that_of_an_importer(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["new", "starter", "-o", "cart.toml"]) == 0
    changes = ["--set", "system.input_delay=1", "--set", "scenario.previous_input=0.2"]
    assert main(["export", "cart.toml", *changes, "-o", "my cart.fmu"]) == 0
    unit, state, positions = Unit(tmp_path / "my cart.fmu"), np.array([-4.0, 0.0]), []
    assert (unit.description.coSimulation.modelIdentifier, unit["push"]) == ("my_cart", 0.2)
    for _ in range(150):
        late = unit["push"]
        unit.step({"position": state[0], "speed": state[1]})
        assert (unit["guaranteed"], unit["as_expected"]) == (True, True)
        state = state + 0.1 * np.array([state[1] + 0.05 * late, late])
        positions.append(state[0])
    assert max(positions) <= 5
    assert positions[-1] == pytest.approx(4.5, abs=0.01)


@pytest.mark.slow
def test_single_precision_follows_double_and_keeps_a_limit(tmp_path):
    # Single precision gets no backup by default.
    python = Controller(rail()[0], compute_sets(rail()[0], margin=1e-3), backup=0, **OPTIONS)
    unit = Unit(exported(python, tmp_path / "rail.fmu", precision="single"))
    state = np.array([3.0, 0.5])
    for _ in range(8):
        unit.step(measured(state))
        unit.agrees_with(python.step(state, "fast", ["go"]), ["push"], tolerance=0.01)
        state = A @ state + B * unit["push"]
    unit.step({"x": -3, "v": 0, "reset": True, "push_upper": 0.1})
    assert (unit["guaranteed"], unit["limits_kept"]) == (True, True)
    assert 0.099 < unit["push"] <= 0.1
    assert unit.log == []


@pytest.mark.slow
def test_names_stay_text(tmp_path):
    odd = '"<&*/ ??/\\ %s #1 $name é𝑥'
    problem, sets = rail(("status", f"{odd}\n\1"), ("time",), odd, "signal[1]", odd + "\0")
    unit = Unit(exported(Controller(problem, sets, horizon=3), tmp_path / "math.fmu", example=problem))
    assert unit.names("input")[:2] == ["status", rf"{odd}\n\x01"]
    assert {"time_", "status_"} < set(unit.names("output"))
    assert unit.variables["time_"].unit == rf"{odd}\x00"
    unit.step()
    assert unit["time_"] == pytest.approx(
        Controller(problem, sets, horizon=3).step([-3, 0], "fast", ["go"] * 3).input
    )
    with pytest.raises(FMICallException):
        unit.step({"mode": 3, "signal[1]": 2})
    assert odd.replace("%", "%%").replace("#", "##") in unit.log[-1]


@pytest.mark.slow
def test_the_sources_build_with_the_headers_of_an_importer(path, tmp_path):
    folder = Path(fmpy.extract(path, tmp_path))
    (binary,) = folder.glob("binaries/*/*")
    binary.unlink()
    files = fmpy.read_model_description(folder).buildConfigurations[0].sourceFileSets[0].sourceFiles
    flags = *STRICT, "-shared", "-fPIC", f"-I{HEADERS}", "-I.", "-DFMI2_OVERRIDE_FUNCTION_PREFIX"
    run("cc", *flags, *files, "-o", binary, "-lm", cwd=folder / "sources")
    assert inputs_of_a_run(Unit(path, folder=str(folder))) == inputs_of_a_run(Unit(path))


@pytest.mark.slow
def test_the_sources_link_into_a_program_and_misuse_no_memory(path, tmp_path):
    unit = Unit(path)
    numbers = {name: unit.variables[name].valueReference for name in ("x", "push")}
    macros = [f'-DGUID="{unit.description.guid}"', f"-DX={numbers['x']}", f"-DPUSH={numbers['push']}"]
    files = Path(__file__).with_name("linked_fmu.c"), "rail_fmu.c", "export/rail.c"
    flags = *STRICT, *SANITIZERS, f"-I{HEADERS}", *macros, "-DFMI2_OVERRIDE_FUNCTION_PREFIX"
    run("cc", *flags, *files, "-o", tmp_path / "linked", "-lm", cwd=Path(unit.folder, "sources"))
    unit.step({"x": 3.9})
    assert float(run(tmp_path / "linked")) == pytest.approx(unit["push"], abs=1e-9)


@pytest.mark.usefixtures("no_compiler")
def test_without_a_compiler_it_warns_and_writes_the_sources(path, tmp_path):
    with pytest.warns(UserWarning, match="sources but no binary"):
        export_fmu(controller(), tmp_path / "rail.fmu", example=rail()[0], foresight=6, forecast=2)
    with zipfile.ZipFile(path) as whole, zipfile.ZipFile(tmp_path / "rail.fmu") as part:
        expected = {name: whole.read(name) for name in whole.namelist() if not name.startswith("binaries/")}
        assert {name: part.read(name) for name in part.namelist()} == expected


@pytest.mark.usefixtures("no_compiler")
@pytest.mark.filterwarnings("ignore:no C compiler")
@pytest.mark.parametrize(
    "names", [("signal[2]", "signal"), ("a\n", "a\\n"), ("a", "a_price"), ("time", "time_")]
)
def test_a_name_of_the_user_wins_a_clash(names, tmp_path):
    dynamics = dict.fromkeys("ab", sh.Dynamics(A, B))
    system = sh.System(dynamics, sh.Mode(plants.box([5, 2]), plants.box([1])), states=names)
    export_fmu(Controller(system, horizon=2), tmp_path / "a.fmu")
    assert is_valid(tmp_path / "a.fmu")
    assert fmpy.read_model_description(tmp_path / "a.fmu").modelVariables[1].name == names[1]


@pytest.mark.usefixtures("no_compiler")
@pytest.mark.filterwarnings("ignore:no C compiler")
@pytest.mark.parametrize(
    ("keys", "lengths"), [({}, [4, 0]), ({"foresight": 7, "unseen": "tightest", "forecast": 9}, [8, 4])]
)
def test_the_arrays_are_as_long_as_the_scenario_foresees(keys, lengths, tmp_path):
    scenario = {"start": [0, 0], "duration": 5, "schedule": {"t": [0, 2], "v_upper": [1, 0.5]}} | keys
    problem = sh.Problem(rail()[0].system, controller={"horizon": 4}, scenario=scenario)
    export_fmu(Controller(problem), tmp_path / "a.fmu", example=problem)
    names = [variable.name for variable in fmpy.read_model_description(tmp_path / "a.fmu").modelVariables]
    assert [sum(name.startswith(array) for name in names) for array in ("v_upper", "w1")] == lengths


@pytest.mark.parametrize(
    ("variables", "keywords", "message"),
    [
        ({"CC": "no-such-compiler"}, {}, "CC: 'no-such-compiler' was not found"),
        ({"CC": "'cc"}, {}, "CC: is not a command line"),
        ({"CC": "false"}, {}, "old.fmu: false could not build the FMU"),
        ({}, {"foresight": 0}, "foresight"),
        ({}, {"forecast": 1.5}, "forecast"),
        ({}, {"precision": "half"}, "precision"),
        ({}, {"path": "folder"}, "ends in .fmu"),
        ({}, {"controller": None}, "expected a Controller"),
    ],
)
def test_a_failure_leaves_the_old_file(variables, keywords, message, tmp_path):
    (old := tmp_path / "old.fmu").write_text("old")
    with patch.dict(os.environ, variables), pytest.raises(sh.InputError, match=message):
        export_fmu(**{"controller": controller(), "path": old} | keywords)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


@pytest.mark.slow
def test_modes_of_other_sizes_and_inputs_that_e_leaves_free(tmp_path):
    dynamics = {
        "one": sh.Dynamics([[0.9]], [[1.0]]),
        "grow": sh.Dynamics([[0.9]], [[1.0]], E=[[1.0, 0.0]]),
        "two": sh.Dynamics(0.9 * np.eye(2), np.eye(2)),
    }
    modes = {name: sh.Mode(plants.box([2] * n), plants.box([1] * n)) for name, n in (("a", 1), ("b", 2))}
    steps = [
        sh.Transition(*ends, name, dynamics=name)
        for ends, name in zip(["aa", "ab", "bb"], dynamics, strict=True)
    ]
    system = sh.System(dynamics, modes, steps)
    cost = {"state_weight": 1, "input_weight": 0.1, "state_reference": [1, -1]}
    python = Controller(system, compute_sets(system), horizon=2, preview=1, cost=cost)
    unit = Unit(exported(python, tmp_path / "sizes.fmu"))
    unit.step({"x1": 0.5, "x2": np.nan, "signal": unit.numbering("signal")["grow"]})
    unit.agrees_with(python.step([0.5], "a", ["grow"]), ["u1", "free1"])
    assert (unit["u2"], unit["free1"] < -0.5) == (0, True)
    unit.step({"x2": 0.3, "signal": 0})
    unit.agrees_with(python.step([0.5, 0.3], "b", ["two"]), ["u1", "u2"])
    assert unit["free1"] == 0


@pytest.mark.slow
def test_only_a_measured_disturbance_has_an_input_unasked(tmp_path):
    box = plants.box([0.3, 0.01])
    dynamics = sh.Dynamics(A, B, G=np.column_stack([B, B]), disturbance=box, measured=[True, False])
    system = sh.System(dynamics, sh.Mode(plants.box([5, 2]), plants.box([1])))
    python = Controller(system, compute_sets(system), horizon=3)
    unit = Unit(exported(python, tmp_path / "wind.fmu"))
    assert "w2" not in unit.variables
    assert unit["guaranteed"]
    unit.step({"x1": 0.1, "w1": 0.2})
    unit.agrees_with(plants.step(python, [0.1, 0], forecast=[0.2, np.nan]), ["u1"])


@pytest.mark.slow
def test_the_command_writes_a_filter(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("CFLAGS", "-O0")
    assert main(["new", "starter", "-o", "cart.toml"]) == 0
    assert main(["export", "cart.toml", "--foresight", "3", "-o", "folder"]) == 2
    assert "--foresight: is only for an FMU" in capsys.readouterr().err
    assert main(["export", "cart.toml", "--filter", "-o", "guard.fmu"]) == 0
    unit = Unit(tmp_path / "guard.fmu")
    unit.step({"position": 0, "push_wanted": 0.3})
    assert (unit["push"], unit["guaranteed"]) == (0.3, True)
