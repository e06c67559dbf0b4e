"""The tube: how far the plant can be from a plan that it follows with feedback.

Where the transitions share A and B, that is read from a table. Elsewhere it is worked out along the path.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...schema import Cone, EdgeTable, Map, Rows, Tables
from ...values import Array
from ..tables.space import inverse, padded


class PathTube(NamedTuple):
    """At one stage, (x, u) is off the plan by a sum of the generators (rows), each times a number in [-1, 1].

    Of that stage's own disturbances, those that are NaN in `forecast` are unknown. Past the tube it is empty.
    """

    generators: Array
    forecast: Array

    def at_stage(self, gain: Array, forecast: Array) -> "PathTube":
        states = self.generators[:, : gain.shape[1]]
        return PathTube(np.hstack([states, states @ gain.T]), forecast)

    def after(self, dynamics: Map) -> "PathTube":
        """Return the tube of the next stage. Its inputs are 0 until it gets its feedback."""
        states = np.vstack([self.generators @ dynamics.matrix.T, self._unknown(dynamics.disturbance)])
        return PathTube(padded(states, len(states), self.generators.shape[1]), np.zeros(0))

    def bounds(self) -> Array:
        return np.asarray(np.abs(self.generators).sum(axis=0))

    def rows(self, rows: Rows) -> Array:
        """The most that the disturbances add to each row."""
        images = np.vstack([self._images(rows.matrix), self._unknown(rows.disturbance)])
        return np.asarray(np.abs(images).sum(axis=0) + known_part(rows.disturbance, self.forecast))

    def cone(self, cone: Cone) -> float:
        """The most that the unknown disturbances add to the length of a cone's tail."""
        return float(
            np.linalg.norm(
                np.vstack([self._images(cone.tail), self._unknown(cone.disturbance)]), axis=1
            ).sum()
        )

    def _images(self, matrix: Array) -> Array:
        return self.generators @ matrix[:, : self.generators.shape[1]].T

    def _unknown(self, disturbance: Array) -> Array:
        return disturbance[np.isnan(self.forecast).nonzero()]


def known_part(disturbance: Array, forecast: Array) -> Array:
    """What the disturbances that are known add."""
    known = (~np.isnan(forecast)).nonzero()
    return forecast[known] @ disturbance[known]


def unplanned_shares_of(tables: Tables, edge: EdgeTable, forecast: Array) -> Array:
    """Return the share of each disturbance's box that a step leaves to the tube: 0 if it is forecast."""
    shares, unknown = np.zeros(tables.sizes.forecasts), np.isnan(forecast) & (edge.forecast_column >= 0)
    shares[edge.forecast_column[unknown].astype(int)] = edge.tube_shares[unknown]
    return shares


def bound_margins(tightening: Array, scale: Array) -> Array:
    """Return the scaled tightening of the upper bounds of (x, u), and below it that of the lower ones."""
    return padded(tightening[: 2 * len(scale)], 2 * len(scale)).reshape(2, -1) * inverse(scale)


def row_margins(tightening: Array, directions: Array) -> Array | float:
    """Return the tightening of general rows, given their directions and lengths."""
    return tightening[directions[0].astype(int)] * directions[1] if directions.size else 0.0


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
