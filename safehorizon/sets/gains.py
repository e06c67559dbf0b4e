"""The gains of an observer and of a tube. Sets keep them, since another search may end elsewhere.

Nothing here is trusted: the bounds on the errors are proved again for whatever is given.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

from .. import values
from ..core.mismatch import MismatchLimits
from ..errors import InputError
from ..model.system import System, edges_of, line_lengths
from ..values import Array

_OBSERVER_KEYS = ("gains", "ball", "allowed", *MismatchLimits._fields)
_TUBE_KEYS = ("nominal", "feedback", "feedforward")


class ObserverChoices(NamedTuple):
    """What is chosen, and not derived, in an observer. It is in the user's own states and units."""

    # By the name of the dynamics.
    gains: Mapping[str, Array]
    # See ErrorSet and Recovery.
    ball: Array
    allowed: float
    mismatch: MismatchLimits

    @classmethod
    def of(cls, system: System, table: Any) -> Self:
        """Read what `table` writes."""
        given = values.table(table, "", _OBSERVER_KEYS, _OBSERVER_KEYS)
        if system.sensors is None:
            raise InputError("", "is given, but the system has no sensors")
        n, used = len(system.states), dict.fromkeys(t.dynamics for t in system.transitions)
        gains = {
            name: values.shaped(gain, f"gains.{name}", n, len(system.sensors.measured))
            for name, gain in values.table(given["gains"], "gains", used, used).items()
        }
        ball, allowed = values.shaped(given["ball"], "ball", n, n), values.number(given["allowed"], "allowed")
        return cls(gains, ball, allowed, MismatchLimits.of(system, given))

    def table(self) -> dict[str, Any]:
        gains = {name: gain.tolist() for name, gain in self.gains.items()}
        return {"gains": gains, "ball": self.ball.tolist(), "allowed": self.allowed} | self.mismatch.table()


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
        keys = (*_TUBE_KEYS, *MismatchLimits._fields) if has_limits else _TUBE_KEYS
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
