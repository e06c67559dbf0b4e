"""Which quantities a plot of runs shows: first the limits that bind and the references to be reached."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain, product, zip_longest
from typing import NamedTuple

import numpy as np

from ...model.system import Mode
from ...values import Array
from ..plant import Plant
from ..run import Run, names_by_kind
from .view import CONSTANT_SPAN

# More panels of runs than this do not fit a page.
_MOST_RUN_PANELS = 8
# A polytope may have many rows that bind. This many of those, or of margins to moving limits, get a panel.
_MOST_DERIVED_PANELS = 2
# A limit binds if a run comes this near, as a share of its own range. A tube keeps a run that far off.
_BINDING_SHARE = 0.1
# A scale counts up to this many times the largest value in a run, since a larger one is a far bound's.
_LARGEST_PLOT_SCALE = 10.0


class Combination(NamedTuple):
    """The left side of a limit: weights on the quantities of one kind."""

    kind: str
    weights: tuple[float, ...]

    def of(self, run: Run) -> Array:
        names = names_by_kind(run.system)[self.kind]
        return np.asarray(
            sum(weight * run[q] for weight, q in zip(self.weights, names, strict=True) if weight)
        )

    def scale(self, scales: Mapping[str, Sequence[float]]) -> float:
        return float(np.abs(self.weights) @ scales[self.kind])

    def bounds(self, mode: Mode) -> Array:
        """Return the bounds that a mode's own rows set on it."""
        limits = getattr(mode, self.kind)
        rows = np.pad(limits.H, ((0, 0), (0, len(self.weights) - limits.dimension)))
        lower, upper = (limits.h[(sign * rows == self.weights).all(axis=1)] for sign in (-1, 1))
        return np.array([-lower.min(initial=np.inf), upper.min(initial=np.inf)])


class Margin(NamedTuple):
    """How far a quantity stays inside its moving limit, on the side "lower" or "upper"."""

    name: str
    side: str

    def of(self, run: Run) -> Array:
        series = run[self.name]
        below = getattr(run, self.side).get(self.name, np.full(len(series), np.inf))[: len(series)] - series
        return np.where(np.isfinite(below), below if self.side == "upper" else -below, np.nan)


def scales_of(runs: Sequence[Run]) -> dict[str, list[float]]:
    """Return the scales of the quantities of each kind. Far bounds must not make a real motion look flat."""
    plant, kinds = Plant(runs[0].system), names_by_kind(runs[0].system)
    largest = max(np.nanmax(np.abs(part), initial=0.0) for run in runs for part in (run.states, run.inputs))
    cap = _LARGEST_PLOT_SCALE * largest or np.inf
    return {kind: [min(plant.scale_of(kind, i), cap) for i in range(len(own))] for kind, own in kinds.items()}


def default_panels(
    runs: Sequence[Run], scales: Mapping[str, Sequence[float]]
) -> list[str | Combination | Margin]:
    """Leave out what is flat. Where the rest do not fit, limits, references and inputs take turns.

    A limit on several quantities that binds shows in none of their panels, and so gets its own. So does the
    margin to a moving limit that the quantity follows too closely for its panel to show.
    """
    system, kinds = runs[0].system, names_by_kind(runs[0].system)
    scale = {name: own for kind in kinds for name, own in zip(kinds[kind], scales[kind], strict=True)}
    limited = [
        name
        for kind, names in kinds.items()
        for i, name in enumerate(names)
        if any(getattr(mode, kind).H[:, i : i + 1].any() for mode in system.graph.modes.values())
    ]
    changes = [name for name in kinds["input_change"] if name in limited]
    every = [*system.states, *system.outputs.names, *system.inputs, *changes]

    def varies(name: str, *parts: Array) -> bool:
        return _span(np.concatenate([reference_of(runs, name), *parts])) > CONSTANT_SPAN * scale[name]

    near = Counter(
        limit for run in runs for limit in chain(_near_rows(run, scales), _near_bounds(run, scale))
    )
    binding = [name for name in every if name in near]
    to_reach = [name for name in every if varies(name, runs[0][name][:1])]
    moving = [name for name in every if varies(name, *(run[name] for run in runs))]
    scheduled = [*runs[0].lower, *runs[0].upper, *runs[0].prices]
    inputs = [name for name in [*binding, *moving] if name in system.inputs]
    first = zip_longest([name for name in binding if name not in inputs], [*to_reach, *scheduled], inputs)
    preferred = [*system.outputs.names, *runs[0].references, *limited, *every]
    ranked = dict.fromkeys([*filter(None, chain(*first)), *(name for name in preferred if name in moving)])
    margins = [
        margin
        for margin in _margins(runs[0])
        if CONSTANT_SPAN * scale[margin.name]
        < _span(np.concatenate([[0.0], *map(margin.of, runs)]))
        < _BINDING_SHARE * max(_span(run[margin.name]) for run in runs)
    ]
    combinations = [limit for limit, _ in near.most_common() if isinstance(limit, Combination)]
    derived: list[Margin | Combination] = [*margins, *combinations]
    derived = derived[:_MOST_DERIVED_PANELS]
    kept = list(ranked or every)[: _MOST_RUN_PANELS - len(derived)]
    return [*(name for name in every if name in kept), *derived]


def reference_of(runs: Sequence[Run], name: str) -> Array:
    """Return a quantity's reference at each step of the scenario, however soon a run ended."""
    return next((run.all_references[name] for run in runs if name in run.all_references), np.zeros(0))


def _near_rows(run: Run, scales: Mapping[str, Sequence[float]]) -> Iterator[str | Combination]:
    """Yield what each limit of a mode bounds, if a run came near it or passed it in that mode."""
    modes = np.array(list(map(run.system.graph.own, run.modes)))
    for mode, (kind, names) in product(dict.fromkeys(modes), names_by_kind(run.system).items()):
        limits = getattr(run.system.modes[mode], kind)
        for row, bound in zip(limits.H, limits.h, strict=True):
            if not len(used := np.flatnonzero(row)):
                continue
            # The two sides of a band are one combination.
            sign = np.sign(row[used[0]])
            left = Combination(kind, tuple(np.pad(sign * row, (0, len(names) - len(row)))))
            series = sign * left.of(run)
            if _is_near(series, bound - series[modes[: len(series)] == mode], left.scale(scales)):
                yield names[used[0]] if len(used) == 1 else left


def _near_bounds(run: Run, scale: Mapping[str, float]) -> Iterator[str]:
    """Yield the quantities that came near a moving or a soft limit, or passed it."""
    margins = [(margin.name, margin.of(run)) for margin in _margins(run)]
    for name, lower, upper, _ in run.soft_limits:
        if name in scale:
            margins.append((name, np.minimum(run[name] - lower, upper - run[name])))
    return (name for name, own in margins if _is_near(run[name], own, scale[name]))


def _margins(run: Run) -> list[Margin]:
    return [Margin(name, side) for side in ("lower", "upper") for name in getattr(run, side)]


def _is_near(series: Array, margins: Array, scale: float) -> bool:
    return bool((margins <= max(_BINDING_SHARE * _span(series), CONSTANT_SPAN * scale)).any())


def _span(series: Array) -> float:
    finite = series[np.isfinite(series)]
    return float(np.ptp(finite)) if len(finite) else 0.0
