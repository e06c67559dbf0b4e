import logging
import re

import numpy as np
import pytest

import safehorizon as sh
from safehorizon.model.system import edges_of
from safehorizon.offline import compute_sets
from safehorizon.offline.ellipsoid import growth

from . import systems
from .oracle import least_margins
from .systems import box, one_mode


@pytest.fixture
def log(caplog):
    """Return a function that gives the (name, outcome) of each strategy so far."""
    caplog.set_level(logging.INFO, logger="safehorizon.offline")
    lines = re.compile(r"(\S.*) \(\d+\.\d\d s\): (.*)")
    return lambda: [found.groups() for text in caplog.messages if (found := lines.fullmatch(text))]


@pytest.mark.filterwarnings("ignore:no ellipsoids exist")
def test_each_strategy_is_logged_with_its_outcome(log):
    compute_sets(systems.switching(1.2))
    assert log() == [
        (
            "proof that switching rules out ellipsoids",
            "the transitions within mode only stretch every ellipsoid, whatever the inputs",
        ),
        ("proof that no sets exist", "no proof"),
        ("polytopes in strides", "exact sets of mean size 4.0000"),
    ]


def scalar(wind=0.1, measured=False, **keys):
    dynamics = sh.Dynamics([[2]], [1], disturbance=box(wind), measured=measured)
    return sh.System(dynamics, sh.Mode(box(3), box(1)), **keys)


@pytest.mark.parametrize("keys", [{"measured": True}, {"sensors": {"measured": ["x1"], "noise": 0.01}}])
def test_sensors_and_measured_disturbances_get_a_tube_first(log, keys):
    assert not compute_sets(scalar(**keys)).robust
    assert [name for name, _ in log()] == ["nominal sets, gains of the tube", "nominal sets, ellipsoids"]


def test_nominal_sets_come_last_where_robust_ones_are_asked_for(log):
    """No ellipse in the square holds the disturbance's box, but a small nominal one leaves it room."""
    system = one_mode(np.zeros((2, 2)), box(1, 1), disturbance=box(0.9, 0.9))
    with pytest.warns(UserWarning, match="no robust sets were found"):
        sets = compute_sets(system, method="ellipsoid", disturbance_factor=1)
    assert sets.mean_size == pytest.approx(2 * np.log(0.1), abs=1e-3)
    assert (log()[0][0], log()[-1][0]) == ("ellipsoids", "nominal sets, ellipsoids")


@pytest.mark.parametrize(
    ("keys", "controller", "robust"),
    [
        ({}, {}, False),
        ({"disturbance_factor": 1}, {}, True),
        ({}, {"sliding": False}, True),
        ({}, {"membership": "every"}, True),
        ({"method": "polytope"}, {}, True),
        ({"method": "polytope"}, {"moving_limits": ["x1"]}, False),
    ],
)
@pytest.mark.filterwarnings("error")
def test_one_disturbed_model_gets_nominal_sets_where_they_gain_by_shrinking(keys, controller, robust):
    assert compute_sets(sh.Problem(scalar(wind=0.1), controller=controller), **keys).robust == robust


def test_a_proof_ends_the_search(log):
    with pytest.raises(sh.NoSetsError) as caught:
        compute_sets(scalar(wind=1.5))
    assert caught.value.proved
    assert log()[-1] == ("proof that no sets exist", caught.value.reason)


def test_a_failure_names_the_file(command):
    command("new", "starter", "-o", "cart.toml")
    code, text = command("sets", "cart.toml", "-o", "sets.json", "--set", "dynamics.roll.c=[0, 3]")
    assert code == 1
    assert text.startswith("safehorizon: cart.toml: no sets (proved): ")


@pytest.mark.parametrize(("noise", "error"), [(0.4, sh.NoSetsError), (5.0, sh.InputError)])
def test_the_advice_on_noise_is_short_says_what_it_assumes_and_works(noise, error):
    with pytest.raises(error, match=r"sensors.noise: .* lower it.* if the real") as caught:
        compute_sets(scalar(sensors={"measured": ["x1"], "noise": noise}))
    assert len(str(caught.value)) < 320
    assert compute_sets(scalar(sensors={"measured": ["x1"], "noise": 0})).certificate == "exact"


@pytest.mark.slow
def test_the_searches_for_the_key_at_fault_stop_at_their_budget(monkeypatch):
    system = scalar(input_delay=4, sensors={"measured": ["x1"], "noise": 0.001})
    with pytest.raises(sh.NoSetsError, match=r"\): system.input_delay: there are sets without this delay"):
        compute_sets(system)
    monkeypatch.setattr("safehorizon.offline.infeasibility.causes._FAILED_TRIALS", 1)
    with pytest.raises(sh.NoSetsError, match=r"sensors.measured and system.input_delay: .* without all"):
        compute_sets(system)


def test_a_long_countdown_gains_from_each_step_of_notice():
    """An input of 0.1 against a disturbance of 0.01 gains 0.09 in each step before the limit 1."""
    steps = 40
    modes = {f"in {k}": sh.Mode(box(9 if k else 1), box(0.1)) for k in range(steps + 1)}
    moves = [sh.Transition(f"in {k}", f"in {max(k - 1, 0)}") for k in range(steps + 1)]
    moves += [sh.Transition(name, f"in {steps}", "restart") for name in modes]
    system = sh.System(sh.Dynamics([[1]], [1], disturbance=box(0.01)), modes, moves)
    assert len(edges_of(system)) > growth._TRANSITION_ROUNDS / growth.MOST_ROUNDS
    sets = compute_sets(system, disturbance_factor=1)
    radii = [np.exp(sets[name].size) for name in modes]
    assert radii == pytest.approx(1 + 0.09 * np.arange(steps + 1), rel=0.01)
    assert min(least_margins(sets).values()) >= 1e-6


def test_polytopes_give_up_their_margin_where_the_disturbance_fills_the_safe_set():
    assert compute_sets(one_mode([[0]], box(1), disturbance=box(1)), method="polytope").mean_size == 2


def test_program_1_gives_up_its_margin_for_a_rotation():
    sets = compute_sets(one_mode(systems.turn(1), box(1, 1)), method="paper")
    assert sets.mean_size == pytest.approx(0, abs=1e-6)


def test_a_failure_on_the_estimate_is_not_said_of_the_plant():
    """Transitions that differ in A have no tube, so the sets must hold the observer's corrections."""
    maps = {name: sh.Dynamics([[pole]], [1]) for name, pole in (("slow", 1.5), ("fast", 2))}
    system = sh.System(maps, sh.Mode(box(3), box(1)), sensors={"measured": ["x1"], "noise": 0.4})
    with pytest.raises(sh.NoSetsError, match="As it is, with the observer's errors taken as") as caught:
        compute_sets(system)
    assert not caught.value.proved
