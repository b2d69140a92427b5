"""Fits and forecasts in torch's deterministic mode."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchdyn_uq as uq
from tests.helpers import autoregression
from torchdyn_uq.support.sorting import order_statistic

Y = autoregression(60)


def test_no_operation_is_refused_in_deterministic_mode():
    refused = torch.ops.aten.median.dim, torch.ops.aten.nanmedian.dim, torch.ops.aten.kthvalue.default
    seen = set()

    class Recording(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            seen.add(function)
            return function(*args, **kwargs or {})

    with Recording():
        for model in (uq.AutoForecaster(effort="quick"), uq.GPForecaster(lags=1)):
            model.fit(Y[:45, :2]).forecast(3, Y[:, :2])
    assert len(seen) > 50
    assert not seen & set(refused)


@pytest.mark.parametrize("rows", [1, 4, 5])
def test_the_order_statistic_is_torchs(rows):
    values = torch.from_numpy(Y[:rows])
    assert torch.equal(order_statistic(values, 0.5, 0), values.median(0).values)
