"""The progress display and the log."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

from tqdm import tqdm

from ..errors import NoSetsError, SafeHorizonError

# A quicker search shows no progress bar, which would only flicker.
_QUIET_SECONDS = 2.0
LOG = logging.getLogger("safehorizon.offline")
_BAR: "ContextVar[tqdm[Any] | None]" = ContextVar("bar", default=None)
Result = TypeVar("Result")


@contextmanager
def progress_bar(wanted: bool) -> Iterator[None]:
    """Show a counter on stderr that appears only once the work has proved long, and then clears itself."""
    layout, delay = "sets: {n} rounds [{elapsed}{postfix}]", _QUIET_SECONDS
    with tqdm(bar_format=layout, disable=not wanted, delay=delay, miniters=0, leave=False) as bar:
        token = _BAR.set(bar)
        try:
            yield
        finally:
            _BAR.reset(token)


def count_round(status: str = "", rounds: int = 1) -> None:
    """Advance the counter, if there is one. With no `rounds`, only its clock moves on."""
    if (bar := _BAR.get()) is not None:
        if status:
            bar.set_postfix_str(status, refresh=False)
        bar.update(rounds)


def logged(name: str, run: Callable[[], Result], describe: Callable[[Result], str]) -> Result:
    """Run a part of the search, and log its name, its time, and its result or the reason for its failure."""
    began, outcome = time.perf_counter(), "stopped"
    try:
        result = run()
        outcome = describe(result)
        return result
    except SafeHorizonError as error:
        outcome = error.reason if isinstance(error, NoSetsError) else str(error)
        raise
    finally:
        LOG.info("%s (%.2f s): %s", name, time.perf_counter() - began, outcome)
