"""What every kind of set offers. `kinds.py` lists the kinds that there are."""

from typing import Protocol, TypeVar

from ..model.system import Edge
from ..values import Array

RegionT = TypeVar("RegionT")
LawT = TypeVar("LawT")


class Kind(Protocol[RegionT, LawT]):
    """A form of set, with the form of law that keeps it invariant.

    The set is ``{x : norm(rows @ (x - center)) <= 1}``, for the kind's own `norm`.
    """

    region: type[RegionT]
    law: type[LawT]
    # The constructors' arguments, which are also attributes and the keys in a sets file.
    region_fields: tuple[str, ...]
    law_fields: tuple[str, ...]
    optional_law_fields: tuple[str, ...]

    def fitting_law(self, law: object, edge: Edge) -> LawT:
        """Return the law if it suits the transition, or raise InputError. None stands for a missing one."""

    def center_and_rows(self, region: RegionT) -> tuple[Array, Array]: ...

    def norm(self, image: Array) -> float: ...

    def steepest(self, image: Array) -> Array:
        """Return the direction in which `norm` grows fastest."""

    def deepest_offsets(self, image: Array, rays: Array) -> Array:
        """Return the offsets >= 0 for which ``image - rays @ offsets`` has the least `norm`."""

    def support(self, region: RegionT, law: LawT, rows: Array) -> Array:
        """Return the greatest value of each row over the pairs (x, law(x)) of the set."""

    def moved(self, region: RegionT, scale: float, shift: Array) -> RegionT:
        """Return ``scale * region + shift``."""

    def moved_law(self, law: LawT, scale: float, shift: Array, input_shift: Array) -> LawT:
        """Return the law of a moved set under no disturbance: ``scale * law(x) + input_shift``."""

    def holding_law(self, law: LawT, inputs: list[int], steady: Array) -> LawT:
        """Return the law with some inputs at steady values, whatever the state."""

    def with_idle_inputs(self, law: LawT, states: int, count: int) -> LawT:
        """Return the law with `count` more inputs, which it holds at 0."""

    def projection(self, region: RegionT, law: LawT, count: int) -> RegionT:
        """Project the set on its first `count` coordinates. The law is one that leaves the set."""

    def outline(self, region: RegionT, law: LawT, columns: list[int]) -> Array:
        """Project the pairs (x, law(x)) of the set on two columns, as a closed curve."""
