"""A controller as a folder of C99 that needs nothing else. docs/guide/export.md is the guide."""

import re
import warnings
from os import PathLike
from pathlib import Path
from typing import get_args

from ... import values
from ...errors import InputError
from ...io.files import PathName
from ...model.problem import Problem
from ...schema import Sizes
from ..controller import Controller, SafetyFilter
from ..design import Design
from ..native import MAX_ITERATIONS
from ..result import Outcome, Status
from ..tables import workspace
from . import syntax as c
from .constants import tables_text
from .example import example_scenario, example_text
from .folder import write_folder
from .precision import PROCESSORS, Precision, checked_precision, in_precision
from .single import SingleTables, single_tables

_DEFAULT_NAME = "controller"
_LONGEST_NAME = 32

_CONTROLLER_TEXT = {
    "kind": "model-predictive controller",
    "aim_comment": "`reference` replaces the cost's. It holds `references` states: 0, 1, or one a stage.",
    "aim_parameters": "const double *reference, int references",
    "aim_arguments": "reference, references",
    "aim_fields": ".reference = references ? reference : NULL, .reference_per_stage = references > 1",
    "aim_is_wrong": "\n        (references && (!reference || "
    "(references != 1 && references != sh_exported_tables.sizes.horizon)))",
    "example_aim_setup": "const double *reference = reference_at(&controller, k);",
    "example_aim": "reference, reference ? 1 : 0",
}
_FILTER_TEXT = {
    "kind": "safety filter",
    "aim_comment": "The result is `wanted` if that input is safe, and else the nearest safe one.",
    "aim_parameters": "const double *wanted",
    "aim_arguments": "wanted",
    "aim_fields": ".wanted = wanted",
    "aim_is_wrong": "!wanted",
    "example_aim_setup": "const double wanted[sizeof result.input / sizeof *result.input] = {0};",
    "example_aim": "wanted",
}


def export_c(
    controller: Controller | SafetyFilter,
    directory: PathName,
    name: str = _DEFAULT_NAME,
    *,
    example: Problem | None = None,
    precision: Precision = "double",
) -> str:
    """Write the core, the controller's data, a header, an example closed loop and a Makefile.

    Parameters
    ----------
    controller : Controller or SafetyFilter
        With any back end; the export always uses the native core.
    directory : str or path
        It is created if need be. Only the files of an earlier export are replaced or removed.
    name : str
        The prefix of every file and public identifier. What C does not allow in it becomes _.
    example : Problem, optional
        The example takes the start, the signals and the references of this problem's scenario. With sensors
        or a forecast, it also takes the problem's plant, disturbances and noise. Without a scenario it
        starts at the centre of the first mode and takes the nominal signals.
    precision : {"double", "single"}
        With "single", the header and all arithmetic have float for double. The limits are tightened by a
        bound on the rounding, and a problem that cannot afford that is refused.

    Returns
    -------
    str
        The prefix as used.

    Examples
    --------
    >>> import safehorizon as sh
    >>> from safehorizon.offline import compute_sets
    >>> from safehorizon.online import Controller, export_c
    >>> problem = sh.example_problem("starter")
    >>> export_c(Controller(problem, compute_sets(problem)), "controller", "my-cart", example=problem)
    'my_cart'
    """
    if not isinstance(directory, str | PathLike) or "\0" in str(directory) or directory == "":
        raise InputError("directory", f"expected a folder name, got {values.brief(directory)}")
    name, files = export_files(controller, name, example=example, precision=precision)
    write_folder(Path(directory), files)
    return name


def export_files(
    controller: Controller | SafetyFilter,
    name: str,
    *,
    example: Problem | None = None,
    precision: Precision = "double",
) -> tuple[str, dict[str, str]]:
    """Return the prefix as used, and the text of each file of an export by its relative path."""
    if not isinstance(controller, Controller | SafetyFilter):
        raise InputError(
            "controller", f"expected a Controller or a SafetyFilter, got {values.brief(controller)}"
        )
    name, design = _prefix(values.name(name, "name")), controller.design
    if checked_precision(precision) == "single":
        # Its rounding is bounded only within ranges, and by the sets' own feedback. A backup adds to it.
        design = design.as_given()
    text = _substitutions(design, name, example, precision)
    text |= _FILTER_TEXT if isinstance(controller, SafetyFilter) else _CONTROLLER_TEXT
    templates = {
        f"{name}.h": "controller.h.in",
        f"{name}.c": "controller.c.in",
        f"{name}_tables.h": "tables.h.in",
        f"{name}_example.c": "example.c.in",
        "budget/count.c": "budget.c.in",
        "budget/start.c": "start.c.in",
    }
    files = {file: c.filled(template, text) for file, template in templates.items()}
    sources = (path for path in sorted(c.CORE.rglob("*.[ch]")) if path.parent.name != "python")
    files |= {f"core/{path.relative_to(c.CORE).as_posix()}": path.read_text("ascii") for path in sources}
    files["core/include/tables.h"] = str(text["declarations"])
    files = {file: in_precision(source, precision) for file, source in files.items()}
    return name, files | {"Makefile": c.filled("Makefile.in", text)}


def _prefix(text: str) -> str:
    """Return an identifier that resembles the text. It starts with a letter, and not with the core's sh_."""
    word = re.sub(r"\W", "_", text, flags=re.ASCII)
    if not re.match(r"(?i)(?!sh(_|$))[a-z]", word):
        word = f"{_DEFAULT_NAME}_{word}".rstrip("_")
    return word[:_LONGEST_NAME]


def _substitutions(
    design: Design, name: str, example: Problem | None, precision: Precision
) -> dict[str, object]:
    single = precision == "single"
    rounded = _single_tables(design, example) if single else SingleTables(design.tables, {}, {})
    tables = rounded.tables
    design.certify(tables, single=single)
    sizes, prefix = tables.sizes, name.upper()
    names = {
        "mode": list(design.mode_index),
        "signal": list(design.signal_index),
        "quantity": list(design.quantity_index),
        "status": list(get_args(Status)),
        "outcome": list(get_args(Outcome)),
    }
    text = tables_text(tables, single=single)
    constants = {}
    for kind, entries in names.items():
        words = c.identifiers(entries) if kind in ("mode", "signal", "quantity") else map(str.upper, entries)
        constants[kind] = {
            entry: f"{prefix}_{kind.upper()}_{word}" for entry, word in zip(entries, words, strict=True)
        }
        text[f"{kind}_constants"] = c.listed(constants[kind].values())
        text[f"{kind}_names"] = c.listed(map(c.string, entries))

    text |= example_text(design, example, name, constants)
    return text | {
        "name": name,
        "NAME": prefix,
        "states": sizes.states,
        "inputs": design.space.plant_inputs,
        "outputs": sizes.outputs,
        "measurements": sizes.measurements or sizes.states,
        "disturbances": sizes.forecasts,
        "plan_states": sizes.n,
        "plan_inputs": sizes.m,
        "scale_shift": sizes.d,
        "half_spaces": sizes.half_spaces,
        "side": sizes.side,
        "horizon": sizes.horizon,
        "preview": sizes.preview,
        "lacks_state": int("state" in design.missing),
        "lacks_input": int("previous_input" in design.missing),
        "deadline": c.number(design.deadline),
        "max_iterations": MAX_ITERATIONS,
        "cones": sizes.cones,
        "filters": int(design.filtering),
        **PROCESSORS[precision]._asdict(),
        "dual_only": int(workspace.is_dual_only(sizes, single=single)),
        "rounding": _rounding_comment(rounded, constants["quantity"]),
        "precision_macro": "#define SH_SINGLE\n" if single else "",
        **_workspace_text(sizes, single=single),
    }


def _single_tables(design: Design, example: Problem | None) -> SingleTables:
    scenario = example_scenario(example, design)
    single = single_tables(design, [scenario.start, *scenario.references.values()])
    if single.ranges:
        listed = ", ".join(
            f"{name} within [{low:g}, {high:g}]" for name, (low, high) in single.ranges.items()
        )
        warnings.warn(
            f"single precision bounds its rounding by keeping {listed}. The header says how near to "
            "a limit the plant can then rest. For another range, give a quantity both limits in the problem",
            stacklevel=5,
        )
    return single


def _rounding_comment(single: SingleTables, constants: dict[str, str]) -> str:
    """Say what rounding costs, by the C names of the quantities."""
    lines = ["Rounding keeps the terminal set this wide, so the plant may have to rest as far from a limit:"]
    lines += [f"    {constants[name]} by {width:.2g}" for name, width in single.least_set.items()]
    if single.ranges:
        lines += [
            "It is bounded only within these ranges, which are kept like limits, whatever the reference:"
        ]
        lines += [
            f"    {constants[name]} from {low:g} to {high:g}" for name, (low, high) in single.ranges.items()
        ]
    return "\n/* " + "\n * ".join(lines) + "\n */\n" if single.least_set else ""


def _workspace_text(sizes: Sizes, *, single: bool) -> dict[str, str]:
    """Return the lengths of the workspace's arrays, and that of the whole in real numbers."""
    machines = (workspace.SINGLE_64_BIT, workspace.SINGLE_32_BIT) if single else (workspace.DOUBLE,)
    wholes = [workspace.checked_workspace_bytes(sizes, machine) // machine.real for machine in machines]
    return {
        "lengths": c.listed(map(str, workspace.workspace_lengths(sizes, machines[0]))),
        "workspace_length": ("sizeof(void *) > 4 ? {} : {}" if single else "{}").format(*wholes),
    }
