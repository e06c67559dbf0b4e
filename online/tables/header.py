"""The C declarations of the tables. After a change to `schema.py`, `make tables` writes them again."""

import zlib
from collections.abc import Callable

from ...schema import Sizes, Tables
from ...values import Array
from .layout import c_name, members, table_classes

_OPENING = """\
/* A controller's constant data. `make tables` writes this file from schema.py, which explains it.
 * The last axis of every array is padded with zeros, as PADDED says. */
/* clang-format off */
#ifndef SH_TABLES_H
#define SH_TABLES_H
"""


def fingerprint() -> int:
    """Identify the layout, so that a core built for another is refused."""
    return zlib.crc32(_declarations(plain_members).encode()) >> 1


def header_text(declare: Callable[[type], list[str]] | None = None) -> str:
    """An export declares the members of some structs in its own way."""
    sizes = " \\\n".join(f"    X({member.name})" for member in members(Sizes))
    macros = f"#define SH_TABLES_FINGERPRINT {fingerprint()}\n\n#define SH_SIZES(X) \\\n{sizes}\n"
    return f"{_OPENING}\n{macros}\n{_declarations(declare or plain_members)}\n#endif\n"


def member_types(kind: type) -> dict[str, str]:
    """Return the C type of each member of a struct, ready to be followed by its name."""
    plain, types = {int: "int ", float: "double ", Array: "const double *"}, {}
    for name, inner, many, pointed_to in members(kind):
        types[name] = plain.get(inner) or (f"const {c_name(inner)} *" if pointed_to else f"{c_name(inner)} ")
        types |= {f"{name}_count": "int "} if many else {}
    return types


def plain_members(kind: type) -> list[str]:
    return [f"{c_type}{name};" for name, c_type in member_types(kind).items()]


def _declarations(declare: Callable[[type], list[str]]) -> str:
    bodies = {kind: "".join(f"    {line}\n" for line in declare(kind)) for kind in table_classes(Tables)}
    return "\n".join(f"typedef struct {{\n{body}}} {c_name(kind)};\n" for kind, body in bodies.items())


if __name__ == "__main__":
    print(header_text(), end="")
