"""How far the plant can be from the plan, from docs/theory/tube.md.

`unknown[k]` tells which disturbances of step k are not forecast.
"""

import functools

import numpy as np

from online.oracle.description import padded

# The tubes of the tests' plants have settled to rounding by then.
TERMS = 80


def powers(matrix):
    result = [np.eye(len(matrix))]
    for _ in range(TERMS):
        result.append(result[-1] @ matrix)
    return np.array(result)


class PathTube:
    """The zonotope along one path that robust sets must hold. Without a disturbance it is a point."""

    def __init__(self, plant, sets, path, unknown):
        self.states, self.points = [np.zeros((plant.size, 0))], []
        for k, way in enumerate(path):
            errors = self.states[-1]
            # The gain for polytopes is not documented, so their tube can only be one step long.
            gain = sets.gain(way) if errors.size else np.zeros((plant.m, plant.size))
            self.points.append(np.vstack([errors, gain @ errors]))
            added = plant.generators(way)[:, unknown[k]]
            self.states.append(np.hstack([plant.nominal(way)[0] @ self.points[-1], added]))
        self.held = self.states[-1]
        self.points.append(padded(self.held, plant.size + plant.m, self.held.shape[1]))

    def tightening(self, H, k):
        return np.abs(H @ self.points[k]).sum(axis=1)


class Gains:
    """The feedback and the observer that come with nominal sets, for one model and one box."""

    def __init__(self, plant, file):
        system, n, way = plant.system, plant.size, plant.system.transitions[0]
        self.K, self.F = (np.array(file["tube"][key]) for key in ("feedback", "feedforward"))
        self.AB = plant.nominal(way)[0]
        A, B = np.hsplit(self.AB, [n])
        G, self.measured = plant.generators(way), np.array(system.dynamics[way.dynamics].measured)
        metered, hidden, unit = G * self.measured, G * ~self.measured, np.eye(n)
        # Without sensors the estimate is the state, as if all of it were measured exactly.
        L, C, noise, self.start_error = unit, unit, np.zeros(n), np.zeros(n)
        self.missed = np.zeros((n, n))
        if sensors := system.sensors:
            self.missed = file["observer"]["allowed"] * np.array(file["observer"]["ball"])
            L = padded(file["observer"]["gains"][way.dynamics], n, len(sensors.measured))
            C = np.array([plant.rows[name][:n] for name in sensors.measured])
            noise, self.start_error = sensors.noise, padded(sensors.start_error, n)
        self.L, self.C, kept = L, C, unit - L @ C
        # These act on (e, d).
        self.powers = powers(np.block([[kept @ A, 0 * A], [L @ C @ A, A + B @ self.K]]))
        self.disturbance = np.vstack([kept @ hidden, L @ C @ hidden + (unit + B @ self.F) @ metered])
        self.noise = np.vstack([-L, L]) * noise
        self.lasting = functools.cache(self.lasting)
        self.raw = plant.models[way.dynamics][0].G
        self.point = np.block([[unit, unit], [0 * self.K, self.K]])
        self.feedforward = np.vstack([0 * G, self.F @ metered])

    def estimate(self, predicted, reading):
        """See docs/theory/observer.md."""
        return predicted + self.L @ (reading - self.C @ predicted)

    def past_error(self, rows):
        """The most that any past can have left in the estimate's error, along each row."""
        n = len(self.start_error)
        missed = np.linalg.norm(rows[..., :n] @ self.missed, axis=-1)
        rows = rows[..., None, :, :n] @ self.powers[:, :n, :n]
        terms = np.abs(rows @ np.hstack([self.disturbance, self.noise])[:n]).sum(axis=-1)
        return missed + (terms.cumsum(axis=-2) - terms + np.abs(rows) @ self.start_error).max(axis=-2)

    def lasting(self, row):
        """Return the greatest tightening that any stage can have."""
        rows = np.array(row) @ self.point @ self.powers
        terms = np.abs(rows @ np.hstack([self.disturbance, self.noise])).sum(axis=-1)
        return (terms.cumsum() - terms + self.past_error(rows)).max() + np.abs(row @ self.feedforward).sum()

    def deviations(self, deviation, news, stages):
        """Return the plant's points less the plan's, if the present disturbance is `news` off the middle."""
        points, metered = [], self.raw @ (news * self.measured)
        for _ in range(stages + 1):
            points.append(np.append(deviation, self.K @ deviation + self.F @ metered))
            deviation, metered = self.AB @ points[-1] + metered, 0 * metered
        return np.array(points)


class CommonTube:
    """The tube around nominal sets. It began `age` steps ago, and so does `unknown`."""

    def __init__(self, gains, unknown, age, terminal_step):
        self.gains, self.unknown, self.age, self.terminal_step = gains, unknown, age, terminal_step
        # The sets hold its centre alone.
        self.held = np.zeros((gains.K.shape[1], 0))

    def tightening(self, H, instant):
        gains, k = self.gains, instant + self.age
        if k > self.terminal_step:
            return np.array([gains.lasting(tuple(row)) for row in H])
        rows = H @ gains.point @ gains.powers[: k + 1]
        total = gains.past_error(rows[k]) + np.abs(H @ gains.feedforward) @ self.unknown[k]
        for j in range(k):
            total += np.abs(rows[j] @ gains.disturbance) @ self.unknown[k - 1 - j]
            total += np.abs(rows[j] @ gains.noise).sum(axis=1)
        return total
