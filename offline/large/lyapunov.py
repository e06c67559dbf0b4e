"""One ellipsoid for one dynamics, invariant by construction.

For any stabilising gain K, any matrix C, and shares t and s that add up to 1, the Gram matrix that solves

    Q = M Q M' / t + sum(g_i g_i' / s_i) + C C',    M = A + B K,

is that of an invariant ellipsoid. Only the rows of the constraints are left, for the method of multipliers.
A value and its gradient cost one Lyapunov equation each.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_discrete_are
from scipy.special import softmax

from ...geometry.equilibria import equilibrium_matrix, nearest_solution
from ...geometry.frames import AffineFrame
from ...tolerances import LAW_MARGIN, RANK_TOLERANCE
from ...values import Array
from .. import progress
from ..centers import deep_centers
from ..ellipsoid.family import Family, Feedback
from ..model import Model
from .lagrangian import pair_rows
from .lbfgs import minimize

# The most L-BFGS steps in a round. A rough minimum serves, since the multipliers change after it.
MOST_ITERATIONS = 100
# A Lyapunov equation keeps this margin by construction, so only rounding can eat into it.
_LYAPUNOV_MARGIN = 2 * LAW_MARGIN
# That search only has the limits to penalise, so a mild penalty serves: its first, its factor, its rounds.
_LYAPUNOV_PENALTY = 3.0
_LYAPUNOV_PENALTY_GROWTH = 1.3
_LYAPUNOV_ROUNDS = 30
# It ends when two rounds change the size by less than this times states^4: 0.05% of an axis at 100 states.
_LYAPUNOV_TOLERANCE = 5e-10
# Its gain converges sooner with steps well beyond what the curvature suggests.
_GAIN_STEP = 8.0
# Smith's doubling ends after so many squarings, or once the power's squared norm has vanished or diverged.
_MOST_DOUBLINGS = 32
_VANISHED_POWER = 1e-7
_DIVERGED_POWER = 1e16


class _Point(NamedTuple):
    """The variables. `center` is the centre followed by its input, and `odds` are the logs of s over t."""

    C: Array
    K: Array
    center: Array
    odds: Array


def lyapunov_family(model: Model) -> Family | None:
    """Return the largest ellipsoid found for a model with one mode, edge and dynamics, or None."""
    best, sizes = None, [-np.inf, -np.inf]
    with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
        search = _Search(model)
        for count in range(_LYAPUNOV_ROUNDS):
            search.improve(_LYAPUNOV_PENALTY * _LYAPUNOV_PENALTY_GROWTH**count)
            family = search.fitted_family()
            sizes.append(family.size(model) if family else np.nan)
            if sizes[-1] > np.nanmax(sizes[:-1]):
                best = family
            progress.count_round()
            if np.ptp(sizes[-3:]) < _LYAPUNOV_TOLERANCE * model.nodes[0].dimension ** 4:
                break
    return best


class _Search:
    """The method of multipliers. Each round starts in the frame where the last ellipsoid is the unit ball."""

    def __init__(self, model: Model) -> None:
        centers = deep_centers(model)
        local = model.seen_from(centers.frames, centers.offsets)
        safe, edge = local.nodes[0].safe, local.edges[0]
        n, m = edge.B.shape
        self._frame, self._inputs = centers.frames[0], edge.inputs
        self._A, self._B, self._G = edge.A, edge.B, edge.G
        self._contraction = _LYAPUNOV_MARGIN * model.next_state_share + model.contraction
        # The rows act on a state followed by an input.
        pairs = pair_rows(edge)
        self._H = np.vstack([np.hstack([safe.H, np.zeros((len(safe.h), m))]), pairs.H])
        self._h = np.concatenate([rows.h - _LYAPUNOV_MARGIN * rows.width for rows in (safe, pairs)])
        self._multipliers = np.full(len(self._h), n / max(len(self._h), 1))

        # The linear program's centre is an equilibrium only to its own tolerance.
        matrix = equilibrium_matrix(edge.A, edge.B)
        center, self._equilibrium_directions = nearest_solution([(matrix, -edge.c)], np.ones(n + m))
        if np.abs(matrix @ center + edge.c).max() > RANK_TOLERANCE or (self._H @ center >= self._h).any():
            raise np.linalg.LinAlgError("no equilibrium lies inside the constraints")
        self._point = self._regulator(center)

    def _regulator(self, center: Array) -> _Point:
        """Return a level set of the cost of a linear-quadratic regulator, scaled to touch the constraints."""
        A, B = (part / (1 - 2 * self._contraction) for part in (self._A, self._B))
        (n, m), p = B.shape, self._G.shape[1]
        rows = self._H / (self._h - self._H @ center)[:, None]
        R = rows[:, n:].T @ rows[:, n:] + 1e-6 * np.eye(m)
        K = np.zeros((m, n))
        if m:
            P = solve_discrete_are(A, B, np.eye(n) / n, R)
            K = -np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
        M = A + B @ K
        t = (1 + np.abs(np.linalg.eigvals(M)).max() ** 2) / 2 if p else 1.0
        Q = np.linalg.inv(_lyapunov(_powers(M.T / np.sqrt(t)), np.eye(n))).astype(float)
        normals = rows[:, :n] + rows[:, n:] @ K
        C = np.linalg.cholesky(Q - M @ Q @ M.T / t) / np.sqrt(_squares(normals, Q).max(initial=1e-6))
        return _Point(C, K, center, np.log(np.full(p, (1 - t) / t) / p))

    def _closed_loop(self, point: _Point) -> tuple[Array, Array, Array]:
        """Return the shares (t, s), and M and G divided by their roots and by the contraction asked for."""
        shares = softmax(np.append(0.0, point.odds))
        roots = np.sqrt(shares) * (1 - self._contraction)
        return shares, (self._A + self._B @ point.K) / roots[0], self._G / roots[1:]

    def _rows(self, point: _Point) -> tuple[Array, Array]:
        """Return the rows' normals in the state alone, and their distances from the centre."""
        n = len(self._A)
        return self._H[:, :n] + self._H[:, n:] @ point.K, self._h - self._H @ point.center

    def _lagrangian(self, point: _Point, penalty: float) -> tuple[float, _Point, Array]:
        """Return the augmented Lagrangian, its gradient, and the next multipliers."""
        shares, M, G = self._closed_loop(point)
        powers = _powers(M)
        Q = _lyapunov(powers, point.C @ point.C.T + G @ G.T)
        normals, slack = self._rows(point)
        squares = _squares(normals, Q)
        multipliers = np.maximum(self._multipliers + penalty * np.log(np.sqrt(squares) / slack), 0.0)
        value = multipliers @ multipliers / (2 * penalty) - np.log(np.diag(np.linalg.cholesky(Q))).sum()

        weighted = normals * (multipliers / squares)[:, None]
        adjoint = _lyapunov([power.T for power in powers], normals.T @ weighted - np.linalg.inv(Q))
        by_M = adjoint @ M @ Q
        by_gain = self._B.T @ by_M / (np.sqrt(shares[0]) * (1 - self._contraction))
        by_gain += self._H[:, len(Q) :].T @ weighted @ Q
        by_log_share = -np.append(np.vdot(by_M, M), (adjoint @ G * G).sum(axis=0)) / 2
        by_odds = (by_log_share - shares * by_log_share.sum())[1:]
        return (
            value,
            _Point(adjoint @ point.C, by_gain, self._H.T @ (multipliers / slack), by_odds),
            multipliers,
        )

    def improve(self, penalty: float) -> None:
        """Minimise the augmented Lagrangian roughly, and update the multipliers."""
        self._reframe()
        base, n = self._point, len(self._A)
        # A slow direction magnifies each change by its share of this Gramian, which the steps undo.
        gramian = _lyapunov(_powers(self._closed_loop(base)[1].T), np.eye(n))
        spectrum, directions = np.linalg.eigh(gramian)
        damping = (directions / np.sqrt(spectrum)) @ directions.T
        relative_rows = self._H / self._rows(base)[1][:, None]
        curvature = _squares(self._B.T, gramian) + penalty * (relative_rows[:, n:] ** 2).sum(axis=0)
        gain_step = _GAIN_STEP / np.sqrt(np.where(curvature > 0, curvature, 1.0))[:, None]
        _, moves, turn = np.linalg.svd(relative_rows @ self._equilibrium_directions, full_matrices=False)
        slides = self._equilibrium_directions @ turn.T / np.maximum(moves * np.sqrt(penalty), 1.0)
        odds_step = 1 / np.sqrt(n)

        def moved(x: list[Array]) -> _Point:
            K = base.K + gain_step * x[1] @ damping
            return _Point(
                base.C + damping @ x[0], K, base.center + slides @ x[2], base.odds + odds_step * x[3]
            )

        def objective(x: list[Array]) -> tuple[float, list[Array]]:
            value, by, _ = self._lagrangian(moved(x), penalty)
            return value, [
                damping @ by.C,
                gain_step * by.K @ damping,
                by.center @ slides,
                odds_step * by.odds,
            ]

        shapes = [base.C.shape, base.K.shape, slides.shape[1:], base.odds.shape]
        self._point = moved(minimize(objective, shapes, MOST_ITERATIONS))
        self._multipliers = self._lagrangian(self._point, penalty)[2]

    def _reframe(self) -> None:
        (C, K, center, odds), n = self._point, len(self._A)
        _, M, G = self._closed_loop(self._point)
        S = np.linalg.cholesky(_lyapunov(_powers(M), C @ C.T + G @ G.T)).astype(float)
        back = np.linalg.inv(S)
        self._frame = self._frame.compose(AffineFrame(np.zeros(n), S))
        self._A, self._B, self._G = back @ self._A @ S, back @ self._B, back @ self._G
        self._H = np.hstack([self._H[:, :n] @ S, self._H[:, n:]])
        directions = np.vstack([back @ self._equilibrium_directions[:n], self._equilibrium_directions[n:]])
        self._equilibrium_directions = np.linalg.qr(directions).Q
        left, gains, _ = np.linalg.svd(back @ C)
        self._point = _Point((left * gains) @ left.T, K @ S, np.append(back @ center[:n], center[n:]), odds)

    def fitted_family(self) -> Family | None:
        """Scale C until the rows hold exactly. Return None if the disturbance alone breaks one."""
        point, n = self._point, len(self._A)
        shares, M, G = self._closed_loop(point)
        free, forced = (_lyapunov(_powers(M), part @ part.T) for part in (point.C, G))
        normals, slack = self._rows(point)
        scale = ((slack**2 - _squares(normals, forced)) / _squares(normals, free)).min()
        if not 0 < scale < np.inf:
            return None
        S = np.linalg.cholesky(scale * free + forced).astype(float)
        law = Feedback(
            *self._inputs.compose(AffineFrame(point.center[n:], point.K @ S)), shares[0], shares[1:]
        )
        return Family([self._frame.compose(AffineFrame(point.center[:n], S))], [law])


def _squares(rows: Array, gram: Array) -> Array:
    """Return ``a' gram a`` for each row a. It stays above zero, so that it has a logarithm."""
    return np.asarray(np.maximum((rows @ gram * rows).sum(axis=1), 1e-200))


def _powers(M: Array) -> list[Array]:
    """Return M, M^2, M^4 and so on, until they vanish. Raises LinAlgError if they do not."""
    powers = [M]
    while not (size := np.vdot(powers[-1], powers[-1])) < _VANISHED_POWER:
        if not size < _DIVERGED_POWER or len(powers) == _MOST_DOUBLINGS:
            raise np.linalg.LinAlgError("the closed loop is not stable")
        powers.append(powers[-1] @ powers[-1])
    return powers


def _lyapunov(powers: list[Array], W: Array) -> Array:
    """Solve ``X = M X M' + W`` by Smith's doubling, which lets both equations share M's `powers`."""
    for power in powers:
        W = W + power @ W @ power.T
    return W
