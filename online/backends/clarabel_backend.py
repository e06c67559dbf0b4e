"""Clarabel, updated in place."""

import math
from time import perf_counter
from typing import Any

import clarabel

from ..result import Outcome
from .program import ConicProgram

# An "almost solved" answer is often good, and the rollout decides anyway.
_OUTCOMES: dict[str, Outcome] = {
    "Solved": "solved",
    "AlmostSolved": "solved",
    "PrimalInfeasible": "infeasible",
    "AlmostPrimalInfeasible": "infeasible",
    "MaxIterations": "iteration_limit",
    "MaxTime": "deadline",
}


class ClarabelBackend:
    """It is set up again only when the matrices change."""

    def __init__(self, program: ConicProgram) -> None:
        self._program = program
        self._settings = clarabel.DefaultSettings()
        self._settings.verbose = False
        # Either reduction forbids updates. Equilibration would keep the scaling of the first data.
        self._settings.presolve_enable = self._settings.chordal_decomposition_enable = False
        self._settings.equilibrate_enable = False
        self._settings.max_threads = 1
        # With the default of 1e-8, solves stall while the truck brakes at the limit.
        self._settings.static_regularization_constant = 1e-10
        # The nearer the answer, the surer it shows which constraints are active.
        self._settings.tol_feas = self._settings.tol_gap_abs = self._settings.tol_gap_rel = 1e-10
        self.reset()

    def reset(self) -> None:
        program, began = self._program, perf_counter()
        self._settings.time_limit = math.inf
        cones = [clarabel.ZeroConeT(program.equalities), clarabel.NonnegativeConeT(program.inequalities)]
        cones += map(clarabel.SecondOrderConeT, program.cones)
        self._solver = clarabel.DefaultSolver(
            program.P, program.q, program.A, program.b, cones, self._settings
        )
        self._revision = program.revision
        # Clarabel's clock starts each solve at its setup time plus a little for every earlier solve.
        self._head_start = perf_counter() - began

    def solve(self, seconds: float) -> tuple[Outcome, Any]:
        program = self._program
        if program.revision != self._revision:
            self.reset()
        # Clarabel reads lists several times faster than arrays.
        changes: dict[str, Any] = {"q": program.q.tolist(), "b": program.b.tolist()}
        if min(seconds, self._settings.time_limit) < math.inf:
            self._settings.time_limit = self._head_start + seconds
            changes["settings"] = self._settings
        self._solver.update(**changes)
        began = perf_counter()
        solution = self._solver.solve()
        self._head_start = max(solution.solve_time - (perf_counter() - began), 0.0)
        return _OUTCOMES.get(str(solution.status), "error"), solution.x
