"""Tests of imports, which keep apart the published method, our corrections and the application."""

import ast
import importlib
import re
from collections import defaultdict
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import standardization
import tmle

ROOT = Path(__file__).parents[1]
LAYERS = ["superlearn", "tmle", "standardization"]


def nodes(package):
    for path in (ROOT / package).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            yield path, node


def uses(package):
    """Yield (path, dotted name) for every import, and every attribute of an imported layer."""
    for path, node in nodes(package):
        if isinstance(node, ast.Import):
            yield from ((path, alias.name) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ((path, f"{node.module}.{alias.name}") for alias in node.names)
        elif isinstance(node, ast.Attribute) and getattr(node.value, "id", None) in LAYERS:
            yield path, f"{node.value.id}.{node.attr}"


@pytest.mark.parametrize("package", LAYERS)
def test_imports_go_one_way_through_public_names(package):
    for path, name in uses(package):
        other, _, rest = name.partition(".")
        if other in LAYERS and other != package:
            assert LAYERS.index(other) < LAYERS.index(package), f"{path} uses {name}"
            assert rest in ["", *importlib.import_module(other).__all__], f"{path} uses {name}"


def source_of(name):
    """Return the file that a dotted name lives in, if it is one of ours."""
    parts = name.split(".")
    for end in range(len(parts), 0, -1):
        path = ROOT.joinpath(*parts[:end])
        for file in (path / "__init__.py", path.with_suffix(".py")):
            if file.exists():
                return file
    return None


def imports(package):
    """Yield (importer, imported) as parts of paths, under TYPE_CHECKING and in functions too."""
    for path, node in nodes(package):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), f"{path} has a relative import"
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for source in filter(None, (source_of(prefix + alias.name) for alias in node.names)):
                yield path.relative_to(ROOT).parts, source.relative_to(ROOT).parts


@pytest.mark.parametrize("package", LAYERS)
@pytest.mark.parametrize("depth", [2, 3, None], ids=["folders", "inner folders", "files"])
def test_no_imports_form_a_circle(package, depth):
    graph = TopologicalSorter()
    # The application imports the package's public names, and some of those are its own.
    edges = {
        (importer[:depth], imported[:depth])
        for importer, imported in imports(package)
        if not (importer == (package, "__init__.py") and "_app" in imported)
    }
    assert edges
    for importer, imported in edges:
        if importer != imported:
            graph.add("/".join(importer), "/".join(imported))
    graph.prepare()  # raises CycleError, which lists the circle


def test_only_the_engine_and_one_file_of_inference_import_a_correction():
    """`_holding` is no part of the method: it applies the corrections to new rows."""
    importers = {
        "/".join(importer[1:])
        for importer, imported in imports("tmle")
        if imported[:2] == ("tmle", "_corrections")
        and importer[1] not in ("_corrections", "_holding", "__init__.py", "_public.py")
    }
    assert importers == {"_engine.py", "_inference/corrections.py"}


def test_learning_and_targeting_reach_no_correction_by_way_of_other_files():
    graph = defaultdict(set)
    for importer, imported in imports("tmle"):
        graph[importer].add(imported)
    reached = {file for file in graph if file[1] in ("_learning", "_targeting")}
    assert len(reached) > 10
    while further := set().union(*(graph[file] for file in reached)) - reached:
        reached |= further
    assert not [file for file in reached if "_corrections" in file]


def test_the_application_imports_public_names_alone():
    used = [
        (path, name.removeprefix("standardization."))
        for path, name in uses("standardization")
        if "_app" in path.parts and name.startswith("standardization.")
    ]
    assert any(name == "indirect" for _, name in used)
    for path, name in used:
        assert name.startswith("_app.") or name in standardization.__all__, f"{path} uses {name}"


def test_the_application_reads_no_private_attribute_but_its_own():
    attributes = [
        (path, node)
        for path, node in nodes("standardization")
        if "_app" in path.parts and isinstance(node, ast.Attribute)
    ]
    private = {
        node.attr
        for path, node in nodes("standardization")
        if "_app" not in path.parts and isinstance(node, ast.Attribute)
        if re.match("_[a-z]", node.attr) and node.attr not in ("_replace", "_asdict", "_fields")
    }
    assert attributes
    assert "_kind" in private
    for path, node in attributes:
        assert node.attr not in private or ast.unparse(node.value) == "self", f"{path}: {node.attr}"
    for path in (ROOT / "standardization/_app/report/templates").iterdir():
        assert not re.search(r"profile\._", path.read_text("utf-8")), path


def test_nothing_imports_the_application_but_the_list_of_public_names():
    importers = {i for i, imported in imports("standardization") if "_app" in imported}
    assert {i for i in importers if "_app" not in i} == {("standardization", "__init__.py")}


def test_standardization_fits_nothing():
    imported = {name.partition(".")[0] for _, name in uses("standardization")}
    assert not imported & {"sklearn", "xgboost", "cvxpy", "joblib"}
    for path in (ROOT / "standardization").rglob("*.py"):
        assert not re.search(r"\.fit\(|\.fit\._", path.read_text("utf-8")), path


def test_estimands_use_the_public_interface_and_the_engine_names_none():
    exported = [getattr(tmle, name) for name in tmle.__all__]
    estimands = {item.__name__ for item in exported if "._estimands." in item.__module__}
    assert len(estimands) >= 8
    for path, name in uses("tmle"):
        if path.parent.name == "_estimands":
            assert not re.match(r"tmle\._(?!estimands\.|types\.|public$|numerics\.guards)", name), (
                f"{path} uses {name}"
            )
        elif path.name != "__init__.py":
            assert "._estimands" not in name
            assert name.rpartition(".")[2] not in estimands


def test_the_engine_has_no_word_of_providers():
    words = re.compile(r"provider|hospital|patient|case.mix|referral|\bsick", re.IGNORECASE)
    for path in (ROOT / "tmle").rglob("*.py"):
        assert not words.findall(path.read_text("utf-8")), path


def test_standardization_has_no_inference_of_its_own():
    for path, name in uses("standardization"):
        assert path.name == "_simulate.py" or not re.search("optimize|special", name), path


def test_no_two_types_share_a_name():
    named = [
        node.name
        for package in LAYERS
        for _, node in nodes(package)
        if isinstance(node, ast.ClassDef) and not node.name.startswith("_")
    ]
    assert not {name for name in named if named.count(name) > 1}
