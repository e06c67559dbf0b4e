"""Why a run falls back on most of its steps, and what would let the solver's plans through."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from ...errors import InputError
from ..closed_loop import Loop
from ..run import FALLBACKS, Run
from ..script import Script
from ..wording import listed, settings_text

# Past this share of the steps, a run shows the fallback more than it does the controller.
FREQUENT_FALLBACKS = 0.5
# A remedy is tried for this many steps past the first fallback, which keeps a slow back end to a second.
_FALLBACK_TRIAL_STEPS = 200
_OUTCOMES = {
    "infeasible": "found no plan",
    "failed_check": "gave a plan that failed the check",
    "iteration_limit": "ran out of iterations",
    "deadline": "missed the deadline",
    "error": "broke down",
    "skipped": "was skipped",
}


def _fallback_outcomes(run: Run) -> Counter[str]:
    """Count the solver's outcomes at the fallbacks, but for the failures that the scenario asks for."""
    steps = (k for k, status in enumerate(run.statuses) if status in FALLBACKS)
    return Counter(run.solver_outcomes[k] for k in steps if k not in run.solver_failures)


def frequent_fallbacks(run: Run) -> str:
    """Word how often and why a run fell back, if it did in most steps at which its solver was called."""
    outcomes, called = _fallback_outcomes(run), len(run.statuses) - len(run.solver_failures)
    if outcomes.total() <= FREQUENT_FALLBACKS * called:
        return ""
    causes = listed([f"{_OUTCOMES[outcome]} in {count}" for outcome, count in outcomes.most_common()])
    return (
        f"The controller fell back on its previous plan or its control law in {outcomes.total()} of "
        f"{len(run.statuses)} steps: the solver {causes}. A fallback does not pursue the reference."
    )


def fallback_advice(loop: Loop, script: Script, run: Run) -> str:
    """Return `frequent_fallbacks`, with a setting that ends them on the linear plant, if one does."""
    if not (report := frequent_fallbacks(run)):
        return ""
    if _fallback_outcomes(run).most_common(1)[0][0] == "deadline":
        return f"{report} Allow a longer controller.deadline."
    first = next(k for k, status in enumerate(run.statuses) if status in FALLBACKS)
    trial = replace(script, steps=min(script.steps, first + _FALLBACK_TRIAL_STEPS))
    # A user's function is not called again, so the fallbacks must first show without it.
    if _mostly_solves(loop, trial, {}, first):
        return report
    for changes in _other_settings(loop):
        if _mostly_solves(loop, trial, changes, first):
            return f"{report} To have most steps solved, set {settings_text(changes)}."
    return f"{report} No other back end or setting that was tried avoids it."


def _other_settings(loop: Loop) -> Iterator[dict[str, Any]]:
    """Yield changes that leave the guarantee's assumptions as they are."""
    for backend in ("native", "clarabel"):
        if backend != loop.controller.backend:
            yield {"backend": backend}
    if loop.sets and loop.options.sliding:
        yield {"sliding": False}


def _mostly_solves(loop: Loop, script: Script, changes: Mapping[str, Any], first: int) -> bool:
    """Tell whether a run with changed settings has no failure, and few fallbacks from the step `first` on."""
    try:
        other = Loop(loop.problem, loop.sets, {**loop.changes, "deadline": None, **changes}, loop.plant)
    except InputError:
        return False
    run = other.drive(script, keep_going=False)
    later = replace(run, solver_failures=run.solver_failures | set(range(first)))
    return not run.failure and not frequent_fallbacks(later)
