"""The tables of ellipsoids and their affine laws."""

from typing import cast

import numpy as np

from ...geometry.ellipsoid import Ellipsoid
from ...schema import Cone, Constraints
from ...sets.invariant import region_of
from ...sets.laws import AffineLaw
from ...tolerances import STATE_TOLERANCE
from ...values import Array
from .frame import per_scale
from .inequalities import Rounded, filled, lengths, require
from .kind import Inclusion, SetTables

# The state's share of the S-lemma's multipliers, where a law that ends at the centre leaves it none.
_LEAST_SHARE = 1e-12
# A multiplier is looked for on a grid over its logarithm, which each round narrows 32 times.
_GRID, _LOG_RANGE, _ROUNDS = np.linspace(0.0, 1.0, 65), (-46.0, 7.0), 5


class EllipsoidTables(SetTables):
    """The norm is Euclidean, and the pairs are the image of the unit ball."""

    rounded = True

    def _region(self, q: int) -> Ellipsoid:
        return cast(Ellipsoid, region_of(self.frame.sets, self.frame.names[q]))

    def _gauge(self, q: int) -> Rounded:
        n = self.frame.n
        return Rounded.of(filled(self._region(q).factor, n, n) * self.frame.tables.modes[q].scale)

    def _checked_pairs(self, e: int) -> Rounded:
        frame, law, table = self.frame, cast(AffineLaw, self.law(e)), self.frame.tables.edges[e]
        region, scale = self._region(table.source), frame.tables.modes[table.source].scale
        gain = Rounded.of(filled(law.gain, frame.m, frame.n) * scale * per_scale(table.scale)[:, None])
        center = self.scaled(e, region.center[None], law.offset[None])
        require(
            center.agrees_with(self.centers[e].value[None])
            and table.law.pieces == 1
            and gain.agrees_with(table.law.gains[0]),
            f"{frame.place(e)} has another law than the sets",
        )
        own = slice(region.dimension)
        factor = self.gauges[table.source].value[own, own]
        inverse = np.linalg.inv(factor).astype(float)
        shape = Rounded(inverse, np.abs(inverse) @ np.abs(factor) @ np.abs(inverse))
        return Rounded.of(np.vstack([np.eye(frame.n), gain.value])[:, own]) @ shape

    def reach(self, images: Array) -> Array:
        return lengths(images)

    def norm(self, images: Array) -> Array:
        return lengths(images.mT)

    def _weighted(self, e: int, pushes: Array) -> tuple[Array, float]:
        """Return P and s for which ``z z' / s + P <= r^2 I`` gives ``||z + pushes w|| <= r``.

        That is the Cauchy-Schwarz inequality, with the law's multipliers and s as weights that sum to 1.
        """
        if not pushes.any():
            return np.zeros((len(pushes),) * 2), 1.0
        shares = filled(cast(AffineLaw, self.law(e)).multipliers, pushes.shape[1])
        left = max(1 - shares.sum(), _LEAST_SHARE)
        total = left + shares.sum()
        weighted = np.where(pushes != 0, pushes * np.sqrt(total / shares), 0.0)
        return weighted @ weighted.T, left / total

    def stays_within(self, e: int, drift: Array, moved: Array, pushes: Array, radius: float) -> bool:
        """For any t > 0, the dual of a trust-region problem bounds z' inv(r^2 I - P) z over the unit ball."""
        taken, share = self._weighted(e, pushes)
        if not (radius > 0 and np.isfinite(taken).all()):
            return False
        try:
            root = np.linalg.cholesky(radius**2 * np.eye(len(drift)) - taken)
        except np.linalg.LinAlgError:
            return False
        whitened = np.linalg.solve(root, np.column_stack([drift, moved])) / np.sqrt(share)
        center, (axes, widths, _) = whitened[:, 0], np.linalg.svd(whitened[:, 1:], full_matrices=False)
        pulls, gaps, (low, high) = (widths * (center @ axes)) ** 2, widths[0] ** 2 - widths**2, _LOG_RANGE
        for _ in range(_ROUNDS):
            logs = low + (high - low) * _GRID
            t = np.exp(logs)
            bounds = widths[0] ** 2 + center @ center + t + (pulls / (gaps + t[:, None])).sum(axis=1)
            if bounds[best := bounds.argmin()] <= 1:
                return True
            low, high = logs[max(best - 1, 0)], logs[min(best + 1, len(logs) - 1)]
        return False

    def implies(self, constraints: Constraints, q: int, inclusion: Inclusion) -> bool:
        gauge, cones = self.gauge_of(q), constraints.cones
        heads = Rounded.of(np.tile(inclusion.head, (len(inclusion.away.value), 1)))
        if inclusion.spread:
            value, terms = gauge @ inclusion.spread
            heads.value[:, self.frame.n - 1] -= np.linalg.norm(value, 2, axis=(1, 2))
            heads.terms[:, self.frame.n - 1] += np.linalg.norm(terms, axis=(1, 2))
        images = np.array([cone.image for cone in cones])
        return (gauge @ inclusion.away).agrees_with(images) and self._has_heads(cones, q, heads)

    def _has_heads(self, cones: tuple[Cone, ...], q: int, heads: Rounded) -> bool:
        allowed = self.frame.allowed(1.0, self.tolerance_units(q).max())
        return heads.agrees_with(np.array([cone.head for cone in cones])) and all(
            self.frame.passed(cone.limit, cone.tolerance_unit) <= allowed for cone in cones
        )

    def implies_in_one_step(self, e: int, inclusion: Inclusion, enlargement: float) -> bool:
        """A cone's `shape` takes its tail to the next state's offset, which must leave room for the box."""
        table, p = self.frame.tables.edges[e], self.frame.tables.sizes.p
        cones, (values, terms) = table.one_step_terminal.cones, self.gauge_of(table.target) @ inclusion.away
        if not all(cone.shape.size for cone in cones) or len(cones) != len(values):
            return super().implies_in_one_step(e, inclusion, enlargement)
        boxed = slice(values.shape[2] - 1 - p, -1)
        for cone, value, size in zip(cones, values, terms, strict=True):
            taken, share = self._weighted(e, enlargement * value[:, boxed])
            taken += cone.shape @ cone.shape.T / share
            value[:, boxed] = 0.0
            if not (
                Rounded(value, lengths(size.T)).agrees_with(cone.shape @ cone.image)
                and not cone.disturbance.any()
                and np.linalg.eigvalsh(taken)[-1] <= (1 + STATE_TOLERANCE) ** 2
            ):
                return False
        return self._has_heads(cones, table.target, Rounded.of(np.tile(inclusion.head, (len(cones), 1))))
