"""Sets that extend along rays. docs/theory/unbounded.md says why the virtual inputs need never be applied."""

from dataclasses import replace

import numpy as np

from ...schema import Constraints, ModeTable, Tables
from ...values import Array
from .. import tuning
from .attempt import StepAttempt
from .memory import Memory
from .rollout import stages_of


def translated(memory: Memory, attempt: StepAttempt, u: Array) -> Memory:
    """Move the remembered plan along the rays, by the virtual inputs in u, which the plant does not get."""
    tables, edge, n = attempt.tables, attempt.edges[0], attempt.tables.sizes.n
    offsets = np.fmax(edge.scale * u, 0.0)[edge.inputs :][: tables.sizes.rays]
    shift, plan, (coordinates, slide, _) = offsets @ tables.rays, memory.plan.copy(), memory.scale_shift
    stages_of(tables, plan)[:, :n] += shift / [mode.scale for mode in memory.attempt.modes]
    nominal = memory.nominal and (memory.nominal[0] + shift / attempt.modes[1].scale, memory.nominal[1])
    scale_shift = memory.scale_shift._replace(coordinates=coordinates + offsets @ slide.along_rays)
    return replace(memory, plan=plan, scale_shift=scale_shift, nominal=nominal)


def offsets_to_hold(tables: Tables, mode: ModeTable, x: Array) -> Array:
    """Guess how far along each ray the stored set must move to hold x, by coordinate descent."""
    rays, offsets = tables.rays / mode.scale, np.zeros(tables.sizes.rays)
    for _ in range(tuning.RAY_SWEEPS if len(rays) > 1 else 1):
        for j, ray in enumerate(rays):
            offsets[j] = np.fmax(offsets[j] + _to_the_middle(mode.member, x - offsets @ rays, ray), 0.0)
    return offsets


def _to_the_middle(member: Constraints, x: Array, ray: Array) -> float:
    """Return the t at which x - t ray is in the middle of the set's chord, or passes the set by."""
    for cone in member.cones:
        along = cone.tail[:, : len(x)] @ ray
        return float(along @ (cone.tail[:, : len(x)] @ x + cone.offset) / (along @ along))
    matrix = member.rows.matrix[:, : len(x)]
    slopes, excesses = matrix @ ray, matrix @ x - member.rows.limit
    crossed = np.abs(slopes) > tuning.PARALLEL_SHARE * np.abs(slopes).max()
    crossings, ahead = excesses[crossed] / slopes[crossed], slopes[crossed] > 0
    return float(crossings[ahead].max() + crossings[~ahead].min()) / 2
