"""A step's second-order cone program, written out in cvxpy. It is slow, since each step is compiled anew."""

import math
import warnings
from contextlib import suppress
from itertools import pairwise
from time import perf_counter
from typing import Any

import cvxpy as cp
import numpy as np

from ...errors import InputError
from ..result import Outcome
from .program import ConicProgram

_OUTCOMES: dict[str, Outcome] = {
    cp.OPTIMAL: "solved",
    cp.OPTIMAL_INACCURATE: "solved",
    cp.INFEASIBLE: "infeasible",
    cp.INFEASIBLE_INACCURATE: "infeasible",
    cp.USER_LIMIT: "iteration_limit",
}


def cone_program(program: ConicProgram) -> tuple[Any, Any]:
    """Return the problem of docs/theory/step.md. Its variable is each (x, u), then the scale and shift."""
    plan = cp.Variable(len(program.q))
    A, b = program.A.tocsr(), program.b
    ends = np.cumsum([0, program.equalities, program.inequalities, *program.cones])
    dynamics, limits, *ellipsoids = (slice(first, end) for first, end in pairwise(ends))

    cost = program.q @ plan
    if program.cost.nnz:
        cost += cp.quad_form(plan, program.cost, assume_PSD=True) / 2
    # x_0 is the present state, and x_{k+1} - A_k x_k - B_k u_k = c_k.
    constraints = [A[dynamics] @ plan == b[dynamics]]
    # The limits, less the tube; a polytope's facets; and the limits on the scale and shift.
    if program.inequalities:
        constraints.append(A[limits] @ plan <= b[limits])
    # A state x lies in the ellipsoid (x - m)' L'L (x - m) <= a^2 exactly if ||L (x - m)|| <= a, where L is
    # the stored Cholesky factor. The state, the centre m and the scale a are each affine in the plan.
    # The radius of the vertex models' tube grows by cones of the same form.
    for rows in ellipsoids:
        affine = b[rows] - A[rows] @ plan
        scale, factor_times_offset = affine[0], affine[1:]
        constraints.append(cp.SOC(scale, factor_times_offset))
    return cp.Problem(cp.Minimize(cost), constraints), plan


class CvxpyBackend:
    """Solves with Clarabel, or with MOSEK."""

    def __init__(self, program: ConicProgram, mosek: bool) -> None:
        self._program, self._mosek = program, mosek
        if mosek:
            _require_mosek()

    def reset(self) -> None:
        """There is nothing to forget: each solve builds its problem anew."""

    def solve(self, seconds: float) -> tuple[Outcome, Any]:
        ends_at = perf_counter() + seconds
        problem, plan = cone_program(self._program)
        return self._outcome(problem, ends_at), plan.value

    def _outcome(self, problem: Any, ends_at: float) -> Outcome:
        """Compile, and then solve in the time that is left."""
        data, chain, inverse = problem.get_problem_data(
            cp.MOSEK if self._mosek else cp.CLARABEL, solver_opts={}
        )
        seconds = max(ends_at - perf_counter(), 0.0)
        options: dict[str, Any] = {"time_limit": seconds}
        if self._mosek:
            options = {"mosek_params": {"MSK_DPAR_OPTIMIZER_MAX_TIME": seconds} if seconds < math.inf else {}}
        answer = chain.solve_via_data(problem, data, solver_opts=options)
        # cvxpy warns of inaccurate answers, which the rollout judges, and raises if there is none.
        with warnings.catch_warnings(action="ignore"), suppress(cp.SolverError):
            problem.unpack_results(answer, chain, inverse)
        outcome = _OUTCOMES.get(problem.status, "error")
        # cvxpy has one status for Clarabel's limits on time and on iterations, and none for MOSEK's.
        return (
            "deadline" if outcome in ("iteration_limit", "error") and perf_counter() >= ends_at else outcome
        )


def _require_mosek() -> None:
    """Fail now, rather than let every step fall back for want of a licence."""
    import mosek

    try:
        with mosek.Env() as environment:
            environment.checkoutlicense(mosek.feature.pts)
    except mosek.Error as error:
        raise InputError(
            "controller.backend", f"mosek is installed but has no valid licence ({error})"
        ) from None
