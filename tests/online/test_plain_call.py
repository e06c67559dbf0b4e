"""`step(x)` is enough wherever there is no choice of a mode or a signal."""

import numpy as np
import pytest

import safehorizon as sh
from safehorizon.offline import compute_sets
from safehorizon.online import Controller, SafetyFilter

BOX = sh.Polytope(lower=-9, upper=9)
COST = {"state_weight": 1, "input_weight": 1}


def integrator(*transitions):
    """x+ = x + u, in the modes that some (source, target, signal) name."""
    modes = {source: sh.Mode(BOX, BOX) for source, *_ in transitions}
    ways = [sh.Transition(source, target, signal=signal) for source, target, signal in transitions]
    return sh.System(sh.Dynamics([[1.0]], [[1.0]]), modes, ways)


@pytest.mark.parametrize("backend", ["native", "clarabel"])
@pytest.mark.parametrize("state", [np.array([5.0]), (5,)], ids=["usual", "converted"])
def test_one_mode_needs_only_the_state(backend, state):
    system = sh.System(sh.Dynamics([[1.0]], [[1.0]]), sh.Mode(BOX, BOX))
    sets = compute_sets(system, method="polytope")
    result = Controller(system, sets, horizon=2, cost=COST, backend=backend).step(state)
    # Two steps with unit weights start with 3/5 of the way.
    assert (result.input, result.guaranteed) == (pytest.approx([-3]), True)
    guard = SafetyFilter(system, sets, backend=backend)
    assert guard.step(state, wanted=[1.0]).input == [1.0]
    assert guard.step(state, wanted=[7.0]).input == pytest.approx([4])


@pytest.mark.parametrize("state", [np.array([5.0]), (5,)], ids=["usual", "converted"])
def test_signals_are_needed_only_where_the_mode_has_a_choice(state):
    system = integrator(("a", "b", "on"), ("b", "c", "on"), ("c", "c", "stay"), ("c", "a", "back"))
    controller = Controller(system, horizon=2, cost=COST)
    assert controller.step(state, "a").input == pytest.approx([-3])
    with pytest.raises(sh.InputError, match=r"signals: is missing, but mode 'c' has a choice"):
        controller.step(state, "c")
    with pytest.raises(sh.InputError, match=r"mode: is missing.*'a', 'b', 'c'"):
        controller.step(state)
    with pytest.raises(sh.InputError, match=r"mode: .*'d'"):
        controller.step(state, "d")


def test_one_mode_with_two_transitions_needs_its_signals():
    controller = Controller(integrator(("a", "a", "calm"), ("a", "a", "rough")), horizon=2, cost=COST)
    assert controller.step([5.0], signals=["calm", "rough"]).input == pytest.approx([-3])
    with pytest.raises(sh.InputError, match="signals: is missing"):
        controller.step([5.0])


def test_a_filter_says_how_to_give_the_wanted_input(solved):
    with pytest.raises(sh.InputError, match=r"step\(state, wanted=u\)"):
        SafetyFilter(*solved("starter")).step([0.0, 0.0], [0.3])
