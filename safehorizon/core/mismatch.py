"""The mismatch of the vertex models as a bounded additive disturbance.

The models differ through a few combinations of the state and the input. Limits on those bound the mismatch,
which an observer's error and a tube both need.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from .. import values
from ..errors import InputError
from ..geometry.polyhedra import bounding_box, split_bounds
from ..geometry.polytope import Polytope
from ..model.system import Edge, Mode, System, edges_of, line_lengths
from ..values import Array

# A limit is this many times what the inputs and the disturbance can bring about from an equilibrium.
_MISMATCH_LIMIT_FACTOR = 2.0
# That response is summed over this many steps at most. One that lasts longer counts as not settling.
_MOST_SETTLING_STEPS = 2000
# It has settled at this share of its start.
_SETTLED_RESPONSE = 1e-6
# A response below this share of the scale would give a limit too narrow for any start, so the scale serves.
_UNEXCITED_RESPONSE = 1e-3
# Models that differ by less than this share of their largest difference do so by rounding.
_NEGLIGIBLE_DIFFERENCE = 1e-10


class MismatchLimits(NamedTuple):
    """What is chosen in a Mismatch, and kept in a sets file."""

    pivots: list[int]
    middle: Array
    half: Array

    @classmethod
    def of(cls, system: System, table: Mapping[str, Any]) -> Self:
        """Read what `table` writes."""
        last = len(system.states) + sum(line_lengths(system)) + len(system.inputs) - 1
        pivots = [values.integer(i, "pivots", 0, last) for i in values.sequence(table["pivots"], "pivots")]
        middle, half = (values.vector(table[key], key, len(pivots)) for key in ("middle", "half"))
        if (half < 0).any():
            raise InputError("half", "cannot be negative")
        return cls(pivots, middle, half)

    def table(self) -> dict[str, Any]:
        return {key: np.asarray(value).tolist() for key, value in self._asdict().items()}


class Mismatch(NamedTuple):
    """The models differ only through ``rows @ (x, u)``, which is held within `half` of `middle`.

    The `pivots` columns of `rows` are the identity. The plant's limits keep it within `lower` and `upper`.
    """

    rows: Array
    pivots: list[int]
    lower: Array
    upper: Array
    middle: Array
    half: Array
    # The half-width that leaves the inputs free to do all that they can.
    needed: Array

    @property
    def chosen(self) -> MismatchLimits:
        return MismatchLimits(self.pivots, self.middle, self.half)

    def interval(self) -> tuple[Array, Array]:
        return np.maximum(self.lower, self.middle - self.half), np.minimum(
            self.upper, self.middle + self.half
        )

    def limits(self) -> tuple[Array, Array]:
        """Return the interval as (H, h)."""
        lower, upper = self.interval()
        return np.vstack([self.rows, 0.0 - self.rows]), np.concatenate([upper, -lower])

    def not_implied(self, mode: Mode) -> NDArray[np.bool_]:
        """Mark the limits that the mode's own bounds do not imply."""
        rows, bounds = self.limits()
        box = np.hstack([split_bounds(mode.state)[:2], split_bounds(mode.input)[:2]])
        return np.asarray(interval_of(rows, *box)[1] > bounds)

    def imposed_on(self, mode: Mode) -> Mode:
        """Return the mode with the limits that are not implied."""
        rows, bounds = self.limits()
        needed, on_input = self.not_implied(mode), rows[:, mode.state.dimension :].any(axis=1)
        state, joint = (
            Polytope(np.vstack([own.H, rows[added, : own.dimension]]), np.append(own.h, bounds[added]))
            for own, added in ((mode.state, needed & ~on_input), (mode.joint, needed & on_input))
        )
        return replace(mode, state=state, joint=joint)

    def weights(self, edge: Edge) -> Array:
        """Return, for each model, the W with ``[A B] = nominal [A B] + W @ rows``."""
        return _changes(edge)[:, :, self.pivots]

    def zonotopes(self, edge: Edge, disturbances: Array) -> tuple[Array, Array]:
        """Return, for each model, the centre and the generators of its next state less the nominal one's.

        `disturbances` holds each model's further generators.
        """
        lower, upper = self.interval()
        weights = self.weights(edge)
        centres = weights @ (lower + upper) / 2 + np.array([model.c - edge.c for model in edge.models])
        return centres, np.concatenate([weights * (upper - lower) / 2, disturbances], axis=2)


def gain_mismatch(edge: Edge) -> Array:
    """Return each model's G less the nominal one's."""
    return np.array([model.G - edge.G for model in edge.models])


def _changes(edge: Edge) -> Array:
    return np.array([np.hstack([model.A - edge.A, model.B - edge.B]) for model in edge.models])


def mismatch_of(system: System, shift: Array, scale: Array, chosen: MismatchLimits | None = None) -> Mismatch:
    """`shift` and `scale` are the units of (x, u), which stand in for limits where nothing else does."""
    from scipy.linalg import qr

    edges = list({id(edge.dynamics): edge for edge in edges_of(system)}.values())
    n = len(edges[0].A)
    changes = np.concatenate([_changes(edge) / scale[:n, None] for edge in edges]).reshape(-1, len(scale))
    triangle, order = qr(changes * scale, mode="r", pivoting=True)
    sizes = np.abs(np.diag(triangle))
    negligible = max(_NEGLIGIBLE_DIFFERENCE * sizes[0], 1e-14)
    if chosen is None:
        pivots = sorted(order[: np.count_nonzero(sizes > negligible)].tolist())
    else:
        pivots = chosen.pivots
        _refuse_unless_spanning(changes * scale, pivots, negligible)
    if not pivots:
        return Mismatch(np.zeros((0, len(scale))), [], *np.zeros((5, 0)))
    rows = np.linalg.lstsq((changes * scale)[:, pivots], changes * scale, rcond=None)[0]
    rows = np.where(np.abs(rows) > _NEGLIGIBLE_DIFFERENCE, rows, 0.0) * scale[pivots, None] / scale
    rows[:, pivots] = np.eye(len(pivots))

    boxes = {id(p): bounding_box(p) for mode in system.modes.values() for p in (mode.state, mode.input)}
    corners = np.array([np.hstack([boxes[id(m.state)], boxes[id(m.input)]]) for m in system.modes.values()])
    box = corners[:, 0].min(axis=0), corners[:, 1].max(axis=0)
    lower, upper = interval_of(rows, *box)
    if chosen:
        return Mismatch(rows, pivots, lower, upper, chosen.middle, chosen.half, chosen.half)
    ranges = np.array([_response(edge, rows, box[0][n:], box[1][n:]) for edge in edges])
    low, high = ranges[:, 0].min(axis=0), ranges[:, 1].max(axis=0)
    usual = np.abs(rows) @ scale
    settles = np.isfinite(high - low) & (high - low > _UNEXCITED_RESPONSE * usual)
    middle = np.where(settles, (np.where(settles, low, 0.0) + high) / 2, rows @ shift)
    half = _MISMATCH_LIMIT_FACTOR * np.where(settles, (high - low) / 2, usual)
    # A range that the plant's own limits exclude would leave nothing.
    return Mismatch(
        rows,
        pivots,
        lower,
        upper,
        np.clip(middle, lower, upper),
        half,
        np.where(settles, half / _MISMATCH_LIMIT_FACTOR, half),
    )


def _refuse_unless_spanning(changes: Array, pivots: list[int], negligible: float) -> None:
    weights, _, rank, _ = np.linalg.lstsq(changes[:, pivots], changes, rcond=None)
    missed = np.linalg.norm(changes - changes[:, pivots] @ weights, axis=0)
    # With a margin for another machine's rounding, and another release's units.
    if rank < len(pivots) or not missed.max() <= 10 * negligible:
        raise InputError("pivots", "are not a basis of what the models differ by")


def interval_of(rows: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Return the range of each row over a box, which may be unbounded."""
    ends = [rows * np.where(rows != 0, side, 0.0) for side in (lower, upper)]
    return np.minimum(*ends).sum(axis=1), np.maximum(*ends).sum(axis=1)


def _response(edge: Edge, rows: Array, lower: Array, upper: Array) -> Array:
    """Return the range that each row settles into under the nominal model; infinite if it does not."""
    n = len(edge.A)
    ones = np.ones(edge.G.shape[1])
    disturbances = np.column_stack([edge.B, edge.G, edge.c])
    box = np.concatenate([lower, -ones, [1.0]]), np.concatenate([upper, ones, [1.0]])
    total, seen = np.array(interval_of(rows[:, n:], lower, upper)), rows[:, :n]
    faded = _SETTLED_RESPONSE * np.abs(seen).max(axis=1)
    with np.errstate(all="ignore"):
        for _ in range(_MOST_SETTLING_STEPS):
            if not (moving := ~(np.abs(seen).max(axis=1) <= faded)).any():
                break
            total += np.where(moving, interval_of(seen @ disturbances, *box), 0.0)
            seen = np.where(moving[:, None], seen @ edge.A, 0.0)
    return np.where(moving, [[-np.inf], [np.inf]], total)
