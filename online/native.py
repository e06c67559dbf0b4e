"""The C step, as a controller holds it: estimate, solve, check and fall back in one call."""

from time import perf_counter
from typing import Any, get_args

import numpy as np

from ..errors import InputError
from ..values import Array
from ._native import FINGERPRINT, Core
from .arguments import Arguments, Moving, checked_arguments
from .backends import library_for
from .backends.library import BackendFactory
from .design import Design
from .result import Outcome, Status, StepResult
from .tables.header import fingerprint
from .tables.layout import Layout
from .tables.workspace import checked_workspace_bytes, workspace_lengths

# A solve takes 1 to 50 iterations. An unstable plant on the edge of what it can recover from needs over 100.
MAX_ITERATIONS = 200


class Engine:
    """It pickles with its estimate and its last checked plan.

    `portable` forgoes the copy of the core that is built for this processor.
    """

    def __init__(
        self,
        design: Design,
        backend: str | BackendFactory = "native",
        max_iterations: int = MAX_ITERATIONS,
        portable: bool = False,
    ) -> None:
        if fingerprint() != FINGERPRINT:
            raise InputError(
                "controller.backend", "the native core is from another version; reinstall safehorizon"
            )
        checked_workspace_bytes(design.tables.sizes)
        self._design, self._settings = design, (backend, max_iterations, portable)
        self._library = library_for(backend, design.tables.sizes)
        self._core = self._new_core()
        if self._library:
            self._set_library_up()

    def _set_library_up(self) -> None:
        """A back end is made for a posed problem, so take one step from the middle of the first mode."""
        design, mode = self._design, self._design.tables.modes[0]
        sizes, name = design.tables.sizes, next(iter(design.mode_index))
        state = np.zeros(sizes.measurements) if sizes.measurements else mode.shift[: mode.dimension].copy()
        signal = design.system.modes[name].nominal
        self._core.step(state, name, [signal], None, None, None, None, None, 0.0, np.inf)
        self.reset(None, None)

    def _new_core(self) -> Core:
        design, (_, max_iterations, portable) = self._design, self._settings
        address, owners = Layout(design.tables).in_memory()
        return Core(
            address=address,
            lengths=np.array(workspace_lengths(design.tables.sizes), np.intc).tobytes(),
            owners=owners,
            mode_index=design.mode_index,
            signal_index=design.signal_index,
            quantity_index=design.quantity_index,
            statuses=get_args(Status),
            outcomes=get_args(Outcome),
            new_array=np.empty,
            new_result=StepResult,
            design=design,
            library=self._library,
            max_iterations=max_iterations,
            portable=portable,
        )

    @property
    def iterations(self) -> int:
        """The iterations of the last step: those of the active-set and the interior-point method."""
        return self._core.iterations()

    def step(
        self,
        state: Any,
        mode: str | None,
        signals: Any,
        reference: Any,
        wanted: Any,
        forecast: Any,
        applied: Any,
        moving: Moving = None,
        /,
    ) -> StepResult:
        """All but the state may be None; `wanted` is a safety filter's physical input."""
        result = self._core.step(
            state, mode, signals, reference, wanted, forecast, applied, moving, 0.0, self._design.deadline
        )
        # The core does nothing, and returns None, unless each argument is in its usual form.
        return result or self._converted_step(
            (state, mode, signals, reference, wanted, forecast, applied, moving)
        )

    def _converted_step(self, given: Arguments) -> StepResult:
        """Convert the arguments and call again, or say what is wrong with them."""
        began = perf_counter()
        usual = checked_arguments(self._design, given, self._core.last_edge())
        result = self._core.step(*usual, perf_counter() - began, self._design.deadline)
        assert result is not None
        return result

    def reset(self, state: Array | None, previous_input: Array | None) -> None:
        """None repeats the last start."""
        self._core.reset(state, previous_input)
        if self._library:
            self._library.reset()

    def reload(self, *, references_only: bool) -> None:
        """Take over a change of the design's cost, and keep all else."""
        if references_only:
            self._core.take_reference(self._design.tables.cost.weights.reference)
        else:
            memory, self._core = self._core.memory(), self._new_core()
            self._core.restore(*memory)

    def __reduce__(self) -> tuple[Any, ...]:
        return Engine, (self._design, *self._settings), self._core.memory()

    def __setstate__(self, memory: tuple[Any, ...]) -> None:
        self._core.restore(*memory)
