"""The gains of a tube. A sets file keeps them, and the tube is proved again for whatever is given."""

from typing import Any, NamedTuple, Self

from ... import values
from ...values import Array
from ..system import System, edges_of, line_lengths
from ..uncertainty.mismatch import MismatchLimits

_KEYS = ("nominal", "feedback", "feedforward")


class TubeGains(NamedTuple):
    """``u = v + feedback @ (estimate - z) + feedforward @ G w``, for the w that is measured but unplanned.

    They act on the core's states, in the user's units.
    """

    feedback: Array
    feedforward: Array
    # With vertex models and no sensors. With sensors the observer has them.
    mismatch: MismatchLimits | None = None

    @classmethod
    def of(cls, system: System, table: Any, rays: int) -> Self:
        """Read what `table` writes. Each of the `rays` adds an input."""
        has_limits = system.sensors is None and any(len(edge.models) > 1 for edge in edges_of(system))
        keys = (*_KEYS, *MismatchLimits._fields) if has_limits else _KEYS
        given = values.table(table, "", keys, keys)
        shape = edges_of(system)[0].B.shape[1] + rays, len(system.states) + sum(line_lengths(system))
        return cls(
            values.shaped(given["feedback"], "feedback", *shape),
            values.shaped(given["feedforward"], "feedforward", *shape),
            MismatchLimits.of(system, given) if has_limits else None,
        )

    def table(self) -> dict[str, Any]:
        gains = {"feedback": self.feedback.tolist(), "feedforward": self.feedforward.tolist()}
        return {"nominal": True} | gains | (self.mismatch.table() if self.mismatch else {})
