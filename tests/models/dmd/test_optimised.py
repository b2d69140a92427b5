import numpy as np
import pandas as pd
import pyro
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from pydmd import BOPDMD
from scipy.optimize import least_squares

import torchdyn_uq as uq
from experiments.spectra import RATES, waves
from tests.helpers import autoregression
from torchdyn_uq.inference.potential import Potential
from torchdyn_uq.inference.variational import NaturalGradient
from torchdyn_uq.support.random import RandomSource

TIME = np.arange(150.0)
TURN = np.array([[np.cos(0.3), np.sin(0.3)], [-np.sin(0.3), np.cos(0.3)]])


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def ringing(time=TIME):
    return 2 * np.exp(-0.01 * time) * np.cos(0.5 * time + 1)


def rates_of(table):
    return (table["growth_rate"] + 2j * np.pi * table["frequency"]).to_numpy()


def test_estimates_and_intervals_are_those_of_nonlinear_least_squares():
    y = ringing() + 0.2 * noise(150)
    best = least_squares(
        lambda p: p[0] * np.exp(p[1] * TIME) * np.cos(2 * np.pi * p[2] * TIME + p[3]) - y, [2, 0, 0.08, 1]
    )
    sd = np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac)) * 2 * best.cost / 146)
    (row,) = uq.OptDMD().fit(y).spectrum().to_dict("records")
    for k, name in enumerate(["amplitude", "growth_rate", "frequency"]):
        assert row[name] == pytest.approx(best.x[k], abs=0.15 * sd[k])
        assert row[f"{name}_upper"] - row[f"{name}_lower"] == pytest.approx(2 * 1.976 * sd[k], rel=0.05)


def test_a_forecast_has_the_spread_of_the_delta_method():
    def curve(p, time):
        return p[0] * np.exp(p[1] * time) * np.cos(p[2] * time + p[3])

    y, later = ringing(TIME[:40]) + 0.2 * noise(40), np.arange(40.0, 140)
    best = least_squares(lambda p: curve(p, TIME[:40]) - y, [2, 0, 0.5, 1])
    slopes = np.stack([(curve(best.x + 1e-7 * e, later) - curve(best.x, later)) / 1e-7 for e in np.eye(4)], 1)
    leverage = np.einsum("ti,ij,tj->t", slopes, np.linalg.inv(best.jac.T @ best.jac), slopes)
    forecast = uq.OptDMD(calibrate=False).fit(y).forecast(100, num_samples=4000)
    np.testing.assert_allclose(forecast.mean[:, 0], curve(best.x, later), atol=0.02)
    np.testing.assert_allclose(forecast.std[:, 0], np.sqrt((1 + leverage) * 2 * best.cost / 36), rtol=0.06)
    np.testing.assert_allclose(forecast.samples.std(0), forecast.std, rtol=0.06)


@pytest.mark.filterwarnings("ignore:Initial trial:UserWarning", "ignore:Casting complex")
def test_it_agrees_with_pydmd():
    y = waves(128, 64, 0)
    theirs = BOPDMD(svd_rank=6).fit(y.T, 0.1 * np.arange(128))
    model = uq.OptDMD(6).fit(y, dt=0.1)
    np.testing.assert_allclose(
        rates_of(model.spectrum()), sorted(theirs.eigs[theirs.eigs.imag > 0], key=np.imag), atol=1e-3
    )
    np.testing.assert_allclose(model.reconstruct(), theirs.reconstructed_data.real.T, atol=0.1)


def test_intervals_cover_at_uneven_stamps():
    inside = []
    for seed in range(25):
        times = np.sort(np.random.default_rng(seed).uniform(0, 150, 120))
        y = pd.Series(ringing(times) + 0.2 * noise(120, seed=seed), pd.Index(times, name="time"))
        (row,) = uq.OptDMD(calibrate=False).fit(y).spectrum(0.8).to_dict("records")
        truth = {"growth_rate": -0.01, "frequency": 0.25 / np.pi}
        inside += [row[f"{name}_lower"] < value < row[f"{name}_upper"] for name, value in truth.items()]
    assert 0.65 < np.mean(inside) < 0.95
    model, later = uq.OptDMD().fit(y), np.array([150.3, 157.1, 190.0])
    np.testing.assert_allclose(model.forecast_at(later).mean[:, 0], ringing(later), atol=0.1)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.floats(0.1, 1.4), st.floats(1.6, 3.0), st.floats(-0.05, 0.02), st.integers(-8, 8), st.integers(1, 4))
def test_exact_modes_are_found_in_any_units(slow, fast, growth, power, columns):
    rates = np.array([1j * slow + growth, 1j * fast])
    y = (np.exp(TIME[:70, None] * rates) @ (noise(2, columns) + 1j)).real * 10.0**power
    model = uq.OptDMD(calibrate=False).fit(y[:60])
    np.testing.assert_allclose(rates_of(model.spectrum()), rates, atol=1e-7)
    np.testing.assert_allclose(model.forecast(10).mean, y[60:], atol=1e-5 * 10.0**power)


def test_complex_data_keeps_the_signs_of_its_frequencies():
    rates, shapes = np.array([-0.5j, -0.005 + 0.2j]), noise(2, 5) + 1j * noise(2, 5, seed=1)
    clean = np.exp(TIME[:, None] * rates) @ shapes
    model = uq.OptDMD().fit((clean + 0.1 * noise(150, 5, seed=2) + 0.1j * noise(150, 5, seed=3))[:140])
    np.testing.assert_allclose(rates_of(model.spectrum()), rates, atol=1e-3)
    np.testing.assert_allclose(model.spectrum()["amplitude"], np.linalg.norm(shapes, axis=1), rtol=0.03)
    np.testing.assert_allclose(model.reconstruct(), clean[:140], atol=0.1)
    np.testing.assert_allclose(model.forecast(10).mean, clean[140:], atol=0.1)


def test_runs_share_their_modes_and_a_history_gives_its_own_amplitudes():
    def run(start, rows):
        return autoregression(rows, 0, operator=0.98 * TURN) @ np.array([[start[0], start[1]], [-start[1], start[0]]])

    model = uq.OptDMD().fit([run(noise(2, seed=k), 30) + 0.05 * noise(30, 2, seed=k) for k in range(4)])
    np.testing.assert_allclose(rates_of(model.spectrum()), [np.log(0.98) + 0.3j], atol=2e-3)
    new = run([1.0, -2.0], 30)
    history = new[:20] + 0.05 * noise(20, 2, seed=9)
    history[5:, 1] = history[-3:] = np.nan
    forecast = model.forecast(10, history)
    assert (np.abs(forecast.mean.numpy() - new[20:]) < 3 * forecast.std.numpy()).all()
    assert forecast.std.max() < 0.12
    assert np.abs(model.denoise(history).mean.numpy() - new[:20]).max() < 0.1


def test_stable_lets_no_mode_grow():
    y = np.sin(0.3 * TIME) + 0.3 * noise(150, seed=3)
    assert uq.OptDMD().fit(y).sample_eigenvalues(500).abs().max() > 1
    assert uq.OptDMD(stable=True).fit(y).sample_eigenvalues(500).abs().max() <= 1 + 1e-15
    with pytest.warns(uq.UQWarning, match="stable=True forbids"):
        uq.OptDMD(2, stable=True).fit(np.exp(0.02 * TIME) * y)


@pytest.mark.parametrize("rank", ["auto", 2])
def test_process_noise_is_warned_of(rank):
    with pytest.warns(uq.UQWarning, match="process noise"):
        uq.OptDMD(rank, calibrate=False).fit(autoregression(150, operator=0.97 * TURN) + 0.1 * noise(150, 2, seed=1))


def test_a_constant_column_is_no_sign_of_process_noise():
    y = np.c_[np.sin(0.3 * TIME), np.cos(0.3 * TIME)] + 0.1 * noise(150, 2)
    assert len(uq.OptDMD().fit(np.c_[y, np.full(150, 5.0)]).spectrum()) == 2


def test_modes_that_are_only_noise_are_warned_of():
    with pytest.warns(uq.UQWarning, match="No mode stands out"):
        uq.OptDMD().fit(noise(100, 3))
    with pytest.warns(uq.UQWarning, match="2 of the 4 modes"):
        uq.OptDMD(4).fit(ringing() + 0.2 * noise(150))
    with pytest.warns(uq.UQWarning, match="above the data's rank"):
        uq.OptDMD(4).fit(ringing())


def test_bad_input_is_refused():
    with pytest.raises(uq.InputError, match="no controls"):
        uq.OptDMD().fit(ringing(), controls=noise(150))
    with pytest.raises(uq.InputError, match="Too few rows"):
        uq.OptDMD(6).fit(ringing()[:10])


def test_the_pyro_model_has_the_fits_posterior():
    model = uq.OptDMD().fit(ringing(TIME[:128, None] + [0, 2]) + 0.2 * noise(128, 2))
    cpu = torch.device("cpu")
    centre = {
        name: site["fn"].mean for name, site in pyro.poutine.trace(model.model).get_trace().iter_stochastic_nodes()
    }
    potential, rng = Potential(model.model, centre, cpu), RandomSource(0, cpu)
    gaussian = NaturalGradient().fit(potential, 200, rng).gaussian
    found = potential.sites(gaussian.points(rng.normal((2000, len(gaussian.mean)))))["growth_rate"][:, 0]
    expected = model.sample_eigenvalues(2000)[:, 0].abs().log()
    assert abs(found.mean() - expected.mean()) < 0.2 * expected.std()
    assert 0.9 < found.std() / expected.std() < 1.1


def test_it_is_saved_updated_and_drawn(tmp_path):
    y = waves(128, 64, 0)
    model = uq.OptDMD().fit(y[:100], dt=0.1)
    model.save(tmp_path / "model.safetensors")
    again = uq.load(tmp_path / "model.safetensors")
    assert again.spectrum().equals(model.spectrum())
    assert torch.equal(again.forecast(3).samples, model.forecast(3).samples)
    widths = [np.ptp(each.spectrum().iloc[0, 1:3]) for each in (model, again.update(y[100:]))]
    assert widths[1] < 0.9 * widths[0]
    f = model.sample_dynamics(200)
    np.testing.assert_allclose(f.observe(f(f.start())).mean(0), model.forecast(1).mean, atol=2e-3)
    np.testing.assert_allclose(model.frequencies.unique()[3:], RATES.imag / (2 * np.pi), atol=0.005)
    assert len(model.plot_spectrum().axes) == 2
    assert "P(stable) = 1.00" in model.plot_eigenvalues().axes[0].get_title()
