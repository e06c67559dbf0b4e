"""A system together with the settings of every stage."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

from .. import values
from ..errors import InputError
from ..immutable import Immutable
from .cost import variable_names
from .options import ControllerOptions, SetsOptions, updated
from .scenario import Scenario
from .system import System, edges_of
from .tables import first_difference
from .uncertainty.membership import covers


class Problem(Immutable):
    """What a problem file holds. The dicts take the keys of the tables of the same name.

    Parameters
    ----------
    system : System
        The model and its limits.
    sets : dict, optional
        Settings of the offline search.
    controller : dict, optional
        Settings of the controller.
    scenario : dict, optional
        What a simulation runs.
    plant : System, optional
        What a simulation drives, where that differs from the model. It needs the same modes, signals
        and dimensions.

    Attributes
    ----------
    system, plant : System
        The model, and what a simulation drives.

    Examples
    --------
    >>> import safehorizon as sh
    >>> scenario = {"start": [0, 10, 10], "duration": 60}
    >>> problem = sh.Problem(sh.truck(), controller={"horizon": 8}, scenario=scenario)
    >>> problem.system.states
    ('d1', 'v0', 'v1')
    """

    system: System
    plant: System
    # The rest is for the package's own stages, and may change.
    sets: SetsOptions
    controller: ControllerOptions
    scenario: Scenario | None
    # The file it came from, for messages, and that file's tables, for variations of it.
    file: str
    document: Mapping[str, Any] | None

    def __init__(
        self,
        system: System,
        *,
        sets: Mapping[str, Any] | None = None,
        controller: Mapping[str, Any] | None = None,
        scenario: Mapping[str, Any] | None = None,
        plant: System | None = None,
    ) -> None:
        for key, given in (("system", system), ("plant", plant or system)):
            if not isinstance(given, System):
                raise InputError(key, f"expected a System, got {values.brief(given)}")
        if plant is not None and _outline(plant) != _outline(system):
            raise InputError("plant", "must have the model's period, modes, signals and dimensions")
        self._set(
            system=system,
            plant=plant or system,
            sets=updated(SetsOptions(), {} if sets is None else sets, "sets").checked(system),
            controller=updated(
                ControllerOptions(), {} if controller is None else controller, "controller"
            ).checked(system),
            scenario=None if scenario is None else Scenario(plant or system, scenario, system),
            file="",
            document=None,
        )
        self._set(controller=_for_scenario(self.controller, self))

    def with_source(self, file: str, document: Mapping[str, Any]) -> Self:
        """Return a copy that remembers the file and the tables it was read from."""
        problem = copy.copy(self)
        problem._set(file=file, document=document)
        return problem

    def __repr__(self) -> str:
        return f"Problem(system={self.system!r}, plant={self.plant!r})"


def _outline(system: System) -> tuple[float, list[tuple[Any, ...]]]:
    return system.dt, [(e.source, e.signal, e.target, e.A.shape, e.B.shape) for e in edges_of(system)]


def as_problem(source: Problem | System) -> Problem:
    if isinstance(source, Problem):
        return source
    if not isinstance(source, System):
        hint = (
            "; read a file with load_problem" if isinstance(source, str) or hasattr(source, "suffix") else ""
        )
        raise InputError("problem", f"expected a Problem or a System, got {values.brief(source)}{hint}")
    return Problem(source)


def file_of(problem: Problem) -> str:
    return problem.file


def sets_options(problem: Problem, changes: Mapping[str, Any]) -> SetsOptions:
    return updated(problem.sets, changes, "sets").checked(problem.system)


def controller_options(problem: Problem, changes: Mapping[str, Any]) -> ControllerOptions:
    return _for_scenario(updated(problem.controller, changes, "controller").checked(problem.system), problem)


def with_controller(problem: Problem, changes: Mapping[str, Any]) -> Problem:
    """Return a copy with some keys of the ``[controller]`` table changed."""
    changed = copy.copy(problem)
    changed._set(controller=controller_options(problem, changes))
    return changed


def _for_scenario(options: ControllerOptions, problem: Problem) -> ControllerOptions:
    """Declare the limits that the scenario moves, beside those that the options do, and its prices."""
    if (scenario := problem.scenario) is None:
        return options
    moving = {*options.moving_limits, *scenario.moving_limits}
    return replace(
        options,
        moving_limits=tuple(name for name in variable_names(problem.system) if name in moving),
        half_spaces=max(options.half_spaces, scenario.half_spaces),
        cost=options.cost or _cost_of(scenario),
    )


def _cost_of(scenario: Scenario) -> dict[str, float]:
    """The cost where none is given. Prices are a linear term, so only a reference then brings weights."""
    if not scenario.schedule.price:
        return {}
    tracks = scenario.references or scenario.output_references or scenario.schedule.reference
    return {"state_reference" if tracks else "input_linear": 0.0}


def plant_caveat(problem: Problem) -> str:
    """Return a warning if the plant is none of those that the sets are proved for."""
    model, plant = problem.system, problem.plant
    if plant is model:
        return ""
    shared = model.dynamics.keys() & plant.dynamics.keys()
    inside = {name for name in shared if covers(model.dynamics[name], plant.dynamics[name])}
    ours, theirs = model.sensors, plant.sensors
    # The controller says what is measured. The plant's own sensors matter only if they are worse.
    worse = ours and theirs and (ours.measured != theirs.measured or (theirs.noise > ours.noise).any())
    if not worse and len(plant.outputs.names) == len(model.outputs.names):
        plant = copy.copy(plant)
        plant._set(
            sensors=ours, states=model.states, outputs=plant.outputs._replace(names=model.outputs.names)
        )
    key = first_difference(model, plant, ignored=inside)
    return f"The plant differs from the model (at {key}), so the guarantee does not apply." if key else ""


def scenario_of(problem: Problem) -> Scenario:
    if problem.scenario is None:
        raise InputError("scenario", "is missing; a simulation needs its start and duration", problem.file)
    return problem.scenario
