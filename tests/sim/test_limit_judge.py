"""The simulator's judge of moving limits, on controllers whose every answer is scripted."""

from math import inf
from types import SimpleNamespace

import numpy as np
import pytest

import safehorizon as sh
from safehorizon.model.given_limits import GivenLimits
from safehorizon.online import Controller
from safehorizon.sim import simulate

# The input is the next level, so a script can put the plant anywhere.
BOX = sh.Polytope(lower=-100, upper=100)
PLANT = sh.System(sh.Dynamics(0, 1), sh.Mode(BOX, BOX), dt=1, states=["level"])
ANSWERS = {
    "accepts": {"limits_kept": True},
    "refuses": {"fault": "the moving limit on level comes too late"},
    "plans": {"fault": "the moving limit on level is kept over the plan, but cannot be kept for ever"},
    "gives up": {"guaranteed": False, "as_expected": False},
}


def band(lower=-inf, upper=inf):
    return {"lower": {"level": lower}, "upper": {"level": upper}}


def row(normal, bound):
    return {"H": [[normal]], "h": bound}


@pytest.fixture
def judged(monkeypatch):
    """Run steps of (limits, answer, next level). Limits of None go on from the step before."""

    def run(*steps):
        usual = {"status": "solved", "solver": "solved", "guaranteed": True, "as_expected": True}
        usual |= {"limits_kept": False, "fault": ""}
        results = (SimpleNamespace(input=np.array([u]), **usual | ANSWERS[answer]) for _, answer, u in steps)
        monkeypatch.setattr(Controller, "step", lambda *_, **__: next(results))
        limits = [{"time": k} | own[0] for k, own in enumerate(steps) if own[0] is not None]
        return simulate(sh.Problem(PLANT, scenario={"start": [16], "duration": len(steps), "limits": limits}))

    return run


COOL, WARM, CAP = (band(15, 18), "accepts", 16), band(20, 24), (row(1, 18), "accepts", 16)


@pytest.mark.parametrize(
    "steps",
    [
        [COOL, (WARM, "refuses", 14)],
        [COOL, (WARM, "refuses", 25)],
        [COOL, (WARM, "refuses", 19), (band(10, 12), "refuses", 24.5)],
        [COOL, (band([20], [24, 24, 21]), "refuses", 19), (None, "refuses", 24), (None, "refuses", 22)],
        [CAP, (row(-1, -20), "refuses", 20)],
        [CAP, (row(-1, -20), "refuses", 18), (row(-1, -10), "refuses", 19)],
        [CAP, (row(2, 38) | band(50), "refuses", 19.5)],
    ],
    ids=["old", "new", "twice", "by instant", "turned", "turned twice", "longer row"],
)
def test_to_break_the_looser_limit_is_a_failure(steps, judged):
    failure = judged(*steps).failure
    assert (failure.kind, failure.time, failure.late) == ("breach", len(steps), False)
    assert failure.constraint.endswith("though it was accepted at 0 s")


@pytest.mark.parametrize(
    "steps",
    [
        [COOL, (WARM, "refuses", 19)],
        [COOL, ({"lower": {"level": 50}}, "refuses", 40)],
        [COOL, (WARM, "refuses", 19), (band(10, 12), "refuses", 23)],
        [COOL, (band(20, [24, 30]), "refuses", 19), (band(20, 21), "refuses", 29)],
        [CAP, (row(-1, inf) | band(50), "refuses", 40), (row(-1, -50), "refuses", 41)],
        [CAP, (band(50), "refuses", 40)],
        [CAP, (row(2, 38) | band(50), "refuses", 19)],
        [(band(15, [18, inf]), "accepts", 16), (band(15, 17), "refuses", 40)],
    ],
    ids=["eased", "left out", "twice", "by instant", "switched off", "row left out", "longer row", "expired"],
)
def test_to_pass_a_withdrawn_limit_is_no_fault(steps, judged):
    run = judged(*steps)
    assert (run.failure.late, len(run.inputs)) == (True, len(steps))


@pytest.mark.parametrize(
    ("steps", "must_accept"),
    [
        ([COOL, (None, "refuses", 16)], True),
        ([COOL, ({}, "refuses", 16)], True),
        ([COOL, (WARM, "refuses", 21), (band(15, 24), "refuses", 21)], True),
        ([COOL, (WARM, "refuses", 21), (band(15, 24), "plans", 21)], True),
        ([CAP, (row(2, 36), "refuses", 16)], True),
        ([CAP, ({"H": [[1], [-1]], "h": [18, inf]}, "refuses", 16)], True),
        ([({"H": [[1], [-1]], "h": [18, 0]}, "accepts", 16), (row(1, 18), "refuses", 16)], True),
        # The accepted band is now tighter than the hard one, whose upper bound is 24.
        ([COOL, (WARM, "refuses", 21), (band(15, 18), "refuses", 17)], False),
        ([CAP, (row(-1, 50), "refuses", 16)], False),
        ([CAP, (row(2, 35), "refuses", 16)], False),
        ([COOL, (None, "gives up", 16), (None, "refuses", 16), (None, "refuses", 16)], False),
    ],
)
def test_limits_no_tighter_than_the_hard_ones_must_be_accepted(steps, must_accept, judged):
    failure = judged(*steps).failure
    expected = f"infeasible at {len(steps) - 1} s: limits no tighter than those accepted at 0 s were refused"
    assert (failure and str(failure)) == (expected if must_accept else None)


def test_a_limit_that_is_said_to_be_kept_over_the_plan_must_hold(judged):
    failure = judged(COOL, (WARM, "plans", 19)).failure
    assert (failure.time, failure.late) == (2, False)
    assert failure.constraint.endswith("level >= 20 is broken by 1, though the plan was said to keep it")


def test_only_limits_that_were_passed_came_too_late(judged):
    run = judged(
        *[COOL, (band(16, 17), "refuses", 16), (None, "plans", 16), (None, "accepts", 16)],
        *[(band([16, 20], 24), "refuses", 17), (None, "refuses", 19), (None, "plans", 20)],
    )
    assert run.limit_outcomes == ("accepted", "refused", "over_plan", "accepted", "late", "late", "over_plan")
    assert run.limits_kept == (True, False, False, True, False, False, False)


def test_a_limit_that_is_passed_as_the_run_ends_is_not_said_to_be_kept(judged):
    run = judged((band(upper=18), "refuses", 101))
    assert (run.failure.late, run.limit_outcomes) == (False, ("late",))


def test_a_row_that_is_switched_off_keeps_its_normal():
    """Hard limits are given to `step` again, which refuses a normal that changes past the horizon."""
    old, new = (GivenLimits.of(PLANT, own) for own in (row(1, 18), row(-1, [0, 0, inf])))
    H, h = old.loosened_by(new).half_spaces
    assert (H.ravel().tolist(), h.ravel().tolist()) == ([1, 1, 1], [18, 18, inf])
