"""The arguments of a step that change as it runs: bounds, prices and references by name, and half-spaces."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .. import values
from ..core.rays import ray_text
from ..errors import InputError, unknown
from ..geometry.polyhedra import normal_sizes
from ..limits import NO_BOUND
from ..tolerances import RAY_ROUNDING
from ..values import Array
from .design import Design
from .floats import real_array

# Beside a longer normal, 1e20 would be an ordinary limit. What stands for infinity then grows with it.
_LONG_NORMAL = 1e10
# The sequence of each quantity that has one, by its name.
Sequences = Mapping[str, Array]


def endless_limits(normals: Array) -> Array:
    """From where the limit of each half-space stands for infinity."""
    with np.errstate(over="ignore"):
        return NO_BOUND * np.maximum(normal_sizes(normals) / _LONG_NORMAL, 1.0)


def checked_sequences(design: Design, given: Any, key: str) -> Sequences:
    """For a `key` other than "lower" and "upper", every entry must be finite."""
    if given is None:
        return {}
    if not hasattr(given, "items"):
        example = f'{{"{next(iter(design.quantity_index))}": 1.0}}'
        raise InputError(key, f"expected a mapping from names, as in {example}, got {values.brief(given)}")
    sequences, sign = {}, {"lower": -1, "upper": 1}.get(key)
    for name, value in given.items():
        if not isinstance(name, str) or name not in design.quantity_index:
            raise InputError(key, unknown("state, input or output", name, design.quantity_index))
        quantity, entries = design.quantity_index[name], real_array(value, f"{key}.{name}")
        if sign and quantity not in design.space.bounded:
            raise InputError(
                f"{key}.{name}", f'is not declared as moving; add "{name}" to controller.moving_limits'
            )
        if not entries.size or entries.size != max(entries.shape, default=1):
            raise InputError(f"{key}.{name}", f"is {values.shape_text(entries)}; expected a number or a list")
        entries = sequences[name] = entries.ravel()
        usable = sign * entries > -NO_BOUND if sign else np.isfinite(entries)
        if not usable.all():
            advice = f"; {sign * np.inf} stands for no bound" if sign else "; it must be finite"
            raise InputError(
                f"{key}.{name}", f"is {entries[usable.argmin()]} at entry {usable.argmin()}{advice}"
            )
    return sequences


def check_not_crossed(lower: Sequences, upper: Sequences) -> None:
    for name in filter(upper.__contains__, lower):
        count = max(len(lower[name]), len(upper[name]))
        least, most = (np.pad(s[name], (0, count - len(s[name])), "edge") for s in (lower, upper))
        if (crossed := least > most).any():
            i = int(crossed.argmax())
            raise InputError(
                f"lower.{name}", f"is {least[i]:g} at entry {i}, above the upper bound of {most[i]:g}"
            )


def check_rays_free(
    design: Design, lower: Sequences, upper: Sequences, half_spaces: tuple[Array, Array] | None
) -> None:
    """Refuse a limit that faces along a ray of the sets, since they count on no limit lying that way."""
    if not len(rays := design.space.plant.rays):
        return
    signals = design.space.signals[:, : rays.shape[1]]
    normals = {
        f"{key}.{name}": sign * signals[[design.quantity_index[name]]]
        for key, sign, given in (("lower", -1, lower), ("upper", 1, upper))
        for name, entries in given.items()
        if (np.abs(entries) < NO_BOUND).any()
    }
    if half_spaces:
        binding = half_spaces[0][half_spaces[1] < endless_limits(half_spaces[0])]
        normals["half_spaces"] = binding / normal_sizes(binding)[:, None]
    for key, H in normals.items():
        for ray in rays[(RAY_ROUNDING * np.abs(H) @ np.abs(rays.T) < H @ rays.T).any(axis=0)]:
            raise InputError(
                key,
                f"limits the growth along {ray_text(ray, design.system)}, which the sets count on going on "
                "for ever; such a limit needs a plant that can always stop short of it",
            )


def checked_half_spaces(design: Design, given: Any) -> tuple[Array, Array] | None:
    """Return H, (stages, rows, states), and h, (stages, rows), with all the declared rows."""
    if given is None:
        return None
    sizes, key = design.tables.sizes, "half_spaces"
    if not isinstance(given, tuple | list) or len(given) != 2:
        raise InputError(key, f"expected the pair (H, h) of H x <= h, got {values.brief(given)}")
    H, h = real_array(given[0], f"{key}.H"), real_array(given[1], f"{key}.h")
    if not H.size and not h.size:
        return None
    if not 1 <= H.ndim <= 3 or H.shape[-1] != sizes.states:
        raise InputError(
            f"{key}.H",
            f"is {values.shape_text(H)}; expected rows of {sizes.states}, for all stages or for each",
        )
    normals = H.reshape(-1, *np.atleast_2d(H).shape[-2:])
    rows = normals.shape[1]
    if rows > sizes.half_spaces:
        raise InputError(
            key,
            f"has {rows} at a stage, but {sizes.half_spaces} are declared; "
            f"set controller.half_spaces = {rows}",
        )
    bounds = h.reshape(-1, 1) if rows == 1 and h.ndim < 2 else np.atleast_2d(h)
    if bounds.ndim != 2 or bounds.shape[1] != rows or not bounds.size:
        raise InputError(
            f"{key}.h", f"is {values.shape_text(h)}; expected {rows}, for all stages or for each"
        )
    if not np.isfinite(normals).all():
        raise InputError(f"{key}.H", "is not finite")
    stages, spare = max(len(normals), len(bounds)), sizes.half_spaces - rows
    normals = np.pad(normals, ((0, stages - len(normals)), (0, 0), (0, 0)), "edge")
    bounds = np.pad(bounds, ((0, stages - len(bounds)), (0, 0)), "edge")
    if not (bounds > -endless_limits(normals)).all():
        raise InputError(f"{key}.h", "has NaN or -inf; inf switches a row off")
    if (normals[sizes.horizon :] != normals[min(stages, sizes.horizon) - 1]).any():
        raise InputError(
            f"{key}.H",
            f"changes after the horizon of {sizes.horizon}, where only h may; "
            "end with rows that can hold for ever, or lengthen the horizon",
        )
    return np.pad(normals, ((0, 0), (0, spare), (0, 0))), np.pad(
        bounds, ((0, 0), (0, spare)), constant_values=np.inf
    )
