"""The quadratic programs that the simulator solves for itself. No guarantee rests on them."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..values import Array

# The solver's tolerance is tight, since a run's objective is compared with its bound to six digits.
_QP_TOLERANCE = 1e-10
# Its absolute gap is tighter still, so that the relative tolerance decides unless the objective is 0.
_QP_ABSOLUTE_GAP = _QP_TOLERANCE**1.4
# A limit this many scales away spoils the solver's precision, so it is added only if the answer passes it.
_QP_FAR_LIMIT = 1e4
# A smaller eigenvalue of a weight with a unit diagonal is rounding.
_ZERO_EIGENVALUE = 1e-14


class Minimum(NamedTuple):
    """`value` is the dual one, so no point does better. `multipliers` are those of the inequalities."""

    point: Array
    value: float
    multipliers: Array


def minimum(squares: Any, linear: Array, equations: Any, inequalities: Any) -> Minimum | None:
    """Minimise ``|squares v|^2 + linear' v`` with ``equations v = 0`` and ``inequalities v <= 0``.

    The last entry of v is 1, and the others should be of about that size. The matrices may be sparse.
    Return None if the solver fails.
    """
    squares = sparse.csr_array(squares)
    equations, _ = _normalized(equations)
    inequalities, lengths = _normalized(inequalities)
    near = inequalities[:, [-1]].toarray().ravel() > -_QP_FAR_LIMIT
    for used in (near, np.ones(inequalities.shape[0], bool)):
        found = _solved(squares, linear, equations, inequalities[used])
        if found and (inequalities[~used] @ found.point <= 0).all():
            multipliers = np.zeros(len(used))
            multipliers[used] = found.multipliers / lengths[used]
            return found._replace(multipliers=multipliers)
    return None


def _normalized(rows: Any) -> tuple[Any, Array]:
    """Return the rows over their lengths, which leave out the constant term, and those lengths."""
    rows = sparse.csr_array(rows)
    lengths = np.sqrt(np.asarray(rows[:, :-1].power(2).sum(axis=1)).ravel())
    lengths[lengths == 0] = 1.0
    return sparse.csr_array(sparse.diags_array(1 / lengths) @ rows), lengths


def _solved(squares: Any, linear: Array, equations: Any, inequalities: Any) -> Minimum | None:
    import clarabel

    # The errors are variables of their own, so that a small sum is not the difference of large ones.
    count, free = squares.shape[0], len(linear) - 1
    unit = float(
        np.sqrt(max(np.abs(squares[:, :-1].data).max(initial=0) ** 2, np.abs(linear[:-1]).max())) or 1.0
    )
    rows = sparse.vstack([squares / unit, equations, inequalities], format="csc")
    A = sparse.hstack([rows[:, :-1], -sparse.eye_array(rows.shape[0], count)], format="csc")
    P = sparse.diags_array(np.repeat([0.0, 2.0], [free, count]), format="csc")
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = _QP_ABSOLUTE_GAP
    settings.tol_gap_rel = settings.tol_feas = _QP_TOLERANCE
    cones = [clarabel.ZeroConeT(count + equations.shape[0]), clarabel.NonnegativeConeT(inequalities.shape[0])]
    q, b = np.append(linear[:-1] / unit**2, np.zeros(count)), -rows[:, [-1]].toarray().ravel()
    answer = clarabel.DefaultSolver(sparse.csc_matrix(P), q, sparse.csc_matrix(A), b, cones, settings).solve()
    if str(answer.status) not in ("Solved", "AlmostSolved"):
        return None
    value = min(answer.obj_val, answer.obj_val_dual) * unit**2 + linear[-1]
    multipliers = np.array(answer.z[count + equations.shape[0] :]) * unit**2
    return Minimum(np.append(answer.x[:free], 1.0), float(value), multipliers)


def root_of(weight: Array) -> Array:
    """Return R with ``R' R = weight``, and no row of zeros."""
    sizes = np.sqrt(np.diag(weight))
    divisors = np.where(sizes > 0, sizes, 1.0)
    eigenvalues, axes = np.linalg.eigh(weight / np.outer(divisors, divisors))
    kept = eigenvalues > _ZERO_EIGENVALUE
    return np.asarray((axes[:, kept] * np.sqrt(eigenvalues[kept])).T * sizes)
