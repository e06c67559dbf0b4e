"""The text of a sets file: versioned JSON that carries its system. Nothing here is proved."""

import hashlib
import json
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from .. import values
from ..certificate.plant import ProvedPlant
from ..core.rays import checked_rays
from ..errors import InputError, located
from ..model.tables import READING_TABLES, SYSTEM_TABLES, system_from_tables, system_to_tables
from ..sets.gains import ObserverChoices, TubeGains
from ..sets.kinds import KINDS, Region
from ..sets.laws import Law

FORMAT = "safehorizon-sets"
VERSION = 4
_KEYS = ("format", "version", "method", "certificate", "system", "sets", "laws", "checksum")


class Contents(NamedTuple):
    """What a sets file holds, as the arguments of InvariantSets. Laws go by mode and signal."""

    plant: ProvedPlant
    sets: Mapping[str, Region]
    laws: Mapping[tuple[str, str], Law]
    method: str


def text_of(contents: Contents, certificate: str) -> str:
    def lists(item: object, fields: Iterable[str]) -> dict[str, Any]:
        return {key: getattr(item, key).tolist() for key in fields}

    plant, sets, laws, method = contents
    tables, listed = system_to_tables(plant.user), []
    for (mode, signal), law in laws.items():
        kind = KINDS[sets[mode].kind]
        used = [key for key in kind.optional_law_fields if getattr(law, key).size]
        if any((entry := lists(law, (*kind.law_fields, *used))).values()):
            listed.append({"from": mode, "signal": signal} | entry)
    document = {
        "format": FORMAT,
        "version": VERSION,
        "method": method,
        "certificate": certificate,
        "system": tables,
        **({"rays": plant.rays.tolist()} if len(plant.rays) else {}),
        **({"observer": plant.observer_choices.table()} if plant.observer_choices else {}),
        **({"tube": plant.tube_gains.table()} if plant.tube_gains else {}),
        "sets": {q: {"kind": C.kind} | lists(C, KINDS[C.kind].region_fields) for q, C in sets.items()},
        "laws": listed,
    }
    return _layout(document | {"checksum": _checksum(document)}) + "\n"


def document_of(text: str) -> Any:
    try:
        return json.loads(text, object_pairs_hook=_without_repeats)
    except json.JSONDecodeError as error:
        where = f"{error.msg.removesuffix(' at')} at line {error.lineno}"
        raise InputError("", f"is cut short or is not a JSON sets file ({where})") from None
    except InputError:
        raise
    except (ValueError, RecursionError):
        raise InputError("", "is not a sets file: it is nested too deeply or holds a huge number") from None


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in pairs:
        if key in table:
            raise InputError(key, "appears twice")
        table[key] = value
    return table


def contents_of(document: Any) -> Contents:
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise InputError("format", f"is not {FORMAT!r}, so this is not a sets file")
    version = values.integer(document.get("version"), "version", 1)
    if version > VERSION:
        raise InputError(
            "version", f"is {version}, newer than this release reads ({VERSION}); upgrade safehorizon"
        )
    values.table(document, "", (*_KEYS, "rays", "observer", "tube"), _KEYS)
    with located("system"):
        system = system_from_tables(values.table(document["system"], "", SYSTEM_TABLES + READING_TABLES))
    rays = checked_rays(system, document["rays"]) if "rays" in document else None
    observer = tube = None
    if "observer" in document:
        with located("observer"):
            observer = ObserverChoices.of(system, document["observer"])
    if "tube" in document:
        with located("tube"):
            tube = TubeGains.of(system, document["tube"], 0 if rays is None else len(rays))
            # Versions 3 and 4 may list gains beside robust sets, which do not rest on them.
            tube = tube if values.flag(document["tube"]["nominal"], "nominal") else None
    plant = ProvedPlant(system, rays, observer, tube)
    regions = {mode: _region(entry, mode) for mode, entry in values.table(document["sets"], "sets").items()}
    laws: dict[tuple[str, str], Law] = {}
    for number, entry in enumerate(values.sequence(document["laws"], "laws"), 1):
        key, law = _law(entry, number)
        if laws.setdefault(key, law) is not law:
            raise InputError(f"laws[{number}]", f"is a second law from {key[0]!r} with signal {key[1]!r}")
    return Contents(plant, regions, laws, values.name(document["method"], "method"))


def check_unedited(document: Mapping[str, Any]) -> None:
    try:
        intact = document["checksum"] == _checksum(
            {key: document[key] for key in document.keys() - {"checksum"}}
        )
    except (OverflowError, RecursionError):
        intact = False
    if not intact:
        raise InputError(
            "checksum", "does not match: the file was edited after it was saved; compute it again"
        )


def _region(entry: Any, mode: str) -> Region:
    with located(f"sets.{mode}"):
        given = values.table(entry, "", required=("kind",))
        kind = KINDS[values.choice(given.pop("kind"), "kind", KINDS, "kind")]
        region: Region = kind.region(**values.table(given, "", kind.region_fields, kind.region_fields))
        return region


def _law(entry: Any, number: int) -> tuple[tuple[str, str], Law]:
    with located(f"laws[{number}]"):
        given = values.table(entry, "", required=("from", "signal"))
        key = values.name(given.pop("from"), "from"), values.name(given.pop("signal"), "signal")
        # A law does not name its kind; its keys tell.
        kind = max(KINDS.values(), key=lambda kind: len(given.keys() & kind.law_fields))
        known = (*kind.law_fields, *kind.optional_law_fields)
        return key, kind.law(**values.table(given, "", known, kind.law_fields))


def _checksum(document: Mapping[str, Any]) -> str:
    """Hash the values, not their spelling, so that reformatting the JSON is no edit."""

    def canonical(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: canonical(entry) for key, entry in value.items()}
        if isinstance(value, list):
            return [canonical(entry) for entry in value]
        return float(value) + 0.0 if isinstance(value, int | float) else value

    return hashlib.sha256(json.dumps(canonical(document), sort_keys=True).encode()).hexdigest()


def _layout(value: Any, indent: str = "") -> str:
    """Write JSON with a line for each key and each array on one line."""
    inner = indent + " "
    if isinstance(value, dict) and value:
        lines = (f"{inner}{json.dumps(key)}: {_layout(entry, inner)}" for key, entry in value.items())
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if isinstance(value, list) and value and isinstance(value[0], dict):
        return "[\n" + ",\n".join(inner + json.dumps(entry) for entry in value) + f"\n{indent}]"
    return json.dumps(value, allow_nan=False)
