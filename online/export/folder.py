"""Write an export's files: all of them or none, and over nothing but an earlier export."""

import os
import secrets
import shutil
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path

from ...errors import InputError
from ...io.files import check_writable, write_errors_reported

_MARK = "Written by safehorizon export; exporting again replaces this file."


def write_folder(directory: Path, files: Mapping[str, str]) -> None:
    check_writable(directory, folder=True)
    with write_errors_reported(directory):
        folder = directory.resolve()
        for name in files:
            _check_replaceable(folder / name)
        # The files are first written beside their place, where moving them cannot run out of space.
        staging = next(filter(Path.exists, (folder, *folder.parents))) / f".{secrets.token_hex(6)}.partial"
        try:
            for name, text in files.items():
                mark = f"# {_MARK}" if name == "Makefile" else f"/* {_MARK} */"
                (staging / name).parent.mkdir(parents=True, exist_ok=True)
                (staging / name).write_bytes(f"{mark}\n{text}".encode())
            folder.parent.mkdir(parents=True, exist_ok=True)
            _move_in(staging, folder)
        finally:
            shutil.rmtree(staging, ignore_errors=True)


def _is_exported(path: Path) -> bool:
    with path.open("rb") as stream:
        return _MARK.encode() in stream.read(2 * len(_MARK))


def _check_replaceable(path: Path) -> None:
    check_writable(path)
    if path.exists() and not _is_exported(path):
        raise InputError("", "is not from an export and would be overwritten; choose another folder", path)


def _moves(source: Path, target: Path) -> Iterator[tuple[Path, Path]]:
    """Move whole folders where the target has none yet."""
    if target.is_dir():
        for entry in sorted(source.iterdir()):
            yield from _moves(entry, target / entry.name)
    else:
        yield source, target


def _move_in(staging: Path, folder: Path) -> None:
    """On any failure, undo the moves: new data under an old header would build, and be wrong."""
    done: list[tuple[Path, Path]] = []
    try:
        for source, target in list(_moves(staging, folder)):
            aside = [(target, source.with_name(f"{source.name}.old"))] if target.exists() else []
            for move in (*aside, (source, target)):
                os.replace(*move)
                done.append(move)
    except BaseException:
        for source, target in reversed(done):
            with suppress(OSError):
                os.replace(target, source)
        raise
