"""setuptools' build back end, which also asks for a C compiler from the package index if there is none."""

import tempfile
from pathlib import Path

from setuptools import Command, Distribution, Extension, build_meta
from setuptools.build_meta import *  # noqa: F403
from setuptools.errors import BaseError, CCompilerError

# It unpacks to 410 MB, so it is no plain requirement. Before 1.0, any minor release may change its flags.
ZIG = "ziglang~=0.17.1"
_PROBE = "#include <math.h>\nvoid *PyInit_probe(void) { return 0; }\n"


def _build_command(*extensions: Extension) -> Command:
    command = Distribution({"ext_modules": list(extensions)}).get_command_obj("build_ext")
    command.ensure_finalized()
    return command


def has_compiler() -> bool:
    """Build an empty extension, since `cc` may exist and still lack its headers or its linker."""
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder, "probe.c")
        source.write_text(_PROBE)
        command = _build_command(Extension("probe", [str(source)]))
        command.build_lib = command.build_temp = folder
        try:
            command.run()
        except (BaseError, CCompilerError, OSError):
            return False
    return True


def _for_the_core() -> list[str]:
    if not any(Path(folder, "Python.h").exists() for folder in _build_command().include_dirs):
        raise SystemExit(
            "safehorizon needs Python's C headers, and Python.h is missing. "
            "Install python3-dev (Debian, Ubuntu) or python3-devel (Fedora), and try again."
        )
    return [] if has_compiler() else [ZIG]


def get_requires_for_build_wheel(config_settings: dict[str, str] | None = None) -> list[str]:
    return [*build_meta.get_requires_for_build_wheel(config_settings), *_for_the_core()]


def get_requires_for_build_editable(config_settings: dict[str, str] | None = None) -> list[str]:
    return [*build_meta.get_requires_for_build_editable(config_settings), *_for_the_core()]
