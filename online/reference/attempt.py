"""The problem of one solve: its path, its forecast, its start and its kind of terminal set."""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ...schema import CostView, Slide, Tables
from ...values import Array
from .moving_limits import StepLimits, no_limits
from .tube import feedback_along, known_part, unplanned_shares_of


class NominalState(NamedTuple):
    """A tube's centre z, the `unplanned_shares` since it was the estimate, and its plan's forecast."""

    z: Array
    unplanned_shares: Array
    forecast: Array


class StepAttempt:
    """A path with its forecast: the tables of each stage, the feedback, and the offsets of the dynamics.

    The first attempt starts from the estimate. A second one has either `resumed` a nominal state, or robust
    terminal sets that bind at `robust_step`. `choose_attempt.py` says which, and when.
    """

    def __init__(
        self,
        tables: Tables,
        path: tuple[int, ...],
        given_forecast: Array,
        robust_step: int = 0,
        resumed: NominalState | None = None,
        limits: StepLimits | None = None,
        backed: bool = False,
    ) -> None:
        sizes = tables.sizes
        self.tables, self.path, self.robust_step, self.resumed = tables, path, robust_step, resumed
        self.limits = limits or StepLimits(no_limits(tables))
        # Whether the terminal set ends the backup trajectory. If not, that has no limits and serves nothing.
        self.backed = backed
        self.terminal_step = robust_step or (sizes.last_terminal_step if backed else sizes.terminal_step)
        # The terminal set is a nominal one, and the tube's table tightens the limits.
        self.nominal = sizes.has_tube_table and not robust_step
        # Robust sets under sensors were proved for an observer that ignores forecasts.
        ignores_forecast = sizes.has_tube_table and robust_step and sizes.measurements
        # The stages whose tube is worked out along the path.
        self.path_tube_stages = 0 if self.nominal or ignores_forecast else self.terminal_step

        # The plan counts on `forecast`. That may be less than `full_forecast`, which is all that is known.
        if resumed:
            self.forecast = resumed.forecast
        elif ignores_forecast:
            self.forecast = np.full_like(given_forecast, np.nan)
        else:
            self.forecast = given_forecast
        self.full_forecast = np.where(np.isnan(given_forecast), self.forecast, given_forecast)

        self.edges = [tables.edges[index] for index in path]
        self.mode_indices = [
            self.edges[0].source,
            *(self.edges[sizes.parent(k + 1)].target for k in range(len(path))),
        ]
        self.modes = [tables.modes[index] for index in self.mode_indices]
        self.feedback = feedback_along(tables, path)
        stages = list(zip(self.edges, self.forecast, strict=True))
        self.offsets = [edge.dynamics.offset + known_part(edge.dynamics.disturbance, w) for edge, w in stages]
        # The steps since the nominal state was the estimate; their unplanned shares, and then the plan's.
        self.elapsed = len(resumed.unplanned_shares) if resumed else 0
        coming = [unplanned_shares_of(tables, edge, w) for edge, w in stages]
        self.unplanned_shares = np.vstack([resumed.unplanned_shares, coming] if resumed else coming)

    def varied(self, forecast: Array, **changes: Any) -> "StepAttempt":
        """Another attempt on the same path, with the same limits and backup unless those are changed."""
        kept: dict[str, Any] = {"limits": self.limits, "backed": self.backed}
        return StepAttempt(self.tables, self.path, forecast, **kept | changes)

    @property
    def is_first(self) -> bool:
        return not (self.robust_step or self.resumed) and self.backed == bool(self.tables.sizes.side)

    def is_idle(self, k: int) -> bool:
        return self.tables.sizes.in_backup(k) and not self.backed

    def view(self, k: int) -> CostView:
        return self.edges[k].view if k < len(self.edges) else self.modes[k].view

    def slide(self, k: int) -> Slide:
        """How the set of stage k slides, as this attempt's terminal set."""
        return self.modes[k].slides[-1 if self.robust_step else 0]

    def tightening(self, k: int) -> Array:
        """The physical tightening t_k of docs/theory/tube.md, for each direction of the tube's table."""
        tube, elapsed = self.tables.tube, self.elapsed + k
        if not self.nominal or k > self.terminal_step:
            return tube.base[0] if k == 0 and len(tube.base) else np.zeros(len(tube.largest))
        if elapsed > self.tables.sizes.last_terminal_step:
            return tube.largest
        past = self.unplanned_shares[: elapsed + 1]
        return np.asarray(
            tube.base[elapsed] + np.tensordot(past, tube.responses[elapsed::-1][: len(past)], 2)
        )

    def deviations(self, estimate: Array) -> Array:
        """How far each stage's (x, u) is expected to be from the plan, given the scaled estimate.

        That is (d, K d + F G w), with d+ = (A + B K) d + (I + B F) G w for the w that the plan leaves out.
        """
        n, off = self.tables.sizes.n, np.zeros((len(self.modes), self.tables.sizes.n + self.tables.sizes.m))
        off[0, :n] = estimate - self.resumed.z if self.resumed else 0.0
        unplanned = np.where(np.isnan(self.forecast), self.full_forecast, np.nan)
        for k, following in pairwise(self.tables.sizes.costed):
            edge, w = self.edges[k], unplanned[k]
            if self.nominal or k:
                off[k, n:] = self.feedback[k] @ off[k, :n] + known_part(edge.feedforward, w)
            off[following, :n] = edge.dynamics.matrix @ off[k] + known_part(edge.dynamics.disturbance, w)
        return off
