"""The introductory usage of Pyro, GPyTorch, Lightning and scikit-learn, on our models."""

import gpytorch
import lightning
import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from gpytorch import constraints, kernels, means, priors
from pyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO, autoguide
from sklearn.base import clone

import torchdyn_uq as uq
from tests.helpers import MODELS, OPERATOR, autoregression
from torchdyn_uq.support.random import seeded
from torchdyn_uq.training import ExactGPModule, SeriesData

Y = torch.tensor(autoregression(50, operator=OPERATOR[:2, :2]))
SHORT = {"inference": "svi", "num_draws": 8, "calibrate": False}
VARIANTS = [{}, {"prior": "horseshoe"}, {"measurement_noise": True}, {"intercept": True}]


@pytest.fixture(autouse=True)
def _own_store_and_seed():
    with pyro.get_param_store().scope(), seeded(0, torch.device("cpu")):
        yield


def trainer(**options):
    quiet = {
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    return lightning.Trainer(accelerator="cpu", **quiet, **options)


@pytest.mark.parametrize("settings", VARIANTS, ids=str)
def test_pyros_tools_take_the_model(settings):
    fitted = uq.BayesianDMD(**settings, **SHORT).fit(Y)
    model, draws = fitted.model, fitted.sample_posterior(4)
    MCMC(NUTS(model, max_tree_depth=2), 2, 2, disable_progbar=True).run()
    for guide in (autoguide.AutoNormal, autoguide.AutoDelta, autoguide.AutoLowRankMultivariateNormal):
        pyro.clear_param_store()
        elbo = Trace_ELBO(num_particles=3, vectorize_particles=True)
        assert np.isfinite(SVI(model, guide(model), pyro.optim.Adam({"lr": 0.01}), elbo).step())
    serial, parallel = (Predictive(model, draws, parallel=flag)(observe=False)["next"] for flag in (False, True))
    assert serial.squeeze().shape == parallel.squeeze().shape
    assert "Sigma" in pyro.render_model(model).source


def test_a_users_sites_and_parameters_are_trained_and_reported():
    class Positive(uq.BayesianDMD):
        def __init__(self, **settings):
            super().__init__(**settings)
            self.log_rate = torch.nn.Parameter(torch.tensor(3.0).double())

        def sample_operator(self, data, sigma):
            tau = pyro.sample("tau", dist.Exponential(self.log_rate.exp()))
            return pyro.sample("A", dist.HalfNormal(tau[..., None, None] * sigma.new_ones(2, 2)).to_event(2))

    model = Positive(**SHORT).fit(Y)
    assert model.log_rate < 3
    assert (model.sample_posterior(8)["A"] > 0).all()
    assert "tau" in model.to_arviz().posterior


@pytest.mark.filterwarnings("ignore:The chains may not have converged")
@pytest.mark.slow
@pytest.mark.parametrize("settings", [{"prior": "horseshoe"}, {"measurement_noise": True}], ids=str)
def test_gibbs_steps_agree_with_nuts(settings, rng):
    y = autoregression(60, 0.3, operator=np.array([[0.9]])) + 0.3 * rng.normal(size=(60, 1))
    gibbs, nuts = (
        uq.BayesianDMD(**settings, inference=name, num_draws=size, warmup=60, calibrate=False)
        .fit(y)
        .sample_posterior(size)
        for name, size in (("gibbs", 1500), ("nuts", 200))
    )
    for name in {"A", "Sigma", "noise"} & gibbs.keys():
        assert ((gibbs[name].mean(0) - nuts[name].mean(0)).abs() < 0.4 * gibbs[name].std(0)).all()
        np.testing.assert_allclose(gibbs[name].std(0), nuts[name].std(0), rtol=0.35)


def test_priors_on_a_kernel_are_sampled_by_pyro():
    kernel = kernels.RBFKernel(lengthscale_prior=priors.UniformPrior(2.0, 3.0))
    mcmc = MCMC(NUTS(uq.PPGP(Y[:-1], Y[1:], kernel=kernel).model, max_tree_depth=3), 10, 10, disable_progbar=True)
    mcmc.run()
    (draws,) = (x for name, x in mcmc.get_samples().items() if "lengthscale" in name)
    assert 2 < draws.min() < draws.max() < 3


@pytest.mark.parametrize(
    "parts",
    [
        lambda: {"kernel": kernels.RBFKernel(lengthscale_constraint=constraints.Interval(0.1, 5))},
        lambda: {"kernel": kernels.ScaleKernel(kernels.MaternKernel(lengthscale_prior=priors.GammaPrior(3.0, 3.0)))},
        lambda: {"kernel": kernels.PeriodicKernel()},
        lambda: {"mean": means.ConstantMean()},
        lambda: {"mean": means.LinearMean(1)},
    ],
)
def test_gpytorchs_first_tutorial(parts, rng):
    x, new = torch.linspace(0, 3, 60).double()[:, None], torch.linspace(0.1, 2.9, 17).double()[:, None]
    gp = uq.PPGP(x, (5 * x).sin() + 0.03 * torch.tensor(rng.normal(size=(60, 1))), **parts()).fit(iterations=60)
    with torch.no_grad(), gpytorch.settings.fast_pred_var():
        posterior = gp.eval()(new)
    np.testing.assert_allclose(posterior.mean.flatten(), (5 * new).sin().flatten(), atol=0.08)
    lower, upper = posterior.confidence_region()
    assert 0.01 < (upper - lower).mean() < 0.2


def test_a_state_dict_loads_and_prediction_keeps_the_mode():
    fitted, fresh = (uq.PPGP(Y[:-1], Y[1:], feature_map=uq.MLP(2, 2, seed=seed)) for seed in (0, 1))
    fresh.load_state_dict(fitted.fit(iterations=3).state_dict())
    torch.testing.assert_close(fresh.train().predict(Y).mean, fitted.predict(Y).mean)
    assert all(part.training for part in fresh.modules())


@pytest.mark.parametrize("name", MODELS)
def test_scikit_learn_clones_every_forecaster(name):
    model = MODELS[name]()
    assert repr(clone(model).get_params()) == repr(model.get_params())
    if "seed" in model.get_params():
        assert clone(model).set_params(seed=5).seed == 5


def test_a_checkpoint_keeps_its_settings_and_takes_new_data(tmp_path):
    (run := trainer(max_epochs=1)).fit(module := ExactGPModule(SeriesData(y=Y), kernel="matern12"))
    run.save_checkpoint(tmp_path / "a.ckpt")
    loaded = ExactGPModule.load_from_checkpoint(tmp_path / "a.ckpt", data=SeriesData(y=Y[:30] + 100))
    assert (loaded.forecaster().choices["kernel"], len(loaded.gp.x)) == ("matern12", 29)
    assert loaded.forecaster().forecast(1).mean.min() > 95
    torch.testing.assert_close(loaded.gp.covar_module.raw_lengthscale, module.gp.covar_module.raw_lengthscale)
    with pytest.raises(uq.InputError, match="matern12"):
        ExactGPModule.load_from_checkpoint(tmp_path / "a.ckpt", data=SeriesData(y=Y), kernel="matern52")


def test_validation_scores_held_out_rows_and_stops_training():
    module = ExactGPModule(SeriesData(y=autoregression(200), validation=0.3, validation_steps=5))
    run = trainer(max_epochs=50, callbacks=[lightning.pytorch.callbacks.EarlyStopping("val_crps", 1e-3, 2)])
    run.fit(module)
    assert len(module.gp.x) == 139
    assert run.current_epoch < 20
    assert 0.85 < run.callback_metrics["val_coverage"] < 1
    assert 0.1 < run.callback_metrics["val_crps"] < 0.6
