import pytest
import torch

import torchdyn_uq as uq
from tests.helpers import normal_tensor, plain_torch


@pytest.mark.parametrize("draws", ["function", "independent"])
def test_a_forecast_that_is_shared_among_threads_is_the_same(draws):
    y, before = uq.systems.lorenz96(60, seed=1), torch.get_num_threads()
    model = uq.ODEForecaster.paper(stencil=[-2, -1, 0, 1], max_pairs=200, nugget=1e-3, draws=draws).fit(y, dt=0.01)
    try:
        forecasts = []
        for threads in (1, 3):
            torch.set_num_threads(threads)
            forecasts.append(model.forecast(3, num_samples=110).samples)
            assert torch.get_num_threads() == threads
    finally:
        torch.set_num_threads(before)
    torch.testing.assert_close(*forecasts, rtol=0, atol=1e-9)


@pytest.mark.parametrize(
    ("stencil", "controls", "trend", "complex_"),
    [(None, 0, "zero", False), ([-1, 0, 2], 2, "linear", False), ([0, 1], 1, "constant", True)],
)
def test_a_gp_fields_compiled_steps(stencil, controls, trend, complex_):
    y = uq.systems.lorenz96(80, seed=1)[:, :6] + 2
    y, u = torch.complex(y, y.flip(1)) if complex_ else y, normal_tensor(0, 90, controls) + 1 if controls else None
    model = uq.ODEForecaster.paper(stencil=stencil, max_pairs=70, nugget=1e-3, trend=trend, draws="function")
    model.fit(y, dt=0.01, controls=u[:80] if controls else None)
    fast = model.forecast(10, controls=u[79:89] if controls else None, num_samples=5)
    with plain_torch():
        slow = model.forecast(10, controls=u[79:89] if controls else None, num_samples=5)
    torch.testing.assert_close((fast.samples, fast.plug_in), (slow.samples, slow.plug_in), rtol=0, atol=1e-6)
