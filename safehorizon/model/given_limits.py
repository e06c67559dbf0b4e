"""The moving limits of one call of `step`, as a scenario gives them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from .. import limits, values
from ..errors import InputError
from ..geometry.polyhedra import normal_sizes
from ..values import Array
from .cost import variable_names
from .system import System

LIMIT_KEYS = ("lower", "upper", "H", "h")
# H is (stages, rows, states) and h is (stages, rows), each with its own number of stages.
HalfSpaces = tuple[Array, Array]


@dataclass(frozen=True)
class GivenLimits:
    """Sequences of bounds by name, and half-spaces ``H x <= h``. The last entry of each holds for ever."""

    lower: Mapping[str, Array] = field(default_factory=dict)
    upper: Mapping[str, Array] = field(default_factory=dict)
    half_spaces: HalfSpaces | None = None

    @classmethod
    def of(cls, system: System, table: Mapping[str, Any]) -> Self:
        """Read the keys `LIMIT_KEYS`."""
        lower, upper = (_bounds(system, table.get(side, {}), side) for side in ("lower", "upper"))
        for name in (name for name in lower if name in upper):
            least, most = same_length(lower[name], upper[name])
            for i in np.flatnonzero(least > most)[:1]:
                cause = f"is {least[i]:g} at entry {i + 1}, above the upper bound of {most[i]:g}"
                raise InputError(f"lower.{name}", cause)
        return cls(lower, upper, _half_spaces(system, table) if "H" in table or "h" in table else None)

    @property
    def stages(self) -> int:
        """The length of the longest sequence."""
        return max(
            map(len, (*self.lower.values(), *self.upper.values(), *(self.half_spaces or ()))), default=1
        )

    def table(self) -> dict[str, Any]:
        """Return what `of` reads."""
        H, h = self.half_spaces or (None, None)
        return {"lower": self.lower or None, "upper": self.upper or None, "H": H, "h": h}

    def later(self, steps: int) -> "GivenLimits":
        """Return the same limits, as they are given some steps later."""

        def rest(entries: Array) -> Array:
            return entries[min(steps, len(entries) - 1) :]

        return GivenLimits(
            {name: rest(entries) for name, entries in self.lower.items()},
            {name: rest(entries) for name, entries in self.upper.items()},
            self.half_spaces and (rest(self.half_spaces[0]), rest(self.half_spaces[1])),
        )

    def follow_from(self, other: "GivenLimits") -> bool:
        """Tell whether these are nowhere tighter than the others, instant for instant."""
        for sign, own, others in ((-1, self.lower, other.lower), (1, self.upper, other.upper)):
            for name, entries in own.items():
                ours, theirs = same_length(entries, others.get(name, np.array([sign * np.inf])))
                if (sign * ours < sign * theirs).any():
                    return False
        if self.half_spaces is None:
            return True
        if other.half_spaces is None:
            return bool((self.half_spaces[1] == np.inf).all())
        return bool(_no_tighter(*_same_shape(self.half_spaces, other.half_spaces)).all())

    def loosened_by(self, new: "GivenLimits") -> "GivenLimits":
        """Return the looser of these and the new ones, row by row and instant by instant.

        A half-space whose normal has changed stays as it is.
        """
        lower, upper = (
            {
                name: looser(*same_length(entries, others[name]))
                for name, entries in own.items()
                if name in others
            }
            for looser, own, others in (
                (np.minimum, self.lower, new.lower),
                (np.maximum, self.upper, new.upper),
            )
        )
        if not (self.half_spaces and new.half_spaces):
            return GivenLimits(lower, upper)
        given, (H, h) = _same_shape(new.half_spaces, self.half_spaces)
        taken = _no_tighter(given, (H, h))
        # A row that is switched off keeps its normal, since a normal may not change past the horizon.
        normals = np.where((taken & (given[1] < np.inf))[..., None], given[0], H)
        return GivenLimits(lower, upper, (normals, np.where(taken, given[1], h)))


def same_length(*sequences: Array) -> list[Array]:
    """Repeat the last entry of each sequence until it is as long as the longest."""
    stages = np.arange(max(map(len, sequences)))
    return [entries[np.minimum(stages, len(entries) - 1)] for entries in sequences]


def _same_shape(first: HalfSpaces, second: HalfSpaces) -> list[HalfSpaces]:
    """Give both the same stages and rows. A row that one lacks is switched off."""
    H, h, other_H, other_h = same_length(*first, *second)
    rows, pairs = max(h.shape[1], other_h.shape[1]), []
    for normals, bounds in ((H, h), (other_H, other_h)):
        if lacking := rows - bounds.shape[1]:
            normals = np.pad(normals, ((0, 0), (0, lacking), (0, 0)))
            bounds = np.pad(bounds, ((0, 0), (0, lacking)), constant_values=np.inf)
        pairs.append((normals, bounds))
    return pairs


def _no_tighter(new: HalfSpaces, old: HalfSpaces) -> NDArray[np.bool_]:
    """Tell for each stage and row whether the new one is off, or is the old one moved outward."""
    (H, h), (old_H, old_h) = _normalized(*new), _normalized(*old)
    return np.asarray((h == np.inf) | (old_H == H).all(axis=2) & (h >= old_h))


def _normalized(H: Array, h: Array) -> HalfSpaces:
    """A row means the same at any length, so make its largest entry 1."""
    size = normal_sizes(H)
    with np.errstate(over="ignore"):
        return H / size[..., None], h / size


def _bounds(system: System, table: Any, side: str) -> dict[str, Array]:
    bounds, none = {}, np.inf if side == "upper" else -np.inf
    for name, given in values.table(table, side, variable_names(system)).items():
        entries = bounds[name] = values.vector(given, f"{side}.{name}", bound=True)
        if not len(entries) or (entries == -none).any():
            raise InputError(f"{side}.{name}", f"expected numbers, or {none} for no bound")
    return bounds


def _half_spaces(system: System, table: Mapping[str, Any]) -> HalfSpaces:
    given, n = values.table(table, "", required=("H", "h")), len(system.states)
    stages = values.sequence(given["H"], "H")
    if not (stages and _is_matrix(stages[0])):
        stages = [stages]
    first = values.matrix(stages[0], "H")
    if first.shape[1] != n:
        raise InputError("H", f"is {values.shape_text(first)}; it needs {n} columns, one for each state")
    values.at_most(rows := len(first), limits.HALF_SPACES, "H", "rows")
    H = np.array([values.shaped(values.matrix(own, "H"), "H", rows, n) for own in stages])
    h = values.array(given["h"], "h", bound=True)
    bounds = h.reshape(-1, 1) if rows == 1 and h.ndim < 2 else np.atleast_2d(h)
    if bounds.shape[1] != rows or not bounds.size:
        raise InputError("h", f"is {values.shape_text(h)}; expected {rows}, for all stages or for each")
    if (bounds == -np.inf).any():
        raise InputError("h", "has -inf; inf switches a row off")
    return H, bounds


def _is_matrix(value: Any) -> bool:
    return values.array(value, "H").ndim == 2
