"""OSQP, for the quadratic programs: classical MPC and polytope sets."""

from typing import Any

import numpy as np
import osqp

from ...errors import InputError
from ...interrupts import handler_kept, pass_on_interrupt
from ..result import Outcome
from .program import ConicProgram

_STATUS = osqp.SolverStatus
_OUTCOMES: dict[int, Outcome] = {
    _STATUS.OSQP_SOLVED: "solved",
    _STATUS.OSQP_SOLVED_INACCURATE: "solved",
    _STATUS.OSQP_PRIMAL_INFEASIBLE: "infeasible",
    _STATUS.OSQP_PRIMAL_INFEASIBLE_INACCURATE: "infeasible",
    _STATUS.OSQP_MAX_ITER_REACHED: "iteration_limit",
    _STATUS.OSQP_TIME_LIMIT_REACHED: "deadline",
}
# OSQP's own default, in seconds.
_NO_TIME_LIMIT = 1e10
# The residuals must be small enough to show the active rows. On nearly linear costs that takes many
# iterations, and adapting rho as often as by default makes them cycle.
_SETTINGS = {
    "verbose": False,
    "eps_abs": 1e-8,
    "eps_rel": 1e-8,
    "check_dualgap": False,
    "adaptive_rho_interval": 1000,
    "max_iter": 200_000,
    "polishing": True,
}


class OsqpBackend:
    """Warm-starts each solve from the last one, if that succeeded."""

    def __init__(self, program: ConicProgram) -> None:
        if program.sizes.cones:
            cause = (
                "osqp solves quadratic programs only, and an ellipsoid or a tube for vertex models is a "
                "second-order cone; choose another back end"
            )
            if program.sizes.models == 1:
                cause += ', or sets with method = "polytope"'
            raise InputError("controller.backend", cause)
        self._program = program
        self.reset()

    def reset(self) -> None:
        self._revision = -1

    def solve(self, seconds: float) -> tuple[Outcome, Any]:
        program = self._program
        lower = np.where(np.arange(len(program.b)) < program.equalities, program.b, -np.inf)
        if self._revision != program.revision:
            self._solver = osqp.OSQP()
            self._solver.setup(program.P.copy(), program.q, program.A.copy(), lower, program.b, **_SETTINGS)
        self._revision = program.revision
        self._solver.update(q=program.q, l=lower, u=program.b)
        self._solver.update_settings(time_limit=min(seconds, _NO_TIME_LIMIT))
        with handler_kept():
            solution = self._solver.solve(raise_error=False)
        outcome = _OUTCOMES.get(solution.info.status_val, "error")
        if outcome != "solved":
            # The next solve would be warm-started from this failed iterate.
            self.reset()
        if solution.info.status_val == _STATUS.OSQP_SIGINT:
            pass_on_interrupt()
        return outcome, solution.x
