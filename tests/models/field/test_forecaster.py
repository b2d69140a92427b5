import numpy as np
import pytest
import torch
import xarray
from PIL import Image
from scipy import signal

import torchdyn_uq as uq
from tests.helpers import plain_torch, white_noise
from torchdyn_uq.cli import main
from torchdyn_uq.data.grids import conserved_channels, on_grid
from torchdyn_uq.data.inputs import as_trajectories
from torchdyn_uq.data.resolution import interpolation
from torchdyn_uq.linear.completion import impute_gaps
from torchdyn_uq.transforms.coarsening import Coarser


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


def waves(rows, sites, periodic=True, speed=0.01):
    """(time, site) a smooth pattern that moves along a line of length 1, and round it if it is `periodic`."""
    rng = np.random.default_rng(0)
    numbers = np.arange(1, 6) * (1.0 if periodic else 0.83)
    places = (np.arange(sites) + 0.5) / sites - speed * np.arange(rows)[:, None]
    return np.sin(2 * np.pi * (places[..., None] * numbers + rng.uniform(size=5))) @ (1 / numbers)


@pytest.mark.parametrize(("coarse", "fine"), [(12, 50), (13, 64), (16, 32)])
def test_a_ring_is_interpolated_as_scipy_does(coarse, fine, rng):
    z = rng.normal(size=coarse)
    np.testing.assert_allclose(
        interpolation(coarse, fine, True) @ torch.tensor(z), signal.resample(z, fine), atol=1e-12
    )


@pytest.mark.parametrize("periodic", [True, False])
@pytest.mark.parametrize("noise", [0, 0.3])
def test_a_fine_grid_is_coarsened_without_loss(periodic, noise, rng):
    y = waves(60, 400, periodic)
    seen = np.where(rng.uniform(size=y.shape) < 0.05, np.nan, y + noise * rng.normal(size=y.shape))
    seen[7, 100:300] = np.nan
    data = on_grid(as_trajectories(seen)[0], None)
    grids = Coarser.for_field(data).grids
    assert grids.coarse[0] < 30
    assert grids.periodic == (periodic,)
    coarse = grids.of(data).states
    assert 0.4 < coarse[7].isnan().double().mean() < 0.6
    assert (grids.refine(coarse[8:]) - torch.tensor(y[8:])).std() < 0.02 + noise / 4
    assert float(grids.residual_sd(data)) == pytest.approx(noise, abs=0.03)


def test_a_rough_field_keeps_its_grid(rng):
    texture = 0.3 * rng.normal(size=200)
    carried = np.array([np.roll(texture, t) for t in range(50)]) + waves(50, 200)
    for y in (uq.systems.lorenz96(100, 0.05), rng.normal(size=(50, 200)), np.ones((50, 200)), carried):
        assert Coarser.for_field(on_grid(as_trajectories(y)[0], None)) is None


@pytest.fixture(scope="module")
def fine():
    return uq.FieldForecaster(target="increment", measurement_noise=0).fit(waves(60, 300))


def test_a_fine_field_is_forecast_on_its_own_grid_and_on_a_longer_one(fine, tmp_path):
    y = waves(80, 300)
    assert fine.choices["grid"] == (300,)
    assert fine.choices["resolution"][0] < 30
    assert uq.score(fine.forecast(20), y[60:])["rmse"] < 0.03
    twice = np.tile(y, 2)
    assert uq.score(fine.forecast(20, twice[:60]), twice[60:])["rmse"] < 0.03
    np.testing.assert_allclose(fine.sample_dynamics(2)(torch.tensor(y[60:61]))[0], y[61:62], atol=0.02)
    fine.save(tmp_path / "model")
    torch.testing.assert_close(uq.load(tmp_path / "model").forecast(3).samples, fine.forecast(3).samples)


def test_a_long_run_keeps_its_mean_and_grows_no_short_waves(fine):
    last = fine.forecast(600, num_samples=4).samples[:, -1]
    assert last.mean(1).abs().max() < 0.01
    power = torch.fft.rfft(last).abs().square().mean(0)
    assert power[6:].sum() < 0.02 * power.sum()


@pytest.mark.slow
def test_each_axis_has_its_own_resolution_and_edges():
    numbers, places = np.arange(1, 8), (np.arange(60) + 0.5) / 60
    heat = np.exp(-0.002 * np.arange(50)[:, None] * numbers**2) @ np.cos(np.pi * numbers[:, None] * places)
    y = waves(50, 80)[:, :, None] + heat[:, None]  # it moves round one axis, and diffuses between the other's walls
    model = uq.FieldForecaster(target="flow", measurement_noise=0, calibrate=False).fit(uq.Dataset(y[:45]))
    assert model.transition.grids.periodic == (True, False)
    assert max(model.choices["resolution"]) < 30
    errors = model.forecast(5, num_samples=10).mean.numpy() - y[45:]
    assert errors.std() < 0.3 * np.std(y[45:] - y[44])


def test_only_a_mean_that_holds_is_conserved(rng):
    y = np.stack([waves(100, 40), waves(100, 40, periodic=False), waves(100, 40) + 0.001 * np.arange(100)[:, None]], 2)
    for noise in (0, 0.02):
        data = as_trajectories((y + noise * rng.normal(size=y.shape)).reshape(100, -1))[0]
        assert conserved_channels(data, 3).tolist() == [True, False, False]


@pytest.mark.parametrize(
    ("settings", "message"),
    [({"resolution": 500}, "up to the grid"), ({"resolution": (4, 4)}, "each axis"), ({"resolution": "x"}, "auto")],
)
def test_a_wrong_resolution_is_named(settings, message):
    with pytest.raises(uq.InputError, match=message):
        uq.FieldForecaster(**settings).fit(waves(20, 100))


@pytest.mark.parametrize("residue", [0, 1e-10j])
def test_quiet_sites_and_an_imaginary_residue_do_no_harm(residue):
    x, t = np.linspace(-10, 10, 48, endpoint=False), 0.1 * np.arange(70)[:, None]
    y = np.exp(-((x + 3 - 0.5 * t) ** 2) / 2) + residue * white_noise(70, 48)
    forecast = uq.FieldForecaster(radius=3, periodic=True).fit(y[:55]).forecast(15)
    assert np.abs(forecast.mean.numpy() - y[55:]).max() < 0.02
    assert forecast.reliable_steps() == forecast.useful_steps() == 15


def test_a_field_in_three_dimensions():
    start = np.random.default_rng(0).normal(size=(5, 6, 7))
    y = [start]
    for _ in range(14):
        y.append(0.5 * y[-1] + 0.25 * np.roll(y[-1], 1, 0) + 0.15 * np.roll(y[-1], -1, 1) + 0.1 * np.roll(y[-1], 1, 2))
    y = np.array(y)
    settings = {"radius": 1, "periodic": True, "target": "increment", "measurement_noise": 0, "calibrate": False}
    forecast = uq.FieldForecaster(grid=(5, 6, 7), **settings).fit(uq.Dataset(y[:12])).forecast(3, num_samples=40)
    np.testing.assert_allclose(forecast.plug_in, y[12:], atol=0.02 * y[12:].std())
    assert forecast.to_xarray()["mean"].dims == ("time", "z", "y", "x")
    assert uq.plots.maps(forecast).axes[0].images[0].get_array().shape == (6, 7)
