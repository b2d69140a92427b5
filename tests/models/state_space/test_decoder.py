"""Few states behind many sensors."""

import copy

import lightning
import numpy as np
import pytest
import torch
from gpytorch import kernels
from scipy import stats
from torch import nn

import torchdyn_uq as uq
from tests.helpers import brief_decoder_fits, cycle, sensed
from torchdyn_uq.data.inputs import as_trajectories
from torchdyn_uq.data.trajectories import Layout
from torchdyn_uq.models.state_space.decoder_candidates import DeferredDecoded
from torchdyn_uq.models.state_space.decoder_networks import ConvolutionalDecoder, NearestState
from torchdyn_uq.training import SeriesData, StateSpaceModule

QUIET = {"accelerator": "cpu", "logger": False, "enable_progress_bar": False, "enable_model_summary": False}
CLEAN, Y = sensed(cycle(260))


def error(forecast, truth):
    return float((forecast.mean - torch.as_tensor(truth)).square().mean().sqrt())


@pytest.fixture(scope="module")
def model():
    with brief_decoder_fits(steps=250):
        return uq.StateSpaceForecaster(2, dynamics="gp").fit(Y[:200])


def test_the_encoder_tells_the_two_ways_of_a_swing_apart():
    angle = 0.21 * torch.arange(300).double()
    y = torch.stack([angle.sin(), angle.sin() ** 2], 1)
    states = torch.stack([angle.sin(), angle.cos()], 1)
    found = NearestState.of(y[:200] - y.mean(0), states[:200])(y[200:] - y.mean(0))
    assert (found - states[200:]).abs().max() < 0.1


@pytest.mark.parametrize(
    ("layout", "columns"),
    [
        (Layout((5, 19)), 95),
        (Layout((9, 7, 2), masked=(0, 1)), 124),
        (Layout((30,), grid=(15,), is_complex=True), 60),
        (Layout((2, 2)), 4),
    ],
)
def test_convolutions_fill_any_grid(layout, columns):
    assert ConvolutionalDecoder(3, layout)(torch.zeros(2, 3)).shape == (2, columns)


def test_the_forecast_is_far_closer_than_one_reading_and_covers(model):
    assert model.choices["sensors"] == "a dense network"
    np.testing.assert_allclose(model.choices["measurement_noise"], 0.1, rtol=0.35)
    forecast = model.forecast(40, Y[:220])
    assert error(forecast, CLEAN[220:]) < 0.05
    assert 0.92 < uq.score(forecast, Y[220:])["coverage"] < 0.99


def test_a_history_may_have_gaps_a_corrupt_row_and_few_rows(model, rng):
    history = np.where(rng.uniform(size=(220, 20)) < 0.5, np.nan, Y[:220])
    history[-4:] = np.nan
    history[-6] = 3 * rng.normal(size=20)
    for forecast in model.forecast_many(10, [history, Y[218:220]]):
        assert error(forecast, CLEAN[220:230]) < 0.08


def test_denoising_covers_through_a_leading_gap_and_an_outage(model):
    y = Y[120:].copy()
    y[:15] = y[50:100] = np.nan
    smooth = model.denoise(y)
    lower, upper = (end.numpy() for end in smooth.interval())
    inside = (lower < CLEAN[120:]) & (CLEAN[120:] < upper)
    assert min(inside[:15].mean(), inside[50:100].mean(), inside[100:].mean()) > 0.85
    assert error(smooth, CLEAN[120:]) < 0.1


def test_an_outage_in_an_update_does_no_harm(model):
    rows = Y[200:].copy()
    rows[:45] = np.nan
    updated = copy.deepcopy(model).update(rows)
    assert error(updated.forecast(10, Y[:100]), CLEAN[100:110]) < 1.5 * error(
        model.forecast(10, Y[:100]), CLEAN[100:110]
    )


def test_a_record_that_does_not_recur_is_warned_of():
    with brief_decoder_fits(rounds=1, steps=10), pytest.warns(uq.UQWarning, match="seldom comes back"):
        uq.StateSpaceForecaster(2, dynamics="gp", calibrate=False).fit(
            sensed(np.linspace(-2, 2, 45)[:, None] ** [1, 2], noise=0.01)[1]
        )


def test_the_states_are_smoothed_and_the_dynamics_can_be_taken_in_hand(model):
    states, covariance = model.smooth(Y[200:])
    assert covariance.shape == (60, 2, 2)
    f = model.sample_dynamics(3)
    assert (f.observe(f(states[:-1])) - torch.tensor(CLEAN[201:])).square().mean().sqrt() < 0.05
    assert f.field(states).shape == (3, 60, 2)
    noise = np.sqrt(np.diag(model.matrices["R"]))
    if_states_were_known = stats.norm(f.observe(states)[0].detach(), noise).logpdf(Y[200:]).sum()
    assert if_states_were_known - 60 < model.log_likelihood(Y[200:]) < if_states_were_known


def test_a_forecast_is_differentiable_in_its_history(model):
    history = torch.tensor(Y[200:220], requires_grad=True)
    model.forecast(2, history, num_samples=4, differentiable=True).plug_in.sum().backward()
    assert history.grad.isfinite().all()
    assert history.grad[-1].abs().max() > 0


@pytest.mark.slow
def test_the_users_own_parts_are_trained_as_copies_and_saved(tmp_path, rng):
    def parts():
        decoder = nn.Sequential(uq.MLP(2, 20), nn.Unflatten(1, (4, 5)))
        return {"encoder": nn.Linear(20, 2), "decoder": decoder, "kernel": kernels.RBFKernel()}

    given = parts()
    before = given["encoder"].weight.clone()
    seen = np.where(rng.uniform(size=Y.shape) < 0.1, np.nan, Y)
    with brief_decoder_fits():
        model = uq.StateSpaceForecaster(2, **given, calibrate=False).fit([seen[:90], seen[100:200]])
    assert torch.equal(given["encoder"].weight, before)
    assert model.choices["dynamics"].endswith("RBFKernel")
    assert error(model.forecast(20), CLEAN[200:220]) < 0.08
    model.save(tmp_path / "model")
    torch.testing.assert_close(uq.load(tmp_path / "model", **parts()).forecast(5).samples, model.forecast(5).samples)


@pytest.mark.parametrize(
    ("fit", "message"),
    [
        (lambda: uq.StateSpaceForecaster(decoder=uq.MLP(2, 20)), "Give states"),
        (lambda: uq.StateSpaceForecaster(2, uq.MLP(20, 2), mean=uq.MLP(2, 2)), "Drop one"),
        (lambda: uq.StateSpaceForecaster(2, uq.MLP(20, 2), dynamics="linear"), "needs dynamics"),
        (lambda: uq.StateSpaceForecaster(2, uq.MLP(20, 3)).fit(Y), "encoder must map"),
        (lambda: uq.StateSpaceForecaster(2, decoder=uq.MLP(2, 19)).fit(Y), "decoder must map"),
        (lambda: uq.StateSpaceForecaster(2, decoder="mlp").fit(Y), "torch.nn.Module"),
        (lambda: uq.StateSpaceForecaster(2, uq.MLP(20, 2)).fit(Y[:20]), "Too few rows"),
        (lambda: uq.StateSpaceForecaster(2, dynamics="flow").fit(np.ones((60, 20))), "does not vary"),
        (lambda: uq.StateSpaceForecaster(70, uq.MLP(20, 70)), "Lower states"),
        (lambda: SeriesData(y=Y, film=8), "built-in"),
        (lambda: uq.systems.film(Y[:, :2]), "three columns"),
    ],
)
def test_mistakes_are_named(fit, message):
    with pytest.raises(uq.InputError, match=message):
        fit()


def test_the_default_tries_a_decoder_only_on_wide_data_that_recurs(rng):
    def tried(y):
        return DeferredDecoded().suits(as_trajectories(y)[0])

    assert tried(Y)
    assert not tried(Y[:, :10])
    assert not tried(rng.normal(size=(300, 40)))
    assert not tried(uq.systems.lorenz96(300, 0.05))


@pytest.mark.slow
def test_lightning_trains_a_decoder_and_resumes_exactly(tmp_path):
    def trained(epochs, resume=None):
        module = StateSpaceModule(SeriesData(y=Y[:200]), 2, epoch_steps=100, learning_rate=0.01, calibrate=False)
        trainer = lightning.Trainer(max_epochs=epochs, enable_checkpointing=False, **QUIET)
        trainer.fit(module, ckpt_path=resume, weights_only=True)
        trainer.save_checkpoint(tmp_path / f"{epochs}.ckpt")
        return module.forecaster().forecast(20)

    with brief_decoder_fits():
        whole = trained(4)
        trained(2)
        torch.testing.assert_close(trained(4, tmp_path / "2.ckpt").samples, whole.samples)
    assert error(whole, CLEAN[200:220]) < 0.06
    assert all(x.shape != (200, 20) for x in torch.load(tmp_path / "2.ckpt")["state_dict"].values())


@pytest.mark.slow
def test_a_film_of_a_pendulum_shows_its_hidden_velocity(rng):
    angle = 1.2 * np.sin(0.23 * np.arange(330))
    places = np.linspace(-1.4, 1.4, 12)
    across, down = (np.exp(-3 * (places - x[:, None]) ** 2) for x in (np.sin(angle), np.cos(angle) - 0.5))
    clean = down[:, :, None] * across[:, None]
    frames = clean + 0.1 * rng.normal(size=clean.shape)
    frames[:, 0, 0] = np.nan
    with brief_decoder_fits(rounds=4):
        model = uq.StateSpaceForecaster(dynamics="gp", calibrate=False).fit(uq.Dataset(frames[:300]))
    assert model.choices["sensors"] == "a convolutional network"
    mean = model.forecast(30, num_samples=20).mean
    assert mean[:, 0, 0].isnan().all()
    assert np.sqrt(np.nanmean((mean.numpy() - clean[300:]) ** 2)) < 0.04


@pytest.mark.slow
def test_controls_drive_the_hidden_states(rng):
    u = np.repeat(rng.normal(size=(70, 1)), 5, 0)
    x = np.zeros((350, 2))
    for t in range(349):
        x[t + 1] = [[0.9, 0.3], [-0.3, 0.85]] @ x[t] + [0, 0.3 * u[t, 0]]
    clean, y = sensed(x / x.std(0))
    with brief_decoder_fits(rounds=4):
        model = uq.StateSpaceForecaster(2, dynamics="gp", calibrate=False).fit(y[:300], controls=u[:300])
    assert error(model.forecast(50, controls=u[299:349]), clean[300:]) < 0.08
