"""The core system under given gains: its observer, its tube, and the system that sets are invariant for."""

from functools import cached_property

from ..core.augmentation import Augmentation
from ..errors import InputError
from ..model.system import System, rebuilt
from ..sets.gains import ObserverChoices, TubeGains
from ..values import Array
from .observer.estimate_system import estimate_dynamics, estimate_modes
from .observer.observer import Observer
from .tube.joint_system import uncertain_plant
from .tube.tube import Tube


class ProvedPlant(Augmentation):
    """An augmentation with gains. Each bound is proved when it is first read, and none is searched for."""

    # With sensors.
    observer_choices: ObserverChoices | None
    # For nominal sets, which rely on the tube to be safe.
    tube_gains: TubeGains | None

    def __init__(
        self,
        user: System,
        rays: Array | None = None,
        observer: ObserverChoices | None = None,
        tube: TubeGains | None = None,
    ) -> None:
        if user.sensors is not None and observer is None:
            raise InputError("observer", "is missing, and a system with sensors needs one")
        super().__init__(user, rays)
        self._set(observer_choices=observer, tube_gains=tube)

    @cached_property
    def system(self) -> System:
        """The system that sets are invariant for."""
        if self.tube:
            return self.tube.nominal_system()
        if self.observer is None:
            return self.core
        modes, lack = estimate_modes(self.observer)
        if lack:
            raise InputError("observer", f"leaves no margin: {lack}")
        return rebuilt(self.estimated, modes=modes)

    @cached_property
    def estimated(self) -> System:
        """The core with the dynamics that a step sees: the estimate's where there are sensors."""
        return estimate_dynamics(self.observer) if self.observer else self.core

    @cached_property
    def observer(self) -> Observer | None:
        sensed = self.sensed_plant(feeds_forward=self.tube_gains is not None)
        return Observer(sensed, self.observer_choices) if sensed and self.observer_choices else None

    @cached_property
    def tube(self) -> Tube | None:
        if self.tube_gains is None:
            return None
        if (plant := uncertain_plant(self, self.observer.plant if self.observer else None)) is None:
            raise InputError("tube", "is given, but needs uncertainty and transitions that share A and B")
        return Tube(plant, self.tube_gains, self.observer)
