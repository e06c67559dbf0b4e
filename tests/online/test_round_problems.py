"""The guarantee on random problems that combine the features, judged on the true plant."""

import warnings
from collections import Counter
from contextlib import suppress

import numpy as np
import pytest

import safehorizon as sh
from online.round_problems import INF, Problem, draw_problem, draw_road, pick, system_of
from safehorizon.offline import compute_sets
from safehorizon.online import Controller, SafetyFilter
from safehorizon.online.export.single import PrecisionError
from safehorizon.online.export.writer import export_files

STEPS = 150


def assert_within(values, lower, upper, what):
    """The tolerance is 1e-9 of a scale. No scale here is above 1000, nor a distance above 1000 scales."""
    assert (values >= lower - 2e-6).all() and (values <= upper + 2e-6).all(), (what, values, lower, upper)  # noqa: PT018


def moving_limits(problem, sets, rng, present):
    """Draw bounds and a half-space near the present (x, u, y), as arguments and as rows on that."""
    n, given, rows = len(problem.A), {"lower": {}, "upper": {}}, {}
    on_state = np.vstack(
        [np.eye(len(present) - 1, n), np.zeros(n) if problem.output is None else problem.output[:n]]
    )
    for name in problem.options["moving_limits"]:
        i, (side, sign) = problem.names.index(name), pick(rng, ("upper", 1), ("lower", -1))
        if rng.random() < 0.6 and (sign * sets.rays @ on_state[i] <= 0).all():
            given[side][name] = np.round(present[i]) + sign * pick(rng, -1, 0, 1, 2, 5, 50)
            rows[side, name] = sign * np.eye(len(present))[i], sign * given[side][name]
    normal = rng.integers(-2, 3, n).astype(float)
    if problem.options["half_spaces"] and (sets.rays @ normal <= 0).all():
        given["half_spaces"] = normal, np.round(normal @ present[:n]) + pick(rng, 0, 2, 10, 50)
        rows["half-space"] = np.pad(normal, (0, len(present) - n)), given["half_spaces"][1]
    return given, rows


def looser(old, new):
    """What still holds after a refusal. A half-space that has turned stays as it was."""
    return {
        key: (row, max(bound, new[key][1]) if (row == new[key][0]).all() else bound)
        for key, (row, bound) in old.items()
        if key in new
    }


def drive(problem, sets, stepper, rng, seen):
    """Chase aims beyond the limits, in the worst winds and models, through outages of the solver."""
    (n, m), system, filters = problem.B.shape, sets.system, isinstance(stepper, SafetyFilter)
    signals, in_zone = draw_road(problem, rng, STEPS + 10)
    winds = rng.choice(problem.wind, STEPS + 10).repeat(pick(rng, 1, 7))[:, None]
    sees = pick(rng, 0, 0, 1, 3) or problem.measured
    output = np.zeros(n + m) if problem.output is None else problem.output
    x, mode, last, promised = problem.rest.copy(), "open", np.zeros(m), False
    given, rows, accepted = {}, {}, {}
    stepper.reset(state=x if problem.noise else None, previous_input=last)
    for k in range(STEPS):
        if k % 25 == 0:
            aim = rng.choice([-40.0, 0.0, 40.0], m if filters else n) + (0 if filters else np.round(x))
            gain, outage = pick(rng, 1, *problem.gains), pick(rng, 0, 0, 0, 0.3, 1) * (k > 0)
        if rng.random() < 0.06:
            given, rows = moving_limits(problem, sets, rng, np.array([*x, *last, output @ [*x, *last]]))
        arguments = {"wanted" if filters else "reference": aim} | given
        if problem.G is not None and sees:
            arguments["forecast"] = winds[k : k + sees]
        stepper.deadline = 1e-12 if rng.random() < outage else None
        reading = x + (problem.noise or 0) * rng.choice([-1, 1], n)
        result = stepper.step(reading, mode, signals[k : k + 10], **arguments)
        assert result.guaranteed or not promised, (k, result)
        u, promised = result.input, result.guaranteed
        accepted = rows if result.limits_kept else looser(accepted, rows)
        effect = gain * (problem.gain_in_zone if in_zone[k] else 1) * problem.B
        following = problem.A @ x + effect @ (last if problem.delay else u) + problem.c
        following += 0 if problem.G is None else problem.G * winds[k, 0]
        if promised:
            # Of (x, u, y), what the input moves at once is judged now, and the rest at the next instant.
            is_late = np.array([*[True] * n, *[False] * m, not output[n:].any()])
            now, then = (np.array([*state, *u, output @ [*state, *u]]) for state in (x, following))
            limits = (problem.limits["zone" if zone else "open"] for zone in in_zone[k : k + 2])
            values = np.where(is_late, then, now)
            assert_within(values, *np.where(~is_late, *limits), f"the limits at step {k}")
            assert_within(u - last, -problem.rate, problem.rate, f"the input's change at step {k}")
            for row, bound in accepted.values():
                assert_within(row @ values, -INF, bound, f"an accepted limit at step {k}")
            seen["moving limits kept"] += bool(accepted)
        seen[result.status] += promised
        x, mode, last = following, system.next_mode(mode, signals[k]), u


def try_problem(seed, seen):
    rng = np.random.default_rng(seed)
    problem = draw_problem(rng)
    try:
        system = system_of(problem)
        keys = {"method": problem.method, "margin": problem.margin}
        # A polytope that takes longer to settle would take most of the test's time.
        keys |= {} if problem.method == "ellipsoid" else {"max_iterations": 40}
        sets = compute_sets(system, moving_limits=problem.options["moving_limits"], **keys)
        controller = Controller(
            system, sets, cost={"state_weight": 1, "input_weight": 0.01}, **problem.options
        )
    except (sh.NoSetsError, sh.InputError) as error:
        if isinstance(error, sh.InputError) and not error.key.startswith(("controller.backup", "sensors.")):
            raise
        return
    seen["problems"] += 1
    for stepper in (controller, controller, SafetyFilter(system, sets, **problem.options)):
        drive(problem, sets, stepper, rng, seen)
    # The tables of an export are proved too.
    with suppress(PrecisionError):
        export_files(controller, "c", precision="single")
        seen["in single precision"] += 1


def assert_the_guarantee_holds(seeds):
    seen = Counter()
    for seed in seeds:
        try:
            with warnings.catch_warnings(action="ignore"):
                try_problem(seed, seen)
        except Exception as error:
            error.add_note(f"seed {seed}")
            raise
    # Problems that are refused, or never guaranteed, would show nothing.
    assert seen["problems"] >= len(seeds) / 2, seen
    assert seen["solved"] >= STEPS * seen["problems"], seen
    assert min(seen["law"], seen["previous_plan"], seen["moving limits kept"]) > 0, seen


@pytest.mark.filterwarnings("ignore:every equilibrium is on a limit")
@pytest.mark.parametrize(("push", "brake"), [(0.8, 2), (0.8, 3), (2, 3)])
@pytest.mark.parametrize(("top", "town"), [(25, 8), (20, 5), (30, 8)])
def test_a_vehicle_that_cannot_reverse_heeds_a_sign_with_moving_limits_declared(push, brake, top, town):
    """Its sets shrink toward standing still, which is on a limit, so that limit's row is only rounding."""
    ends = {"open": top, "zone": town}
    limits = {q: np.array([[-INF, 0, -brake, -INF], [INF, end, push, INF]]) for q, end in ends.items()}
    A, B = np.array([[1.0, 1], [0, 1]]), np.array([[0.5], [1]])
    sets = compute_sets(system_of(Problem(A, B, np.zeros(2), limits, np.zeros(2), notice=3)))
    cost = {"state_weight": [0, 1], "state_reference": [0, top], "input_weight": 0.01}
    controller = Controller(sets.system, sets, preview=1, moving_limits=["x1"], cost=cost)
    state, mode, speeds = np.zeros(2), "open", []
    for k in range(50):
        signal = "sign" if k == 40 else "on"
        result = controller.step(state, mode, [signal])
        assert result.guaranteed
        state, mode = A @ state + B @ result.input, sets.system.next_mode(mode, signal)
        speeds.append(state[1])
    # It cruises at the speed from which three steps of braking just meet the limit.
    assert speeds[39] == pytest.approx(town + 3 * brake, abs=1e-3)
    assert max(speeds[42:]) <= town + 1e-8


def test_once_guaranteed_no_limit_is_broken():
    assert_the_guarantee_holds(range(24))


@pytest.mark.slow
@pytest.mark.parametrize("first", range(100, 400, 50))
def test_nor_in_a_long_run(first):
    assert_the_guarantee_holds(range(first, first + 50))
