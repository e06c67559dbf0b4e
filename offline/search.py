"""What the strategies share while they look for robust sets, or for nominal ones."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, Literal

from ..core.augmentation import augmented, with_gains
from ..errors import CertificateError, NoSetsError
from ..model.observer.design import default_choices
from ..model.options import SetsOptions
from ..model.system import System, edges_of
from ..model.tube.design import NominalDesign, design_for_nominal_sets
from ..sets.invariant import InvariantSets
from ..tolerances import MARGINAL_SLACK
from .caps import NARROW_CAPS, WIDE_CAPS, CapSizes
from .ellipsoid.method import EllipsoidSearch
from .equilibria import Equilibria, equilibria_of
from .model import Model, model_of

# With more states, polytopes have too many facets to be tried unasked.
MOST_STATES_FOR_POLYTOPES = 6
# The sets that a failure speaks of.
Shape = Literal["ellipsoid", "polytope", "any"]
Method = Callable[[System, Model, SetsOptions], InvariantSets]


class ShapeError(NoSetsError):
    """A failure that concerns one shape of sets, so that another method may succeed."""


class TubeProspect:
    """What both searches know of a tube for the plant."""

    def __init__(self, user: System, options: SetsOptions) -> None:
        # The plant as a tube sees it. It is None if it can have no tube, or the options ask for robust sets.
        own, self.plant = augmented(user), None
        if options.method != "paper" and (options.disturbance_factor or 1.0) == 1:
            self.plant = own.uncertain_plant(own.sensed_plant(feeds_forward=True))
        measured = user.sensors is not None or any(edge.measured.any() for edge in edges_of(user))
        # Whether nominal sets are sought first, and whether a tube was found that fits within the limits.
        self.comes_first, self.fits = self.plant is not None and measured, False


class Search:
    """The search for robust sets, which hold under the uncertainty by themselves.

    A `trial` only asks whether a variant of a failed problem has sets, so it does less work.
    """

    def __init__(self, user: System, options: SetsOptions, trial: bool, tube: TubeProspect) -> None:
        self.user, self.options, self.trial, self.tube = user, options, trial, tube
        self.states = len(augmented(user).core.states)
        self.failures: dict[Shape, NoSetsError] = {}
        # The warnings that go with the sets.
        self.notes: list[str] = []
        self.factor = options.disturbance_factor or 1.0

    @cached_property
    def system_with_gains(self) -> System:
        """The user's system, with the gains that go with these sets."""
        # Fixed gains keep the observer from blaming the sensors. A trial needs no reason, and a tube that
        # fits shows that the sensors leave a margin.
        if self.user.sensors is None or not (self.trial or self.tube.fits):
            return self.user
        sensed = augmented(self.user).sensed_plant(feeds_forward=False)
        return with_gains(self.user, default_choices(sensed) if sensed else None, None)

    @property
    def invariant_system(self) -> System:
        """The system that the sets are invariant for."""
        return augmented(self.system_with_gains).system

    @cached_property
    def model(self) -> Model:
        return self._model_within(WIDE_CAPS)

    def _model_within(self, caps: CapSizes) -> Model:
        rays = len(augmented(self.user).rays)
        model = model_of(self.invariant_system, self.options.weights, self.options.contain, caps, rays)
        return model.sparing(self.options.margin) if self.options.margin else model

    @cached_property
    def equilibria(self) -> list[Equilibria]:
        """Those of all modes, if there are few enough states for polytopes."""
        small = self.states <= MOST_STATES_FOR_POLYTOPES
        return [each for own in equilibria_of(self.model) for each in own] if small else []

    @cached_property
    def equilibria_on_a_limit(self) -> bool:
        return any(each.active.any() for each in self.equilibria)

    @cached_property
    def ellipsoids(self) -> EllipsoidSearch:
        return EllipsoidSearch(self.system_with_gains, self.model.enlarged(self.factor), self.options)

    def run_method(self, method: Method, options: SetsOptions | None = None) -> InvariantSets:
        """Run a method whose cost grows with the caps."""
        model = self._model_within(NARROW_CAPS)
        return method(self.system_with_gains, model.enlarged(self.factor), options or self.options)

    def run_strategy(self, strategy: Callable[[Any], InvariantSets | str]) -> InvariantSets | str:
        """Run a strategy. Sets that cannot be relied on count as its failure."""
        try:
            found = strategy(self)
        except CertificateError as error:
            raise NoSetsError(f"the best candidate was lost to rounding, since {error}") from None
        if isinstance(found, InvariantSets) and not found.lasting:
            miss = f"the best sets miss invariance by up to {MARGINAL_SLACK:g} of their size"
            raise NoSetsError(f"{miss}, and that error may grow from step to step")
        return found

    def is_open(self, shape: Shape) -> bool:
        """Say whether sets of a shape may still be found."""
        return "any" not in self.failures and not (shape in self.failures and self.failures[shape].proved)

    def refusal(self) -> NoSetsError:
        """Sum up the failures."""
        first = self.failures.get("any") or self.failures.get("ellipsoid") or self.failures["polytope"]
        # An observer's bounds are not the least possible, so a proof from them says nothing of the plant.
        reason, proved = first.reason, first.proved and self.user.sensors is None
        if self.failures.keys() == {"ellipsoid", "polytope"}:
            reason, proved = f"{reason}; as for polytopes, {self.failures['polytope'].reason}", False
        if self.user.sensors is not None and not self.tube.comes_first:
            reason = f"with the observer's errors taken as a disturbance, {reason}"
        if self.factor > 1 and not first.proved:
            reason = f"with sets.disturbance_factor = {self.factor:g}, {reason}"
        if self.options.margin:
            reason, proved = f"with sets.margin = {self.options.margin:g}, {reason}", False
        return (NoSetsError if "any" in self.failures else ShapeError)(reason, proved)


class NominalSearch(Search):
    """The search for nominal sets, within limits that are tightened for a tube: see docs/theory/tube.md."""

    def __init__(self, robust: Search) -> None:
        super().__init__(robust.user, robust.options, robust.trial, robust.tube)
        self.robust = robust

    @cached_property
    def design(self) -> NominalDesign:
        assert self.tube.plant is not None
        return design_for_nominal_sets(
            self.tube.plant, augmented(self.user).rows_of(self.options.moving_limits or ())
        )

    @cached_property
    def system_with_gains(self) -> System:
        return with_gains(self.user, self.design.observer, self.design.tube)

    def refusal(self) -> NoSetsError:
        """Sum up the failures. None is a proof, since other gains might give a smaller tube."""
        error = super().refusal()
        tube = f"{self.design.verdict}, and within the tightened limits, " if self.tube.fits else ""
        return type(error)(tube + error.reason)
