import torch

from torchdyn_uq.support.random import RandomSource


def test_seeds_and_spawned_streams_differ_in_more_than_their_high_bits():
    root = RandomSource(5, torch.device("cpu"))
    sources = [root, root.spawn(0), root.spawn("a", 0), *(RandomSource(5 + 2**k, root.device) for k in (32, 48, 63))]
    values = torch.stack([source.normal((4000,)) for source in sources])
    assert (values.corrcoef() - torch.eye(len(values))).abs().max() < 0.07
