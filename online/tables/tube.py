"""The tube of transitions that share A and B, as tables of constraint tightening.

A direction is a physical row on (x, u). The first are the coordinates, then their negatives, and then the
general limits, each once for all modes.
"""

from typing import Any

import numpy as np

from ...certificate.tube.tube import RowTightening
from ...core.scaling import Units
from ...model.system import Edge
from ...schema import Rows, TubeTable
from ...values import Array
from .moving_limits import bound_normals
from .space import PlanSpace, inverse, padded

# A response below this share of a direction's largest is rounding, and says nothing of a disturbance's size.
_NEGLIGIBLE = 1e-12


class TubeTables:
    """With no tube in `space`, every table is empty. `stages` is where the terminal constraint binds."""

    def __init__(self, space: PlanSpace, stages: int) -> None:
        self._space, self._tube, self._stages, width = space, space.tube, stages, space.n + space.m
        self._directions = [*np.eye(width), *-np.eye(width)] if self._tube else []
        self._numbers: dict[bytes, int] = {}
        self._safe = {q: self._register(space.safe_set(q)[1], space.last_stage(q)) for q in space.states}
        self._of_inputs = {
            edge: [self._register(rows, space.stage(edge)) for rows in space.input_rows(edge)]
            for edge in space.edges
        }
        self.of_moving_bounds = self._numbered(bound_normals(space))
        self.table = TubeTable(np.zeros((0, 0)), np.zeros((0, 0, 0)), np.zeros(0))
        if self._tube:
            self.table, self._shares = _table(
                [self._tube.along(self._on_core(row), stages) for row in self._directions], space.forecasts
            )

    def _on_core(self, row: Array) -> Array:
        """Leave out the coordinates that only the cost needs, which have no error that matters."""
        assert self._tube is not None
        return np.append(row[: self._space.core_states], row[self._space.n :][: self._tube.plant.m])

    def _register(self, rows: Rows, units: Units) -> Array:
        return self._numbered(rows.matrix * inverse(units.scale))

    def _numbered(self, physical: Array) -> Array:
        """Return each row's direction, and below that its length in terms of the direction."""
        found = np.zeros((2, len(physical) if self._tube else 0))
        for i, row in enumerate(physical[: found.shape[1]]):
            direction = row / (length := np.abs(row).max() or 1.0) + 0.0
            number = self._numbers.setdefault(direction.tobytes(), len(self._directions))
            if number == len(self._directions):
                self._directions.append(direction)
            found[:, i] = number, length
        return found

    def largest(self, rows: Rows, units: Units) -> Array:
        """The largest tightening of rows over all stages."""
        assert self._tube is not None
        return self._tube.largest(np.array([*map(self._on_core, rows.matrix * inverse(units.scale))]))

    def of_mode(self, mode: str) -> dict[str, Any]:
        return {"safe_directions": self._safe[mode]}

    def of_edge(self, edge: Edge, forecast_column: Array) -> dict[str, Any]:
        space, (actuator, joint) = self._space, self._of_inputs[edge]
        shares, measured = np.zeros((2, space.p))
        feedforward, own = np.zeros((space.p, space.m)), np.flatnonzero(forecast_column >= 0)
        fields = {"actuator_directions": actuator, "joint_directions": joint}
        if self._tube:
            plant, gains, per_input = self._tube.plant, self._tube.gains, inverse(space.inputs[edge].scale)
            columns = forecast_column[own].astype(int)
            sample = plant.index_of(plant.system.edges[edge.source, edge.signal])
            shares[own], measured[own] = self._shares[columns, sample], plant.measured[columns, sample]
            measured_effects = space.plant_disturbance(edge) * measured[:, None]
            feedforward = measured_effects @ padded(gains.feedforward, space.m, space.n).T * per_input
            units = np.outer(per_input, space.states[edge.source].scale)
            fields["feedback"] = padded(gains.feedback, space.m, space.n) * units
        return fields | {"tube_shares": shares, "measured": measured, "feedforward": feedforward}


def _table(directions: list[RowTightening], forecasts: int) -> tuple[TubeTable, Array]:
    """Return the table, and for each disturbance and dynamics its share of the table's responses.

    The table holds the envelope over the dynamics. Where they differ only in the size of a disturbance, the
    shares give each its own response back.
    """
    # By direction, disturbance, dynamics and stage.
    responses = np.array([direction.responses for direction in directions])
    stage_count = responses.shape[3]
    envelope = responses.max(axis=2, keepdims=True)
    noise = _NEGLIGIBLE * envelope.max(axis=3, keepdims=True)
    shares = (responses * inverse(envelope + noise)).max(axis=(0, 3))
    # A response is at most its share of the envelope plus the noise, which goes into the base.
    summed_noise = noise.sum(axis=(1, 2, 3)) * np.arange(stage_count)[:, None]
    base = np.array([direction.base for direction in directions]).T + summed_noise
    listed = padded(envelope[:, :, 0].T, stage_count, forecasts, len(directions))
    return TubeTable(base, listed, np.array([direction.largest for direction in directions])), shares
