"""A certified family of controlled invariant sets."""

import copy
from collections.abc import Mapping
from os import PathLike

import numpy as np
from numpy.typing import ArrayLike

from .. import values
from ..certificate import Grade, certify
from ..certificate.plant import ProvedPlant
from ..core.rays import unit_rays
from ..errors import InputError, unknown
from ..immutable import Immutable
from ..io.files import write_file
from ..io.sets_format import Contents, contents_of, document_of, text_of
from ..model.dynamics import MODEL_KEYS, derived_alike
from ..model.problem import Problem
from ..model.system import Edge, System, edges_of
from ..model.tables import first_difference, system_to_tables
from ..values import Array
from .kinds import KINDS, Region
from .laws import Law
from .stored_models import with_stored_models, with_stored_realization


class InvariantSets(Immutable):
    r"""One set for each mode and one law for each transition. It cannot exist without passing the check.

    For each transition $q \to r$, model and disturbance, the law's input keeps its limits and takes every
    state of the set $C_q$ into $C_r$. Each set lies in its mode's safe set. If the sets are not `robust`, all
    this holds for the nominal system within tightened limits, and a proved tube covers the uncertainty.

    Get one from `safehorizon.offline.compute_sets` or `load_sets`. ``sets[mode]`` is that mode's
    Ellipsoid or Polytope, in the system's own states. With delays or limits on an input's change, safety also
    depends on the past inputs: ``sets[mode]`` then holds the states that are in the set for some past
    inputs, and `contains` decides for given ones. With `rays`, ``sets[mode]`` is only the set's bounded part.

    Attributes
    ----------
    system : System
        The system that the proof is about.
    certificate : {"exact", "marginal"}
        "marginal" means that the check passed only with a relative slack of 1e-9.
    method : str
        The method that found the sets.
    robust : bool
        Whether the laws may be applied to the state itself, or with sensors to its estimate. If false, they
        steer the centre of a tube, and only a Controller or a SafetyFilter keeps the plant safe.
    rays : (count, n) array
        Directions in which the state may grow for ever, such as the gap to a faster car. Each set is
        ``sets[mode]`` plus any nonnegative combination of these rows. Most sets have none.

    Examples
    --------
    >>> import safehorizon as sh
    >>> from safehorizon.offline import compute_sets
    >>> sets = compute_sets(sh.example_problem("starter"))
    >>> sets.contains("free", [0, 2]), sets.contains("free", [4, 2])
    (True, False)
    """

    system: System
    certificate: Grade
    method: str
    robust: bool
    # Whether the slack of the certificate is shown not to grow. Without that there is no guarantee.
    lasting: bool
    # The rays and the gains that the sets are proved with.
    _plant: ProvedPlant
    # In the coordinates of the core system.
    _sets: Mapping[str, Region]
    _laws: Mapping[tuple[str, str], Law]
    _needs_slack: bool

    def __init__(
        self,
        system: System | ProvedPlant,
        sets: Mapping[str, Region],
        laws: Mapping[tuple[str, str], Law],
        method: str,
    ) -> None:
        plant = system if isinstance(system, ProvedPlant) else ProvedPlant(system)
        values.table(sets, "sets", plant.user.modes, plant.user.modes)
        core = plant.system
        self._set(robust=plant.tube is None, system=plant.user, _plant=plant)
        if len(kinds := {f"{region.kind}s" for region in sets.values()}) > 1:
            raise InputError("sets", f"mixes {' and '.join(sorted(kinds))}")
        for mode, region in sets.items():
            if region.dimension != (expected := core.modes[mode].state.dimension):
                raise InputError(
                    f"sets.{mode}", f"has {region.dimension} coordinates; the mode has {expected}"
                )
        kind = KINDS[next(iter(sets.values())).kind]
        complete = {
            (edge.source, edge.signal): kind.fitting_law(laws.get((edge.source, edge.signal)), edge)
            for edge in edges_of(core)
        }
        for mode, signal in laws.keys() - complete.keys():
            raise InputError("laws", f"the system has no transition from {mode!r} with signal {signal!r}")
        ordered = {mode: sets[mode] for mode in plant.user.modes}
        verdict = certify(plant, ordered, complete)
        grade = verdict.grade if verdict.exact_rays else "marginal"
        self._set(certificate=grade, lasting=verdict.lasting, method=method)
        self._set(_sets=verdict.sets, _laws=verdict.laws, _needs_slack=verdict.grade == "marginal")

    def __getitem__(self, mode: str) -> Region:
        region, own = self._sets[mode], self.system.modes[mode]
        if region.dimension == own.state.dimension:
            return region
        law = self._laws[mode, own.nominal]
        projected: Region = KINDS[region.kind].projection(region, law, own.state.dimension)
        return projected

    def contains(self, mode: str, state: ArrayLike, previous_input: ArrayLike = 0.0) -> bool:
        """Tell whether a state is in a mode's set, if `previous_input` was chosen at every earlier step."""
        if not isinstance(mode, str) or mode not in self._sets:
            raise InputError("mode", unknown("mode", mode, self._sets))
        own = values.vector(state, "state", self.system.modes[mode].state.dimension)
        plant, region = self._plant, self._sets[mode]
        point, kind = plant.initial(own, previous_input), KINDS[region.kind]
        if len(plant.rays) and not region.contains(point):
            (center, rows), rays = kind.center_and_rows(region), plant.core_rays.T
            point = point - rays @ kind.deepest_offsets(rows @ (point - center), rows @ rays)
        return region.contains(point)

    @property
    def rays(self) -> Array:
        """The directions in which the sets have no end, one a row."""
        return unit_rays(self._plant.rays)

    @property
    def mean_size(self) -> float:
        """The mean over the modes of each set's `size`."""
        return float(np.mean([self[mode].size for mode in self._sets]))

    def save(self, path: str | PathLike[str]) -> None:
        """Write a sets file. An existing file is replaced only once the new one is whole."""
        text = text_of(Contents(self._plant, self._sets, self._laws, self.method), self.certificate)
        # The check runs on the text itself, so what is proved is what a reader will get.
        InvariantSets(*contents_of(document_of(text)))
        write_file(path, text)


def plant_of(sets: InvariantSets) -> ProvedPlant:
    """Return the core system with the rays, the observer and the tube that the sets hold for."""
    return sets._plant


def region_of(sets: InvariantSets, mode: str) -> Region:
    """Return a mode's set as it is proved: in the coordinates of the core system."""
    return sets._sets[mode]


def needs_slack(sets: InvariantSets) -> bool:
    """Tell whether the bounded sets passed the check only with the marginal slack."""
    return sets._needs_slack


def law_of(sets: InvariantSets, edge: Edge) -> Law:
    return sets._laws[edge.source, edge.signal]


def extended(sets: InvariantSets, rays: Array) -> InvariantSets:
    """Return the sets extended along further rays, and proved again. The laws and gains leave those idle."""
    own, count = sets._plant, len(rays)
    if gains := own.tube_gains:
        feedback, feedforward = (np.pad(gain, ((0, count), (0, 0))) for gain in gains[:2])
        gains = gains._replace(feedback=feedback, feedforward=feedforward)
    plant = ProvedPlant(sets.system, np.vstack([own.rays, rays]), own.observer_choices, gains)
    kind, states = KINDS[next(iter(sets._sets.values())).kind], len(own.core.states)
    laws = {key: kind.with_idle_inputs(law, states, count) for key, law in sets._laws.items()}
    return InvariantSets(plant, sets._sets, laws, sets.method)


def sets_for(sets: InvariantSets, system: System) -> InvariantSets:
    """Return the sets as proved for `system`, refusing sets that were computed for another.

    They keep their observer, their tube and their rays. The result's `system` has the stored models.
    """
    if not isinstance(sets, InvariantSets):
        raise InputError(
            "sets", f"expected InvariantSets, got {values.brief(sets)}; read a file with load_sets"
        )
    if system is sets.system:
        return sets
    system, own = with_stored_models(system, sets.system), sets._plant
    same = first_difference(system, sets.system) is None
    # What still differs by rounding, as matrices from the user's own program may, is proved again.
    compared = system if same else with_stored_realization(system, sets.system)
    if not same and (key := first_difference(compared, sets.system, tolerance=1e-11)):
        raise InputError(
            "sets",
            f"were computed for another system: they differ at {_worded(key, system)}; compute them again",
        )
    if own.observer or own.tube or len(own.rays):
        # Their proofs take the transitions in order, and are too slow to repeat for nothing.
        same = same and system_to_tables(system) == system_to_tables(sets.system)
        if same and _declared_alike(system, sets.system):
            return sets
    plant = ProvedPlant(system, own.rays, own.observer_choices, own.tube_gains)
    if not (same and set(system.transitions) == set(sets.system.transitions)):
        return InvariantSets(plant, sets._sets, sets._laws, sets.method)
    # Names, units and the declaration may still differ, and no proof rests on them.
    relabelled = copy.copy(sets)
    relabelled._set(system=system, _plant=plant)
    return relabelled


def _declared_alike(ours: System, theirs: System) -> bool:
    """Tell whether a system with the same tables has the same waiting modes and declarations too."""
    return ours.graph.waiting == theirs.graph.waiting and all(
        derived_alike(own, theirs.dynamics[name]) == derived_alike(own, own)
        for name, own in ours.dynamics.items()
    )


def _worded(key: str, system: System) -> str:
    """Word the key of a difference. The user did not write derived matrices, nor count derived models."""
    for name, own in system.dynamics.items():
        nominal, models = own.given_by
        if key.startswith(place := f"dynamics.{name}.models[") and (own.family or models):
            return place[:-1] + (f" (from {models})" if models else "")
        if nominal and key.removeprefix(f"dynamics.{name}.") in MODEL_KEYS:
            return f"{key} (from {nominal})"
    return system.graph.explained(key)


def problem_for(sets: InvariantSets | None, problem: Problem) -> Problem:
    """Return the problem with the vertex models that the sets are proved for, for a simulation to draw on."""
    if not isinstance(sets, InvariantSets) or not any(own.family for own in problem.system.dynamics.values()):
        return problem
    system, changed = with_stored_models(problem.system, sets.system), copy.copy(problem)
    changed._set(system=system)
    if problem.plant is problem.system:
        changed._set(plant=system, scenario=problem.scenario and problem.scenario.on_models_of(system))
    return changed
