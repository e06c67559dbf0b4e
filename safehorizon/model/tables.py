"""A System as the tables that problem files and sets files share, in both directions."""

from collections.abc import Container, Mapping
from typing import Any

import numpy as np

from .. import limits, values
from ..errors import InputError, located
from ..geometry.polyhedra import split_bounds
from ..geometry.polytope import Polytope
from .dynamics import MODEL_KEYS, Dynamics, derived_alike, disturbance_box
from .system import Mode, System, Transition

SYSTEM_TABLES = ("system", "dynamics", "modes", "transitions")
# These may also stand beside a built-in plant.
READING_TABLES = ("outputs", "sensors")
_MODE_LIMITS = ("state", "input", "output", "input_change")
_TRANSITION_KEYS = ("from", "to", "signal", "dynamics", "notice")
_DYNAMICS_KEYS = ("A", "B", "c", "E", "G", "disturbance", "continuous", "models")


def system_settings(document: Mapping[str, Any]) -> dict[str, Any]:
    """Return the ``[system]`` table with the outputs and the sensors, as keyword arguments of System."""
    known = ("dt", "states", "inputs", "units", "input_delay", "display")
    settings = values.table(document.get("system", {}), "system", known)
    return settings | {key: document[key] for key in READING_TABLES if key in document}


def system_from_tables(document: Mapping[str, Any], alternative: str = "") -> System:
    """`alternative` ends the message for a missing table."""
    settings = system_settings(document)
    for key in ("dynamics", "modes"):
        if key not in document:
            raise InputError(key, f"is missing; add a [{key}.NAME] table{alternative}")
    dynamics, modes, transitions = {}, {}, []
    for name, entry in _named_tables(document["dynamics"], "dynamics", _DYNAMICS_KEYS).items():
        with located(f"dynamics.{name}"):
            given = values.table(entry, "", _DYNAMICS_KEYS, ("A",))
            if "disturbance" in given:
                box = values.table(given["disturbance"], "disturbance", ("lower", "upper", "measured"))
                given["measured"] = box.pop("measured", False)
                given["disturbance"] = _polytope(box, "disturbance")
            for number, model in enumerate(values.sequence(given.get("models", ()), "models"), 1):
                values.table(model, f"models[{number}]")
            dynamics[name] = Dynamics(**given)
    for name, entry in _named_tables(document["modes"], "modes", _MODE_LIMITS).items():
        with located(f"modes.{name}"):
            required = () if isinstance(entry, Mapping) and "output" in entry else ("state",)
            given = values.table(entry, "", (*_MODE_LIMITS, "nominal", "dwell"), required)
            state, allowed, output = (_polytope(given.get(key, {}), key) for key in _MODE_LIMITS[:3])
            change = _polytope(given.get("input_change", {}), "input_change", ("lower", "upper"))
            others = {key: given[key] for key in given.keys() - _MODE_LIMITS}
            modes[name] = Mode(state, allowed, output=output, input_change=change, **others)
    listed = document.get("transitions", [])
    if isinstance(listed, Mapping):
        raise InputError("transitions", "is one table; write [[transitions]], with double brackets")
    for number, entry in enumerate(values.sequence(listed, "transitions"), 1):
        given = values.table(entry, f"transitions[{number}]", _TRANSITION_KEYS, ("from", "to"))
        transitions.append(Transition(given.pop("from"), given.pop("to"), **given))
    return System(dynamics, modes, transitions, **settings)


def _named_tables(value: Any, key: str, inner_keys: tuple[str, ...]) -> dict[str, Any]:
    tables = values.table(value, key)
    for name, entry in tables.items():
        if name in inner_keys and not (isinstance(entry, Mapping) and entry.keys() & set(inner_keys)):
            raise InputError(key, f"needs a name: write [{key}.NAME] above {name}")
    return tables


def _polytope(value: Any, key: str, known: tuple[str, ...] = ("lower", "upper", "H", "h")) -> Polytope:
    with located(key):
        return Polytope(**values.table(value, "", known))


def system_to_tables(system: System) -> dict[str, Any]:
    """Return plain lists and finite floats that `system_from_tables` turns into the same system.

    Notice and dwell are written out, so that a sets file lists every mode that its proof is about.
    """
    labels: dict[str, Any] = {
        "states": list(system.states),
        "inputs": list(system.inputs),
        "units": dict(system.units),
    }
    if system.display.table:
        labels["display"] = {name: dict(entry) for name, entry in system.display.table.items()}
    delay = {"input_delay": list(system.input_delay)} if any(system.input_delay) else {}
    tables = {
        "system": {"dt": system.dt} | labels | delay,
        "dynamics": {name: _dynamics_table(dynamics) for name, dynamics in system.dynamics.items()},
        "modes": {name: _mode_table(mode) for name, mode in system.modes.items()},
        "transitions": [
            {"from": t.source, "to": t.target, "signal": t.signal, "dynamics": t.dynamics}
            for t in system.transitions
        ],
    }
    for key, part in (("outputs", system.outputs), ("sensors", system.sensors)):
        if part and part[0]:
            tables[key] = {name: np.asarray(value).tolist() for name, value in part._asdict().items()}
    return tables


def _mode_table(mode: Mode) -> dict[str, Any]:
    table = {"state": _rows_table(mode.state), "input": _rows_table(mode.input), "nominal": mode.nominal}
    if len(mode.output.h):
        table["output"] = _rows_table(mode.output)
    if len(mode.input_change.h):
        lower, upper = np.clip(split_bounds(mode.input_change)[:2], -limits.NO_BOUND, limits.NO_BOUND)
        table["input_change"] = {"lower": lower.tolist(), "upper": upper.tolist()}
    return table


def _dynamics_table(dynamics: Dynamics) -> dict[str, Any]:
    arrays = {key: getattr(dynamics, key) for key in ("A", "B", "c", "E", "G")}
    table = {key: array.tolist() for key, array in arrays.items() if array is not None and array.size}
    if dynamics.G.size:
        lower, upper = disturbance_box(dynamics)
        table["disturbance"] = {"lower": lower.tolist(), "upper": upper.tolist()}
        if any(dynamics.measured):
            table["disturbance"]["measured"] = list(dynamics.measured)
    if dynamics.models:
        tables = map(_dynamics_table, dynamics.models)
        table["models"] = [{key: own[key] for key in MODEL_KEYS if key in own} for own in tables]
    return table


def _rows_table(polytope: Polytope) -> dict[str, Any]:
    return {"H": polytope.H.tolist(), "h": polytope.h.tolist()} if polytope.H.size else {}


def first_difference(
    ours: System, theirs: System, tolerance: float = 0.0, *, ignored: Container[str] = ()
) -> str | None:
    """Return the first key that a proof rests on at which two systems differ, `ignored` dynamics aside.

    Matrices that both derived from the same declaration are the same, though one may have a sets file's.
    """
    shared = ours.dynamics.keys() & theirs.dynamics.keys()
    alike = {name: derived_alike(ours.dynamics[name], theirs.dynamics[name]) for name in shared}

    def essentials(system: System) -> dict[str, Any]:
        tables = system_to_tables(system)
        for name, mode in system.modes.items():
            del tables["modes"][name]["nominal"]
            tables["modes"][name]["joint"] = _rows_table(mode.joint)
        for name, table in tables["dynamics"].items():
            for key in alike.get(name, ()):
                table.pop(key, None)
            table |= {f"models[{i}]": model for i, model in enumerate(table.pop("models", ()), 1)}
        tables.get("outputs", {}).pop("names", None)
        if system.sensors:
            # By position, since names may change.
            names = system.states + system.outputs.names
            tables["sensors"]["measured"] = tuple(map(names.index, system.sensors.measured))
        return {
            "modes": tables["modes"],
            "transitions": {f"{t['from']}.{t['signal']}": t for t in tables["transitions"]},
            "dynamics": {name: table for name, table in tables["dynamics"].items() if name not in ignored},
            "system": {"input_delay": system.input_delay},
        } | {key: tables[key] for key in READING_TABLES if key in tables}

    def compare(a: Any, b: Any, key: str) -> str | None:
        if isinstance(a, dict):
            prefix = f"{key}." if key else ""
            for name in (*a, *b):
                if name not in a or name not in b:
                    return prefix + str(name)
                if found := compare(a[name], b[name], prefix + name):
                    return found
            return None
        if isinstance(a, list) and tolerance and not key.endswith(".measured") and np.shape(a) == np.shape(b):
            sizes = np.abs(a)
            scale = sizes[sizes < limits.NO_BOUND].max(initial=0.0)
            return None if (np.abs(np.subtract(a, b)) <= tolerance * scale).all() else key
        return None if a == b else key

    return None if ours is theirs else compare(essentials(ours), essentials(theirs), "")
