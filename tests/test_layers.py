"""Each package rests only on those above it, and only on their public names."""

import ast
import importlib
import re
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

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
    edges = {(importer[:depth], imported[:depth]) for importer, imported in imports(package)}
    assert edges
    for importer, imported in edges:
        if importer != imported:
            graph.add("/".join(importer), "/".join(imported))
    graph.prepare()  # raises CycleError, which lists the circle


def test_tmle_has_few_loose_files():
    assert sum(path.is_file() for path in (ROOT / "tmle").iterdir()) <= 6


def lines(path):
    return len(path.read_text("utf-8").splitlines())


def test_the_top_level_of_standardization_is_thin():
    assert sum(map(lines, (ROOT / "standardization").glob("*.py"))) < 1000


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
            assert not re.match(r"tmle\._(?!estimands\.|types\.|public$)", name), (
                f"{path} uses {name}"
            )
        elif path.name != "__init__.py":
            assert "._estimands" not in name
            assert name.rpartition(".")[2] not in estimands


def test_no_page_of_the_manual_passes_200_lines():
    assert max(map(lines, (ROOT / "docs").glob("*.md"))) <= 200


def test_the_report_and_the_command_read_no_private_attribute_of_a_profile():
    for path, node in nodes("standardization"):
        if {"_report", "_command"} & set(path.parts) and isinstance(node, ast.Attribute):
            owner = ast.unparse(node.value)
            assert not (re.match("_[a-z]", node.attr) and "profile" in owner), (
                f"{path}: {node.attr}"
            )
    for path in (ROOT / "standardization/_app/report/templates").iterdir():
        assert not re.search(r"profile\._", path.read_text("utf-8")), path


def test_the_engine_has_no_word_of_providers():
    words = re.compile(r"provider|hospital|patient|case.mix|referral|\bsick", re.IGNORECASE)
    for path in (ROOT / "tmle").rglob("*.py"):
        assert not words.findall(path.read_text("utf-8")), path


def test_standardization_has_no_inference_of_its_own():
    assert sum(map(lines, (ROOT / "standardization/_profile/verdicts").glob("*.py"))) <= 1000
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
