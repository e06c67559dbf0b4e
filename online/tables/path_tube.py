"""The tube along a path, as core/step/tube.c works it out, to tell how late a robust set can hold it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...schema import Cone, Map, Rows, Tables
from ...values import Array
from .space import padded


class PathTube(NamedTuple):
    """At one stage, (x, u) is off the plan by a sum of the generators (rows), each times a number in [-1, 1].

    No disturbance is forecast.
    """

    generators: Array

    def with_feedback(self, gain: Array) -> "PathTube":
        states = self.generators[:, : gain.shape[1]]
        return PathTube(np.hstack([states, states @ gain.T]))

    def after(self, dynamics: Map) -> "PathTube":
        """Return the tube of the next stage. Its inputs are 0 until it gets its feedback."""
        states = np.vstack([self.generators @ dynamics.matrix.T, dynamics.disturbance])
        return PathTube(padded(states, len(states), self.generators.shape[1]))

    def bounds(self) -> Array:
        return np.asarray(np.abs(self.generators).sum(axis=0))

    def rows(self, rows: Rows) -> Array:
        """The most that the disturbances add to each row."""
        return np.asarray(np.abs(self._images(rows.matrix, rows.disturbance)).sum(axis=0))

    def cone(self, cone: Cone) -> float:
        """The most that the disturbances add to the length of a cone's tail."""
        return float(np.linalg.norm(self._images(cone.tail, cone.disturbance), axis=1).sum())

    def _images(self, matrix: Array, disturbance: Array) -> Array:
        return np.vstack([self.generators @ matrix[:, : self.generators.shape[1]].T, disturbance])


def feedback_along(tables: Tables, path: Sequence[int]) -> list[Array]:
    """Return each stage's gain. Where none suits every path, it is the LQR's along this one."""
    edges, n = [tables.edges[index] for index in path], tables.sizes.n
    if not tables.sizes.path_feedback:
        return [edge.feedback for edge in edges]
    parent = tables.sizes.parent
    gains, joints = [], [tables.regulator_hessian] * len(edges)
    cost_to_go = tables.modes[edges[parent(len(edges))].target].regulator_hessian[:n, :n]
    with np.errstate(all="ignore"):
        for k in range(len(edges), 0, -1):
            step = edges[parent(k)].dynamics.matrix
            joints[parent(k)] = joints[parent(k)] + step.T @ cost_to_go @ step
            joint = joints[k - 1]
            gains.append(-np.linalg.solve(joint[n:, n:], joint[n:, :n]).astype(float))
            cost_to_go = joint[:n, :n] + joint[:n, n:] @ gains[-1]
            cost_to_go = (cost_to_go + cost_to_go.T) / 2
    return gains[::-1]
