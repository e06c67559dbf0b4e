"""Exports in single precision, against a plant in double precision."""

import csv
import io
import itertools
from dataclasses import replace

import numpy as np
import pytest

import safehorizon as sh
from online.core.toolchain import require, run
from online.export.stand_in import StandIn, advised_sets, attacked, loop_of
from online.features.plants import box, cart
from safehorizon.cli import main
from safehorizon.offline import compute_sets
from safehorizon.online import Controller, export_c
from safehorizon.online.design import Design
from safehorizon.online.export import writer
from safehorizon.online.export.precision import in_precision
from safehorizon.online.export.single import ellipsoids

QUICK = ["-O0"]


@pytest.fixture(autouse=True)
def _tools():
    require("cc")


def rail(lower=(-5.0, -2.0), upper=(5.0, 2.0), push=0.7, **keys):
    """A double integrator whose cost drives it against its upper limits."""
    system = sh.System(
        sh.Dynamics([[1.0, 0.1], [0.0, 1.0]], [[0.005], [0.1]]),
        sh.Mode(sh.Polytope(lower=lower, upper=upper), box([push])),
        states=["x", "v"],
    )
    cost = {"state_linear": [-1.0, 0.0], "input_weight": 0.01}
    return sh.Problem(system, controller={"horizon": 4, "cost": cost}, **keys)


def step(stand_in, state):
    return stand_in.step(state, "only", ["step"] * stand_in.preview)


def test_only_the_tokens_of_doubles_change():
    same = '#include <math.h>\n/* a double 1.0 */ "1.0" '
    source = same + "double x1 = fabs(1e-3 * a1.e2) + 0x1.8p+1 + 0x1e + 2. + .5 + 7;"
    single = same + "float x1 = fabsf(1e-3f * a1.e2) + 0x1.8p+1f + 0x1e + 2.f + .5f + 7;"
    assert in_precision(source, "single") == single
    assert in_precision(source, "double") == source


def test_an_error_that_decays_sums_to_its_geometric_series():
    unit = np.ones((1, 1, 1, 1))
    [errors] = ellipsoids.accumulated_for_ever([ellipsoids.ErrorMap(0, 0, np.array([[-0.9]]))], unit)
    assert ellipsoids.support(errors, np.eye(1))[0] == pytest.approx(10, rel=1e-6)
    assert ellipsoids.accumulated_for_ever([ellipsoids.ErrorMap(0, 0, np.array([[1.5]]))], unit) is None


def test_the_bound_on_switched_errors_holds_the_worst_path():
    generator = np.random.default_rng(0)
    matrices, first, rows = generator.normal(size=(2, 3, 3)) / 2, generator.normal(size=(3, 4)), np.eye(3)
    maps = [ellipsoids.ErrorMap(0, 0, matrix) for matrix in matrices]
    [shape] = ellipsoids.accumulated(maps, ellipsoids.spanned(first)[None], 5)
    worst = np.max(
        [
            sum(
                np.abs(carried @ first).sum(axis=1)
                for carried in itertools.accumulate(path, np.matmul, initial=rows)
            )
            for path in itertools.product(matrices, repeat=5)
        ],
        axis=0,
    )
    assert (worst <= ellipsoids.support(shape, rows)).all()
    assert (ellipsoids.support(shape, rows) <= 3 * worst).all()


def test_an_error_that_a_deadbeat_gain_removes_leaves_a_bound_near_zero():
    for column in np.random.default_rng(0).normal(size=(50, 2, 1)):
        forgets = np.array([[1.0], [0.3]]) * [column[1, 0], -column[0, 0]]
        first = ellipsoids.spanned(column)[None]
        [shape] = ellipsoids.accumulated([ellipsoids.ErrorMap(0, 0, forgets)] * 2, first, 3)
        added = ellipsoids.support(shape, np.eye(2)) - np.abs(column[:, 0])
        assert 0 <= added.min() <= added.max() < 0.05 * np.linalg.norm(column)


def test_so_does_one_that_takes_several_steps_to_remove():
    """It goes round in one mode, and then meets others in the next."""
    generator = np.random.default_rng(0)
    for basis in generator.normal(size=(100, 3, 3)):
        loop, first = basis @ np.eye(3, k=1) @ np.linalg.inv(basis), generator.normal(size=(3, 3))
        maps = [ellipsoids.ErrorMap(*ends, loop) for ends in ((0, 0), (0, 1), (1, 1))]
        shapes = ellipsoids.accumulated(maps, np.array([ellipsoids.spanned(first)] * 2), 8)
        worst = sum(np.abs(np.linalg.matrix_power(loop, k) @ first).sum(axis=1) for k in range(3))
        assert (ellipsoids.support(shapes[1], np.eye(3)) >= worst).all()


def test_vertex_models_that_forget_their_state_are_exported(tmp_path):
    system = sh.System(
        sh.Dynamics([[0.0]], [[1.0]], models=[{"B": [[1.1]]}]), sh.Mode(box([1.0]), box([2.0]))
    )
    problem = sh.Problem(system, controller={"horizon": 3, "cost": {"state_reference": 5.0}})
    sets = compute_sets(problem, method="polytope", margin=1e-3)
    stand_in = StandIn(Controller(problem, sets), tmp_path, QUICK)
    stand_in.reset()
    result = step(stand_in, [0.0])
    assert result.guaranteed
    assert 0.99 < 1.1 * result.input[0] <= 1


def test_a_half_space_means_the_same_at_any_length_in_floats(tmp_path):
    problem = sh.Problem(
        TANK.system, controller={"horizon": 3, "half_spaces": 1, "cost": {"state_linear": [-1.0]}}
    )
    stand_in = StandIn(Controller(problem, compute_sets(problem, margin=0.01)), tmp_path, QUICK)
    for size in (1.0, 1e-30, 1e30):
        stand_in.reset()
        result = stand_in.step([9000.0], "only", ["step"] * 3, half_spaces=([[[size]]], [[9000.2 * size]]))
        assert (result.guaranteed, result.limits_kept) == (True, True)
        # Without the half-space it would be 0.1, and rounding takes about half.
        assert 0.03 < result.input[0] < 0.07


def test_a_moving_limit_on_an_output_too_small_for_floats_is_refused(tmp_path):
    system = sh.System(
        sh.Dynamics([[0.9]], [[1.0]]), sh.Mode(box([1.0]), box([1.0])), outputs={"C": [[1e-25]]}
    )
    with pytest.raises(sh.InputError, match="y1 has the scale 1e-25, too far from 1 for a float"):
        export_c(Controller(system, moving_limits=["y1"]), tmp_path, precision="single")


# Floats are 0.001 apart here. The limit on the input, 0.1, lies just below a float.
TOP = 9005.0012
TANK = sh.Problem(
    sh.System(
        sh.Dynamics([[0.99]], [[2.0]], c=[90.0]),
        sh.Mode(sh.Polytope(lower=[8995.0], upper=[TOP]), box([0.1])),
    ),
    controller={"horizon": 3, "cost": {"state_linear": [-1.0], "input_weight": 0.01}},
)


def pressed_against_the_limit(folder):
    """Return the highest level and the results of runs at the limit, in which the solver then stops."""
    stand_in = StandIn(Controller(TANK, advised_sets(TANK)), folder, QUICK)
    edge, highest, results = TANK.system.edges["only", "step"], 0.0, []
    for state in np.random.default_rng(0).uniform(9004, 9004.9, (50, 1)):
        stand_in.reset()
        for k in range(40):
            stand_in.max_iterations = 200 * (k < 15)
            state = edge.A @ state + edge.B @ step(stand_in, state).input + edge.c
            highest = max(highest, state[0])
        results += stand_in.results
    return highest, results


def test_the_true_limits_hold_where_a_float_barely_resolves_them(tmp_path):
    highest, results = pressed_against_the_limit(tmp_path)
    assert TOP - 0.03 < highest <= TOP
    assert all(result.guaranteed and result.as_expected for result in results)
    assert 0.1 - 1e-8 < max(abs(result.input[0]) for result in results) <= 0.1
    assert results[-1].status == "law"


@pytest.mark.slow
def test_without_the_margins_those_runs_break_the_limit(tmp_path, monkeypatch):
    proved = writer.single_tables

    def unpaid(design, states):
        single = proved(design, states)
        return single._replace(tables=replace(single.tables, modes=design.tables.modes, rounding_margin=0.0))

    monkeypatch.setattr(writer, "single_tables", unpaid)
    with pytest.raises(sh.CertificateError, match="does not keep x1 <= 9005"):
        pressed_against_the_limit(tmp_path)
    # What the certificate refuses is really unsafe.
    monkeypatch.setattr(Design, "certify", lambda *_, **__: None)
    assert pressed_against_the_limit(tmp_path)[0] > TOP


def test_a_state_beyond_its_range_is_not_guaranteed(tmp_path):
    problem = rail((-np.inf, -2.0), (np.inf, 2.0))
    controller = Controller(problem, advised_sets(problem))
    with pytest.warns(UserWarning, match=r"keeping x within \[-\d+, (\d+)\]") as caught:
        export_c(controller, tmp_path, "c", precision="single")
    end = float(str(caught[0].message).split(", ")[1].split("]")[0])
    assert f"to {end:g}\n" in (tmp_path / "c.h").read_text()
    stand_in = StandIn(controller, tmp_path, QUICK)
    for position, guaranteed in ((0.9 * end, True), (1.001 * end, False), (1e9, False), (-1e30, False)):
        stand_in.reset()
        result = step(stand_in, [position, 0.0])
        assert result.guaranteed == guaranteed
        assert abs(result.input[0]) <= 0.7
    assert controller.step([1.001 * end, 0.0], "only", ["step"] * 4).guaranteed


@pytest.mark.parametrize("method", ["ellipsoid", "polytope", "paper"])
def test_sets_without_the_margin_are_refused_with_advice_that_works(method, tmp_path):
    problem = rail()
    with pytest.raises(sh.InputError, match=r"precision: .* sets\.margin = ") as caught:
        export_c(
            Controller(problem, compute_sets(problem, method=method)), tmp_path / "c", precision="single"
        )
    assert not (tmp_path / "c").exists()
    margin = float(str(caught.value).split("sets.margin = ")[1].split()[0].rstrip(","))
    method = "auto" if 'sets.method = "auto"' in str(caught.value) else method
    sets = compute_sets(problem, method=method, margin=margin)
    export_c(Controller(problem, sets), tmp_path / "c", precision="single")


def test_limits_far_from_the_origin_are_refused_by_name(tmp_path):
    problem = rail((1e7 - 5, -2.0), (1e7 + 5, 2.0))
    with pytest.raises(
        sh.InputError, match=r"x lies 2e\+06 of its half-widths from 0; measure x from the middle"
    ):
        export_c(Controller(problem, compute_sets(problem)), tmp_path, precision="single")


@pytest.mark.filterwarnings("ignore:single precision bounds")
def test_single_precision_does_without_the_default_backup():
    problem = sh.example_problem("truck", {"controller.moving_limits": ["v0"], "controller.half_spaces": 1})
    sets = advised_sets(problem)
    controllers = Controller(problem, sets), Controller(problem, sets, backup=0)
    assert controllers[0].backup > 0
    ours, expected = (writer.export_files(own, "c", precision="single")[1] for own in controllers)
    assert ours == expected


def test_an_unknown_precision_or_margin_is_refused(tmp_path):
    with pytest.raises(sh.InputError, match='precision: expected "double" or "single"'):
        export_c(Controller(rail()), tmp_path, precision="half")
    with pytest.raises(sh.InputError, match=r"sets\.margin: is 0\.5"):
        compute_sets(rail(), margin=0.5)


@pytest.mark.slow
def test_sets_along_a_ray_are_refused(tmp_path):
    problem = rail((-np.inf, 0.5), (np.inf, 2.0))
    with pytest.raises(sh.InputError, match="along a ray"):
        export_c(Controller(problem, compute_sets(problem)), tmp_path, precision="single")


@pytest.mark.slow
def test_the_command_finds_the_margin_and_the_truck_keeps_its_distance(tmp_path):
    require("make")
    assert main(["new", "truck", "-o", str(tmp_path / "truck.toml")]) == 0
    assert main(["export", str(tmp_path / "truck.toml"), "--precision", "single", "-o", str(tmp_path)]) == 0
    run("make", "-s", "CFLAGS=-O0 -Werror -Wdouble-promotion", cwd=tmp_path)
    rows = list(csv.DictReader(io.StringIO(run(tmp_path / "truck_example"))))
    assert {row["status"] for row in rows} == {"solved"}
    assert 0.4 * sum(float(row["v0"]) for row in rows) >= 953


def _shipped(name, **changes):
    return lambda: sh.example_problem(name, {key.replace("__", "."): own for key, own in changes.items()})


def _cart(*features, **options):
    return lambda: sh.Problem(cart(*features), controller={"horizon": 5, **options})


HOSTILE = {
    "polytopes": _shipped("truck", sets__method="polytope"),
    "backup": _shipped("truck", controller__backup=6, controller__preview=1),
    "filter": _cart("rate", "disturbance"),
    "sensors": _cart("rate", "delay", "disturbance", "sensors"),
    "moving limits": _cart("disturbance", moving_limits=["x", "force"], half_spaces=1),
    "sets at every step": _cart("disturbance", membership="every"),
    "vertex models": _shipped(
        "truck-grade", truck__trailer_mass_range=[900.0, 1100.0], controller__horizon=4
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", HOSTILE)
def test_hostile_runs_keep_the_limits_and_the_guarantee(name, tmp_path):
    problem = HOSTILE[name]()
    counts = attacked(
        loop_of(problem, advised_sets(problem), tmp_path, filtering=name == "filter", flags=QUICK), 12, 80
    )
    assert counts["faults"] == 0
    assert counts["steps"] >= 800
    assert min(counts[status] for status in ("solved", "law")) > 0
    assert counts["failed_solves"] <= counts["steps"] / 100
