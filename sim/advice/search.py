"""The ways to give a plan more reach, and the search for the least change that helps."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from ... import limits
from ...model.cost import variable_names
from ...model.system import System, signals_can_vary
from .experiment import Experiment

# Each horizon that is tried builds a controller, and a longer one is of little use in real time.
_LONGEST_ADVISED_HORIZON = 500
# The most horizon x (states + inputs + outputs)^2 that is tried, which keeps a large system to seconds.
_MOST_ADVISED_ENTRIES = limits.HORIZON_ENTRIES // 100


class Lengthening(NamedTuple):
    """One way to a longer plan: its present length, and the changes to ``[controller]`` for any other."""

    is_backup: bool
    present: int
    changes: Callable[[int], dict[str, Any]]


def longest_plan(system: System) -> int:
    return min(_LONGEST_ADVISED_HORIZON, _MOST_ADVISED_ENTRIES // len(variable_names(system)) ** 2)


def sliding_changes(experiment: Experiment) -> dict[str, Any]:
    """Return what lets the terminal set slide. Empty if it does so already, or if there is none."""
    options = experiment.options
    changes: dict[str, Any] = {"membership": "terminal"} if options.membership == "every" else {}
    return changes | ({} if options.sliding else {"sliding": True}) if experiment.sets else {}


def lengthenings(experiment: Experiment) -> Iterator[Lengthening]:
    """Yield a backup trajectory first, since that needs no knowledge of the signals to come."""
    options = experiment.options
    # Under "every" the sets bind at the first step, whatever the plan's length. That relies on one signal.
    every = experiment.sets is not None and options.membership == "every"
    terminal: dict[str, Any] = {"membership": "terminal"} if every else {}

    def with_backup(length: int) -> dict[str, Any]:
        longer = {"backup": length} if length > experiment.backup else {}
        return terminal | ({"preview": 1} if every else {}) | longer

    def with_horizon(length: int) -> dict[str, Any]:
        # The sets bind where the preview ends. One that is not given follows the horizon.
        present = {"horizon": options.horizon, "preview": options.preview or length}
        return terminal | {key: length for key, own in present.items() if length > own}

    if experiment.sets and signals_can_vary(experiment.problem.system):
        yield Lengthening(True, experiment.backup, with_backup)
    yield Lengthening(False, options.previewed, with_horizon)


def least_count(helps: Callable[[int], bool], least: int, most: int) -> int | None:
    """Grow a count by half until it helps, and then bisect. None if no count that was tried does."""
    too_few, enough = least - 1, least
    while not helps(enough):
        if enough >= most:
            return None
        too_few, enough = enough, min(enough + 1 + enough // 2, most)
    while enough - too_few > 1:
        count = (too_few + enough) // 2
        too_few, enough = (too_few, count) if helps(count) else (count, enough)
    return enough
