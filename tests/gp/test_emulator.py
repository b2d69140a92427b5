"""PP-GP as an emulator: joint outputs, runs as they come, and its checks."""

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import integrate, stats

import torchdyn_uq as uq
from experiments.emulators import designed, spill
from torchdyn_uq.gp import joint_normal, model
from torchdyn_uq.gp.output_correlation import estimate_correlation

X, NEW = (torch.tensor(stats.qmc.LatinHypercube(2, seed=seed).random(30)) for seed in (0, 1))
FIXED = {"lengthscale": [0.8, 1.3], "trend": "linear"}


def waves(x, outputs=12):
    t = torch.linspace(0.2, 1, outputs, dtype=torch.float64)
    return torch.sin(3 * x[:, :1] * t + 2 * x[:, 1:] * (1 - t))


def noise(*shape, seed=0):
    return torch.tensor(np.random.default_rng(seed).normal(size=shape))


def with_gaps(y):
    y = y.clone()
    y[:4, 8:] = y[7, 3] = y[9] = torch.nan
    return y


@pytest.fixture(scope="module")
def gp():
    return uq.PPGP(X, waves(X)).fit()


@pytest.mark.parametrize(("outputs", "loading"), [(8, 0.9), (300, 0.9), (8, 0.0), (300, 0.0)])
def test_the_correlation_of_one_factor_is_recovered(outputs, loading):
    residuals = loading * noise(60, 1, seed=1) + (1 - loading**2) ** 0.5 * noise(60, outputs)
    found = estimate_correlation(residuals * torch.logspace(-5, 5, outputs), 60).dense()
    shared = loading**2 * noise(60, 1, seed=1).square().mean()
    truth = torch.eye(outputs).double().clamp_min(shared / (shared + 1 - loading**2))
    torch.testing.assert_close(found.diagonal(), torch.ones(outputs).double())
    assert (found - truth).square().mean().sqrt() < 0.07


def test_noisy_outputs_leave_the_correlation_of_clean_ones():
    residuals = torch.cat([noise(30, 2) @ noise(2, 200, seed=1), noise(30, 200, seed=2)], 1)
    own = estimate_correlation(residuals, 30).own
    assert own[:200].max() < 0.02
    assert own[200:].mean() > 0.6


def test_draws_and_the_joint_density_have_the_marginals_of_predict(gp):
    predicted, normal = gp.predict(NEW[:2]), gp.predict_joint(NEW[:2], measurement_noise=1e-3)
    torch.testing.assert_close(normal.mean, predicted.mean)
    torch.testing.assert_close(normal.variance, predicted.variance + 1e-6, rtol=1e-9, atol=0)
    draws = gp.sample(NEW[:2], 20000, noise=True)[:, 0]
    assert stats.kstest(((draws - predicted.mean[0]) / predicted.scale[0])[:, 5], stats.t(gp.df).cdf).pvalue > 0.01
    expected = gp.predict_joint(NEW[:1]).covariance_matrix[0]
    np.testing.assert_allclose(
        draws.mT.cov() / expected.diagonal(), expected / expected.diagonal(), atol=0.1, rtol=0.05
    )
    independent = gp.sample(NEW[:1], 20000, correlated=False)[:, 0].mT.corrcoef()
    np.testing.assert_allclose(independent, np.eye(12), atol=0.03)


def test_totals_cover_only_with_correlated_draws():
    x, y, new, truth = designed(spill, 4, 40, seed=3)
    fitted, totals = uq.PPGP(x, y).fit(), truth.sum(1).numpy()
    ends = [np.quantile(fitted.sample(new, 300, correlated=flag).sum(2), [0.025, 0.975], 0) for flag in (True, False)]
    together, apart = (np.mean((lower < totals) & (totals < upper)) for lower, upper in ends)
    assert apart < 0.6 < 0.85 < together


def test_the_density_in_blocks_is_the_dense_one_with_its_gradient(gp, monkeypatch):
    def density():
        x = NEW[:5].clone().requires_grad_()
        normal = gp.predict_joint(x, torch.linspace(0.001, 0.01, 12))
        value = normal.log_prob(seen)
        return normal, value, torch.autograd.grad(value.sum(), x)[0]

    seen = waves(NEW[:3])[:, None]
    whole, *expected = density()
    dense = stats.multivariate_normal(whole.mean[4].detach(), whole.covariance_matrix[4].detach())
    np.testing.assert_allclose(expected[0][:, 4].detach(), dense.logpdf(seen[:, 0]), rtol=1e-7)
    monkeypatch.setattr(joint_normal, "FACTOR_VALUES", 300)
    blocked, *found = density()
    assert isinstance(blocked, joint_normal.BlockedNormal)
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(blocked.variance, whole.variance)
    assert blocked.sample((7,)).shape == (7, 5, 12)


def test_a_pyro_model_finds_the_inputs_behind_a_measurement(gp):
    seen = waves(NEW[:1])[0] + 0.01 * noise(12)

    def calibration():
        x = pyro.sample("x", dist.Uniform(torch.zeros(2).double(), 1).to_event(1))
        pyro.sample("seen", gp.predict_joint(x, 0.01), obs=seen)

    with torch.random.fork_rng():
        torch.manual_seed(0)
        chain = pyro.infer.MCMC(pyro.infer.NUTS(calibration, max_tree_depth=4), 40, 40, disable_progbar=True)
        chain.run()
    np.testing.assert_allclose(chain.get_samples()["x"].mean(0), NEW[0], atol=0.02)


def test_missing_outputs_are_predicted_as_if_each_were_fitted_to_its_own_runs(tmp_path):
    y = with_gaps(waves(X))
    uq.PPGP(X, y, nugget=1e-6, **FIXED).save(tmp_path / "gp")
    whole = uq.load(tmp_path / "gp")
    predicted, left_out, total = whole.predict(NEW), whole.leave_one_out(), 0
    for output in range(12):
        rows = ~y[:, output].isnan()
        alone = uq.PPGP(X[rows], y[rows, output], nugget=1e-6, **FIXED)
        torch.testing.assert_close(
            [x[:, output] for x in predicted.interval()], [x[:, 0] for x in alone.predict(NEW).interval()]
        )
        torch.testing.assert_close(left_out.stddev[rows, output], alone.leave_one_out().stddev[:, 0])
        other = uq.PPGP(X[rows], y[rows, output], nugget=1e-3, **FIXED)
        total += alone.log_likelihood() - other.log_likelihood()
    torch.testing.assert_close(whole.log_likelihood() - uq.PPGP(X, y, nugget=1e-3, **FIXED).log_likelihood(), total)
    draws = whole.sample(NEW[:3], 4000, noise=True)
    np.testing.assert_allclose(draws.std(0), predicted.stddev[:3], rtol=0.08)
    assert draws[:, 0, 7:9].mT.corrcoef()[0, 1] > 0.8
    torch.testing.assert_close(
        whole.eval()(NEW[:3]).variance, whole.predict(NEW[:3], noise=False).variance, atol=1e-6, rtol=0
    )


def test_scattered_gaps_are_fitted_and_an_output_with_too_few_values_is_named():
    y = pd.DataFrame(waves(X).masked_fill(noise(30, 12) > 1.2, torch.nan).numpy(), columns=list("abcdefghijkl"))
    scores = uq.score(uq.PPGP(X, y).fit().predict(NEW), waves(NEW))
    assert scores["rmse"] < 0.01
    assert scores["coverage"] > 0.85
    y.loc[3:, "c"] = np.nan
    with pytest.raises(uq.InputError, match="Output 'c' has values in only"):
        uq.PPGP(X, y)
    with pytest.raises(uq.InputError, match="VecchiaGP takes no missing"):
        uq.VecchiaGP(X, with_gaps(waves(X)))


def test_each_nugget_is_the_one_that_its_output_alone_would_choose():
    y = waves(X, 3) + noise(30, 3) * torch.tensor([0.003, 0.03, 0.3])
    each = uq.PPGP(X, y, nugget="each", **FIXED).fit()
    alone = [uq.PPGP(X, column, prior=None, **FIXED).fit().nugget for column in y.mT]
    np.testing.assert_allclose(each.nugget, alone, rtol=0.1)
    own = uq.PPGP(X, y[:, 2], nugget=float(each.nugget[2]), **FIXED)
    torch.testing.assert_close(each.predict(NEW).scale[:, 2:], own.predict(NEW).scale)


def test_the_profile_likelihood_has_the_gradient_of_the_ordinary_one():
    y = with_gaps(waves(X) + 0.05 * noise(30, 12))[:, 8:9]
    each = uq.PPGP(X, y, nugget="each").condition()
    gps = each, uq.PPGP(X, y, nugget=float(each.nugget))
    torch.testing.assert_close(
        *(torch.autograd.grad(gp.log_likelihood(), gp.covar_module.raw_lengthscale) for gp in gps)
    )


def test_copies_are_left_out_but_replicates_and_counts_are_not(tmp_path):
    y = waves(X, 1) + 0.1 * noise(30, 1)
    with pytest.warns(uq.UQWarning, match="10 run.s., the first in row 30"):
        uq.PPGP(torch.cat([X, X[:10].float()]), torch.cat([y, y[:10]])).fit().save(tmp_path / "gp")
    torch.testing.assert_close(
        uq.load(tmp_path / "gp").predict(NEW).interval(), uq.PPGP(X, y).fit().predict(NEW).interval()
    )
    again = uq.load(tmp_path / "gp")
    torch.testing.assert_close(again.weights(NEW)[0] @ again.y, again.predict(NEW).mean)
    assert uq.PPGP(X.repeat(2, 1), torch.cat([y, y + 0.1 * noise(30, 1, seed=1)])).fit().copies is None
    assert uq.PPGP(X.repeat(2, 1), (2 * y.repeat(2, 1) + noise(60, 1)).round()).fit().copies is None


@pytest.mark.parametrize(
    ("odd", "remedy"),
    [
        (lambda x: torch.sin(14 * x[:, 0]), "a PPGP of its own"),
        (lambda x: x[:, 0] + 0.2 * noise(len(x)), "nugget='each'"),
    ],
)
def test_an_output_that_the_kernel_fails_is_named_with_its_remedy(odd, remedy):
    y = pd.DataFrame(waves(X, 40).numpy()).add_prefix("probe ").assign(odd=odd(X))
    with pytest.warns(uq.UQWarning, match=f"output 'odd'.*{remedy}"):
        fitted = uq.PPGP(X, y).fit()
    assert fitted.diagnostics["relative_error"].idxmax() == "odd"


def test_a_sample_of_many_outputs_gives_nearly_the_same_kernel(monkeypatch):
    y = waves(X, 600)
    exact = uq.PPGP(X, y).fit().lengthscale
    monkeypatch.setattr(model, "SAMPLED_OUTPUTS", 200)
    np.testing.assert_allclose(uq.PPGP(X, y).fit().lengthscale, exact, rtol=0.05)


def test_scores_and_diagnostics(gp):
    predicted, truth = gp.predict(NEW[:1]), waves(NEW[:1])
    law, value = stats.t(gp.df, predicted.mean[0, 0], predicted.scale[0, 0]), float(truth[0, 0])
    reach = 50 * law.std()
    crps = integrate.quad(lambda z: (law.cdf(z) - (z > value)) ** 2, value - reach, value + reach, points=[value])[0]
    truth[0, 1:] = torch.nan
    assert uq.score(predicted, truth)["crps"] == pytest.approx(crps, rel=1e-4)
    assert uq.score(gp.leave_one_out(), gp.y)["coverage"] == pytest.approx(gp.diagnostics["coverage"].mean())
    assert len(gp.plot_leave_one_out().axes) == 3
    with pytest.raises(uq.InputError, match="prediction's shape"):
        uq.score(predicted, truth[0])
