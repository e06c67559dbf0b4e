"""The one place where files are read and written."""

import math
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path

import charset_normalizer

from .. import limits
from ..errors import InputError

PathName = str | PathLike[str]

# Given every code page, the library takes "°C" for a Chinese character. Latin-1 stands for the others, since
# it reads any byte.
_CODE_PAGES = ("cp1252", "latin_1")
# UTF-16 and UTF-32 need their byte-order mark. Without it the library often swaps their bytes.
_ENCODINGS = ["utf_8", "utf_16", "utf_32", *_CODE_PAGES]


def read_bytes(path: PathName) -> bytes:
    if not isinstance(path, str | PathLike):
        raise InputError("path", f"expected a file name, got {type(path).__name__}")
    try:
        with open(path, "rb") as stream:
            too_large = os.fstat(stream.fileno()).st_size > limits.FILE_BYTES
            content = b"" if too_large else stream.read(limits.FILE_BYTES + 1)
    except (OSError, ValueError) as error:
        raise InputError("", f"cannot be read: {_reason(error)}", path) from None
    if too_large or len(content) > limits.FILE_BYTES:
        raise InputError("", f"is past the limit of {limits.FILE_BYTES // 2**20} MiB", path)
    return content


def read_text(path: PathName) -> tuple[str, bool]:
    """Return the text with plain line ends, and whether its code page had to be guessed.

    A guess is right for ASCII, and perhaps wrong for any other character.
    """
    # Tables of numbers look like noise to the library, so no threshold may rule an encoding out. A comment
    # such as "coding: latin-1" is not heeded, since it outlives the saving of its file in another encoding.
    matches = charset_normalizer.from_bytes(
        read_bytes(path), cp_isolation=_ENCODINGS, threshold=math.inf, preemptive_behaviour=False
    )
    # Our files are often too short for its statistics, so of the readings that it finds, our order decides.
    match = min(matches, key=lambda own: _ENCODINGS.index(own.encoding), default=None)
    if match is None or "\0" in (text := str(match)):
        cause = "is not a text file, or is UTF-16 or UTF-32 that is cut short or has no byte-order mark"
        raise InputError("", f"{cause}; save it as UTF-8 text", path)
    # Tools that join files can leave a second byte-order mark, or one before text in a code page. Old Windows
    # tools end a file with Ctrl-Z.
    text = text.lstrip("\ufeff").removeprefix("\xef\xbb\xbf").rstrip("\x1a")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text, match.encoding in _CODE_PAGES


def write_file(path: PathName, content: str | bytes) -> None:
    """Write all of the content or nothing: an old file stays until the new one is on the disk."""
    data = content.encode() if isinstance(content, str) else content
    given = Path(path)
    with write_errors_reported(path):
        if given.exists() and not given.is_file():
            # A device or a pipe, such as /dev/stdout, must not be replaced by a file.
            given.write_bytes(data)
            return
        target = given.resolve()
        target.parent.mkdir(parents=True, exist_ok=True)
        partial = target.with_name(f".{secrets.token_hex(6)}.partial")
        try:
            with open(partial, "xb") as stream:
                stream.write(data)
                stream.flush()
                os.fsync(stream.fileno())
            if target.exists():
                shutil.copymode(target, partial)
            os.replace(partial, target)
        finally:
            partial.unlink(missing_ok=True)


def check_writable(path: PathName, *, folder: bool = False) -> None:
    """Refuse an output path now, rather than after the work that fills it."""
    target = Path(path)
    with write_errors_reported(path):
        existing = next(part for part in (target, *target.resolve().parents) if part.exists())
        if existing.is_dir() != (folder or existing != target):
            kind = "a folder" if existing.is_dir() else "a file"
            raise InputError("", f"cannot be written: {existing} is {kind}", path)
        if not os.access(existing, os.W_OK):
            raise InputError("", "cannot be written: permission denied", path)


@contextmanager
def write_errors_reported(path: PathName) -> Iterator[None]:
    """Turn an OSError raised inside into an InputError that names the path."""
    try:
        yield
    except OSError as error:
        raise InputError("", f"cannot be written: {_reason(error)}", path) from None


def _reason(error: Exception) -> str:
    return (getattr(error, "strerror", None) or str(error)).lower()
