"""The entry point of the offline stage."""

from typing import Any

from ..problem import Problem, as_problem, sets_options
from ..sets import InvariantSets
from ..system import System
from .ellipsoids import ellipsoid_sets


def compute_sets(problem: Problem | System, *, progress: bool = False, **options: Any) -> InvariantSets:
    """Compute certified controlled invariant sets."""
    problem = as_problem(problem)
    return ellipsoid_sets(problem.system, sets_options(problem, options))
