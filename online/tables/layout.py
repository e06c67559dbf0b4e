"""The tables as C structs, for both the extension module and the export.

An array becomes a pointer to doubles, with its last axis padded by zeros to whole packs. A tuple becomes a
pointer to structs, and a count. Equal arrays and equal structs are stored once.
"""

import ctypes
import dataclasses
import functools
import re
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple, get_args, get_origin

import numpy as np

from ...schema import FOR_THE_PROOF, PointsToParts
from ...values import Array

PACK = 4
_ALIGNMENT = 8 * PACK


class Member(NamedTuple):
    """One member of a struct: `kind` is int, float, Array or a table class, of which `many` are a tuple."""

    name: str
    kind: Any
    many: bool
    pointed_to: bool


class Offset(int):
    """Stands for a pointer: where an array starts among the values."""


class Span(NamedTuple):
    """Stands for a pointer to structs: where they start among those of their class, or -1 for none."""

    kind: type
    start: int


Record = dict[str, "Offset | int | float | Span | Record"]


def whole_packs(count: int, pack: int = PACK) -> int:
    return -(-count // pack) * pack


@functools.cache
def members(kind: type) -> tuple[Member, ...]:
    found = []
    for entry in dataclasses.fields(kind):
        if entry.metadata == FOR_THE_PROOF:
            continue
        many = get_origin(entry.type) is tuple
        pointed_to = many or (issubclass(kind, PointsToParts) and dataclasses.is_dataclass(entry.type))
        found.append(Member(entry.name, get_args(entry.type)[0] if many else entry.type, many, pointed_to))
    return tuple(found)


def table_classes(kind: type) -> list[type]:
    """Return the class and all that it holds, each after those that it needs."""
    inner = [member.kind for member in members(kind) if dataclasses.is_dataclass(member.kind)]
    return list(dict.fromkeys([*(found for part in inner for found in table_classes(part)), kind]))  # type: ignore[arg-type]


def c_name(kind: type) -> str:
    return "sh" + re.sub("[A-Z]", lambda letter: f"_{letter[0].lower()}", kind.__name__)


class Layout:
    """A table as records, with its arrays gathered.

    In `single` precision they are rounded, and not padded. Those that are `unread` are left empty.
    """

    def __init__(
        self, table: Any, *, single: bool = False, unread: Collection[tuple[type, str]] = ()
    ) -> None:
        self._single, self._unread = single, unread
        self._kind: type = type(table)
        self._offsets: dict[bytes, Offset] = {}
        self._known_runs: dict[str, Span] = {}
        self._size = 0
        self.structs: dict[type, list[Record]] = {kind: [] for kind in table_classes(self._kind)}
        self.top = self._record(table)
        self.values: Array = np.frombuffer(b"".join(self._offsets))

    def _record(self, table: Any) -> Record:
        record: Record = {}
        own: type = type(table)
        for name, kind, many, pointed_to in members(own):
            value = np.zeros(0) if (own, name) in self._unread else getattr(table, name)
            if pointed_to:
                record[name] = self._run(
                    kind, [self._record(entry) for entry in (value if many else [value])]
                )
                record |= {f"{name}_count": len(value)} if many else {}
            elif kind in (int, float):
                record[name] = kind(value)
            else:
                record[name] = self._stored(value) if kind == Array else self._record(value)
        return record

    def _run(self, kind: type, records: list[Record]) -> Span:
        key = repr((kind, records))
        if key not in self._known_runs:
            self._known_runs[key] = Span(kind, len(self.structs[kind]) if records else -1)
            self.structs[kind] += records
        return self._known_runs[key]

    def _stored(self, array: Array) -> Offset:
        with np.errstate(over="ignore"):
            content = (
                array.astype(np.float32).astype(float) + 0.0 if self._single else packed(array)
            ).tobytes()
        if content not in self._offsets:
            self._offsets[content] = Offset(self._size if content else 0)
            self._size += len(content) // 8
        return self._offsets[content]

    def in_memory(self) -> tuple[int, list[Any]]:
        """Return the address of the top struct, and the objects that own its memory."""
        raw = np.zeros(len(self.values) + PACK)
        values = raw[-raw.ctypes.data % _ALIGNMENT // 8 :][: len(self.values)]
        values[:] = self.values
        base = values.ctypes.data
        arrays = {kind: (_c_type(kind) * len(records))() for kind, records in self.structs.items()}

        def flattened(record: Record) -> Iterator[Any]:
            for value in record.values():
                if isinstance(value, Span):
                    size = ctypes.sizeof(_c_type(value.kind))
                    yield ctypes.addressof(arrays[value.kind]) + max(value.start, 0) * size
                elif isinstance(value, dict):
                    yield tuple(flattened(value))
                else:
                    yield base + 8 * value if isinstance(value, Offset) else value

        for kind, records in self.structs.items():
            arrays[kind][:] = [tuple(flattened(record)) for record in records]
        top = _c_type(self._kind)(*flattened(self.top))
        return ctypes.addressof(top), [top, arrays, raw]


def packed(array: Array) -> Array:
    """Return the array as the core reads it. Adding zero turns -0 into 0, so that more arrays are equal."""
    result = np.zeros((*array.shape[:-1], whole_packs(array.shape[-1])))
    result[..., : array.shape[-1]] += array
    return result


@functools.cache
def _c_type(kind: type) -> Any:
    plain = {int: ctypes.c_int, float: ctypes.c_double, Array: ctypes.c_void_p}
    fields: list[tuple[str, Any]] = []
    for name, inner, many, pointed_to in members(kind):
        if pointed_to:
            fields += [(name, ctypes.c_void_p), *[(f"{name}_count", ctypes.c_int)] * many]
        else:
            fields.append((name, plain.get(inner) or _c_type(inner)))
    return type(c_name(kind), (ctypes.Structure,), {"_fields_": fields})
