"""Conversion of user values to checked numbers, names and read-only arrays."""

import math
import numbers
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import limits
from .errors import InputError, unknown

Array = NDArray[np.float64]
Indices = NDArray[np.intp]


def frozen(values: Any) -> Array:
    """Return a read-only copy."""
    result = np.array(values, dtype=np.float64, order="C")
    result.flags.writeable = False
    return result


def shape_text(values: Array) -> str:
    if values.ndim == 0:
        return "a single number"
    if values.ndim == 1:
        return f"a list of {len(values)}"
    return "x".join(map(str, values.shape))


def brief(value: object) -> str:
    text = repr(value)
    return text if len(text) <= 40 else text[:37] + "..."


def _check_entries(value: Any, key: str, depth: int = 0) -> None:
    """Refuse what numpy would convert silently, such as True or "1.5", or report obscurely."""
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise InputError(key, "has masked entries; fill them in")
    if isinstance(value, np.ndarray) and value.dtype.kind in "fiu":
        return
    if isinstance(value, list | tuple | range) or (isinstance(value, np.ndarray) and value.ndim):
        if depth == 2:
            raise InputError(key, "is nested deeper than a matrix")
        for entry in value:
            _check_entries(entry, key, depth + 1)
        rows: list[Any] = list(value)
        lengths = [len(entry) if np.ndim(entry) else None for entry in rows]
        for row, length in enumerate(lengths):
            if length != lengths[0]:
                if length is None or lengths[0] is None:
                    raise InputError(key, "mixes numbers and lists")
                raise InputError(
                    key, f"is ragged: row 1 has {lengths[0]} entries, row {row + 1} has {length}"
                )
    elif isinstance(value, bool) or not isinstance(value, numbers.Real):
        hint = "; write numbers without quotes, with a decimal point" if isinstance(value, str) else ""
        raise InputError(key, f"expected a real number, got {brief(value)}{hint}")


def array(value: Any, key: str, *, bound: bool = False) -> Array:
    """Convert a number, list or matrix. Only a bound may be infinite, and 1e20 then means infinite."""
    if hasattr(value, "toarray"):
        value = value.toarray()
    elif hasattr(value, "__array__") and not np.ma.is_masked(value):
        value = np.asarray(value)
    _check_entries(value, key)
    try:
        result = np.array(value, dtype=np.float64)
    except OverflowError:
        raise InputError(key, "holds a number too large for a float") from None
    if result.ndim > 2:
        raise InputError(key, f"is {shape_text(result)}, nested deeper than a matrix")
    huge = np.abs(result) >= limits.NO_BOUND
    bad = np.isnan(result) if bound else np.isnan(result) | huge
    if bad.any():
        position = np.argwhere(np.atleast_1d(bad))[0] + 1
        where = f"entry {', '.join(map(str, position))} " if result.ndim else ""
        wanted = "a number or inf" if bound else "a finite number below 1e20"
        raise InputError(key, f"{where}is {result[bad].flat[0]}; expected {wanted}")
    return frozen(np.where(huge, np.copysign(np.inf, result), result))


def vector(value: Any, key: str, length: int | None = None, *, bound: bool = False) -> Array:
    """Convert a list, a one-row or one-column matrix, or a scalar that is repeated."""
    result = array(value, key, bound=bound)
    if result.ndim == 2 and min(result.shape) > 1:
        raise InputError(key, f"is a {shape_text(result)} matrix; expected a list")
    if result.ndim == 0:
        return frozen(np.full(1 if length is None else length, result))
    if length is not None and result.size != length:
        raise InputError(key, f"has {result.size} entries; expected {length}")
    return result.ravel()


def matrix(value: Any, key: str, rows: int | None = None, because: str = "") -> Array:
    """Convert a matrix. A flat list is a column if that gives `rows` rows, and a row otherwise."""
    result = array(value, key)
    if result.ndim == 1 and len(result) == rows:
        return result.reshape(rows, 1)
    if rows is not None and len(np.atleast_2d(result)) != rows:
        raise InputError(key, f"is {shape_text(result)}, but {because}: it needs {rows} rows")
    return np.atleast_2d(result)


def shaped(value: Any, key: str, rows: int, columns: int) -> Array:
    """Convert a matrix that must have just this shape."""
    result = array(value, key)
    if result.shape != (rows, columns) and (result.size or rows * columns):
        raise InputError(key, f"is {shape_text(result)}; expected {rows}x{columns}")
    return result.reshape(rows, columns)


def number(value: Any, key: str, *, positive: bool = False) -> float:
    """Convert a finite number that is not negative."""
    result = array(value, key)
    if result.ndim or result < 0 or (positive and result == 0):
        raise InputError(
            key, f"expected a number {'above' if positive else 'of at least'} 0, got {brief(value)}"
        )
    return float(result)


def integer(value: Any, key: str, least: int, most: float = math.inf) -> int:
    whole = isinstance(value, numbers.Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole:
        raise InputError(key, f"expected a whole number, got {brief(value)}")
    if value < least:
        raise InputError(key, f"must be at least {least}, got {brief(value)}")
    if value > most:
        raise InputError(key, f"is {brief(value)}, past the limit of {most}")
    return int(value)


def at_most(count: int, limit: int, key: str, what: str) -> None:
    if count > limit:
        raise InputError(key, f"has {count} {what}, past the limit of {limit}")


def check_row_sizes(rows: Array, key: str) -> None:
    sizes = np.abs(rows).max(axis=1, initial=0.0)
    for i in np.flatnonzero((sizes > 0) & (sizes < limits.SHORTEST_ROW)):
        cause = f"row {i + 1} has no entry above {sizes[i]:g}, past the limit of {limits.SHORTEST_ROW:g}"
        raise InputError(key, f"{cause}; scale it up, with its limits")


def flag(value: Any, key: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(key, f"expected true or false, got {brief(value)}")
    return bool(value)


def name(value: Any, key: str) -> str:
    """Convert a name. Whole numbers pass, since a TOML table called 1 is the string "1"."""
    if isinstance(value, int) and not isinstance(value, bool):
        return str(value)
    if not isinstance(value, str) or not value:
        raise InputError(key, f"expected a name, got {brief(value)}")
    return value


def choice(value: Any, key: str, known: Iterable[str], kind: str = "value") -> str:
    """Convert one of a few fixed words, in any case."""
    names = list(known)
    if not isinstance(value, str) or value.lower() not in names:
        raise InputError(key, unknown(kind, value, names))
    return value.lower()


def sequence(value: Any, key: str) -> list[Any]:
    if isinstance(value, str | Mapping) or not isinstance(value, Iterable):
        raise InputError(key, f"expected a list, got {brief(value)}")
    return list(value)


def table(
    value: Any, key: str, known: Iterable[str] | None = None, required: Iterable[str] = ()
) -> dict[str, Any]:
    """Convert a table, refusing unknown keys and missing ones."""
    if not isinstance(value, Mapping):
        raise InputError(key, f"expected a table, got {brief(value)}")
    prefix = f"{key}." if key else ""
    if known is not None:
        names = list(known)
        for entry in value:
            if entry not in names:
                raise InputError(f"{prefix}{entry}", unknown("key", entry, names))
    for entry in required:
        if entry not in value:
            raise InputError(prefix + entry, "is missing")
    return {name(entry, key): content for entry, content in value.items()}
