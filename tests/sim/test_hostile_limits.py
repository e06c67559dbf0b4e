"""The ways in which a stress campaign moves limits, read off the calls of `step`."""

import functools
from itertools import pairwise

import numpy as np
import pytest

import safehorizon as sh
from safehorizon.model.given_limits import same_length
from safehorizon.online import Controller
from safehorizon.sim import stress

ROOM = sh.System(
    sh.Dynamics(0.9, 1),
    sh.Mode(sh.Polytope(lower=5, upper=30), sh.Polytope(lower=0.25, upper=4)),
    states=["room"],
    inputs=["heat"],
)
CONTROLLER = {"horizon": 4, "moving_limits": ["room", "heat"], "cost": {"state_weight": 1}}


def campaign():
    return stress(sh.Problem(ROOM, controller=CONTROLLER), 30, steps=50, solver_failures=0, workers=1)


@functools.cache
def watched():
    """The campaign's result, and for each quantity the (lower, upper, limits_kept) of each call."""
    seen, step = {"room": [], "heat": []}, Controller.step

    def noted(self, *arguments, **keywords):
        result = step(self, *arguments, **keywords)
        for name, calls in seen.items():
            sides = (("lower", -np.inf), ("upper", np.inf))
            bounds = (keywords.get(side, {}).get(name, np.array([none])) for side, none in sides)
            calls.append((*same_length(*bounds), result.limits_kept))
        return result

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Controller, "step", noted)
        return campaign(), seen


def test_the_controller_withstands_them():
    result = watched()[0]
    safe = result.safe
    assert safe.failed_runs == 0 < min(safe.over_plan_steps, safe.late_steps)
    assert safe.over_plan_steps + safe.late_steps <= safe.unaccepted_steps
    assert f"In {safe.over_plan_steps} of those they were kept over the plan" in result.verdict
    assert f"in {safe.late_steps} they came too late" in result.verdict


def test_bands_jump_past_accepted_ones_both_ways():
    jumps = {
        "up" if lower[0] > old_upper[0] else "down" if upper[0] < old_lower[0] else ""
        for calls in watched()[1].values()
        for (old_lower, old_upper, kept), (lower, upper, _) in pairwise(calls)
        if kept and len(old_lower) == 1 and np.isfinite([lower[0], upper[0], *old_lower, *old_upper]).all()
    }
    assert jumps >= {"up", "down"}


def test_bounds_meet_for_a_while_and_for_ever():
    for calls in watched()[1].values():
        for_ever = {lower[-1] == upper[-1] for lower, upper, _ in calls if (lower == upper).any()}
        assert for_ever == {True, False}
    assert any((upper == 0.25).any() for _, upper, _ in watched()[1]["heat"])


def test_an_accepted_bound_ends_while_other_limits_are_refused():
    assert any(
        was_kept and not kept and np.isfinite(old[side][-1]) and np.isinf(new[side][-1])
        for calls in watched()[1].values()
        for (*old, was_kept), (*new, kept) in pairwise(calls)
        for side in (0, 1)
    )


def test_a_controller_that_forgets_the_hard_limits_is_found(monkeypatch):
    step = Controller.step

    def forgetful(self, *arguments, **keywords):
        result = step(self, *arguments, **keywords)
        if not result.limits_kept:
            result = step(self, *arguments, **keywords | {"lower": None, "upper": None})
            result.limits_kept = False
        return result

    monkeypatch.setattr(Controller, "step", forgetful)
    assert campaign().safe.breaches > 0
