"""A user's own Pyro model: its samplers, and the forecasts that are drawn from it."""

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

import torchdyn_uq as uq
from experiments import samplers
from experiments.spectra import RATES, waves
from tests.helpers import OPERATOR, autoregression
from torchdyn_uq.models.dmd.noise_likelihood import log_likelihood
from torchdyn_uq.support.operators import first_order

QUICK = {"inference": "svi", "num_draws": 200, "calibrate": False}


def path(slopes, shocks):
    rows = [1.0]
    for slope, shock in zip(np.broadcast_to(slopes, len(shocks)), shocks, strict=True):
        rows.append(slope * rows[-1] + shock)
    return np.array(rows)


class Scalar(uq.BayesianDMD):
    """One unknown, whose posterior a grid gives."""

    def model(self, data, observe=True):
        a = pyro.sample("a", dist.Laplace(data.next.new_zeros(()), 0.3))
        law = dist.StudentT(3.0, a * data.current, 0.1).to_event(2)
        return pyro.sample("next", law, obs=data.next if observe else None)


class Clocked(uq.BayesianDMD):
    """The next state is its own row number."""

    def model(self, data, observe=True):
        bias = pyro.sample("bias", dist.Normal(data.next.new_zeros(()), 1.0))
        law = dist.Normal(data.rows[:, None] + 1 + bias, 0.01).to_event(2)
        return pyro.sample("next", law, obs=data.next if observe else None)


HEAVY = path(0.7, 0.1 * np.random.default_rng(0).standard_t(3, 20))


def test_hmc_finds_the_exact_posterior():
    grid = np.linspace(-1, 2, 3001)
    density = stats.laplace(0, 0.3).pdf(grid) * stats.t(3, grid[:, None] * HEAVY[:-1], 0.1).pdf(HEAVY[1:]).prod(1)
    state = torch.get_rng_state()
    model = Scalar(calibrate=False).fit(HEAVY)
    shares = np.interp(model.sample_posterior(600)["a"], grid, density.cumsum() / density.sum())
    assert stats.kstest(shares, "uniform").statistic < 0.08
    assert model.choices["inference"] == "hmc"
    assert model.to_arviz().posterior["a"].shape == (20, 30)
    assert torch.equal(state, torch.get_rng_state())


def test_forecasts_have_the_users_tails_also_after_a_load(tmp_path):
    model = Scalar(**QUICK).fit(HEAVY)
    forecast = model.forecast(2, history=np.zeros(3), num_samples=4000)
    assert stats.kstest(forecast.samples[:, 0, 0], stats.t(3, 0, 0.1).cdf).pvalue > 0.01
    model.save(tmp_path / "model.safetensors")
    again = uq.load(tmp_path / "model.safetensors", model=Scalar())
    assert torch.equal(again.forecast(2, history=np.zeros(3), num_samples=4000).samples, forecast.samples)


def test_rows_go_on_counting_through_gaps_folds_updates_and_stamps():
    y = pd.Series(np.arange(80.0), pd.date_range("2020-01-01", periods=80))
    y += 0.01 * np.random.default_rng(0).normal(size=80)
    model = Clocked(inference="svi", num_draws=100).fit(y[:60].drop(y.index[20:25]))
    assert model.forecast(3).std.max() < 0.03
    np.testing.assert_allclose(model.forecast(3).mean[:, 0], [60, 61, 62], atol=0.02)
    np.testing.assert_allclose(model.forecast(1, y[40:70]).mean[0], 70, atol=0.02)
    np.testing.assert_allclose(model.update(y[60:]).forecast(2).mean[:, 0], [80, 81], atol=0.02)


def test_a_model_that_cannot_be_rolled_forward_names_the_remedy():
    class Counting(uq.BayesianDMD):
        def model(self, data, observe=True):
            drift = pyro.sample("drift", dist.Normal(data.next.new_zeros(()), 1.0))
            law = dist.Normal(data.current * drift * torch.linspace(0, 1, len(data.next))[:, None], 0.1).to_event(2)
            return pyro.sample("next", law, obs=data.next if observe else None)

    with pytest.raises(uq.InputError, match=r"cannot be rolled forward.*data\.rows"):
        Counting(**QUICK).fit(HEAVY)


def test_a_model_that_reads_its_sites_values_falls_back_on_nuts():
    class Branching(uq.BayesianDMD):
        def sample_operator(self, data, sigma):
            return pyro.sample("A", dist.Normal(0 * sigma, 1.0 if sigma.item() > 0 else 2.0).to_event(2))

    with pytest.warns(uq.UQWarning, match="cannot run as a batch|may not have converged") as seen:
        model = Branching(num_draws=8, warmup=5, calibrate=False).fit(HEAVY)
    assert "cannot run as a batch" in str(seen[0].message)
    assert model.choices["inference"] == "nuts"


def test_svi_says_whether_it_has_converged():
    y = autoregression(60)
    assert samplers.LaplaceOperator(**QUICK).fit(y).diagnostics["converged"]
    with pytest.warns(uq.UQWarning, match="SVI has not converged"):
        assert not samplers.LaplaceOperator(**QUICK, svi_steps=3).fit(y).diagnostics["converged"]


def test_short_refits_never_narrow_the_spread():
    model = samplers.LaplaceOperator(inference="svi", num_draws=100).fit(autoregression(80))
    assert min(model.fit_record.calibration.by_lead) >= 1


def test_complex_draws_reach_arviz():
    y = autoregression(60, operator=OPERATOR[:2, :2]) @ [1, 1j]
    assert {"A_real", "A_imag"} <= set(uq.BayesianDMD().fit(y).to_arviz().posterior.data_vars)


def test_the_compiled_filter_has_the_value_and_gradients_of_its_definition():
    rng = np.random.default_rng(0)
    root, linked = rng.normal(size=(3, 3)), torch.arange(19) != 7
    parts = [
        torch.tensor(x, requires_grad=True) for x in (OPERATOR, root, rng.uniform(0.1, 1, 3), rng.normal(size=(20, 3)))
    ]

    def evaluate():
        value = log_likelihood(parts[0], parts[1] @ parts[1].mT, *parts[2:], linked)
        return value, *torch.autograd.grad(value, parts)

    with first_order():
        compiled = evaluate()
    torch.testing.assert_close(compiled, evaluate())


def test_stability_is_had_where_rejection_cannot_give_it():
    y = uq.systems.lorenz96(200)
    assert uq.BayesianDMD().fit(y[:100]).probability_stable(200) == 0
    model = uq.BayesianDMD(stable=True).fit(y[:100])
    assert model.probability_stable() == 1
    assert uq.score(model.forecast(100), y[100:])["rmse"] < 2 * y.std()


@pytest.mark.slow
def test_measurement_noise_converges_on_noisy_waves():
    table = uq.BayesianDMD(6, measurement_noise=True, calibrate=False).fit(waves(128, 64, 7), dt=0.1).spectrum(0.99)
    assert ((table["growth_rate_lower"] < RATES.real) & (RATES.real < table["growth_rate_upper"])).all()
    assert (table["growth_rate_upper"] - table["growth_rate_lower"]).max() < 0.15


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The chains may not")
@pytest.mark.parametrize("kind", [samplers.Laplace, samplers.Positive, samplers.Hierarchical])
def test_simulation_based_calibration_of_hmc(kind):
    assert stats.kstest(samplers.ranks(kind, 10).ravel(), "uniform").pvalue > 0.01
