import doctest
import importlib
import re
import runpy

import lightning
import pyro
import pytest
import torch
from matplotlib import pyplot

import torchdyn_uq as uq
from tests.helpers import ROOT, brief_decoder_fits

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
PENDULUM = ROOT / "docs/tutorials/pendulum.py"
SOURCES = [path for path in sorted(ROOT.glob("torchdyn_uq/**/*.py")) if ">>> " in path.read_text("utf-8")]
QUICK = {"AutoForecaster()": 'AutoForecaster(effort="quick")'}
#: What is replaced in each tutorial, so that it runs in seconds.
SMALLER = {
    "drifting_sensor": {"arange(585)": "arange(235)"},
    "driven_rig": {"1200, 200": "150, 30", **QUICK},
    "equations": {"arange(250)": "arange(100)", "steps=4000": "steps=100", "5.7, 200)": "5.7, 5)"},
    "field": {"300, 160, 40": "40, 10, 8", "FieldForecaster()": "FieldForecaster(radius=2)"},
    "first_forecast": {'name="°C")': 'name="°C")[-120:]', **QUICK},
    "missing_term": {"[:500]": "[:150]", "force[499:]": "force[149:]", "position[500:]": "position[150:350]"},
    "neural_gp": {"generator = 600,": "generator = 100,", "max_epochs=12": "max_epochs=1"},
    "own_prior": {"Local(rank=None)": "Local(rank=None, calibrate=False)"},
    "drifting_operator": {"Drifting(rank=None)": "Drifting(rank=None, calibrate=False)"},
    "emulator": {"200, 200": "10, 10", "box.T)": "box.T, points=64)"},
}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_links_resolve(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = page.read_text(encoding="utf-8")
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), {"__name__": "example"})
    assert [link for link in re.findall(r"\]\(([\w./]+)[#)]", text) if not (page.parent / link).exists()] == []


@pytest.mark.slow
@pytest.mark.parametrize("path", SOURCES, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_the_docstrings_examples_print_what_they_say(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    module = importlib.import_module(".".join(path.relative_to(ROOT).with_suffix("").parts))
    result = doctest.testmod(module, globs={"uq": uq, "torch": torch, "pyro": pyro, "lightning": lightning})
    pyplot.close("all")
    assert result.attempted > 0
    assert result.failed == 0


def test_every_experiment_can_be_imported():
    names = [f"experiments.{path.stem}" for path in ROOT.glob("experiments/*.py")]
    assert all(importlib.import_module(name).__doc__ for name in names)


def test_the_api_page_lists_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    names = [*uq.__all__, *uq.plots.__all__, *uq.systems.__all__, *uq.training.__all__]
    assert [name for name in names if f"`{name}`" not in text] == []


@pytest.mark.parametrize(
    ("release", "count"),
    [
        ("0.1.0", 5),
        pytest.param("0.2.0", 7, marks=pytest.mark.slow),
        pytest.param("0.3.0", 11, marks=pytest.mark.slow),
        pytest.param("0.4.0", 14, marks=pytest.mark.slow),
    ],
)
def test_the_examples_of_each_release_run_unchanged(release, count, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = (ROOT / f"tests/data/examples_{release}.md").read_text("utf-8")
    pages = re.findall(r"```python\n(.*?)```", text, re.DOTALL)
    for page in pages:
        exec(page, {"__name__": "example"})
    assert len(pages) == count


@pytest.mark.slow
def test_the_planner_swings_the_pendulum_up():
    with torch.random.fork_rng():
        height = runpy.run_path(str(PENDULUM))["height"]
    pyplot.close("all")
    assert height[0] == -1
    assert height[-10:].min() > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted({*ROOT.glob("docs/tutorials/*.py")} - {PENDULUM}), ids=lambda path: path.stem)
@pytest.mark.filterwarnings("ignore:The equations do not explain the data", "ignore:.*chains go far outside")
def test_tutorials_run_in_a_small_form_and_draw(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = path.read_text(encoding="utf-8")
    for large, small in SMALLER.get(path.stem, {}).items():
        assert large in code
        code = code.replace(large, small)
    pyplot.close("all")
    with brief_decoder_fits(rounds=1, steps=30):
        exec(code, {"__name__": "example"})
    assert pyplot.get_fignums()
    pyplot.close("all")
