"""What the docs show still works: names, arguments, flags, keys, sets files and the C header.

A fixture that is named for a release was written by it, or checked against it, and never changes.
"""

import inspect
import pkgutil
import re
from pathlib import Path

import numpy as np
import pytest
from online.core.toolchain import STRICT, require, run

import safehorizon as sh
from safehorizon.online import Controller, SafetyFilter, export_c
from safehorizon.sim import simulate

FIXTURES = Path(__file__).parent / "fixtures"
LINES = (FIXTURES / "documented-names.txt").read_text().splitlines()
NAMES = [line.partition("(")[0] for line in LINES if line.startswith("safehorizon.")]
CALLS = [line[:-1].split("(") for line in LINES if line.endswith(")")]
COMMANDS = [line.split()[1:] for line in LINES if line.startswith("safehorizon ")]
SAVED = ["disturbance-sensors", "models-sensors", "switching-sensors", "delay-rate-outputs"]


def is_there(name):
    path, _, last = name.rpartition(".")
    owner = pkgutil.resolve_name(path)
    return hasattr(owner, last) or last in inspect.get_annotations(owner)


def is_called_alike(name, released):
    """`released` lists the parameters, with a final "=" for one that may be left out."""
    now = inspect.signature(pkgutil.resolve_name(name))
    now = now.replace(parameters=[own for own in now.parameters.values() if own.name != "self"])
    positional, _, keywords = (re.findall(r"\w+=?", part) for part in released.partition("*"))
    if "**" in released:
        keywords[-1] += "="
    names = [word.rstrip("=") for word in positional]
    try:
        now.bind(**{word: None for word in positional + keywords if not word.endswith("=")})
        now.bind(*names, **{word.rstrip("="): None for word in keywords})
    except TypeError:
        return False
    return list(now.parameters)[: len(names)] == names


def test_the_names_are_there():
    assert [name for name in NAMES if not is_there(name)] == []


def test_the_arguments_keep_their_names_order_and_defaults():
    assert [name for name, released in CALLS if not is_called_alike(name, released)] == []


@pytest.mark.parametrize("other", ["factor, center", "center", "center, factor=", "center, factor, *, more="])
def test_a_changed_signature_is_noticed(other):
    assert not is_called_alike("safehorizon.Ellipsoid", other)


@pytest.mark.parametrize("words", COMMANDS, ids=lambda words: words[0])
def test_the_commands_keep_their_flags(command, words):
    name, *flags = words
    code, text = command(name, "--help")
    assert code == 0
    assert set(flags) <= set(re.findall(r"-[-\w]+", text))


def test_the_errors_keep_their_attributes():
    wrong, none = sh.InputError("key", "cause", "file"), sh.NoSetsError("reason", True)
    assert (wrong.key, wrong.cause, wrong.file, none.reason, none.proved) == (
        "key",
        "cause",
        "file",
        "reason",
        True,
    )


@pytest.mark.parametrize(("name", "steps"), [("keys", 10), ("keys-truck", 5), ("keys-descriptor", 3)])
def test_problem_files_keep_their_keys(name, steps):
    """These files use every key, and an unknown key is an error."""
    found = simulate(sh.load_problem(FIXTURES / f"v2-{name}.toml"))
    assert (found.failure, len(found.inputs)) == (None, steps)


def test_a_program_for_the_released_header_builds_and_runs(tmp_path):
    require("cc")
    problem = sh.load_problem(FIXTURES / "v2-switching-sensors.toml")
    sets = sh.load_sets(FIXTURES / "v2-switching-sensors-ellipsoids.json", problem)
    export_c(Controller(problem, sets), tmp_path / "tanks", "tanks")
    export_c(SafetyFilter(problem, sets), tmp_path / "guard", "guard")
    run("cc", *STRICT, "-I.", FIXTURES / "v2-header.c", "tanks/tanks.c", "guard/guard.c", "-lm", cwd=tmp_path)
    run(tmp_path / "a.out")


def excess(limits, value):
    return (limits.H @ value - limits.h).max() if len(limits.h) else -np.inf


def drive(system, controller, steps):
    """Yield each step's result, and how far the true states and outputs, and the inputs, pass their limits.

    The signal is random. The vertex model, disturbance and noise are extreme, for five steps each.
    """
    rng, sensors, mode = np.random.default_rng(0), system.sensors, next(iter(system.modes))
    x, chosen = np.zeros(len(system.states)), [np.zeros(1)] * (1 + max(system.input_delay))
    controller.reset(state=x + 0.999 * sensors.start_error if sensors else None)
    for k in range(steps):
        draw = np.random.default_rng(k // 5)
        leaving = [own for own in system.transitions if own.source == mode]
        transition, limits = leaving[rng.integers(len(leaving))], system.modes[mode]
        measured = x
        if sensors:
            measured = x[[system.states.index(name) for name in sensors.measured]]
            measured = measured + sensors.noise * draw.choice([-1, 1], len(measured))
        result = controller.step(measured, mode, [transition.signal] * controller.preview)
        chosen.append(result.input)
        acting = chosen[-1 - max(system.input_delay)]
        y = system.outputs.C @ x + system.outputs.D @ acting
        of_inputs = max(
            excess(limits.input, chosen[-1]), excess(limits.input_change, chosen[-1] - chosen[-2])
        )
        yield result, max(excess(limits.state, x), excess(limits.output, y)), of_inputs
        dynamics = system.dynamics[transition.dynamics]
        model = [dynamics, *dynamics.models][draw.integers(1 + len(dynamics.models))]
        x, mode = model.A @ x + model.B @ acting + model.c, transition.target
        if box := dynamics.disturbance:
            x = x + model.G @ [draw.choice(box.h / box.H[:, 0])]


@pytest.mark.parametrize("kind", ["ellipsoids", "polytopes"])
@pytest.mark.parametrize("name", SAVED)
def test_saved_sets_load_verify_and_keep_the_guarantee(command, name, kind):
    path, problem = FIXTURES / f"v2-{name}-{kind}.json", sh.load_problem(FIXTURES / f"v2-{name}.toml")
    code, text = command("verify", path)
    assert (code, kind[:-1] in text, "certificate: exact" in text) == (0, True, True)
    sets = sh.load_sets(path, problem)
    assert sh.load_sets(path).mean_size == sets.mean_size

    steps = list(drive(problem.system, Controller(problem, sets), 200))
    assert all(result.guaranteed and result.as_expected for result, *_ in steps)
    assert sum(result.status == "solved" for result, *_ in steps) > 150
    _, of_states, of_inputs = zip(*steps, strict=True)
    assert max(*of_states, *of_inputs) <= 1e-9
    # Each reference is past a limit, so a controller that works comes near that.
    assert max(of_states) > -0.5
