"""Sets files from other processors. Each is named for the OPENBLAS_CORETYPE that it was saved under.

On any machine at least one file of each pair holds other matrices than those derived here.
"""

import json
from pathlib import Path

import numpy as np
import pytest

import safehorizon as sh
from safehorizon.model.dynamics import matrix_of
from safehorizon.model.tables import first_difference
from safehorizon.online import Controller, export_c
from safehorizon.sim import simulate, stress

FIXTURES = Path(__file__).parents[1] / "fixtures"
KERNELS = pytest.mark.parametrize("kernel", ["haswell", "prescott"])


def box(*half):
    return sh.Polytope(lower=np.negative(half), upper=half)


def truck(**changes):
    overrides = {key if "." in key else f"truck.{key}": value for key, value in changes.items()}
    return sh.load_problem(FIXTURES / "v3-kernels-truck.toml", overrides)


def twin_tanks(half=0.5, nominal=None):
    """The two parameters act alike, so the principal axes of the enclosure tie."""

    def tanks(a, b):
        return sh.Dynamics([[-a, 1], [1, -b]], np.eye(2), continuous=True)

    dynamics = sh.Dynamics.from_parameters(tanks, dict.fromkeys("ab", (2 - half, 2 + half)), nominal)
    return sh.System(dynamics, sh.Mode(box(1, 1), box(3, 3)), dt=0.2)


def stiff_chain(leak=0.5):
    A = [[-1, 1, 0, 0], [1e8, -2e8, 1e8, 0], [0, 1e8, -1e8 - 1, 1], [0, 0, 0.3, -leak]]
    return sh.System(sh.Dynamics(A, [1, 0, 0, 0], continuous=True), sh.Mode(box(1, 1, 1, 1), box(3)), dt=1)


def shared_lags(gain=-0.109):
    lags = [[(gain, [158.73, 44.6, 1])], [(-1.909, [31.941, 31.59, 9.9, 1])]]
    return sh.System.from_transfer_matrix(lags, [1.0, 1.7], sh.Mode(input=box(1), output=box(1, 1)), dt=0.2)


SYSTEMS = {"v2-kernels-tanks": twin_tanks, "v1-kernels-stiff": stiff_chain, "v2-kernels-lags": shared_lags}


def truck_sets(kernel, problem):
    return sh.load_sets(FIXTURES / f"v3-kernels-truck-{kernel}.json", problem)


@KERNELS
@pytest.mark.parametrize("name", SYSTEMS)
def test_a_file_from_another_processor_gives_a_controller(name, kernel):
    system = SYSTEMS[name]()
    sets = sh.load_sets(FIXTURES / f"{name}-{kernel}.json", system)
    assert (sets.certificate, sets.lasting) == ("exact", True)
    controller = Controller(system, sets, horizon=8)
    assert controller.step(np.zeros(len(system.states)), "only", 8 * ["step"]).guaranteed
    assert first_difference(SYSTEMS[name](), controller.design.system) is None


@KERNELS
def test_the_controller_has_the_stored_models_and_the_problems_names(kernel):
    problem = truck(**{"system.inputs": ["push"], "controller.cost.input_weight": 0.01})
    system = Controller(problem, truck_sets(kernel, None)).design.system
    stored = json.loads((FIXTURES / f"v3-kernels-truck-{kernel}.json").read_text())["system"]["dynamics"][
        "drive"
    ]
    drive = system.dynamics["drive"]
    assert [model.A.tolist() for model in (drive, *drive.models)] == [
        m["A"] for m in (stored, *stored["models"])
    ]
    assert (system.inputs, drive.family) == (("push",), problem.system.dynamics["drive"].family)
    assert first_difference(system, truck().system) is None


@KERNELS
def test_it_simulates_and_exports(kernel, tmp_path):
    sets = truck_sets(kernel, problem := truck())
    run = simulate(problem, sets)
    assert (run.failure, run.first_unexpected, run.fallbacks) == (None, None, 0)
    export_c(Controller(problem, sets), tmp_path / "out", "truck", example=truck())


@KERNELS
def test_a_simulation_draws_on_the_stored_models(kernel):
    """Those derived here may be mirror images of them, and lie outside their convex hull."""
    system, path = twin_tanks(), FIXTURES / f"v2-kernels-tanks-{kernel}.json"
    sets, scenario = sh.load_sets(path), {"start": [0.5, -0.5], "duration": 8, "model": "extreme"}
    problem = sh.Problem(
        system, controller={"horizon": 2, "cost": {"state_reference": 0.5}}, scenario=scenario
    )
    assert simulate(problem, sets).first_unexpected is None
    assert stress(problem, sets=sets, runs=3, steps=10).safe.unexpected == 0

    # Weights on the derived models, as in a replay of a failed run, count the stored ones.
    stored = sets.system.dynamics["step"].models
    rows = np.eye(len(stored) + 1)[1:]
    scenario = {"start": [0.5, -0.5], "duration": 0.2 * len(rows), "model": rows}
    run = simulate(sh.Problem(system, controller={"horizon": 2}, scenario=scenario), sets)
    for k, model in enumerate(stored):
        assert run.states[k + 1] == pytest.approx(
            matrix_of(model) @ [*run.states[k], *run.inputs[k], 1], abs=1e-14
        )


@KERNELS
@pytest.mark.parametrize(
    "ends",
    [(800, 1400.001), (799.999, 1400), (850, 1450), (800.001, 1400), (800, 1000), (1000, 1400), (1000, 1000)],
)
def test_another_range_is_refused(kernel, ends):
    with pytest.raises(
        sh.InputError, match=r"at dynamics\.drive\.models \(from truck\.trailer_mass_range\);"
    ):
        truck_sets(kernel, truck(trailer_mass_range=list(ends)))


def test_sets_without_a_range_are_refused_for_one(solved, tmp_path):
    solved()[1].save(tmp_path / "sets.json")
    with pytest.raises(sh.InputError, match=r"\(from truck\.trailer_mass_range\)"):
        sh.load_sets(tmp_path / "sets.json", sh.truck(trailer_mass=1000, trailer_mass_range=[999.99, 1000]))


@KERNELS
@pytest.mark.parametrize(
    ("name", "system", "place"),
    [
        ("v3-kernels-truck", lambda: truck(trailer_mass=1000.001), r"drive\.A \(from truck\.trailer_mass,"),
        ("v3-kernels-truck", lambda: truck(max_grade=0.011), r"drive\.disturbance\.lower;"),
        ("v2-kernels-tanks", lambda: twin_tanks(0.500001), r"step\.models \(from function and ranges\)"),
        ("v2-kernels-tanks", lambda: twin_tanks(0.499999), r"step\.models \(from function and ranges\)"),
        ("v2-kernels-tanks", lambda: twin_tanks(nominal={"a": 2.000001}), r"step\.A \(from .* nominal\)"),
        ("v1-kernels-stiff", lambda: stiff_chain(0.5001), r"step\.A;"),
        ("v2-kernels-lags", lambda: shared_lags(-0.10900001), r"\(from transfer_functions,|outputs\.C"),
    ],
)
def test_another_system_is_refused(kernel, name, system, place):
    with pytest.raises(sh.InputError, match=f"another system: they differ at .*({place})"):
        sh.load_sets(FIXTURES / f"{name}-{kernel}.json", system())
