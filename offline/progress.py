"""The progress display."""

import sys
from typing import Any

from tqdm import tqdm

_QUIET_SECONDS = 2.0


def progress_bar(wanted: bool, task: str, unit: str) -> "tqdm[Any]":
    """Return a counter on stderr that appears only once the work has proved long, and then clears itself."""
    return tqdm(
        desc=task,
        bar_format=f"{{desc}}: {{n}} {unit} [{{elapsed}}{{postfix}}]",
        disable=not wanted,
        delay=_QUIET_SECONDS,
        miniters=0,
        leave=False,
        file=sys.stderr,
    )
