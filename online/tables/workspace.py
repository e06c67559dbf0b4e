"""The size of the core's workspace, read from the core's own headers.

An export needs the number before a compiler has seen the core. It is an upper bound for any target that the
`Machine` describes, and `sh_init` checks it.
"""

import functools
import re
from pathlib import Path
from typing import NamedTuple

from ...errors import InputError
from ...schema import Sizes
from .layout import PACK, whole_packs

CORE = Path(__file__).parents[1] / "core"
# The core counts rows and bytes in integers that may have 32 bits.
_LARGEST = 2**31 - 1


class Machine(NamedTuple):
    """The bytes of a real number, the most of any member of a struct, and how the core pads and aligns."""

    real: int
    word: int
    pack: int
    alignment: int


DOUBLE = Machine(real=8, word=8, pack=PACK, alignment=32)
SINGLE_32_BIT = Machine(real=4, word=4, pack=1, alignment=4)
SINGLE_64_BIT = Machine(real=4, word=8, pack=1, alignment=8)


@functools.cache
def _headers() -> str:
    text = "".join(
        path.read_text("ascii") for path in sorted([*CORE.glob("s*/*.h"), *CORE.glob("include/*.h")])
    )
    return re.sub(r"/\*.*?\*/", "", text, flags=re.DOTALL).replace("\\\n", " ")


@functools.cache
def _entries(macro: str) -> list[list[str]]:
    line = re.findall(rf"#define {macro}\(X\)(.*)", _headers())[0]
    return [entry.strip()[:-1].split(", ") for entry in line.split(" X(")[1:]]


@functools.cache
def _words_of(kind: str) -> int:
    """Count a word for each number or pointer in a struct."""
    bodies = re.findall(rf"struct {{([^{{}}]*)}} {kind};|struct {kind} {{([^{{}}]*)}}", _headers())
    if not bodies:
        return 1
    total = 0
    for declaration in "".join(bodies[0]).split(";")[:-1]:
        inner, names = declaration.replace("const ", "").split(maxsplit=1)
        for name in names.split(","):
            repeats = int(found[1]) if (found := re.search(r"\[(\d+)\]", name)) else 1
            total += repeats * (1 if "*" in name else _words_of(inner))
    return total


@functools.cache
def _constants() -> dict[str, int]:
    return {name: int(value) for name, value in re.findall(r"#define (\w+) (\d+)\n", _headers())}


def is_dual_only(sizes: Sizes, *, single: bool) -> bool:
    """Whether an export leaves out the interior-point method, which in single precision adds little."""
    pivots = (sizes.stages + 1) * sizes.m + sizes.d
    return single and sizes.cones <= 1 and pivots <= _constants()["MOST_MEMBERS"]


def checked_workspace_bytes(sizes: Sizes, machine: Machine = DOUBLE) -> int:
    known = {"__builtins__": {}, "PADDED": functools.partial(whole_packs, pack=machine.pack), **vars(sizes)}
    known |= _constants() | {"SH_DUAL_ONLY": is_dual_only(sizes, single=machine != DOUBLE)}
    for name, expression in _entries("SH_LENGTHS"):
        known[name] = eval(expression, known)
    pieces = [
        eval(count, known) * (machine.real if kind == "double" else machine.word * _words_of(kind))
        for _, kind, count in _entries("SH_ARRAYS")
    ]
    pieces += [machine.word * _words_of("sh_controller"), machine.alignment]
    total = sum(whole_packs(piece, machine.alignment) for piece in pieces)
    if total > _LARGEST:
        cause = f"needs {total / 2**30:.1f} GiB in the native core, which takes at most 2; shorten it"
        raise InputError("controller.horizon", cause)
    return total
