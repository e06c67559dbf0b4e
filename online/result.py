"""What a step returns."""

from typing import Literal

import numpy as np

from ..values import Array
from .design import Design
from .recorded_plan import Lapse, RecordedPlan

# In the order of the enumerations in core/include/safehorizon.h.
Status = Literal["solved", "previous_plan", "law", "best_effort", "rejected"]
Outcome = Literal["solved", "infeasible", "iteration_limit", "deadline", "error", "failed_check", "skipped"]


class StepResult:
    """The input to apply, and how it was found. docs/guarantee.md lists every status.

    Attributes
    ----------
    input : (m,) array
        Always finite, and within the limits on the input and on its change.
    status : {"solved", "previous_plan", "law", "best_effort", "rejected"}
        Where the input came from.
    solver : {"solved", "infeasible", "iteration_limit", "deadline", "error", "failed_check", "skipped"}
        What became of the solve.
    guaranteed : bool
        Whether the constraints hold now and can be kept forever. Never true without sets.
    as_expected : bool
        False where no declared model, disturbance and noise explains what was just measured, or where a
        signal differs from what an earlier step was told.
    limits_kept : bool
        False if no checked plan keeps the bounds and half-spaces that this step was given, for ever.
        While the step is `guaranteed`, the looser of the old and the new then holds, and the plan passes the
        new ones by as little as it can.
    time : float
        Seconds spent in the call.
    """

    __slots__ = (
        "_design",
        "_record",
        "as_expected",
        "guaranteed",
        "input",
        "limits_kept",
        "solver",
        "status",
        "time",
    )

    def __init__(
        self,
        applied: Array,
        status: Status,
        solver: Outcome,
        guaranteed: bool,
        as_expected: bool,
        limits_kept: bool,
        time: float,
        design: Design,
        record: bytes,
    ) -> None:
        self.input = applied
        self.status = status
        self.solver = solver
        self.guaranteed = guaranteed
        self.as_expected = as_expected
        self.limits_kept = limits_kept
        self.time = time
        # What follows from the record is worked out on request, to keep it off the real-time path.
        self._design, self._record = design, record

    @property
    def states(self) -> Array:
        """The predicted states, (horizon + 1, n), from the present one on. NaN where a mode has fewer."""
        states = self._plan().states()
        return np.full_like(states, np.nan) if self.status == "rejected" else states

    @property
    def inputs(self) -> Array:
        """The planned inputs, (horizon, m). NaN where a mode has fewer."""
        inputs = self._plan().inputs()
        if self.status == "rejected":
            inputs[1:] = np.nan
        inputs[0, : len(self.input)] = self.input
        return inputs

    @property
    def estimate(self) -> Array:
        """The present state, (n,): the observer's estimate with sensors, and else the measurement."""
        return self._plan().state(0)

    @property
    def error_bound(self) -> Array:
        """How far each entry of `estimate` can be from the true state, (n,). 0 without sensors."""
        observer, plan = self._design.tables.observer, self._plan()
        unknown = self.status == "rejected" and self._design.system.sensors is None
        bound = observer.error_bound + plan.excess * observer.spread + (np.inf if unknown else 0.0)
        return np.asarray(bound[: plan.mode(0).dimension])

    @property
    def fault(self) -> str:
        """Why the step is not guaranteed, or which moving limit it does not keep. Empty if all is well."""
        if self.status == "rejected":
            return f"the {'state' if self._design.system.sensors is None else 'measurement'} is not finite"
        late = "" if self.limits_kept else self._plan().passed_limit(solved=self.status == "solved")
        if self.guaranteed:
            return late
        plan, tables = self._plan(), self._design.tables
        if plan.lapse == Lapse.TOO_FAR and tables.guarantees:
            return (
                f"the state is over {tables.farthest:.0e} scales from the origin, where doubles are "
                "too coarse for the guarantee; measure it from a nearer point"
            )
        if broken := plan.broken_now():
            return broken
        if self.status == "best_effort":
            out_of_reach = plan.out_of_reach(infeasible=self.solver == "infeasible")
            return plan.broken_ahead() or out_of_reach or f"no plan passed the check (solver: {self.solver})"
        if plan.lapse == Lapse.ESTIMATE_IN_DOUBT:
            lasting = "; no bound is proved to return, so call reset" if tables.observer.decay >= 1 else ""
            return f"the estimate's error may be past its proved bound{lasting}"
        if not tables.guarantees:
            return late
        cause = self._cause(plan.lapse)
        if plan.lapse != Lapse.FORECAST_NOT_AS_DECLARED and plan.is_coarse():
            return f"{cause}; this far from the origin, the rounding of the state can cause that"
        if late and plan.lapse == Lapse.LIMITS_GIVEN_UP:
            return f"{late}; an assumption has failed too, so earlier limits may be lost"
        return f"{late}; also, {cause}" if late else cause

    def _cause(self, lapse: Lapse) -> str:
        """Say why a plan that passed the check is not guaranteed."""
        if lapse == Lapse.LIMITS_GIVEN_UP:
            return "no plan keeps the moving limits that were accepted"
        if lapse == Lapse.UNSAFE_START:
            return "the state may be outside its limits"
        if lapse == Lapse.FEEDBACK_CLIPPED:
            return "the state has left the tube, so its feedback was clipped to the limits on the input"
        if any(edge.forecast_lack.any() for edge in self._design.tables.edges):
            return "the forecast lacks the present value of a measured disturbance, or is outside its box"
        return "the forecast is outside the declared box of the disturbance"

    def _plan(self) -> RecordedPlan:
        return RecordedPlan(self._design, self._record)

    def __repr__(self) -> str:
        shown = ("input", "status", "solver", "guaranteed", "as_expected", "limits_kept", "fault", "time")
        return f"StepResult({', '.join(f'{name}={getattr(self, name)!r}' for name in shown)})"
