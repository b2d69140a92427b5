"""What a researcher relies on: seeds, subclasses, Lightning's habits, processes and precision."""

import os
import subprocess
import sys
from pathlib import Path

import lightning
import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchdyn_uq as uq
from tests.helpers import QUICK, ROOT, autoregression, quick_gp
from tests.training import ranks
from torchdyn_uq import training
from torchdyn_uq.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::lightning.fabric.utilities.warnings.PossibleUserWarning")
CONFIG = """
out: model.safetensors
model:
  class_path: torchdyn_uq.training.ExactGPModule
  init_args:
    calibrate: false
    feature_map: {class_path: torchdyn_uq.MLP, init_args: {inputs: 3, outputs: 2}}
    mean: {class_path: torchdyn_uq.MLP, init_args: {inputs: 3, outputs: 3, seed: 0}}
data: {system: lorenz63, rows: 40}
trainer: {accelerator: cpu, max_epochs: 1, logger: false, enable_checkpointing: false, enable_progress_bar: false}
"""


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os, "environ", {**os.environ, "PYTHONPATH": str(ROOT), "MASTER_ADDR": "127.0.0.1"})


def trainer(steps):
    quiet = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False)
    return lightning.Trainer(accelerator="cpu", max_steps=steps, **quiet)


def test_the_commands_seed_reaches_whatever_has_none_of_its_own():
    Path("run.yaml").write_text(CONFIG)
    assert main(["train", "--config=run.yaml", "--seed_everything=7"]) == 0
    model = uq.load("model.safetensors")
    assert (model.seed, model.gp.feature_map.seed, model.gp.mean.seed) == (7, 7, 0)
    assert main(["train", "--config=run.yaml", "--seed_everything=7", "--model.seed=0"]) == 0
    other = uq.load("model.safetensors")
    assert other.seed == 0
    assert torch.equal(model.gp.x, other.gp.x)


@pytest.mark.parametrize("name", ["exact", "vecchia", "hidden", "svi", "dictionary"])
def test_an_added_parameter_is_trained_and_no_other_is_left_out(name):
    module = ranks.MODULES[name]()
    before = module.configure_optimizers()
    assert len((before[0][0] if isinstance(before, tuple) else before).param_groups) <= 2
    own_loss = module.loss
    module.extra, module.unused = (torch.nn.Parameter(torch.zeros(2)) for _ in range(2))
    module.loss = lambda rows: own_loss(rows) + (module.extra - 1).square().sum()
    trainer(3).fit(module)
    assert module.extra.min() > 0.005
    assert not module.unused.any()


class Autoencoding(training.ExactGPModule):
    def __init__(self, data, width=2, **settings):
        super().__init__(data, feature_map=uq.MLP(3, width), **settings)
        self.decoder = torch.nn.Linear(width, 3)
        self.register_buffer("steps", torch.zeros(()))

    def loss(self, rows):
        self.steps += 1
        x = self.gp.x.float()
        return super().loss(rows) + (self.decoder(self.gp.feature_map(x)) - x).square().mean()


def test_a_subclass_validates_trains_on_and_reloads_with_numpy_settings():
    data = training.SeriesData(y=autoregression(60), validation=0.2, validation_steps=2)
    module, first = Autoencoding(data, np.int64(3), learning_rate=np.float64(0.02), lags=np.int32(1)), trainer(2)
    assert module.loss(torch.arange(1)).isfinite()  # it needs no trainer
    first.fit(module)
    assert first.validate(module, verbose=False)[0]["val_crps"] < 1
    (second := trainer(2)).fit(module)
    second.save_checkpoint("last.ckpt")
    again = Autoencoding.load_from_checkpoint("last.ckpt", data=data, weights_only=True)
    assert (again.learning_rate, float(again.steps)) == (0.02, 5)
    torch.testing.assert_close(list(again.parameters()), list(module.parameters()), rtol=0, atol=0)


class Warped(uq.PPGP):
    def __init__(self, x, y):
        super().__init__(x, y, nugget=1e-6)
        self.bend = torch.nn.Parameter(torch.zeros((), dtype=torch.float64))

    def embedded(self, x):
        return x + getattr(self, "bend", 0) * x.square()


def test_a_parameter_that_a_gp_adds_is_trained_and_saved():
    x = torch.linspace(0, 1, 15)[:, None]
    gp = Warped(x, torch.sin(9 * x.square())).fit(iterations=30)
    assert gp.bend > 0.1
    gp.save("gp.safetensors")
    again = uq.load("gp.safetensors", model=Warped(x, x))
    assert torch.equal(again.predict(x + 0.03).mean, gp.predict(x + 0.03).mean)


@pytest.mark.slow
def test_the_number_of_processes_changes_no_weight():
    for count in (1, 2):
        command = [sys.executable, "-m", "tests.training.ranks", str(count)]
        result = subprocess.run(command, env=os.environ, capture_output=True, text=True, timeout=400, check=False)
        assert result.returncode == 0, result.stderr
    torch.testing.assert_close(torch.load("weights2.pt"), torch.load("weights1.pt"), rtol=0, atol=1e-6)


@pytest.mark.parametrize("pooled", [False, True])
@pytest.mark.filterwarnings("ignore:.*chains go far outside the training range")
def test_recalibrating_brings_the_intervals_back(pooled):
    y = autoregression(500)
    model = quick_gp(trend="constant", target="state", feature_map=uq.MLP(3, 3, (4,)))
    model = (uq.Pool([model]) if pooled else model).fit(y[:100])
    (gp,) = (part for part in model.modules() if isinstance(part, uq.PPGP))
    gp.raw_nugget.data.fill_(-25)
    gp.covar_module.raw_lengthscale.data.fill_(0)

    def coverage():
        origins = range(100, 500, 4)
        forecasts = model.forecast_many(1, [y[:t] for t in origins])
        return np.mean([uq.score(f, y[t : t + 1])["coverage"] for f, t in zip(forecasts, origins, strict=True)])

    model.fit_record.calibration = None
    before = coverage()
    assert model.recalibrate() is model
    assert before < 0.9 < 0.92 < coverage()


class TF32(TorchDispatchMode):
    """Round the float32 inputs of products and convolutions to 10 bits, as a GPU may."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        def rounded(x):
            is_single = isinstance(x, torch.Tensor) and x.dtype == torch.float32
            return ((x.contiguous().view(torch.int32) + 4096) & -8192).view(torch.float32) if is_single else x

        is_product = function.overloadpacket.__name__ in ("mm", "addmm", "bmm", "convolution", "convolution_backward")
        return function(*(map(rounded, args) if is_product else args), **kwargs or {})


@pytest.mark.parametrize("network", [lambda: uq.MLP(3, 3), lambda: uq.CircularConv(3, channels=4, width=3)])
def test_tf32_leaves_a_deep_kernels_error(network):
    y = uq.systems.lorenz63(140)

    def error():
        gp = uq.PPGP(y[:-1:2] / 10, y[1::2], feature_map=network()).fit(iterations=20)
        return (gp.predict(y[1:-1:2] / 10).mean - y[2::2]).square().mean().sqrt()

    x, exact = y.float(), error()
    with TF32():
        rounded = network()(x)
        assert error() < 2 * exact
    assert (rounded - network()(x)).abs().max() > 1e-4


@pytest.mark.parametrize("mode", [torch.inference_mode, lambda: torch.autocast("cpu")])
@pytest.mark.parametrize(
    "make",
    [
        lambda: uq.GPForecaster(**QUICK, measurement_noise=0, feature_map=torch.nn.Linear(3, 2), calibrate=False),
        lambda: uq.BayesianDMD(inference="svi", num_draws=20, calibrate=False),
        lambda: uq.StateSpaceForecaster(2, dynamics="gp", calibrate=False),
    ],
)
def test_fits_and_forecasts_are_the_same_under_any_mode(mode, make):
    def run():
        with torch.random.fork_rng():
            torch.manual_seed(0)
            model = make()
        y = torch.tensor(autoregression(45))
        return model.fit(y[:40]).update(y[40:]).forecast(2, y[:30]).samples

    expected = run()
    with mode():
        assert torch.equal(run(), expected)
