"""Model-predictive control with certified controlled invariant sets.

This package holds the model and the files. The stages are `safehorizon.offline` (compute sets),
`safehorizon.online` (control) and `safehorizon.sim` (simulate and study).
"""

import pkgutil

from .errors import CertificateError, InputError, NoSetsError, SafeHorizonError
from .geometry.ellipsoid import Ellipsoid
from .geometry.polytope import Polytope
from .io.problem_file import example_problem, load_problem
from .io.sets_file import load_sets
from .model.dynamics import Dynamics
from .model.problem import Problem
from .model.system import Mode, System, Transition
from .plants.truck import truck
from .sets.invariant import InvariantSets

# Python started in a clone finds this folder first; the stages are then in the installed copy.
__path__ = pkgutil.extend_path(__path__, __name__)

__version__ = "0.4.0"

__all__ = [
    "CertificateError",
    "Dynamics",
    "Ellipsoid",
    "InputError",
    "InvariantSets",
    "Mode",
    "NoSetsError",
    "Polytope",
    "Problem",
    "SafeHorizonError",
    "System",
    "Transition",
    "example_problem",
    "load_problem",
    "load_sets",
    "truck",
]
