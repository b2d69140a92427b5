import numpy as np
import torch

from torchdyn_uq.selection.monitor import Monitor


def test_the_monitor_finds_the_quantile_and_forgets():
    ratios = torch.randn(4000, 1, 1, generator=torch.Generator().manual_seed(0)).abs().double()
    ratios = torch.stack([ratios / 0.6745, ratios / 1.645])
    many = torch.tensor([1e4]).double()
    monitor = Monitor.empty(8, many).add_ratios(3 * ratios, many, 1.0)
    np.testing.assert_allclose(monitor.factors(), 3, rtol=0.12)
    np.testing.assert_allclose(monitor.add_ratios(ratios, many, 0.001).factors(), 1, rtol=0.12)
