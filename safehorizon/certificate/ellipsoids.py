"""The exact check of ellipsoids and their affine laws."""

from collections.abc import Hashable, Iterator, Mapping
from contextlib import suppress
from fractions import Fraction
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np

from .. import limits
from ..errors import InputError
from ..geometry.ellipsoid import Ellipsoid
from ..geometry.polyhedra import unit_box
from ..geometry.polytope import constraint_text
from ..model.system import Edge, input_names
from ..rational import Rational, is_positive_semidefinite
from ..sets.laws import AffineLaw
from ..tolerances import MARGINAL_SLACK
from ..values import Array
from .maps import ExactMap, ExactMaps, under_model
from .plant import ProvedPlant
from .refinement import Ball, BallMap, refine
from .slack import ROUNDING, Radii, growth_share, step_rounding
from .supports import Support

# Singular values this near to 1 are taken as 1: first within a solver's error, then the laws' margin.
_NEUTRAL_GAPS = (1e-8, 1e-5)
# In radii. Anything more would be other sets, not the same ones without a solver's error.
_LARGEST_REPAIR = 1e-4


class _Exact(NamedTuple):
    """An ellipsoid in exact numbers. `shape` is the inverse of `factor` in floats, for guesses only."""

    center: Rational
    factor: Rational
    shape: Array

    def enlarged(self, radius: Fraction) -> "_Exact":
        return _Exact(self.center, self.factor * Rational.of([1 / radius]), self.shape * float(radius))

    def part(self, ball: Ball) -> "_Exact":
        """Return the ellipsoid that is `ball` in the coordinates where this one is the unit ball."""
        center = self.center + Rational.of(self.shape @ ball.center)
        return _Exact(center, Rational.of(ball.factor) @ self.factor, self.shape @ np.linalg.inv(ball.factor))


class EllipsoidCheck:
    """The `Check` of ellipsoids."""

    def __init__(self, plant: ProvedPlant, sets: Mapping[str, Ellipsoid]) -> None:
        self._plant, self._limit_text = plant, plant.limit_text
        self._system, self._sets = plant.system, sets
        # Modes often share a set, and their transitions a law. Each is then converted and proved once.
        keys = {mode: (region.center.tobytes(), region.factor.tobytes()) for mode, region in sets.items()}
        distinct = {keys[mode]: region for mode, region in sets.items()}
        supports = {key: Support(region.factor) for key, region in distinct.items()}
        exact = {
            key: _Exact(Rational.of(region.center), supports[key].factor, supports[key].shape)
            for key, region in distinct.items()
        }
        self._supports = {mode: supports[key] for mode, key in keys.items()}
        self._exact = {mode: exact[key] for mode, key in keys.items()}
        self._proved: dict[Hashable, ExactMap] = {}

    def mode_faults(self, mode: str, slack: Fraction) -> Iterator[str]:
        safe = self._system.modes[mode].state
        if np.abs(self._exact[mode].shape).max() >= limits.NO_BOUND:
            yield "its set reaches past 1e20"
        for row in self._supports[mode].rows_crossed(
            safe, self._exact[mode].center, None, Fraction(1), slack
        ):
            yield f"its set breaks {self._limit_text(mode, safe.H[row], safe.h[row])}"

    def usable_law(self, edge: Edge, law: AffineLaw) -> AffineLaw:
        """Every entry of an affine law is checked, so it is used as it is."""
        return law

    def edge_faults(self, edge: Edge, maps: ExactMaps, law: AffineLaw, slack: Fraction) -> Iterator[str]:
        for row in self._inputs_crossed(edge, law, Fraction(1), slack):
            names = input_names(self._system, edge)
            yield f"its law breaks {constraint_text(edge.input.H[row], edge.input.h[row], names)}"
        for row in self._joint_crossed(edge, law, Fraction(1), slack):
            yield f"its law breaks {self._limit_text(edge.source, edge.joint.H[row], edge.joint.h[row])}"
        excess = slack and slack * Fraction(self._share(edge.target))
        for number, step in enumerate(maps):
            if not self._keeps(edge, step, law, excess):
                target = edge.target + under_model(number)
                yield f"some state of the set of {edge.source} is not kept inside the set of {target}"

    def lasting(
        self, steps: Mapping[Edge, ExactMaps], laws: Mapping[Edge, AffineLaw]
    ) -> tuple[Mapping[str, Ellipsoid], Mapping[Edge, AffineLaw]] | None:
        """Try the sets themselves as the outer sets, then refined ones, and last those in the sets' place."""
        share = self._least_share()
        laws = {edge: self._unsaturated(edge, law, share) for edge, law in laws.items()}
        if self._lasts(steps, laws, self._exact):
            return self._sets, laws
        refined = []
        for gap, steering in product(_NEUTRAL_GAPS, (False, True)):
            with suppress(np.linalg.LinAlgError, InputError):
                balls, changed = self._refined(steps, laws, gap, steering)
                if self._lasts(steps, changed, {mode: self._exact[mode].part(balls[mode]) for mode in balls}):
                    return self._sets, changed
                refined.append((balls, changed))
        for (balls, changed), shrunk in product(refined, (False, True)):
            if found := self._replaced(steps, changed, balls, shrunk):
                return found
        return None

    def _replaced(
        self,
        steps: Mapping[Edge, ExactMaps],
        laws: Mapping[Edge, AffineLaw],
        balls: Mapping[str, Ball],
        shrunk: bool,
    ) -> tuple[dict[str, Ellipsoid], dict[Edge, AffineLaw]] | None:
        """Return the refined sets, `shrunk` to lie inside the given ones, if they pass on their own."""
        move = max(ball.distance() for ball in balls.values())
        if not move < _LARGEST_REPAIR:
            return None
        parts = {mode: self._exact[mode].part(ball) for mode, ball in balls.items()}
        sets = {
            mode: Ellipsoid(part.center.rounded(), part.factor.rounded() * (1 + 2 * move * shrunk))
            for mode, part in parts.items()
        }
        moved = {}
        for edge, law in laws.items():
            shift = sets[edge.source].center - self._sets[edge.source].center
            moved[edge] = AffineLaw(law.gain, law.offset + _gain(edge, law) @ shift, law.multipliers)
        check = EllipsoidCheck(self._plant, sets)
        if any(next(check.mode_faults(mode, Fraction(MARGINAL_SLACK)), None) for mode in sets):
            return None
        return (sets, moved) if check._lasts(steps, moved, check._exact) else None

    def _lasts(
        self,
        steps: Mapping[Edge, ExactMaps],
        laws: Mapping[Edge, AffineLaw],
        outer_sets: Mapping[str, _Exact],
    ) -> bool:
        """Prove that states pass from the sets into the outer sets, stay there, and so stay near them."""
        share = self._least_share()
        inner, outer, limit = Radii.within(share)
        if not 1 < inner < outer < limit:
            return False
        for edge, law in laws.items():
            source, target = self._exact[edge.source], self._exact[edge.target]
            here, there = outer_sets[edge.source], outer_sets[edge.target]
            rounding = Fraction(self._rounding(edge, law, share))
            if any(
                crossed(edge, law, limit, Fraction(ROUNDING))
                for crossed in (self._inputs_crossed, self._joint_crossed)
            ):
                return False
            for step in steps[edge]:
                maps_into = partial(self._maps_into, edge, step, law)
                if not (
                    all(maps_into(here.enlarged(r), there.enlarged(r), rounding) for r in (inner, outer))
                    and maps_into(source, there.enlarged(inner), Fraction(0))
                    and all(maps_into(start, target, limit - 1) for start in (source, here.enlarged(outer)))
                ):
                    return False
        return True

    def _unsaturated(self, edge: Edge, law: AffineLaw, share: float) -> AffineLaw:
        """Return the law, with a hair less gain if it would break an input limit just outside its set."""
        if not self._inputs_crossed(edge, law, Radii.within(share).limit, Fraction(ROUNDING)):
            return law
        reach = np.linalg.norm(edge.input.H @ _gain(edge, law) @ self._exact[edge.source].shape, axis=1)
        parts = ((edge.input.h - edge.input.H @ law.offset) / reach)[reach > 0]
        part = float(parts.min(initial=1.0).clip(0.0)) / (1 + 1.1 * share * MARGINAL_SLACK)
        return AffineLaw(law.gain * part, law.offset, law.multipliers)

    def _refined(
        self, steps: Mapping[Edge, ExactMaps], laws: Mapping[Edge, AffineLaw], gap: float, steering: bool
    ) -> tuple[dict[str, Ball], dict[Edge, AffineLaw]]:
        loops, units = {}, {}
        for edge, law in laws.items():
            source, target = self._exact[edge.source], self._exact[edge.target]
            image, (n, m) = self._image(edge, steps[edge][0], law, source, target), _gain(edge, law).T.shape
            M = (image[:, 1 : n + 1] @ self._supports[edge.source].inverse).rounded()
            B = self._sets[edge.target].factor @ edge.B
            # An input without bounds is measured by its effect.
            effects = np.linalg.norm(B, axis=0)
            units[edge] = steering * np.fmin(unit_box(edge.input)[1], np.where(effects > 0, 1 / effects, 0.0))
            drift = image[:, 0].rounded()
            loops[edge] = BallMap(
                edge.source, edge.target, drift, M, B * units[edge], np.zeros(m), np.zeros((m, n))
            )
        balls = refine(
            list(loops.values()), {mode: region.dimension for mode, region in self._sets.items()}, gap
        )
        changed = {}
        for edge, law in laws.items():
            gain = units[edge][:, None] * loops[edge].gain @ self._sets[edge.source].factor
            offset = units[edge] * loops[edge].offset
            changed[edge] = AffineLaw(_gain(edge, law) + gain, law.offset + offset, law.multipliers)
        return balls, changed

    def _inputs_crossed(self, edge: Edge, law: AffineLaw, radius: Fraction, slack: Fraction) -> list[int]:
        support, offset = self._supports[edge.source], Rational.of(law.offset)
        return support.rows_crossed(edge.input, offset, _gain(edge, law), radius, slack)

    def _joint_crossed(self, edge: Edge, law: AffineLaw, radius: Fraction, slack: Fraction) -> list[int]:
        if not len(edge.joint.h):
            return []
        pairs = np.vstack([np.eye(edge.A.shape[1]), _gain(edge, law)])
        middle = Rational.of(np.concatenate([self._sets[edge.source].center, law.offset]))
        return self._supports[edge.source].rows_crossed(edge.joint, middle, pairs, radius, slack)

    def _image(self, edge: Edge, step: ExactMap, law: AffineLaw, source: _Exact, target: _Exact) -> Rational:
        """With y = x - source.center, the next state lies at ||image @ (1, y, w)|| in the target's radius."""
        gain = Rational.of(_gain(edge, law))
        applied = Rational.of(law.offset) + gain @ (source.center - self._exact[edge.source].center)
        drift = step.A @ source.center + step.B @ applied + step.c - target.center
        return target.factor @ Rational.columns(drift, step.A + step.B @ gain, step.G)

    def _keeps(self, edge: Edge, step: ExactMap, law: AffineLaw, excess: Fraction) -> bool:
        """Prove `_maps_into` for the transition's own sets, unless the very same claim was proved before."""
        source, target = self._exact[edge.source], self._exact[edge.target]
        entries = (part.tobytes() for part in (law.gain, law.offset, law.multipliers))
        claim = (id(step), id(source), id(target), *entries, excess)
        if claim not in self._proved and self._maps_into(edge, step, law, source, target, excess):
            # Holding the map keeps its id from being used again.
            self._proved[claim] = step
        return claim in self._proved

    def _maps_into(
        self, edge: Edge, step: ExactMap, law: AffineLaw, source: _Exact, target: _Exact, excess: Fraction
    ) -> bool:
        """Prove that the law takes `source` into `target`, enlarged by the fraction `excess`."""
        image = self._image(edge, step, law, source, target)
        return _stays_inside(image, source.factor, source.shape, law.multipliers, (1 + excess) ** 2)

    def _share(self, mode: str, *, less_excess: bool = False) -> float:
        safe = self._system.modes[mode].state
        reach = np.linalg.norm(safe.H @ self._exact[mode].shape, axis=1)
        return growth_share(safe, safe.H @ self._sets[mode].center, reach, less_excess=less_excess)

    def _least_share(self) -> float:
        return min(self._share(mode, less_excess=True) for mode in self._sets)

    def _rounding(self, edge: Edge, law: AffineLaw, share: float) -> float:
        shape = self._exact[edge.source].shape
        states = np.abs(self._sets[edge.source].center) + np.linalg.norm(shape, axis=1)
        inputs = np.abs(law.offset) + np.linalg.norm(_gain(edge, law) @ shape, axis=1)
        lengths = np.linalg.norm(self._sets[edge.target].factor, axis=0)
        return float(step_rounding(edge, states, inputs, lengths, share))


def _gain(edge: Edge, law: AffineLaw) -> Array:
    return law.gain.reshape(edge.B.shape[1], edge.A.shape[1])


def _stays_inside(image: Rational, factor: Rational, shape: Array, shares: Array, bound: Fraction) -> bool:
    """Prove ``||image (1, y, w)||^2 <= bound`` for ``||factor y|| <= 1`` and ``|w_i| <= 1`` by the S-lemma.

    It holds if ``diag(bound - t - sum(s), t factor'factor, s) >= image'image`` for some t, s >= 0. The
    diagonal of that inequality implies the signs of t and s. See Boyd, El Ghaoui, Feron and Balakrishnan,
    Linear Matrix Inequalities in System and Control Theory (1994), section 2.6.3.
    """
    n, s = len(shape), Rational.of(shares).fractions()
    gram = image.T @ image
    weight = np.zeros(gram.numerators.shape, dtype=object)
    weight[1 : n + 1, 1 : n + 1] = (factor.T @ factor).numerators
    weight[0, 0] = -(factor.denominator**2)
    fixed = Rational.of(np.diag(np.array([bound - sum(s), *[0] * n, *s], dtype=object))) - gram

    on_ball = image.rounded()
    on_ball[:, 1 : n + 1] = on_ball[:, 1 : n + 1] @ shape
    for t in _multiplier_guesses(on_ball, shares, float(bound)):
        if is_positive_semidefinite(fixed + Rational(weight, factor.denominator**2) * Rational.of([t])):
            return True
    return False


def _multiplier_guesses(image: Array, shares: Array, bound: float) -> list[float]:
    """Guess t in floats, by maximising the least eigenvalue, which is concave in t."""
    n = image.shape[1] - 1 - len(shares)
    slope = np.concatenate([[-1.0], np.ones(n), np.zeros(len(shares))])
    with np.errstate(all="ignore"):
        fixed = np.diag(np.concatenate([[bound - shares.sum()], np.zeros(n), shares])) - image.T @ image
        # A tiny multiplier would otherwise hold the least eigenvalue and hide the slope.
        even = np.concatenate([np.ones(n + 1), 1 / np.sqrt(shares)])
        fixed = fixed * np.outer(even, even)
    if not np.isfinite(fixed).all():
        return []
    low, high = 0.0, bound
    for _ in range(52):
        t = (low + high) / 2
        eigenvalues, eigenvectors = np.linalg.eigh(fixed + np.diag(t * slope))
        if eigenvalues[0] > 1e-8:
            return [t]
        low, high = (t, high) if slope @ eigenvectors[:, 0] ** 2 > 0 else (low, t)
    # With no slack at all only one t works, and it is usually a short binary fraction.
    # A loop that neither drifts nor contracts needs t just above 1, in a window that rounding hides.
    return [round(t * 2**20) / 2**20, t, (1 + bound) / 2] if eigenvalues[0] > -1e-8 else []
