"""The package builds with or without a C compiler, and works in a fresh environment outside the checkout."""

import os
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
BACKEND = """
import safehorizon, safehorizon.online
print(safehorizon.online.Controller(safehorizon.truck()).backend)
"""


def run(*arguments, cwd, status=0, **variables):
    done = subprocess.run(arguments, cwd=cwd, env=os.environ | variables, capture_output=True, text=True)
    assert done.returncode == status, done.stdout + done.stderr
    return done


@pytest.fixture
def source(tmp_path):
    ignored = shutil.ignore_patterns(".*", "build", "dist", "*.egg-info", "*.so", "__pycache__")
    return shutil.copytree(ROOT, tmp_path / "source", ignore=ignored)


def requirements(kind, cwd, before="", **keywords):
    code = f"import build_backend\n{before}\nprint(build_backend.get_requires_for_build_{kind}())"
    return run(sys.executable, "-c", code, cwd=cwd, **keywords)


@pytest.mark.parametrize(
    ("kind", "compiler", "needed"),
    [("wheel", "cc", False), ("wheel", "no-such-compiler", True), ("editable", "false", True)],
)
def test_a_build_asks_for_a_compiler_only_if_none_works(source, kind, compiler, needed):
    assert ("ziglang" in requirements(kind, source, CC=compiler).stdout.splitlines()[-1]) == needed


def test_a_build_says_what_to_install_if_python_has_no_headers(source):
    elsewhere = "import distutils.sysconfig; distutils.sysconfig.get_python_inc = lambda **_: 'nowhere'"
    assert "Install python3-dev" in requirements("wheel", source, elsewhere, status=1).stderr


@pytest.mark.skipif(find_spec("ziglang") is not None, reason="the build would succeed")
def test_a_build_that_may_not_fetch_a_compiler_says_how_to_get_one(source):
    done = run(sys.executable, "setup.py", "build_ext", cwd=source, status=1, CC="no-such-compiler")
    assert 'pip install "ziglang' in done.stderr


@pytest.mark.slow
def test_a_clean_install_with_and_without_a_compiler(source, tmp_path):
    scripts = tmp_path / "environment" / "bin"
    run(sys.executable, "-m", "build", "--outdir", tmp_path, cwd=source)
    (wheel,), (sdist,) = tmp_path.glob("*.whl"), tmp_path.glob("*.tar.gz")
    run(sys.executable, "-m", "venv", scripts.parent, cwd=tmp_path)
    run(scripts / "pip", "install", "--no-compile", wheel, cwd=tmp_path)

    assert "kept every constraint" in run(scripts / "safehorizon", "demo", cwd=tmp_path).stdout
    run(scripts / "safehorizon", "new", "-o", "cart.toml", cwd=tmp_path)
    run(scripts / "safehorizon", "export", "cart.toml", "-o", "cart", cwd=tmp_path)
    run("make", cwd=tmp_path / "cart")
    # In a clone, Python finds the source folder before the installed package.
    for folder in (tmp_path, source):
        assert run(scripts / "python", "-c", BACKEND, cwd=folder).stdout.split() == ["native"]

    # With only the environment on the path, as on a machine with no tools at all.
    run(scripts / "pip", "uninstall", "--yes", "safehorizon", cwd=tmp_path)
    install = scripts / "pip", "install", "--no-deps", "--no-compile", "--no-cache-dir", sdist
    assert "ziglang" in run(*install, "--verbose", cwd=tmp_path, PATH=str(scripts), CC="cc").stderr
    assert run(scripts / "python", "-c", BACKEND, cwd=tmp_path).stdout.split() == ["native"]
    assert "kept every constraint" in run(scripts / "safehorizon", "demo", cwd=tmp_path).stdout
