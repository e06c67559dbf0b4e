import pickle

import control
import numpy as np
import pytest
from scipy import signal
from scipy.integrate import solve_ivp

import safehorizon as sh
from safehorizon.model.system import edges_of

BOX = sh.Mode(sh.Polytope(lower=-1, upper=1))
INTEGRATOR = np.array([[0.0, 1.0], [0.0, 0.0]]), np.array([[0.0], [1.0]])


def test_zero_order_hold_matches_the_closed_form():
    box = sh.Polytope(lower=-1, upper=1)
    given = sh.Dynamics(*INTEGRATOR, c=[0, 2], G=[0, 3], disturbance=box, continuous=True)
    step = sh.System(given, BOX, dt=0.5).dynamics["step"]
    np.testing.assert_allclose(step.A, [[1, 0.5], [0, 1]])
    np.testing.assert_allclose(np.column_stack([step.B, step.c, step.G]), np.outer([0.125, 0.5], [1, 2, 3]))


def test_truck_step_matches_the_integrated_equations():
    def motion(_, x):
        d1, d2, v0, v1, v2 = x
        return [
            v0 - v1,
            v1 - v2,
            4600 / 500 * (v1 - v0) - 4500 / 500 * d1 + 1.5,
            4600 / 1000 * (v0 - 2 * v1 + v2) + 4500 / 1000 * (d1 - d2),
            4600 / 1000 * (v1 - v2) + 4500 / 1000 * d2,
        ]

    start, drive = np.array([0.1, -0.2, 12, 11, 13]), sh.truck(2).dynamics["drive"]
    expected = solve_ivp(motion, (0, 0.4), start, rtol=1e-11, atol=1e-11).y[:, -1]
    np.testing.assert_allclose(drive.A @ start + drive.B @ [1.5], expected, atol=1e-8)


def test_truck_automaton():
    system = sh.truck()
    assert (len(system.modes), len(system.transitions)) == (7, 22)
    steps = [("d0", "d"), ("d0", "a"), ("a1", "d"), ("a0", "d"), ("a1", "c")]
    assert [system.next_mode(*step) for step in steps] == ["d0", "a1", "a0", "a0", "c1"]
    with pytest.raises(sh.InputError, match="no transition with signal 'a'"):
        system.next_mode("a0", "a")
    assert system.modes["a1"].state.contains([0, 30, 30])
    assert not system.modes["a0"].state.contains([0, 15, 15.7])


@pytest.mark.parametrize("copy", [lambda x: x, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_system_cannot_change(copy):
    A = np.eye(2)
    system = copy(sh.System(sh.Dynamics(A), BOX))
    A[0, 0] = 5
    assert system.dynamics["step"].A[0, 0] == 1
    with pytest.raises(ValueError, match="read-only"):
        system.dynamics["step"].A[0, 0] = 2
    with pytest.raises(AttributeError):
        system.dt = 2
    with pytest.raises(TypeError):
        system.modes["other"] = BOX


@pytest.mark.parametrize(
    ("model", "dt"),
    [
        (control.ss(*INTEGRATOR, np.eye(2), 0), 0.5),
        (control.c2d(control.ss(*INTEGRATOR, np.eye(2), 0), 0.5), None),
        (signal.StateSpace(*INTEGRATOR, np.eye(2), np.zeros((2, 1))), 0.5),
        (signal.StateSpace(*INTEGRATOR, np.eye(2), np.zeros((2, 1))).to_discrete(0.5), None),
    ],
)
def test_state_space_models(model, dt):
    system = sh.System(model, BOX, dt=dt)
    assert system.dt == 0.5
    np.testing.assert_allclose(system.dynamics["step"].B, [[0.125], [0.5]])


@pytest.mark.parametrize(
    ("model", "dt"),
    [
        (control.tf(3, [1, 2]), 0.5),
        (control.c2d(control.tf(3, [1, 2]), 0.5), None),
        (signal.TransferFunction(3, [1, 2]), 0.5),
        (signal.ZerosPolesGain([], [-2], 3), 0.5),
        (signal.dlti(1.5 * (1 - np.exp(-1)), [1, -np.exp(-1)], dt=0.5), None),
    ],
)
def test_a_transfer_function_keeps_its_step_response(model, dt):
    system = sh.System(model, BOX, dt=dt)
    dynamics, state = system.dynamics["step"], np.zeros(1)
    realised = control.ss(model) if isinstance(model, control.TransferFunction) else model.to_ss()
    assert system.dt == 0.5
    for k in range(1, 4):
        state = dynamics.A @ state + dynamics.B[:, 0]
        assert realised.C @ state == pytest.approx([1.5 * (1 - np.exp(-k))])


@pytest.mark.parametrize("make", [control.tf, signal.TransferFunction])
def test_an_improper_transfer_function_is_refused(make):
    with pytest.raises(sh.InputError, match=r"dynamics\.step: the transfer function .*proper"):
        sh.System(make([1, 0, 0], [1, 2]), BOX, dt=0.5)


def test_labels_name_the_states_and_inputs():
    def names(dynamics, **given):
        system = sh.System(dynamics, BOX, dt=0.5, **given)
        return " ".join(system.states + system.inputs)

    plain = control.ss(*INTEGRATOR, np.eye(2), 0)
    cart = control.ss(*INTEGRATOR, np.eye(2), 0, states=["p", "v"], inputs="f")
    other = control.ss(*INTEGRATOR, np.eye(2), 0, states=["q", "w"], inputs="f")
    assert names(plain) == "x1 x2 u1"
    assert names(cart, units={"p": "m"}) == names({"a": plain, "b": cart}) == "p v f"
    assert names(sh.Dynamics.from_state_space(cart, c=[0, 1])) == "p v f"
    assert names(cart, states=["a", "b"]) == "a b f"
    assert names(cart, states=["f", "g"]) == "f g u1"
    assert names({"a": cart, "b": other}) == "x1 x2 f"
    assert names(control.tf(1, [1, 0, 0], inputs="f")) == "x1 x2 f"


def test_a_model_with_another_period_is_refused():
    with pytest.raises(sh.InputError, match=r"period is 0\.5 s, but system\.dt is 0\.1"):
        sh.System(control.ss(*INTEGRATOR, np.eye(2), 0, 0.5), BOX, dt=0.1)


def test_descriptor_form_satisfies_its_equations():
    generator = np.random.default_rng(0)
    E, A, B, c = (generator.normal(size=shape) for shape in [(2, 3), (2, 3), (2, 1), 2])
    (edge,) = edges_of(sh.System(sh.Dynamics(A, B, c, E=E), BOX))
    x, u = generator.normal(size=3), generator.normal(size=2)
    np.testing.assert_allclose(E @ (edge.A @ x + edge.B @ u + edge.c), A @ x + B @ u[:1] + c)


def test_a_row_whose_length_would_underflow_is_refused():
    with pytest.raises(sh.InputError, match="H: row 2 has no entry above 2e-170, past the limit of 1e-100"):
        sh.Polytope([[1, 1e-170], [1e-170, -2e-170]], [1, 0])
    with pytest.raises(sh.InputError, match=r"outputs\.C: row 1 has no entry above 1e-170"):
        sh.System(sh.Dynamics([[1]], [1]), sh.Mode(sh.Polytope(lower=-1, upper=1)), outputs={"C": [[1e-170]]})


def test_an_algebraic_constraint_is_refused():
    with pytest.raises(sh.InputError, match="row 2 is zero or depends"):
        sh.System(sh.Dynamics(np.eye(2), E=[[1, 0], [0, 0]]), BOX)


def test_sizes():
    assert sh.Ellipsoid([0, 0], [[0.5, 7], [0, 0.25]]).size == pytest.approx(np.log(8))
    assert sh.Polytope([[1, 1]], [1], lower=0).size == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: sh.Dynamics([[1, 2], [3]]), "A: is ragged: row 1 has 2 entries, row 2 has 1"),
        (lambda: sh.Dynamics(np.eye(2), np.ones((3, 1))), "B: is 3x1, but A is 2x2"),
        (lambda: sh.Dynamics(np.full((1, 1), np.nan)), "A: entry 1, 1 is nan"),
        (lambda: sh.Dynamics(np.eye(2) * 1j), "A: expected a real number"),
        (lambda: sh.Dynamics(np.eye(201)), "past the limit of 200"),
        (lambda: sh.Polytope(lower=[0, 2], upper=1), "lower: entry 2 is 2"),
        (lambda: sh.Problem(sh.truck(), controller={"horizn": 3}), "did you mean 'horizon'"),
        (lambda: sh.Problem(sh.truck(), plant=sh.truck(2)), "plant: must have"),
        (lambda: sh.Problem("truck.toml"), "expected a System"),
    ],
)
def test_python_arguments_get_the_same_errors_as_files(build, message):
    with pytest.raises(sh.InputError, match=message):
        build()
