"""Matrices that a problem file names instead of spelling out: .csv, .npy and .mat."""

import csv
import io
import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from . import limits
from .errors import InputError, unknown
from .files import read_bytes, read_text

REFERENCE = re.compile(r"(?P<file>.+\.(?P<kind>csv|tsv|txt|npy|mat))(?::(?P<variable>\w+))?", re.IGNORECASE)
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_NUMBER = re.compile(r"[+-]?((\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?|inf(inity)?|nan)", re.IGNORECASE)


def read_matrix(reference: re.Match[str], folder: Path, key: str) -> Any:
    """Read a matrix. In a .mat file with several, the variable defaults to the last part of `key`."""
    path = folder / reference["file"].replace("\\", "/")
    try:
        if reference["kind"].lower() == "mat":
            matrix = _read_mat(path, reference["variable"], key.rsplit(".", 1)[-1])
        elif reference["variable"]:
            raise InputError("", "only a .mat file has named variables")
        else:
            matrix = _read_npy(path) if reference["kind"].lower() == "npy" else _read_csv(path)
    except InputError as error:
        raise InputError(key, f"{path}: {error.cause}") from None
    if matrix.dtype.kind not in "fiu":
        raise InputError(key, f"{path}: holds {matrix.dtype} values; expected real numbers")
    # MATLAB and CSV store a scalar as 1x1.
    return matrix.reshape(()) if matrix.size == 1 else matrix


def _check_size(shape: tuple[int, ...]) -> None:
    if math.prod(shape) > limits.MATRIX_ENTRIES:
        raise InputError("", f"has {math.prod(shape)} entries, past the limit of {limits.MATRIX_ENTRIES}")


def _read_npy(path: Path) -> Any:
    stream = io.BytesIO(read_bytes(path))
    try:
        first = np.lib.format.read_magic(stream) == (1, 0)
        header = np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0
        _check_size(header(stream)[0])
        stream.seek(0)
        return np.load(stream, allow_pickle=False)
    except InputError:
        raise
    except Exception as error:  # numpy's parser raises many types on damaged files
        raise InputError("", f"is not a whole .npy file of numbers ({error})") from None


def _read_mat(path: Path, variable: str | None, default: str) -> Any:
    from scipy.io import loadmat, whosmat

    content = read_bytes(path)
    try:
        shapes = {name: shape for name, shape, _ in whosmat(io.BytesIO(content))}
        name = variable or (next(iter(shapes)) if len(shapes) == 1 else default)
        if name not in shapes:
            raise InputError("", f'{unknown("variable", name, shapes)} (write "{path.name}:NAME")')
        _check_size(shapes[name])
        matrix = loadmat(io.BytesIO(content), variable_names=[name])[name]
    except InputError:
        raise
    except NotImplementedError:
        raise InputError("", "is a version 7.3 file; save it in MATLAB with the -v7 option") from None
    except Exception as error:  # so does scipy's
        raise InputError("", f"is not a whole .mat file ({error})") from None
    return matrix.toarray() if hasattr(matrix, "toarray") else matrix


def _read_csv(path: Path) -> Any:
    text = read_text(path)[0].replace("\u2212", "-").replace("\xa0", " ")
    lines = {
        n: line for n, line in enumerate(text.split("\n"), 1) if line.strip(' \t,;"') and line[0] not in "#%"
    }
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[min(lines)], re.IGNORECASE)):
        del lines[min(lines)]
        delimiter = declared[1]
    else:
        delimiter = _delimiter(lines)
    try:
        rows = {n: _cells(line, delimiter) for n, line in lines.items()}
    except csv.Error as error:
        raise InputError("", f"is not a CSV file ({error})") from None
    rows = _without_labels(rows)
    if not rows:
        raise InputError("", "holds no numbers")
    first = min(rows)
    _check_size((len(rows), len(rows[first])))
    for n, cells in rows.items():
        for column, cell in enumerate(cells, 1):
            if not _NUMBER.fullmatch(cell):
                raise InputError("", f"line {n}, column {column}: {cell[:30]!r} is not a plain number")
        if len(cells) != len(rows[first]):
            raise InputError(
                "", f"is ragged: line {first} has {len(rows[first])} entries, line {n} has {len(cells)}"
            )
    _check_decimal_mark(rows, delimiter)
    matrix = np.array([[float(cell.replace(",", ".")) for cell in cells] for cells in rows.values()])
    counts = len(rows[first]) > 1 and rows[first] == [str(i) for i in range(len(rows[first]))]
    if counts and len(rows) > 1 and all("." in cell for n in rows if n != first for cell in rows[n]):
        raise InputError("", f"line {first} may be a row or pandas' column numbers; delete it or add '.0'")
    return matrix


def _delimiter(lines: dict[int, str]) -> str:
    """Choose by the lines that hold no words, since a title may contain anything."""
    numeric = [line for line in lines.values() if not re.search(r"[a-df-z]{4}", line, re.IGNORECASE)]
    unquoted = "\n".join(re.sub(r'"[^"]*"', "0", line).strip() for line in numeric or lines.values())
    for delimiter in ";\t|":
        if delimiter in unquoted:
            return delimiter
    return " " if re.search(r"\d +[-+]?\d", unquoted) or "," not in unquoted else ","


def _cells(line: str, delimiter: str) -> list[str]:
    cells = [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _without_labels(rows: dict[int, list[str]]) -> dict[int, list[str]]:
    """Drop header lines and a column of row names. A mistyped number is never taken for a label."""

    def is_label(cell: str) -> bool:
        return not cell or not (_NUMBER.fullmatch(cell) or re.match(r"[-+.,(#=']|\d", cell))

    rows, indexed = dict(rows), False
    for n, cells in list(rows.items()):
        # An empty corner over a count is pandas' header, and then the first column is its index.
        counted = cells[0] == "" and cells[1:] == [str(i) for i in range(len(cells) - 1)] if cells else False
        if not (counted or all(map(is_label, cells))):
            break
        indexed = bool(cells) and cells[0] == ""
        del rows[n]
    firsts = [cells[0] if cells else "" for cells in rows.values()]
    numbered = indexed and any(firsts == [str(i + base) for i in range(len(rows))] for base in (0, 1))
    if numbered or all(map(is_label, firsts)):
        return {n: cells[1:] for n, cells in rows.items()}
    return rows


def _check_decimal_mark(rows: dict[int, list[str]], delimiter: str) -> None:
    """Refuse numbers in which a mark may group thousands."""
    marked = {mark: [(n, c) for n, cells in rows.items() for c in cells if mark in c] for mark in ".,"}
    if marked["."] and marked[","]:
        (n, point), (k, comma) = marked["."][0], marked[","][0]
        raise InputError("", f"mixes {point!r} (line {n}) and {comma!r} (line {k}); use one decimal mark")
    # Semicolons go with decimal commas and commas with decimal points; the other mark is the doubtful one.
    doubtful = marked["." if delimiter == ";" else ","]
    if doubtful and all(_THOUSANDS.fullmatch(cell) for _, cell in doubtful):
        n, cell = doubtful[0]
        raise InputError(
            "", f"line {n}: {cell!r} may be a decimal or thousands; add a digit or drop the mark"
        )
