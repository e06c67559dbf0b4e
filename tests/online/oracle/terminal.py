"""The terminal sets and their slid copies, from docs/theory/step.md and docs/guarantee.md.

Scaled by a about an equilibrium s and shifted by delta, a set is `a C + t`, for t = (1 - a) s + delta.
Such t are just the solutions of `A t + B t_u + (1 - a) c = t`, so no equilibrium has to be chosen here.
"""

import cvxpy as cp
import numpy as np

from online.oracle.description import padded


class Ellipsoids:
    def __init__(self, plant, file):
        self.plant, self.sets = plant, file["sets"]
        self.laws = {(law["from"], law["signal"]): law for law in file["laws"]}

    def shape(self, mode):
        L = np.array(self.sets[mode]["factor"])
        return padded(L, len(L), self.plant.size), padded(self.sets[mode]["center"], self.plant.size)

    def gain(self, way):
        return padded(self.laws[way.source, way.signal]["gain"], self.plant.m, self.plant.size)

    def law(self, way, state):
        offset = padded(self.laws[way.source, way.signal]["offset"], self.plant.m)
        return offset + self.gain(way) @ (state - self.shape(way.source)[1])

    def holds(self, mode, z, generators, a=1.0, t=0.0, certified=None):
        """With a transition as `certified`, use the condition that its law is certified to meet."""
        L, center = self.shape(mode)
        if certified:
            multipliers = np.array(self.laws[certified.source, certified.signal]["multipliers"])
            spread = L @ generators / np.sqrt(multipliers)
            L = np.linalg.solve(np.linalg.cholesky(np.eye(len(L)) - spread @ spread.T), L)
            return cp.norm(L @ (z - t - a * center)) <= a * np.sqrt(1 - multipliers.sum())
        return cp.norm(L @ (z - t - a * center)) <= a - np.linalg.norm(L @ generators, axis=0).sum()

    def support(self, way, H):
        """The greatest value of each row over the set that a transition leaves, with its law's input."""
        L, center = self.shape(way.source)
        axes = np.vstack([np.eye(self.plant.size), self.gain(way)]) @ np.linalg.pinv(L)
        return H @ np.append(center, self.law(way, center)) + np.linalg.norm(H @ axes, axis=1)


class Polytopes:
    def __init__(self, plant, file):
        self.plant, self.sets = plant, file["sets"]
        self.laws = {(law["from"], law["signal"]): law for law in file["laws"]}

    def holds(self, mode, z, generators, a=1.0, t=0.0, certified=None):
        h = np.array(self.sets[mode]["h"])
        H = padded(self.sets[mode]["H"], len(h), self.plant.size)
        return H @ (z - t) <= a * h - np.abs(H @ generators).sum(axis=1)

    def support(self, way, H):
        law = self.laws[way.source, way.signal]
        count = len(law["vertices"])
        points = padded(law["vertices"], count, self.plant.size), padded(law["inputs"], count, self.plant.m)
        return (H @ np.hstack(points).T).max(axis=1)


def sets_in(plant, file):
    kind = next(iter(file["sets"].values()))["kind"]
    return {"ellipsoid": Ellipsoids, "polytope": Polytopes}[kind](plant, file)


def slid_copy(sets, limits, scales):
    """Return a, t and the constraints under which that copy is invariant and keeps `limits`.

    Those are by transition. `scales` has the least and the greatest a, or is None for the stored sets alone.
    """
    plant, a, t = sets.plant, cp.Variable(), cp.Variable(sets.plant.size)
    constraints = [a >= scales[0], a <= scales[1]] if scales else [a == 1, t == 0]
    for name in dict.fromkeys(way.dynamics for way in limits):
        alike = {way: own for way, own in limits.items() if way.dynamics == name}
        shift, middle = (
            cp.hstack([t, cp.Variable(plant.m) if scales else np.zeros(plant.m)]),
            plant.box(next(iter(alike)))[0],
        )
        constraints += [AB @ shift + (1 - a) * (c + G @ middle) == t for AB, c, G in plant.models[name]]
        rows = [(H, sets.support(way, H), h) for way, (H, h) in alike.items()]
        H, support, h = (np.concatenate(part) for part in zip(*rows, strict=True))
        constraints.append(H @ shift + a * support <= h)
    return a, t, constraints
