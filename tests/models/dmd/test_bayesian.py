import numpy as np
import pyro
import pytest
import torch
from pyro.infer import Predictive
from scipy import stats

import torchdyn_uq as uq
from experiments import linear_coverage
from tests.helpers import OPERATOR, autoregression
from torchdyn_uq.models.dmd.conjugate import MNIW
from torchdyn_uq.models.dmd.distributions import CovarianceTransform
from torchdyn_uq.support.random import RandomSource, seeded

EYE = torch.eye(3, dtype=torch.float64)


def test_simulation_based_calibration_gives_uniform_ranks(rng):
    prior, draws, ranks = MNIW(0 * EYE, 3 * EYE, EYE, 7.0), RandomSource(0, torch.device("cpu")), []
    for _ in range(500):
        sigma = stats.invwishart(7, np.eye(3)).rvs(random_state=rng)
        a = stats.matrix_normal(rowcov=sigma, colcov=np.eye(3) / 9).rvs(random_state=rng)
        y = torch.tensor(autoregression(12, 0, operator=a, drive=rng.multivariate_normal(np.zeros(3), sigma, 12)))
        weights, roots = prior.updated(y[:-1], y[1:]).sample(19, draws)
        ranks.append(
            np.concatenate([(weights.mT.numpy() < a).sum(0), ((roots.mT @ roots).numpy() < sigma).sum(0)]).ravel()
        )
    assert min(stats.chisquare(np.bincount(column, minlength=20)).pvalue for column in np.transpose(ranks)) > 0.001


@pytest.mark.parametrize(("inference", "slack"), [pytest.param("nuts", 0.3, marks=pytest.mark.slow), ("svi", 0.4)])
def test_approximate_inference_agrees_with_the_exact_posterior(inference, slack):
    y, state = autoregression(60, operator=OPERATOR[:2, :2]) * [1, 100], torch.get_rng_state()
    model = uq.BayesianDMD(inference=inference, num_draws=300, warmup=60, svi_steps=400).fit(y)
    exact, found = uq.BayesianDMD().fit(y).sample_posterior(5000), model.sample_posterior(300)
    for name in ("A", "Sigma"):
        assert ((found[name].mean(0) - exact[name].mean(0)).abs() < slack * exact[name].std(0)).all()
        np.testing.assert_allclose(found[name].std(0), exact[name].std(0), rtol=slack)
    assert torch.equal(state, torch.get_rng_state())
    assert not list(pyro.get_param_store().keys())
    if inference == "nuts":
        assert model.diagnostics["r_hat"] < 1.05
        assert model.to_arviz().posterior["A"].shape == (2, 150, 2, 2)


def test_the_pyro_model_can_be_traced_conditioned_and_predicted():
    model = uq.BayesianDMD().fit(y := autoregression(80))
    draws = model.sample_posterior(50)
    site = pyro.poutine.trace(pyro.condition(model.model, {k: v[0] for k, v in draws.items()})).get_trace().nodes
    distribution = site["Sigma"]["fn"]
    expected = stats.invwishart(distribution.df, (distribution.scale_root.T @ distribution.scale_root).numpy()).logpdf(
        draws["Sigma"][0].numpy()
    )
    assert distribution.log_prob(draws["Sigma"][0]).item() == pytest.approx(expected)
    normal = stats.matrix_normal(rowcov=draws["Sigma"][0], colcov=np.diag(site["A"]["fn"].column_scale ** 2))
    assert site["A"]["fn"].log_prob(draws["A"][0]).item() == pytest.approx(normal.logpdf(draws["A"][0]))
    predicted = Predictive(model.model, draws)(observe=False)["next"]
    assert (predicted.mean(0) - torch.tensor(y[1:])).std().item() == pytest.approx(0.1, abs=0.02)


def test_the_covariance_bijection_has_the_right_jacobian():
    transform, z = CovarianceTransform(EYE * 2 + EYE.roll(1, 0).tril(), 0.3), torch.linspace(-1, 1, 6).double()
    jacobian = torch.func.jacrev(lambda v: transform(v)[transform.rows, transform.columns])(z)
    torch.testing.assert_close(transform.log_abs_det_jacobian(z, None), jacobian.slogdet()[1])
    torch.testing.assert_close(transform.inv(transform(z)), z)


def test_the_horseshoe_shrinks_zeros():
    y = autoregression(60, operator=0.8 * np.eye(4))
    sparse, plain = (
        uq.BayesianDMD(**s).fit(y).sample_posterior(300)["A"]
        for s in ({"prior": "horseshoe", "inference": "svi", "svi_steps": 400, "num_draws": 100}, {})
    )
    off = ~torch.eye(4, dtype=torch.bool)
    assert sparse[:, off].abs().mean() < 0.6 * plain[:, off].abs().mean()
    assert sparse[:, ~off].mean() > 0.65


def test_standardising_the_horseshoe_leaves_its_prior_unchanged():
    model, ones = uq.BayesianDMD().fit(autoregression(20)), torch.ones(3, 3, dtype=torch.float64)
    model.prior, data = "horseshoe", model._posterior.regression()
    given = pyro.condition(model.sample_operator, {"global_scale": ones[0, 0], "local_scale": 2 * ones})
    sizes = data.current.square().mean(0).sqrt()
    with seeded(0, ones.device):
        white = torch.stack([given(data, EYE) for _ in range(400)]) * sizes / sizes[:, None] / 2**0.5
    assert min(stats.kstest(entry, "norm").pvalue for entry in white.flatten(1).T) > 0.001


@pytest.mark.slow
def test_measurement_noise_removes_the_attenuation():
    rng = np.random.default_rng(1)  # not the seed of the process noise
    y = autoregression(500, 0.3, operator=np.array([[0.95]])) + 0.7 * rng.normal(size=(500, 1))
    model = uq.BayesianDMD(measurement_noise=True, inference="svi", svi_steps=250, num_draws=100).fit(y)
    draws = model.sample_posterior(100)
    assert uq.BayesianDMD().fit(y).sample_posterior(100)["A"].mean() < 0.75
    assert draws["A"].mean().item() == pytest.approx(0.95, abs=0.05)
    assert draws["noise"].mean().item() == pytest.approx(0.7, abs=0.1)
    assert model.forecast(1, num_samples=2000).std.item() == pytest.approx(0.85, abs=0.1)


def test_coverage_over_simulated_systems():
    coverage = linear_coverage.run(60)
    assert 0.85 < coverage["entries of A"] < 0.95
    assert 0.925 < coverage["BayesianDMD"] < 0.975


def test_stability_is_conditioned_on_and_never_clipped():
    walk = autoregression(30, 1.0, operator=np.eye(2))
    assert 0.05 < uq.BayesianDMD().fit(walk).probability_stable() < 0.95
    assert uq.BayesianDMD(stable=True).fit(walk).sample_eigenvalues(500).abs().max() < 1
    with pytest.raises(uq.InputError, match="contradicts stability"):
        uq.BayesianDMD(stable=True).fit(autoregression(40, operator=1.2 * np.eye(2)))


def test_fewer_snapshots_than_coordinates_and_complex_data(rng):
    with pytest.warns(uq.UQWarning, match="A rank of 7"):
        assert uq.BayesianDMD(None).fit(rng.normal(size=(8, 30))).forecast(3).std.mean() > 0.5
    z = autoregression(400, operator=OPERATOR[:2, :2]) @ [1, 1j]
    draws = uq.BayesianDMD().fit(z).sample_posterior(500)
    assert draws["A"].mean().item() == pytest.approx(0.8 + 0.3j, abs=0.05)
    assert draws["Sigma"].mean().real.item() == pytest.approx(0.02, rel=0.15)
