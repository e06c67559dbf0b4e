"""Whether some convex combination of the models, with some disturbance in its box, explains the last step."""

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import nnls

from ...schema import EdgeTable
from ...values import Array
from .tube import known_part


def is_expected(edge: EdgeTable, stage: Array, forecast: Array, error: Array, tolerance: float) -> bool:
    """`error` is the scaled state less what the nominal model predicted from `stage`."""
    unknown = np.isnan(forecast)
    middles = [
        m.matrix @ stage + m.offset + known_part(m.disturbance, forecast) - error for m in edge.mismatches
    ]
    # The nominal model, with the disturbance that fits best, settles most steps.
    best = np.clip(-edge.disturbance_inverse @ middles[0], -1, 1)
    miss = np.linalg.norm(middles[0] + best[unknown] @ edge.mismatches[0].disturbance[unknown])
    if miss <= tolerance or not np.isfinite(middles).all():
        return bool(miss <= tolerance)

    # Model i has the weight s_i, and each of its disturbances is w+ - w-, with w+ + w- = s_i. All of these
    # are nonnegative, so this is a nonnegative least-squares problem (Lawson and Hanson 1974).
    count = int(unknown.sum())
    effects = [
        np.column_stack([middle, model.disturbance[unknown].T, -model.disturbance[unknown].T])
        for middle, model in zip(middles, edge.mismatches, strict=True)
    ]
    balance = np.column_stack([-np.ones(count), np.eye(count), np.eye(count)])
    total = np.tile(np.eye(1, 1 + 2 * count), len(effects))
    matrix = np.vstack([total, block_diag(*[balance] * len(effects)), np.hstack(effects)])
    return bool(nnls(matrix, np.eye(len(matrix))[0], maxiter=30 * matrix.shape[1])[1] <= tolerance)
