import copy
from dataclasses import replace

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

import torchdyn_uq as uq
from tests.helpers import MODELS, autoregression
from torchdyn_uq.core.process import map_tensors
from torchdyn_uq.core.rollout import simulate_paths
from torchdyn_uq.support.random import RandomSource
from torchdyn_uq.wrappers.escapes import guard_of

META = torch.device("meta")


def roll(model):
    """A rollout on fake tensors: a stray CPU tensor fails, and so does any wait for the device."""
    process = model.fit_record.process
    with FakeTensorMode(allow_non_fake_inputs=True), torch.no_grad():
        origin, controls = map_tensors(lambda x: x.to(META), model.origin), model.fit_record.past_controls[None, :3]
        rng = RandomSource(0, META, 1.5, 0.5)
        process.marginals(origin, controls)
        simulate_paths(process, origin, controls)
        return process.readout.sample(simulate_paths(process, origin, controls, 4, rng), rng)


def on_meta(name):
    model = MODELS[name]().fit(autoregression(40))
    record = model.fit_record
    model.origin = record.process.filter_history(record.past[None], record.past_controls[None])
    if guard := guard_of(record.process):
        guard.escapes = replace(guard.escapes, skill=2)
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
        assert gp.moments_at(gp.x)[1].device == META
        with pytest.raises(RuntimeError, match=r"(?i)device"):
            planted.loss()


def test_the_pyro_likelihood_stays_on_the_device():
    import pyro

    model = uq.BayesianDMD().fit(autoregression(30))
    data, values = model._posterior.regression(), model.sample_posterior(1)
    moved = type(data)(
        *(x.to(META) for x in (data.current, data.drive, data.next, data.linked)),
        type(data.prior)(*(x.to(META) for x in data.prior[:3]), data.prior.df),
        None,
        data.rows.to(META),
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
    for fit_on_cpu in (None, False):
        model = MODELS[name]().to("cuda")
        model.fit_on_cpu = fit_on_cpu
        assert model.fit(y).forecast(3).samples.is_cuda
