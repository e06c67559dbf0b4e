"""Weights, references and prices mean what the docs say, on every back end."""

import numpy as np
import pytest

from online.oracle.closed_loop import follow
from online.stored_sets import stored_sets

COST = {
    "state_weight": np.array([[3.0, 0.0, 0.0], [0.0, 1.0, 0.5], [0.0, 0.5, 1.0]]),
    "terminal_weight": 4.0,
    "state_linear": [0.0, -0.4, 0.1],
    "input_weight": 0.3,
    "input_linear": 0.2,
    "input_reference": 1.0,
}
REQUESTS = (
    {"reference": [0, 30, 30]},
    {"reference": np.outer(np.arange(6), [0, 2, 2]) + np.array([0, 12, 12])},
    {},
    {"reference": {"v0": [14, 15, 16], "v1": 15, "u": [0.5, 0]}},
    {"reference": [0, 15, 15], "price": {"v0": [-3, 2, -1], "u": [1, -1, 0]}},
)


@pytest.mark.parametrize(
    ("name", "options", "backends"),
    [
        ("truck", {"sliding": False}, ("ecos", "cvxpy")),
        ("truck", {"membership": "every"}, ("ecos", "cvxpy")),
        (None, {}, ("ecos", "cvxpy", "osqp")),
    ],
    ids=["terminal", "every", "classical"],
)
def test_every_back_end_finds_the_optimum(name, options, backends):
    follow(
        stored_sets("truck").system,
        name and stored_sets(name),
        {"horizon": 6, "preview": 3, "cost": COST} | options,
        lambda k, _: REQUESTS[k],
        start=[0.1, 14, 14],
        steps=len(REQUESTS),
        backends=("native", "clarabel", *backends),
    )
