"""The tube's tightening, against closed forms, exact arithmetic and the true plant under the worst signs."""

from fractions import Fraction

import numpy as np
import pytest

import safehorizon as sh
from safehorizon.certificate.plant import ProvedPlant
from safehorizon.certificate.tube import reachable_set
from safehorizon.certificate.tube.joint_system import uncertain_plant
from safehorizon.certificate.tube.reachable_set import LinearErrors, ReachableSet, Zonotopes
from safehorizon.core.augmentation import augmented
from safehorizon.model.system import edges_of
from safehorizon.offline.gains.tube import design_for_nominal_sets
from safehorizon.sets.gains import TubeGains


def box(radius):
    return sh.Polytope(lower=-np.asarray(radius), upper=radius)


def reachable(matrix, generators):
    inputs = [Zonotopes(np.zeros((1, len(matrix))), np.array([generators], float))]
    return ReachableSet(LinearErrors(np.array(matrix, float), inputs, 0.0, 0.0), 0.0)


def bounds(found, row):
    return (
        found.bounds(np.array(row, float), lambda seen: np.zeros(len(seen))) + np.abs(row).sum() * found.slack
    )


def tube_of(system):
    own = augmented(system)
    design = design_for_nominal_sets(
        uncertain_plant(own, own.sensed_plant(feeds_forward=True)), own.rows_of(())
    )
    return ProvedPlant(system, observer=design.observer, tube=design.tube)


@pytest.mark.parametrize("rate", [0.0, -0.8, 0.999, 1 - 1e-5, 1 - 1e-7])
def test_a_scalar_sum_and_its_tail_have_their_closed_form(rate):
    found = bounds(reachable([[rate]], [[0.3]]), [1])
    assert 0.3 / (1 - abs(rate)) <= found.max() < 0.3 / (1 - abs(rate)) * (1 + 1e-4)
    assert found[:2] == pytest.approx([0, 0.3], abs=1e-4 * found.max())


@pytest.mark.parametrize("matrix", [[[1.0]], [[0.0, 1.0], [-1.0, 0.0]], [[1.01]], [[1e200]], [[np.nan]]])
def test_what_does_not_settle_is_not_proved(matrix):
    assert not reachable(matrix, np.ones((len(matrix), 1))).proved


def exact_sums(matrix, generators, row, steps):
    matrix, generators, row = (np.vectorize(Fraction, otypes="O")(part) for part in (matrix, generators, row))
    sums = [Fraction(0)]
    for _ in range(steps):
        sums.append(sums[-1] + np.abs(row @ generators).sum())
        row = row @ matrix
    return sums


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("damage", [0.0, 1e-5])
def test_the_bounds_hold_in_exact_arithmetic_however_wrong_the_powers_are(seed, damage, monkeypatch):
    rng, powers = np.random.default_rng(seed), reachable_set._powers
    # Far from normal, so that its powers grow before they decay.
    turn = np.linalg.qr(rng.normal(size=(3, 3)))[0]
    matrix = turn @ (np.diag([0.7, -0.6, 0.5]) + 4 * np.eye(3, k=1)) @ turn.T
    generators, row = rng.normal(size=(3, 2)), rng.normal(size=3)

    def damaged(*arguments):
        found = powers(*arguments)[:30]
        found[1:] *= 1 - damage
        return found

    monkeypatch.setattr(reachable_set, "_powers", damaged)
    found = bounds(reachable(matrix, generators), row)
    exact = exact_sums(matrix, generators, row, 90)
    assert all(own <= Fraction(found[min(k, len(found) - 1)]) for k, own in enumerate(exact))
    assert found.max() < 1.1 * exact[-1]


def test_a_deadbeat_tube_has_its_closed_form():
    """x+ = 2 x + u + w under u = -2 x is off by w, and the input by 2 w, from the first step on."""
    system = sh.System(sh.Dynamics(2, 1, disturbance=box(0.1)), sh.Mode(box(3), box(1)))
    plant = ProvedPlant(system, tube=TubeGains(np.array([[-2.0]]), np.zeros((1, 1))))
    assert plant.tube.largest(np.eye(2)) == pytest.approx([0.1, 0.2], rel=1e-9)
    assert plant.system.modes["only"].input.h == pytest.approx([0.8, 0.8], rel=1e-9)
    assert (plant.system.modes["only"].state.h < 2.9).all()
    assert not edges_of(plant.system)[0].G.size


def test_a_measured_load_is_cancelled_by_the_input():
    dynamics = sh.Dynamics(1, 1, G=-1, disturbance=box(3.5), measured=True)
    tube = tube_of(sh.System(dynamics, sh.Mode(box(3), box(9)))).tube
    assert tube.largest(np.eye(2)) == pytest.approx([0, 3.5], abs=0.01)


def responses(plant, row, before, after):
    """Run the true loop on all impulses at once, with the nominal state set to the estimate in between.

    Return the sum of the sizes of their effects on a row of (x, u), at each step from then on.
    """
    edge, sensors, gains = edges_of(plant.core)[0], plant.user.sensors, plant.tube.gains
    (n, p), C, L = edge.G.shape, plant.observer.C, plant.observer.gain(edge)
    width, own = p + len(C), len(sensors.start_error)
    impulses = np.eye(own + (before + after + 1) * width)
    x = np.eye(n, own) * sensors.start_error @ impulses[:own]
    estimate, z, sums = 0 * x, 0 * x, []
    for k in range(before + after + 1):
        w, noise = np.split(impulses[own + k * width :][:width], [p])
        z, known = estimate if k <= before else z, edge.G[:, edge.measured] @ w[edge.measured]
        # Any nominal input will do, since it cancels. This one keeps the numbers small.
        v = gains.feedback @ z
        u = v + gains.feedback @ (estimate - z) + gains.feedforward @ known
        sums.append(np.abs(row @ np.vstack([x - z, u - v])).sum())
        x, z = edge.A @ x + edge.B @ u + edge.G @ w, edge.A @ z + edge.B @ v
        predicted = edge.A @ estimate + edge.B @ u + known
        estimate = predicted + L @ (C @ (x - predicted) + sensors.noise[:, None] * noise)
    return np.array(sums[before:])


@pytest.mark.parametrize(
    ("start_error", "delay", "measured"), [(0, 0, False), (0.3, 1, False), (0, 0, [True, False])]
)
def test_each_stage_is_tightened_by_what_the_worst_signs_do(start_error, delay, measured):
    wind = box([0.1, 0.02])
    dynamics = sh.Dynamics(
        [[1, 0.4], [0, 1.05]], [0.1, 0.4], G=[[0.1, 1], [0.4, 0]], disturbance=wind, measured=measured
    )
    sensors = {"measured": ["x1"], "noise": 0.02, "start_error": start_error}
    plant = tube_of(sh.System(dynamics, sh.Mode(box([9, 4]), box(2)), sensors=sensors, input_delay=delay))
    for row in np.eye(3 + delay):
        worst = np.max([responses(plant, row, before, 60) for before in (*range(8), 80)], axis=0)
        found = plant.tube.along(row, 60)
        proved = found.base + np.cumsum(found.responses.sum(axis=(0, 1)))
        assert (worst <= proved).all()
        # The rest is the margin for a missed measurement.
        assert (proved <= 1.1 * worst + 0.01).all()
        assert proved.max() <= found.largest * (1 + 1e-12) < 1.1 * worst.max() + 0.01


@pytest.mark.parametrize("length", [20, 1000, 1e5])
def test_the_tube_does_not_grow_with_the_box(length):
    cart = sh.Dynamics([[0, 1], [0, 0]], [0, 1], G=[0, 1], disturbance=box(0.1), continuous=True)
    system = sh.System(cart, sh.Mode(sh.Polytope(lower=[0, -3], upper=[length, 3]), box(1)), dt=0.1)
    position, _, force = tube_of(system).tube.largest(np.eye(3))
    # The input must at least match a steady wind.
    assert 0.1 <= force < 0.14
    assert position < 0.05


def test_an_input_that_a_mode_fixes_takes_no_part_in_the_feedback():
    dynamics = sh.Dynamics(1, [[1, 1]], disturbance=box(0.1))
    failed = sh.Mode(box(3), sh.Polytope(lower=[-1, 0], upper=[1, 0]))
    ways = [sh.Transition("well", "well"), sh.Transition("well", "failed"), sh.Transition("failed", "failed")]
    tube = tube_of(sh.System(dynamics, {"well": sh.Mode(box(3), box(1)), "failed": failed}, ways)).tube
    assert tube.largest(np.eye(3))[1:] == pytest.approx([0.1, 0.0], abs=1e-3)
    assert tube.largest(np.eye(3))[2] == 0


@pytest.mark.parametrize("key", ["feedback", "feedforward"])
def test_given_gains_may_not_use_an_input_that_a_mode_fixes(key):
    """The proof would count on that input, and the controller cannot move it."""
    failed = sh.Mode(box(3), sh.Polytope(lower=[-1, 0], upper=[1, 0]))
    system = sh.System(sh.Dynamics(1, [[1, 1]], disturbance=box(0.1)), failed)
    usable = TubeGains(np.array([[-1.0], [0.0]]), np.zeros((2, 1)))
    assert ProvedPlant(system, tube=usable).tube.largest(np.eye(3))[0] == pytest.approx(0.1)
    gains = usable._replace(**{key: np.array([[0.0], [-1.0]])})
    with pytest.raises(sh.InputError, match=f"tube.{key}: uses the input u2, which a mode fixes"):
        ProvedPlant(system, tube=gains).tube.largest(np.eye(3))
