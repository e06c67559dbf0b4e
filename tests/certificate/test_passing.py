"""What is said to follow from rows on the scale and shift, against linear programs."""

import numpy as np
import pytest
from scipy.optimize import linprog

from safehorizon.certificate.tables.passing import Passing


def greatest(row, matrix, limit):
    answer = linprog(-row, matrix, limit, bounds=(None, None))
    return np.inf if answer.status else -answer.fun


@pytest.mark.parametrize("roundoff", [0.0, 2.0**-24])
@pytest.mark.parametrize("seed", range(8))
def test_nothing_is_claimed_that_a_linear_program_refutes(seed, roundoff):
    rng, d = np.random.default_rng(seed), 2 + seed % 3
    axes = np.vstack([np.eye(d), -np.eye(d)])
    matrix = np.vstack(
        [
            axes + np.outer(rng.random(2 * d) * (axes[:, 0] == 0) * (seed % 2), axes[0]),
            rng.normal(size=(4, d)),
        ]
    )
    limit = rng.uniform(0.1, 0.9, len(matrix))
    with np.errstate(all="ignore"):
        passing = Passing(matrix, limit, roundoff)
        # Multiples of the rows with another slope along the scale, as those that a builder drops.
        rows = matrix * rng.uniform(0.5, 2, (len(matrix), 1)) + np.outer(
            rng.normal(size=len(matrix)), axes[0]
        )
        reached = np.array([greatest(row, matrix, limit) for row in rows])
        assert len(passing.not_implied(rows, reached - 1e-6, np.zeros_like(rows))) == len(rows)
        assert not len(passing.not_implied(2 * matrix, 2 * limit + 1e-5, np.zeros_like(rows)))
    ends = np.array([greatest(axis, matrix, limit) for axis in axes])
    assert (np.append(passing.upper, -passing.lower) >= ends - 1e-9).all()
    for j in range(1, d):
        ratio = passing.furthest_shift(j, (1 + passing.lower[0], 1 + passing.upper[0]))
        assert (
            max(greatest(side - ratio * axes[0], matrix, limit) for side in axes[[j, d + j]]) <= ratio + 1e-9
        )
