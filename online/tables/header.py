"""The C declarations of the tables and the workspace. After a change, `make tables` writes them again."""

import functools
import zlib
from collections.abc import Callable, Iterable

from ...schema import Tables
from ...values import Array
from .layout import c_name, members, table_classes
from .workspace import CONE_VECTORS, MOST_MEMBERS, STRUCT_WORDS, workspace_members

_OPENING = """\
/* A controller's constant data, and the arrays in its workspace. `make tables` writes this file from
 * schema.py and tables/workspace.py, which explain it.
 * The last axis of every array is padded with zeros, as PADDED says. */
/* clang-format off */
#ifndef SH_TABLES_H
#define SH_TABLES_H
"""


@functools.cache
def fingerprint() -> int:
    """Identify the layout, so that a core built for another is refused."""
    return zlib.crc32((_workspace_macros() + _declarations(plain_members)).encode()) >> 1


def header_text(declare: Callable[[type], list[str]] | None = None) -> str:
    """An export declares the members of some structs in its own way."""
    macros = f"#define SH_TABLES_FINGERPRINT {fingerprint()}\n{_workspace_macros()}"
    return f"{_OPENING}\n{macros}\n{_declarations(declare or plain_members)}\n#endif\n"


def _workspace_macros() -> str:
    def listed(name: str, pairs: Iterable[tuple[str, object]]) -> str:
        return " \\\n".join([f"\n#define {name}(X)", *(f"    X({a}, {b})" for a, b in pairs)]) + "\n"

    constants = f"#define MOST_MEMBERS {MOST_MEMBERS}\n#define CONE_VECTORS {CONE_VECTORS}\n"
    structs, arrays = STRUCT_WORDS.items(), workspace_members().items()
    return constants + listed("SH_STRUCT_WORDS", structs) + listed("SH_ARRAYS", arrays)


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
