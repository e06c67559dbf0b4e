import ast
import importlib
import importlib.util
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
MAY_IMPORT = {
    "core": {"configs"},
    "offline": {"core"},
    "online": {"core"},
    "sim": {"core", "offline", "online"},
    "cli": {"core", "offline", "online", "sim"},
}
# What users' programs rely on. A name may be added here, and never removed.
PUBLIC = {
    "safehorizon": "CertificateError Dynamics Ellipsoid InputError InvariantSets Mode NoSetsError Polytope "
    "Problem SafeHorizonError System Transition example_problem load_problem load_sets truck",
    "safehorizon.offline": "compute_sets",
    "safehorizon.online": "Controller SafetyFilter StepResult export_c",
    "safehorizon.sim": "BenchResult BenchRow Failure Run StressCounts StressResult bench plot_runs plot_sets "
    "simulate stress",
}


def layer(module):
    part = [*module.split("."), ""][1]
    return part if part in (*MAY_IMPORT, "configs") else "core"


def imported_layers(path, package):
    for node in ast.walk(ast.parse(path.read_text())):
        names = [alias.name for alias in getattr(node, "names", []) if isinstance(alias, ast.alias)]
        if isinstance(node, ast.ImportFrom):
            base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            names = [f"{base}.{name}" for name in names]
        yield from (layer(name) for name in names if name.startswith("safehorizon"))


@pytest.mark.parametrize("folder", ["safehorizon", "offline", "online", "sim"])
def test_imports_point_one_way(folder):
    paths = [path for path in (ROOT / folder).rglob("*.py") if path.name != "__main__.py"]
    assert paths
    for path in paths:
        package = ".".join(dict.fromkeys(("safehorizon", *path.parent.relative_to(ROOT).parts)))
        own = layer(package)
        assert set(imported_layers(path, package)) <= MAY_IMPORT[own] | {own}, path


@pytest.mark.parametrize("name", PUBLIC)
def test_the_public_names_are_kept_and_documented(name):
    module, reference = importlib.import_module(name), (ROOT / "docs" / "api.md").read_text()
    assert sorted(module.__all__) == sorted(PUBLIC[name].split())
    for public in module.__all__:
        assert getattr(module, public).__doc__
        assert f"`{public}" in reference
