import dask.array as da
import distributed
import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
import zarr

import torchdyn_uq as uq
from experiments.spectra import waves
from torchdyn_uq.data import blocks

Y = waves(128, 600, 0, noise=0.02).reshape(128, 20, 30)
CHUNKS = (50, 7, 30)


@pytest.fixture(autouse=True)
def all_arrays_are_large(monkeypatch):
    monkeypatch.setattr(blocks, "LARGE_VALUES", 1000)
    monkeypatch.setattr(blocks, "PIECE_VALUES", 4000)


def in_blocks(y=Y, **more):
    return uq.Dataset(da.from_array(y, CHUNKS), **more)


@pytest.mark.parametrize(
    "make",
    [
        lambda: uq.DMD(6),
        uq.DMD,
        lambda: uq.DMD(6, intercept=True),
        lambda: uq.HODMD(2, rank=6),
        uq.OptDMD,
        uq.BayesianDMD,
    ],
)
def test_a_fit_in_blocks_agrees_with_one_in_memory(make):
    whole, streamed = make().fit(uq.Dataset(Y[:120])), make().fit(in_blocks(Y[:120]))
    assert streamed.choices["POD rank"] == 6
    np.testing.assert_allclose(streamed.spectrum(), whole.spectrum(), rtol=0.02, atol=2e-5)
    expected, forecast = whole.forecast(8), streamed.forecast(8)
    np.testing.assert_allclose(forecast.plug_in, expected.plug_in, atol=2e-3)
    np.testing.assert_allclose(forecast.std.mean(), expected.std.mean(), rtol=0.1)
    if hasattr(whole, "reconstruct") and not getattr(whole, "intercept", False):
        np.testing.assert_allclose(streamed.reconstruct(), whole.reconstruct(), atol=0.015)  # the noise of a value


def test_the_basis_is_that_of_the_dense_svd():
    streamed, dense = uq.PODForecaster(uq.DMD(), 6).fit(in_blocks(Y + 1e4)).pod, uq.POD(6).fit(uq.Dataset(Y + 1e4))
    np.testing.assert_allclose(streamed.variances, dense.variances, rtol=1e-6)
    np.testing.assert_allclose((streamed.basis @ dense.basis.mT).abs(), np.eye(6), atol=1e-4)
    np.testing.assert_allclose(streamed.residual_variances, dense.residual_variances * 128 / 122, rtol=1e-2)


@pytest.mark.parametrize("name", ["waves.zarr", "waves.nc", "plain.zarr"])
def test_a_large_file_stays_on_disk_with_its_mask_and_its_dates(name, tmp_path):
    y = Y.astype("f4")
    y[:, :3, :5] = y[40] = np.nan
    labelled = xr.Dataset({"u": (("time", "y", "x"), y)}, {"time": pd.date_range("2020-01-01", periods=128)})
    labelled = labelled.drop_isel(time=[60, 61])
    if name == "plain.zarr":
        zarr.save_array(str(tmp_path / name), y)
    elif name == "waves.zarr":
        labelled.chunk(time=50).to_zarr(tmp_path / name, consolidated=False)
    else:
        labelled.to_netcdf(tmp_path / name, engine="h5netcdf")
    data = uq.read(tmp_path / name)
    assert isinstance(data.y, da.Array)
    uq.OptDMD().fit(data).save(tmp_path / "model.safetensors")
    forecast = uq.load(tmp_path / "model.safetensors").forecast(2)
    assert forecast.time[0] == (128 if name == "plain.zarr" else pd.Timestamp("2020-05-08"))
    np.testing.assert_allclose(forecast.plug_in, uq.OptDMD().fit(uq.Dataset(y)).forecast(2).mean, atol=2e-3)


def test_the_same_passes_run_on_a_cluster():
    alone = uq.DMD(6).fit(in_blocks())
    local = {"n_workers": 2, "threads_per_worker": 1, "processes": False, "dashboard_address": None}
    with (
        distributed.LocalCluster(**local) as cluster,
        distributed.Client(cluster),
        distributed.get_task_stream() as tasks,
    ):
        shared = uq.DMD(6).fit(in_blocks())
    assert len({task["worker"] for task in tasks.data}) == 2
    torch.testing.assert_close(shared.eigenvalues, alone.eigenvalues)


def test_controls_and_several_runs_are_kept():
    u = np.random.default_rng(0).normal(size=128)
    state = np.array([0.0, *[sum(0.8 ** (t - k) * u[k] for k in range(t + 1)) for t in range(127)]])
    y = da.from_array(state[:, None] * np.linspace(1, 2, 300), 64)
    model = uq.DMD(1).fit([y[:64], y[64:]], controls=[u[:64], u[64:]])
    np.testing.assert_allclose(model.control_matrix[:, 0], np.linspace(1, 2, 300), rtol=1e-6)


def test_what_cannot_be_streamed_is_said(monkeypatch):
    y = Y.copy()
    y[5, 5, 5] = np.nan
    with pytest.warns(uq.UQWarning, match="take each column's mean"):
        uq.DMD(6).fit(in_blocks(y))
    y[5, 5, 5] = np.inf
    with pytest.raises(uq.InputError, match="infinite"):
        uq.DMD(6).fit(in_blocks(y))
    with pytest.raises(uq.InputError, match="a count or 'auto'"):
        uq.DMD(0.9).fit(in_blocks())
    monkeypatch.setenv("TORCHDYN_UQ_MAX_GB", "0.001")
    with pytest.raises(uq.MemoryLimitError, match="in blocks"):
        uq.AR1().fit(in_blocks())
