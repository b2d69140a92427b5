"""Every forecaster and Lightning module fits and forecasts on the simulated device."""

from unittest import mock

import gpytorch
import lightning
import pytest
import torch
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.strategies import SingleDeviceStrategy
from pyro.distributions import LogNormal

import torchdyn_uq as uq
from tests.helpers import MODELS, autoregression, brief_decoder_fits, cycle, quick_gp, sensed
from tests.simulated_device import DEVICE, Simulation
from torchdyn_uq import training
from torchdyn_uq.cli import main

# The fits here are tiny, since only their placement matters.
pytestmark = pytest.mark.filterwarnings(
    "ignore:The terms cannot explain the data", "ignore:The model has only", "ignore:The chains may not have converged"
)
Y = torch.tensor(autoregression(30))
RATE = {"rate": LogNormal(-1.0, 1.0)}


def decay(x, u, p):
    return -p["rate"][..., None] * x


FORECASTERS = MODELS | {
    "physics": lambda: uq.PhysicsForecaster(decay, RATE, calibrate=False),
    "exact_physics": lambda: uq.PhysicsForecaster(decay, RATE, discrepancy=None, per_run="rate", calibrate=False),
    "equations": lambda: uq.EquationForecaster(1, {"sine": lambda x: x[:, 0].sin()}, calibrate=False),
    "gibbs": lambda: uq.BayesianDMD(prior="horseshoe", measurement_noise=True, num_draws=8, warmup=4),
    "gpytorch": lambda: quick_gp(kernel=gpytorch.kernels.MaternKernel()),
}
MODULES = {
    "exact": training.ExactGPModule,
    "rollout": lambda data: training.RolloutModule(data, 2, feature_map=uq.MLP(3, 2)),
    "vecchia": lambda data: training.VecchiaModule(data, neighbours=4),
    "physics": lambda data: training.PhysicsModule(data, decay, RATE, discrepancy=uq.MLP(3, 3), calibrate=False),
    "svi": training.SVIModule,
    "dictionary": lambda data: training.DictionaryModule(data, uq.MLP(3, 2)),
    "state_space": lambda data: training.StateSpaceModule(data, 2, "linear", mean=uq.MLP(2, 2)),
}


class Accelerator(CPUAccelerator):
    def setup_device(self, device):
        assert device == DEVICE


@pytest.fixture(autouse=True)
def counts():
    with Simulation() as simulation:
        yield simulation.counts


def on_device(model):
    model.fit_on_cpu = False
    return model.to(DEVICE)


def test_a_planted_cpu_tensor_is_refused():
    with pytest.raises(RuntimeError, match="two devices"):
        Y.to(DEVICE) + Y


@pytest.mark.parametrize("name", FORECASTERS)
def test_forecasters(name, counts):
    model, used = on_device(FORECASTERS[name]()).fit(Y), []
    assert model.forecast(2, Y[:20]).interval()[0].device == DEVICE
    for steps in (8, 24):
        counts.clear()
        assert model.forecast(steps, num_samples=5).samples.device == DEVICE
        used.append(counts.copy())
    print(name, "operations", operations := (used[1]["operations"] - used[0]["operations"]) / 16)
    assert operations <= 100 or name != "gp"
    assert used[1]["waits"] == used[0]["waits"]


def test_solvers_and_masks_count_as_waits(counts):
    x = torch.eye(3, dtype=torch.float64).to(DEVICE)
    for job in (torch.linalg.eigh, torch.linalg.svd, torch.unique, lambda x: x[x > 0]):
        counts.clear()
        job(x)
        assert counts["waits"] >= 1


@pytest.mark.parametrize("name", ["gp", "gpytorch", "dmd", "auto", "pool", "state_space", "equations", "exact_physics"])
def test_a_small_fit_runs_on_the_cpu(name, counts):
    model = FORECASTERS[name]().to(DEVICE).fit(Y)
    assert counts["waits"] < 50
    assert model.device == DEVICE
    expected = FORECASTERS[name]().fit(Y).forecast(3).plug_in
    torch.testing.assert_close(model.forecast(3).plug_in.cpu(), expected, atol=1e-4, rtol=0)


def test_a_function_with_tensors_on_the_device_is_fitted_there():
    gain = torch.ones(3, dtype=torch.float64).to(DEVICE)
    model = uq.EquationForecaster(1, {"sine": lambda x: (gain * x).sum(1).sin()}, calibrate=False)
    assert model.to(DEVICE).fit(Y).forecast(2).mean.device == DEVICE


def wide(rows, columns):
    generator = torch.Generator().manual_seed(0)
    mixing, noise = (torch.randn(size, columns, generator=generator, dtype=torch.float64) for size in (3, rows))
    return torch.tensor(autoregression(rows)) @ mixing + 0.01 * noise


LARGE = {
    "dmd": lambda: (uq.DMD(3), wide(300, 10_000)),
    "bayesian_dmd": lambda: (uq.BayesianDMD(3), wide(300, 10_000)),
    "ar1": lambda: (uq.AR1(calibrate=False), wide(10, 3000)),
    "auto": lambda: (uq.AutoForecaster(effort="quick"), wide(100, 10_000)),
    "exact": lambda: (uq.GPForecaster.paper(max_pairs=1600, isotropic=True), autoregression(1600)[:, :1]),
    "field": lambda: (
        uq.FieldForecaster(radius=1, target="flow"),
        uq.systems.lorenz96(12, start=wide(2, 20_000)[0]),
    ),
}


@pytest.mark.parametrize("name", LARGE)
def test_a_large_fit_is_few_large_operations(name, counts):
    model, y = LARGE[name]()
    model.to(DEVICE).fit(y)
    share = counts["arithmetic in large operations"] / counts["arithmetic"]
    print(name, "waits", counts["waits"], "share", share)
    assert counts["waits"] <= 500
    assert share >= 0.9


def test_a_large_search_screens_on_the_cpu(counts):
    model = uq.GPForecaster(lags=1, measurement_noise=0, target="increment", calibrate=False)
    with mock.patch("torchdyn_uq.models.gaussian_process.map_forecaster.SMALL_PAIRS", 10):
        model.to(DEVICE).fit(Y)
    assert 20 < counts["waits"] < 100
    assert model.forecast(2).mean.device == DEVICE


@pytest.mark.parametrize("name", ["gp", "dmd", "auto", "field", "state_space"])
def test_updating_and_denoising(name):
    y = torch.tensor(autoregression(62))
    model = FORECASTERS[name]().fit(y[:50]).to(DEVICE).update(y[50:])
    assert model.forecast(2).mean.device == model.denoise(y[:6]).mean.device == DEVICE


def test_the_check_command_passes_a_sound_device_and_fails_a_faulty_one(capsys):
    command = ["check", "--device", "simulated", "--model", "edmd"]
    assert main(command) == 0
    real = Simulation.__torch_dispatch__

    def faulty(self, function, *arguments):
        result = real(self, function, *arguments)
        return 1.01 * result if function is torch.ops.aten.mm.default and result.device == DEVICE else result

    with mock.patch.object(Simulation, "__torch_dispatch__", faulty):
        assert main(command) == 1
    assert "do not agree with the CPU: edmd" in capsys.readouterr().out


def test_a_film_is_decoded():
    frames = uq.Dataset(sensed(cycle(60))[1].reshape(60, 4, 5))
    with brief_decoder_fits(rounds=1, steps=10):
        model = on_device(uq.StateSpaceForecaster(2, dynamics="gp", calibrate=False)).fit(frames)
        module = training.StateSpaceModule(training.SeriesData(y=frames), 2, epoch_steps=5, calibrate=False)
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    lightning.Trainer(strategy=SingleDeviceStrategy(DEVICE, Accelerator()), max_epochs=2, **quiet).fit(module)
    assert all(each.forecast(2, frames).samples.device == DEVICE for each in (model, module.forecaster()))


def test_a_large_films_states_are_searched_for_on_the_cpu(counts):
    frames = uq.Dataset(sensed(cycle(60))[1].reshape(60, 4, 5))
    with (
        brief_decoder_fits(rounds=1, steps=10),
        mock.patch("torchdyn_uq.models.state_space.forecaster.LARGE_FIELD", 10),
    ):
        model = uq.StateSpaceForecaster(2, dynamics="gp", calibrate=False).to(DEVICE).fit(frames)
    assert 50 < counts["waits"] < 500
    assert model.forecast(2).samples.device == DEVICE


def test_a_fine_grid_is_resampled():
    y = torch.sin(0.1 * torch.arange(100) - 0.3 * torch.arange(20)[:, None])
    model = on_device(uq.FieldForecaster(target="flow", measurement_noise=0, calibrate=False)).fit(y)
    assert "resolution" in model.choices
    assert model.forecast(2, y).samples.device == DEVICE


def test_the_analyses():
    model = quick_gp(calibrate=False).to(DEVICE).fit(Y[:, :2], controls=Y[:, 2:])
    assert uq.analysis.lyapunov(model, draws=3, steps=5).device == DEVICE
    assert uq.analysis.bifurcation(model, [0.0], draws=3, steps=2, settling=2).states.device == DEVICE
    assert len(uq.analysis.fixed_points(model, draws=3, starts=4))


def test_pod_follows_its_device():
    assert uq.POD(2).to(DEVICE).fit(Y).sample(2).device == DEVICE


@pytest.mark.parametrize("name", MODULES)
def test_modules(name):
    module = MODULES[name](training.SeriesData(y=autoregression(50), validation=0.2, validation_steps=2))
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    lightning.Trainer(strategy=SingleDeviceStrategy(DEVICE, Accelerator()), max_steps=2, **quiet).fit(module)
    assert module.forecaster().forecast(2).samples.device == DEVICE
