"""What the strategies share while they look for robust sets, or for nominal ones."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, Literal

import numpy as np

from ..certificate.plant import ProvedPlant
from ..certificate.tube.joint_system import uncertain_plant
from ..core.augmentation import Augmentation
from ..errors import CertificateError, NoSetsError
from ..model.options import SetsOptions
from ..model.system import edges_of
from ..sets.invariant import InvariantSets
from ..tolerances import MARGINAL_SLACK
from .caps import NARROW_CAPS, WIDE_CAPS, CapSizes
from .ellipsoid.method import EllipsoidSearch
from .equilibria import Equilibria, equilibria_of
from .gains.observer import observed_plant
from .gains.tube import NominalDesign, design_for_nominal_sets
from .model import Model, model_of

# With more states, polytopes have too many facets to be tried unasked.
MOST_STATES_FOR_POLYTOPES = 6
# A start near a limit must cross the tube within the horizon to reach a nominal set. Where that takes more
# steps than a usual horizon has, robust sets accept more starts.
_MOST_STEPS_ACROSS_A_TUBE = 20
# In scales, a tube this thin is only its allowance for rounding.
_ROUNDED_WIDTH = 1e-6
# The sets that a failure speaks of.
Shape = Literal["ellipsoid", "polytope", "any"]
Method = Callable[[ProvedPlant, Model, SetsOptions], InvariantSets]


class ShapeError(NoSetsError):
    """A failure that concerns one shape of sets, so that another method may succeed."""


class TubeProspect:
    """What both searches know of a tube for the plant."""

    def __init__(self, own: Augmentation, options: SetsOptions) -> None:
        # The plant as a tube sees it. It is None if it can have no tube, or the options ask for robust sets.
        user, self.plant = own.user, None
        if options.method != "paper" and (options.disturbance_factor or 1.0) == 1:
            self.plant = uncertain_plant(own, own.sensed_plant(feeds_forward=True))
        edges = edges_of(user)
        measured = user.sensors is not None or any(edge.measured.any() for edge in edges)
        # An observer's errors, and a feedforward, suit only a tube.
        self.needed = self.plant is not None and measured
        # Nominal sets shrink to a point, so a plan comes nearer to a limit than with robust ones. Vertex
        # models are better served by the tube that grows with the plan.
        one_model = all(len(edge.models) == 1 for edge in edges)
        self.preferred = self.plant is not None and one_model and options.disturbance_factor is None
        # Whether a tube was found that fits within the limits.
        self.fits = False


class Search:
    """The search for robust sets, which hold under the uncertainty by themselves.

    A `trial` only asks whether a variant of a failed problem has sets, so it does less work.
    """

    def __init__(
        self, augmentation: Augmentation, options: SetsOptions, trial: bool, tube: TubeProspect
    ) -> None:
        self.augmentation, self.options, self.trial, self.tube = augmentation, options, trial, tube
        self.user, self.states = augmentation.user, len(augmentation.core.states)
        self.failures: dict[Shape, NoSetsError] = {}
        # The warnings that go with the sets.
        self.notes: list[str] = []
        self.factor = options.disturbance_factor or 1.0

    @cached_property
    def plant(self) -> ProvedPlant:
        """The plant with the gains that go with these sets."""
        return observed_plant(self.augmentation)

    @cached_property
    def model(self) -> Model:
        return self._model_within(WIDE_CAPS)

    def _model_within(self, caps: CapSizes) -> Model:
        rays = len(self.augmentation.rays)
        model = model_of(self.plant.system, self.options.weights, self.options.contain, caps, rays)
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
        return EllipsoidSearch(self.plant, self.model.enlarged(self.factor), self.options)

    def run_method(self, method: Method, options: SetsOptions | None = None) -> InvariantSets:
        """Run a method whose cost grows with the caps."""
        model = self._model_within(NARROW_CAPS)
        return method(self.plant, model.enlarged(self.factor), options or self.options)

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
        if self.user.sensors is not None and not self.tube.needed:
            reason = f"with the observer's errors taken as a disturbance, {reason}"
        if self.factor > 1 and not first.proved:
            reason = f"with sets.disturbance_factor = {self.factor:g}, {reason}"
        if self.options.margin:
            reason, proved = f"with sets.margin = {self.options.margin:g}, {reason}", False
        return (NoSetsError if "any" in self.failures else ShapeError)(reason, proved)


class NominalSearch(Search):
    """The search for nominal sets, within limits that are tightened for a tube: see docs/theory/tube.md."""

    def __init__(self, robust: Search) -> None:
        super().__init__(robust.augmentation, robust.options, robust.trial, robust.tube)
        self.robust = robust

    @cached_property
    def design(self) -> NominalDesign:
        assert self.tube.plant is not None
        moving = self.augmentation.rows_of(self.options.moving_limits or ())
        return design_for_nominal_sets(self.tube.plant, moving)

    @cached_property
    def plant(self) -> ProvedPlant:
        return ProvedPlant(self.user, self.augmentation.rays, self.design.observer, self.design.tube)

    @cached_property
    def has_narrow_tube(self) -> bool:
        """Whether the inputs can soon take a start from any limit on the state to behind its tightening."""
        tube = self.plant.tube
        assert tube is not None
        plant = tube.plant
        H = np.unique(np.vstack([mode.state.H for mode in plant.with_user_limits.modes.values()]), axis=0)
        reach, carried = np.zeros(len(H)), H * plant.state_scale
        for _ in range(_MOST_STEPS_ACROSS_A_TUBE):
            reach, carried = reach + np.abs(carried @ plant.B) @ plant.free_inputs, carried @ plant.A
        widths = tube.largest(np.pad(H, ((0, 0), (0, plant.m))))
        return bool((widths <= reach + _ROUNDED_WIDTH * np.abs(H) @ plant.state_scale).all())

    def refusal(self) -> NoSetsError:
        """Sum up the failures. None is a proof, since other gains might give a smaller tube."""
        error = super().refusal()
        tube = f"{self.design.verdict}, and within the tightened limits, " if self.tube.fits else ""
        return type(error)(tube + error.reason)
