"""Ctrl-C reaches the program, though ECOS, OSQP and SCS catch it. Each case signals a process of its own."""

import subprocess
import sys

import pytest

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")

PRELUDE = """
import ctypes, os, signal, sys, threading, time
import safehorizon as sh
from safehorizon.online import Controller

signal.signal(signal.SIGINT, signal.default_int_handler)
handler = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int)(("PyOS_getsig", ctypes.pythonapi))
pythons, solves = handler(signal.SIGINT), []

def press_during_a_solve(after):
    def press():
        while True:
            if handler(signal.SIGINT) != pythons:
                time.sleep(after)
                if handler(signal.SIGINT) != pythons:
                    return os.kill(os.getpid(), signal.SIGINT)
            time.sleep(0.001)
    threading.Thread(target=press, daemon=True).start()

def steps(backend, count, horizon=10):
    controller = Controller(sh.example_problem("truck"), horizon=horizon, backend=backend)
    for k in range(count):
        solves.append(controller.step([0, 5 + k % 7, 10], "d0", ["d"] * horizon).solver)
"""


def ends_by_interrupt(script):
    done = subprocess.run(
        [sys.executable, "-c", PRELUDE + script], capture_output=True, text=True, timeout=120
    )
    assert done.stderr.splitlines()[-1:] == ["KeyboardInterrupt"], done.stderr
    assert "Exception in thread" not in done.stderr
    return done


@pytest.mark.parametrize("backends", [["ecos"] * 3, ["osqp"] * 3, ["ecos", "osqp"] * 2], ids="+".join)
def test_ctrl_c_works_after_controllers_ran_in_threads(backends):
    done = ends_by_interrupt(f"""
threads = [threading.Thread(target=steps, args=(backend, 40)) for backend in {backends}]
[thread.start() for thread in threads]
[thread.join() for thread in threads]
print(solves.count("solved"))
signal.raise_signal(signal.SIGINT)
""")
    assert int(done.stdout) == 40 * len(backends)


def test_ctrl_c_caught_in_another_thread_reaches_the_main_one():
    ends_by_interrupt("""
from safehorizon.online.backends import osqp_backend
osqp_backend._SETTINGS.update(eps_abs=1e-300, eps_rel=0, max_iter=10**9)
press_during_a_solve(0.2)
thread = threading.Thread(target=steps, args=("osqp", 1), daemon=True)
thread.start()
thread.join()
time.sleep(10)
""")


def test_ctrl_c_ends_a_search_in_scs():
    done = ends_by_interrupt("""
from safehorizon.offline import compute_sets
from safehorizon.offline.sdp import cvxpy_solvers
cvxpy_solvers._SETTINGS["scs"].update(eps_abs=1e-300, eps_rel=0, max_iters=10**9)
press_during_a_solve(0.5)
compute_sets(sh.example_problem("truck"), solver="scs")
""")
    assert "pass_on_interrupt" in done.stderr


def test_ctrl_c_is_not_lost_while_scs_factorises():
    ends_by_interrupt("""
import numpy as np, scipy.sparse, scs
from safehorizon.offline import compute_sets

def slow_setup(*arguments, setup=scs.SCS, **settings):
    A = scipy.sparse.random(3000, 1500, 0.01, format="csc", random_state=0)
    threading.Timer(0.05, os.kill, (os.getpid(), signal.SIGINT)).start()
    setup({"A": A, "b": np.ones(3000), "c": np.ones(1500)}, {"l": 3000}, verbose=False)
    time.sleep(1)
    sys.exit("the press was lost")

scs.SCS = slow_setup
compute_sets(sh.example_problem("truck"), solver="scs")
""")
