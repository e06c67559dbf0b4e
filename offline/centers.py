"""Centres that every transition can map onto each other, deep inside the constraints."""

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from ..values import Array
from .model import Frame, Model

# The logarithm of a constraint's room is interpolated between these, in half-widths.
_KNOTS = np.array([1e-5, 1e-4, 1e-3, 1e-2, 0.05, 0.2, 0.5, 1.0, 2.0])


def consistent_centers(model: Model) -> tuple[list[Frame], list[Array]] | None:
    """Return each mode's box moved to its centre and each transition's input there; None if there are none.

    A linear program approximates the analytic centre, which, unlike the deepest point, is deep in every
    direction even when one constraint is close.
    """
    local = model.seen_from(model.boxes)
    groups = [node.safe for node in local.nodes] + [step.allowed for step in local.steps]
    starts = np.cumsum([0, *(rows.H.shape[1] for rows in groups)])
    rows, columns, entries, count = [], [], [], 0
    for e, step in enumerate(local.steps, len(local.nodes)):
        for block, matrix in ((step.source, step.A), (e, step.B), (step.target, -np.eye(len(step.A)))):
            i, j = np.nonzero(matrix)
            rows.append(count + i)
            columns.append(starts[block] + j)
            entries.append(matrix[i, j])
        count += len(step.A)
    H = sparse.block_diag([sparse.coo_array(group.H / group.width[:, None]) for group in groups])
    room = np.concatenate([group.h / group.width for group in groups])

    # Each row's room is split into pieces, and the first pieces are worth the most.
    lengths = np.tile(np.diff(_KNOTS), len(room))
    worth = np.tile(np.diff(np.log(_KNOTS)), len(room)) / lengths
    places = (np.concatenate(rows), np.concatenate(columns))
    answer = linprog(
        np.concatenate([np.zeros(starts[-1]), -worth]),
        sparse.hstack([H, sparse.kron(sparse.eye(len(room)), np.ones((1, len(_KNOTS) - 1)))]),
        room - _KNOTS[0],
        sparse.coo_array((np.concatenate(entries), places), (count, starts[-1] + len(lengths))),
        -np.concatenate([step.c for step in local.steps]),
        [(None, None)] * starts[-1] + [(0, length) for length in lengths],
    )
    if answer.status != 0:
        return None
    points = np.split(answer.x[: starts[-1]], starts[1:-1])
    frames = [Frame(box.origin + box.axes @ z, box.axes) for box, z in zip(model.boxes, points, strict=False)]
    return frames, [step.inputs.axes @ v for step, v in zip(local.steps, points[len(frames) :], strict=True)]
