import pickle

import numpy as np
import pytest

from safehorizon import Dynamics, Mode, Polytope, System, Transition, truck
from safehorizon.core.augmentation import augmented
from safehorizon.geometry.polyhedra import split_bounds
from safehorizon.model.system import edges_of


def box(bound):
    return Polytope(lower=np.negative(bound), upper=bound)


def random_system(rng, delays):
    def model():
        shapes = {"A": (2, 2), "B": (2, 3), "c": 2, "G": (2, 1)}
        return {key: rng.normal(size=shape) / 2 for key, shape in shapes.items()}

    output = Polytope(rng.normal(size=(2, 2)), [3, 4], upper=[5, np.inf])
    return System(
        Dynamics(**model(), disturbance=Polytope(lower=0, upper=2), models=[model()]),
        Mode(box(4), box(1), output=output, input_change=box([1.2, np.inf, 1.5])),
        outputs={"C": rng.normal(size=(2, 2)), "D": rng.normal(size=(2, 3)) * [[0], [1]]},
        input_delay=delays,
    )


@pytest.mark.parametrize(
    ("delays", "added"), [([0, 0, 0], 2), ([3, 0, 1], 4), ([2, 2, 2], 6), ([0, 4, 0], 6)]
)
def test_the_core_moves_and_is_limited_like_the_plant_with_a_queue_of_inputs(delays, added):
    rng = np.random.default_rng(sum(delays))
    user = random_system(rng, delays)
    augmentation, own, verdicts = augmented(user), user.modes["only"], set()
    assert len(augmentation.core.states) == 2 + added
    for core in 20 * [augmentation.core, augmentation.classical]:
        (edge,) = edges_of(core)
        x, chosen = rng.normal(size=2), 4 * [rng.uniform(-1, 1, 3)]
        z = augmentation.initial(x, chosen[-1])
        for _ in range(7):
            chosen.append(u := rng.uniform(-1, 1, 3))
            acting = np.array([chosen[-1 - delay][i] for i, delay in enumerate(delays)])
            y = user.outputs.C @ x + user.outputs.D @ acting
            assert augmentation.outputs[0] @ z + augmentation.outputs[1] @ u == pytest.approx(y)
            kept = own.state.contains(x) and own.output.contains(y)
            kept &= own.input_change.contains(u - chosen[-2])
            assert kept == (core.modes["only"].state.contains(z) and edge.joint.contains([*z, *u]))
            verdicts.add(kept)
            number, w = rng.integers(2), rng.uniform(0, 2, 1)
            model = [user.dynamics["step"], *user.dynamics["step"].models][number]
            A, B, c, G = edge.models[number]
            x, z = model.A @ x + model.B @ acting + model.c + model.G @ w, A @ z + B @ u + c + G @ (w - 1)
            assert z[:2] == pytest.approx(x)
            assert z[augmentation.previous[[0, 2]]] == pytest.approx(u[[0, 2]])
    assert verdicts == {True, False}


def test_a_plain_system_is_its_own_core():
    for system in (truck(), System(Dynamics(1, 1, models=[{"B": 2}]), Mode(box(1)))):
        assert augmented(system).core is augmented(system).classical is system
        assert augmented(system) is augmented(system)
        assert augmented(system).previous.tolist() == [-1]


def test_an_augmentation_survives_pickling():
    system = random_system(np.random.default_rng(0), 1)
    augmented(system)
    copied = pickle.loads(pickle.dumps(system))
    assert augmented(copied).user is copied
    assert len(augmented(copied).core.states) == 5


def test_added_states_have_margin_around_an_actuator_that_is_stuck_at_its_limit():
    modes = {"on": Mode(box(1), Polytope(lower=0, upper=2)), "off": Mode(box(1), box(0))}
    system = System(
        Dynamics(0.5, 1), modes, [Transition("on", "off"), Transition("off", "on")], input_delay=1
    )
    lower, upper = split_bounds(augmented(system).core.modes["off"].state)[:2]
    assert (lower[1], upper[1]) == (-1, 2.1)
    assert not augmented(system).classical.modes["off"].state.H[:, 1].any()


def test_rows_are_worded_in_the_users_names():
    system = System(
        Dynamics(0.5, 1),
        Mode(box(1), box(2), output=Polytope(upper=[3, 0.5]), input_change=box(0.2)),
        states=["speed"],
        inputs=["force"],
        outputs={"names": ["current", "reading"], "C": [[-0.1], [1]], "D": [[0.5], [0]]},
    )
    augmentation = augmented(system)
    mode = augmentation.core.modes["only"]

    def texts(polytope):
        return [
            augmentation.limit_text("only", 4 * a, 4 * b) for a, b in zip(polytope.H, polytope.h, strict=True)
        ]

    assert texts(mode.joint) == ["current <= 3", "change of force <= 0.2", "change of force >= -0.2"]
    assert texts(mode.state)[:3] == ["speed <= 1", "speed >= -1", "reading <= 0.5"]
    assert np.ravel(augmentation.change_limits("only")).tolist() == [-0.2, 0.2]
