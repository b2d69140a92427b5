import numpy as np
import pytest
import torch
import xarray
from PIL import Image

import torchdyn_uq as uq
from torchdyn_uq.cli import main
from torchdyn_uq.data.inputs import as_trajectories
from torchdyn_uq.linear.completion import impute_gaps

from .test_operators import plain_torch

pytestmark = pytest.mark.filterwarnings("ignore::torchdyn_uq.UQWarning")


def drifting(rows, shape, seed=0):
    """(time, y, x): a random field that is carried round a torus, and hardly fades."""
    y = [np.random.default_rng(seed).normal(size=shape)]
    for _ in range(rows - 1):
        y.append(0.97 * np.roll(y[-1], 1, 1) + 0.03 * np.roll(y[-1], 1, 0))
    return np.array(y)


@pytest.fixture(scope="module")
def sea():
    return uq.FieldForecaster(radius=1).fit(uq.Dataset(drifting(30, (8, 9))))


def test_the_stencil_and_the_edges_are_found_and_run_on_a_larger_ring():
    y, larger = (uq.systems.lorenz96(rows, 0.05, sites=sites) for rows, sites in ((140, 12), (40, 30)))
    model = uq.FieldForecaster().fit(y[:120])
    assert model.choices["radius"] >= 2
    assert uq.score(model.forecast(20), y[120:])["rmse"] < 0.05
    fast = model.forecast(20, larger[:20])
    assert uq.score(fast, larger[20:])["rmse"] < 0.1
    with plain_torch():
        torch.testing.assert_close(model.forecast(20, larger[:20]).plug_in, fast.plug_in)


def test_one_bad_site_does_not_reset_the_field(sea):
    y = drifting(14, (20, 20), seed=1)
    y[9, 3, 3] = 1e3
    errors = (sea.forecast(4, y[:10]).mean[-1] - torch.tensor(y[13])).abs()
    assert errors[10:, 10:].max() < 0.05
    assert errors.max() < 20


def test_a_long_run_stays_bounded(sea):
    assert sea.forecast(1000, num_samples=3).samples.abs().max() < 10


@pytest.mark.parametrize(
    "make",
    [
        lambda: uq.FieldForecaster(radius=1, periodic=False),
        lambda: uq.DMD(2),
        lambda: uq.PODForecaster(uq.DMD(intercept=True), 2),
    ],
)
def test_land_stays_masked_and_gaps_are_filled(make, rng):
    rows, columns = np.mgrid[:6, :8]
    y = np.sin(0.4 * np.arange(55)[:, None, None] - np.pi / 4 * columns + 0.5 * rows)
    y[:, 2:4, 3] = np.nan
    seen = np.where(rng.uniform(size=y.shape) < 0.01, np.nan, y + 1e-3 * rng.normal(size=y.shape))
    np.testing.assert_allclose(make().fit(uq.Dataset(seen[:50])).forecast(5).mean, y[50:], atol=0.1)


def test_maps_an_animation_and_netcdf(sea, tmp_path):
    sea.save(tmp_path / "model")
    out, plot = tmp_path / "a.nc", tmp_path / "a.gif"
    assert main(["forecast", str(tmp_path / "model"), "--steps=3", f"--out={out}", f"--plot={plot}"]) == 0
    with xarray.open_dataset(out) as written, Image.open(plot) as animation:
        np.testing.assert_allclose(written["mean"], sea.forecast(3).mean)
        assert animation.n_frames == 3
    assert sum(len(ax.images) for ax in uq.plots.maps(sea.forecast(1), drifting(31, (8, 9))[30:]).axes) == 3


def test_scattered_gaps_are_filled_better_than_by_interpolation(rng):
    y = np.sin(0.4 * np.arange(50)[:, None] - 0.3 * np.arange(48))
    seen = np.where(rng.uniform(size=y.shape) < 0.03, np.nan, y + 1e-3 * rng.normal(size=y.shape))
    np.testing.assert_allclose(impute_gaps(as_trajectories(seen)[0]).states, y, atol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("gaps", [0, 0.1])
def test_a_slow_rule_is_learned_through_noise_that_is_larger_than_its_steps(rng, gaps):
    spectrum = rng.normal(size=25) + 1j * rng.normal(size=25)
    waves = np.arange(25)
    turn = np.exp(-0.05j * np.sin(2 * np.pi * waves / 48))  # carried round the ring by central differences
    y = np.fft.irfft(spectrum * turn ** np.arange(360)[:, None])
    y /= y.std()
    seen = np.where(rng.uniform(size=(300, 48)) < gaps, np.nan, y[:300] + 0.1 * rng.normal(size=(300, 48)))
    model = uq.FieldForecaster(radius=1, periodic=True, target="flow").fit(seen)
    assert uq.score(model.forecast(60, num_samples=40), y[300:])["rmse"] < 0.06
