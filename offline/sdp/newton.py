"""A primal-dual interior-point method for a MaxDetProgram (Vandenberghe, Boyd and Wu, 1998).

General conic solvers factorise a matrix with a row for each entry of each constraint. This one takes the
Schur complement, with a row for each variable. The determinants' multipliers obey ``s z = weight``.
It detects no infeasibility; it just stops making progress.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ...values import Array
from .. import progress
from .cones import cones_of
from .program import MaxDetProgram
from .schur import SchurComplement

# The Newton method has jammed after this many steps, or after so many in a row below the given length.
_NEWTON_STEPS = 80
_NEWTON_SHORT_STEPS = 5
_NEWTON_SHORT_STEP = 0.02
# It stops at these residuals, which are far below the margins,
_FEASIBLE = 1e-10
_OPTIMAL = 1e-6
# and a jammed iterate within these is still worth measuring.
_NEARLY_FEASIBLE = 1e-5
_NEARLY_OPTIMAL = 1e-3
# How far inside the cones to start. Close is quicker, but jams where the multipliers turn out large.
_START_DEPTHS = (1.0, 100.0)


def solve_with_newton(program: MaxDetProgram) -> Array | None:
    """Return the nearly feasible iterate that came closest to optimal, or None if there was none."""
    state = _Iterate(program)
    answer, distance = None, np.inf
    for depth in _START_DEPTHS:
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            for _ in state.iterations(depth):
                closer = state.suboptimality < max(distance, _NEARLY_OPTIMAL)
                if closer and state.infeasibility < _NEARLY_FEASIBLE:
                    answer, distance = state.x, state.suboptimality
                progress.count_round(rounds=0)
        if distance < _NEARLY_OPTIMAL:
            break
    return answer


class _Direction(NamedTuple):
    """A search direction. The scaled parts are in the Nesterov-Todd scaling of the iterate."""

    x: Array
    s: list[Array]
    scaled_s: list[Array]
    scaled_z: list[Array]


class _Iterate:
    """The variables x, and for each batch of cones its values s and multipliers z."""

    def __init__(self, program: MaxDetProgram) -> None:
        self._cones, self._cost = cones_of(program), program.cost_vector()
        self._schur = SchurComplement(self._cones, program.size)
        self._plain = [i for i, batch in enumerate(self._cones) if not batch.weights.any()]
        self._degree = sum(self._cones[i].identity.sum() for i in self._plain)
        self._scale = max(1.0, sum(weight for weight, _ in program.determinants))
        self._sizes = [
            np.abs(batch.constant).max(axis=2, keepdims=True, initial=1.0) for batch in self._cones
        ]

    def iterations(self, depth: float) -> Iterator[None]:
        """Start afresh, and pause at each iterate until the optimum or a jam. May raise LinAlgError."""
        dual_scale = depth**2 * np.abs(self._cost).max(initial=1.0)
        self.x = np.zeros_like(self._cost)
        self._s = [b.identity * size * depth for b, size in zip(self._cones, self._sizes, strict=True)]
        self._z = [b.identity / size * dual_scale for b, size in zip(self._cones, self._sizes, strict=True)]
        short_steps = 0
        for _ in range(_NEWTON_STEPS):
            self._update_residuals()
            yield
            if self.infeasibility < _FEASIBLE and self.suboptimality < _OPTIMAL:
                return
            short_steps = short_steps + 1 if self._predictor_corrector() < _NEWTON_SHORT_STEP else 0
            if short_steps == _NEWTON_SHORT_STEPS or not np.isfinite(self.x).all():
                return

    def _update_residuals(self) -> None:
        """Scale the cones, and set the residuals and how far the iterate is from an answer."""
        for batch, s, z in zip(self._cones, self._s, self._z, strict=True):
            batch.rescale(s, z)
        self._primal_residual = [
            b.constant + b.apply(self.x) - s for b, s in zip(self._cones, self._s, strict=True)
        ]
        self._dual_residual = self._cost - self._adjoint(self._z)
        self._complementarity = [batch.product(batch.point, batch.point) for batch in self._cones]
        self._gap = sum(np.vdot(self._s[i], self._z[i]) for i in self._plain)
        self.infeasibility = max(
            np.abs(r / size).max() for r, size in zip(self._primal_residual, self._sizes, strict=True)
        )
        weight_errors = [
            np.abs(product / batch.weights - batch.identity).max() ** 2
            for batch, product in zip(self._cones, self._complementarity, strict=True)
            if batch.weights.any()
        ]
        self.suboptimality = max(
            self._gap / self._scale, np.abs(self._dual_residual).max() / 100, *weight_errors
        )

    def _predictor_corrector(self) -> float:
        """Take Mehrotra's predictor-corrector step; return its length."""
        solve, duality_measure = self._schur.factorized(), self._gap / max(self._degree, 1)
        affine_step = self._direction(solve, 0.0)
        affine_length = self._step_length(affine_step, 1.0)
        centering_parameter = max(1 - affine_length, 0.03) ** 2
        step = self._direction(solve, centering_parameter * duality_measure, affine_step)
        length = self._step_length(step, 0.93 + 0.05 * affine_length)
        self.x = self.x + length * step.x
        for i, batch in enumerate(self._cones):
            self._s[i] = self._s[i] + length * step.s[i]
            self._z[i] = self._z[i] + length * batch.unscaled(step.scaled_z[i])
        return length

    def _direction(
        self, solve: Callable[[Array], Array], target_mu: float, affine_step: _Direction | None = None
    ) -> _Direction:
        """Return the step that removes the residuals and brings ``s z`` to `target_mu`, or to its weight."""
        scaled_rhs = []
        for i, batch in enumerate(self._cones):
            change = np.maximum(batch.weights, target_mu) * batch.identity - self._complementarity[i]
            second_order = (
                batch.product(affine_step.scaled_s[i], affine_step.scaled_z[i]) if affine_step else 0.0
            )
            scaled_rhs.append(batch.over_point(change - second_order))
        # Near the end the Schur complement is ill conditioned, so its answer is refined once.
        refinements = int(0 < target_mu < 1e-5)
        dx, ds = np.zeros_like(self.x), self._primal_residual
        for remaining in range(refinements + 1, -1, -1):
            scaled_s = [batch.scaled(change) for batch, change in zip(self._cones, ds, strict=True)]
            scaled_z = [total - part for total, part in zip(scaled_rhs, scaled_s, strict=True)]
            if remaining:
                dz = [batch.unscaled(change) for batch, change in zip(self._cones, scaled_z, strict=True)]
                dx = dx + solve(self._adjoint(dz) - self._dual_residual)
                ds = [
                    batch.apply(dx) + r for batch, r in zip(self._cones, self._primal_residual, strict=True)
                ]
        return _Direction(dx, ds, scaled_s, scaled_z)

    def _step_length(self, step: _Direction, fraction: float) -> float:
        """Return the length, at most 1, that goes `fraction` of the way to the nearest boundary."""
        inverse_length = max(
            batch.inverse_step_to_boundary(change)
            for changes in (step.scaled_s, step.scaled_z)
            for batch, change in zip(self._cones, changes, strict=True)
        )
        return fraction / max(inverse_length, fraction)

    def _adjoint(self, z: Sequence[Array]) -> Array:
        total = np.zeros_like(self.x)
        for batch, part in zip(self._cones, z, strict=True):
            np.add.at(total, batch.variables.ravel(), batch.adjoint(part).ravel())
        return total
