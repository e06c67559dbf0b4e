"""Which of the user's keys leaves no sets, found by searching again with that key relaxed."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from ...geometry.polytope import Polytope
from ...model.dynamics import Dynamics, with_measured
from ...model.system import System

# Failed searches are the slow ones, so naming the key at fault stops after this many.
_FAILED_TRIALS = 3
# A search with sensors also designs an observer, and counts as this many.
_TRIALS_PER_OBSERVER = 2

Changes = dict[str, Any]
# Takes a variant of the system, and its name for the log.
HasSets = Callable[[System, str], bool]


class Relaxation(NamedTuple):
    """Changes that ask less of the sets, and what to say if they suffice. `narrower` ones change less."""

    key: str
    changes: Changes
    advice: str
    narrower: Sequence["Relaxation"] = ()


def key_at_fault(system: System, has_sets: HasSets) -> str:
    """Name the narrowest relaxation that has sets, with advice; or return an empty text.

    If one has no sets, those narrower than it are not tried. Searches that fail share a budget.
    """
    budget = _FAILED_TRIALS

    def narrowest(relaxations: Sequence[Relaxation]) -> str:
        nonlocal budget
        for key, changes, advice, narrower in relaxations:
            variant = _changed(system, changes)
            if budget > 0 and has_sets(variant, f"{key} relaxed"):
                return narrowest(narrower) or f"{key}: {advice}"
            budget -= 1 if variant.sensors is None else _TRIALS_PER_OBSERVER
        return ""

    parts = list(_relaxations(system))
    if len(parts) > 1:
        changes = {name: value for part in parts for name, value in part.changes.items()}
        advice = "there are sets without all of these; relax them only as far as the real plant allows"
        parts = [Relaxation(" and ".join(part.key for part in parts), changes, advice, parts)]
    return narrowest(parts)


def advice_to_measure(system: System, has_sets: HasSets) -> str:
    """Say what declaring a forecast disturbance as measured would do, as the end of a message."""
    unmeasured = [name for name, dynamics in system.dynamics.items() if not all(dynamics.measured)]
    if not unmeasured:
        return ""
    measured = {name: with_measured(own, bool(own.G.size)) for name, own in system.dynamics.items()}
    key = f"dynamics.{unmeasured[0]}.disturbance.measured = true"
    if not has_sets(_changed(system, {"dynamics": measured}), key):
        return f". The sets cannot count on a forecast, and none were found with {key} either"
    return (
        f". The sets cannot count on a forecast, which may end. There are sets with {key}"
        f"{' in all dynamics' if unmeasured[1:] else ''}; set that only if the present disturbance "
        "is known before every input, for ever"
    )


def _relaxations(system: System) -> Iterator[Relaxation]:
    # The sensors come first, since a search without them is the quickest.
    if system.sensors is not None:
        advice = (
            "there are sets if the state is known, but none were found with these sensors even without "
            "noise; list more only if the real plant has those sensors"
        )
        yield Relaxation(
            "sensors.measured", {"sensors": None}, advice, _exact_sensors(system.sensors._asdict())
        )
    if steps := max(system.input_delay, default=0):
        advice = f"there are sets without this delay of {steps} step{'s' if steps > 1 else ''}"
        advice += "; shorten it only if the real input acts that soon"
        yield Relaxation("system.input_delay", {"input_delay": 0}, advice)
    if limited := [name for name, mode in system.modes.items() if len(mode.input_change.h)]:
        modes = {name: replace(mode, input_change=Polytope()) for name, mode in system.modes.items()}
        never_constant = [name for name in limited if (system.modes[name].input_change.h < 0).any()]
        advice = "it excludes 0, so the input can never be constant, and " if never_constant else ""
        advice += "there are sets without rate limits; widen them only if the real actuator allows it"
        yield Relaxation(f"modes.{(never_constant or limited)[0]}.input_change", {"modes": modes}, advice)
    if uncertain := [name for name, dynamics in system.dynamics.items() if dynamics.models]:
        nominal = {name: _nominal(dynamics) for name, dynamics in system.dynamics.items()}
        advice = (
            "there are sets for the nominal model alone; bring the vertex models closer only if the real "
            "plant is known to lie among them"
        )
        yield Relaxation(f"dynamics.{uncertain[0]}.models", {"dynamics": nominal}, advice)


def _exact_sensors(sensors: Changes) -> Sequence[Relaxation]:
    def at_zero(keys: Sequence[str], subject: str, narrower: Sequence[Relaxation] = ()) -> Relaxation:
        advice = f"there are sets at 0; lower {subject} only if the real error is known to stay that small"
        named = " and ".join(f"sensors.{key}" for key in keys)
        return Relaxation(named, {"sensors": sensors | dict.fromkeys(keys, 0.0)}, advice, narrower)

    given = [key for key in ("noise", "start_error") if sensors[key].any()]
    each = [at_zero([key], "it") for key in given]
    return [at_zero(given, "both", each)] if len(given) > 1 else each


def _nominal(dynamics: Dynamics) -> Dynamics:
    noise: Changes = {"G": dynamics.G, "disturbance": dynamics.disturbance} if dynamics.G.size else {}
    B = dynamics.B if dynamics.B.size else None
    return Dynamics(dynamics.A, B, dynamics.c, E=dynamics.E, measured=dynamics.measured, **noise)


def _changed(system: System, changes: Changes) -> System:
    keys = ("dynamics", "modes", "transitions", "dt", "states", "inputs", "outputs", "input_delay", "sensors")
    return System(**{key: getattr(system, key) for key in keys} | changes)
