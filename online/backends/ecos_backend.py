"""ECOS (GPL-3.0). It has no time limit, no updates and no quadratic cost, so that cost becomes cones."""

from typing import Any

import ecos
import numpy as np
from scipy.sparse import block_diag, csc_matrix, hstack, vstack

from ...interrupts import handler_kept, pass_on_interrupt
from ..result import Outcome
from .program import ConicProgram

# 10 is added to a flag when only the reduced accuracy was reached.
_OUTCOMES: dict[int, Outcome] = {
    0: "solved",
    10: "solved",
    1: "infeasible",
    11: "infeasible",
    -1: "iteration_limit",
}
_INTERRUPTED = -4


def _root(hessian: Any) -> Any:
    """Return F with ``F'F = hessian / 2``, and no more rows than that needs."""
    eigenvalues, eigenvectors = np.linalg.eigh(hessian / 2)
    kept = eigenvalues > 1e-14 * eigenvalues.max()
    return (eigenvectors[:, kept] * np.sqrt(eigenvalues[kept])).T


class EcosBackend:
    """Stage k gets a variable t_k >= ||F v_k||^2, written as ``||(t_k - 1, 2 F v_k)|| <= t_k + 1``."""

    def __init__(self, program: ConicProgram) -> None:
        self._program = program
        self.reset()

    def reset(self) -> None:
        self._revision = -1

    def _set_up(self) -> None:
        program, (stages, width, _) = self._program, self._program.hessians.shape
        roots = list(map(_root, program.hessians))
        on_stages = block_diag([np.vstack([np.zeros((2, width)), -2 * F]) for F in roots])
        on_bounds = block_diag([np.vstack([-np.ones((2, 1)), np.zeros((len(F), 1))]) for F in roots])
        squares = hstack([on_stages, csc_matrix((on_stages.shape[0], program.sizes.d)), on_bounds])
        squares.eliminate_zeros()
        whole = vstack([hstack([program.A, csc_matrix((program.A.shape[0], stages))]), squares], format="csr")
        self._matrices = [
            csc_matrix(part) for part in (whole[: program.equalities], whole[program.equalities :])
        ]
        self._square_bounds = np.concatenate([[1.0, -1.0, *np.zeros(len(F))] for F in roots])
        self._cones = {"l": program.inequalities, "q": [*program.cones, *(2 + len(F) for F in roots)]}
        self._revision = program.revision

    def solve(self, seconds: float) -> tuple[Outcome, Any]:
        program = self._program
        if program.revision != self._revision:
            self._set_up()
        # ECOS scales its arguments in place and restores them only up to rounding, so it gets copies.
        A, G = (matrix.sorted_indices() for matrix in self._matrices)
        b, h = np.split(np.append(program.b, self._square_bounds), [program.equalities])
        cost = np.append(program.q, np.ones(len(program.hessians)))
        with handler_kept():
            solution = ecos.solve(cost, G, h, self._cones, A, b, verbose=False)
        flag = solution["info"]["exitFlag"]
        if flag == _INTERRUPTED:
            pass_on_interrupt()
        return _OUTCOMES.get(flag, "error"), solution["x"][: len(program.q)]
