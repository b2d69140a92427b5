import pytest
import torch

import torchdyn_uq as uq
from tests.helpers import normal_tensor, plain_torch
from torchdyn_uq.core.noise import NoiseLaw
from torchdyn_uq.core.rollout import simulate_paths
from torchdyn_uq.data.inputs import as_trajectories
from torchdyn_uq.models.autoregressive.candidates import Autoregression, Iterated
from torchdyn_uq.support.random import RandomSource


@pytest.mark.parametrize(
    ("kind", "settings", "controls"),
    [
        (Autoregression, {}, 0),
        (Autoregression, {"alone": True, "relative": (True, False, True), "control_lags": 3}, 2),
        (Iterated, {"relative": (False, True, True), "control_lags": 2}, 2),
    ],
)
@pytest.mark.parametrize("drivers", [None, [0, 1, 2], [2, 0, 0]])
@torch.no_grad()
def test_a_windows_compiled_steps(kind, settings, controls, drivers):
    y = uq.systems.lorenz63(200, 0.03) + 0.3 * normal_tensor(0, 200, 3)
    data = as_trajectories(y, controls=normal_tensor(1, 200, controls) if controls else None)[0]
    model = kind((4,), 4, **settings).fit(data, None)
    model.box /= 2
    if drivers is not None:
        knots, heights = y.new_tensor([-5.0, 0.0, 8.0]).expand(3, 3), normal_tensor(3, 3, 3) - 4
        model.shocks = NoiseLaw(torch.tensor(drivers), y.new_tensor([1, 0.5, 0]), y.new_ones(3), knots, heights)
    origin, later = model.filter_history(*data.pasts(torch.tensor([20, 90]), 8)), normal_tensor(2, 2, 12, controls)

    def runs():
        return simulate_paths(model, origin, later, 3, RandomSource(0, y.device)), simulate_paths(model, origin, later)

    fast = runs()
    with plain_torch():
        torch.testing.assert_close(fast, runs(), rtol=0, atol=1e-5)
