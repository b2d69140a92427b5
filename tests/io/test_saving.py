import pickle
import subprocess
import sys
from dataclasses import replace

import gpytorch
import numpy as np
import pytest
import safetensors.torch
import torch

import torchdyn_uq as uq
from tests.helpers import FILES, MODELS, ROOT, Affine, Fixed, quick_gp
from tests.make_fixtures import DATA, MORE_MODELS, OTHERS, behaviour, fitted, moments, more_moments
from torchdyn_uq.core.escapes import EscapePolicy
from torchdyn_uq.core.policy import InflationLimits
from torchdyn_uq.support.files import atomic
from torchdyn_uq.wrappers.escapes import guard_of

FIXTURES = sorted(FILES.glob("format_*/*.safetensors"))
MORE = sorted((FILES / "more_of_format_2").glob("*.safetensors"))
LATER = sorted(FILES.glob("more_of_format_[3-9]/*.safetensors"))


@pytest.mark.parametrize("path", FIXTURES, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_files_of_every_format_still_open(path):
    model, expected = uq.load(path), np.load(path.with_suffix(".npy"))
    if not isinstance(model, uq.Forecaster):
        np.testing.assert_allclose(behaviour(model), expected, rtol=1e-4, atol=1e-4)
        return
    np.testing.assert_allclose(model.forecast(4).plug_in, expected[5], rtol=1e-6, atol=1e-6)
    with np.load(path.parents[1] / f"moments_of_{path.parent.name}.npz") as file:
        (plug_in, mean, std), (now_plug_in, now_mean, now_std) = (
            each.swapaxes(0, 1) for each in (file[path.stem], moments(model, 4000))
        )
    np.testing.assert_allclose(now_plug_in, plug_in, rtol=1e-6, atol=1e-6)
    # Five standard errors of a mean of 4,000 chains beside one of 20,000; spreads have heavier tails.
    assert (np.abs(now_mean - mean) < 5 * std * (1 / 4000 + 1 / 20000) ** 0.5).all()
    np.testing.assert_allclose(now_std, std, rtol=0.08)


@pytest.mark.parametrize("path", MORE, ids=lambda path: path.stem)
def test_the_other_classes_of_format_2_still_open(path, tmp_path):
    """The files, and the moments of 20,000 of their chains, are from the release that wrote that format."""
    uq.load(path).save(tmp_path / "again")
    model = uq.load(tmp_path / "again")
    controls = np.ones(4) if model.fit_record.layout.num_controls else None
    forecast = model.forecast(4, controls=controls, num_samples=4000)
    with np.load(path.with_name("moments.npz")) as file:
        plug_in, mean, std = file[path.stem]
    np.testing.assert_allclose(forecast.plug_in, plug_in, rtol=1e-6, atol=1e-6)
    assert (np.abs(forecast.mean.numpy() - mean) < 5 * std * (1 / 4000 + 1 / 20000) ** 0.5).all()
    np.testing.assert_allclose(forecast.std, std, rtol=0.08)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The posterior is far from Gaussian", "ignore:The shared kernel")
def test_a_new_process_gives_identical_samples(tmp_path):
    expected = {}
    for name in [*MODELS, *OTHERS]:
        (model := fitted(name)).save(tmp_path / name)
        expected[name] = behaviour(model)
        if isinstance(model, uq.Forecaster):
            forecast = model.forecast(3)
            assert torch.equal(pickle.loads(pickle.dumps(forecast)).samples, forecast.samples), name
            (fresh := MODELS[name]()).load_state_dict(model.state_dict())
            np.testing.assert_array_equal(behaviour(fresh), expected[name], name)
    assert {path.stem for path in FIXTURES} == set(expected)
    script = (
        "import sys, pathlib, numpy, torchdyn_uq as uq; from tests.make_fixtures import behaviour\n"
        "for path in list(pathlib.Path(sys.argv[1]).iterdir()): numpy.save(path, behaviour(uq.load(path)))"
    )
    subprocess.run([sys.executable, "-W", "ignore", "-c", script, tmp_path], check=True, cwd=ROOT)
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
        (lambda: safetensors.torch.save({"w": torch.ones(1)}, {"torchdyn_uq": "9", "format_version": "99"}), "newer"),
        (lambda: FIXTURES[0].read_bytes().replace(b"Layout", b"system"), "damaged"),
        (lambda: FIXTURES[-1].with_stem("dmd").read_bytes().replace(b"layout", b"system"), "damaged"),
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


def test_a_users_transition_gets_its_plain_attributes_back(tmp_path):
    (model := Fixed(Affine(0.9, 0.3, 1.5)).fit(DATA)).save(tmp_path / "model")
    loaded = uq.load(tmp_path / "model", model=Fixed(Affine(0.1)), transition=Affine(0.1))
    assert (loaded.transition.slope, loaded.transition.scale, loaded.transition.offset) == (0.9, 0.3, 1.5)
    np.testing.assert_array_equal(behaviour(loaded), behaviour(model))


def test_policy_is_saved_with_the_model(tmp_path):
    record = (model := quick_gp().fit(DATA)).fit_record
    record.calibration = replace(record.calibration, limits=InflationLimits(widest=0.123, surprising=7.0))
    guard_of(record.process).escapes = EscapePolicy(0.01, "hold", skill=3)
    model.save(tmp_path / "model")
    loaded = uq.load(tmp_path / "model").fit_record
    assert (loaded.calibration, guard_of(loaded.process).escapes) == (
        record.calibration,
        EscapePolicy(0.01, "hold", skill=3),
    )


@pytest.mark.parametrize("file", LATER, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_the_other_classes_of_later_formats_still_open(file):
    path, mean, std = more_moments(file.stem, uq.load(file, **MORE_MODELS[file.stem][1]))
    saved_path, saved_mean, saved_std = np.load(file.with_suffix(".npy"))
    np.testing.assert_allclose(path, saved_path, atol=1e-5)
    assert (np.abs(mean - saved_mean) < 0.1 * saved_std).all()
    np.testing.assert_allclose(std, saved_std, rtol=0.1)


def test_a_model_that_would_not_open_again_replaces_no_file(tmp_path):
    (model := quick_gp().fit(DATA)).save(tmp_path / "model")
    before = (tmp_path / "model").read_bytes()
    model.transition.notes["stray"] = uq.Dataset(None)  # of our class, but with no tag
    with pytest.raises(uq.InputError, match="would not open again"):
        model.save(tmp_path / "model")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [before]


def test_an_updated_gp_names_its_kernel_as_before():
    model = quick_gp(kernel="matern32", isotropic=True).fit(DATA[:18]).update(DATA[18:])
    assert (model.choices["kernel"], model.choices["isotropic"], model.choices["pairs"]) == ("matern32", True, 23)
