import numpy as np
import torch

from torchdyn_uq.inference.bridging import sample_bridges


def test_the_bridges_of_a_random_walk_are_brownian():
    generator = torch.Generator().manual_seed(0)

    def step(x, control):
        return x + torch.randn(x.shape, generator=generator)

    paths = sample_bridges(step, torch.zeros(1, 1), torch.zeros(10, 0), torch.tensor([2.0]), 2000)[..., 0]
    t = np.arange(11)
    np.testing.assert_allclose(paths.mean(0), 0.2 * t, atol=0.12)
    np.testing.assert_allclose(paths.var(0), t * (10 - t) / 10, atol=0.2)
