"""The source keeps its structure: see docs/architecture.md."""

import ast
import graphlib
import inspect
import re
from importlib.util import resolve_name

import pytest
import torch

import torchdyn_uq as uq
from tests.helpers import ROOT, run_python
from torchdyn_uq.core.process import Process
from torchdyn_uq.core.wrapper import Wrapper
from torchdyn_uq.registry import MODELS

PACKAGE = ROOT / "torchdyn_uq"
#: A folder imports only from those before it. Each model is a layer of its own, in the place of "models".
LAYERS = [
    *("registry", "support", "data", "systems", "inference", "core", "gp", "linear", "flows", "wrappers", "selection"),
    *("transforms", "forecasting", "models", "analysis", "io", "plots", "report", "training", "cli", "__main__"),
]
#: The only calls that may import from a later layer, when they are called: plots, reports and saving.
LAZY = re.compile(r"plot\w*|to_html|save|pack_part|unpack_part")


def module_name(path):
    return ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__")


FILES = {module_name(path): path for path in PACKAGE.rglob("*.py") if path != PACKAGE / "__init__.py"}
TREES = {name: ast.parse(path.read_text("utf-8")) for name, path in FILES.items()}


def folder(module):
    parts = module.split(".")
    return ".".join(parts[:2]) if parts[0] == "models" else parts[0]


def import_statements(node):
    if isinstance(node, ast.ImportFrom) and node.level:
        yield node
    elif not (isinstance(node, ast.FunctionDef) and LAZY.fullmatch(node.name)):
        for child in ast.iter_child_nodes(node):
            yield from import_statements(child)


def imported_names(module, with_types=True):
    """(module, name) of all that a module imports from the package."""
    package = ".".join(FILES[module].relative_to(ROOT).parts[:-1])
    for node in TREES[module].body:
        if with_types or not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
            for statement in import_statements(node):
                source = resolve_name("." * statement.level + (statement.module or ""), package).partition(".")[2]
                for alias in statement.names:
                    inner = f"{source}.{alias.name}".lstrip(".")
                    yield inner if inner in FILES else source, alias.name


def imported_modules(module, with_types=True):
    return {source for source, _ in imported_names(module, with_types)} & FILES.keys()


def test_every_folder_has_its_place_among_the_layers():
    assert {module.split(".")[0] for module in FILES} == set(LAYERS)


def test_modules_import_each_other_in_no_circle():
    graph = {module: imported_modules(module, with_types=False) for module in FILES}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(FILES)


def test_a_folder_imports_only_from_those_before_it():
    rank = {module: LAYERS.index(module.split(".")[0]) for module in FILES}
    assert [(a, b) for a in FILES for b in imported_modules(a) if rank[b] > rank[a]] == []


def test_only_the_default_model_imports_other_models():
    models = [module for module in FILES if module.startswith("models.") and folder(module) != "models.auto"]
    assert [
        (a, b) for a in models for b in imported_modules(a) if b.startswith("models") and folder(b) != folder(a)
    ] == []


def test_a_private_name_is_imported_only_in_its_own_folder():
    private = [(a, b, name) for a in FILES for b, name in imported_names(a) if re.match(r"_[^_]", name)]
    assert [(a, name) for a, b, name in private if folder(a) != folder(b)] == []


def test_each_folder_says_what_it_holds_and_has_tests():
    folders = [module for module, path in FILES.items() if path.stem == "__init__"]
    assert [module for module in folders if not ast.get_docstring(TREES[module])] == []
    assert [module for module in folders if not any((ROOT / "tests").joinpath(*module.split(".")).glob("test_*"))] == []


def test_a_wrapper_passes_every_call_through():
    calls = {name for name, value in vars(Process).items() if inspect.isfunction(value) and name[0] != "_"}
    built_on_other_calls = {"simulate_observations", "condition_by", "filter_at", "reads_row_numbers"}
    assert calls - vars(Wrapper).keys() == built_on_other_calls


def test_the_registry_lists_every_forecaster_for_type_checkers_too():
    text = (PACKAGE / "__init__.py").read_text("utf-8")
    assert sorted(re.findall(r"import (\w+) as \1", text)) == uq.__all__
    kinds = {
        name for name in uq.__all__ if isinstance(kind := getattr(uq, name), type) and issubclass(kind, uq.Forecaster)
    }
    assert kinds - {"Forecaster"} == {model.name for model in MODELS}


def test_check_tries_every_model():
    text = (PACKAGE / "cli" / "check.py").read_text("utf-8")
    untried = [model.name for model in MODELS if not re.search(rf"\b{model.name}[.(]", text)]
    assert untried == ["Pool"]  # `AutoForecaster` runs the same code


def test_the_registrys_modules_define_every_tag():
    script = f"""
from importlib import import_module
from torchdyn_uq.support.saveable import TAGS
for module in {[f"models.{model.module}" for model in MODELS] + ["io.models", "gp.vecchia"]}:
    import_module("torchdyn_uq." + module)
known = set(TAGS)
for module in {sorted(FILES.keys() - {"__main__"})}:
    import_module("torchdyn_uq." + module)
print(sorted(TAGS.keys() - known))
"""
    assert run_python("-c", script).strip() == "[]"


@pytest.mark.parametrize("name", ["Forecaster", *(model.name for model in MODELS)])
def test_a_forecaster_shows_few_names_that_the_manual_does_not(name):
    arguments = {
        "HODMD": [2],
        "Pool": [[uq.DMD()]],
        "PODForecaster": [uq.DMD(), 2],
        "PhysicsForecaster": [lambda x, u, p: -p["k"] * x, {"k": torch.distributions.LogNormal(0.0, 1.0)}],
    }
    model = getattr(uq, name)(*arguments.get(name, []))
    manual = "".join(page.read_text("utf-8") for page in ROOT.glob("docs/*.md") if page.stem != "architecture")
    mentioned = set(re.findall(r"\w+", " ".join(re.findall(r"(?<!`)`([^`\n]+)`(?!`)", manual))))
    shown = {each for each in dir(model) if each[0] != "_"} - set(dir(torch.nn.Module()))
    assert len(shown - mentioned) <= 5, shown - mentioned


def test_linear_algebra_is_left_to_torch():
    """NumPy and SciPy each have a pool of threads, which small jobs make fight with each other."""
    for path in FILES.values():
        assert not re.search(r"(np|numpy|scipy)\.linalg", path.read_text("utf-8")), path


def test_check_tries_every_lightning_module():
    text = (PACKAGE / "cli" / "check.py").read_text("utf-8")
    assert [name for name in uq.training.__all__ if f"training.{name}(" not in text] == ["ForecasterModule"]
