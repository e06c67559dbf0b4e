"""What is read off the plant: its outputs, and the sensors that measure it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .. import limits, values
from ..errors import InputError, located, unknown
from ..values import Array
from .linear_models.libraries import labels, state_space
from .names import by_name, checked_names

NO_OUTPUTS = "is given, but there are no outputs; add an [outputs] table, or give the System outputs="


class Outputs(NamedTuple):
    """``y = C x + D u``, with u the input that acts in that step. Without outputs there are no rows."""

    names: tuple[str, ...]
    C: Array
    D: Array


class Sensors(NamedTuple):
    """The measured states and outputs, a bound on each one's error, and one on the first estimate's."""

    measured: tuple[str, ...]
    noise: Array
    start_error: Array


def checked_outputs(table: Any, states: Sequence[str], inputs: Sequence[str]) -> Outputs:
    """Read the ``[outputs]`` table, or take it from a python-control or scipy model."""
    n, m = len(states), len(inputs)
    if table is None or (isinstance(table, Outputs) and not table.names):
        return Outputs((), values.frozen(np.zeros((0, n))), values.frozen(np.zeros((0, m))))
    table = table._asdict() if isinstance(table, Outputs) else table
    if hasattr(table, "dt"):
        with located("outputs"):
            table = _table_of(state_space(table), [*states, *inputs])
    given = values.table(table, "outputs", Outputs._fields, ("C",))
    with located("outputs"):
        C = values.array(given["C"], "C")
        C = C.reshape(-1, 1) if n == 1 and C.ndim < 2 else np.atleast_2d(C)
        if C.shape[1] != n or not len(C):
            raise InputError("C", f"is {values.shape_text(C)}; it needs {n} columns, one for each state")
        values.at_most(len(C), limits.OUTPUTS, "C", "rows")
        D = values.array(given.get("D", 0), "D")
        if not D.any() and (D.ndim == 0 or not m):
            D = np.zeros((len(C), m))
        D = values.matrix(D, "D", len(C), f"C is {values.shape_text(C)}")
        if D.shape[1] != m:
            raise InputError("D", f"is {values.shape_text(D)}; it needs {m} columns, one for each input")
        values.check_row_sizes(np.hstack([C, D]), "C")
        names = checked_names(given.get("names"), "names", "y", len(C))
        for name in names:
            if name in states or name in inputs:
                kind = "a state" if name in states else "an input"
                raise InputError("names", f"{name!r} is also the name of {kind}; give the output another")
    return Outputs(names, values.frozen(C), values.frozen(D))


def _table_of(model: Any, taken: Sequence[str]) -> dict[str, Any]:
    """Take C and D, and the labels if they give each output a name of its own."""
    names = labels(model, "output_labels", "y")
    usable = len(set(names) - {"", *taken}) == len(model.C)
    return {"C": model.C, "D": model.D, "names": names if usable else None}


def checked_sensors(
    table: Any, states: Sequence[str], outputs: Outputs, delays: Sequence[int]
) -> Sensors | None:
    """Read the ``[sensors]`` table."""
    if table is None:
        return None
    table = table._asdict() if isinstance(table, Sensors) else table
    given = values.table(table, "sensors", Sensors._fields, ("measured",))
    with located("sensors"):
        listed = given["measured"]
        listed = [listed] if isinstance(listed, str) else values.sequence(listed, "measured")
        measured = checked_names(listed, "measured", "", len(listed))
        if not measured:
            raise InputError("measured", "is empty; name at least one state or output")
        direct = dict(zip(outputs.names, has_feedthrough(outputs, delays), strict=True))
        for name in measured:
            if name not in states and name not in direct:
                raise InputError("measured", unknown("state or output", name, [*states, *direct]))
            if direct.get(name):
                raise InputError(
                    "measured",
                    f"{name!r} depends through outputs.D on the input that is yet to be chosen; "
                    "measure an output with the same C and no D, by taking D u off the reading",
                )
        bounds = {}
        for key, names in (("noise", measured), ("start_error", states)):
            bounds[key] = by_name(given.get(key, 0.0), key, names)
            for i in map(int, np.flatnonzero(bounds[key] < 0)):
                raise InputError(key, f"is {bounds[key][i]:g} for {names[i]}; a bound cannot be negative")
    return Sensors(measured, **bounds)


def has_feedthrough(outputs: Outputs, delays: Sequence[int]) -> list[bool]:
    """Tell for each output whether the input chosen in the same step moves it."""
    return [bool(row[np.equal(delays, 0)].any()) for row in outputs.D]
