"""What the proof of the tables asks of every kind of set."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ...schema import Constraints
from ...sets.invariant import law_of
from ...sets.laws import Law
from ...tolerances import COARSE
from ...values import Array
from .frame import Frame, per_scale
from .inequalities import Rounded


class Inclusion(NamedTuple):
    """The set's norm of ``away (v, w, 1)`` is at most ``1 + head' v``, for each of a stack of maps.

    With a `spread`, it is so for all of a ball around that point: the unit ball under that map, times the
    variable that is the last state.
    """

    away: Rounded
    head: Array
    spread: Rounded | None = None


class SetTables(ABC):
    """The certified sets and laws in the tables' coordinates. A set is ``norm(gauge (x - center)) <= 1``.

    Making one shows that the tables have these laws.

    Attributes
    ----------
    gauges : list of Rounded
        For each of the system's modes.
    centers : list of Rounded
        For each edge, the (x, u) at the centre of its set.
    mode_centers : list of Rounded
        For each mode, the x of that.
    motions : list of Rounded
        For each edge, how that centre follows a move as `Frame.moves_of` gives it, under the step's law.
    pairs : list of Rounded
        For each edge, columns that span the (x, u) of its set and law, less that centre.
    """

    # Whether the pairs are the image of a unit ball, and not vertices.
    rounded: bool

    def __init__(self, frame: Frame) -> None:
        self.frame: Frame = frame
        self.centers: list[Rounded] = []
        for e, edge in enumerate(frame.tables.edges):
            (shift, scale), center = frame.units(e), np.concatenate([edge.law.center, edge.law.offset])
            self.centers.append(Rounded(center, np.abs(center) + np.abs(shift) * per_scale(scale)))
        self.mode_centers = [self.centers[mode.nominal].at(np.s_[: frame.n]) for mode in frame.tables.modes]
        self.gauges: list[Rounded] = [self._gauge(q) for q in range(len(frame.names))]
        self.motions = [self._motion(e) for e in range(len(frame.edges))]
        self.pairs = [self._checked_pairs(e) for e in range(len(frame.edges))]

    def law(self, e: int) -> Law:
        return law_of(self.frame.sets, self.frame.edges[e])

    def gauge_of(self, q: int) -> Rounded:
        return self.gauges[self.frame.homes[q]]

    def tolerance_units(self, q: int) -> Array:
        """For each row of a mode's gauge. They grow with the radii that the set lies from the origin."""
        return np.asarray(1 + np.abs(self.gauge_of(q).value) @ self.mode_centers[q].terms / COARSE)

    def scaled(self, e: int, states: Array, inputs: Array) -> Rounded:
        """Scale physical points (x, u) of an edge, one a row."""
        (shift, scale), edge = self.frame.units(e), self.frame.edges[e]
        points = self.frame.from_core(np.hstack([states, inputs]), edge.A.shape[1])
        per = self.frame.from_core(self.frame.on_core(e, per_scale(scale))[None], edge.A.shape[1])
        return Rounded((points - shift) * per, (np.abs(points) + np.abs(shift)) * per)

    def _motion(self, e: int) -> Rounded:
        frame, edge, (shift, scale) = self.frame, self.frame.tables.edges[e], self.frame.units(e)
        per = per_scale(scale) * (np.arange(len(scale)) < frame.n + edge.inputs + frame.tables.sizes.rays)
        offsets = np.concatenate([frame.tables.modes[edge.source].center_offset, edge.law.offset])
        # The scale multiplies the whole physical input.
        steady = shift * per * (np.arange(len(scale)) >= frame.n)
        motion = Rounded.of(np.column_stack([offsets + steady, np.diag(per)]))
        motion.terms[:, 0] = np.abs(offsets) + np.abs(steady)
        return motion

    @abstractmethod
    def _gauge(self, q: int) -> Rounded: ...

    @abstractmethod
    def _checked_pairs(self, e: int) -> Rounded:
        """Show that an edge's law is the certified one, and return its pairs."""

    @abstractmethod
    def reach(self, images: Array) -> Array:
        """The greatest value of each row over a set and its law, given the row times `pairs`."""

    @abstractmethod
    def norm(self, images: Array) -> Array:
        """The size, in radii, of offsets of either sign. They are columns, given the gauge times them."""

    @abstractmethod
    def stays_within(self, e: int, drift: Array, moved: Array, pushes: Array, radius: float) -> bool:
        """Whether ``drift + moved y + pushes w`` is within a radius, for any y of the pairs and w of its box.

        All three are already multiplied by the gauge.
        """

    @abstractmethod
    def implies(self, constraints: Constraints, q: int, inclusion: Inclusion) -> bool:
        """Whether all that passes the constraints lies in a mode's set, as the inclusion has it."""

    def implies_in_one_step(self, e: int, inclusion: Inclusion, enlargement: float) -> bool:
        """The same for an edge's `one_step_terminal`, where the set's scale is at least 1 / `enlargement`."""
        edge = self.frame.tables.edges[e]
        return self.implies(edge.one_step_terminal, edge.target, inclusion)
