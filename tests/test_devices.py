import copy

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

import torchdyn_uq as uq
from torchdyn_uq.core.rollout import paths
from torchdyn_uq.dynamics.escapes import Guard
from torchdyn_uq.support.random import Draws

from .helpers import MODELS, autoregression

META = torch.device("meta")
pytestmark = pytest.mark.filterwarnings("ignore::torchdyn_uq.UQWarning")


def roll(model):
    """A rollout on fake tensors: a stray CPU tensor fails, and so does any wait for the device."""
    transition = model.transition
    with FakeTensorMode(allow_non_fake_inputs=True), torch.no_grad():
        state, controls = torch.empty(model.shape, dtype=torch.float64, device=META), model._past_controls[None, :3]
        draws = Draws(0, META, 1.5, 0.5)
        start = transition.start(state, None, 4, draws)
        guard = None if model._domain is None else Guard(model._domain, 0.5, start, 2)
        transition.moments(state, controls)
        paths(transition, state, controls)
        return transition.readout.sample(paths(transition, start, controls, draws, guard), draws)


def on_meta(name):
    model = MODELS[name]().fit(autoregression(40))
    model.shape = model.transition.locate(model._past[None], model._past_controls[None])[0].shape
    return model.to(META)


@pytest.mark.parametrize("name", MODELS)
def test_rollouts_stay_on_the_device(name):
    samples = roll(on_meta(name))
    assert (samples.device, samples.shape) == (META, (4, 3, 3))


@pytest.mark.parametrize(
    ("name", "buffer"), [("gp", "gps.0.posterior.factor"), ("dmd", "matrix"), ("bayesian_dmd", "posterior.mean")]
)
def test_a_planted_cpu_tensor_is_caught(name, buffer):
    model = on_meta(name)
    owner, _, leaf = buffer.rpartition(".")
    setattr(
        model.transition.get_submodule(owner), leaf, torch.zeros_like(model.transition.get_buffer(buffer), device="cpu")
    )
    with pytest.raises(RuntimeError, match=r"(?i)device"):
        roll(model)


@pytest.mark.parametrize("kind", ["exact", "deep", "vecchia"])
def test_likelihood_and_prediction_stay_on_the_device(kind):
    y = autoregression(30)
    gp = (
        uq.VecchiaGP(y, y**2)
        if kind == "vecchia"
        else uq.PPGP(y, y**2, feature_map=uq.MLP(3, 2) if kind == "deep" else None)
    )
    gp.condition().to(META)
    planted = copy.deepcopy(gp)
    planted.least_squares = torch.zeros_like(gp.least_squares, device="cpu")
    with FakeTensorMode(allow_non_fake_inputs=True):
        assert torch.autograd.grad(gp.loss(), gp.raw_nugget)[0].device == META
        assert gp._moments(gp.x)[1].device == META
        with pytest.raises(RuntimeError, match=r"(?i)device"):
            planted.loss()


def test_the_pyro_likelihood_stays_on_the_device():
    import pyro

    model = uq.BayesianDMD().fit(autoregression(30))
    data, values = model._regression(model._posterior), model.sample_posterior(1)
    moved = type(data)(
        *(x.to(META) for x in (data.current, data.drive, data.next, data.linked)),
        type(data.prior)(*(x.to(META) for x in data.prior[:3]), data.prior.df),
    )
    conditioned = pyro.condition(model.model, {name: x[0].to(META) for name, x in values.items()})
    with FakeTensorMode(allow_non_fake_inputs=True):
        site = pyro.poutine.trace(conditioned).get_trace(moved).nodes["next"]
        assert site["fn"].log_prob(site["value"]).device == META


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
@pytest.mark.parametrize("name", MODELS)
def test_cuda_agrees_with_the_cpu(name):
    y = autoregression(40)
    model = MODELS[name]().fit(y)
    expected, forecast = model.forecast(3).plug_in, model.to("cuda").forecast(3)
    torch.testing.assert_close(forecast.plug_in.cpu(), expected, atol=1e-4, rtol=1e-4)
    assert forecast.samples.is_cuda
    assert MODELS[name]().to("cuda").fit(y).forecast(3).samples.is_cuda
