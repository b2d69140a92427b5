"""`PhysicsForecaster`, against SciPy, closed forms and Pyro's own inference."""

import gpytorch
import lightning
import numpy as np
import pandas as pd
import pytest
import torch
from pyro import distributions as dist
from pyro import poutine
from pyro.infer import Predictive
from scipy.integrate import solve_ivp
from scipy.signal import lfilter
from statsmodels.tsa.statespace.sarimax import SARIMAX
from torch import nn

import torchdyn_uq as uq
from torchdyn_uq.inference.batching import isolated
from torchdyn_uq.training import PhysicsModule, SeriesData

STIFFNESS = {"stiffness": dist.LogNormal(0.0, 1.5)}
RATE = {"rate": dist.LogNormal(-1.0, 1.0)}


def pendulum(x, u, p):
    return torch.stack([x[..., 1], -p["stiffness"] * x[..., 0].sin()], -1)


def decay(x, u, p):
    return -p["rate"][..., None] * x


def angle(x, p):
    return x[..., :1]


def noisy(x, sd, seed=0):
    return x + sd * np.random.default_rng(seed).normal(size=np.shape(x))


def swing(start, times, drag=0.1):
    def field(t, x):
        return [x[1], -4 * np.sin(x[0]) - drag * x[1] * abs(x[1])]

    return solve_ivp(field, (0, times[-1]), start, t_eval=times, rtol=1e-10, atol=1e-12).y.T


def exact(field=decay, priors=RATE, **settings):
    return uq.PhysicsForecaster(field, priors, **{"discrepancy": None, "calibrate": False, **settings})


def holds(draws, truth):
    lower, upper = np.quantile(draws, [0.002, 0.998], axis=0)
    return bool(np.all((lower < truth) & (truth < upper)))


TIMES = 0.1 * np.arange(150)
SWING = swing([2.5, 0], TIMES)
OTHER = noisy(swing([-2, 0.5], TIMES), 0.03, 1)
DECAY = noisy(3 * np.exp(-0.3 * np.arange(12)), 0.2)


@pytest.fixture(scope="module")
def dragged():
    table = pd.DataFrame(noisy(SWING, 0.03), columns=["angle", "speed"])
    return uq.PhysicsForecaster(pendulum, STIFFNESS).fit(table, dt=0.1)


@pytest.fixture(scope="module")
def decayed():
    return exact(initial=dist.Normal(2.0, 2.0), noise=dist.Uniform(0.01, 1.0)).fit(DECAY)


def test_the_posterior_of_an_exact_ode_is_that_on_a_grid(decayed):
    axes = np.linspace(0.1, 0.7, 120), np.linspace(1.5, 4.5, 120), np.linspace(0.03, 0.7, 120)
    rate, first, sd = np.meshgrid(*axes, indexing="ij")
    squares = sum((first * np.exp(-rate * k) - y) ** 2 for k, y in enumerate(DECAY))
    log_prior = -((np.log(rate) + 1) ** 2) / 2 - np.log(rate) - (first - 2) ** 2 / 8
    weights = np.exp(log_prior - squares / 2 / sd**2 - len(DECAY) * np.log(sd))
    draws = decayed.sample_posterior(2000)
    for name, values in {"rate": rate, "initial": first, "noise": sd}.items():
        mean = np.average(values, weights=weights)
        spread = np.average((values - mean) ** 2, weights=weights) ** 0.5
        assert abs(draws[name].mean() - mean) < 0.1 * spread
        assert float(draws[name].std()) == pytest.approx(spread, rel=0.1)
    ahead = first * np.exp(-rate * 12)
    assert float(decayed.forecast(1, num_samples=2000).mean) == pytest.approx(
        np.average(ahead, weights=weights), abs=0.02
    )
    assert decayed.diagnostics["converged"]
    assert decayed.to_arviz().posterior["rate"].shape == (4, 500)


def test_the_pyro_model_has_that_density(decayed):
    values = {
        "rate": torch.tensor(0.25).double(),
        "initial": torch.tensor([2.8]).double(),
        "noise": torch.tensor([0.3]).double(),
    }
    trace = poutine.trace(poutine.condition(decayed.model, values)).get_trace()
    trace.compute_log_prob()
    wanted = dist.Normal(2.8 * torch.exp(-0.25 * torch.arange(12.0)), 0.3).log_prob(torch.tensor(DECAY)).sum()
    assert float(trace.nodes["y"]["log_prob"]) == pytest.approx(float(wanted), abs=1e-2)


@pytest.mark.parametrize("parallel", [False, True])
def test_predictive_takes_the_draws(dragged, parallel):
    with isolated(0, torch.device("cpu")):
        y = Predictive(dragged.model, dragged.sample_posterior(6), parallel=parallel)(observe=False)["y"]
    assert y.shape[-2:] == SWING.shape
    assert np.abs(y.reshape(6, *SWING.shape).mean(0).numpy() - SWING).mean() < 0.06


def test_the_gp_finds_the_missing_drag_and_no_more(dragged):
    stiffness = dragged.sample_posterior(1000)["stiffness"]
    assert holds(stiffness, 4)
    assert stiffness.std() < 0.05
    added = dragged.sample_discrepancy(SWING).mean(0).numpy()
    assert np.abs(added - np.c_[0 * TIMES, -0.1 * SWING[:, 1] * abs(SWING[:, 1])]).mean() < 0.03
    assert "The GP adds a function of speed to the derivative of speed." in dragged.summary()
    scores = uq.score(dragged.forecast(80, OTHER[:20]), OTHER[20:100])
    assert scores["rmse"] < 0.15
    assert scores["coverage"] > 0.85
    assert scores["interval_length"] < 0.9
    assert len(dragged.plot_discrepancy().axes) == 4


def test_right_equations_get_no_discrepancy():
    model = uq.PhysicsForecaster(pendulum, STIFFNESS, calibrate=False).fit(
        noisy(swing([2.5, 0], TIMES, 0), 0.03), dt=0.1
    )
    assert holds(model.sample_posterior(1000)["stiffness"], 4)
    assert model.sample_discrepancy(SWING).abs().mean() < 0.01


def test_its_dynamics_are_plain_torch(dragged):
    f = dragged.sample_dynamics(3)
    x = torch.tensor(SWING[:5])
    np.testing.assert_allclose(f(x).mean(0), SWING[1:6], atol=0.03)
    np.testing.assert_allclose(f.field(x)[..., 0].mean(0), x[:, 1], atol=0.02)
    forward, backward = (
        jacobian(lambda state: f(state[None])[0, 0])(x[0]) for jacobian in (torch.func.jacfwd, torch.func.jacrev)
    )
    torch.testing.assert_close(forward, backward)
    torch.testing.assert_close(torch.compile(f, fullgraph=True, backend="eager")(x), f(x))


def test_it_is_saved_with_its_priors(dragged, tmp_path):
    dragged.save(tmp_path / "model")
    loaded = uq.load(tmp_path / "model", field=pendulum)
    assert torch.equal(loaded.forecast(5).samples, dragged.forecast(5).samples)
    assert loaded.summary() == dragged.summary()
    assert loaded.priors["stiffness"].scale == 1.5
    with pytest.raises(uq.InputError, match="field="):
        uq.load(tmp_path / "model")


def test_a_hidden_state_with_gaps_and_uneven_stamps(tmp_path):
    times = np.cumsum(np.random.default_rng(0).uniform(0.03, 0.25, 70))
    x = swing([1.0, 1.5], times, 0)
    y = pd.Series(noisy(x[:, 0], 0.03), pd.Index(times, name="t")).mask(np.arange(70) % 9 == 4)
    exact(pendulum, STIFFNESS, observe=angle).fit(y.iloc[:60]).save(tmp_path / "model")
    model = uq.load(tmp_path / "model", field=pendulum, observe=angle)
    draws = model.sample_posterior(2000)
    assert holds(draws["stiffness"], 4)
    assert holds(draws["initial"], x[0])
    np.testing.assert_allclose(model.forecast_at(times[60:]).mean[:, 0], x[60:, 0], atol=0.06)


@pytest.mark.filterwarnings("ignore:The input .* leaves its training range")
def test_a_runs_own_parameter_is_inferred_from_its_history():
    def driven(x, u, p):
        return p["gain"][..., None] * u - p["rate"][..., None] * x

    def run(rate, seed):
        u = np.random.default_rng(seed).normal(size=40)
        x = [1.0]
        for push in u[:-1]:
            x.append(np.exp(-rate) * x[-1] + (1 - np.exp(-rate)) * 2 * push / rate)
        return noisy(x, 0.05, seed + 10), u

    y, u = zip(run(0.2, 0), run(0.6, 1), strict=True)
    model = exact(driven, RATE | {"gain": dist.Gamma(2.0, 1.0)}, per_run="rate").fit(
        [y[0], y[1][:30]], controls=[u[0], u[1][:30]]
    )
    draws = model.sample_posterior(2000)
    assert holds(draws["rate"], [0.2, 0.6])
    assert holds(draws["gain"], 2)
    new, push = run(0.1, 2)
    assert uq.score(model.forecast(20, new[:20], push[19:], history_controls=push[:20]), new[20:])["rmse"] < 0.15
    assert float(model.sample_dynamics(1).start(new, push)[0, 0, 1]) == pytest.approx(0.1, abs=0.01)
    assert model.model().shape == (2, 40, 1)


def test_parameters_that_come_only_as_a_product_are_named():
    def product(x, u, p):
        return -(p["a"] * p["b"])[..., None] * x

    model = exact(product, dict.fromkeys(("a", "b", "idle"), RATE["rate"])).fit(DECAY)
    assert model.diagnostics["unidentified"] == [["a", "b"], ["idle"]]
    assert "cannot tell a and b apart" in model.summary()


def test_draws_stay_on_a_curved_ridge():
    """The GP can make up for the rate, so each draw's two parts must add up to the true field."""
    u = np.random.default_rng(0).normal(size=200).repeat(2)
    x = [0.0]
    for push in u[:-1]:
        x.append(
            solve_ivp(lambda t, x, push=push: push - 0.3 * x - 0.4 * np.tanh(3 * x), (0, 0.5), x[-1:], rtol=1e-8).y[
                0, -1
            ]
        )
    model = uq.PhysicsForecaster(lambda x, u, p: u + decay(x, u, p), RATE, calibrate=False)
    f = model.fit(noisy(x, 0.01), controls=u, dt=0.5).sample_dynamics(200)
    at = torch.linspace(-1, 1, 9).double()[:, None]
    assert (f.field(at, 0.0) + 0.3 * at + 0.4 * (3 * at).tanh()).abs().max() < 0.08


def test_it_is_a_forecaster_like_the_others():
    y = noisy(swing([2.5, 0], TIMES[:80], 0), 0.03)
    physics = uq.PhysicsForecaster(pendulum, STIFFNESS, discrepancy=None)
    assert uq.backtest(physics, y, 10, dt=0.1, origins=3).scores.rmse["PhysicsForecaster"] < 0.05
    assert uq.Pool({"physics": physics, "linear": uq.AR1()}).fit(y, dt=0.1).leaderboard.weight["physics"] > 0.9


@pytest.mark.parametrize(
    ("field", "settings", "message"),
    [
        (lambda x, u, p: -x[..., 0], {}, r"field must give a tensor of shape \(24, 12, 1\).*it gave shape \(24, 12\)"),
        (lambda x, u, p: p["other"], {}, "reads the parameter 'other'"),
        (lambda x, u, p: x[..., 3], {}, "field failed with IndexError"),
        (lambda x, u, p: (x - 2).log(), {}, "field gives nan in entry 0 at row 2.*rate="),
        (decay, {"likelihood": lambda shown, u, p: dist.Poisson(shown)}, "cannot give the reading"),
        (decay, {"likelihood": lambda shown, u, p: shown}, "must return a Pyro distribution"),
        (decay, {"likelihood": lambda shown, u, p: dist.Normal(shown, p["rate"])}, "axis for the columns"),
        (decay, {"likelihood": lambda shown, u, p: None, "noise": dist.HalfNormal(1.0)}, "or else a likelihood"),
        (decay, {"priors": {"rate": lambda p: dist.Normal(p["later"], 1.0), "later": RATE["rate"]}}, "before it"),
        (decay, {"initial": lambda u, p: p["rate"]}, "Stack an entry for each state"),
        (decay, {"initial": [[1.0], [2.0]]}, "one finite number for each state"),
        (decay, {"inputs": "linear"}, "held"),
        (decay, {"observe": lambda x, p: x[..., 0]}, "observe must give"),
        (decay, {"noise": dist.Normal(0.0, 1.0)}, "must be positive"),
        (decay, {"initial": dist.Normal(torch.zeros(3), 1.0)}, r"initial has shape \(3,\)"),
        (decay, {"initial": dist.Poisson(1.0)}, "must be continuous"),
        (decay, {"per_run": "other"}, "has no prior"),
        (decay, {"discrepancy": nn.Linear(2, 1)}, "discrepancy must map"),
    ],
)
def test_a_bad_model_gets_an_error_that_says_where(field, settings, message):
    with pytest.raises(uq.UQError, match=message):
        exact(field, **settings).fit(DECAY)


#: With no process noise, what the training of a network leaves shows in the residuals.
ROUGH_NETWORK = pytest.mark.filterwarnings("ignore:The equations do not explain the data")


class Damped(nn.Module):
    def __init__(self):
        super().__init__()
        self.drag = uq.MLP(1, 1, (16,))

    def forward(self, x, u, p):
        return pendulum(x, u, p) + nn.functional.pad(0.2 * self.drag(x[..., 1:]), (1, 0))


@pytest.mark.slow
@pytest.mark.parametrize("part", ["kernel", "network", pytest.param("inside", marks=ROUGH_NETWORK)])
def test_the_users_own_part_learns_the_drag(part, tmp_path):
    field = Damped() if part == "inside" else pendulum
    discrepancy = {"kernel": gpytorch.kernels.RBFKernel(ard_num_dims=2), "network": uq.MLP(2, 2), "inside": None}[part]
    model = uq.PhysicsForecaster(field, STIFFNESS, discrepancy=discrepancy, calibrate=False)
    model.fit(noisy(SWING, 0.03), dt=0.1).save(tmp_path / "model")
    own = {"discrepancy": discrepancy} if part == "kernel" else {}
    loaded = uq.load(tmp_path / "model", field=field, **own)
    assert torch.equal(loaded.forecast(3).samples, model.forecast(3).samples)
    assert uq.score(model.forecast(40, OTHER[:20]), OTHER[20:60])["rmse"] < 0.2
    assert float(model.sample_posterior(200)["stiffness"].mean()) == pytest.approx(4, abs=0.3)


@pytest.mark.slow
def test_a_network_trains_under_lightning():
    data = SeriesData(y=noisy(SWING, 0.03), dt=0.1, validation=0.15)
    module = PhysicsModule(
        data, pendulum, {"stiffness": ["LogNormal", 0, 1.5]}, discrepancy=uq.MLP(2, 2), calibrate=False
    )
    options = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    lightning.Trainer(accelerator="cpu", max_epochs=60, check_val_every_n_epoch=60, **options).fit(module)
    assert uq.score(module.forecaster().forecast(40, OTHER[:20]), OTHER[20:60])["rmse"] < 0.25


def test_process_noise_is_told_from_the_sensors():
    """The oracle is the exact likelihood of an autoregression behind noise."""
    y = noisy(lfilter([1], [1, -np.exp(-0.3)], np.random.default_rng(1).normal(size=400)), 0.6)
    best = SARIMAX(y, order=(1, 0, 0), measurement_error=True).fit(disp=False).params
    model = uq.PhysicsForecaster(decay, RATE, calibrate=False).fit(y)
    draws = model.sample_posterior(1000)
    assert float(draws["rate"].median()) == pytest.approx(-np.log(best[0]), rel=0.15)
    assert float(draws["noise"].median()) == pytest.approx(best[1] ** 0.5, rel=0.15)
    assert model.diagnostics["process noise"] == "estimated"


@pytest.mark.filterwarnings("ignore:The model has only 12 rows")
@pytest.mark.filterwarnings("ignore:The model is unstable")
def test_chains_that_blow_up_are_reported():
    def explosion(x, u, p):
        return p["rate"][..., None] * x**2

    model = exact(explosion).fit(noisy(1 / (4 - 0.2 * np.arange(12)), 0.05))
    with pytest.warns(uq.UQWarning, match="chains blew up"):
        assert 0 < model.forecast(10).escaped[-1] < 50
    with pytest.raises(uq.NumericalError, match="chains blew up"):
        model.forecast(40)


@pytest.mark.slow
@pytest.mark.parametrize("discrepancy", [None, "gp"])
def test_a_long_record(discrepancy):
    u = np.random.default_rng(0).normal(size=700).repeat(10)
    y = noisy(lfilter([0, (1 - np.exp(-0.3)) / 0.3], [1, -np.exp(-0.3)], u), 0.1, 1)
    model = exact(lambda x, u, p: u + decay(x, u, p), discrepancy=discrepancy).fit(y, controls=u)
    rate = model.sample_posterior(1000)["rate"]
    assert holds(rate, 0.3)
    assert rate.std() < 0.003
    assert model.diagnostics["method"] == "laplace"


def test_other_priors_survive_a_file(tmp_path):
    shifted = dist.TransformedDistribution(dist.Beta(2.0, 2.0), [dist.transforms.AffineTransform(0.1, 0.5)])
    first = dist.MultivariateNormal(torch.tensor([2.0]), torch.tensor([[4.0]]))
    model = exact(priors={"rate": shifted}, initial=first, noise=dist.HalfNormal(1.0).expand([1]).to_event(1)).fit(
        DECAY
    )
    model.save(tmp_path / "model")
    assert uq.load(tmp_path / "model", field=decay).summary() == model.summary()
    assert holds(model.sample_posterior(500)["rate"], 0.3)
