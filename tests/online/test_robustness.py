"""The input is safe whatever the solver does, and one bad step never poisons the next."""

import time
from collections import Counter
from types import SimpleNamespace

import clarabel
import numpy as np
import pytest

import safehorizon as sh
from safehorizon.offline import compute_sets
from safehorizon.online import Controller
from safehorizon.online.backends.clarabel_backend import ClarabelBackend
from safehorizon.sim import simulate
from safehorizon.sim.closed_loop import Loop
from safehorizon.sim.plant import Plant
from safehorizon.sim.studies.adversary import Adversary, AdversarySetup

ENGINES = ["native", "clarabel"]
START, CRUISE = np.array([0.0, 10.0, 10.0]), ["d"] * 40


class Panic(BaseException):
    """What a library written in Rust raises: no `Exception`."""


def injected(made, wrap=lambda honest: honest):
    """Return a factory of Clarabel back ends that lists them in `made`."""

    def factory(program):
        made.append(wrap(ClarabelBackend(program)))
        return made[-1]

    return factory


class Saboteur:
    """A back end that misbehaves on a share of its calls."""

    def __init__(self, honest, share, generator):
        self.honest, self.share, self.generator, self.reset = honest, share, generator, honest.reset

    def solve(self, seconds):
        outcome, answer = self.honest.solve(seconds)
        if self.generator.random() > self.share:
            return outcome, answer
        answer, trick = np.array(answer), self.generator.integers(8)
        if trick < 2:
            raise (RuntimeError, Panic)[trick]
        if trick == 2:
            time.sleep(seconds)
            return outcome, answer
        if trick == 3:
            return self.generator.choice(["infeasible", "iteration_limit"]), None
        noise = self.generator.normal(size=len(answer)) * 10.0 ** self.generator.integers(-7, 3)
        return "solved", [answer * np.nan, answer[1:], answer + noise, np.ones_like(answer)][trick - 4]


@pytest.mark.parametrize("membership", ["terminal", "every"])
@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("truck", "ellipsoid"),
        ("truck", "polytope"),
        ("truck-grade", "ellipsoid"),
        ("actuator-failure", "polytope"),
    ],
)
@pytest.mark.slow
def test_a_back_end_that_lies_throws_or_stalls_causes_no_breach(solved, name, method, membership):
    problem, sets = solved(name, method)
    plant, generator, statuses = Plant(problem.system), np.random.default_rng(5), Counter()
    made = []
    backend = injected(made, lambda honest: Saboteur(honest, 0, generator))
    options = {"backend": backend, "membership": membership, "horizon": 6, "preview": 4, "deadline": 0.02}
    loop, setup = Loop(problem, sets, options, plant), AdversarySetup(plant, sets)
    for number, made[0].share in enumerate([0.2, 0.2, 0.7, 0.7, 1.0, 1.0]):
        run = loop.drive(Adversary(setup, generator, 80, {}, hostile=number % 2), keep_going=False)
        assert (run.failure, len(run.inputs)) == (None, 80)
        statuses.update(run.statuses)
    assert statuses["solved"] > 50
    assert statuses["previous_plan"] + statuses["law"] > 50


@pytest.mark.parametrize("backend", [*ENGINES, "ecos", "cvxpy"])
@pytest.mark.parametrize(
    ("name", "method"), [("truck", "ellipsoid"), ("truck", "polytope"), ("truck-grade", "ellipsoid")]
)
def test_the_truck_finishes_with_no_time_to_solve(solved, backend, name, method):
    run = simulate(*solved(name, method), backend=backend, deadline=1e-9)
    assert (run.failure, run.fallbacks) == (None, 150)


def test_outside_its_set_the_last_plan_carries_the_state_back(solved):
    (problem, sets), made = solved(), []
    controller, drive = (
        Controller(problem, sets, horizon=20, backend=injected(made)),
        problem.system.dynamics["drive"],
    )
    state = START
    for _ in range(40):
        state = drive.A @ state + drive.B @ controller.step(state, "d0", CRUISE).input
    assert not sets["d0"].contains(state)
    made[0].solve = lambda seconds: ("iteration_limit", None)
    for status in ["previous_plan"] * 19 + ["law"] * 6:
        result = controller.step(state, "d0", CRUISE)
        assert (result.status, result.solver, result.guaranteed) == (status, "iteration_limit", True)
        state = drive.A @ state + drive.B @ result.input
    assert sets["d0"].contains(state)


def test_a_late_plan_is_used_only_when_nothing_else_is_safe(solved):
    made = []
    controller = Controller(*solved(), horizon=20, backend=injected(made), deadline=0.2)
    backend = made[0]
    honest = backend.solve
    backend.solve = lambda seconds: (honest(np.inf), time.sleep(seconds))[0]
    outside, inside = controller.step([0, 24, 24], "d0", CRUISE), controller.step(START, "d0", CRUISE)
    assert (outside.status, outside.solver, outside.guaranteed) == ("solved", "deadline", True)
    assert (inside.status != "solved", inside.solver, inside.guaranteed) == (True, "deadline", True)


def test_clarabels_time_limit_allows_for_the_drift_of_its_clock(solved, monkeypatch):
    controller, limits = Controller(*solved(), backend="clarabel", deadline=10.0), []
    drifting = SimpleNamespace(
        update=lambda settings, **_: limits.append(settings.time_limit),
        solve=lambda: SimpleNamespace(status="MaxIterations", x=None, solve_time=500.0),
    )
    monkeypatch.setattr(clarabel, "DefaultSolver", lambda *_: drifting)
    for _ in range(2):
        controller.step(START, "d0", CRUISE)
    assert limits == pytest.approx([10, 510], abs=5)


@pytest.mark.parametrize("backend", [*ENGINES, "ecos", "osqp"])
@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf, 1e300, 1e15])
def test_a_bad_state_does_not_poison_the_next_step(solved, backend, bad):
    controller = Controller(*solved("truck", "polytope"), backend=backend)
    before = controller.step(START, "d0", CRUISE)
    result = controller.step([0, bad, 10], "d0", CRUISE)
    assert result.status == ("best_effort" if np.isfinite(bad) else "rejected")
    assert (result.guaranteed, bool(result.fault), abs(result.input[0]) <= 4) == (False, True, True)
    after = controller.step(START, "d0", CRUISE)
    assert (after.status, after.input[0]) == ("solved", pytest.approx(before.input[0], abs=1e-4))


@pytest.mark.parametrize("backend", ENGINES)
def test_a_bad_reference_falls_back(solved, backend):
    result = Controller(*solved(), backend=backend).step(START, "d0", CRUISE, reference=[0, np.nan, 0])
    assert (result.status, result.solver, result.guaranteed) == ("law", "skipped", True)


@pytest.mark.parametrize("backend", ENGINES)
@pytest.mark.parametrize("deadline", [None, 1e-9])
def test_a_state_outside_the_guarantee_is_steered_back(solved, backend, deadline):
    problem, sets = solved()
    controller, drive = (
        Controller(problem, sets, backend=backend, deadline=deadline),
        problem.system.dynamics["drive"],
    )
    state, results = np.array([0.0, 30.0, 30.0]), []
    for _ in range(60):
        results.append(controller.step(state, "a0", CRUISE))
        state = drive.A @ state + drive.B @ results[-1].input
    assert (results[0].status, results[0].guaranteed) == ("best_effort", False)
    assert "<= 15.6 of mode a0 is broken" in results[0].fault
    assert all(abs(result.input[0]) <= 4 for result in results)
    # Full braking sheds 4 / 3 m/s each second, so it takes 27 steps at the least.
    assert all(result.guaranteed for result in results[35:])


@pytest.mark.parametrize("backend", ENGINES)
def test_a_wrong_preview_is_flagged(solved, backend):
    controller = Controller(*solved(), horizon=20, backend=backend)
    promised = controller.step([0, 24, 24], "d0", CRUISE)
    surprised = controller.step(promised.states[1], "d0", ["a", *CRUISE])
    assert (promised.guaranteed, surprised.guaranteed, surprised.status) == (True, False, "best_effort")
    assert "<= 15.6 of mode a0 cannot be kept" in surprised.fault
    assert surprised.input[0] == pytest.approx(-4, abs=1e-3)


@pytest.mark.parametrize("backend", ENGINES)
@pytest.mark.parametrize("method", ["ellipsoid", "polytope"])
def test_the_next_state_is_in_its_set_for_every_disturbance(backend, method):
    problem = sh.example_problem("truck-grade", {"controller.membership": "every"})
    sets = compute_sets(problem, method=method)
    run, drive = simulate(problem, sets, backend=backend), problem.system.dynamics["drive"]
    assert run.failure is None
    for state, applied, mode in zip(run.states, run.inputs, run.modes[1:], strict=False):
        assert all(
            sets[mode].contains(drive.A @ state + drive.B @ applied + drive.G @ [w]) for w in (-0.02, 0.02)
        )


@pytest.mark.parametrize("backend", ENGINES)
def test_the_best_effort_keeps_general_input_constraints(backend):
    diamond = sh.Polytope([[1, 1], [1, -1], [-1, 1], [-1, -1]], 1)
    system = sh.System(sh.Dynamics(np.eye(2), np.eye(2)), sh.Mode(sh.Polytope(lower=-1, upper=1), diamond))
    for deadline in (None, 1e-9):
        result = Controller(system, horizon=1, backend=backend, deadline=deadline).step(
            [9, 7], "only", "step"
        )
        assert (result.status, diamond.contains(result.input)) == ("best_effort", True)
        assert result.input.sum() == pytest.approx(-1, abs=1e-4)
