"""Why a run falls back on most of its steps, and what would let the solver's plans through."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ...errors import InputError
from ..run import FALLBACKS, Run
from ..wording import listed, settings_text
from .experiment import Experiment

# Past this share of the steps, a run shows the fallback more than it does the controller.
FREQUENT_FALLBACKS = 0.5
# A remedy is tried for this many steps past the first fallback, which keeps a slow back end to a second.
_FALLBACK_TRIAL_STEPS = 200
# None of these changes what the guarantee assumes.
_OTHER_SETTINGS: list[dict[str, Any]] = [{"backend": "native"}, {"backend": "clarabel"}, {"sliding": False}]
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


def fallback_advice(experiment: Experiment, run: Run) -> str:
    """Return `frequent_fallbacks`, with a setting that ends them on the linear plant, if one does."""
    if not (report := frequent_fallbacks(run)):
        return ""
    if _fallback_outcomes(run).most_common(1)[0][0] == "deadline":
        return f"{report} Allow a longer controller.deadline."
    first = next(k for k, status in enumerate(run.statuses) if status in FALLBACKS)
    # A user's function is not called again, so the fallbacks must first show without it.
    if _mostly_solves(experiment, {}, first):
        return report
    for changes in _OTHER_SETTINGS:
        if _mostly_solves(experiment, changes, first):
            return f"{report} To have most steps solved, set {settings_text(changes)}."
    return f"{report} No other back end or setting that was tried avoids it."


def _mostly_solves(experiment: Experiment, changes: Mapping[str, Any], first: int) -> bool:
    """Tell whether a run with changed settings has no failure, and few fallbacks from the step `first` on."""
    try:
        loop = experiment.loop({"backend": experiment.backend, **changes})
    except InputError:
        return False
    steps = min(experiment.script.steps, first + _FALLBACK_TRIAL_STEPS)
    run = loop.drive(replace(experiment.script, steps=steps), keep_going=False)
    later = replace(run, solver_failures=run.solver_failures | set(range(first)))
    return not run.failure and not frequent_fallbacks(later)
