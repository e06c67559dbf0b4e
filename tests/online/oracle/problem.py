"""One problem of a step, from docs/theory/step.md and the pages that it leads to."""

from collections import defaultdict

import cvxpy as cp
import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from online.oracle.cost import TAIL, cost_of
from online.oracle.moving_limits import MovingLimits
from online.oracle.terminal import slid_copy
from online.oracle.tubes import CommonTube, PathTube


def joined(limits):
    H, h = zip(*limits, strict=True)
    return np.vstack(H), np.concatenate(h)


def flat(points):
    """Stack the instants, since cvxpy is far quicker with one constraint for them all than with one each."""
    return cp.vec(points, order="C")


class Program:
    """`points` has a row for each instant of the plan, and `predicted` is the path that the plant follows.

    The second problem is that of docs/theory/tube.md, which the plan of the `last` program solves.
    """

    def __init__(self, oracle, state, chosen, mode, signals, given, *, is_second=False, last=None):
        self.oracle, self.plant, self.sets = oracle, oracle.plant, oracle.sets
        self.backup = backup = oracle.backup
        plant, N, size = oracle.plant, oracle.horizon, oracle.plant.size
        self.path = plant.path(mode, signals[: oracle.preview], N + 1)
        self.moving = MovingLimits(plant, given.get("lower"), given.get("upper"), given.get("half_spaces"))
        self.is_second, start = is_second, plant.lifted(state, chosen)

        # The sets answer for all that comes after step b.
        self.b = 1 if oracle.every else oracle.preview
        forecast = np.full((N + backup + 1, len(plant.box(self.path[0])[0])), np.nan)
        if (rows := given.get("forecast")) is not None:
            forecast[: len(rows)] = np.reshape(rows, (len(rows), -1))
        # A forecast's last value holds: for classical MPC in the plan, and with sets in the cost.
        held = pd.DataFrame(forecast).ffill().to_numpy()
        forecast = forecast if self.sets else held
        # `earlier` tells what was not forecast at each step since the plan's centre was the state.
        self.forecast, self.centre, self.earlier = forecast, start, []
        if last and oracle.gains:
            self.forecast = np.vstack([last.forecast[1:], np.nan * forecast[0]])
            self.centre = last.points.value[1, :size]
            self.earlier = [*last.earlier, np.isnan(last.forecast[0])]
        elif is_second:
            self.b = max(last.b - 1, 1) if last else 1
        unknown = np.isnan(self.forecast) | (np.arange(len(forecast)) >= self.b)[:, None]

        self.loop = oracle.loop(self.path[self.b].source) if backup else None
        if oracle.gains:
            self.tube = CommonTube(
                oracle.gains, [*self.earlier, *unknown], len(self.earlier), self.b + backup
            )
        else:
            followed = self.path[: self.b] + [self.loop] * backup if self.sets else []
            self.tube = PathTube(plant, self.sets, followed, unknown)

        stages = N + TAIL * (str(oracle.cost.get("terminal_weight")) == "lqr")
        self.predicted = self.points = cp.Variable((stages + 1, size + plant.m))
        if self.earlier:
            news = np.nan_to_num(forecast[0] - plant.box(self.path[0])[0])
            self.predicted = self.points + oracle.gains.deviations(start - self.centre, news, stages)
        self.expected = self.predicted + self.held_deviations(held, forecast, stages)
        # The constraints but for the dynamics, by what they are for.
        self.named = defaultdict(list)
        self.keep("limit", self.points[: N + 1], [plant.limits(way.source) for way in self.path], 0, self.b)
        if self.sets:
            self.end_in_sets()
        # A filter leaves its later inputs free.
        self.is_unique = "wanted" not in given
        if (wanted := given.get("wanted")) is not None:
            self.cost = cp.sum_squares(self.predicted[0, size : size + len(wanted)] - wanted)
        else:
            changes = given.get("reference"), given.get("price")
            self.cost = cost_of(plant, oracle.cost, self.expected, N, chosen[0], *changes)

    def held_deviations(self, held, forecast, stages):
        """Return what the held values add to each point, under the tube's feedback."""
        plant, N, gains = self.plant, self.oracle.horizon, self.oracle.gains
        news = np.isnan(forecast) & np.isnan(self.forecast) & ~np.isnan(held)
        points = np.zeros((stages + 1, plant.size + plant.m))
        for k, way in enumerate(self.path[:N] if news.any() else ()):
            AB, c = plant.nominal(way, np.where(news[k], held[k], np.nan))
            state = AB @ points[k] + c - plant.nominal(way)[1]
            gain = gains.K if gains else self.sets.gain(self.path[k + 1])
            points[k + 1] = np.append(state, gain @ state)
        return points

    def solve(self):
        """Tell whether it is feasible."""
        constraints = [*self.dynamics(), *(own for named in self.named.values() for own in named)]
        problem = cp.Problem(cp.Minimize(self.cost), constraints)
        problem.solve(cp.CLARABEL, canon_backend="SCIPY", tol_gap_abs=1e-10, tol_gap_rel=1e-10)
        assert problem.status.removesuffix("_inaccurate") in ("optimal", "infeasible")
        return self.points.value is not None

    @property
    def states(self):
        return self.predicted.value[: self.oracle.horizon + 1, : self.plant.n]

    @property
    def inputs(self):
        return self.predicted.value[: self.oracle.horizon, self.plant.size :]

    def cases(self):
        """Name what shaped the optimum, so that a test can tell that it reached what it is about."""
        for name, constraints in self.named.items():
            if any(np.abs(constraint.dual_value).max() > 1e-4 for constraint in constraints):
                yield f"{name} binds"
        if self.is_second:
            yield "second problem"

    def cost_with(self, inputs):
        """Return the cost if these inputs replace the optimal ones."""
        best, size = self.points.value, self.plant.size
        change = np.zeros_like(best)
        change[: len(inputs), size:] = inputs - self.inputs
        for k in range(len(best) - 1):
            change[k + 1, :size] = self.plant.nominal(self.path[min(k, len(inputs))])[0] @ change[k]
        self.points.value = best + change
        cost, self.points.value = self.cost.value, best
        return cost

    def dynamics(self):
        points, N, size = self.points, self.oracle.horizon, self.plant.size
        AB, c = zip(*map(self.plant.nominal, self.path[:N], self.forecast), strict=True)
        yield points[0, :size] == self.centre
        yield flat(points[1 : N + 1, :size]) == block_diag(*AB) @ flat(points[:N]) + np.concatenate(c)
        if points.shape[0] > N + 1:
            AB, c = self.plant.nominal(self.path[N])
            yield points[N + 1 :, :size] == points[N:-1] @ AB.T + c[None]

    def keep(self, name, points, limits, first, until):
        """Keep the limits of each instant from `first` on, and the moving ones.

        They are tightened up to the instant `until`, after which the plan is not followed.
        """
        stages = defaultdict(list)
        for instant, (H, h) in enumerate(limits, start=first):

            def tightening(rows, instant=instant):
                if not self.sets or instant > until:
                    return np.zeros(len(rows))
                return self.tube.tightening(rows, instant) * (~self.plant.has_input(rows) | (instant < until))

            moving = self.moving.at(instant, tightening)
            for kind, (rows, bounds) in (name, (H, h - tightening(H))), ("moving limit", moving):
                # Limits on the state alone do not count at the start, nor the others at the end.
                counts = np.where(self.plant.has_input(rows), instant < first + len(limits) - 1, instant > 0)
                stages[kind].append((rows[counts], bounds[counts]))
        for kind, own in stages.items():
            H, h = zip(*own, strict=True)
            if any(map(len, h)):
                self.named[kind].append(block_diag(*H) @ flat(points) <= np.concatenate(h))

    def branch_off(self):
        """Pose the backup trajectory, and return its last state."""
        plant, size, b, length = self.plant, self.plant.size, self.b, self.backup
        branch, (AB, c) = cp.Variable((length + 1, size + plant.m)), plant.nominal(self.loop)
        self.named["branch"] = [
            branch[0, :size] == self.points[b, :size],
            branch[1:, :size] == branch[:-1] @ AB.T + c[None],
        ]
        modes = [plant.within(self.path[b].source, j) for j in range(length + 1)]
        self.keep("backup", branch, [joined(map(plant.limits, own)) for own in modes], b, b + length)
        return branch[-1, :size]

    def end_in_sets(self):
        oracle, plant, size, b, first = self.oracle, self.plant, self.plant.size, self.b, self.path[0]
        mode, end = self.path[b].source, self.points[b, :size]
        limits = {way: plant.limits(way.source) for way in plant.leaving(plant.within(mode))}
        if self.backup:
            mode, end, limits = self.loop.source, self.branch_off(), {self.loop: joined(limits.values())}

        later = self.moving.from_on(b + self.backup, oracle.lasting)
        limits = {way: joined([(H, h - oracle.lasting(H)), later]) for way, (H, h) in limits.items()}
        a, t, self.named["sliding"] = slid_copy(self.sets, limits, oracle.scales)

        ends = [(end, self.tube.held)]
        if len(models := plant.models[first.dynamics]) > 1:
            assert b == 1, "the docs leave open the ball that holds the error of a longer plan"
            (middle, half), unknown = plant.box(first), np.isnan(self.forecast[0])
            known = np.where(unknown, middle, self.forecast[0])
            ends = [(AB @ self.points[0] + c + G @ known, (G * half)[:, unknown]) for AB, c, G in models]
        certified = self.is_second and b == 1 and not oracle.gains and first
        self.named["set"] = [self.sets.holds(mode, z, held, a, t, certified) for z, held in ends]
        for k in range(2, oracle.horizon + 1) if oracle.every else ():
            point, nothing = self.points[k, :size], np.zeros((size, 0))
            self.named["set"].append(self.sets.holds(self.path[k].source, point, nothing))
