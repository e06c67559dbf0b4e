from collections.abc import Callable
from typing import Any

from ..values import Array
from .backends.library import Library
from .design import Design
from .result import StepResult

FINGERPRINT: int

class Core:
    """One controller in C, for the tables at `address` and the `lengths` of its workspace, as C ints.

    `portable` forgoes the copy for this processor.
    """

    def __init__(
        self,
        address: int,
        lengths: bytes,
        owners: object,
        mode_index: dict[str, int],
        signal_index: dict[str, int],
        quantity_index: dict[str, int],
        statuses: tuple[str, ...],
        outcomes: tuple[str, ...],
        new_array: Callable[[int], Array],
        new_result: type[StepResult],
        design: Design,
        library: Library | None,
        max_iterations: int,
        portable: bool,
    ) -> None: ...
    def step(
        self,
        state: Any,
        mode: str | None,
        signals: Any,
        reference: Any,
        wanted: Any,
        forecast: Any,
        applied: Any,
        moving: tuple[Any, Any, Any, Any] | None,
        spent: float,
        deadline: float,
        /,
    ) -> StepResult | None:
        """Return None, having done nothing, unless the names are known and the arrays are floats that fit.

        `spent` is the seconds that the call has already taken, and `deadline` those that it may take.
        """

    def reset(self, state: Array | None, previous_input: Array | None, /) -> None: ...
    def take_reference(self, reference: Array, /) -> None:
        """Replace the reference of the cost's terms."""

    def memory(self) -> tuple[Any, ...]:
        """Return the estimate and the last checked plan, as the arguments of `restore`."""

    def restore(self, *memory: Any) -> None: ...
    def iterations(self) -> int: ...
    def last_edge(self) -> int:
        """Return the edge of the last step, or -1."""
