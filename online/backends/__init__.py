"""The library solvers, behind one small interface. Each is imported only when it is chosen."""

from collections.abc import Callable
from functools import partial
from typing import Any, Protocol

from ...errors import InputError
from ..reference.program import ConicProgram
from ..result import Outcome

# A new back end is tried for this many seconds, which is enough to show that it accepts the problem.
_TRIAL_SECONDS = 1e-6

__all__: list[str] = []


class Backend(Protocol):
    """Solves the program that it was made for, in whatever state that now is. Its word is never trusted."""

    def solve(self, seconds: float) -> tuple[Outcome, Any]:
        """Return the outcome and, with "solved", the program's z. `seconds` may be infinite."""

    def reset(self) -> None:
        """Forget everything learnt from earlier solves."""


BackendFactory = Callable[[ConicProgram], Backend]


def backend_named(name: str) -> BackendFactory:
    return partial(_constructed, name)


def tried_backend(factory: BackendFactory, program: ConicProgram) -> Backend:
    """Return a back end that has run once. In a step, a fallback would hide that it cannot."""
    name = (
        factory.args[0] if isinstance(factory, partial) and factory.func is _constructed else "the back end"
    )
    try:
        backend = factory(program)
        backend.solve(_TRIAL_SECONDS)
        backend.reset()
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
    return backend


def _constructed(name: str, program: ConicProgram) -> Backend:
    if name == "clarabel":
        from .clarabel_backend import ClarabelBackend

        return ClarabelBackend(program)
    if name == "ecos":
        from .ecos_backend import EcosBackend

        return EcosBackend(program)
    if name == "osqp":
        from .osqp_backend import OsqpBackend

        return OsqpBackend(program)
    from .cvxpy_backend import CvxpyBackend

    return CvxpyBackend(program, mosek=name == "mosek")
