"""Python values as C source. A user's name enters the source only through `string` and `identifiers`."""

import math
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from string import Template

from ..tables.layout import Offset, Record, Span, c_name

CORE = Path(__file__).parents[1] / "core"

_WIDTH = 110
_LONGEST_IDENTIFIER = 40


def string(text: str) -> str:
    """Quote any text. Octal escapes end after three digits, and an escaped ? starts no trigraph."""
    data = text.encode(errors="backslashreplace")
    return '"' + re.sub(rb"[^\w .+-]", lambda match: b"\\%03o" % match[0][0], data).decode() + '"'


def identifiers(names: Iterable[str]) -> list[str]:
    """Return a distinct run of letters, digits and underscores for each name: the name, where it is one."""
    plain = {name: re.sub(r"\W", "_", name, flags=re.ASCII)[:_LONGEST_IDENTIFIER] for name in names}
    taken = {name for name, word in plain.items() if name == word}
    words = []
    for index, (name, word) in enumerate(plain.items()):
        while word != name and word in taken:
            word += f"_{index}"
        taken.add(word)
        words.append(word)
    return words


def number(value: float) -> str:
    """Write the exact value."""
    if math.isnan(value):
        return "NAN"
    if math.isinf(value):
        return "HUGE_VAL" if value > 0 else "-HUGE_VAL"
    return re.sub(r"\.?0*p", "p", float(value).hex()) if value else "0.0"


def fields(record: Record, prefix: str = "") -> list[str]:
    """Return the designated initialisers of a struct whose arrays lie in ``sh_values``."""
    entries = []
    for name, value in record.items():
        if isinstance(value, dict):
            entries += fields(value, f"{prefix}.{name}")
        elif isinstance(value, Span):
            if value.start >= 0:
                entries.append(f"{prefix}.{name} = {c_name(value.kind)}_array + {value.start}")
        elif isinstance(value, Offset):
            entries.append(f"{prefix}.{name} = sh_values + {value:d}")
        else:
            entries.append(f"{prefix}.{name} = {number(value) if isinstance(value, float) else value}")
    return entries


def filled(template: str, text: Mapping[str, object]) -> str:
    return Template((CORE / "export" / template).read_text("ascii")).substitute(text).replace(" \n", "\n")


def struct_array(kind: type, records: Iterable[Record]) -> str:
    body = "\n".join(f"    {{\n{listed(fields(record), 8)}\n    }}," for record in records)
    return f"static const {c_name(kind)} {c_name(kind)}_array[] = {{\n{body}\n}};"


def listed(entries: Iterable[str], indent: int = 4) -> str:
    """Fill indented lines with the entries, each followed by a comma."""
    lines: list[str] = []
    for entry in entries:
        if lines and len(lines[-1]) + len(entry) + 2 <= _WIDTH:
            lines[-1] += f" {entry},"
        else:
            lines.append(f"{' ' * indent}{entry},")
    return "\n".join(lines)
