"""A polytope's law where Qhull gives up, so that its boundary is triangulated exactly."""

import itertools
import math

import numpy as np
import pytest
from scipy.spatial import QhullError

import safehorizon as sh
from online.systems import box
from safehorizon.offline import compute_sets
from safehorizon.online import Controller
from safehorizon.online.tables.kinds import fan


@pytest.fixture(autouse=True)
def _without_qhull(monkeypatch):
    def give_up(_):
        raise QhullError

    monkeypatch.setattr(fan, "ConvexHull", give_up)


@pytest.mark.parametrize("n", [2, 3, 4])
def test_the_pieces_fill_a_cube_and_a_cross_polytope(n):
    corners, tips = np.array([*itertools.product((-1.0, 1.0), repeat=n)]), np.vstack([np.eye(n), -np.eye(n)])
    for vertices, rows, volume in ((corners, tips, 2**n), (tips, corners, 2**n / math.factorial(n))):
        gains, _, simplices = fan.fan(sh.Polytope(rows, np.ones(len(rows))), vertices, vertices, 3 * vertices)
        assert np.abs(np.linalg.det(vertices[simplices])).sum() / math.factorial(n) == pytest.approx(volume)
        assert gains == pytest.approx(np.broadcast_to(3 * np.eye(n), gains.shape))


def test_such_a_law_passes_the_certificate_and_holds_its_set():
    A, B = np.eye(3) + 0.5 * np.eye(3, k=1), np.array([0.0, 0.0, 0.5])
    sets = compute_sets(sh.System(sh.Dynamics(A, B), sh.Mode(box(3), box(1))), method="polytope")
    controller, state = Controller(sets.system, sets, horizon=1, deadline=1e-12), np.array([0.5, 0.2, -0.1])
    for _ in range(30):
        result = controller.step(state, "only", ["step"])
        assert (result.status, result.guaranteed) == ("law", True)
        state = A @ state + B * result.input
        assert sets.contains("only", state)
