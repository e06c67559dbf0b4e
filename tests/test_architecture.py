import ast
import graphlib
import importlib
import importlib.util
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
FOLDERS = ("safehorizon", "offline", "online", "sim", "configs")
MAY_IMPORT = {
    "configs": set(),
    "base": {"configs"},
    "offline": {"base"},
    "online": {"base"},
    "sim": {"base", "offline", "online"},
    "cli": {"base", "offline", "online", "sim"},
}
# What users' programs rely on. A name may be added here, and never removed.
PUBLIC = {
    "safehorizon": "CertificateError Dynamics Ellipsoid InputError InvariantSets Mode NoSetsError Polytope "
    "Problem SafeHorizonError System Transition example_problem load_problem load_sets truck",
    "safehorizon.offline": "compute_sets",
    "safehorizon.online": "Controller SafetyFilter StepResult export_c export_fmu",
    "safehorizon.sim": "BenchResult BenchRow Failure Run StressCounts StressResult bench plot_graph "
    "plot_runs plot_sets simulate stress RouteResult Trip compare_on_route",
}


def layer(module):
    part = [*module.split("."), ""][1]
    return part if part in MAY_IMPORT else "base"


def source_modules():
    """Map each module's installed name to its file."""
    paths = [path for folder in FOLDERS for path in (ROOT / folder).rglob("*.py")]
    parts = {path: ("safehorizon", *path.relative_to(ROOT).with_suffix("").parts) for path in paths}
    return {
        ".".join(names[names[1] == "safehorizon" :]).removesuffix(".__init__"): path
        for path, names in parts.items()
        if path.name != "__main__.py"
    }


def imports_of(module, modules):
    """Yield the package's modules that one imports, anywhere: also in a function, or only for types."""
    path = modules[module]
    package = module if path.name == "__init__.py" else module.rpartition(".")[0]
    for node in ast.walk(ast.parse(path.read_text())):
        names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        if isinstance(node, ast.ImportFrom):
            base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            names = [f"{base}.{alias.name}" for alias in node.names]
            names = [name if name in modules else base for name in names]
        yield from (name for name in names if name.startswith("safehorizon") and name != module)


def first_circle(modules):
    try:
        graphlib.TopologicalSorter({name: set(imports_of(name, modules)) for name in modules}).prepare()
    except graphlib.CycleError as error:
        return error.args[1]
    return None


def test_imports_point_one_way():
    modules = source_modules()
    assert {layer(module) for module in modules} == set(MAY_IMPORT)
    for module in modules:
        own = layer(module)
        allowed = (
            MAY_IMPORT[own] | {own} | ({"offline"} if module == "safehorizon.online.searches" else set())
        )
        assert {layer(name) for name in imports_of(module, modules)} <= allowed, module


def test_the_description_imports_nothing_that_is_derived_from_it():
    modules, derived = source_modules(), {"core", "certificate", "sets"}
    for module in (name for name in modules if name.startswith("safehorizon.model")):
        assert not {[*name.split("."), ""][1] for name in imports_of(module, modules)} & derived, module


def test_loading_reading_saving_and_controlling_start_no_search(tmp_path):
    script = """if True:
        import sys, safehorizon as sh
        from safehorizon.online import Controller
        for path in sys.argv[1:]:
            sets = sh.load_sets(path)
            [getattr(sets, name) for name in dir(sets)]
            sets.save("again.json")
            Controller(sets.system, sets, horizon=3)
        print([name for name in sys.modules if name.startswith("safehorizon.offline")])
    """
    paths = [
        ROOT / "tests/fixtures" / f"{name}.json" for name in ("v1-ellipsoids", "v2-sensors", "v3-nominal")
    ]
    done = subprocess.run(
        [sys.executable, "-c", script, *paths], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.stdout == "[]\n", done.stderr


def test_no_modules_import_each_other_in_a_circle():
    assert first_circle(source_modules()) is None


def test_a_circle_through_a_function_is_found(tmp_path):
    (tmp_path / "a.py").write_text("from .b import late")
    (tmp_path / "b.py").write_text("def late():\n    from . import a")
    modules = {f"safehorizon.{name}": tmp_path / f"{name}.py" for name in "ab"}
    assert set(first_circle(modules)) == set(modules)


def test_each_class_has_a_docstring_and_a_name_of_its_own():
    trees = [ast.parse(path.read_text()) for path in source_modules().values()]
    classes = [node for tree in trees for node in ast.walk(tree) if isinstance(node, ast.ClassDef)]
    assert [node.name for node in classes if not ast.get_docstring(node)] == []
    uses = Counter(node.name for node in classes if not node.name.startswith("_"))
    assert [name for name, count in uses.items() if count > 1] == []


@pytest.mark.parametrize("name", PUBLIC)
def test_the_public_names_are_kept_and_documented(name):
    module = importlib.import_module(name)
    reference = "".join(page.read_text() for page in (ROOT / "docs" / "reference").glob("*.md"))
    assert sorted(module.__all__) == sorted(PUBLIC[name].split())
    for public in module.__all__:
        assert getattr(module, public).__doc__
        assert f"::: {name}.{public}\n" in reference
