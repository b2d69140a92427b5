"""`sample_dynamics`: plain torch, with the posterior's spread, and the function that forecasts follow."""

import copy
import functools
import pickle

import gpytorch
import numpy as np
import pandas as pd
import pytest
import torch
from gpytorch import kernels
from scipy import integrate

import torchdyn_uq as uq
from tests.helpers import MODELS, Affine, Fixed, autoregression, quick_gp, rig
from torchdyn_uq.gp.traceable import TraceableKernel
from torchdyn_uq.models.autoregressive.candidates import Autoregression, Direct, Iterated
from torchdyn_uq.transforms.candidate import Transformed
from torchdyn_uq.transforms.logarithm import LogScale, log_units

Y = autoregression(60)
U = np.random.default_rng(3).normal(size=(70, 1))
DRIVEN = autoregression(60, drive=U * [0.3, 0, 0.1])
WIDE = Y @ np.random.default_rng(0).normal(size=(3, 80)) + 0.01 * np.sin(Y[:, :1] * range(80))


def only(make, **settings):
    """An `AutoForecaster` whose candidates are made by a function of the data."""
    model = uq.AutoForecaster(effort="quick", **settings)
    model.candidates = lambda data, leads: make(data)
    return model


class UnsureSlope(uq.Transition):
    def parameters_for(self, state, chains, controls, draws):
        return {"slope": 0.5 + 0.1 * draws.normal((len(state) * chains, 1, 1))}

    def step(self, state, control, draws, slope=0.5):
        return slope * state + (0 if draws is None else draws.innovation(state.shape))


#: A model, and its data if that is not `Y`.
CASES = {name: (make,) for name, make in MODELS.items()} | {
    "gp_lags": (lambda: quick_gp(lags=2, control_lags=2), DRIVEN, U),
    "gp_own_kernel": (lambda: quick_gp(kernel=kernels.ScaleKernel(kernels.RBFKernel()) + kernels.LinearKernel()),),
    "gp_own_mean": (lambda: quick_gp(mean=uq.MLP(3, 3, (2,)), trend="zero", calibrate=False),),
    "noise_own_kernel": (
        lambda: uq.GPForecaster(kernel=kernels.MaternKernel(), trend="linear", measurement_noise=0.05),
    ),
    "ode_stencil": (lambda: uq.ODEForecaster.paper(stencil=(-1, 0), max_pairs=60), DRIVEN, U),
    "field_flow": (lambda: uq.FieldForecaster(radius=1, target="flow", calibrate=False), DRIVEN, U),
    "hidden_flow": (lambda: uq.StateSpaceForecaster(2, dynamics="flow", calibrate=False),),
    "dmd_driven": (lambda: uq.DMD(2, intercept=True, control_lags=2), DRIVEN, U),
    "dmd_wide": (
        lambda: uq.DMD(3),
        WIDE,
    ),
    "bayesian_complex": (lambda: uq.BayesianDMD(intercept=True), DRIVEN[:, :2] * (1 + 1j) + 1j * Y[:, 1:], U),
    "window": (lambda: only(lambda data: [Autoregression((3,), 3, control_lags=2, alone=True)]), DRIVEN, U),
    "window_gp": (lambda: only(lambda data: [Iterated((2,), 2, relative=(True, False, False))]),),
    "logarithm": (
        lambda: only(lambda data: [Transformed(Autoregression((1,), 1), LogScale(log_units(data)))]),
        np.exp(Y),
    ),
    "angle": (
        lambda: only(lambda data: [Autoregression((1,), 1)], angles={0: "radians"}),
        Y + np.arange(60)[:, None] % 6 * [1, 0, 0],
    ),
    "transition": (lambda: Fixed(Affine(0.7, offset=0.2)),),
    "drawn_transition": (lambda: Fixed(UnsureSlope(), calibrate=False),),
}


@functools.cache
def fitted(name):
    """The model, a history, the history's controls, and a control for the next step."""
    make, y, u = (*CASES[name], None, None)[:3]
    y = Y if y is None else y
    if u is None:
        return make().fit(y), y[:50], None, None
    return make().fit(y, controls=u[:60]), y[:50], u[:50], torch.tensor(u[49])


@pytest.mark.parametrize("name", CASES)
def test_draws_are_plain_torch(name):
    model, y, past, u = fitted(name)
    f = model.sample_dynamics(4)
    x = f.start(y, past)
    assert isinstance(f, uq.Dynamics)
    assert x.shape == (4, 1, f.states)
    x = x + 0.01 * torch.tensor(np.random.default_rng(0).normal(size=(4, 2, f.states)))
    ahead = f(x, u)
    assert torch.equal(ahead, f(x, u))
    assert torch.equal(ahead, model.sample_dynamics(4)(x, u))
    torch.testing.assert_close(f(x[1], u)[1], ahead[1])
    torch.testing.assert_close(f(x[:, 1:], u), ahead[:, 1:])

    def step(x):
        return f(x, u)

    along = torch.tensor(np.random.default_rng(1).normal(size=x.shape))
    expected = (step(x + 1e-5 * along) - step(x - 1e-5 * along)) / 2e-5
    with torch.no_grad(), torch.autograd.forward_ad.dual_level():
        dual = torch.autograd.forward_ad.unpack_dual(step(torch.autograd.forward_ad.make_dual(x, along))).tangent
    reverse = torch.autograd.functional.vjp(step, x, along)[1]
    transformed = torch.func.jvp(step, (x,), (along,))[1], torch.tensordot(torch.func.jacrev(step)(x), along, 3)
    for found in (dual, *transformed):
        torch.testing.assert_close(found, expected, atol=1e-4, rtol=1e-4)
    torch.testing.assert_close((reverse * along).sum(), (expected * along).sum(), atol=1e-3, rtol=1e-4)
    torch.testing.assert_close(torch.func.vmap(step)(x[None])[0], ahead)
    torch.testing.assert_close(copy.deepcopy(f)(x, u), ahead)
    assert f.to("meta")(x.to("meta"), None if u is None else u.to("meta")).shape == x.shape


@pytest.mark.parametrize(
    "name", [name if name in ("gp", "dmd") else pytest.param(name, marks=pytest.mark.slow) for name in CASES]
)
def test_draws_compile_as_one_graph(name):
    model, y, past, u = fitted(name)
    f = model.sample_dynamics(3)
    x = f.start(y, past)
    torch.compiler.reset()
    compiled = torch.compile(lambda x: f.observe(f(x, u)), fullgraph=True, backend="aot_eager")
    torch.testing.assert_close(compiled(x), f.observe(f(x, u)))


@pytest.mark.parametrize("name", sorted(CASES.keys() - {"auto", "pool", "angle"}))
def test_iterating_the_draws_follows_the_plug_in_path(name):
    model, y, past, u = fitted(name)
    f = model.sample_dynamics(2000)
    x = f.start(y, past)
    future = None if u is None else U[49:52]
    forecast = model.forecast(3, y, future, history_controls=past)
    plug_in = torch.view_as_real(forecast.plug_in).flatten(1) if forecast.plug_in.is_complex() else forecast.plug_in
    for step in range(3):
        x = f(x, None if u is None else future[step])
        seen = f.observe(x)[:, 0]
        assert ((seen.median(0).values - plug_in[step]).abs() <= 0.4 * seen.std(0) + 1e-8).all()


@pytest.mark.parametrize("name", ["gp", "gp_flow", "ode", "dmd", "dmd_paper", "bayesian_dmd", "field", "logarithm"])
def test_with_one_lag_the_state_is_the_observation(name):
    model, y, *_ = fitted(name)
    f = model.sample_dynamics(2)
    if model.fit_record.process.readout.noise is None:
        np.testing.assert_allclose(f.start(y)[0, 0], y[-1], atol=1e-10)
    np.testing.assert_array_equal(f.observe(y)[1], y)


@pytest.mark.parametrize("name", ["hodmd", "edmd", "gp_lags", "window"])
def test_a_start_shows_the_last_observation(name):
    model, y, past, _ = fitted(name)
    f = model.sample_dynamics(2)
    np.testing.assert_allclose(f.observe(f.start(y, past))[0, 0], y[-1], atol=1e-9)


@pytest.mark.parametrize("kernel", ["matern52", "squared_exponential", kernels.RQKernel()], ids=str)
def test_a_gps_draws_have_its_spread_near_the_data_and_far_from_it(kernel, lorenz):
    model = quick_gp(kernel=kernel, calibrate=False).fit(lorenz[:150])
    points = torch.tensor(np.r_[lorenz[200:700:100], [[0, 0, 0], [8.5, 8.5, 27], [100, -80, 300]]])
    drawn = model.sample_dynamics(3000)(points)
    encoding = model.transition.encoding
    posterior = model.gp.predict(encoding.standard(points), noise=False)
    np.testing.assert_allclose(drawn.std(0), posterior.stddev * encoding.scale, rtol=0.1)
    assert ((drawn.mean(0) - points - posterior.mean * encoding.scale).abs() < 0.1 * drawn.std(0)).all()


@pytest.mark.slow
def test_vecchias_draws_have_its_spread():
    from torchdyn_uq.training import SeriesData, VecchiaModule

    model = VecchiaModule(SeriesData(y=Y), neighbours=5, calibrate=False).forecaster()
    f = model.sample_dynamics(3000)
    points = torch.tensor(Y[:3] + 0.3)
    encoding = model.transition.encoding
    expected = model.gp.predict(encoding.standard(points), noise=False).stddev * encoding.scale
    np.testing.assert_allclose(f(points).std(0), expected, rtol=0.06)
    slope = torch.func.jvp(f, (points,), (torch.ones_like(points),))[1]
    torch.testing.assert_close(slope, (f(points + 1e-7) - f(points - 1e-7)) / 2e-7, atol=1e-4, rtol=1e-4)


def test_linear_jacobians_are_the_operators():
    model = fitted("bayesian_dmd")[0]
    jacobians = torch.func.jacfwd(model.sample_dynamics(5, seed=2))(torch.zeros(1, 3).double())[:, 0, :, 0]
    torch.testing.assert_close(jacobians, model.sample_posterior(5, seed=2)["A"])
    model = fitted("dmd")[0]
    values = torch.linalg.eigvals(torch.func.jacrev(model.sample_dynamics(1))(torch.zeros(1, 3).double()).view(3, 3))
    np.testing.assert_allclose(np.sort_complex(values), np.sort_complex(model.eigenvalues))


@pytest.mark.parametrize("make", [lambda: quick_gp(target="flow"), lambda: uq.GPForecaster(measurement_noise=0.01)])
def test_the_field_is_the_true_derivative_in_the_datas_time(make):
    y = uq.systems.lorenz63(300, 0.02)
    f = make().fit(y, dt=0.02).sample_dynamics(3)
    a, b, c = y[::30].T
    truth = torch.stack([10 * (b - a), a * (28 - c) - b, a * b - 8 / 3 * c], 1)
    torch.testing.assert_close(f.field(y[::30]), truth.expand(3, -1, -1), atol=0.3, rtol=0.01)


@pytest.mark.parametrize("name", ["ode", "ode_stencil", "gp_latent", "field_flow", "hidden_flow"])
def test_a_step_is_the_flow_of_the_field(name):
    model, y, past, u = fitted(name)
    f = model.sample_dynamics(1)
    x = f.start(y, past)
    solved = integrate.solve_ivp(lambda t, z: f.field(z[None], u)[0, 0].numpy(), (0, 1), x[0, 0], rtol=1e-6).y[:, -1]
    np.testing.assert_allclose(f(x, u)[0, 0], solved, atol=5e-3)


def test_uneven_stamps_give_steps_of_the_mean_length(rng):
    times = np.cumsum(rng.uniform(0.1, 0.3, 80))
    y = pd.DataFrame({"a": np.cos(times), "b": np.sin(times)}, pd.Index(times, name="time"))
    f = uq.GPForecaster(trend="linear").fit(y).sample_dynamics(2)
    np.testing.assert_allclose(f.field([[1.0, 0.0]])[0, 0], [0, 1], atol=0.01)
    np.testing.assert_allclose(f([[1.0, 0.0]])[0, 0], [np.cos(f.dt), np.sin(f.dt)], atol=0.01)


@pytest.mark.filterwarnings("ignore:.*look like bad readings")
def test_an_angle_moves_on_without_a_jump():
    y = 0.4 * np.arange(80) % (2 * np.pi) + 1e-3 * np.sin(np.arange(80))
    f = only(lambda data: [Autoregression((1,), 1)]).fit(y).sample_dynamics(2)
    np.testing.assert_allclose(f([[0.1], [6.2]])[0, :, 0], [0.5, 6.6], atol=0.02)


def test_a_users_parameters_are_drawn_and_their_noise_is_not():
    ahead = fitted("drawn_transition")[0].sample_dynamics(3000)(torch.ones(2, 3))
    assert torch.equal(ahead[:, 0], ahead[:, 1])
    assert [float(ahead.mean()), float(ahead.std())] == pytest.approx([0.5, 0.1], abs=0.006)


def test_a_pool_says_which_member_answers():
    model = uq.Pool({"poor": Fixed(Affine(-0.5)), "right": uq.DMD()}).fit(autoregression(200))
    f = model.sample_dynamics(2)
    assert f.member == "right"
    assert "right" in repr(f)
    torch.testing.assert_close(f(Y), uq.DMD().fit(autoregression(200)).sample_dynamics(2)(Y))
    assert torch.equal(pickle.loads(pickle.dumps(f))(Y), f(Y))


def test_a_pool_whose_members_have_no_dynamics_keeps_a_candidate_that_has(tmp_path):
    y = np.arange(200.0) % 9
    direct = Direct((9,), 9, leads=20)
    only(lambda data: [direct, Autoregression((1,), 1)]).fit(y).save(tmp_path / "model")
    model = uq.load(tmp_path / "model")
    assert list(model.choices["members"]) == [direct.name]
    assert model.sample_dynamics(2).member.startswith("linear model")
    with pytest.raises(uq.InputError, match="no dynamics"):
        only(lambda data: [direct]).fit(y).sample_dynamics(2)


def test_a_start_steps_through_a_gap_at_the_end():
    model = fitted("dmd")[0]
    f = model.sample_dynamics(1)
    torch.testing.assert_close(f.start(np.r_[Y[:50], np.full((2, 3), np.nan)]), f(f(f.start(Y[:50]))))


def test_the_draws_outlive_a_change_to_the_model():
    model = quick_gp(calibrate=False).fit(Y)
    f = model.sample_dynamics(2)
    before = f(Y), f.start(Y)
    model.gp.covar_module.lengthscale = 0.01
    model.to("meta")
    torch.testing.assert_close((f(Y), f.start(Y)), before, rtol=0, atol=0)


def test_bad_arguments_are_named():
    y, u = rig(60)
    f = uq.DMD().fit(y, controls=u).sample_dynamics(3)
    for call, message in [
        (lambda: f(torch.zeros(4, 2), [0.0]), r"shape \(point, 1\)"),
        (lambda: f(torch.zeros(2, 4, 1), [0.0]), r"\(3, point, 1\)"),
        (lambda: f(torch.zeros(4, 1)), "Pass u"),
        (lambda: f(torch.zeros(4, 1), torch.zeros(5, 1)), "broadcast"),
        (lambda: f.field(torch.zeros(4, 1), 0.0), "discrete time"),
        (lambda: uq.DMD().fit(y).sample_dynamics(3)(torch.zeros(4, 1), [0.0]), "0 column"),
        (lambda: uq.DMD().fit(y).sample_dynamics(0), "at least 1"),
    ]:
        with pytest.raises(uq.InputError, match=message):
            call()


@pytest.mark.parametrize(
    "kernel",
    [
        kernels.MaternKernel(1.5, ard_num_dims=3),
        kernels.ScaleKernel(kernels.RBFKernel(active_dims=[0, 2])) * kernels.PeriodicKernel(active_dims=[1]),
        kernels.RQKernel() + kernels.PolynomialKernel(2) + kernels.LinearKernel(ard_num_dims=3),
        kernels.PiecewisePolynomialKernel(),
        kernels.SpectralMixtureKernel(2, ard_num_dims=3),
        kernels.CosineKernel(),
    ],
    ids=lambda kernel: type(kernel).__name__,
)
def test_a_traceable_kernel_equals_gpytorchs(kernel, rng):
    a, b = torch.tensor(rng.normal(size=(2, 5, 3)))
    plain = TraceableKernel(kernel.double())
    torch.testing.assert_close(plain(a, b), kernel(a, b).to_dense())
    torch.testing.assert_close(plain(a, a, diag=True), kernel(a, diag=True))
    slope = torch.func.jvp(lambda a: plain(a, b), (a,), (b,))[1]
    torch.testing.assert_close(slope, (plain(a + 1e-6 * b, b) - plain(a - 1e-6 * b, b)) / 2e-6, atol=1e-6, rtol=1e-5)
    assert not gpytorch.settings.trace_mode.on()


@pytest.mark.parametrize("name", ["gp", "ode", "gp_latent", "field", "state_space", "auto", "hodmd"])
def test_a_forecasts_forward_derivative_is_right(name):
    model = fitted(name)[0]
    y = torch.tensor(Y[:50])
    along = torch.tensor(np.random.default_rng(0).normal(size=y.shape))

    def path(history):
        return model.forecast(3, history, num_samples=2, differentiable=True).plug_in

    expected = (path(y + 1e-6 * along) - path(y - 1e-6 * along)).detach() / 2e-6
    with torch.autograd.forward_ad.dual_level():
        found = torch.autograd.forward_ad.unpack_dual(path(torch.autograd.forward_ad.make_dual(y, along))).tangent
    torch.testing.assert_close(found.detach(), expected, atol=2e-2, rtol=2e-2)
    torch.testing.assert_close(torch.func.jvp(path, (y,), (along,))[1].detach(), found.detach())


def test_torch_func_differentiates_a_prediction():
    gp = fitted("gp")[0].gp
    x = gp.x[:4] + 0.1

    def moments(x):
        predictive = gp.predict(x)
        return torch.stack([predictive.mean, predictive.stddev])

    expected = (moments(x + 1e-6) - moments(x - 1e-6)) / 2e-6
    torch.testing.assert_close(torch.func.jvp(moments, (x,), (torch.ones_like(x),))[1], expected, atol=1e-5, rtol=1e-4)
    torch.testing.assert_close(torch.func.jacrev(moments)(x).sum((3, 4)), expected, atol=1e-5, rtol=1e-4)
    torch.testing.assert_close(torch.func.vmap(moments)(x[:, None]), moments(x).transpose(0, 1)[:, :, None])
