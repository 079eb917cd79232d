"""The rules of the source tree that import-linter cannot hold, and the names that a release has made public."""

import ast
import inspect
import subprocess
import sys
from collections import Counter
from graphlib import TopologicalSorter
from importlib import import_module
from pathlib import Path
from pkgutil import resolve_name

import grimp
import pytest

ROOT = Path(__file__).parents[1]
PACKAGES = {"engine": "gridkeel", "drivers": "gridkeel_drivers", "hil": "gridkeel_hil", "service": "gridkeel_service"}
SOURCES = sorted(path for folder, name in PACKAGES.items() for path in (ROOT / folder / name).rglob("*.py"))
MOST_MODULES = 14
RELEASED = {
    "gridkeel": "Dispatcher GridkeelError Result Site SiteError load_site power_flow",
    "gridkeel.design.convex": "method",
    "gridkeel.sos": "Certificate NoCertificateError certify certify_ball",
    "gridkeel_service.replay": "Replay replay",
    "gridkeel_service.store": "Location Store StoreError data_dir file_name location_of",
    "gridkeel_service.testing": "Address Bench Lab Plant Trace",
}
RELEASED_ARGUMENTS = {
    "gridkeel:load_site": "path",
    "gridkeel:power_flow": "site load_scale",
    "gridkeel:Dispatcher": "site method bound progress",
    "gridkeel.design.convex:method": "name progress",
    "gridkeel_service.replay:replay": "where number folders",
    "gridkeel_drivers.polled.header:export": "devices elements",
    "gridkeel_drivers.opcua.typhoon:export": "devices elements",
}


def test_no_folder_has_more_than_fourteen_modules():
    counts = Counter(str(path.parent.relative_to(ROOT)) for path in SOURCES)
    assert len(counts) > len(PACKAGES)
    assert {folder: count for folder, count in counts.items() if count > MOST_MODULES} == {}


def test_no_module_imports_itself_through_others():
    """import-linter's contract leaves out the circles that pass through a folder's own `__init__`."""
    graph = grimp.build_graph(*PACKAGES.values(), cache_dir=None)
    order = TopologicalSorter({module: graph.find_modules_directly_imported_by(module) for module in graph.modules})
    assert set(order.static_order()) == graph.modules  # a circle raises, with its modules


def test_serving_a_real_plant_loads_no_part_of_the_simulator():
    modules = "gridkeel_service.cli, gridkeel_service.cli.sessions, gridkeel_service.workers.jobs"
    code = f"import sys, {modules}; print([name for name in sys.modules if name.startswith('gridkeel_hil')])"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


def public(body):
    kinds = ast.FunctionDef | ast.AsyncFunctionDef
    return [node for node in body if isinstance(node, kinds) and not node.name.startswith("_")]


def test_every_public_function_has_a_docstring_or_implements_an_interface_that_has():
    trees = {path.relative_to(ROOT): ast.parse(path.read_text(encoding="utf-8")) for path in SOURCES}
    classes = [(path, node) for path, tree in trees.items() for node in tree.body if isinstance(node, ast.ClassDef)]
    bases = {ast.unparse(base).partition("[")[0].rpartition(".")[2] for _, own in classes for base in own.bases}
    interfaces = [own for _, own in classes if own.name in bases or "Protocol" in str([*map(ast.unparse, own.bases)])]
    documented = {method.name for own in interfaces for method in public(own.body) if ast.get_docstring(method)}
    functions = [(path, function) for path, tree in trees.items() for function in public(tree.body)]
    for path, own in classes:
        if not own.name.startswith("_"):
            functions += [(path, method) for method in public(own.body) if method.name not in documented]
    assert [f"{path}: {function.name}" for path, function in functions if not ast.get_docstring(function)] == []


@pytest.mark.parametrize("package", RELEASED)
def test_a_released_package_exports_its_released_names(package):
    module, names = import_module(package), RELEASED[package].split()
    assert [name for name in names if name in module.__all__ and callable(getattr(module, name))] == names


@pytest.mark.parametrize("name", RELEASED_ARGUMENTS)
def test_a_released_function_takes_its_released_arguments(name):
    released = RELEASED_ARGUMENTS[name].split()
    assert list(inspect.signature(resolve_name(name)).parameters)[: len(released)] == released
