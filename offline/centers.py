"""Centres that every transition can map onto each other, deep inside the constraints."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from ..geometry.frames import AffineFrame
from ..values import Array
from .model import Model

# The centres follow the logarithm of each slack between these, down to a few margins.
_SLACK_KNOTS = tuple(2.0**power for power in range(-17, 2))


class Centers(NamedTuple):
    """Each mode's box moved to its centre, and each transition's input there."""

    frames: list[AffineFrame]
    offsets: list[Array]
    # Whether they map onto each other exactly, with no disturbance, so that a multiplier t = 1 is possible.
    can_be_fixed: bool


def deep_centers(model: Model) -> Centers:
    """Return centres that the transitions map onto each other, or as nearly as they can.

    A linear program approximates the analytic centre, which maximises ``sum(log(slack))``. Unlike the
    Chebyshev centre, that is deep in every direction even when one constraint is close.
    """
    local = model.seen_from(model.boxes)
    groups = [node.safe for node in local.nodes] + [edge.allowed for edge in local.edges]
    starts = np.cumsum([0, *(rows.H.shape[1] for rows in groups)])
    edges = list(enumerate(local.edges, len(local.nodes)))

    def placed(*blocks: tuple[int, Array]) -> sparse.coo_array:
        """Spread matrices with the same rows over the columns of their modes and edges."""
        rows, columns, entries = [], [], []
        for block, matrix in blocks:
            i, j = np.nonzero(matrix)
            rows.append(i)
            columns.append(starts[block] + j)
            entries.append(matrix[i, j])
        places = np.concatenate(rows), np.concatenate(columns)
        return sparse.coo_array((np.concatenate(entries), places), (len(blocks[0][1]), starts[-1]))

    moves = sparse.vstack(
        [
            placed((edge.source, A), (e, B), (edge.target, -np.eye(len(A))))
            for e, edge in edges
            for A, B, _, _ in edge.models
        ]
    )
    count = moves.shape[0]
    # A row's slack counts in the box's half-widths, or in the safe set's where caps reach far beyond the box.
    widths = [np.maximum(np.abs(node.safe.H).sum(axis=1), node.safe.h / 2) for node in local.nodes]
    widths += [edge.allowed.width for edge in local.edges]
    blocks = [sparse.coo_array(group.H / width[:, None]) for group, width in zip(groups, widths, strict=True)]
    parts, slacks = [sparse.block_diag(blocks)], [g.h / w for g, w in zip(groups, widths, strict=True)]
    for e, edge in edges:
        if len(edge.joint.h):
            on_states, on_inputs = np.hsplit(edge.joint.H / edge.joint.width[:, None], [edge.A.shape[1]])
            parts.append(placed((edge.source, on_states), (e, on_inputs)))
            slacks.append(edge.joint.h / edge.joint.width)
    H, slack = sparse.vstack(parts), np.concatenate(slacks)

    # Each row's slack is split into pieces, and the first pieces are worth the most.
    lengths = np.tile(np.diff(_SLACK_KNOTS), len(slack))
    worth = np.tile(np.diff(np.log(_SLACK_KNOTS)), len(slack)) / lengths
    pieces = sparse.kron(sparse.eye_array(len(slack)), np.ones((1, len(_SLACK_KNOTS) - 1)))
    misses = sparse.hstack([sparse.eye_array(count), -sparse.eye_array(count)])
    matrix = sparse.block_array([[H, pieces, None], [moves, None, misses]], format="csr")
    for largest_miss in (0.0, None):
        answer = linprog(
            np.concatenate([np.zeros(starts[-1]), -worth, np.ones(2 * count)]),
            matrix[: len(slack)],
            slack - _SLACK_KNOTS[0],
            matrix[len(slack) :],
            -np.concatenate([step.c for edge in local.edges for step in edge.models]),
            [(None, None)] * starts[-1] + [(0, most) for most in [*lengths, *[largest_miss] * (2 * count)]],
        )
        if answer.status == 0:
            break
    points = np.split(answer.x[: starts[-1]] if answer.status == 0 else np.zeros(starts[-1]), starts[1:-1])
    frames = [AffineFrame(box.points(z), box.axes) for box, z in zip(model.boxes, points, strict=False)]
    offsets = [edge.inputs.points(v) for edge, v in zip(local.edges, points[len(frames) :], strict=True)]
    return Centers(frames, offsets, largest_miss is not None and not any(edge.G.size for edge in model.edges))
