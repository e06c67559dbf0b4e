"""Proofs from a quantity that never falls, such as the position of a vehicle that cannot reverse."""

from collections.abc import Iterator, Sequence

import numpy as np

from ...certificate.maps import exact_map
from ...geometry.polytope import combination_text
from ...model.system import System
from ..model import Model, ScaledEdge
from .refutation import Fractions, contradictory, exact, left_null_space, seems_feasible

# Proofs from quantities that never fall take them in pairs, so they have fewer states and quantities.
_MOST_STATES_FOR_MONOTONE = 8
_MOST_MONOTONE_QUANTITIES = 24

Rows = tuple[Fractions, Fractions]


def one_way_quantities(system: System, model: Model, ellipsoids: bool) -> Iterator[str | None]:
    """Look for a quantity that a self-loop never lowers, and that is as low at equilibrium as it can be.

    A bounded safe trajectory averages to an equilibrium, so none starts where that quantity is any higher.
    In an invariant ellipsoid, the one state at which such a quantity is highest must be an equilibrium.
    If every equilibrium also maximises an independent quantity, one boundary point would have two normals.
    """
    for edge in filter(_is_small_loop, model.edges):
        steps = _Steps(system, model, edge)
        rising = [w for w in steps.quantities if steps.never_falls(w)]
        for w in rising:
            if steps.lowest_at_equilibrium(w):
                sets = "set" if steps.drifts_no_higher_than_equilibrium(w) else "bounded set"
                yield (
                    f"on {edge.original}, {steps.motion(w)}, and every equilibrium has its "
                    f"{'least' if _is_upward(w) else 'greatest'} safe value, so no {sets} has an interior"
                )
        for top in steps.quantities if ellipsoids and rising else ():
            at_limit = steps.lowest_at_equilibrium(-top)
            if at_limit or (any(w is top for w in rising) and steps.unique_at_equilibrium(top)):
                for w in steps.quantities:
                    if _independent(w, top) and steps.never_falls(w, None if at_limit else top):
                        level = "" if at_limit else f"{steps.motion(top)}, and "
                        yield (
                            f"on {edge.original}, {level}all equilibria have one value of "
                            f"{steps.name(top)}, which bounds every set; there {steps.motion(w)}, "
                            "so no ellipsoid is invariant"
                        )
        yield None


def point_of_no_return(system: System, model: Model) -> str | None:
    """Look for a quantity that never falls, and that the limits allow above its one value at equilibrium.

    No state above that value can stay safe, however near it is to an equilibrium.
    Where the safe set has no end, the plant must not be able to drift along it at a higher value either.
    """
    for edge in filter(_is_small_loop, model.edges):
        steps = _Steps(system, model, edge)
        for w in steps.quantities:
            if (
                steps.never_falls(w)
                and steps.unique_at_equilibrium(w)
                and not steps.lowest_at_equilibrium(-w)
                and steps.drifts_no_higher_than_equilibrium(w)
            ):
                return (
                    f"on {edge.original}, {steps.motion(w)} and has one value at equilibrium, so no state "
                    "beyond that value stays safe, and no set has an equilibrium in its interior"
                )
    return None


def _is_small_loop(edge: ScaledEdge) -> bool:
    return edge.source == edge.target and len(edge.A) <= _MOST_STATES_FOR_MONOTONE


def _is_upward(w: Fractions) -> bool:
    return bool(w[np.flatnonzero(w)[0]] > 0)


def _independent(first: Fractions, second: Fractions) -> bool:
    minors = np.outer(first, second)
    return bool((minors != minors.T).any())


class _Steps:
    """Exact statements on two steps (x, u) of one self-loop, for its nominal model and no disturbance."""

    def __init__(self, system: System, model: Model, edge: ScaledEdge) -> None:
        original = edge.original
        safe, n = system.modes[original.source].state, len(edge.A)
        A, B, self._c = map(exact, exact_map(original)[:3])
        self._names, self._size = system.states, n + B.shape[1]
        self._now, self._next = exact(np.eye(n, self._size)), np.hstack([A, B])
        H, h = exact(safe.H), exact(safe.h)
        self._inside: Rows = H @ self._now, h
        inputs = exact(np.pad(original.input.H, ((0, 0), (n, 0)))), exact(original.input.h)
        joint = exact(original.joint.H), exact(original.joint.h)
        self._safe = _joined([self._inside, (H @ self._next, h - H @ self._c), inputs, joint])
        change = self._next - self._now
        self._stationary = _joined([self._safe, (change, -self._c), (-change, self._c)])
        # Any safe trajectory, bounded or not, averages to a step that comes no nearer to any limit.
        self._drifting = _joined([self._safe, (H @ change, -H @ self._c)])
        self._origin, self._scale = np.tile(model.units_of_pairs(edge), 2)
        normals = np.unique(np.vstack([np.eye(n), -np.eye(n), safe.H, -safe.H]) + 0.0, axis=0)
        # Only the inputs change these, such as a speed plus what a lagging drive will still add to it.
        driven = [w for w in left_null_space(change[:, :n])[0] if np.count_nonzero(w) > 1]
        quantities = [*driven, *(-w for w in driven), *(w for w in exact(normals) if w.any())]
        self.quantities = quantities[:_MOST_MONOTONE_QUANTITIES]

    def name(self, w: Fractions) -> str:
        return combination_text((w if _is_upward(w) else -w).astype(float), self._names)

    def motion(self, w: Fractions) -> str:
        return f"{self.name(w)} never {'falls' if _is_upward(w) else 'rises'}"

    def never_falls(self, w: Fractions, top: Fractions | None = None) -> bool:
        """With `top`, only steps count along which that quantity is no higher than at some equilibrium."""
        gain = w @ (self._next - self._now)
        parts = [self._placed(self._safe, 0)]
        if top is not None:
            above = np.hstack([[top @ self._now, top @ self._next], [-top @ self._now] * 2])
            parts += [self._placed(self._stationary, 1), (above, np.array([0 * top[0], -top @ self._c]))]
        return self._implies(parts, np.append(gain, 0 * gain), w @ self._c)

    def lowest_at_equilibrium(self, w: Fractions) -> bool:
        return self._no_lower_than_equilibrium(w, self._inside)

    def unique_at_equilibrium(self, w: Fractions) -> bool:
        return self._no_lower_than_equilibrium(w, self._stationary)

    def drifts_no_higher_than_equilibrium(self, w: Fractions) -> bool:
        return self._no_lower_than_equilibrium(-w, self._drifting)

    def _no_lower_than_equilibrium(self, w: Fractions, rows: Rows) -> bool:
        value = w @ self._now
        parts = [self._placed(rows, 0), self._placed(self._stationary, 1)]
        return self._implies(parts, np.append(value, -value), 0 * value[0])

    def _placed(self, rows: Rows, step: int) -> Rows:
        return np.hstack([rows[0] * (1 - step), rows[0] * step]), rows[1]

    def _implies(self, parts: Sequence[Rows], row: Fractions, offset: Fractions) -> bool:
        """Prove ``row @ y + offset >= 0`` on the rows. Any counterexample, scaled up, would miss it by 1."""
        H, h = _joined(parts)
        origin, scale = exact(self._origin), exact(self._scale)
        claim = np.append(row * scale, row @ origin + offset)
        if not claim.any():
            return True
        cone = np.column_stack([H * scale, H @ origin - h])
        H = np.vstack([cone, exact(-np.eye(len(claim))[-1:]), claim / abs(claim).max()])
        h = exact(-np.eye(len(H))[-1])
        where = np.zeros(len(claim)), np.ones(len(claim))
        return not seems_feasible(H.astype(float), h.astype(float), *where) and contradictory(H, h, *where)


def _joined(parts: Sequence[Rows]) -> Rows:
    H, h = map(np.concatenate, zip(*parts, strict=True))
    return H, h
