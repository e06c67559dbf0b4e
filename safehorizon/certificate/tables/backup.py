"""That one backup trajectory answers every signal. docs/theory/backup.md has the method."""

import numpy as np

from .frame import Frame
from .inequalities import Rounded, require
from .limits import check_stages


def check_backup(frame: Frame) -> None:
    tables, backup = frame.tables, range(frame.count, len(frame.edges))
    firsts = [mode.backup for mode in tables.modes[: len(frame.names)]]
    require(
        all(first in backup for first in firsts)
        and all(frame.starts[e] >= 0 and tables.edges[e].target >= len(frame.names) for e in backup)
        and len({frame.edges[e] for e in backup}) == 1,
        "the backup trajectory leaves its own stages",
    )
    require(_moves_alike(frame), "the backup trajectory does not hold on every transition")
    stages = _modes_when_due(frame, firsts)
    check_stages(
        frame,
        (
            (tables.modes[stage].nominal, e)
            for stage in stages
            for q in stages[stage]
            for e in frame.leaving(q)
        ),
    )


def _moves_alike(frame: Frame) -> bool:
    """It is planned on its own edges and followed on the system's, so all need the same units and models."""
    for kind in (frame.tables.modes, frame.tables.edges):
        units = np.array([[part.shift, part.scale] for part in kind])
        if not (units == units[0]).all():
            return False
    # A tube's table covers the other models, and the disturbances.
    used = np.s_[:1, :, [*range(frame.n + frame.m), -1]] if frame.tube else np.s_[:]
    value, terms = frame.steps[-1].at(used)
    loop = Rounded(value, terms + 1)
    return all(loop.agrees_with(steps.value[used]) for steps in frame.steps[: frame.count])


def _modes_when_due(frame: Frame, firsts: list[int]) -> dict[int, set[int]]:
    """Return, for each stage, the modes that the plant can be in when it comes due."""
    tables, stages = frame.tables, dict[int, set[int]]()
    following = [{tables.edges[e].target for e in frame.leaving(q)} for q in range(len(firsts))]
    waiting = [(frame.starts[first], {q}) for q, first in enumerate(firsts)]
    while waiting:
        stage, modes = waiting.pop()
        if new := modes - stages.setdefault(stage, set()):
            stages[stage] |= new
            later = tables.edges[tables.modes[stage].nominal].target
            waiting.append((later, {target for q in new for target in following[q]}))
    return stages
