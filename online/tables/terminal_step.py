"""Where the terminal constraint binds. A robust terminal set must hold the tube, which can outgrow it."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import takewhile

import numpy as np

from ...schema import Tables
from .path_tube import PathTube, feedback_along
from .steering import costs_to_go, stage_hessian, state_weight

# The tube may take this share of a set or of a limit's half-width, which leaves the plan some freedom.
_MOST_TUBE_SHARE = 0.9
# The paths that are sampled of each kind. Another path that is worse only makes the sets bind earlier.
_MOST_SAMPLED_PATHS = 8
# The chance of a random transition at each step of a sampled path.
_SAMPLED_SWITCH_RATE = 0.2
# Where the laws have no one gain, the tube's feedback is the regulator with the best of these input weights.
_PATH_FEEDBACK_EFFORTS = (0.1, 1.0, 10.0, 100.0, 1e3)


def with_terminal_step(tables: Tables) -> Tables:
    """Bind nominal sets at the end of the tube's table, and robust ones as late as their tube allows."""
    sizes, edges = tables.sizes, tables.edges
    if sizes.has_tube_table:
        step = 1 if sizes.every else sizes.preview
    elif not sizes.p and sizes.models == 1:
        step = sizes.preview
    elif sizes.every or sizes.preview == 1:
        step = 1
    else:
        choices = (
            [_with_regulator(tables, effort) for effort in _PATH_FEEDBACK_EFFORTS]
            if sizes.path_feedback
            else [tables]
        )
        found = [_latest_terminal_step(choice) for choice in choices]
        best = min(range(len(found)), key=lambda i: (-found[i][0], found[i][1]))
        tables, step = choices[best], found[best][0]
    last = _backup_step(tables) if sizes.side else step
    cones = max(len(edge.terminal.cones) for edge in edges)
    cones += (last - 1) * max(len(edge.growth.cones) for edge in edges)
    cones += sizes.every * sizes.horizon * len(tables.modes[0].member.cones)
    return replace(tables, sizes=replace(sizes, terminal_step=step, last_terminal_step=last, cones=cones))


def _backup_step(tables: Tables) -> int:
    """The end of the backup trajectory, or its last step at which a robust set can hold the tube."""
    sizes = tables.sizes
    if sizes.has_tube_table or (not sizes.p and sizes.models == 1):
        return sizes.side - 1
    loop = next(
        i for i, edge in enumerate(tables.edges) if edge.signal < 0 and tables.modes[edge.target].nominal == i
    )
    path = (loop,) * sizes.stages
    shares = _shares_taken(tables, path[: sizes.side - 1], path)
    return max(len(list(takewhile(lambda share: share <= _MOST_TUBE_SHARE, shares))), sizes.preview + 1)


def _with_regulator(tables: Tables, effort: float) -> Tables:
    weight = state_weight(tables.rays)
    m, nominal = tables.sizes.m, [tables.edges[mode.nominal] for mode in tables.modes]
    ends = costs_to_go([edge.dynamics for edge in nominal], [edge.target for edge in nominal], weight, effort)
    modes = (
        replace(mode, regulator_hessian=stage_hessian(P, effort, m))
        for mode, P in zip(tables.modes, ends, strict=True)
    )
    return replace(tables, modes=tuple(modes), regulator_hessian=stage_hessian(weight, effort, m))


def _latest_terminal_step(tables: Tables) -> tuple[int, float]:
    """Return the last previewed step that leaves a margin on some typical paths, and the share taken there.

    Another path may leave less. Its program can then be infeasible, and the step binds the sets earlier.
    """
    depth, worst = tables.sizes.preview, 0.0
    for path in _typical_paths(tables):
        for k, taken in enumerate(_shares_taken(tables, path[:depth], path)):
            if k and taken > _MOST_TUBE_SHARE:
                depth = k
                break
            worst = max(worst, taken)
    return depth, worst


def _typical_paths(tables: Tables) -> list[tuple[int, ...]]:
    """Return the nominal path from some modes, each of their other loops, and some that switch at random."""
    generator, horizon = np.random.default_rng(0), tables.sizes.stages
    leaving: list[list[int]] = [[] for mode in tables.modes if mode.first_edge >= 0]
    for index, edge in enumerate(edge for edge in tables.edges if edge.signal >= 0):
        leaving[edge.source].append(index)
    paths = [(index,) * horizon for index, edge in enumerate(tables.edges) if edge.source == edge.target]
    paths = paths[:_MOST_SAMPLED_PATHS]
    for number in range(2 * _MOST_SAMPLED_PATHS):
        mode, path = number // 2 * len(leaving) // _MOST_SAMPLED_PATHS, []
        for _ in range(horizon):
            switches = number % 2 and generator.random() < _SAMPLED_SWITCH_RATE
            path.append(int(generator.choice(leaving[mode])) if switches else tables.modes[mode].nominal)
            mode = tables.edges[path[-1]].target
        paths.append(tuple(path))
    return list(dict.fromkeys(paths))


def _shares_taken(tables: Tables, stages: Sequence[int], path: Sequence[int]) -> Iterator[float]:
    """Yield the most that the tube takes of the set or of a limit, if the set binds after each stage."""
    n, m = tables.sizes.n, tables.sizes.m
    tube, radius = PathTube(np.zeros((0, n + m))), 0.0
    for index, gain in zip(stages, feedback_along(tables, path), strict=False):
        edge, mode = tables.edges[index], tables.modes[tables.edges[index].source]
        tube = tube.with_feedback(gain)
        widths = np.append(mode.safe.upper - mode.safe.lower, edge.allowed.upper - edge.allowed.lower) / 2
        rows, cones = edge.terminal.rows, edge.terminal.cones
        shares = [*tube.bounds() / widths, *tube.rows(rows) + radius * rows.matrix[:, n - 1]]
        shares += [tube.cone(cone) - radius * cone.head[n - 1] for cone in cones]
        # A limit on a change leaves the margin that it has at equilibrium.
        equilibrium = np.append(mode.center, edge.steady)
        for limits in (edge.actuator, edge.joint):
            margin = limits.limit - limits.matrix @ equilibrium
            shares += list(tube.rows(limits)[margin > 0] / margin[margin > 0])
        yield max(shares)
        # The models' tube grows at least by what they differ in at equilibrium.
        radii = (
            tube.cone(cone)
            + np.linalg.norm(cone.tail @ equilibrium + cone.offset)
            - radius * cone.head[n - 1]
            for cone in edge.growth.cones
        )
        tube, radius = tube.after(edge.dynamics), float(max(radii, default=radius))
