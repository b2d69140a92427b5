import pytest
import torch
from botorch import acquisition
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.sampling import SobolQMCNormalSampler

import torchdyn_uq as uq
from tests.gp.test_emulator import FIXED, NEW, X, waves, with_gaps


@pytest.mark.parametrize("prepare", [torch.clone, with_gaps, lambda y: y[:, :1]])
def test_the_posterior_is_the_gps(prepare):
    gp = uq.PPGP(X, prepare(waves(X)), nugget=1e-4, **FIXED)
    posterior = gp.to_botorch().posterior(NEW[:6].view(3, 2, 2), observation_noise=True)
    outputs = gp.y.shape[1]
    torch.testing.assert_close(posterior.mean.flatten(0, 1), gp.predict(NEW[:6]).mean)
    covariance = posterior.distribution.covariance_matrix[1]
    draws = gp.sample(NEW[2:4], 20000, noise=True).flatten(1)
    torch.testing.assert_close(covariance.diagonal(), gp.predict(NEW[2:4]).variance.flatten(), rtol=1e-6, atol=0)
    sd = covariance.diagonal().sqrt()
    assert (draws.mT.corrcoef() - covariance / sd / sd[:, None]).abs().max() < 0.06
    assert posterior.rsample(torch.Size([4])).shape == (4, 3, 2, outputs)


def test_conditioning_on_more_runs_is_a_fit_to_all_of_them():
    few, more = (uq.PPGP(X[:n], waves(X[:n]), nugget=1e-4, **FIXED) for n in (25, 30))
    conditioned = few.to_botorch().condition_on_observations(X[25:28], waves(X[25:28]))
    conditioned = conditioned.condition_on_observations(X[28:], waves(X[28:]))
    torch.testing.assert_close(conditioned.posterior(NEW).mean, more.predict(NEW).mean)


def test_analytic_and_look_ahead_acquisitions_have_gradients():
    model = uq.PPGP(X[:8], waves(X[:8], 3), nugget=1e-8, **FIXED).to_botorch()
    total = {"posterior_transform": ScalarizedPosteriorTransform(torch.ones(3, dtype=torch.float64))}
    sampler = SobolQMCNormalSampler(torch.Size([1]), seed=0)
    learning = acquisition.qNegIntegratedPosteriorVariance(model, NEW, sampler, **total)
    for function in (acquisition.UpperConfidenceBound(model, 4.0, **total), learning):
        x = torch.stack([X[:1] + 1e-3, NEW[:1]]).requires_grad_()
        values = function(x)
        assert torch.autograd.grad(values.sum(), x)[0].abs().min() > 0
    assert values[1] > values[0]  # a run beside an old one teaches little
