"""The core and its Python binding, built in other ways than the install does."""

import sys
import sysconfig

import pytest

from online.core.toolchain import CORE, HERE, SANITIZERS, STRICT, require, run

PYTHON_HEADERS = "-isystem", sysconfig.get_paths()["include"]

WITH_ANOTHER_BINDING = """
import importlib.util, sys, pytest
spec = importlib.util.spec_from_file_location("safehorizon.online._native", sys.argv[1])
sys.modules[spec.name] = importlib.util.module_from_spec(spec)
sys.exit(pytest.main(["-q", "-s", "-p", "no:cacheprovider", *sys.argv[2:]]))
"""


def test_the_core_builds_alone_and_clean_under_strict_warnings(tmp_path):
    require("cc")
    run("cc", *STRICT, "-O2", "-c", CORE / "core.c", cwd=tmp_path)
    run("cc", *STRICT, "-fsyntax-only", CORE / "python/avx2.c")


@pytest.mark.skipif(sys.platform != "linux", reason="preloads the sanitizer's library")
@pytest.mark.slow
def test_the_binding_is_clean_under_strict_warnings_and_the_sanitizers(tmp_path):
    require("gcc")
    module = tmp_path / "sanitized.so"
    # One copy of the core is enough here, and builds much faster.
    flags = *STRICT, *SANITIZERS, *PYTHON_HEADERS, "-O0", "-DSH_HAS_AVX2_COPY=0", "-DSH_SPECIALISE=0"
    run("gcc", *flags, "-shared", "-fPIC", CORE / "python/module.c", "-lm", "-o", module)
    chosen = "(form_of and signals0) or wrong_call or column_order or pickle or (filter and docking)"
    runtimes = [run("gcc", f"-print-file-name={name}.so").strip() for name in ("libasan", "libstdc++")]
    run(
        *(sys.executable, "-c", WITH_ANOTHER_BINDING, module, HERE / "test_native_step.py", "-k", chosen),
        LD_PRELOAD=" ".join(runtimes),
        # Python itself keeps memory at exit, and its own allocator would hide overruns.
        ASAN_OPTIONS="detect_leaks=0",
        PYTHONMALLOC="malloc",
    )
