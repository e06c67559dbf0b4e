"""Sets, tubes, backups and moving limits restrict a plan just as the docs say: no less, and no more."""

import numpy as np
import pytest

from online.oracle.closed_loop import follow
from online.oracle.scenarios import OPTIONS, STEPS, pulled, start_of
from online.stored_sets import stored_sets
from safehorizon.online import SafetyFilter

CASES = {
    "truck": ("sliding", "fixed", "every"),
    "cart": ("sliding", "every"),
    "thrusters": ("sliding", "backup"),
    "docking": ("sliding",),
    "docking-polytopes": ("fixed",),
    "descriptor": ("sliding",),
    "gusts": ("sliding", "fixed"),
    "windy-cart": ("one step",),
    "switching": ("sliding", "every"),
    "switching-polytopes": ("one step",),
    "models": ("every",),
    "models-polytopes": ("one step",),
    "measured": ("sliding", "every"),
    "measured-polytopes": ("sliding",),
    "measured-delay": ("sliding", "fixed"),
    "sensors": ("sliding", "fixed"),
}


def run(name, options, requests=None, steps=STEPS, **keywords):
    sets = stored_sets(name)
    requests = requests or pulled(name)
    return follow(sets.system, sets, options, requests, start=start_of(name), steps=steps, **keywords)


@pytest.mark.parametrize(("name", "options"), [(name, own) for name in CASES for own in CASES[name]])
def test_a_plan_ends_in_the_sets(name, options):
    assert run(name, OPTIONS[options])["set binds"]


@pytest.mark.parametrize("name", ["truck", "gusts", "measured-delay", "sensors"])
def test_a_backup_keeps_the_limits_of_every_mode_that_may_come(name):
    assert run(name, OPTIONS["backup"] | {"preview": 1})["backup binds"]


def test_a_plant_that_is_pushed_out_of_reach_of_nominal_sets_plans_from_its_last_plan():
    def requests(k, disturbances):
        return pulled("measured-delay")(k, disturbances) | {"reference": [20, 20]}

    sets, options = stored_sets("measured-delay"), OPTIONS["fixed"] | {"preview": 1}
    seen = follow(sets.system, sets, options, requests, start=[1, 0.5], steps=10, disturbance=[0.08, 0.01])
    assert seen["second problem"] > 1


@pytest.mark.parametrize("preview", [1, 2])
def test_a_robust_ellipsoid_that_cannot_hold_the_tube_is_reached_by_its_certified_condition(preview):
    sets = stored_sets("eddy")
    start = np.linalg.solve(sets["only"].factor, [0.7, 0.7])
    options = OPTIONS["fixed"] | {"preview": preview}
    seen = follow(sets.system, sets, options, pulled("eddy"), start=start, steps=4, disturbance=0.1)
    assert seen["second problem"]


@pytest.mark.parametrize(
    ("name", "options"),
    [("gusts", "fixed"), ("switching", "sliding"), ("measured", "sliding"), ("sensors", "sliding")],
)
def test_a_forecast_moves_the_plan_and_narrows_its_tube(name, options):
    def requests(k, disturbances):
        forecast = disturbances[:2].copy()
        forecast[1, 1] = np.nan
        return pulled(name)(k, disturbances) | {"forecast": forecast}

    assert run(name, OPTIONS[options], requests)["set binds"]


@pytest.mark.parametrize(
    ("name", "options", "limits"),
    [
        ("truck", "sliding", {"upper": {"v1": [16, 16, 15, 15, 14, 14, 13.5], "u": 3}}),
        ("truck", "backup", {"upper": {"v0": [15] * 5 + [14]}}),
        ("cart", "sliding", {"upper": {"x1": 1.5}, "lower": {"u1": [-0.6, -0.5]}}),
        ("thrusters", "sliding", {"half_spaces": ([[1, 0.5], [0, 1]], [[0.9, np.inf], [0.8, 0.5]])}),
        ("measured", "sliding", {"half_spaces": ([[[1, 1]], [[1, 0.5]]], [1.5])}),
        # Sets that were computed without that moving limit would be replaced by shrunk ones.
        ("measured-delay-limited", "sliding", {"upper": {"ahead": 2.0}}),
        ("sensors", "sliding", {"upper": {"position": [2.5, 2.5, 2.5, 2.5, 1.5]}}),
    ],
)
def test_limits_that_move_hold_along_the_plan_and_for_ever_after(name, options, limits):
    declared = {"moving_limits": [*limits.get("upper", ()), *limits.get("lower", ())]}
    if "half_spaces" in limits:
        declared = {"half_spaces": np.shape(limits["half_spaces"][1])[-1]}
    seen = run(
        name, {"backup": 0} | OPTIONS[options] | declared, lambda k, coming: pulled(name)(k, coming) | limits
    )
    assert seen["moving limit binds"]


@pytest.mark.parametrize(("name", "wanted"), [("thrusters", [0.9, 0.6, 0.2]), ("measured", [0.7])])
def test_a_filter_returns_the_nearest_safe_input(name, wanted):
    def requests(k, disturbances):
        given = pulled(name)(k, disturbances) | {"wanted": np.array(wanted)}
        del given["reference"]
        return given

    assert run(name, {"horizon": 3, "preview": 2}, requests, make=SafetyFilter)["set binds"]
