"""Which solver gets a program."""

from collections.abc import Iterator
from importlib.util import find_spec

from ...errors import InputError
from ...tolerances import LAW_MARGIN
from ...values import Array
from .. import progress
from .newton import solve_with_newton
from .program import MaxDetProgram

# Clarabel factorises a dense block of order^4 / 4 entries for each matrix inequality. SCS takes larger ones.
_MOST_ENTRIES_FOR_CLARABEL = 5e6


class SolverChoice:
    """The user's choice of solver."""

    def __init__(self, name: str) -> None:
        if name == "mosek" and find_spec("mosek") is None:
            raise InputError(
                "sets.solver",
                'MOSEK is not installed; run pip install mosek and add its licence, or use solver = "auto"',
            )
        self._name = name

    @property
    def margin(self) -> float:
        """The margin to ask for, so that the required one survives the solver's tolerance."""
        return (30 if self._name == "scs" else 3) * LAW_MARGIN

    def order(self, program: MaxDetProgram) -> tuple[str, ...]:
        """Return the solvers to try, the best first."""
        if self._name != "auto":
            return (self._name,)
        # The Newton method's answers follow a change of units far more closely than Clarabel's do.
        entries = sum(matrix.shape[0] ** 4 / 4 for matrix in program.semidefinite)
        return ("newton", "clarabel" if entries <= _MOST_ENTRIES_FOR_CLARABEL else "scs")

    def answers(self, program: MaxDetProgram, persist: bool = True) -> Iterator[Array]:
        """Yield the solvers' answers in turn, unchecked. Without `persist` only the best solver is asked."""
        for name in self.order(program)[: None if persist else 1]:
            if name == "newton":
                answer = solve_with_newton(program)
            else:
                from .cvxpy_solvers import solve_with_cvxpy

                answer = solve_with_cvxpy(program, name)
            progress.count_round(rounds=0)
            if answer is not None:
                yield answer
