"""Forecasters as members of a pool: held out honestly, and prepared as they would be alone."""

import numpy as np
import pytest
import torch
from gpytorch import kernels

import torchdyn_uq as uq
from tests.helpers import MODELS, autoregression, quick_auto, quick_gp, wave, white_noise
from torchdyn_uq.core.rollout import simulate_paths
from torchdyn_uq.data.inputs import as_trajectories
from torchdyn_uq.models.autoregressive.candidates import Autoregression, Direct
from torchdyn_uq.models.seasonal.candidates import Seasonal
from torchdyn_uq.selection.candidate import as_candidate


class Memory(uq.Transition):
    """What followed the nearest training state: perfect on rows that it has seen."""

    def __init__(self, states, ahead):
        super().__init__()
        self.hold(states=states, ahead=ahead)

    def forward(self, window, control):
        ahead = self.ahead[torch.cdist(window[:, -1], self.states).argmin(1)]
        return ahead, torch.full_like(ahead, 1e-3)


class Memorising(uq.Forecaster):
    def fit_transition(self, data):
        window, _, ahead = data.pairs()
        return Memory(window[:, -1], ahead)


class MemorisingCandidate(uq.Candidate):
    def fit(self, data, parent):
        return Memorising().fit_transition(data)


class WithMemory(uq.AutoForecaster):
    def candidates(self, data, leads):
        return [MemorisingCandidate()]


@pytest.mark.filterwarnings("ignore:The chains may not have converged", "ignore:SVI has not converged")
@pytest.mark.parametrize(
    "make",
    [
        Memorising,
        lambda: uq.Pool([Memorising()]),
        lambda: uq.Pool([uq.Pool([uq.HODMD(16, rank=None)])]),
        lambda: uq.PODForecaster(uq.Pool([Memorising()]), 3),
        lambda: WithMemory(effort="quick"),
        lambda: uq.BayesianDMD(None, lags=8, inference="gibbs", num_draws=40, warmup=10),
        lambda: uq.BayesianDMD(None, lags=8, inference="svi", svi_steps=3, num_draws=40),
        pytest.param(lambda: quick_gp(mean=uq.MLP(3, 3, (128, 128)), target="state"), marks=pytest.mark.slow),
    ],
)
def test_no_member_seems_to_forecast_white_noise(make):
    board = uq.Pool({"it": make(), "ar1": uq.AR1()}).fit(white_noise(90, 3)).leaderboard
    assert board.loc["it", "failure"] == ""
    assert board.loc["it", "final_score"] > board.loc["ar1", "final_score"]


@pytest.mark.parametrize("name", sorted(MODELS.keys() - {"state_space"}))
def test_a_refit_depends_on_the_rows_that_it_is_given(name):
    model = as_candidate(MODELS[name]())
    data, other = (as_trajectories(autoregression(40, seed=seed))[0] for seed in (0, 1))
    with torch.no_grad():
        fitted = model.fit(data, None)
        ahead = [
            simulate_paths(each, each.filter_history(data.states[None], data.controls[None]), data.controls[None, :2])
            for each in (fitted, model.refit_process(fitted, other))
        ]
    assert not torch.equal(*ahead)


@pytest.mark.filterwarnings("ignore:.*look like bad readings")
def test_a_member_screens_its_data_and_its_histories_and_keeps_its_bounds():
    y = 10 + wave(140, noise=0.05)
    y[60] = -999
    model = uq.Pool([quick_auto(bounds=(9.0, 11.0))], bounds=None).fit(y[:120])
    assert uq.score(model.forecast(10), y[120:130])["rmse"] < 0.15
    assert uq.score(model.forecast(10, np.r_[y[:129], -999]), y[130:])["rmse"] < 0.15
    assert 9 <= model.forecast(40).samples.min() < model.forecast(40).samples.max() <= 11


def test_a_member_finds_its_angles():
    y = (0.27 * np.arange(130) + 0.02 * white_noise(130)) % (2 * np.pi)
    error = uq.Pool([quick_auto()]).fit(y[:110]).forecast(20).mean[:, 0].numpy() - y[110:]
    assert np.abs((error + np.pi) % (2 * np.pi) - np.pi).max() < 0.2


@pytest.mark.filterwarnings("ignore:.*have only missing values")
def test_a_field_with_land_is_pooled():
    y = np.sin(0.3 * np.arange(50)[:, None] + np.arange(6))
    y[:, 2] = np.nan
    forecast = uq.Pool([uq.DMD(2)]).fit(y[:45]).forecast(5)
    np.testing.assert_allclose(forecast.mean, y[45:], atol=1e-3)


class Logistic(uq.Forecaster):
    def __init__(self, rate=3.5):
        super().__init__()
        self.rate = rate

    def fit_transition(self, data):
        return LogisticStep(self.rate)

    def variants(self, data, fitted):
        return [Logistic(3.9)]


class LogisticStep(uq.Transition):
    def __init__(self, rate):
        super().__init__()
        self.rate = rate

    def forward(self, window, control):
        x = window[:, -1]
        return (self.rate * x * (1 - x)).clamp(0, 1), torch.full_like(x, 1e-9)


def logistic(rows):
    y = [0.3]
    for _ in range(rows - 1):
        y.append(3.9 * y[-1] * (1 - y[-1]))
    return np.array(y)


def test_extra_forecasters_compete_and_are_saved(tmp_path):
    y = logistic(80)
    model = quick_auto(extra={"mine": Logistic(3.9), "linear": uq.DMD()}).fit(y[:70])
    assert (model.leaderboard.index[0], model.sample_dynamics(1).member) == ("mine", "mine")
    assert model.leaderboard.loc["linear", "failure"] == ""
    model.save(tmp_path / "model")
    loaded = uq.load(tmp_path / "model", mine=Logistic(), transition=LogisticStep(0))
    assert uq.score(loaded.forecast(10), y[70:])["rmse"] < 1e-3


def test_a_forecasters_variants_are_searched():
    model = quick_auto()
    model.candidates = lambda data, leads: [Logistic()]
    assert list(model.fit(logistic(70)).leaderboard.index) == ["Logistic(rate=3.9)", "Logistic()"]


@pytest.mark.parametrize(
    "y", [0.27 * np.arange(90)[:, None] % (2 * np.pi), np.sin(np.arange(60)[:, None] / 3 + range(70))]
)
def test_an_extra_forecaster_sees_the_columns_as_they_are(y):
    class Counting(uq.DMD):
        def fit_transition(self, data):
            assert data.states.shape[1] == y.shape[1]
            return super().fit_transition(data)

    model = quick_auto(extra=[Counting()])
    model.candidates = lambda data, leads: [Autoregression((1,), 1)]
    assert model.fit(y).leaderboard.loc["Counting", "score"] > 0


def test_columns_whose_steps_go_together_have_paths_that_do():
    y = np.cumsum(white_noise(300, 2) @ np.array([[1, 0.8], [0, 0.6]]), 0)
    ahead = quick_auto().fit(y).forecast(10, num_samples=1000).samples[:, -1]
    assert 0.6 < np.corrcoef(ahead.T)[0, 1] < 0.92


@pytest.mark.parametrize("candidate", [Seasonal((7.0,)), Autoregression((9,), 9), Direct((9,), 9, leads=4)], ids=str)
@torch.no_grad()
def test_stretches_of_any_length_join_up(candidate):
    data = as_trajectories(wave(120, 7.0))[0]
    process = candidate.fit(data, None)
    origin = process.filter_history(data.states[None], data.controls[None])
    chains, parts = process.begin(origin, 1, data.controls[None, :9], None), []
    for steps in (3, 1, 5):
        chains, part = process.simulate(chains, data.controls[None, :steps], None)
        parts.append(part)
    torch.testing.assert_close(
        torch.cat(parts, 1), simulate_paths(process, origin, data.controls[None, :9]), atol=1e-3, rtol=0
    )


@pytest.mark.filterwarnings("ignore:The model is unstable")
def test_the_plug_in_path_of_a_pool_with_a_steady_member_does_not_blow_up():
    y = 1.03 ** np.arange(100) + 0.001 * white_noise(100)
    forecast = uq.Pool([uq.DMD(), uq.AR1()]).fit(y).forecast(2000)
    assert forecast.plug_in[0] == pytest.approx(1.03**100, rel=0.01)
    assert forecast.plug_in.abs().max() < 10 * y.max()


def test_sensor_noise_is_independent_of_the_rollouts():
    y = np.convolve(white_noise(300), 0.9 ** np.arange(300))[:300] + 1.3 * white_noise(300, seed=1)
    model = uq.StateSpaceForecaster(1, dynamics="linear", calibrate=False).fit(y)
    matrices = model.matrices
    covariance = matrices["A"] @ model.smooth(y)[1][-1] @ matrices["A"].T + matrices["Q"]
    expected = (matrices["C"] @ covariance @ matrices["C"].T + matrices["R"]).sqrt().item()
    for steps in (1, 10):
        assert model.forecast(steps, num_samples=4000).std[0].item() == pytest.approx(expected, rel=0.05)


@pytest.mark.parametrize("name", ["dmd", "ar1", "gp", "bayesian_dmd", "pool"])
def test_origins_in_a_batch_have_their_own_samples(name):
    y = autoregression(60)
    first, second = MODELS[name]().fit(y).forecast_many(1, [y, y], num_samples=2000)
    assert abs(np.corrcoef(first.samples[:, 0, 0], second.samples[:, 0, 0])[0, 1]) < 0.1


def test_forecasters_that_differ_only_in_a_kernel_have_names_that_do():
    parts = kernels.ScaleKernel(kernels.RBFKernel()), kernels.ScaleKernel(kernels.RQKernel())
    first, second = (as_candidate(uq.GPForecaster(kernel=part)).name for part in parts)
    assert first == "GPForecaster(kernel=ScaleKernel RBFKernel)" != second
