"""The entry point of the offline stage."""

from typing import Any

from ..problem import Problem, as_problem, sets_options
from ..sets import InvariantSets
from ..system import System
from .ellipsoids import ellipsoid_sets
from .model import model_of
from .polytopes import polytope_sets
from .progress import progress_bar


def compute_sets(problem: Problem | System, *, progress: bool = False, **options: Any) -> InvariantSets:
    """Compute certified controlled invariant sets."""
    problem = as_problem(problem)
    settings = sets_options(problem, options)
    if settings.method == "polytope":
        with progress_bar(progress, "polytopes", "iterations") as bar:
            return polytope_sets(problem.system, model_of(problem.system, settings), settings, bar)
    return ellipsoid_sets(problem.system, settings)
