"""Likelihoods, known starts, time, smooth inputs, hierarchies and stiffness, against exact posteriors."""

import numpy as np
import pandas as pd
import pytest
import torch
from pyro import distributions as dist
from pyro import poutine
from pyro.infer import Predictive
from scipy import stats
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import torchdyn_uq as uq
from tests.models.physics.test_forecaster import RATE, decay, exact, holds, noisy
from torchdyn_uq.inference.batching import isolated
from torchdyn_uq.models.physics.drive import Drive

pytestmark = pytest.mark.filterwarnings("ignore:The model has only")
RATES = np.linspace(0.01, 1.5, 3000)
RATE_PRIOR = stats.lognorm(1, scale=np.exp(-1)).logpdf(RATES)
TIMES = np.arange(12.0)
COUNTS = np.random.default_rng(0).poisson(40 * np.exp(-0.15 * np.arange(24)))


def distance(draws, grid, log_density):
    """Kolmogorov's distance between draws and a density on a grid."""
    mass = np.cumsum(np.exp(log_density - log_density.max()))
    return np.abs(np.searchsorted(np.sort(np.ravel(draws)), grid) / len(draws) - mass / mass[-1]).max()


def poisson(shown, u, p):
    return dist.Poisson(shown.clamp_min(1e-9))


@pytest.fixture(scope="module")
def counted():
    return uq.PhysicsForecaster(decay, RATE, likelihood=poisson, initial=[40.0]).fit(COUNTS[:12])


def log_posterior_of_counts(rows):
    return RATE_PRIOR + stats.poisson(40 * np.exp(-np.outer(RATES, np.arange(rows)))).logpmf(COUNTS[:rows]).sum(1)


def test_counts_have_the_exact_posterior_and_forecast(counted):
    log_density = log_posterior_of_counts(12)
    assert distance(counted.sample_posterior(2000)["rate"], RATES, log_density) < 0.04
    samples = counted.forecast(3, num_samples=8000).samples[:, -1, 0].numpy()
    chances = stats.poisson(40 * np.exp(-14 * RATES)).pmf(np.arange(15)[:, None])
    expected = np.average(chances, 1, np.exp(log_density - log_density.max()))
    np.testing.assert_allclose((samples == np.arange(15)[:, None]).mean(1), expected, atol=0.015)
    assert "The GP found nothing to add." in counted.summary()


def test_a_likelihood_survives_a_file_an_update_and_the_pyro_model(counted, tmp_path):
    counted.save(tmp_path / "model")
    model = uq.load(tmp_path / "model", field=decay, likelihood=poisson)
    assert torch.equal(model.forecast(3).samples, counted.forecast(3).samples)
    trace = poutine.trace(poutine.condition(model.model, {"rate": torch.tensor(0.2).double()})).get_trace()
    trace.compute_log_prob()
    wanted = stats.poisson(40 * np.exp(-0.2 * TIMES)).logpmf(COUNTS[:12]).sum()
    assert float(trace.nodes["y"]["log_prob"]) == pytest.approx(wanted, abs=1e-2)
    assert distance(model.update(COUNTS[12:]).sample_posterior(2000)["rate"], RATES, log_posterior_of_counts(24)) < 0.04
    weights = np.exp(log_posterior_of_counts(24) - log_posterior_of_counts(24).max())
    expected = np.average(40 * np.exp(-np.outer(RATES, np.arange(24))), 0, weights)
    np.testing.assert_allclose(model.denoise(COUNTS).mean[:, 0], expected, rtol=0.06)


def test_a_history_begins_at_the_known_start_only_if_it_can(counted):
    fresh, cut = (counted.forecast(1, history, num_samples=500).mean.item() for history in ([48, 42], COUNTS[8:11]))
    assert fresh == pytest.approx(40 * np.exp(-0.3), rel=0.06)
    assert cut == pytest.approx(40 * np.exp(-0.15 * 11), rel=0.35)


def test_repeated_stamps_and_an_error_bar_for_each_reading():
    times = np.repeat([0, 1, 2.5, 6], 2)
    sd = np.array([0.05, 2, 1, 0.3, 3, 0.2, 0.5, 0.5])
    y = noisy(10 * np.exp(-0.3 * times), sd)
    model = exact(likelihood=lambda shown, u, p: [dist.Normal(shown[..., 0], u[..., 0])], initial=dist.Normal(8.0, 3.0))
    model.fit(pd.DataFrame({"time": times, "c": y}), covariates=pd.DataFrame({"time": times, "sd": sd}))
    shapes = np.exp(-np.outer(RATES, times))
    marginal = [stats.multivariate_normal(8 * x, 9 * np.outer(x, x) + np.diag(sd**2)).logpdf(y) for x in shapes]
    assert distance(model.sample_posterior(2000)["rate"], RATES, RATE_PRIOR + marginal) < 0.04
    with pytest.warns(uq.UQWarning, match="leaves its training range"):
        assert model.forecast_at([7, 8], covariates=[0.3, 9], num_samples=2000).std[1].item() == pytest.approx(9, 0.1)


@pytest.mark.parametrize("is_even", [True, False])
def test_time_goes_on_in_forecasts_histories_and_drawn_dynamics(is_even, rng):
    def forced(x, u, p, t):
        return (p["gain"] * t.cos())[..., None] + 0 * x

    times = 0.5 * np.arange(30) if is_even else np.r_[0, rng.uniform(0.2, 0.8, 29).cumsum()]
    y = pd.Series(noisy(2 * np.sin(times), 0.02), pd.Index(times + 100, name="time"))
    model = exact(forced, {"gain": dist.Normal(0.0, 3.0)}, initial=[0.0]).fit(y.iloc[:18])
    for history in (None, y.iloc[:24], y.iloc[10:24]):
        np.testing.assert_allclose(
            model.forecast_at(y.index[25:], history).mean[:, 0], 2 * np.sin(times[25:]), atol=0.04
        )
    later = model.update(y.iloc[18:21]).forecast_at(y.index[25:])
    np.testing.assert_allclose(later.mean[:, 0], 2 * np.sin(times[25:]), atol=0.04)
    f = model.sample_dynamics(50)
    np.testing.assert_allclose(f(f.start()).mean((0, 1)), [2 * np.sin(t := times[20] + f.dt), t], atol=0.04)


def test_smooth_inputs_follow_a_parabola_exactly(rng):
    lengths = torch.tensor(rng.uniform(0.5, 1.5, (1, 8, 1)))
    times = lengths.cumsum(1) - lengths
    drive = Drive(1, True, True, 1, True)
    u = drive.along(torch.cat([3 * times - times**2, lengths], 2), times[:, -1, 0])[:, :-1]
    between = (times + 0.3 * lengths)[:, :-1]
    torch.testing.assert_close(drive.inputs_after(u, 0.3 * lengths[:, :-1]), 3 * between - between**2)


def test_a_smooth_force_biases_nothing():
    times = 0.5 * np.arange(46)
    x = solve_ivp(lambda t, x: np.sin(1.3 * t) - 0.6 * x, (0, 23), [0.0], t_eval=times, rtol=1e-9).y[0]
    model = exact(lambda x, u, p: u + decay(x, u, p), initial=[0.0], inputs="smooth")
    model.fit(noisy(x[:35], 0.02), controls=np.sin(1.3 * times[:35]), dt=0.5)
    assert holds(model.sample_posterior(2000)["rate"], 0.6)
    assert uq.score(model.forecast(11, controls=np.sin(1.3 * times[34:45])), x[35:])["rmse"] < 0.015


def growth(x, u, p):
    return p["speed"][..., None] + 0 * x


def dosed(u, p):
    return u


POPULATION = {
    "usual": dist.Normal(0.0, 2.0),
    "spread": dist.HalfNormal(1.0),
    "speed": lambda p: dist.Normal(p["usual"], p["spread"]),
}


@pytest.mark.parametrize("sd", [0.3, pytest.param(4.0, marks=pytest.mark.slow)])
def test_a_hierarchy_has_the_exact_posterior_even_in_its_funnel(sd, rng, tmp_path):
    times = np.arange(4.0)
    doses = rng.uniform(1, 5, 6)
    y = [noisy(dose + rng.normal(1, 0.5) * times, sd, seed) for seed, dose in enumerate(doses)]
    model = exact(growth, POPULATION, initial=dosed, per_run="speed", noise=dist.Delta(torch.tensor(sd)))
    model.fit(y, covariates=[np.full(4, dose) for dose in doses])
    slopes = (np.array(y) - doses[:, None]) @ times / 14
    spreads = np.linspace(0, 4, 800)
    marginal = [
        stats.multivariate_normal(0 * doses, 4 + (s**2 + sd**2 / 14) * np.eye(6)).logpdf(slopes) for s in spreads
    ]
    assert distance(model.sample_posterior(2000)["spread"], spreads, marginal - spreads**2 / 2) < 0.05

    model.save(tmp_path / "model")
    model = uq.load(tmp_path / "model", field=growth, initial=dosed, priors=POPULATION)
    draws = model.sample_posterior(2000)
    new = model.forecast(1, [np.nan], covariates=[3.0], history_covariates=[3.0], num_samples=4000)
    assert new.mean.item() == pytest.approx(3 + float(draws["usual"].mean()), abs=0.05 + sd / 20)
    assert new.std.item() ** 2 == pytest.approx(
        float(draws["usual"].var() + draws["spread"].square().mean()) + sd**2, rel=0.3
    )
    with isolated(0, torch.device("cpu")):
        replicas = Predictive(model.model, model.sample_posterior(200), parallel=True)(observe=False)["y"]
    np.testing.assert_allclose(replicas.reshape(200, 6, 4).mean(0), y, atol=3.5 * sd)


def test_two_modes_get_their_weights():
    y = noisy(3 * np.exp(-0.36 * TIMES), 0.05)
    model = exact(lambda x, u, p: -(p["root"][..., None] ** 2) * x, {"root": dist.Normal(0.8, 1.0)}).fit(y)
    share = float((model.sample_posterior(2000)["root"] > 0).double().mean())
    assert share == pytest.approx(1 / (1 + np.exp(-2 * 0.8 * 0.6)), abs=0.04)
    assert model.diagnostics["converged"]
    assert not model.diagnostics["single peak"]


def test_equations_that_miss_the_data_say_so():
    with pytest.warns(uq.UQWarning, match="do not explain the data"):
        exact().fit(noisy(2 + np.sin(0.4 * np.arange(30)), 0.02))


def test_an_angle_that_wraps_gets_a_warning():
    y = noisy(0.5 * np.arange(30), 0.01) % (2 * np.pi)
    with pytest.warns(uq.UQWarning, match="wraps round"):
        exact(growth, {"speed": dist.Normal(0.0, 1.0)}).fit(y)


@pytest.mark.parametrize("discrepancy", [None, pytest.param("gp", marks=pytest.mark.slow)])
def test_a_stiff_system(discrepancy):
    def binding(x, u, p):
        exchange = 1e5 * (x[..., 1] / 2 - x[..., 0])
        return torch.stack([exchange, -exchange - p["rate"] * x[..., 1]], -1)

    x = np.array([expm(t * np.array([[-1e5, 5e4], [1e5, -5e4 - 0.2]])) @ [1, 0] for t in TIMES])
    model = exact(binding, initial=[1.0, 0.0], discrepancy=discrepancy).fit(noisy(x[:8], 0.01))
    assert holds(model.sample_posterior(2000)["rate"], 0.2)
    assert uq.score(model.forecast(4), x[8:])["rmse"] < 0.015


def test_a_field_may_take_a_gradient():
    def downhill(x, u, p):
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            return -torch.autograd.grad((p["rate"][..., None] * x**2 / 2).sum(), x)[0]

    model = exact(downhill, initial=[3.0], noise=dist.Delta(torch.tensor(0.1))).fit(
        noisy(3 * np.exp(-0.3 * TIMES), 0.1)
    )
    assert holds(model.sample_posterior(2000)["rate"], 0.3)


def test_a_short_record_keeps_its_noise():
    model = uq.PhysicsForecaster(decay, RATE).fit(noisy(10 * np.exp(-0.25 * np.arange(10)), 0.3, 5))
    assert holds(model.sample_posterior(2000)["noise"], 0.3)


@pytest.mark.slow
def test_a_missing_term_is_found_under_counts():
    x = solve_ivp(lambda t, x: 0.2 * x * (1 - x / 400), (0, 70), [5.0], t_eval=np.arange(70), rtol=1e-8).y[0]

    def overdispersed(shown, u, p):
        return dist.Normal(shown, p["excess"][..., None] * shown.clamp_min(1e-9).sqrt())

    priors = RATE | {"excess": dist.LogNormal(-1.0, 1.0)}
    model = uq.PhysicsForecaster(
        lambda x, u, p: p["rate"][..., None] * (400 - x) / 10, priors, likelihood=overdispersed
    )
    model.fit(noisy(x, 0.8 * np.sqrt(x))[:60])
    assert model.diagnostics["method"] == "laplace"
    assert holds(model.sample_posterior(1000)["excess"], 0.8)
    assert uq.score(model.forecast(10), x[60:])["rmse"] < 15


def test_draws_keep_within_a_transformed_prior():
    prior = dist.TransformedDistribution(dist.Exponential(2.0), [dist.transforms.AffineTransform(0.3, 1.0)])
    y = noisy(3 * np.exp(-0.3 * TIMES), 0.1)
    log_density = -2 * RATES - np.square(3 * np.exp(-np.outer(RATES, TIMES)) - y).sum(1) / 0.02 - 1e9 * (RATES < 0.3)
    model = exact(priors={"rate": prior}, initial=[3.0], noise=dist.Delta(torch.tensor(0.1))).fit(y)
    assert distance(model.sample_posterior(2000)["rate"], RATES, log_density) < 0.05


class Shifted(dist.Normal):
    """A class of the user's own."""


def test_two_priors_of_one_class_keep_their_places_in_a_file(tmp_path):
    priors = {"rate": Shifted(0.3, 0.05), "room": Shifted(20.0, 5.0)}

    def cooling(x, u, p):
        return decay(x - p["room"][..., None], u, p)

    model = exact(cooling, priors).fit(noisy(20 + 5 * np.exp(-0.3 * TIMES), 0.1))
    model.save(tmp_path / "model")
    for given in (priors, list(priors.values())):
        assert uq.load(tmp_path / "model", field=cooling, priors=given).priors["room"].loc == 20
    with pytest.raises(uq.InputError, match="Pass them all by name"):
        uq.load(tmp_path / "model", field=cooling, priors=[priors["rate"]])
