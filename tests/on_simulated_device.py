"""Every forecaster and Lightning module fits and forecasts on the simulated device."""

from contextlib import contextmanager
from functools import partial
from unittest import mock

import gpytorch
import lightning
import pytest
import torch
from gpytorch.priors import GammaPrior, HalfNormalPrior, LogNormalPrior
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.strategies import SingleDeviceStrategy
from pyro.distributions import LogNormal, Normal

import torchdyn_uq as uq
from experiments.samplers import LaplaceOperator
from tests.helpers import MODELS, autoregression, brief_decoder_fits, cycle, normal_tensor, quick_gp, sensed
from tests.simulated_device import DEVICE, Simulation
from torchdyn_uq import training
from torchdyn_uq.cli import main
from torchdyn_uq.gp.features import Features, KernelFeatures, Monomials
from torchdyn_uq.gp.operators import FAMILIES
from torchdyn_uq.gp.vector_field import VectorField
from torchdyn_uq.inference.kalman import covariance_root
from torchdyn_uq.inference.smc import SequentialMonteCarlo
from torchdyn_uq.support.factors import orthonormalise

# The fits here are tiny, since only their placement matters.
pytestmark = pytest.mark.filterwarnings(
    "ignore:The terms cannot explain the data",
    "ignore:The model has only",
    "ignore:The chains may not have converged",
    "ignore:SVI has not converged",
    "ignore:The shared kernel",
    "ignore:The fit has not converged",
    "ignore:The equations do not explain the data",
    "ignore:The modes drift",
    "ignore:The posterior is far from Gaussian",
    "ignore:Some terms cannot be told apart",
)
Y = torch.tensor(autoregression(30))
RATE = {"rate": LogNormal(-1.0, 1.0)}


def decay(x, u, p):
    return -p["rate"][..., None] * x


FORECASTERS = MODELS | {
    "physics": lambda: uq.PhysicsForecaster(decay, RATE, calibrate=False),
    "exact_physics": lambda: uq.PhysicsForecaster(decay, RATE, discrepancy=None, per_run="rate", calibrate=False),
    "equations": lambda: uq.EquationForecaster(1, {"sine": lambda x: x[:, 0].sin()}, calibrate=False),
    "bayesian_dmd_svi": lambda: uq.BayesianDMD(measurement_noise=True, inference="svi", num_draws=20, svi_steps=3),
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


@pytest.fixture(autouse=True)
def _brief_sampler():
    brief = {"particles": 16, "sweeps": (1, 1), "final_sweeps": (3, 3), "block": 3, "kept": 0.05, "starts": 2}
    with mock.patch("torchdyn_uq.models.physics.exact.SequentialMonteCarlo", partial(SequentialMonteCarlo, **brief)):
        yield


@contextmanager
def deterministic():
    torch.use_deterministic_algorithms(True)
    try:
        yield
    finally:
        torch.use_deterministic_algorithms(False)


def trainer(**limits):
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    return lightning.Trainer(strategy=SingleDeviceStrategy(DEVICE, Accelerator()), **limits, **quiet)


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
    assert used[1]["looped matrices"] == 0


def test_a_cubic_flow_takes_few_operations(counts):
    field = VectorField.polynomial(Y, Y[:, :0], 3, substeps=4)
    field.weights = 0.01 * normal_tensor(0, *field.weights.shape)
    expected, x = field.advance(Y, Y[:, :0]), Y.to(DEVICE)
    field.to(DEVICE)
    counts.clear()
    ahead = field.advance(x, x[:, :0])
    print("cubic flow operations", counts["operations"])
    assert counts["operations"] <= 16 * 4 + 5
    torch.testing.assert_close(ahead.cpu(), expected)


@pytest.mark.parametrize("product", [False, True])
@pytest.mark.parametrize("degree", [-1, 1, 2])
@pytest.mark.parametrize("family", FAMILIES)
def test_a_flow_with_a_kernel_takes_few_operations(family, degree, product, counts):
    gp = KernelFeatures.at(Y[:10], family, torch.tensor([0.5, 1.0, 2.0]).double(), product=product)
    field = VectorField.zero(Features(Monomials.up_to(degree, 3, Y.device), gp=gp), Y[:, :2], 4, timed=True)
    field.weights = 0.1 * normal_tensor(0, *field.weights.shape)
    inputs = Y[:, :2], torch.cat([Y[:, 2:], 1 + Y[:, :1].abs()], 1), field.coefficients()
    expected, inputs = field.advance(*inputs), [each.to(DEVICE) for each in inputs]
    field.to(DEVICE)
    counts.clear()
    ahead = field.advance(*inputs)
    assert counts["operations"] <= 52 * 4 + 10
    torch.testing.assert_close(ahead.cpu(), expected)


def test_cudas_limits_are_refused_or_counted(counts):
    many = torch.eye(2, dtype=torch.float64).repeat(40_000, 1, 1).to(DEVICE)
    with pytest.raises(RuntimeError, match="cusolver"):
        torch.linalg.eigh(many)
    torch.testing.assert_close(covariance_root(4 * many).cpu(), 2 * many.cpu())
    torch.linalg.qr(many[:7])
    assert counts["looped matrices"] == 7
    with deterministic(), pytest.raises(RuntimeError, match="deterministic"):
        many.median(0)


def test_gram_schmidt_agrees_with_qr(counts):
    matrices = wide(12, 40).view(4, 40, 3) * torch.tensor([1e-6, 1, 1e6])
    (basis, sizes), expected = orthonormalise(matrices.to(DEVICE)), orthonormalise(matrices)
    torch.testing.assert_close([basis.abs().cpu(), sizes.cpu()], [expected[0].abs(), expected[1]])
    assert counts["looped matrices"] == 0


@pytest.mark.parametrize(
    "prior", [LogNormalPrior(torch.zeros(3), 1.0), HalfNormalPrior(torch.ones(3)), GammaPrior(2.0, 1.0)], ids=str
)
def test_a_kernels_priors_follow_it(prior):
    kernel = gpytorch.kernels.MaternKernel(ard_num_dims=3, lengthscale_prior=prior)
    gp = uq.PPGP(Y, Y.sin(), kernel=kernel)
    expected = gp.log_prior()
    torch.testing.assert_close(gp.to(DEVICE).log_prior().cpu(), expected)


def test_spectra_and_a_users_model(counts):
    y = torch.sin(0.3 * torch.arange(60.0)[:, None] + torch.arange(3)) + wide(60, 3) / 30
    for model in (uq.OptDMD(), uq.BayesianDMD(), LaplaceOperator(num_draws=40, warmup=24, calibrate=False)):
        assert on_device(model).fit(y).forecast(2).mean.device == model.sample_eigenvalues(9).device == DEVICE
        assert (model.spectrum()["frequency"] - 0.15 / torch.pi).abs().min() < 0.005


def test_a_hierarchy_with_a_likelihood_and_a_stiff_state():
    def field(x, u, p, t):
        return torch.stack([u[..., 0] * (-t).exp() - p["rate"] * x[..., 0], 1e4 * (x[..., 0] - x[..., 1])], -1)

    model = uq.PhysicsForecaster(
        field,
        {"usual": Normal(-1.0, 0.1), "rate": lambda p: LogNormal(p["usual"], 0.1)},
        observe=lambda x, p: x[..., 1:],
        likelihood=lambda shown, u, p: Normal(shown, 1.0),
        initial=lambda u, p: torch.cat([u, u], -1),
        inputs="smooth",
        per_run="rate",
        discrepancy=None,
    )
    y, u = [torch.tensor([1.0, 0.5, 0.5])] * 2, [torch.ones(3)] * 2
    model = on_device(model).fit(y, controls=u)
    assert model.forecast(1, y[0] + 0.1, [1.0], 4, history_controls=u[0]).mean.device == DEVICE


def test_an_emulator():
    y = torch.cat([Y.sin(), Y[:, :1]], 1).to(DEVICE)
    y[:3, 1] = torch.nan
    gp = uq.PPGP(Y.to(DEVICE), y, nugget="each").fit(iterations=3)
    assert gp.sample(Y[:2], 3).device == gp.predict_joint(Y[:2], 0.1).log_prob(y[-1]).device == DEVICE
    assert len(uq.analysis.sensitivity(gp, torch.stack(Y.aminmax(dim=0), 1), points=16, draws=3)) == 3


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


def drifting_plane():
    """(time, 24, 24, 2) two channels that drift and mix."""
    fields = [wide(48, 24).view(24, 24, 2)]
    for _ in range(11):
        x = fields[-1]
        fields.append(0.6 * x + 0.3 * x.roll(1, 0).flip(2).tanh() + 0.2 * x.roll(1, 1))
    return torch.stack(fields)


def fading_runs():
    noise = torch.randn(25, 20, 4, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    return list((1 + wide(25, 4).abs())[:, None] * torch.exp(-0.2 * torch.arange(20.0))[:, None] + 0.02 * noise)


LARGE = {
    "dmd": lambda: (uq.DMD(3), wide(300, 10_000)),
    "bayesian_dmd": lambda: (uq.BayesianDMD(3), wide(300, 10_000)),
    "ar1": lambda: (uq.AR1(calibrate=False), wide(10, 3000)),
    "auto": lambda: (uq.AutoForecaster(effort="quick"), wide(100, 10_000)),
    "exact": lambda: (uq.GPForecaster.paper(max_pairs=1600, isotropic=True), autoregression(1600)[:, :1]),
    "plane": lambda: (uq.FieldForecaster(), uq.Dataset(drifting_plane())),
    "vecchia": lambda: (uq.GPForecaster(), uq.systems.lorenz63(5000) + wide(5000, 3) / 5),
    "physics": lambda: (uq.PhysicsForecaster(decay, RATE, discrepancy=None), fading_runs()),
    "pod": lambda: (uq.PODForecaster(quick_gp(), 3), wide(200, 10_000)),
    "field": lambda: (
        uq.FieldForecaster(radius=1, target="flow"),
        uq.systems.lorenz96(12, start=wide(2, 20_000)[0]),
    ),
}


#: The most waits and the least share, for the fits that search, sample or work on a few coefficients.
LESS_SUITED = {"plane": (560, 0.9), "vecchia": (500, 0.8), "physics": (600, 0.9), "pod": (200, 0.6)}


@pytest.mark.parametrize("name", LARGE)
def test_a_large_fit_is_few_large_operations(name, counts):
    model, y = LARGE[name]()
    model.to(DEVICE).fit(y)
    share = counts["arithmetic in large operations"] / counts["arithmetic"]
    print(name, "waits", counts["waits"], "share", share)
    most_waits, least_share = LESS_SUITED.get(name, (500, 0.9))
    assert counts["waits"] <= most_waits
    assert share >= least_share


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
    command = ["check", "--device", "simulated", "--model", "edmd,DictionaryModule"]
    assert main(command) == 0
    real = Simulation.__torch_dispatch__

    def faulty(self, function, *arguments):
        result = real(self, function, *arguments)
        return 1.01 * result if function is torch.ops.aten.mm.default and result.device == DEVICE else result

    with mock.patch.object(Simulation, "__torch_dispatch__", faulty):
        assert main(command) == 1
    assert "do not agree with the CPU: edmd" in capsys.readouterr().out


def test_a_film_is_decoded_in_deterministic_mode():
    frames = uq.Dataset(sensed(cycle(60))[1].reshape(60, 4, 5))
    with brief_decoder_fits(rounds=1, steps=10):
        model = on_device(uq.StateSpaceForecaster(2, dynamics="gp", calibrate=False)).fit(frames)
        module = training.StateSpaceModule(
            training.SeriesData(y=frames, validation=0.2), 2, epoch_steps=5, calibrate=False
        )
    with deterministic():
        trainer(max_epochs=2).fit(module)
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


def test_the_analyses(counts):
    model = quick_gp(calibrate=False).to(DEVICE).fit(Y[:, :2], controls=Y[:, 2:])
    assert uq.analysis.lyapunov(model, draws=3, steps=5).device == DEVICE
    assert uq.analysis.bifurcation(model, [0.0], draws=3, steps=2, settling=2).states.device == DEVICE
    assert len(uq.analysis.fixed_points(model, draws=3, starts=4))
    assert counts["looped matrices"] == 0


def test_pod_follows_its_device():
    assert uq.POD(2).to(DEVICE).fit(Y).sample(2).device == DEVICE


@pytest.mark.parametrize("name", MODULES)
def test_modules(name):
    module = MODULES[name](training.SeriesData(y=autoregression(50), validation=0.2, validation_steps=2))
    trainer(max_steps=2).fit(module)
    assert module.forecaster().forecast(2).samples.device == DEVICE


@pytest.mark.parametrize("steps", [7, 60])
def test_a_loss_that_turns_nan_raises_without_a_wait_at_every_step(steps, counts):
    class Diverging(training.DictionaryModule):
        repeats = 60

        def loss(self, rows):
            waits.append(counts["waits"])
            return super().loss(rows) + (torch.nan if self.global_step == 4 else 0)

    waits = []
    with pytest.raises(uq.NumericalError, match="no longer finite"):
        trainer(max_steps=steps).fit(Diverging(training.SeriesData(y=Y), uq.MLP(3, 2)))
    assert len(waits) == min(steps, 25)
    assert waits[-1] == waits[1]
