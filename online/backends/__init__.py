"""The library solvers, behind one small interface. Each is imported only when it is chosen."""

from functools import partial

from ...schema import Sizes
from .library import Backend, BackendFactory, Library
from .program import ConicProgram

__all__: list[str] = []


def library_for(backend: str | BackendFactory, sizes: Sizes) -> Library | None:
    """Return what solves in place of the core's own solver: a library by its name, or the user's back end."""
    if callable(backend):
        return Library("the back end", backend, sizes)
    return None if backend == "native" else Library(backend, partial(_constructed, backend), sizes)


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
