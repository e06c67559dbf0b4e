"""An export's tables as C, in as little flash as they need.

Most members of an edge belong to features that a problem lacks, and are the same empty table. Members that
are equal in every record share a place, through a union, so the core reads them under their usual names.
"""

import numpy as np

from ...schema import Cone, EdgeTable, ModeTable, Slide, Tables
from ..tables.header import header_text, member_types, plain_members
from ..tables.layout import Layout, Record
from . import syntax as c

# The core never builds one of these itself, so an export may declare them as it likes.
_PACKED = EdgeTable, ModeTable, Slide, Cone

_UNION_MACRO = """\
/* A union with no name is C11. Compilers accept it in C99 too. */
#if defined(__GNUC__)
#define SH_UNION __extension__ union
#else
#define SH_UNION union
#endif

"""
_INTEGERS = {"signed char ": 2**7, "short ": 2**15, "int ": np.inf}


def tables_text(tables: Tables, *, single: bool) -> dict[str, object]:
    """Return the text of the declarations, and what the template of the tables needs."""
    layout = Layout(tables, single=single, unread=_unread(tables, single=single))
    places = {kind: _places(kind, layout.structs[kind]) for kind in _PACKED}

    def declare(kind: type) -> list[str]:
        if kind not in places:
            return plain_members(kind)
        lines = ((" ".join(f"{c_type}{name};" for name in names), names) for c_type, names in places[kind])
        return [f"SH_UNION {{ {line} }};" if len(names) > 1 else line for line, names in lines]

    structs = []
    for kind, records in layout.structs.items():
        if kind in places:
            records = [{names[0]: record[names[0]] for _, names in places[kind]} for record in records]
        structs += [c.struct_array(kind, records)] if records else []
    return {
        "declarations": header_text(declare).replace("typedef", f"{_UNION_MACRO}typedef", 1),
        "values": c.listed(map(c.number, layout.values)),
        "structs": "\n\n".join(structs),
        "tables": c.listed(c.fields(layout.top)),
    }


def _places(kind: type, records: list[Record]) -> list[tuple[str, list[str]]]:
    """Return each place's type and the members that share it. Integers are narrow, and come last."""
    places: dict[tuple[str, str], list[str]] = {}
    for name, c_type in member_types(kind).items():
        column = [record[name] for record in records]
        if c_type == "int ":
            largest = max((abs(value) for value in column if isinstance(value, int)), default=0)
            c_type = next(narrow for narrow, end in _INTEGERS.items() if largest < end)
        places.setdefault((c_type, repr(column)), []).append(name)
    found = [(c_type, names) for (c_type, _), names in places.items()]
    # C99 wants a member with a name in each struct.
    if all(len(names) > 1 for _, names in found):
        found.append((found[0][0], [found[0][1].pop()]))
    return sorted(found, key=lambda place: place[0] in _INTEGERS)


def _unread(tables: Tables, *, single: bool) -> set[tuple[type, str]]:
    """Return the larger arrays that this export's step does not read."""
    unread: set[tuple[type, str]] = {(Cone, "columns"), (Cone, "gram")} if single else set()
    unread |= set() if tables.sizes.instants else {(EdgeTable, "ball")}
    return unread if tables.sizes.path_feedback else unread | {(ModeTable, "regulator_hessian")}
