"""The entry point of the offline stage."""

import warnings
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from .. import values
from ..core.augmentation import augmented
from ..errors import InputError, NoSetsError, SafeHorizonError, located
from ..geometry.polyhedra import split_bounds
from ..model.options import SetsOptions
from ..model.problem import Problem, as_problem, file_of, sets_options
from ..model.system import System, edge_of
from ..sets.invariant import InvariantSets
from .infeasibility.causes import advice_to_measure, key_at_fault
from .large.memory import TooLargeError
from .progress import LOG, progress_bar
from .search import MOST_STATES_FOR_POLYTOPES, ShapeError
from .strategies import find_sets

# With more states, a search only to give advice takes too long.
_MOST_STATES_FOR_ADVICE = 12
_METHODS_OF_OPTION = {
    "solver": ("ellipsoid", "paper"),
    "weights": ("ellipsoid", "paper"),
    "contain": ("ellipsoid", "polytope"),
    "interior_points": ("paper",),
    "multipliers": ("paper",),
    "rounds": ("ellipsoid",),
    "max_iterations": ("polytope",),
    "max_facets": ("polytope",),
    "disturbance_factor": ("ellipsoid", "polytope"),
    "margin": ("ellipsoid", "polytope"),
}


def compute_sets(problem: Problem | System, *, progress: bool = False, **options: Any) -> InvariantSets:
    """Compute a controlled invariant set for each mode, with a law for each transition, and certify them.

    Parameters
    ----------
    problem : Problem or System
        The system, with any ``[sets]`` table.
    progress : bool
        Show a counter on stderr once the work has taken two seconds. Each strategy of the search is
        logged either way, at the level INFO of the logger ``safehorizon.offline``.
    **options
        Keys of the ``[sets]`` table, which replace the problem's own:

        - `method`: "auto", "ellipsoid", "paper" or "polytope". "auto" takes ellipsoids, or with a warning
          polytopes where no ellipsoid has a margin.
        - `solver`: "auto", "clarabel", "scs", "mosek" or "newton", for ellipsoids and the paper's program.
          "auto" chooses by size, and tries a second on failure.
        - `weights`: by mode, the weight of its set's size in the objective; 1 by default.
        - `contain`: by mode, a (count, n) array of states that the set must hold.
        - `rounds`: the most rounds of growth. The default depends on the system's size alone.
        - `interior_points`, `multipliers`: the paper's h_q by mode, and its lambdas by transition.
        - `max_iterations`, `max_facets`: where the polytope iteration gives up.
        - `disturbance_factor`: robust sets hold for this many times the disturbance box, and so may shrink
          as much when they slide. Setting it asks for robust sets; at 1, sensors or a measured disturbance
          still get nominal ones first.
        - `moving_limits`: the quantities along which a tube is kept thin; by default the controller's.
        - `margin`: a further share of each limit that the sets spare, and of each set that its laws spare.
          An export in single precision pays for its rounding with it. The default is 0.

    Returns
    -------
    InvariantSets
        Sets that have passed the exact check. Under uncertainty they are often nominal sets with their tube;
        `InvariantSets.robust` is then false.

    Raises
    ------
    NoSetsError
        It names the mode or transition at fault, and says whether it is proved that there are none.
    InputError
        Also for an option that the chosen method has no use for.

    Examples
    --------
    >>> import safehorizon as sh
    >>> from safehorizon.offline import compute_sets
    >>> sets = compute_sets(sh.example_problem("starter"))
    >>> sets.method, sets.certificate
    ('ellipsoid', 'exact')
    """
    problem = as_problem(problem)
    system, settings = problem.system, sets_options(problem, options)
    if settings.moving_limits is None:
        settings = replace(settings, moving_limits=problem.controller.limited_on_the_move(system))
    wanted = values.flag(progress, "progress")
    # One thread makes the result the same on any number of cores.
    with located(file="" if options else file_of(problem)), threadpool_limits(1), progress_bar(wanted):
        _refuse_unused(settings, system)
        settings = _in_core(settings, system)
        if settings.disturbance_factor is None and not problem.controller.slides:
            # A nominal set gains by shrinking as it slides. One that stays put only has less room.
            settings = replace(settings, disturbance_factor=1.0)
        try:
            sets, notes = find_sets(system, settings)
        except NoSetsError as error:
            reason = system.graph.explained(_explained(error, problem, settings))
            raise NoSetsError(reason, error.proved, file_of(problem)) from None
        except MemoryError as error:
            known = isinstance(error, TooLargeError)
            reason = str(error) if known else "memory ran out; it grows with the fourth power of the states"
            raise NoSetsError(reason, file=file_of(problem)) from None
    for note in notes:
        warnings.warn(note, stacklevel=2)
    return sets


def _explained(error: NoSetsError, problem: Problem, settings: SetsOptions) -> str:
    """Add advice to the reason for a failure. It is tried first, but for a method on a very large system."""
    system, reason = problem.system, error.reason
    factor = settings.disturbance_factor or 1.0
    quick = SetsOptions(settings.method, rounds=0, disturbance_factor=factor).checked(system)
    quick = replace(
        quick, contain=settings.contain, margin=settings.margin, moving_limits=settings.moving_limits
    )

    def has_sets(variant: System, name: str, **changes: Any) -> bool:
        LOG.info("searching again with %s", name)
        with suppress(SafeHorizonError, TooLargeError):
            find_sets(variant, replace(quick, **changes), trial=True)
            return True
        return False

    if settings.contain and not error.proved and has_sets(system, "no sets.contain", contain={}):
        modes = ", ".join(settings.contain)
        reason = f"there are sets, but none were found that hold the states listed for {modes}: {reason}"
    if settings.method != "auto" and isinstance(error, ShapeError):
        other = "polytope" if settings.method == "ellipsoid" else "ellipsoid"
        most = MOST_STATES_FOR_POLYTOPES if other == "polytope" else _MOST_STATES_FOR_ADVICE
        states, key = len(augmented(system).core.states), f'method = "{other}"'
        if states <= most and has_sets(system, key, method=other):
            return f"{reason}; {key} finds sets"
        if states > most and other == "ellipsoid" and not error.proved:
            return f"{reason}; {key} is made for systems of this size"
    if factor == 1 and not settings.contain and (advice := key_at_fault(system, has_sets)):
        reason = f"{advice}. As it is, {reason}"
    if problem.scenario and problem.scenario.forecast and not settings.contain:
        reason += advice_to_measure(system, has_sets)
    return reason


def _in_core(settings: SetsOptions, system: System) -> SetsOptions:
    """Complete the options' states with past inputs: those nearest to an equilibrium input there."""
    augmentation = augmented(system)
    if not augmentation.added:
        return settings

    def completed(mode: str, state: values.Array) -> values.Array:
        edge = edge_of(system, mode, system.modes[mode].nominal)
        steady = np.linalg.lstsq(edge.B, state - edge.A @ state - edge.c)[0]
        return augmentation.initial(state, np.clip(steady, *split_bounds(edge.input)[:2]))

    return replace(
        settings,
        contain={
            q: np.array([completed(q, x) for x in states])
            for q, states in settings.contain.items()
            if len(states)
        },
        interior_points={q: completed(q, x) for q, x in settings.interior_points.items()},
    )


def _refuse_unused(settings: SetsOptions, system: System) -> None:
    defaults = SetsOptions().checked(system)
    running = {"ellipsoid", "polytope"} if settings.method == "auto" else {settings.method}
    for key, methods in _METHODS_OF_OPTION.items():
        value, default = getattr(settings, key), getattr(defaults, key)
        if running.isdisjoint(methods) and (value if isinstance(value, dict) else np.any(value != default)):
            users = " or ".join(f'"{method}"' for method in methods)
            raise InputError(
                f"sets.{key}", f'method "{settings.method}" has no use for it; only {users} does'
            )
