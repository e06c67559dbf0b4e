"""What the back ends make of their libraries, and of the caller's arrays."""

import array
import io
from collections import deque

import clarabel
import cvxpy as cp
import ecos
import numpy as np
import osqp
import pandas as pd
import pytest
import scipy.io

import safehorizon as sh
from safehorizon.offline import compute_sets
from safehorizon.online import Controller, SafetyFilter
from safehorizon.online.backends import cvxpy_backend
from safehorizon.online.backends.clarabel_backend import ClarabelBackend
from safehorizon.online.backends.osqp_backend import OsqpBackend

BACKENDS = ["native", "clarabel", "ecos", "osqp", "cvxpy"]
START, CRUISE = [0.0, 10.0, 10.0], ["d"] * 20


@pytest.mark.parametrize(
    ("backend", "owner", "name"),
    [
        ("clarabel", clarabel, "DefaultSolver"),
        ("cvxpy", clarabel, "DefaultSolver"),
        ("cvxpy", cp.Problem, "get_problem_data"),
        ("ecos", ecos, "solve"),
        *(("osqp", osqp.OSQP, name) for name in ("setup", "update", "update_settings", "solve")),
    ],
)
def test_a_library_that_does_not_work_fails_when_the_controller_is_built(monkeypatch, backend, owner, name):
    def refuse(*arguments, **settings):
        raise ValueError("unknown setting")

    monkeypatch.setattr(owner, name, refuse)
    with pytest.raises(sh.InputError, match=rf"controller.backend: {backend} could not be set up .*setting"):
        Controller(sh.example_problem("truck"), backend=backend)


def test_cvxpy_tells_clarabels_time_limit_from_its_iteration_limit(solved, monkeypatch):
    controller = Controller(*solved(), backend="cvxpy", deadline=100.0)
    make, statuses, limits = clarabel.DefaultSolver, [], {}

    class Watched:
        def __init__(self, *arguments):
            for name, limit in limits.items():
                setattr(arguments[-1], name, limit)
            self.solver = make(*arguments)

        def solve(self):
            solution = self.solver.solve()
            statuses.append(str(solution.status))
            return solution

    monkeypatch.setattr(clarabel, "DefaultSolver", Watched)
    with monkeypatch.context() as patch:
        # On this clock, building the problem takes all the time.
        patch.setattr(cvxpy_backend, "perf_counter", iter([0.0, 100.0, 100.0]).__next__)
        late = controller.step(START, "d0", CRUISE)
    limits["max_iter"] = 1
    cut_short = controller.step(START, "d0", CRUISE)
    assert statuses == ["MaxTime", "MaxIterations"]
    assert (late.solver, late.guaranteed, cut_short.solver) == ("deadline", True, "iteration_limit")


@pytest.mark.parametrize("library", [ClarabelBackend, OsqpBackend])
def test_a_librarys_time_limit_ends_with_the_deadline(library):
    class Hurried(library):
        def solve(self, seconds):
            return super().solve(1e-9 if seconds < np.inf else seconds)

    controller = Controller(sh.example_problem("truck"), backend=Hurried, deadline=100.0)
    outcomes = [controller.step(START, "d0", CRUISE).solver]
    controller.deadline = None
    outcomes += [controller.step(START, "d0", CRUISE).solver for _ in range(2)]
    assert outcomes[1:] == ["solved", "solved"]


def test_a_back_end_that_cannot_even_be_reset_leaves_the_step_its_fallback(solved, monkeypatch):
    def refuse(*arguments):
        raise MemoryError

    controller = Controller(*solved(), backend="clarabel")
    with monkeypatch.context() as patch:
        for name in ("solve", "reset"):
            patch.setattr(ClarabelBackend, name, refuse)
        results = [controller.step(START, "d0", CRUISE) for _ in range(2)]
    assert [(own.solver, own.guaranteed) for own in results] == [("error", True)] * 2
    assert controller.step(START, "d0", CRUISE).status == "solved"


def from_matlab(numbers):
    file = io.BytesIO()
    scipy.io.savemat(file, {"x": numbers})
    return scipy.io.loadmat(file)["x"]


def from_c(numbers):
    return np.ctypeslib.as_ctypes(np.array(numbers))


def unaligned(numbers):
    return np.frombuffer(b"\0" + np.array(numbers).tobytes(), offset=1).reshape(np.shape(numbers))


FORMS = [
    from_matlab,
    from_c,
    unaligned,
    tuple,
    np.ma.array,
    np.asfortranarray,
    pd.DataFrame,
    lambda x: np.array(x).view(np.matrix),
    lambda x: np.ctypeslib.as_array(from_c(x)),
    lambda x: memoryview(from_c(x)),
    lambda x: memoryview(np.array(x)),
    lambda x: np.array(x[::-1])[::-1],
    lambda x: np.array(x, np.dtype(float).newbyteorder("<")),
    *(lambda x, kind=kind: np.array(x, kind) for kind in (">f8", "f4", "i2", "g", "O")),
]
FLAT_FORMS = [pd.Series, deque, lambda x: pd.Series(x, dtype="Float64"), lambda x: array.array("d", x)]


@pytest.mark.parametrize("backend", BACKENDS)
def test_every_form_of_an_array_or_a_name_gives_the_same_input(backend):
    box = sh.Polytope(lower=-9, upper=9)
    system = sh.System(sh.Dynamics(np.eye(2), np.eye(2)), sh.Mode(box, box))
    cost = {"state_weight": 1, "input_weight": 1}
    controller = Controller(system, horizon=2, cost=cost, backend=backend)
    guard = SafetyFilter(system, compute_sets(system, method="polytope"), horizon=1, backend=backend)
    state, reference, steps = [1.0, -2.0], [6.0, 3.0], ["step"] * 2
    # Two steps of x+ = x + u with unit weights start with 3/5 of the way to the reference.
    best = pytest.approx([3, 3], abs=1e-3)
    for form in FORMS + FLAT_FORMS:
        assert controller.step(form(state), "only", steps, reference=form(reference)).input == best
        assert guard.step(form(state), "only", steps, form(reference)).input.tolist() == reference
    for form in FORMS:
        assert controller.step(state, "only", steps, reference=form([reference] * 2)).input == best
    for form in (np.array, pd.Series, deque, lambda names: list(np.array(names))):
        assert controller.step(state, np.str_("only"), form(steps), reference=reference).input == best

    hidden = np.ma.array(state, mask=[False, True])
    assert controller.step(hidden, "only", steps).status == "rejected"
    assert controller.step(state, "only", steps, reference=hidden).solver == "skipped"
    for wrong in (np.array(state, complex), np.array([1.0, None]), np.array([True, False]), b"12345678" * 2):
        with pytest.raises(sh.InputError, match="state: "):
            controller.step(wrong, "only", steps)
