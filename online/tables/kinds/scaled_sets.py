"""What a controller needs of every kind of set."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ....model.system import AffineMap, Edge
from ....schema import Constraints, Map, PiecewiseLaw
from ....sets.invariant import InvariantSets
from ....values import Array
from ..space import PlanSpace, tolerance_unit_at


class Size(NamedTuple):
    """How large a set is taken: head' v + limit times the stored one, less what a ball of states needs.

    The ball is ``spread`` times a unit ball, times the variable `radius`.
    """

    head: Array
    limit: float = 1.0
    spread: Array | None = None
    radius: int = 0


class ScaledSets(ABC):
    """A family in a controller's coordinates. A set is ``norm(gauge @ (x - center)) <= 1``."""

    centers: dict[str, Array]
    gauges: dict[str, Array]
    laws: dict[Edge, PiecewiseLaw]
    # The pairs (x - center, u - offset) that a law can give, as columns that `extent` reads.
    pairs: dict[Edge, Array]
    # Whether each law is one gain, which then holds the plant to a plan along any path.
    linear: bool

    def __init__(self, space: PlanSpace, sets: InvariantSets) -> None:
        self.space = space
        self.centers, self.gauges, self.laws, self.pairs = {}, {}, {}, {}
        # Whether the laws must answer every model and disturbance, or only steer the nominal system.
        self.robust = sets.robust

    def models(self, edge: Edge) -> tuple[AffineMap, ...]:
        return self.space.core_edges[edge].models[: None if self.robust else 1]

    @abstractmethod
    def extent(self, images: Array) -> Array:
        """Return the greatest value of each row over a law's pairs, given the row times `pairs`."""

    @abstractmethod
    def furthest(self, image: Array, edge: Edge) -> Array:
        """Return the pair at which one row has its extent."""

    @abstractmethod
    def image_radius(self, edge: Edge, step: Map, enlargement: float) -> float:
        """Bound the target's norm after a step of the law, with the disturbance enlarged."""

    @abstractmethod
    def within(self, mode: str, away: Map, size: Size) -> Constraints:
        """Constrain the offset from a set's centre that `away` gives."""

    def one_step_terminal(self, edge: Edge, away: Map, size: Size, enlargement: float) -> Constraints:
        """The same one step ahead, in the form that the edge's robust law is certified to meet."""
        return self.within(edge.target, away, size)

    def proof_parts(self, edge: Edge) -> tuple[Array, ...]:
        """All that `image_radius` reads of a law and its sets, but for the drift."""
        return self.pairs[edge], self.gauges[edge.target]

    def drift(self, edge: Edge, step: Map) -> Array:
        """Where a law takes its centre, from the target's."""
        law = self.laws[edge]
        return step.matrix @ np.append(law.center, law.offset) + step.offset - self.centers[edge.target]

    def tolerance_units(self, mode: str) -> Array:
        units = self.space.states[mode]
        return tolerance_unit_at(
            np.abs(self.gauges[mode]) @ np.abs(units.shift / units.scale + self.centers[mode])
        )
