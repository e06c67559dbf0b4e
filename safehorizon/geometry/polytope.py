"""Polytopes, and their constraints in words."""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from .. import limits, values
from ..errors import InputError
from ..immutable import Immutable
from ..values import Array
from .polyhedra import volume


class Polytope(Immutable):
    r"""The points with $\text{lower} \le x \le \text{upper}$ and $H x \le h$. It may be unbounded.

    Parameters
    ----------
    H, h : (rows, n) and (rows,) arrays, optional
        The general rows.
    lower, upper : (n,) array or float, optional
        ``inf``, or 1e20 and more, means no bound. A float applies to every coordinate.

    Attributes
    ----------
    H, h : (rows, n) and (rows,) arrays
        Every finite constraint, the bounds included.

    Examples
    --------
    >>> import safehorizon as sh
    >>> triangle = sh.Polytope(H=[[1, 1]], h=[1], lower=[0, 0])
    >>> triangle.contains([0.2, 0.3]), round(triangle.size, 6)
    (True, 0.5)
    """

    kind: ClassVar[str] = "polytope"
    H: Array
    h: Array
    # The bounds, while scalars alone have left the dimension open.
    _scalars: tuple[float, float] | None

    def __init__(
        self,
        H: ArrayLike | None = None,
        h: ArrayLike | None = None,
        *,
        lower: ArrayLike = -np.inf,
        upper: ArrayLike = np.inf,
    ) -> None:
        if (H is None) != (h is None):
            raise InputError("H" if H is None else "h", "is missing: H and h go together")
        low, high = values.array(lower, "lower", bound=True), values.array(upper, "upper", bound=True)
        size = low.size if low.ndim else high.size
        rows, offsets = np.zeros((0, size)), np.zeros(0)
        if H is not None:
            count = values.array(h, "h", bound=True)
            rows = values.matrix(H, "H", count.size if count.ndim else None, f"h has {count.size} entries")
            offsets = values.vector(h, "h", len(rows), bound=True)
            size = rows.shape[1]
        values.at_most(size, limits.STATES + limits.INPUTS, "", "coordinates")
        values.at_most(len(rows), limits.ROWS, "H", "rows")
        values.check_row_sizes(rows, "H")
        for key, given in (("lower", low), ("upper", high)):
            if given.ndim and given.size != size:
                other = f"H is {values.shape_text(rows)}" if H is not None else f"lower has {size}"
                raise InputError(key, f"has {given.size} entries, but {other}")
        scalars = (float(low), float(high)) if H is None and low.ndim == high.ndim == 0 else None
        low, high = (values.vector(v, key, size, bound=True) for v, key in ((low, "lower"), (high, "upper")))
        for i in np.flatnonzero((low > high) | (low == np.inf) | (high == -np.inf)):
            raise InputError("lower", f"entry {i + 1} is {low[i]:g}, which is not below upper ({high[i]:g})")
        for i in np.flatnonzero(offsets == -np.inf):
            raise InputError("h", f"entry {i + 1} is -inf, which no point satisfies")
        rows = np.vstack([rows, np.eye(size), 0.0 - np.eye(size)])
        offsets = np.concatenate([offsets, high, 0.0 - low])
        self._set(H=rows[offsets < np.inf], h=offsets[offsets < np.inf], _scalars=scalars)

    @property
    def dimension(self) -> int:
        """The number of coordinates."""
        return int(self.H.shape[1])

    @property
    def size(self) -> float:
        """The volume of a bounded polytope."""
        return volume(self)

    def contains(self, point: ArrayLike) -> bool:
        """Tell whether a point is in the set."""
        return bool(np.all(self.H @ values.vector(point, "point", self.dimension) <= self.h))


def stated_dimension(polytope: Polytope) -> int | None:
    """Return the dimension, or None where scalar bounds leave it open."""
    return None if polytope._scalars else polytope.dimension


def with_dimension(polytope: Polytope, dimension: int) -> Polytope:
    """Repeat scalar bounds over `dimension` coordinates; any other polytope is returned as it is."""
    if not polytope._scalars:
        return polytope
    lower, upper = polytope._scalars
    return Polytope(lower=np.full(dimension, lower), upper=np.full(dimension, upper))


def combination_text(row: Array, names: Sequence[str]) -> str:
    """Write a linear combination as a person would: ``x1 - 0.5 x2``."""
    text = ""
    for i in map(int, np.flatnonzero(row)):
        factor = "" if f"{abs(row[i]):.6g}" == "1" else f"{abs(row[i]):.6g} "
        sign = (" - " if text else "-") if row[i] < 0 else (" + " if text else "")
        text += f"{sign}{factor}{names[i]}"
    return text or "0"


def constraint_text(row: Array, offset: float, names: Sequence[str]) -> str:
    """Write ``row @ x <= offset`` as a person would: ``v0 >= 5``."""
    if row.any() and (row <= 0).all():
        return f"{combination_text(-row, names)} >= {0.0 - offset:.6g}"
    return f"{combination_text(row, names)} <= {offset:.6g}"
