"""The terminal weight "lqr", where it is hard to find or does not exist."""

import numpy as np
import pytest

import safehorizon as sh
from online.features.plants import box
from safehorizon.online import Controller


@pytest.mark.parametrize("seed", range(12))
def test_with_inputs_to_spare_lqr_makes_the_horizon_irrelevant(seed):
    """One output and two inputs leave a line of equilibria that cost nothing. No limit binds."""
    rng = np.random.default_rng(seed)
    A, B, C = rng.normal(size=(3, 3)), rng.normal(size=(3, 2)), rng.normal(size=(1, 3))
    A *= rng.uniform(0.5, 1.1) / np.abs(np.linalg.eigvals(A)).max()
    mode = sh.Mode(box([100] * 3), box([100] * 2))
    system = sh.System(sh.Dynamics(A, B), mode, outputs={"C": C}, input_delay=seed % 2)
    cost = {"output_weight": 1, "input_change_weight": 0.1, "terminal_weight": "lqr"}
    short, long = (
        Controller(system, horizon=horizon, cost=cost).step([1, 0, 0], "only", ["step"] * horizon).input
        for horizon in (2, 30)
    )
    np.testing.assert_allclose(short, long, atol=1e-5)


@pytest.mark.parametrize("growth", [1.0, 2.0])
def test_lqr_is_refused_where_a_weighted_state_is_out_of_reach(growth):
    system = sh.System(sh.Dynamics(np.diag([growth, 1.0]), [0, 1]), sh.Mode(box([1, 1]), box([1])))
    with pytest.raises(sh.InputError, match=r"terminal_weight: .* no finite value"):
        Controller(system, cost={"terminal_weight": "lqr"})
