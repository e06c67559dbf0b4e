"""What a run was made from, so that it can be tried again under other settings."""

import copy
from collections.abc import Mapping
from typing import Any

from ..closed_loop import Loop
from ..plant import Plant
from ..script import Script


def merged(first: Mapping[str, Any], second: Mapping[str, Any]) -> dict[str, Any]:
    """Return the first table with the second's keys, table by table."""
    inner = {k: merged(first[k], v) for k, v in second.items() if isinstance(v, Mapping) and k in first}
    return {**first, **second, **inner}


class Experiment:
    """A loop's settings, its script and the trace that they gave.

    Advice is worked out long after the run. So this holds nothing that the user may change meanwhile, and not
    the controller, whose tables are large.
    """

    def __init__(self, loop: Loop, script: Script) -> None:
        self.problem, self.sets, self.plant = loop.problem, loop.sets, loop.plant
        self.options, self.cost = copy.deepcopy((loop.options, loop.cost))
        self.script, self.rows, self.backend = script, loop.rows, loop.backend
        # The length in use, which the options may leave to the default.
        self.backup = loop.controller.backup

    def loop(self, changes: Mapping[str, Any], plant: Plant | None = None, *, safe: bool = True) -> Loop:
        """Return a loop with changes to ``[controller]``. It has no deadline, and the default back end."""
        settings = merged({**vars(self.options), "backend": "auto", "deadline": None}, changes)
        return Loop(self.problem, self.sets if safe else None, settings, plant or self.plant)
