"""The exceptions that the package raises on purpose."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from os import PathLike


class SafeHorizonError(Exception):
    """Base class of every deliberate error."""


class InputError(SafeHorizonError, ValueError):
    """A file or an argument is wrong.

    Attributes
    ----------
    key : str
        The dotted key or the argument at fault; empty when it is the whole file.
    cause : str
        What is wrong with it.
    file : str
        The file it came from; empty for an argument.

    Examples
    --------
    >>> import safehorizon as sh
    >>> try:
    ...     sh.example_problem("starter", {"controller.horizon": 0})
    ... except sh.InputError as error:
    ...     print(error.key)
    controller.horizon
    """

    def __init__(self, key: str, cause: str, file: str | PathLike[str] = "") -> None:
        self.key, self.cause, self.file = key, cause, str(file)
        super().__init__(key, cause, self.file)

    def __str__(self) -> str:
        return ": ".join(part for part in (self.file, self.key, self.cause) if part)


class CertificateError(SafeHorizonError):
    """Sets or a controller's tables failed the check. The message names the transition or the constraint."""


class NoSetsError(SafeHorizonError):
    """No invariant sets were found.

    Attributes
    ----------
    reason : str
        The mode or transition at fault, and why.
    proved : bool
        True when it is proved that there are none, False when the search just failed.
    file : str
        The problem's file; empty for a problem that has none.
    """

    def __init__(self, reason: str, proved: bool = False, file: str = "") -> None:
        self.reason, self.proved, self.file = reason, proved, file
        super().__init__(reason, proved, file)

    def __str__(self) -> str:
        verdict = "proved" if self.proved else "the search failed; this does not prove that none exist"
        return ": ".join(filter(None, (self.file, f"no sets ({verdict})", self.reason)))


@contextmanager
def located(key: str = "", file: str | PathLike[str] = "") -> Iterator[None]:
    """Put an outer key, and the file, in front of any InputError raised inside."""
    try:
        yield
    except InputError as error:
        if error.file:
            raise
        raise InputError(".".join(filter(None, (key, error.key))), error.cause, file) from None


def unknown(kind: str, name: object, known: Iterable[str]) -> str:
    """Word the cause for a name that is not among the known ones, suggesting the nearest."""
    names = list(known)
    by_lowercase = {candidate.lower(): candidate for candidate in names}
    close = difflib.get_close_matches(str(name).lower(), by_lowercase, n=1)
    if close:
        return f"unknown {kind} {name!r}; did you mean {by_lowercase[close[0]]!r}?"
    listed = ", ".join(names[:20]) + (", ..." if len(names) > 20 else "")
    return f"unknown {kind} {name!r}; " + (f"expected one of {listed}" if names else "there are none")
