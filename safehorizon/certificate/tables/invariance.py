"""That each slid set which passes the check is invariant under its laws.

In the stored set's radii, a copy of scale a has its next state within

    a R(1 / a) + ||E z||,        z = (a - 1, theta).

R(f) is the furthest that the stored law ends from the next centre under f times the disturbance, and column j
of E is how far move j is from an equilibrium. R grows with f, so a's lower bound serves for all copies.
"""

import functools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...schema import Slide
from ...sets.invariant import needs_slack
from ...tolerances import CHECK_SLACK, ROUNDED_EQUILIBRIUM
from ...values import Array
from .frame import Frame
from .inequalities import Rounded, filled, require
from .kind import SetTables
from .slides import Copies


class _Step(NamedTuple):
    """An edge's stored law under each model, with the next set's gauge applied.

    It takes its centre to `drifts` from the next. `misses` times a move is that move's column of E.
    """

    drifts: Array
    misses: Rounded
    pushes: Array


def check_invariance(family: SetTables, all_copies: list[Copies]) -> None:
    steps = functools.cache(functools.partial(_step, family))
    for copies in all_copies:
        require(_follows_rays(family.frame, copies.slide), "the terminal set does not follow the rays")
        if len(copies.slide.moves) and not copies.passing.is_empty:
            _check_copies(family, copies, [steps(e) for e in copies.edges])


def _step(family: SetTables, e: int) -> _Step:
    frame, target = family.frame, family.frame.tables.edges[e].target
    steps, width = frame.steps[e].at(np.s_[: 1 if frame.tube else None]), frame.n + frame.m
    (values, terms), on_stage, there = steps, steps.at(np.s_[..., :width]), family.mode_centers[target]
    drifts, misses = on_stage @ family.centers[e], on_stage @ family.motions[e]
    drifts = Rounded(
        drifts.value + values[..., -1] - there.value, drifts.terms + terms[..., -1] + there.terms
    )
    following = family.motions[frame.tables.modes[target].nominal].at(np.s_[: frame.n])
    misses = Rounded(misses.value - following.value, misses.terms + following.terms)
    # The drift grows with the scale, as a part of R.
    misses.value[..., 0] -= drifts.value
    misses.terms[..., 0] += drifts.terms
    gauge = Rounded.of(family.gauge_of(target).value)
    pushes = gauge.value @ values[..., width:-1] * (not frame.tube)
    return _Step(drifts.value @ gauge.value.T, gauge @ misses, pushes)


def _check_copies(family: SetTables, copies: Copies, steps: list[_Step]) -> None:
    frame, slide, (least, most) = family.frame, copies.slide, copies.scales
    require(0 < least <= most < np.inf, "the terminal set may take any size")
    # Bounds on |z_j| / a. The sets' certificate answers for the rays.
    shifts = (copies.passing.furthest_shift(j, copies.scales) for j in range(1, len(slide.moves)))
    furthest = np.where(_is_ray(frame, slide), 0.0, [max(1 / least - 1, 1 - 1 / most), *shifts])
    # The slack of marginal sets would grow with them.
    slack_grows = needs_slack(frame.sets) and most > 1 + 2 * CHECK_SLACK
    # What is within the rounding of the step itself counts as no miss.
    width = frame.n + frame.m
    rounding = (width + frame.n + 8) * np.finfo(float).eps / 2
    for e, step in zip(copies.edges, steps, strict=True):
        value, terms = step.misses @ frame.moves_of(e, slide)
        misses = family.norm(value) - rounding * family.norm(terms) - ROUNDED_EQUILIBRIUM * slide.moves[:, 0]
        needs = np.where((misses <= 0) | (furthest == 0), 0.0, misses * furthest).sum(axis=1)
        for model, need in enumerate(needs):
            # Otherwise R(1) <= 1 is all that is needed, which the sets' certificate has shown.
            if need != 0 or slack_grows or (least < 1 and step.pushes[model].any()):
                gauge = family.gauge_of(frame.tables.edges[e].target).value
                moved = gauge @ frame.steps[e].value[model, :, :width] @ family.pairs[e].value
                holds = family.stays_within(
                    e, step.drifts[model], moved, step.pushes[model] / least, 1 - need
                )
                require(holds, f"a terminal set that passes may not be invariant on {frame.place(e)}")


def _rays_as_moves(frame: Frame, slide: Slide) -> Array:
    rays = frame.plant.core_rays
    return filled(np.column_stack([np.zeros(len(rays)), rays]), len(rays), slide.moves.shape[1])


def _is_ray(frame: Frame, slide: Slide) -> NDArray[np.bool_]:
    """Mark the moves that are multiples of a ray."""
    moves, rays = (
        own / np.abs(own).max(axis=1, keepdims=True) for own in (slide.moves, _rays_as_moves(frame, slide))
    )
    return np.asarray((moves[:, None] == rays).all(axis=2).any(axis=1))


def _follows_rays(frame: Frame, slide: Slide) -> bool:
    """A step moves its terminal set along the rays, with the plan that it remembers."""
    if not len(frame.plant.rays):
        return True
    terms = np.abs(slide.along_rays).sum(axis=1, keepdims=True) * np.abs(slide.moves[1:]).max(axis=0)
    return Rounded(slide.along_rays @ slide.moves, terms).agrees_with(_rays_as_moves(frame, slide))
