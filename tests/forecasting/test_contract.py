"""Every registered model keeps the contract, and the checks can tell when one does not."""

import inspect

import pytest
import torch
from pyro.distributions import LogNormal

import torchdyn_uq as uq
from tests.helpers import Affine, quick_gp
from torchdyn_uq.registry import MODELS


def van_der_pol(x, u, p):
    return p["speed"][..., None] * torch.stack([x[..., 1], (1 - x[..., 0] ** 2) * x[..., 1] - x[..., 0]], -1)


#: A value for each argument that has no default.
ARGUMENTS = {
    "lags": 6,
    "forecaster": quick_gp(),
    "forecasters": [uq.EDMD(), uq.HODMD(6)],
    "field": van_der_pol,
    "priors": {"speed": LogNormal(-2.0, 0.5)},
}
#: The limits that docs/contract.md states.
SKIPPED = {"PhysicsForecaster": ["units", "constant_column"]}


@pytest.mark.slow
@pytest.mark.parametrize("name", [model.name for model in MODELS])
def test_a_model_keeps_every_promise(name):
    kind = getattr(uq, name)
    needed = [key for key, each in inspect.signature(kind).parameters.items() if each.default is each.empty]
    model = kind(**{key: ARGUMENTS[key] for key in needed})
    uq.check_forecaster(model, skip=SKIPPED.get(name, []))
    assert model.fit_record is None


def test_a_broken_promise_is_named_and_can_be_skipped():
    class FixedNoise(uq.Forecaster):
        def fit_transition(self, data):
            return Affine(0.9, scale=0.3, offset=float(data.states.abs().max()) ** 2 * 1e-3)

    with pytest.raises(AssertionError, match=r"FixedNoise breaks[\s\S]*units: Other units"):
        uq.check_forecaster(FixedNoise(calibrate=False))
    uq.check_forecaster(uq.EDMD(), skip=["spike"])


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [({"model": uq.DMD}, "must be a forecaster"), ({"skip": ["unit"]}, "skip"), ({"y": torch.ones(9, 2)}, "400")],
)
def test_bad_arguments_are_named(arguments, cause):
    with pytest.raises(uq.InputError, match=cause):
        uq.check_forecaster(**{"model": uq.DMD()} | arguments)
