"""The spectrum of the whole family, and the warnings of a regression that the rows cannot support."""

import numpy as np
import pytest

import torchdyn_uq as uq
from experiments.spectra import RATES, waves
from tests.helpers import OPERATOR, autoregression, rig


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


@pytest.mark.parametrize(
    ("model", "offset"),
    [
        (uq.DMD(), 0),
        (uq.DMD(intercept=True), 5),
        (uq.HODMD(3), 0),
        (uq.BayesianDMD(intercept=True), 5),
        (uq.OptDMD(), 0),
    ],
    ids=str,
)
def test_each_model_tabulates_the_same_modes(model, offset):
    table = model.fit(waves(128, 64, 0, noise=0) + offset, dt=0.1).spectrum()
    expected = np.c_[RATES.imag / (2 * np.pi), RATES.real, 64**0.5 * np.array([1, 0.8, 0.6])]
    np.testing.assert_allclose(table[["frequency", "growth_rate", "amplitude"]], expected, rtol=1e-4)
    assert ("frequency_lower" in table) == (not isinstance(model, uq.DMD))


def test_bayesian_intervals_cover_the_eigenvalues():
    true = np.log(np.linalg.eigvals(OPERATOR).astype(complex))
    true = np.array(sorted(true[true.imag >= 0], key=np.imag))
    inside = []
    for seed in range(30):
        table = uq.BayesianDMD(calibrate=False).fit(autoregression(200, seed=seed)).spectrum(0.8)
        inside += [*(table["growth_rate_lower"] < true.real) & (true.real < table["growth_rate_upper"])]
    assert 0.68 < np.mean(inside) < 0.92


def test_plain_dmd_tells_sensor_noise_from_process_noise():
    y = autoregression(400)
    uq.DMD().fit(y)
    with pytest.warns(uq.UQWarning, match="Noise in the snapshots.*OptDMD"):
        uq.DMD(6).fit(waves(128, 64, 0))
    uq.DMD(6).fit(waves(128, 64, 0, noise=0.003))


@pytest.mark.parametrize("columns", [40, 200])
def test_a_rank_that_fits_any_rows_is_warned_of_and_still_covers(columns):
    y = waves(128, columns, 0)[:33]
    with pytest.warns(uq.UQWarning, match="A rank of 29"):
        scores = uq.score(uq.DMD(None).fit(y[:30]).forecast(3), y[30:])
    assert scores["coverage"] > 0.85
    assert scores["interval_length"] < 5 * y.std()
    with pytest.warns(uq.UQWarning, match="A rank of 29"):
        uq.BayesianDMD(None, calibrate=False).fit(y[:30])


@pytest.mark.parametrize("seed", range(4))
def test_many_delays_on_few_rows_give_useful_intervals(seed):
    y = np.sin(0.7 * np.arange(60)) + 0.5 * np.sin(1.9 * np.arange(60)) + 0.05 * noise(60, seed=seed)
    scores = uq.score(uq.HODMD(12).fit(y[:40]).forecast(20), y[40:])
    assert scores["coverage"] >= 0.8
    assert scores["interval_length"] < 2


@pytest.mark.parametrize("kind", [uq.DMD, uq.EDMD, uq.BayesianDMD])
def test_a_control_that_was_never_free_is_warned_of(kind):
    y = autoregression(100)
    kind().fit(y, controls=noise(100, seed=1))
    with pytest.warns(uq.UQWarning, match="control 1 never moved"):
        kind().fit(y, controls=np.c_[noise(100, seed=1), np.zeros(100)])
    with pytest.warns(uq.UQWarning, match="only followed the state|act on their own row") as seen:
        kind().fit(y, controls=y[:, 0] - 2 * y[:, 2])
    assert "only followed the state" in str(seen[-1].message)


def test_delays_of_the_state_without_those_of_its_input_are_warned_of():
    late, prompt = rig(300, dead=1), rig(300, dead=0, noise=0)
    with pytest.warns(uq.UQWarning, match="control_lags=3"):
        uq.HODMD(3).fit(late[0], controls=late[1])
    uq.HODMD(3, control_lags=3).fit(late[0], controls=late[1])
    uq.HODMD(3).fit(prompt[0], controls=prompt[1])


def test_wide_data_with_an_intercept_is_calibrated():
    y = waves(128, 300, 0, noise=0.01) + 100
    assert uq.score(uq.DMD(6, intercept=True).fit(y[:120]).forecast(8), y[120:])["coverage"] > 0.9
