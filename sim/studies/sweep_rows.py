"""The rows of a sweep, and how they read as records, as a table and in words."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np

from ...plants.built_in import BuiltIn
from ..advice.fallbacks import frequent_fallbacks
from ..output.tabular import shown
from ..run import Run

CONTROLLERS = ("classical", "terminal", "every")
# What the verdict says of the moving limits, for each of `Run.limit_outcomes`.
_UNACCEPTED = {
    "late": "come too late for it at horizon {}",
    "refused": "are at times kept without being accepted at horizon {}",
    "over_plan": "are at times kept over the plan, but cannot be kept for ever, at horizon {}",
}


@dataclass(frozen=True)
class BenchRow:
    """One controller at one horizon.

    Attributes
    ----------
    controller : {"classical", "terminal", "every"}
        Classical MPC, or safe MPC with that membership.
    horizon : int
        The steps in a plan.
    notice : int or None
        The notice in steps, for a built-in plant; None for other systems.
    run : Run
        The closed loop.
    bound : float
        The objective of a controller that knows the future; NaN if even that one fails.
    backup : int or None
        The steps of the backup trajectory, or None for the default. Only "terminal" can have one.
    """

    controller: str
    horizon: int
    notice: int | None
    run: Run
    bound: float
    backup: int | None = 0

    @property
    def share(self) -> float:
        """How much of the bound the run reached, 1 at best. NaN for a failed run, or where signs differ."""
        objective = self.run.objective
        if self.run.failure or not objective * self.bound > 0:
            return math.nan
        return objective / self.bound if self.bound < 0 else self.bound / objective


def starts(row: BenchRow) -> bool:
    """Tell whether the controller found a first plan. The guarantee begins with that."""
    return len(row.run.inputs) > 0


def records_of(rows: Sequence[BenchRow], built_in: BuiltIn | None) -> list[dict[str, Any]]:
    """Return the rows of results.csv, without the columns that do not apply to this problem."""
    applies = dict.fromkeys(("notice", "distance"), built_in is not None)
    applies["backup"] = any(row.backup for row in rows)
    applies |= dict.fromkeys(("unaccepted_steps", "late_steps"), any(row.run.limit_outcomes for row in rows))
    records = (_record(row, built_in) for row in rows)
    return [{key: value for key, value in record.items() if applies.get(key, True)} for record in records]


def _record(row: BenchRow, built_in: BuiltIn | None) -> dict[str, Any]:
    run, failure = row.run, row.run.failure
    changes = np.diff(run.inputs, axis=0)
    times = np.percentile(run.step_times, [50, 99, 100]) if len(run.step_times) else [math.nan] * 3
    return {
        "controller": row.controller,
        "horizon": row.horizon,
        "notice": row.notice,
        "backup": row.backup,
        "safe": failure is None,
        "failure_time": failure.time if failure else math.nan,
        "failure_constraint": failure.constraint if failure else "",
        "objective": math.nan if failure else run.objective,
        "bound": row.bound,
        "share": row.share,
        "distance": built_in.distance(run.system, run.states) if built_in and not failure else math.nan,
        "input_change_rms": math.sqrt(np.nansum(changes**2) / len(changes)) if len(changes) else math.nan,
        "fallbacks": run.fallbacks,
        "unaccepted_steps": run.limits_kept.count(False),
        "late_steps": run.limit_outcomes.count("late"),
        **dict(zip(("step_time_median", "step_time_p99", "step_time_worst"), times, strict=True)),
    }


def table_of(rows: Sequence[BenchRow], built_in: BuiltIn | None) -> list[list[str]]:
    """Return the header and the rows as text."""
    columns = {
        "controller": ("controller", "s", 1),
        "horizon": ("horizon", "d", 1),
        "notice": ("notice", "d", 1),
        "backup": ("backup", "d", 1),
        "objective": ("objective", ".6g", 1),
        "share": ("of bound", ".1%", 1),
        "distance": ("distance (m)", ".1f", 1),
        "input_change_rms": ("input change (rms)", ".3g", 1),
        "unaccepted_steps": ("unaccepted steps", "d", 1),
        "late_steps": ("late steps", "d", 1),
        "step_time_median": ("median (ms)", ".3f", 1000),
        "step_time_p99": ("p99 (ms)", ".3f", 1000),
        "step_time_worst": ("worst (ms)", ".3f", 1000),
    }
    records = records_of(rows, built_in)
    used = {key: column for key, column in columns.items() if key in records[0]}
    table = [[*(title for title, _, _ in used.values()), "outcome"]]
    for row, record in zip(rows, records, strict=True):
        cells = [
            record[key] if style == "s" else shown(record[key] * factor, style)
            for key, (_, style, factor) in used.items()
        ]
        table.append([*cells, str(row.run.failure or "safe")])
    return table


def verdict_of(rows: Sequence[BenchRow], refusal: str) -> str:
    """Sum up one controller's rows. `refusal` says why the start has no plan, if it has none in any."""
    name = rows[0].controller
    subject = "Classical MPC" if name == "classical" else f'Safe MPC ("{name}")'
    if refusal:
        return f"{subject} cannot start at any horizon tried: scenario.start {refusal}."
    verdict = f"{subject} {_outcome(rows)}"
    if falling_back := [row.horizon for row in rows if frequent_fallbacks(row.run)]:
        verdict += f" It falls back on most steps at horizon {_ranges(falling_back)}; `simulate` says why."
    findings = [
        text.format(_ranges(horizons))
        for outcome, text in _UNACCEPTED.items()
        if (horizons := [row.horizon for row in rows if outcome in row.run.limit_outcomes])
    ]
    if findings:
        verdict += f" Moving limits {'; they '.join(findings)}; `simulate` says what helps."
    return verdict


def _outcome(rows: Sequence[BenchRow]) -> str:
    name, safe = rows[0].controller, [row for row in rows if not row.run.failure]
    if not safe:
        return f"{_failing(rows)} at every horizon tried."
    if len(safe) == len(rows):
        text = f"keeps the constraints at every horizon tried, down to {safe[0].horizon}"
    else:
        failed = [row for row in rows if row.run.failure]
        verb = _failing(failed) if name == "classical" or any(map(starts, failed)) else "cannot start"
        horizons = _ranges([row.horizon for row in failed])
        text = f"{verb} at horizon {horizons}; its shortest safe horizon is {safe[0].horizon}"
    if name == "classical":
        return f"{text}. That holds for this scenario only: it has no guarantee."
    rated = [row for row in safe if not math.isnan(row.share)]
    if not rated:
        return f"{text}."
    best = max(rated, key=lambda row: round(row.share, 3))
    text += f". It reaches {rated[0].share:.1%} of the bound at horizon {rated[0].horizon}"
    return f"{text}." if best is rated[0] else f"{text}, and {best.share:.1%} at {best.horizon}."


def _failing(rows: Sequence[BenchRow]) -> str:
    return "breaks a late limit" if all(row.run.failure and row.run.failure.late for row in rows) else "fails"


def _ranges(numbers: Sequence[int]) -> str:
    runs = [
        [number for _, number in run]
        for _, run in groupby(enumerate(numbers), lambda pair: pair[1] - pair[0])
    ]
    return ", ".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)
