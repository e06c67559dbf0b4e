"""The equilibria that a plant has whatever the signals do, and how exact they are in floats."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr

from ...geometry.equilibria import null_directions
from ...model.system import Edge
from ...rational import Rational
from ...values import Array, Indices
from .kinds import ScaledSets
from .space import padded

# A scaled direction that a step moves by less is an equilibrium. Its error is then measured exactly.
_NEGLIGIBLE_MOTION = 1e-11
# An entry of such a direction that is this near to 0, or to a round number, is taken as that.
_NOISE = 1e-13


class CommonEquilibria(NamedTuple):
    """Physical y = (s, the input of each class): `base` + `offset`, and any sum of the `directions`.

    That sum is never rounded. Each error is the most by which a step leaves it, in a set's radius.
    """

    base: Array
    offset: Array
    directions: Array
    offset_error: float
    direction_errors: Array


def no_equilibria(width: int) -> CommonEquilibria:
    return CommonEquilibria(np.zeros(width), np.zeros(width), np.zeros((0, width)), np.inf, np.zeros(0))


def in_radii(directions: Array, metric: Array, otherwise: Array | float = 1.0) -> Array:
    """Scale directions to move a set by about its radius. Powers of two keep an exact one exact."""
    by_set = np.abs(directions[:, : metric.shape[1]] @ metric.T).max(axis=1)
    return np.asarray(
        directions * 2.0 ** -np.round(np.log2(np.where(by_set > 0, by_set, otherwise)))[:, None]
    )


def round_solutions(matrix: Array, units: Array) -> tuple[Array, Indices]:
    """Return physical solutions of scaled equations, free of noise, and their free coordinates.

    Each sets one of those to 1 and the others to 0. A coordinate whose unit is 0 cannot move.
    """
    moving = np.flatnonzero(units > 0)
    basis = null_directions(matrix[:, moving], _NEGLIGIBLE_MOTION).T
    directions = np.zeros((len(basis), len(units)))
    if not len(basis):
        return directions, moving[:0]
    free = np.sort(qr(basis, mode="r", pivoting=True)[1][: len(basis)])
    basis = np.asarray(np.linalg.solve(basis[:, free], basis), float)
    found = np.where(np.abs(basis) < _NOISE, 0.0, basis) * units[moving] / units[moving[free], None]
    short = np.array([[float(f"{entry:.9g}") for entry in row] for row in found])
    directions[:, moving] = np.where(np.abs(short - found) <= _NOISE * np.abs(found), short, found)
    return directions, moving[free]


class _Equation(NamedTuple):
    """One model's ``step @ y + c = s``. Its rows have `units`, and lead to sets with `gauges`."""

    step: Array
    c: Array
    units: Array
    gauges: dict[bytes, Array]

    def miss(self, point: Rational, *, affine: bool) -> Array:
        """Work it out exactly, and round it once."""
        return (
            Rational.of(self.step) @ point - point[: len(self.c)] + Rational.of(self.c * affine)
        ).rounded()


class EquilibriumEquations:
    """(A - I) s + B u = -c for every model of the given edges. Edges of one class share their u."""

    def __init__(
        self, sets: ScaledSets, edges: Sequence[Edge], classes: Mapping[Edge, int], origin: Array
    ) -> None:
        space, n, m = sets.space, sets.space.n, sets.space.m
        width = n + m * (max(classes.values()) + 1)
        # The unit of each entry of y, and 0 for one that cannot move.
        self._base, self._units = padded(origin, width), np.zeros(width)
        widest = np.max([space.states[edge.source].scale for edge in edges], axis=0)
        self._units[: space.core_states] = widest[: space.core_states]
        self._equations: dict[tuple[int, int], _Equation] = {}
        for edge in edges:
            inputs, (shift, scale) = (
                slice(n + m * classes[edge], n + m * (classes[edge] + 1)),
                space.inputs[edge],
            )
            own, rows, units = np.arange(m) < edge.B.shape[1], len(edge.c), space.states[edge.target].scale
            self._base[inputs], self._units[inputs] = (
                own * (shift + scale * sets.laws[edge].offset),
                own * scale,
            )
            gauge = (sets.gauges[edge.target] / units)[:, :rows]
            for number, model in enumerate(sets.models(edge)):
                if (classes[edge], number) not in self._equations:
                    step = padded(model.A, rows, width)
                    step[:, inputs] = padded(model.B, rows, m)
                    self._equations[classes[edge], number] = _Equation(step, model.c, units[:rows], {})
                self._equations[classes[edge], number].gauges[gauge.tobytes()] = gauge

    def solve(self, fixed_rows: Array, metric: Array) -> CommonEquilibria:
        """`fixed_rows` are physical rows that no direction may move. `metric` is a set's physical gauge."""
        equations, units = self._equations.values(), self._units
        matrix = np.vstack([(e.step - np.eye(*e.step.shape)) * units / e.units[:, None] for e in equations])
        held = (fixed_rows * units)[(fixed_rows * units).any(axis=1)]
        held /= np.linalg.norm(held, axis=1, keepdims=True)
        directions = round_solutions(np.vstack([matrix, held]), units)[0]
        # A direction that does not move the set moves an input by its scale.
        metric = padded(metric, len(metric), len(units))
        by_inputs = np.abs(directions[:, units > 0] / units[units > 0]).max(axis=1)
        directions = in_radii(directions, metric, by_inputs)

        base = Rational.of(self._base)
        misses = np.concatenate([e.miss(base, affine=True) / e.units for e in equations])
        offset = -units * np.linalg.lstsq(matrix, misses, rcond=_NEGLIGIBLE_MOTION)[0]
        offset -= (
            np.linalg.lstsq(metric @ directions.T, metric @ offset, rcond=_NEGLIGIBLE_MOTION)[0] @ directions
        )
        errors = np.array([self._error(Rational.of(direction), affine=False) for direction in directions])
        return CommonEquilibria(
            self._base, offset, directions, self._error(base + Rational.of(offset), affine=True), errors
        )

    def _error(self, point: Rational, *, affine: bool) -> float:
        misses = ((e.miss(point, affine=affine), e.gauges.values()) for e in self._equations.values())
        return max(float(np.linalg.norm(gauge @ miss)) for miss, gauges in misses for gauge in gauges)
