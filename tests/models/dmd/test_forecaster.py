import numpy as np
import pydmd
import pytest
import torch
from numpy.polynomial.hermite_e import hermeval

import torchdyn_uq as uq
from experiments import lorenz96
from experiments.common import paper_scores
from tests.helpers import OPERATOR, autoregression, mixed_waves
from torchdyn_uq.linear import svd
from torchdyn_uq.models.dmd.lifts import Lift


@pytest.mark.filterwarnings("ignore:The model is unstable")
@pytest.mark.filterwarnings("ignore:One snapshot does not determine the next")
@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("AR(1)", [4.60, 0.698, 10.8, 4.63, 0.754, 12.6]),
        ("DMD", [4.51, 0.916, 20.2, 4.55, 0.935, 21.9]),
        ("HODMD", [4.24, 0.988, 39.4, 4.37, 0.993, 43.6]),
    ],
)
def test_table_2(name, expected):
    config, train, _, truth = lorenz96.load()
    scores = paper_scores(lorenz96.linear_forecasts(config, train, 900)[name], truth, [500, 900])
    assert [float(f"{value:.3g}") for value in scores.values()] == expected


@pytest.mark.filterwarnings("ignore:Noise in the snapshots")
@pytest.mark.parametrize("imaginary", [0, 1j])
@pytest.mark.parametrize("columns", [12, 150])
def test_eigenvalues_and_modes_match_pydmd(imaginary, columns, rng):
    y = mixed_waves(60, columns, 0.05, rng) + imaginary * mixed_waves(60, columns, 0.05, rng)
    model, peer = uq.DMD(4).fit(y), pydmd.DMD(svd_rank=4, exact=True).fit(y.T)
    order = np.abs(model.eigenvalues.numpy()[:, None] - peer.eigs).argmin(1)
    np.testing.assert_allclose(model.eigenvalues, peer.eigs[order], atol=1e-10)
    ours, theirs = model.modes.numpy(), peer.modes[:, order]
    np.testing.assert_allclose(ours / ours[0], theirs / theirs[0], atol=1e-8)
    forecast = model.forecast(3)
    assert forecast.samples.is_complex() == bool(imaginary)
    np.testing.assert_allclose(
        forecast.mean,
        [theirs @ (peer.eigs[order] ** k * (np.linalg.pinv(theirs) @ y[-1])) for k in (1, 2, 3)],
        atol=0.1,
    )


@pytest.mark.parametrize("noise", [0.1, 1e-9])
def test_the_wide_path_equals_the_plain_svd(noise, monkeypatch, rng):
    y = torch.tensor(mixed_waves(30, 600, noise, rng))
    monkeypatch.setattr(svd, "WIDE_VALUES", 0)
    np.testing.assert_allclose(svd.decompose(y, 6).values, np.linalg.svd(y)[1][:6], rtol=1e-5)


def test_lemma_2_matches_its_formula_and_monte_carlo():
    y = autoregression(200)
    forecast = uq.DMD(calibrate=False).fit(y).forecast(8, num_samples=40000)
    a = np.linalg.lstsq(y[:-1], y[1:])[0].T
    errors = y[1:] - y[:-1] @ a.T
    powers = [np.linalg.matrix_power(a, k) for k in range(9)]
    covariance = sum(power @ errors.T @ errors @ power.T for power in powers[:8]) / 196
    np.testing.assert_allclose(forecast.mean[-1], powers[8] @ y[-1])
    np.testing.assert_allclose(forecast.std[-1] ** 2, covariance.diagonal())
    np.testing.assert_allclose(np.cov(forecast.samples[:, -1].T), covariance, atol=0.03 * covariance.max())


@pytest.mark.parametrize("model", [uq.DMD(), uq.BayesianDMD(), uq.PODForecaster(uq.HODMD(2, rank=4), 4)])
def test_truncation_counts_as_uncertainty(model, rng):
    y = mixed_waves(140, 400, 0.3, rng)
    forecast = model.fit(y[:120]).forecast(20)
    assert 0.93 < uq.score(forecast, y[120:])["coverage"] < 0.975
    assert uq.score(forecast, y[120:])["rmse"] < 0.35
    np.testing.assert_allclose(forecast.samples.std(0).mean(), forecast.std.mean(), rtol=0.03)


def test_spectrum_in_time_units_and_reconstruction():
    time = 0.1 * np.arange(50)
    y = np.exp(-0.2 * time)[:, None] * np.column_stack([np.cos(np.pi * time), np.sin(np.pi * time)])
    model = uq.DMD().fit(y, dt=0.1)
    np.testing.assert_allclose(sorted(model.frequencies), [-0.5, 0.5])
    np.testing.assert_allclose(model.growth_rates, [-0.2, -0.2])
    for method in ("first", "least_squares"):
        np.testing.assert_allclose(model.reconstruct(method), y, atol=1e-10)


@pytest.mark.parametrize("rows", range(20, 28))
@pytest.mark.parametrize("stride", [1, 3])
def test_hodmd_recovers_a_sinusoid_at_every_length(rows, stride):
    y = np.sin(0.4 * np.arange(rows + 10))
    model = uq.HODMD(lags=4, stride=stride).fit(y[:rows])
    np.testing.assert_allclose(model.forecast(10).mean[:, 0], y[rows:], atol=1e-8)
    np.testing.assert_allclose(model.reconstruct("least_squares")[:12, 0], y[3:15], atol=1e-8)


@pytest.mark.filterwarnings("ignore:The input .* leaves its training range")
@pytest.mark.parametrize("kind", [uq.DMD, uq.BayesianDMD])
def test_new_state_with_new_controls_and_an_intercept(kind, rng):
    gain, controls = rng.normal(size=(2, 3)), rng.normal(size=(3, 40, 2))
    runs = [autoregression(40, 0, drive=each @ gain + 0.5) for each in controls]
    model = kind(intercept=True).fit(runs[:2], controls=list(controls[:2]))
    forecast = model.forecast(10, runs[2][:20], controls[2, 19:])
    np.testing.assert_allclose(forecast.plug_in, runs[2][20:30], atol=1e-7)
    np.testing.assert_allclose(
        model.control_matrix if kind is uq.DMD else model.sample_posterior(1)["B"][0, :, :2], gain.T, atol=1e-7
    )


def test_awkward_operators(rng):
    with pytest.warns(uq.UQWarning, match="needs delays"):
        uq.DMD().fit(np.sin(0.3 * np.arange(80)))
    with pytest.warns(uq.UQWarning, match="above the data's rank"):
        assert len(uq.DMD(9).fit(mixed_waves(50, 20, 0, rng)).eigenvalues) == 4
    y = autoregression(12, 0, operator=np.diag([0.9, 0.0]))
    model = uq.DMD(calibrate=False).fit(y)
    np.testing.assert_allclose(model.eigenvalues, [0.9, 0], atol=1e-12)
    np.testing.assert_allclose(model.reconstruct(), y, atol=1e-12)
    with pytest.warns(uq.UQWarning, match=r"unstable: at step \d+ .* overflows at step \d+"):
        uq.DMD().fit(autoregression(60, operator=1.1 * np.eye(2))).forecast(9000)


@pytest.mark.parametrize("dictionary", ["polynomial", "hermite", lambda x: x[:, :1] ** 2])
@pytest.mark.parametrize("kind", [uq.EDMD, uq.BayesianDMD])
def test_a_closed_dictionary_is_exact(kind, dictionary, rng):
    def path(x, y, rows):
        states = [(x, y)]
        for _ in range(rows - 1):
            states.append((0.9 * states[-1][0], 0.5 * states[-1][1] + states[-1][0] ** 2))
        return np.array(states)

    model = kind(dictionary=dictionary, calibrate=False).fit([path(*rng.normal(size=2), 8) for _ in range(8)])
    np.testing.assert_allclose(model.forecast(1, path(0.7, -0.4, 1)).plug_in, path(0.7, -0.4, 2)[1:], atol=1e-3)


def test_hermite_dictionary_matches_numpy(rng):
    x = torch.tensor(rng.normal(size=(9, 1, 1)))
    z = ((x - x.mean()) / x.std(correction=0)).flatten().numpy()
    expected = np.column_stack([hermeval(z, np.eye(4)[k]) / [1, 1, 2**0.5, 6**0.5][k] for k in range(4)])
    np.testing.assert_allclose(Lift.on(x, False, "hermite", 3, 1, 0)(x), expected, atol=1e-12)


def test_several_trajectories_are_never_paired_across_their_ends():
    runs = [autoregression(10, 0) * size for size in (1, -50, 7)]
    np.testing.assert_allclose(sorted(uq.DMD().fit(runs).eigenvalues.abs()), sorted(abs(np.linalg.eigvals(OPERATOR))))
