"""The ordered list of strategies. The first to return sets ends the search: see docs/theory/method.md."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..core.augmentation import Augmentation, augmented
from ..core.rays import rays_text
from ..errors import InputError, NoSetsError
from ..model.options import METHODS, SetsOptions
from ..model.system import System
from ..sets.invariant import InvariantSets
from ..tolerances import RANK_TOLERANCE
from ..values import Array
from .ellipsoid.growth import MOST_ROUNDS, affordable_rounds
from .gains.observer import blame_sensors
from .infeasibility import proofs
from .infeasibility.diagnosis import check_constraints
from .infeasibility.monotone import point_of_no_return
from .model import model_of
from .paper.method import paper_sets
from .polytope.method import coarse_polytope_sets, polytope_sets
from .progress import LOG, logged
from .rays import choices_of_rays
from .search import MOST_STATES_FOR_POLYTOPES, NominalSearch, Search, Shape, TubeProspect

# Up to here they are quick enough to come before ellipsoids.
_MOST_STATES_FOR_POLYTOPES_FIRST = 4
# Beside a point of no return, polytopes for more states take long to fail.
_MOST_STATES_FOR_ONE_SIDED_SETS = 2
# Maximal polytopes with more facets cost each step more than they gain over ellipsoids.
_SIMPLE_FACETS = 300
# Naming the key at fault takes several searches, so each gets this share of the polytopes' budget.
_TRIAL_EFFORT = 0.2
_AUTO, _ELLIPSOID, _POLYTOPE = ("auto",), ("auto", "ellipsoid"), ("auto", "polytope")


class Strategy(NamedTuple):
    """A step of the search, which applies to some values of the option `method`, `when` a condition holds.

    `run` returns sets or a remark for the log, or raises NoSetsError about the sets of this `shape`.
    """

    name: str
    shape: Shape
    methods: tuple[str, ...]
    run: Callable[[Any], InvariantSets | str]
    when: Callable[[Any], bool] = lambda _: True
    nominal: bool = False
    warning: str = ""


def _tube(s: NominalSearch) -> str:
    verdict = s.design.verdict
    try:
        # Building the tightened system proves the tube.
        tightened = s.plant.system
        check_constraints(tightened, {})
    except NoSetsError:
        raise NoSetsError(f"{verdict}, and the tightened limits leave no margin") from None
    except InputError as error:
        raise NoSetsError(f"{verdict}, but it cannot be proved ({error})") from None
    s.tube.fits = True
    return verdict


def _observer(s: Search) -> str:
    try:
        # A trial needs no reason, and a tube that fits shows that the sensors leave a margin.
        if not (s.trial or s.tube.fits) and s.plant.observer:
            blame_sensors(s.plant.observer)
        check_constraints(s.plant.system, s.options.contain)
    except InputError as error:
        if not s.tube.fits:
            raise
        raise NoSetsError(str(error)) from None
    return "the limits on the estimate leave a margin"


def _refuted(proof: str | None) -> str:
    if proof:
        raise NoSetsError(proof, proved=True)
    return "no proof"


def _no_return(s: Search) -> str:
    # The least error at equilibrium leaves a one-sided set for good, so the user must ask for such sets.
    if (proof := point_of_no_return(s.plant.system, s.model)) and s.states <= _MOST_STATES_FOR_ONE_SIDED_SETS:
        with suppress(NoSetsError):
            s.run_strategy(_strided)
            proof += '; method = "polytope" finds sets on its safe side'
    return _refuted(proof)


def _strided(s: Search) -> InvariantSets:
    return s.run_method(partial(coarse_polytope_sets, effort=_TRIAL_EFFORT if s.trial else 1.0))


def _strided_with_note(s: Search) -> InvariantSets | str:
    sets = s.run_strategy(_strided)
    if failure := s.failures.get("ellipsoid"):
        s.notes.append(f"no ellipsoids {'exist' if failure.proved else 'were found'}; using polytopes")
    elif failure := s.failures.get("polytope"):
        s.notes.append(f"these polytopes are not the maximal ones, since {failure.reason}")
    else:
        s.notes.append("every equilibrium is on a limit, so no ellipsoid has a margin; using polytopes")
    return sets


def _simple_polytopes(s: Search) -> InvariantSets | str:
    """Ellipsoids exist where a state is constant, so only the maximal polytopes do better."""
    simple = replace(s.options, max_facets=min(s.options.max_facets, _SIMPLE_FACETS))
    try:
        sets = s.run_strategy(lambda _: s.run_method(polytope_sets, simple))
    except NoSetsError as error:
        return error.reason
    s.notes.append("no input moves part of the state, which leaves an ellipsoid no margin; using polytopes")
    return sets


def _has_few_states(s: Search) -> bool:
    return 1 < s.states <= _MOST_STATES_FOR_POLYTOPES_FIRST


def _has_limit_behind_a_ray(s: Search) -> bool:
    """The plant starts or works close to such a limit, where an ellipsoid has only its tip."""
    if not len((plant := s.augmentation).rays):
        return False
    H, rays = np.vstack([mode.state.H for mode in plant.core.modes.values()]), plant.core_rays.T
    return bool((H @ rays < -RANK_TOLERANCE * np.abs(H) @ np.abs(rays)).any())


def _may_take_strides(s: Search) -> bool:
    """A user who names polytopes and limits their iteration wants the maximal ones or none."""
    defaults, own = SetsOptions(), s.options
    limited = (own.max_iterations, own.max_facets) != (defaults.max_iterations, defaults.max_facets)
    return s.states <= MOST_STATES_FOR_POLYTOPES and not (limited and own.method == "polytope")


def _is_costly(s: Search) -> bool:
    """On a large system a search that cannot succeed takes far longer than a proof of that."""
    return affordable_rounds(s.model) < MOST_ROUNDS


# One strategy to an entry: its name, shape and methods, then what it runs and when.
# fmt: off
_NO_SETS = Strategy("proof that no sets exist", "any", METHODS,
    lambda s: _refuted(proofs.proof_of_none(s.plant.system, s.model)))
_NO_ELLIPSOIDS = Strategy("proof that no ellipsoids exist", "ellipsoid", (*_ELLIPSOID, "paper"),
    lambda s: _refuted(proofs.proof_of_no_ellipsoids(s.plant.system, s.model)))
_STRIDES = Strategy("polytopes in strides", "polytope", _POLYTOPE, _strided_with_note, _may_take_strides)

# A strategy that is listed twice runs at the first place where it applies.
_POLYTOPES_FIRST = (
    Strategy("proof of a point of no return", "any", _AUTO, _no_return, lambda s: s.equilibria_on_a_limit),
    _STRIDES._replace(methods=_AUTO, when=lambda s: _has_few_states(s) and s.equilibria_on_a_limit),
    _STRIDES._replace(methods=_AUTO, run=_strided,
        when=lambda s: _has_few_states(s) and _has_limit_behind_a_ray(s)),
    Strategy("simple maximal polytopes", "polytope", _AUTO, _simple_polytopes,
        lambda s: _has_few_states(s) and not s.failures and any(each.conserves for each in s.equilibria)),
)
_SEARCHES = (
    *_POLYTOPES_FIRST,
    Strategy("ellipsoids by first-order search", "ellipsoid", _ELLIPSOID,
        lambda s: s.ellipsoids.by_first_order_search(), lambda s: s.ellipsoids.prefers_first_order()),
    Strategy("proof that switching rules out ellipsoids", "ellipsoid", _ELLIPSOID,
        lambda s: _refuted(proofs.proof_from_stretching(s.model)),
        lambda s: len({edge.A.tobytes() for edge in s.model.edges}) > 1),
    Strategy("ellipsoids from a common start", "ellipsoid", _ELLIPSOID,
        lambda s: s.ellipsoids.from_common_start(),
        lambda s: len(s.model.nodes) > 1 and (not s.trial or _is_costly(s))),
    _NO_SETS._replace(methods=_ELLIPSOID, when=_is_costly),
    _NO_ELLIPSOIDS._replace(methods=_ELLIPSOID, when=_is_costly),
    Strategy("ellipsoids", "ellipsoid", _ELLIPSOID, lambda s: s.ellipsoids.from_own_starts()),
    Strategy("Program 1", "ellipsoid", ("paper",), lambda s: s.run_method(paper_sets)),
    Strategy("maximal polytopes", "polytope", ("polytope",),
        lambda s: s.run_method(polytope_sets), lambda s: not (s.trial and _may_take_strides(s))),
    _NO_SETS,
    _NO_ELLIPSOIDS._replace(when=lambda s: not s.trial),
    _STRIDES,
)
# fmt: on


def _both(first: Callable[[Any], bool], second: Callable[[Any], bool]) -> Callable[[Any], bool]:
    return lambda s: first(s) and second(s)


def _for_nominal_sets(
    searches: Iterable[Strategy], condition: Callable[[NominalSearch], bool], warning: str = ""
) -> Iterable[Strategy]:
    for own in (Strategy("gains of the tube", "any", METHODS, _tube), *searches):
        name, when = f"nominal sets, {own.name}", _both(condition, own.when)
        yield own._replace(name=name, when=when, nominal=True, warning=warning)


# A maximal robust polytope holds every nominal set with its tube, so only limits that move, which it cannot
# shrink to meet, put nominal polytopes before it.
STRATEGIES = (
    *_for_nominal_sets(
        _SEARCHES, lambda s: s.tube.needed or (s.tube.preferred and bool(s.options.moving_limits))
    ),
    Strategy("gains of the observer", "any", METHODS, _observer, lambda s: s.user.sensors is not None),
    *_POLYTOPES_FIRST,
    *_for_nominal_sets(
        [
            own._replace(when=_both(lambda s: s.has_narrow_tube, own.when))
            for own in _SEARCHES
            if own.shape == "ellipsoid"
        ],
        lambda s: s.tube.preferred and s.options.method != "polytope" and "any" not in s.robust.failures,
    ),
    *_SEARCHES,
    *_for_nominal_sets(
        _SEARCHES,
        lambda s: s.tube.plant is not None and not s.robust.refusal().proved,
        "no robust sets were found; using nominal sets, whose laws are safe only within their tube",
    ),
)


def find_sets(system: System, options: SetsOptions, trial: bool = False) -> tuple[InvariantSets, list[str]]:
    """Return certified sets with the warnings that go with them, or raise NoSetsError.

    The sets get only those rays that they seem to need, or if that search fails, all that they may have.
    """
    check_constraints(augmented(system).core, options.contain)
    needed, rays = choices_of_rays(system, options)
    try:
        return _sets_along(needed, system, options, trial)
    except NoSetsError as error:
        if len(needed) == len(rays) or (error.proved and _is_beyond_help(system, rays)):
            raise
        failure = error
    try:
        return _sets_along(rays, system, options, trial)
    except NoSetsError as error:
        # A proof about fewer rays says nothing of sets that have more.
        raise (error if failure.proved and not error.proved else failure) from None


def _is_beyond_help(system: System, rays: Array) -> bool:
    """Look for a proof that holds for sets with these rays too, as that of a point of no return does."""
    core, extended = augmented(system).core, Augmentation(system, rays).core
    return bool(
        point_of_no_return(core, model_of(core)) or proofs.proof_of_none(extended, model_of(extended))
    )


def _sets_along(
    rays: Array, system: System, options: SetsOptions, trial: bool
) -> tuple[InvariantSets, list[str]]:
    if not len(rays):
        return _run_strategies(augmented(system), options, trial)
    along = rays_text(rays, system)
    LOG.info("searching for sets that extend along %s", along)
    try:
        return _run_strategies(Augmentation(system, rays), options, trial)
    except NoSetsError as error:
        raise type(error)(f"{error.reason} (growth along {along} was allowed)", error.proved) from None


def _run_strategies(own: Augmentation, options: SetsOptions, trial: bool) -> tuple[InvariantSets, list[str]]:
    robust = Search(own, options, trial, TubeProspect(own, options))
    nominal, tried = NominalSearch(robust), set()
    for strategy in STRATEGIES:
        search = nominal if strategy.nominal else robust
        wanted = options.method in strategy.methods and strategy.name not in tried
        if not (wanted and search.is_open(strategy.shape) and strategy.when(search)):
            continue
        tried.add(strategy.name)
        try:
            found = logged(strategy.name, partial(search.run_strategy, strategy.run), _outcome)
        except NoSetsError as error:
            # The maximal polytopes say more of why there are none than smaller ones do.
            if strategy.shape != "polytope" or "polytope" not in search.failures:
                search.failures[strategy.shape] = error
            continue
        if isinstance(found, InvariantSets):
            return found, [*search.notes, *filter(None, [strategy.warning])]
    raise (nominal if robust.tube.needed else robust).refusal()


def _outcome(found: InvariantSets | str) -> str:
    return found if isinstance(found, str) else f"{found.certificate} sets of mean size {found.mean_size:.4f}"
