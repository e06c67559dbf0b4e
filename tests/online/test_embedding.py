import gc
import pickle
import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import safehorizon as sh
from safehorizon.online import Controller, SafetyFilter

ENGINES = ["native", "clarabel", "ecos"]
START, CRUISE = [0.0, 10.0, 10.0], ["d"] * 20


# The interpreter keeps up to a few thousand of the attribute names that libraries look up.
clear_caches = getattr(sys, "_clear_internal_caches", None) or sys._clear_type_cache


def cruise(controller, state, steps):
    for _ in range(steps):
        state = controller.step(state, "d0", CRUISE).states[1]
    return state


def test_control_loads_neither_cvxpy_nor_matplotlib(solved, tmp_path):
    solved()[1].save(tmp_path / "sets.json")
    script = """
import sys, safehorizon, safehorizon.online
sets = safehorizon.load_sets(sys.argv[1])
for backend in ("native", "clarabel", "ecos"):
    safehorizon.online.Controller(sets.system, sets, horizon=1, backend=backend).step([0, 9, 9], "d0", "d")
print([name for name in ("cvxpy", "matplotlib", "safehorizon.offline") if name in sys.modules])
"""
    done = subprocess.run(
        [sys.executable, "-c", script, tmp_path / "sets.json"], capture_output=True, text=True
    )
    assert (done.returncode, done.stdout.strip(), done.stderr) == (0, "[]", "")


@pytest.mark.parametrize("backend", ENGINES)
def test_the_last_plan_survives_pickling_but_not_a_reset(solved, backend):
    controller = Controller(*solved(), horizon=20, backend=backend)
    fast = cruise(controller, START, 40)
    copy = pickle.loads(pickle.dumps(controller))
    controller.reset()
    # A reference that is not a number rules the solver out, which leaves only the remembered plan.
    statuses = [c.step(fast, "d0", CRUISE, reference=[np.nan] * 3).status for c in (copy, controller)]
    assert statuses == ["previous_plan", "best_effort"]


@pytest.mark.parametrize("backend", ENGINES)
def test_controllers_run_side_by_side(solved, backend):
    def drive(horizon):
        return cruise(Controller(*solved(), horizon=horizon, backend=backend), START, 60).tolist()

    alone = list(map(drive, [2, 5, 9, 14]))
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(drive, [2, 5, 9, 14])) == alone


@pytest.mark.parametrize("backend", ENGINES)
def test_results_are_not_overwritten_by_later_steps(solved, backend):
    controller = Controller(*solved(), backend=backend)
    first = controller.step(START, "d0", CRUISE)
    states, applied = first.states, first.input.copy()
    controller.step([0, 15, 15], "a0", CRUISE)
    assert np.array_equal(first.states, states)
    assert np.array_equal(first.input, applied)


@pytest.mark.parametrize("backend", ENGINES)
def test_steps_keep_nothing_on_the_python_heap(solved, backend):
    controller, steps = Controller(*solved(), backend=backend), 999 if backend == "native" else 60
    tracemalloc.start()
    try:
        held = []
        for _ in range(2):
            for k in range(steps):
                controller.step(START, "d0", ["d", "abc"[k % 3], "d"])
            gc.collect()
            clear_caches()
            held.append(tracemalloc.get_traced_memory()[0])
    finally:
        tracemalloc.stop()
    assert held[1] - held[0] < (16 if backend == "native" else 64) * steps


@pytest.mark.parametrize("backend", ["native", "clarabel"])
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0, 10], "d0", CRUISE), "state: is a list of 2; this mode needs 3"),
        ((None, "d0", CRUISE), "state: expected an array"),
        ((START, "d00", CRUISE), "did you mean 'd0'"),
        ((START, ["d0"], CRUISE), "mode: unknown mode"),
        ((START, "d0", []), "signals: is missing"),
        ((START, "d0", ["a", "a", "d"]), "mode 'a1' has no transition with signal 'a'"),
        ((START, "d0", [["d"], "d", "d"]), "no transition with signal"),
        ((START, "d0", 3), "signals: expected a list"),
        ((START, "d0", None), "signals: is missing, but mode 'd0' has a choice"),
    ],
)
def test_a_wrong_shape_or_name_is_an_error(solved, backend, arguments, message):
    with pytest.raises(sh.InputError, match=message):
        Controller(*solved(), backend=backend).step(*arguments)


def test_wrong_settings_are_errors(solved, monkeypatch):
    problem, sets = solved()
    monkeypatch.setitem(sys.modules, "mosek", None)
    for build, message in [
        (lambda: Controller(problem, sets, horizen=3), "did you mean 'horizon'"),
        (lambda: Controller(sh.truck(2), sets), "another system"),
        (lambda: Controller(problem, "sets.json"), "load_sets"),
        (lambda: Controller(problem, sets, backend="mosek"), "mosek is not installed"),
        (lambda: SafetyFilter(problem, None), "sets: is missing"),
    ]:
        with pytest.raises(sh.InputError, match=message):
            build()
