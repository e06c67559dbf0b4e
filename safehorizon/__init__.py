"""Model-predictive control with certified controlled invariant sets.

This package holds the model and the files. The stages are `safehorizon.offline` (compute sets),
`safehorizon.online` (control) and `safehorizon.sim` (simulate and study).
"""

import pkgutil

from .dynamics import Dynamics
from .errors import CertificateError, InputError, NoSetsError, SafeHorizonError
from .geometry import Ellipsoid, Polytope
from .problem import Problem
from .problem_file import example_problem, load_problem
from .sets import InvariantSets
from .sets_file import load_sets
from .system import Mode, System, Transition
from .trucks import truck

# Python started in a clone finds this folder first; the stages are then in the installed copy.
__path__ = pkgutil.extend_path(__path__, __name__)

__version__ = "0.1.0"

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
