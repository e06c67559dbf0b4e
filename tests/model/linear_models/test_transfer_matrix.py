import numpy as np
import pytest
from scipy import signal

from safehorizon import InputError, Mode, Polytope, System
from safehorizon.core.augmentation import augmented
from safehorizon.model.system import edges_of

# Gains, time constants and dead times, in minutes.
WOOD_BERRY = [[12.8, -18.9], [6.6, -19.4]], [[16.7, 21], [10.9, 14.4]], [[1, 3], [7, 3]]
FRACTIONATOR = (
    [[4.05, 1.77, 5.88], [5.39, 5.72, 6.9], [4.38, 4.42, 7.2]],
    [[50, 60, 50], [50, 60, 40], [33, 44, 19]],
    [[27, 28, 27], [18, 14, 15], [20, 22, 0]],
)


def lags(gains, time_constants):
    return [
        [(k, [t, 1]) for k, t in zip(*row, strict=True)] for row in zip(gains, time_constants, strict=True)
    ]


def step_response(system, steps):
    """Return the outputs, by step, output and input, when each input in turn is 1 from step 0 on."""
    augmentation = augmented(system)
    (edge,), (C, D) = edges_of(augmentation.core), augmentation.outputs
    x, response = np.zeros(edge.B.shape), []
    for _ in range(steps):
        response.append(C @ x + D)
        x = edge.A @ x + edge.B
    return np.array(response)


def lag_response(gains, time_constants, dead_times, dt, steps):
    since = np.maximum(dt * np.arange(steps)[:, None, None] - dead_times, 0)
    return gains * -np.expm1(-since / time_constants)


def core_states(system):
    return len(augmented(system).core.states)


@pytest.mark.parametrize(
    ("plant", "dt"),
    [(WOOD_BERRY, 1), (WOOD_BERRY, 0.1), (WOOD_BERRY, 2.3), (FRACTIONATOR, 4), (FRACTIONATOR, 1)],
)
def test_process_plants_step_as_their_closed_forms(plant, dt):
    system = System.from_transfer_matrix(lags(*plant[:2]), plant[2], Mode(), dt=dt)
    assert step_response(system, 150) == pytest.approx(lag_response(*plant, dt, 150), abs=1e-9)


@pytest.mark.parametrize(("plant", "dt"), [(WOOD_BERRY, 1), (FRACTIONATOR, 4)])
def test_no_model_has_fewer_states(plant, dt):
    impulse = np.diff(lag_response(*plant, dt, 82), axis=0)
    hankel = np.block([[impulse[i + j] for j in range(40)] for i in range(40)])
    system = System.from_transfer_matrix(lags(*plant[:2]), plant[2], Mode(), dt=dt)
    assert core_states(system) == np.linalg.matrix_rank(hankel, tol=1e-11)


def test_random_plants_in_any_units():
    rng = np.random.default_rng(0)
    for _ in range(25):
        shape = rng.integers(1, 4, 2)
        gains = rng.normal(size=shape) * (rng.random(shape) < 0.8) + np.eye(*shape)
        constants, dead = rng.choice([0.02, 1, 5, 5.001, 300], shape), rng.choice([0, 1, 1.5, 4.01, 6], shape)
        units = np.outer(*(10.0 ** rng.integers(-6, 7, count) for count in shape))
        system = System.from_transfer_matrix(lags(gains * units, constants), dead, Mode(), dt=1)
        expected = lag_response(gains, constants, dead, 1, 400)
        assert step_response(system, 400) / units == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("dead_time", [0, 0.3, 0.47])
@pytest.mark.parametrize(
    ("entry", "closed_form"),
    [
        (([1], [1, 0]), lambda t: t),
        (([1], [1, 0, 4]), lambda t: (1 - np.cos(2 * t)) / 4),
        (([1], [1, 3, 3, 1]), lambda t: 1 - np.exp(-t) * (1 + t + t**2 / 2)),
        (([1], [1, -1]), np.expm1),
        (([3, 1], [1, 1]), lambda t: 1 + 2 * np.exp(-t)),
        (signal.ZerosPolesGain([], [-2], 2), lambda t: 1 - np.exp(-2 * t)),
    ],
)
def test_other_dynamics_and_a_bare_gain(entry, closed_form, dead_time):
    system = System.from_transfer_matrix([[entry, 2.5]], dead_time, Mode(), dt=0.1)
    since = np.round(0.1 * np.arange(40) - dead_time, 12)
    expected = np.column_stack([closed_form(since), np.full(40, 2.5)]) * (since >= 0)[:, None]
    assert step_response(system, 40)[:, 0] == pytest.approx(expected, abs=1e-9)


def test_outputs_that_share_an_integrator_share_its_state():
    system = System.from_transfer_matrix([[(1, [1, 0])], [(3, [1, 0])]], [2, 2], Mode(), dt=1)
    assert (len(system.states), system.input_delay) == (1, (2,))


def test_the_last_columns_may_be_disturbances():
    box = Polytope(lower=-1, upper=1)
    system = System.from_transfer_matrix(
        [[(1, [2, 1]), (3, [5, 1])]], [1, 1.5], Mode(), dt=1, disturbance=box
    )
    (edge,), C = edges_of(augmented(system).core), augmented(system).outputs[0]
    response = np.cumsum([C @ np.linalg.matrix_power(edge.A, k) @ edge.G for k in range(20)])
    assert len(system.inputs) == 1
    assert response == pytest.approx(lag_response(3, 5, 1.5, 1, 21).ravel()[1:], abs=1e-12)


def test_a_python_control_matrix_brings_its_labels():
    control = pytest.importorskip("control")
    gains, constants, dead = WOOD_BERRY
    numerators, denominators = (
        np.array(gains)[..., None].tolist(),
        [[[t, 1] for t in row] for row in constants],
    )
    column = control.tf(numerators, denominators, inputs=["reflux", "steam"], outputs=["top", "bottom"])
    system = System.from_transfer_matrix(column, dead, Mode(), dt=1)
    assert (system.inputs, system.outputs.names) == (("reflux", "steam"), ("top", "bottom"))
    assert step_response(system, 30) == pytest.approx(lag_response(*WOOD_BERRY, 1, 30), abs=1e-9)


def test_a_model_brings_its_outputs_only_when_asked():
    control = pytest.importorskip("control")
    lead = control.tf([3, 1], [1, 1], outputs="level")
    assert System(lead, Mode(), dt=0.1).outputs.names == ()
    for model, name in ((lead, "level"), (signal.TransferFunction([3, 1], [1, 1]), "y1")):
        system = System(model, Mode(), dt=0.1, outputs=model)
        assert system.outputs.names == (name,)
        assert step_response(system, 9).ravel() == pytest.approx(1 + 2 * np.exp(-0.1 * np.arange(9)))


LAG = (1, [1, 1])


@pytest.mark.parametrize(
    ("matrix", "dead_times", "message"),
    [
        ([[LAG, LAG], [LAG]], 0, "transfer_functions: is ragged"),
        ([[LAG, LAG], [LAG, LAG]], [1, 2], "dead_times: is a list of 2; expected 2x2"),
        ([[LAG, LAG]], [1, -2], r"dead_times\[1\]\[2\]: expected a number of at least 0"),
        ([[LAG, ([1, 0, 0], [1, 1])]], 0, r"transfer_functions\[1\]\[2\]: has more zeros than poles"),
        ([[(1, 0)]], 0, "denominator: is zero"),
        ([["1/(s+1)"]], 0, r"expected \(numerator, denominator\)"),
        ([[signal.TransferFunction([1], [1, 0.5], dt=1)]], 0, "is discrete"),
        ([[2]], 0, "there is no state"),
        ([[LAG]], 1e9, "dead_times: take 1000000001 states .* raise dt"),
    ],
)
def test_a_wrong_matrix_is_explained(matrix, dead_times, message):
    with pytest.raises(InputError, match=message):
        System.from_transfer_matrix(matrix, dead_times, Mode(), dt=1)
