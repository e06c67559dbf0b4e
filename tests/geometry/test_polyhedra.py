"""Measurements must not depend on units, on the origin, or on how the rows are scaled."""

import numpy as np
import pytest

import safehorizon as sh
from safehorizon.geometry.polyhedra import bounding_box, inner_point
from safehorizon.sim.output.projections import safe_outline

# The triangle with the corners (-1, -1), (3, 0) and (0, 2), whose area is 5.5.
ROWS, OFFSETS = np.array([[1.0, -4], [2, 3], [-3, 1]]), np.array([3.0, 6, 2])
BOX = np.array([[-1, -1], [3, 2]])
FRAMES = [
    (np.array(unit, float), np.multiply(unit, away))
    for unit in ([1, 1], [1e-8, 1e-8], [1e-15, 1e-15], [1e-12, 1e9], [1e10, 1e10])
    for away in ([0, 0], [1, 1], [1e8, -1e8], [0, 1e8])
]


def moved(H, h, unit, origin, weights=1.0):
    rows = H / unit * unit.min()
    return sh.Polytope((rows.T * weights).T, (h * unit.min() + rows @ origin) * weights)


@pytest.mark.parametrize(("unit", "origin"), FRAMES)
@pytest.mark.parametrize("weights", [1.0, np.array([1e-12, 1, 1e-5])])
def test_a_triangle_in_any_frame(unit, origin, weights):
    triangle = moved(ROWS, OFFSETS, unit, origin, weights)
    assert (np.array(bounding_box(triangle)) - origin) / unit == pytest.approx(BOX, abs=1e-6)
    assert (ROWS @ ((inner_point(triangle) - origin) / unit) < OFFSETS - 1).all()
    assert triangle.size / unit.prod() == pytest.approx(5.5, rel=1e-6)


@pytest.mark.parametrize(("unit", "origin"), FRAMES)
def test_the_outline_of_a_triangle_in_any_frame(unit, origin):
    system = sh.System(sh.Dynamics(np.eye(2)), sh.Mode(moved(ROWS, OFFSETS, unit, origin)))
    x, y = ((safe_outline(system, "only", [0, 1], origin + unit * BOX * 2) - origin) / unit).T
    assert abs(x[:-1] @ y[1:] - x[1:] @ y[:-1]) / 2 == pytest.approx(5.5, rel=1e-6)


@pytest.mark.parametrize("unit", [1e-15, 1e-8, 1, 1e15])
def test_loose_bounds_flat_sides_and_open_sides(unit):
    def box(*rows, **bounds):
        return np.array(bounding_box(sh.Polytope(*rows, **bounds))) / unit

    assert box(ROWS, OFFSETS * unit, lower=-1e18, upper=1e18) == pytest.approx(BOX)
    assert box([[1, 1]], [unit], lower=0, upper=5 * unit) == pytest.approx(np.array([[0, 0], [1, 1]]))
    # One row passes a rounding error from the origin.
    assert box([[1, 1], [1, -1]], [2 * unit, 1e-17 * unit], lower=0) == pytest.approx(
        np.array([[0, 0], [1, 2]])
    )
    flat = box([[1, 1], [-1, 1]], [unit, unit], lower=[-np.inf, unit], upper=np.inf)
    assert flat == pytest.approx(np.array([[0, 1], [0, 1]]))
    wedge = sh.Polytope([[1, -1], [-1, -1]], [-unit, -unit], lower=[-unit, -np.inf], upper=[unit, np.inf])
    assert np.array(bounding_box(wedge)) / unit == pytest.approx(np.array([[-1, 1], [1, np.inf]]))
    assert wedge.contains(inner_point(wedge))
    assert inner_point(wedge)[1] < 10 * unit
    assert np.isinf(box([[1, 1], [-1, -1]], [unit, -2 * unit])).all()


def test_random_polytopes_agree_with_their_known_vertices():
    from scipy.spatial import ConvexHull

    for seed in range(25):
        rng = np.random.default_rng(seed)
        points = rng.normal(size=(7, 3))
        facets = ConvexHull(points).equations
        unit = 10 ** rng.uniform(-14, 6, 3)
        origin = unit * rng.normal(size=3) * 10 ** rng.uniform(-2, 6, 3)
        weights = 10 ** rng.uniform(-6, 6, len(facets))
        found = bounding_box(moved(facets[:, :3], -facets[:, 3], unit, origin, weights))
        expected = np.array([points.min(axis=0), points.max(axis=0)])
        assert (np.array(found) - origin) / unit == pytest.approx(expected, abs=1e-6), seed


def test_the_inner_point_of_a_wedge_is_clear_of_its_rounded_tip():
    wedge = sh.Polytope([[-1, 1.4, 0], [0, -1, 0]], [-19.63350859, -3.0115875])
    assert (wedge.h - wedge.H @ inner_point(wedge) > 0.1).all()
