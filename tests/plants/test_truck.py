"""The truck's range of loads and its limit on jerk, and the shipped problems."""

import numpy as np
import pytest

import safehorizon as sh
from safehorizon.cli import main
from safehorizon.core.augmentation import augmented
from safehorizon.io.problem_file import example_paths
from safehorizon.model.problem import plant_caveat


def motion(system):
    return system.dynamics["drive"]


@pytest.mark.parametrize(("given", "nominal"), [({}, 1200), ({"trailer_mass": 1000}, 1000)])
def test_the_nominal_load(given, nominal):
    declared = motion(sh.truck(trailer_mass_range=[1000, 1500], **given))
    np.testing.assert_allclose(declared.A, motion(sh.truck(trailer_mass=nominal)).A)


@pytest.mark.parametrize(
    "given", [{"trailer_mass_range": [900, 900]}, {"trailers": 0, "trailer_mass_range": [1, 2]}]
)
def test_a_range_that_changes_nothing_gives_one_model(given):
    assert not motion(sh.truck(**given)).models


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"trailer_mass_range": [750, 900], "trailer_mass": 1000}, "truck.trailer_mass: is 1000, outside"),
        ({"trailer_mass_range": [1500, 750]}, "truck.trailer_mass_range: runs from 1500 down"),
        ({"trailer_mass_range": [0, 750]}, "truck.trailer_mass_range: starts at 0"),
        ({"trailer_mass_range": 750}, "truck.trailer_mass_range: expected"),
        ({"max_jerk": 0}, "truck.max_jerk"),
    ],
)
def test_bad_parameters(given, message):
    with pytest.raises(sh.InputError, match=message):
        sh.truck(**given)


@pytest.mark.parametrize(
    ("mass", "inside"), [(750, True), (1234, True), (1500, True), (749, False), (1501, False)]
)
def test_the_plant_has_one_load_and_a_caveat_only_outside_the_range(mass, inside):
    problem = sh.example_problem("truck-real", {"plant.truck.trailer_mass": mass})
    assert not motion(problem.plant).models
    np.testing.assert_array_equal(
        motion(problem.plant).A, motion(sh.truck(trailer_mass=mass, max_grade=0.02)).A
    )
    assert (plant_caveat(problem) == "") == inside


@pytest.mark.parametrize(
    ("plant", "inside"),
    [
        ({"max_grade": 0.01}, True),
        ({"max_grade": 0.0}, True),
        ({"max_grade": 0.021}, False),
        ({"trailer_mass_range": [800, 900]}, True),
        ({"trailer_mass_range": [800, 1510]}, False),
        ({"stiffness": 4400}, False),
    ],
)
def test_other_plants(plant, inside):
    assert (plant_caveat(sh.example_problem("truck-real", {"plant.truck": plant})) == "") == inside


def test_jerk_and_delay():
    system = sh.example_problem("truck-comfort").system
    assert system.input_delay == (1,)
    assert np.ravel(augmented(system).change_limits("a0")) == pytest.approx([-2.5 * 0.4, 2.5 * 0.4])


def test_new_lists_every_shipped_problem(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "400")
    with pytest.raises(SystemExit):
        main(["new", "--help"])
    listed = capsys.readouterr().out
    assert {"aircraft", "quadcopter", "cruise-control", "truck-real"} < example_paths().keys()
    for name in example_paths():
        assert name in listed
        assert sh.example_problem(name).scenario.steps > 10
