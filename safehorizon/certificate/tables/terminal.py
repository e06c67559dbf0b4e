"""That a plan which passes its terminal constraint ends in the copy that its scale and shift stand for."""

import numpy as np

from ...schema import Slide
from .inequalities import Rounded, require
from .kind import Inclusion, SetTables
from .model_tube import check_model_tube, spread_of
from .slides import Copies
from .transitions import nominal_step


def check_terminal_constraints(family: SetTables, all_copies: list[Copies]) -> None:
    frame, tables = family.frame, family.frame.tables
    for q, name in enumerate(frame.names):
        require(
            family.implies(tables.modes[q].member, q, _membership(family, q)), f"mode {name} has another set"
        )
    has_models = any(len(steps.value) > 1 for steps in frame.steps)
    # Where no tube's table covers the vertex models, the plans need a tube with a radius.
    if with_radius := has_models and frame.tube is None:
        check_model_tube(family)
    least_scales = {q: copies.scales[0] for copies in all_copies for q in copies.modes}
    for e, edge in enumerate(tables.edges):
        fault = f"a plan may end outside its set after {frame.place(e)}"
        steps = nominal_step(frame, e) if frame.tube else frame.steps[e]
        arrival = _arrival(family, e, steps, tables.modes[edge.target].slide)
        whole = arrival._replace(spread=spread_of(frame, e) if with_radius else None)
        require(family.implies(edge.terminal, edge.target, whole), fault)
        # Only robust sets have a form for the first step, and a backup trajectory never ends there.
        if not frame.tube and e < frame.count:
            require(family.implies_in_one_step(e, arrival, 1 / least_scales[edge.target]), fault)


def _membership(family: SetTables, q: int) -> Inclusion:
    """The state less the centre of the stored set, on (x, u, w, 1)."""
    n, width, center = family.frame.n, family.frame.n + family.frame.m, family.mode_centers[q]
    away = Rounded.of(np.eye(n, width + family.frame.tables.sizes.p + 1)[None])
    away.value[0, :, -1], away.terms[0, :, -1] = -center.value, center.terms
    return Inclusion(away, np.zeros(width))


def _arrival(family: SetTables, e: int, steps: Rounded, slide: Slide) -> Inclusion:
    """Each model's next state less the centre of the slid set, on (x, u, the scale and shift, w, 1)."""
    frame, target = family.frame, family.frame.tables.edges[e].target
    width, d, center = frame.n + frame.m, len(slide.moves), family.mode_centers[target]
    following = frame.tables.modes[target].nominal
    motion = family.motions[following] @ frame.moves_of(following, slide)
    away = Rounded(*np.zeros((2, len(steps.value), frame.n, steps.value.shape[2] + d)))
    # What is subtracted from the values adds to the terms.
    for part, step, sign, moved, there in zip(away, steps, (-1, 1), motion, center, strict=True):
        part[..., :width], part[..., width + d :] = step[..., :width], step[..., width:]
        part[..., width : width + d] = sign * moved[: frame.n]
        part[..., -1] += sign * there
    return Inclusion(away, np.concatenate([np.zeros(width), slide.moves[:, 0]]))
