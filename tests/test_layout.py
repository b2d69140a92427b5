"""Imports form no circles, and keep to one library for linear algebra."""

import ast
import graphlib
import re
from importlib.util import resolve_name
from pathlib import Path

ROOT = Path(__file__).parents[1]
FOLDERS = [
    "support",
    "data",
    "inference",
    "core",
    "gp",
    "linear",
    "dynamics",
    "physics",
    "decoded",
    "equations",
    "selection",
    "candidates",
    "forecasters",
    "analysis",
    "io",
    "training",
    "cli",
]
#: The methods that import what they need when they are called.
LAZY = {"plot", "plot_eigenvalues", "plot_discrepancy", "save", "packed", "unpacked", "to_html"}


def imports(node, package):
    lazy = isinstance(node, ast.FunctionDef) and node.name in LAZY
    if lazy or (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
        return
    if isinstance(node, ast.ImportFrom) and node.level:
        module = resolve_name("." * node.level + (node.module or ""), package)
        yield from (module, *(f"{module}.{alias.name}" for alias in node.names))
    for child in ast.iter_child_nodes(node):
        yield from imports(child, package)


def test_imports_point_one_way():
    paths = [path.relative_to(ROOT) for path in ROOT.glob("torchdyn_uq/**/*.py") if path.stem != "__init__"]
    names = {".".join(path.with_suffix("").parts): path for path in paths}
    graph = {
        name: names.keys() & imports(ast.parse((ROOT / path).read_text("utf-8")), name.rpartition(".")[0])
        for name, path in names.items()
    }
    graphlib.TopologicalSorter(graph).prepare()
    rank = {name: FOLDERS.index(folder) for name in names if (folder := name.split(".")[1]) in FOLDERS}
    assert [(a, b) for a in rank for b in graph[a] if rank.get(b, 0) > rank[a]] == []


def test_linear_algebra_is_left_to_torch():
    """NumPy and SciPy each have a pool of threads, which small jobs make fight with each other."""
    for path in (ROOT / "torchdyn_uq").rglob("*.py"):
        assert not re.search(r"(np|numpy|scipy)\.linalg", path.read_text()), path
