"""Every forecaster and Lightning module fits and forecasts on the simulated device."""

import gpytorch
import lightning
import pytest
import torch
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.strategies import SingleDeviceStrategy
from pyro.distributions import LogNormal

import torchdyn_uq as uq
from torchdyn_uq import training

from .helpers import MODELS, autoregression, brief_decoder_fits, cycle, quick_gp, sensed
from .simulated_device import DEVICE, Simulation

pytestmark = pytest.mark.filterwarnings("ignore")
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


def test_a_planted_cpu_tensor_is_refused():
    with pytest.raises(RuntimeError, match="two devices"):
        Y.to(DEVICE) + Y


@pytest.mark.parametrize("name", FORECASTERS)
def test_forecasters(name, counts):
    model, used = FORECASTERS[name]().to(DEVICE).fit(Y), []
    assert model.forecast(2, Y[:20]).interval()[0].device == DEVICE
    for steps in (8, 24):
        counts.clear()
        assert model.forecast(steps, num_samples=5).samples.device == DEVICE
        used.append(counts.copy())
    print(name, "operations", operations := (used[1]["operations"] - used[0]["operations"]) / 16)
    assert operations <= 100 or name != "gp"
    assert used[1]["waits"] == used[0]["waits"]


def test_a_film_is_decoded():
    frames = uq.Dataset(sensed(cycle(60))[1].reshape(60, 4, 5))
    with brief_decoder_fits(rounds=1, steps=10):
        model = uq.StateSpaceForecaster(2, dynamics="gp", calibrate=False).to(DEVICE).fit(frames)
        module = training.StateSpaceModule(training.SeriesData(y=frames), 2, epoch_steps=5, calibrate=False)
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    lightning.Trainer(strategy=SingleDeviceStrategy(DEVICE, Accelerator()), max_epochs=2, **quiet).fit(module)
    assert all(each.forecast(2, frames).samples.device == DEVICE for each in (model, module.forecaster()))


def test_a_fine_grid_is_resampled():
    y = torch.sin(0.1 * torch.arange(100) - 0.3 * torch.arange(20)[:, None])
    model = uq.FieldForecaster(target="flow", measurement_noise=0, calibrate=False).to(DEVICE).fit(y)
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
