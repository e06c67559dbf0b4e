"""The native core. Everything else about the package is in pyproject.toml."""

import os
import subprocess
import sys
import sysconfig
import tempfile
from glob import glob
from importlib.util import find_spec
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError, PlatformError

from build_backend import ZIG, has_compiler

# No -march=native, since a wheel must be portable, and no -ffast-math, since the check relies on NaN.
UNIX_FLAGS = [
    "-O3",
    "-g0",
    "-ffp-contract=fast",
    "-fno-math-errno",
    "-fno-wrapv",  # Python's own -fwrapv slows the index arithmetic
    "-fno-tree-vectorize",  # the loops are written in vectors already
    "-fvisibility=hidden",
]


class BuildCore(build_ext):
    """Builds the C core with the flags of the compiler at hand, or else with Zig's."""

    def build_extension(self, extension: Extension) -> None:
        if not has_compiler():
            self.build_with_zig(extension)
            return
        if self.compiler.compiler_type == "msvc":
            extension.extra_compile_args = ["/std:c11"]
        else:
            extension.extra_compile_args = UNIX_FLAGS
            extension.libraries = ["m"]
        super().build_extension(extension)

    def build_with_zig(self, extension: Extension) -> None:
        """Call it directly, since setuptools would pass it the flags of the compiler that built Python."""
        if not find_spec("ziglang"):
            raise PlatformError(f'no C compiler works; install one, or run: pip install "{ZIG}"')
        target = Path(self.get_ext_fullpath(extension.name))
        # Zig's default is the processor that it runs on.
        command = [sys.executable, "-m", "ziglang", "cc", "-mcpu=baseline", "-shared", *UNIX_FLAGS]
        command += [*(f"-I{folder}" for folder in self.include_dirs), *extension.sources]
        if sys.platform == "win32":
            version = sysconfig.get_config_var("py_version_nodot")
            command += [*(f"-L{folder}" for folder in self.library_dirs), f"-lpython{version}"]
        elif sys.platform == "darwin":
            command += ["-undefined", "dynamic_lookup"]
        # Its cache and its by-products stay out of the user's home and of the wheel.
        with tempfile.TemporaryDirectory() as folder:
            caches = dict.fromkeys(("ZIG_GLOBAL_CACHE_DIR", "ZIG_LOCAL_CACHE_DIR"), folder)
            built = Path(folder, target.name)
            if subprocess.run([*command, "-o", built], env=os.environ | caches, check=False).returncode:
                raise CompileError("Zig could not build the core; install a C compiler, and try again")
            self.mkpath(str(target.parent))
            self.copy_file(str(built), str(target))


setup(
    ext_modules=[
        Extension(
            "safehorizon.online._native",
            ["online/core/python/module.c", "online/core/python/avx2.c"],
            depends=sorted(glob("online/core/**/*.[ch]", recursive=True)),
        )
    ],
    cmdclass={"build_ext": BuildCore},
)
