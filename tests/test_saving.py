import pickle
import subprocess
import sys
from pathlib import Path

import gpytorch
import numpy as np
import pytest
import safetensors.torch
import torch

import torchdyn_uq as uq
from torchdyn_uq.support.files import atomic

from .helpers import MODELS, quick_gp
from .make_fixtures import DATA, OTHERS, behaviour, fitted

FIXTURES = sorted((Path(__file__).parent / "data").glob("format_*/*.safetensors"))
pytestmark = pytest.mark.filterwarnings("ignore::torchdyn_uq.UQWarning")


@pytest.mark.parametrize("path", FIXTURES, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_files_of_every_format_still_open(path):
    np.testing.assert_allclose(behaviour(uq.load(path)), np.load(path.with_suffix(".npy")), rtol=1e-4, atol=1e-4)


def test_a_new_process_gives_identical_samples(tmp_path):
    expected = {}
    for name in [*MODELS, *OTHERS]:
        (model := fitted(name)).save(tmp_path / name)
        expected[name] = behaviour(model)
    assert {path.stem for path in FIXTURES} == set(expected)
    script = (
        "import sys, pathlib, numpy, torchdyn_uq as uq; from tests.make_fixtures import behaviour\n"
        "for path in list(pathlib.Path(sys.argv[1]).iterdir()): numpy.save(path, behaviour(uq.load(path)))"
    )
    subprocess.run([sys.executable, "-W", "ignore", "-c", script, tmp_path], check=True, cwd=Path(__file__).parents[1])
    for name, values in expected.items():
        np.testing.assert_array_equal(np.load(tmp_path / f"{name}.npy"), values, name)


@pytest.mark.parametrize(
    ("role", "part", "make"),
    [
        ("kernel", lambda: gpytorch.kernels.ScaleKernel(gpytorch.kernels.RQKernel()), quick_gp),
        ("feature_map", lambda: torch.nn.Linear(3, 2), quick_gp),
        ("trend", lambda: torch.sin, quick_gp),
        ("dictionary", lambda: torch.nn.Sequential(torch.nn.Linear(3, 2), torch.nn.Tanh()), uq.EDMD),
    ],
)
def test_a_users_own_part_is_passed_to_load(role, part, make, tmp_path):
    (model := make(**{role: part()}).fit(DATA)).save(tmp_path / "model")
    with pytest.raises(uq.InputError, match=rf"load\(path, {role}="):
        uq.load(tmp_path / "model")
    np.testing.assert_array_equal(behaviour(uq.load(tmp_path / "model", **{role: part()})), behaviour(model))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lambda: FIXTURES[0].read_bytes()[:-9], "truncated"),
        (lambda: pickle.dumps([1, 2, 3]), "pickle"),
        (lambda: safetensors.torch.save({"w": torch.ones(1)}), "not a torchdyn_uq model"),
        (lambda: safetensors.torch.save({}, {"torchdyn_uq": "9", "format_version": "99"}), "newer"),
        (lambda: FIXTURES[0].read_bytes().replace(b"Layout", b"system"), "damaged"),
    ],
)
def test_other_files_get_a_clear_error(content, message, tmp_path):
    (tmp_path / "model").write_bytes(content())
    with pytest.raises(uq.InputError, match=message):
        uq.load(tmp_path / "model")


def test_an_interrupted_write_leaves_the_old_file(tmp_path):
    def interrupted():
        with atomic(tmp_path / "file") as temporary:
            temporary.write_text("ne")
            raise KeyboardInterrupt

    (tmp_path / "file").write_text("old")
    with pytest.raises(KeyboardInterrupt):
        interrupted()
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
