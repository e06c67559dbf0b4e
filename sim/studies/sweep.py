"""The sweep over horizons: what is the shortest that I can afford, and what does safety cost?"""

import logging
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import groupby
from pathlib import Path
from typing import Any, Literal, NamedTuple

from ... import limits, values
from ...errors import InputError
from ...io.files import PathName, write_file
from ...io.problem_file import varied
from ...model.problem import Problem, as_problem, controller_options, plant_caveat, scenario_of
from ...model.system import signals_can_vary
from ...offline import compute_sets
from ...plants.built_in import ANY_TABLE, built_in_of
from ...sets.invariant import InvariantSets, sets_for
from ..advice.assumptions import known_signals
from ..output.tabular import aligned, write_csv
from ..simulation import run_scenario, start_refusal
from .bound import objective_bound
from .parallel import Pool
from .sweep_rows import CONTROLLERS, BenchRow, records_of, starts, table_of, verdict_of


class _Case(NamedTuple):
    """One run of a sweep."""

    controller: str
    horizon: int
    notice: int | None
    backup: int | None

    @property
    def changes(self) -> dict[str, Any]:
        """The keys of the ``[controller]`` table that it sets."""
        membership = {} if self.controller == "classical" else {"membership": self.controller}
        return {"horizon": self.horizon, "backup": self.backup} | membership


@dataclass(frozen=True, repr=False)
class BenchResult:
    """The rows of a sweep. ``print(result)`` gives the table and the verdict."""

    rows: tuple[BenchRow, ...]
    _problem: Problem
    _notice_is_horizon: bool
    # Why the start has no plan, for the last row of a safe controller that has none at any horizon.
    _refusals: Mapping[_Case, str] = field(default_factory=dict)

    @property
    def verdict(self) -> str:
        """What the rows say, in plain words."""
        lines, judged = [], set()
        for title, rows in self._series():
            lines += [f"{title}:"] if title else []
            for own in _by_controller(rows):
                if (case := _case(own[-1])) not in judged:
                    lines.append(verdict_of(own, self._refusals.get(case, "")))
                    judged.add(case)
        return "\n".join(filter(None, [*lines, *self._conditions(), plant_caveat(self._problem)]))

    def _conditions(self) -> Iterator[str]:
        """Yield what a user must know before choosing a longer horizon or notice from the rows."""
        horizons = [row.horizon for row in self.rows]
        options = controller_options(self._problem, {"horizon": max(horizons)})
        if signals_can_vary(self._problem.system) and options.previewed > min(horizons):
            yield (
                f"The preview grows with the horizon here. Horizon {options.previewed} is safe with "
                f'"terminal" {known_signals(options.previewed)}; '
                "set controller.preview to as many as are known."
            )
        scenario = scenario_of(self._problem)
        if scenario.schedule.named_columns() and scenario.foresight is None and len(set(horizons)) > 1:
            yield (
                "The controller is told as many steps of the schedule as its horizon has; "
                "set scenario.foresight to as many as are known."
            )
        if len({row.notice for row in self.rows}) > 1:
            yield "A notice is safe only if the real plant never gives a shorter one."

    def __str__(self) -> str:
        return f"{aligned(table_of(self.rows, built_in_of(self._problem.document)))}\n\n{self.verdict}"

    def save(self, directory: PathName) -> None:
        """Write results.csv, and report.html with its plots inside."""
        from .sweep_report import report_html

        # The larger file goes first, so that a full disk leaves both old ones.
        write_file(Path(directory) / "report.html", report_html(self._problem, self.verdict, self._series()))
        records = records_of(self.rows, built_in_of(self._problem.document))
        write_csv(
            Path(directory) / "results.csv", [list(records[0]), *(record.values() for record in records)]
        )

    def _series(self) -> list[tuple[str, list[BenchRow]]]:
        """Split the rows into sweeps over the horizon, each with a title if it needs one."""
        series = []
        backups = dict.fromkeys(row.backup for row in self.rows if row.controller == "terminal")
        several_notices = len({row.notice for row in self.rows}) > 1
        for backup in backups:
            # The other controllers have no backup, and stand beside each.
            rows = [row for row in self.rows if row.controller != "terminal" or row.backup == backup]
            for notice, own in groupby(
                rows, lambda row: "equal to the horizon" if self._notice_is_horizon else row.notice
            ):
                parts = [f"notice {notice}"] if several_notices or self._notice_is_horizon else []
                parts += [f"backup {backup}"] if len(backups) > 1 else []
                series.append((", ".join(parts).capitalize(), list(own)))
        return series


def bench(
    problem: Problem,
    horizons: Iterable[int],
    sets: InvariantSets | None = None,
    *,
    notices: Iterable[int] | Literal["horizon"] | None = None,
    backups: Iterable[int] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
) -> BenchResult:
    """Run the scenario at each horizon with classical MPC and both safe memberships.

    Parameters
    ----------
    problem : Problem
        It needs a scenario.
    horizons : list of int
        The horizons to try.
    sets : InvariantSets, optional
        Computed once for each system if not given.
    notices : list of int or "horizon", optional
        For a problem file with a built-in plant: also sweep the notice, or make it equal the horizon.
    backups : list of int, optional
        Also sweep `controller.backup`, where 0 is none. Only the membership "terminal" has a backup.
    workers : int, optional
        Processes on this machine; all its cores by default. The results do not depend on it.
    scheduler : str, optional
        The address of a Dask scheduler to run on instead.
    progress : bool
        Show a progress bar on a terminal.

    Returns
    -------
    BenchResult
        A row for each controller, horizon, notice and backup.

    Examples
    --------
    >>> import safehorizon as sh
    >>> from safehorizon.sim import bench
    >>> result = bench(sh.example_problem("starter"), [5], workers=1)
    >>> {row.controller: row.run.failure is None for row in result.rows}
    {'classical': False, 'terminal': True, 'every': True}
    """
    problem, pool = as_problem(problem), Pool(workers, scheduler, progress)
    scenario_of(problem)
    lengths = _counts(horizons, "horizons")
    swept = [problem.controller.backup] if backups is None else [*_counts(backups, "backups", least=0)]
    controller_options(problem, {"horizon": lengths[-1], "membership": "terminal", "backup": swept[-1]})
    follows = isinstance(notices, str) and values.choice(notices, "notices", ["horizon"]) == "horizon"
    built_in = built_in_of(problem.document)
    own = built_in.notice(problem.system) if built_in else None
    problems: dict[int | None, Problem] = {own: problem}
    if notices is not None:
        if built_in is None:
            raise InputError(
                "notices", f"can be swept only for a problem with a {ANY_TABLE} table", problem.file
            )
        counts = lengths if follows else _counts(notices, "notices")
        notice_key = f"{built_in.table}.{built_in.notice_key}"
        problems = {count: varied(problem, {notice_key: count}) for count in counts}

    if sets is not None and own not in problems:
        raise InputError("sets", f"are for notice {own}, which is not among the notices swept")
    found = {own: sets_for(sets, problem.system)} if sets is not None else {}
    missing = [notice for notice in problems if notice not in found]
    # What a worker logs would not reach this process's handlers.
    if len(missing) <= 1 or logging.getLogger("safehorizon.offline").isEnabledFor(logging.INFO):
        found |= {notice: compute_sets(problems[notice], progress=progress) for notice in missing}
    else:
        found |= zip(
            missing, pool.map(compute_sets, [(problems[key],) for key in missing], "sets"), strict=True
        )
    bounds = {notice: objective_bound(variant) for notice, variant in problems.items()}

    cases = [
        _Case(name, horizon, notice, backup)
        for notice in problems
        for horizon in lengths
        if not follows or horizon == notice
        for name in CONTROLLERS
        for backup in (swept if name == "terminal" else [0])
    ]
    tasks = [
        (problems[case.notice], None if case.controller == "classical" else found[case.notice], case.changes)
        for case in cases
    ]
    runs = zip(cases, pool.map(run_scenario, tasks, "runs"), strict=True)
    rows = (BenchRow(*case[:3], run, bounds[case.notice], case.backup) for case, run in runs)
    result = BenchResult(tuple(rows), problem, follows)
    refusals = {
        _case(row): start_refusal(problems[row.notice], found[row.notice], _case(row).changes)
        for row in _never_starting(result)
    }
    return replace(result, _refusals=refusals)


def _never_starting(result: BenchResult) -> Iterator[BenchRow]:
    """Yield the last row of each safe controller that finds no first plan at any horizon of a sweep."""
    for _, series in result._series():
        for rows in _by_controller(series):
            if rows[0].controller != "classical" and not any(map(starts, rows)):
                yield rows[-1]


def _by_controller(rows: list[BenchRow]) -> list[list[BenchRow]]:
    return [[row for row in rows if row.controller == name] for name in CONTROLLERS]


def _case(row: BenchRow) -> _Case:
    return _Case(row.controller, row.horizon, row.notice, row.backup)


def _counts(given: Any, key: str, least: int = 1) -> list[int]:
    counts = {values.integer(count, key, least, limits.HORIZON) for count in values.sequence(given, key)}
    if not counts:
        raise InputError(key, "is empty")
    return sorted(counts)
