"""Sets for a state that may grow for ever."""

import json

import numpy as np
import pytest

import safehorizon as sh
from safehorizon import Dynamics, Mode, System
from safehorizon import Polytope as P
from safehorizon.core.ray_cone import rays_of
from safehorizon.offline import compute_sets

from .growing import INF, NAMES, PLANTS, cruiser, follower, sets_of


@pytest.mark.parametrize("name", NAMES)
def test_the_sets_extend_along_just_the_rays_that_they_need(name):
    (_, rays, start), sets = PLANTS[name], sets_of(name)
    assert sorted(sets.rays.tolist()) == sorted(rays)
    far = start + 1e6 * np.sum(rays, axis=0)
    assert all(sets.contains(next(iter(sets.system.modes)), state) for state in (start, far))


def test_a_follower_is_safe_just_if_it_can_stop_behind_a_standing_car():
    sets = sets_of("gap")
    assert (sets.certificate, sets.robust) == ("exact", True)
    # Braking at 3 m/s^2 from v takes v^2 / 6.
    for speed in (0, 9, 18):
        gap = 4 + speed**2 / 6
        assert [sets.contains("only", [at, speed]) for at in (gap - 0.01, 1.05 * gap, 1e9)] == [
            False,
            True,
            True,
        ]
    assert not sets.contains("only", [1e6, 20.01])


def test_a_plant_that_has_bounded_sets_gets_no_rays(tmp_path):
    sets = compute_sets(cruiser((-INF, -2)), rounds=0)
    sets.save(tmp_path / "sets.json")
    assert sets.rays.shape == (0, 2)
    assert "rays" not in json.loads((tmp_path / "sets.json").read_text())


@pytest.mark.slow
def test_a_ray_that_is_not_needed_does_not_take_the_place_of_a_moving_limit():
    system = cruiser((-INF, 0))
    assert len(compute_sets(system, method="ellipsoid").rays)
    with pytest.raises(sh.NoSetsError, match='method = "polytope" finds sets'):
        compute_sets(sh.Problem(system, controller={"moving_limits": ["position"]}), method="ellipsoid")


def test_the_rays_generate_the_cone_that_no_limit_faces():
    """Here that is |x1| + |x2| <= x3, which has more edges than dimensions, with x4 free."""
    H = [[a, b, -1, 0] for a in (1, -1) for b in (1, -1)]
    rays = rays_of(System(Dynamics(np.eye(4)), Mode(P(H, [1] * 4))))
    expected = [[1, 0, 1, 0], [-1, 0, 1, 0], [0, 1, 1, 0], [0, -1, 1, 0], [0, 0, 0, 1], [0, 0, 0, -1]]
    assert sorted((rays / np.abs(rays).max(axis=1, keepdims=True)).tolist()) == sorted(expected)


def test_a_ray_may_have_any_direction():
    Q = np.array([[np.cos(0.7), -np.sin(0.7)], [np.sin(0.7), np.cos(0.7)]])
    limits = Mode(P(np.array([[-1, 0], [0, 1], [0, -1]]) @ Q.T, [0, 20, -4]), P(lower=-1, upper=1))
    sets = compute_sets(System(Dynamics(Q @ [[1, 0.5], [0, 1]] @ Q.T, Q @ [0.125, 0.5]), limits))
    np.testing.assert_allclose(sets.rays, [[1, np.tan(0.7)]])
    assert (sets.certificate, sets.lasting) == ("marginal", True)
    assert [sets.contains("only", Q @ [1e6, speed]) for speed in (3.9, 12, 20.1)] == [False, True, False]


@pytest.mark.slow
@pytest.mark.parametrize(
    "system",
    [
        cruiser(upper=(1000, 20)),
        follower(least=1.0),
        System(
            Dynamics([[1, 1], [1e-3, 1]], [0, 1]),
            Mode(P(lower=[0, 4], upper=[INF, 20]), P(lower=-1, upper=1)),
        ),
    ],
    ids=["a limit ahead", "faster than the slowest car", "the speed depends on the position"],
)
def test_growth_that_does_harm_is_still_refused(system):
    with pytest.raises(sh.NoSetsError, match="every trajectory breaks a constraint") as caught:
        compute_sets(system, method="ellipsoid")
    assert caught.value.proved


def test_the_file_keeps_the_rays_and_they_are_checked_again(tmp_path):
    path = tmp_path / "sets.json"
    sets_of("no limit behind").save(path)
    assert sh.load_sets(path, PLANTS["no limit behind"][0]()).rays.tolist() == [[1, 0]]
    sets_of("gap").save(path)
    document = json.loads(path.read_text())
    assert document["version"] == 4
    for rays, error, message in [
        ([[-1, 0]], sh.CertificateError, "a limit lies in the direction -gap"),
        ([[1, -1e-9]], sh.CertificateError, "the dynamics depend on gap - 1e-09 speed"),
        ([[0, 0]], sh.InputError, "rays: expected one or more directions"),
        ([[1, 0, 0]], sh.InputError, "rays: is 1x3; expected 1x2"),
    ]:
        path.write_text(json.dumps(document | {"rays": rays}))
        with pytest.raises(error, match=message):
            sh.load_sets(path)
