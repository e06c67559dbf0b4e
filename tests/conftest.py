import functools

import pytest
from hypothesis import settings

import safehorizon as sh
from safehorizon.cli import main
from safehorizon.offline import compute_sets

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def solved():
    """solved(name, method) gives a shipped problem and its sets, computed once."""

    @functools.cache
    def solve(name="truck", method="ellipsoid"):
        problem = sh.example_problem(name)
        return problem, compute_sets(problem, method=method)

    return solve


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Runs the command line in an empty folder, giving (exit status, everything printed)."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        try:
            code = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            code = stop.code
        return code, "".join(capsys.readouterr())

    return run
