"""The problem file: TOML, with overrides and with matrices from files beside it."""

import copy
import re
import tomllib
from collections.abc import Iterable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import tomli_w

from .. import limits, values
from ..errors import InputError, located, unknown
from ..model.problem import Problem
from ..model.system import System
from ..model.tables import READING_TABLES, SYSTEM_TABLES, system_from_tables, system_to_tables
from ..plants.built_in import ANY_TABLE, BUILT_INS, built_in_of
from ..plants.route import Route
from .files import PathName, read_text, write_file
from .matrix_files import REFERENCE, read_matrix
from .road_file import read_road
from .schedule_file import read_schedule

VERSION = 1
_SYSTEM_TABLES = (*(plant.table for plant in BUILT_INS), *SYSTEM_TABLES, *READING_TABLES)
_TABLES = ("version", *_SYSTEM_TABLES, "route", "sets", "controller", "scenario", "plant")
# Keys that hold names, which may well look like file names.
_NAME_KEYS = ("system", "transitions", "signals", "mode", "nominal", "names", "measured")


def load_problem(path: PathName, overrides: Mapping[str, Any] | None = None) -> Problem:
    """Read a problem file.

    Parameters
    ----------
    path : str or path
        A TOML file; docs/problem-file.md lists its keys.
    overrides : dict, optional
        Values that replace the file's, by dotted key: ``{"controller.horizon": 8}``.

    Returns
    -------
    Problem
        With every table checked.

    Raises
    ------
    InputError
        It names the file, the key and the cause.

    Examples
    --------
    >>> import safehorizon as sh
    >>> with open("lag.toml", "w") as file:
    ...     print("dynamics.lag = { A = 0.9, B = 0.1 }", file=file)
    ...     print("modes.run.state = { lower = -1, upper = 1 }", file=file)
    >>> sh.load_problem("lag.toml", {"system.dt": 0.5}).system.dt
    0.5
    """
    text, guessed = read_text(path)
    with located(file=path):
        document = _parse(text)
        if guessed:
            _refuse_guessed_names(document)
        document = _overridden(document, values.table(overrides or {}, "overrides").items())
        return _from_document(
            _with_matrices(document, Path(path).parent, "", _name_orders(document)), str(path)
        )


def example_problem(name: str, overrides: Mapping[str, Any] | None = None) -> Problem:
    """Read one of the problems shipped with the package.

    Parameters
    ----------
    name : str
        Such as "starter" or "truck-real"; ``safehorizon new --help`` lists them.
    overrides : dict, optional
        As for `load_problem`.

    Returns
    -------
    Problem
        With a scenario to simulate.

    Examples
    --------
    >>> import safehorizon as sh
    >>> sh.example_problem("truck", {"truck.trailers": 2}).system.states
    ('d1', 'd2', 'v0', 'v1', 'v2')
    """
    return load_problem(example_path(name), overrides)


def example_paths() -> dict[str, Path]:
    from .. import configs

    return dict(sorted((path.stem, path) for path in Path(configs.__file__).parent.glob("*.toml")))


def example_path(name: str) -> Path:
    shipped = example_paths()
    if name not in shipped:
        raise InputError("name", unknown("problem", name, shipped))
    return shipped[name]


def varied(problem: Problem, overrides: Mapping[str, Any]) -> Problem:
    """Return a problem that came from a file, with some more keys overridden."""
    with located(file=problem.file):
        return _from_document(_overridden(problem.document or {}, overrides.items()), problem.file)


def save_problem(problem: Problem, scenario: Mapping[str, Any], path: PathName, comment: str) -> None:
    """Write the problem, with another scenario, as a file that needs no other."""
    document = dict(problem.document or system_to_tables(problem.system))
    if problem.document is None:
        document |= {"sets": vars(problem.sets), "controller": vars(problem.controller)}
        if problem.plant is not problem.system:
            # What [plant] leaves out is the model's, and that would include its further models.
            tables = system_to_tables(problem.plant)["dynamics"]
            document["plant"] = {"dynamics": {name: {"models": []} | own for name, own in tables.items()}}
    # What the problem's own scenario implied, another may not.
    for key in ("moving_limits", "half_spaces"):
        if declared := getattr(problem.controller, key):
            document["controller"] = {**document.get("controller", {}), key: declared}
    heading = "".join(f"# {''.join(filter(str.isprintable, line))}\n" for line in comment.splitlines())
    write_file(path, f"{heading}\n{tomli_w.dumps(_plain(document | {'scenario': scenario}))}")


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _plain(entry) for key, entry in value.items() if entry is not None}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    return value.tolist() if hasattr(value, "tolist") else value


def parse_override(text: str) -> tuple[str, Any]:
    """Split ``table.key=value``. The value is TOML, or else a string."""
    match = re.fullmatch(r"""((?:"[^"]*"|'[^']*'|[^="'])+)=(.*)""", text, re.DOTALL)
    if not match:
        raise InputError("--set", f"expected table.key=value, got {text!r}")
    key, value = match[1].strip(), match[2].strip()
    try:
        return key, tomllib.loads(f"value = {value}")["value"]
    except (ValueError, RecursionError):
        if value.startswith(("[", "{")):
            raise InputError(f"--set {key}", f"{value!r} is not a valid TOML list or table") from None
        return key, value


def _parse(text: str) -> dict[str, Any]:
    if not text.strip():
        raise InputError("", "is empty")
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError("", "is nested too deeply") from None
    except ValueError as error:
        found = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(found[1]) - 1].strip() if found else ""
        raise InputError(
            "", f"is not valid TOML: {error}" + (f": {line[:80]}{_hint(line)}" if line else "")
        ) from None


def _hint(line: str) -> str:
    # From \x84 to \x96 are the same signs in Windows-1252, which is read as Latin-1.
    hints = {
        r"[“”‘’„\x84\x91-\x94]": "use straight quotes",  # noqa: RUF001
        r"[\u2212\u2013\x96]": "use the plain minus sign, -",
        r"[\xa0\u200b\u202f\u3000]": "the line holds a no-break or zero-width space; retype it",
        r"\[[^\]]*\d( +-?\d|\s*;)": "write a matrix as [[1, 2], [3, 4]]",
        r"(?<![\w.])\.\d|\d\.(?!\d)": "write 0.5 and 1.0, with a digit on both sides of the point",
        r"=\s*-?\d+,\d": "use a decimal point",
        r"\b(Inf|INF|Infinity|True|False|TRUE|FALSE)\b": "write inf, true and false in lower case",
        r'"[^"]*\\': "write / in a path",
        r"=\s*[A-Za-z]": "put text in quotes",
    }
    return next((f" ({hint})" for pattern, hint in hints.items() if re.search(pattern, line)), "")


def _refuse_guessed_names(value: Any, key: str = "") -> None:
    """Accept a guessed code page only where it cannot matter: in comments, and in the usual unit signs."""
    if isinstance(value, dict):
        for name, entry in value.items():
            _refuse_guessed_names(name, key)
            _refuse_guessed_names(entry, f"{key}.{name}".lstrip("."))
    elif isinstance(value, list):
        for entry in value:
            _refuse_guessed_names(entry, key)
    elif (
        isinstance(value, str)
        and not re.sub("[°²³µ·]" if key.startswith("system.units") else "$^", "", value).isascii()
    ):
        raise InputError(key, f"{value!r} is in an unknown code page; save the file as UTF-8")


def _overridden(original: Mapping[str, Any], overrides: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    document = copy.deepcopy(dict(original))
    for key, value in overrides:
        *outer, last = (
            quoted or bare.strip() for quoted, bare in re.findall(r'"([^"]+)"|([^."]+)', key) or [("", key)]
        )
        table = document
        for part in outer:
            table = table.setdefault(part, {})
            if not isinstance(table, dict):
                raise InputError(key, f"cannot be set, since {part} is not a table; set {part} whole")
        table[last] = copy.deepcopy(value)
    return document


def _name_orders(document: Mapping[str, Any]) -> list[list[str]]:
    """Return the names of the states and of the inputs, as far as they are known before validation."""
    settings, orders = values.table(document.get("system", {}), "system"), []
    for key, prefix in (("states", "x"), ("inputs", "u")):
        given = settings.get(key)
        orders.append(
            given if isinstance(given, list) else [f"{prefix}{i + 1}" for i in range(limits.STATES)]
        )
    return orders


def _with_matrices(value: Any, folder: Path, key: str, orders: list[list[str]]) -> Any:
    if key in ("scenario.schedule", "route.road"):
        if not isinstance(value, str | PathLike):
            return value
        table, path = key.partition(".")[0], folder / str(value).strip().replace("\\", "/")
        with located(table):
            return read_road(path) if table == "route" else read_schedule(path)
    if isinstance(value, dict):
        return {
            name: entry
            if name in _NAME_KEYS and key not in ("dynamics", "modes")
            else _with_matrices(entry, folder, f"{key}.{name}".lstrip("."), orders)
            for name, entry in value.items()
        }
    if isinstance(value, list) and key.endswith(".models"):
        return [_with_matrices(entry, folder, f"{key}[{i}]", orders) for i, entry in enumerate(value, 1)]
    if isinstance(value, str) and (reference := REFERENCE.fullmatch(value.strip())):
        return read_matrix(reference, folder, key, orders)
    return value


def _from_document(document: dict[str, Any], file: str) -> Problem:
    version = values.integer(document.get("version", 1), "version", 1)
    if version > VERSION:
        raise InputError(
            "version", f"is {version}, newer than this release reads ({VERSION}); upgrade safehorizon"
        )
    values.table(document, "", _TABLES)
    if "route" in document:
        system, scenario, plant = _of_route(document)
    else:
        system, scenario, plant = _system(document), document.get("scenario"), _plant(document)
    problem = Problem(
        system,
        sets=document.get("sets"),
        controller=document.get("controller"),
        scenario=scenario,
        plant=plant,
    )
    return problem.with_source(file, document)


def _of_route(document: Mapping[str, Any]) -> tuple[System, Any, System | None]:
    """Return the system, the scenario and the plant."""
    for key in _SYSTEM_TABLES:
        if key in document:
            raise InputError(key, "cannot stand beside [route], which defines the whole system")
    route = Route.of(document)
    scenario = route.scenario(values.table(document.get("scenario", {}), "scenario"))
    return route.model.system(), scenario, route.model.system(route.mass) if document.get("plant") else None


def _system(document: Mapping[str, Any]) -> System:
    if built_in := built_in_of(document):
        return built_in.system(document)
    return system_from_tables(document, f", or a {ANY_TABLE} table")


def _plant(document: Mapping[str, Any]) -> System | None:
    """Build the system again, with the keys under [plant] in place of the model's."""
    built_in = built_in_of(document)
    table = built_in.table if built_in else "dynamics"
    changes = values.table(document.get("plant", {}), "plant", [table])
    if not changes:
        return None
    with located("plant"):
        if built_in:
            return built_in.plant(document, values.table(changes[table], table))
        dynamics = dict(document["dynamics"])
        for name, entry in values.table(changes["dynamics"], "dynamics", dynamics).items():
            dynamics[name] = dynamics[name] | values.table(entry, f"dynamics.{name}")
        return system_from_tables({**document, "dynamics": dynamics})
