"""What the C step calls in place of its own solver. Whatever the back end does, an outcome comes back."""

from collections.abc import Callable
from typing import Any, Protocol, get_args

import numpy as np

from ...errors import InputError
from ...schema import Sizes
from ..result import Outcome
from .program import ConicProgram, Posed

# A new back end is tried for this many seconds, which is enough to show that it accepts the problem.
_TRIAL_SECONDS = 1e-6
_OUTCOME_INDEX = {outcome: index for index, outcome in enumerate(get_args(Outcome))}


class Backend(Protocol):
    """Solves the program that it was made for, in whatever state that now is. Its word is never trusted."""

    def solve(self, seconds: float) -> tuple[Outcome, Any]:
        """Return the outcome and, with "solved", the program's z. `seconds` may be infinite."""

    def reset(self) -> None:
        """Forget everything learnt from earlier solves."""


BackendFactory = Callable[[ConicProgram], Backend]


class Library:
    """A back end and its program. The first call only sets the back end up, and raises if that fails."""

    def __init__(self, name: str, factory: BackendFactory, sizes: Sizes) -> None:
        self._name, self._factory, self._program = name, factory, ConicProgram(sizes)
        self._backend: Backend | None = None
        # A back end that raised is in an unknown state, so it is reset before its next solve.
        self._has_raised = False

    def __call__(self, posed: Posed, seconds: float) -> tuple[int, bytes]:
        """Return the outcome's index and, with "solved", the floats of the plan that the back end claims."""
        with np.errstate(all="ignore"):
            self._program.update(posed)
            outcome, plan = self._solve(self._backend, seconds) if self._backend else self._set_up()
        return _OUTCOME_INDEX.get(outcome, _OUTCOME_INDEX["error"]), plan

    def reset(self) -> None:
        if self._backend:
            self._backend.reset()

    def _solve(self, backend: Backend, seconds: float) -> tuple[str, bytes]:
        has_raised, self._has_raised = self._has_raised, True
        try:
            if has_raised:
                backend.reset()
            outcome, answer = backend.solve(seconds)
            self._has_raised = False
            if outcome != "solved":
                return str(outcome), b""
            return "solved", np.asarray(answer, float).reshape(self._program.q.shape).tobytes()
        except (KeyboardInterrupt, SystemExit):
            raise
        except BaseException:  # a panic in a Rust solver is no Exception
            return "error", b""

    def _set_up(self) -> tuple[str, bytes]:
        """Run the back end once. In a real step, a fallback would hide that it cannot."""
        name = self._name
        try:
            self._backend = self._factory(self._program)
            self._backend.solve(_TRIAL_SECONDS)
        except InputError:
            raise
        except ImportError as error:
            raise InputError(
                "controller.backend", f"{name} is not installed ({error}); run: pip install {name}"
            ) from None
        except Exception as error:
            raise InputError(
                "controller.backend",
                f"{name} could not be set up ({type(error).__name__}: {error}); "
                f"choose another back end, or run: pip install --upgrade {name}",
            ) from error
        return "deadline", b""
