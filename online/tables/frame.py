"""The directions in which the frame of a step may follow the state. docs/guarantee.md says why."""

from dataclasses import replace

import numpy as np
from scipy.linalg import null_space

from ...schema import Slide, Tables
from ...tolerances import RANK_TOLERANCE, RAY_ROUNDING, STATE_ROUNDING
from ...values import Array
from .equilibria import round_solutions
from .space import PlanSpace, inverse, padded

# The frame moves by about this many scales at a time. Each move poses the problem anew, and a plan that is
# further from its frame has fewer digits.
_STRIDE = 16.0


def with_translations(tables: Tables, space: PlanSpace) -> Tables:
    """Add the directions that no model depends on, no near limits enclose, and every set slides along."""
    n, scale = space.n, np.max([units.scale for units in space.states.values()], axis=0)
    held = np.vstack([np.eye(n)[space.core_states :], _enclosed(space, scale)])
    if tables.sizes.every or (len(held) >= n and np.linalg.matrix_rank(held) == n):
        return tables
    models = [(edge, i) for edge in space.edges for i in range(len(space.core_edges[edge].models))]
    steps = np.unique([space.physical_map(edge, i).matrix[:, :n] for edge, i in models], axis=0)
    motion = np.vstack(list((steps - np.eye(n)) * scale / scale[:, None]))
    slides = {id(mode.slide.moves): mode.slide for mode in tables.modes if tables.sizes.terminal_step}
    fixed = [_not_sliding(slide, scale) for slide in slides.values()]
    directions, pivots = round_solutions(np.vstack([held, motion, *fixed]), scale)
    sizes = np.abs(directions / scale).max(axis=1)
    errors = np.abs(directions / scale @ motion.T).max(axis=1) / sizes
    exact = errors <= RAY_ROUNDING
    if not exact.any():
        return tables
    # Powers of two keep an exact direction exact, and its whole multiples too.
    lengths = 2.0 ** np.round(np.log2(_STRIDE / sizes[exact, None]))
    translations = directions[exact] * lengths
    along = {key: _along(slide, translations, scale) for key, slide in slides.items()}
    still = np.zeros((len(translations), 0))
    return replace(
        tables,
        sizes=replace(tables.sizes, translations=len(translations)),
        modes=tuple(
            replace(mode, along_translations=along.get(id(mode.slide.moves), still)) for mode in tables.modes
        ),
        translations=translations,
        translation_finder=np.eye(n)[pivots[exact]] / lengths,
        # In the frame the plant misses its model by the directions' own errors, which act like rounding.
        state_rounding=(STATE_ROUNDING + errors[exact].sum())
        * _largest_gain(tables, translations.any(axis=0)),
    )


def without_translations(tables: Tables) -> Tables:
    return replace(
        tables,
        sizes=replace(tables.sizes, translations=0),
        modes=tuple(replace(mode, along_translations=np.zeros(0)) for mode in tables.modes),
        translations=tables.translations[:0],
        translation_finder=tables.translation_finder[:0],
    )


def _largest_gain(tables: Tables, coarse: Array) -> float:
    """The most that a scaled input or next state answers to errors of one scale in the coarse states."""
    largest = 1.0
    for edge in tables.edges:
        scale = tables.modes[edge.source].scale
        observed = np.abs(edge.observer_gain.T @ tables.observer.matrix) * scale / scale[:, None]
        gains = np.vstack(
            [edge.dynamics.matrix[:, : len(scale)], edge.feedback, edge.steering, *edge.law.gains]
        )
        largest = max(largest, float((np.abs(gains) @ (coarse + observed @ coarse)).max()))
    return largest


def _enclosed(space: PlanSpace, scale: Array) -> Array:
    """Return the scaled rows on the state that every mode limits from both sides, within a stride."""
    modes: list[dict[tuple[float, ...], Array]] = []
    for name, units in space.states.items():
        rows = space.safe_rows(name)
        normals = rows.matrix[rows.limit <= _STRIDE, : space.n] * scale / units.scale
        normals *= inverse(np.linalg.norm(normals, axis=1, keepdims=True))
        opposite = {*map(tuple, -normals.round(12))}
        modes.append({key: row for row in normals if (key := tuple(row.round(12))) in opposite})
    common = [row for key, row in modes[0].items() if all(key in own for own in modes)]
    return np.reshape(common, (-1, space.n))


def _scaled_shifts(slide: Slide, scale: Array) -> Array:
    """Each move after the first, as the scaled shift of the state and then that of the inputs."""
    states, inputs = np.hsplit(slide.moves[1:, 1:], [len(scale)])
    return np.hstack([states / scale, inputs * inverse(np.abs(inputs).max(axis=0, initial=0.0))])


def _not_sliding(slide: Slide, scale: Array) -> Array:
    """Return scaled rows that are 0 on just those shifts of the state that the sets make with no input."""
    shifts = _scaled_shifts(slide, scale)
    if not shifts.any():
        return np.eye(len(scale))
    return np.asarray(null_space(shifts, RANK_TOLERANCE).T[:, : len(scale)])


def _along(slide: Slide, translations: Array, scale: Array) -> Array:
    """Return each translation as a scale and shift."""
    shifts = _scaled_shifts(slide, scale)
    wanted = padded(translations / scale, len(translations), shifts.shape[1])
    along = np.linalg.lstsq(shifts.T, wanted.T, rcond=RANK_TOLERANCE)[0].T
    # Far out, noise would be a shift of its own.
    along[np.abs(along) < RANK_TOLERANCE * np.abs(along).max(axis=1, keepdims=True)] = 0.0
    return np.pad(along, ((0, 0), (1, 0)))
