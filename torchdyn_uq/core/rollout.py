"""The one rollout: a process run forward, a stretch of time after another, on a batch of chains."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ..support.progress import progress
from ..support.random import RandomSource
from .process import Chains, Origin, Process

CHUNK_STEPS = 128


def rollout(
    process: Process, chains: Chains, controls: Tensor, rng: RandomSource | None, label: str | None = None
) -> Iterator[tuple[Chains, Tensor]]:
    """Yield the chains after each stretch, with their outputs (chain, step, output). Nothing waits for the device.

    Args:
        controls: (origin, steps, control).
        draws: None gives the plug-in path.
    """
    for stretch in progress(controls.split(CHUNK_STEPS, 1), label):
        chains, outputs = process.simulate(chains, stretch, rng)
        yield chains, outputs


def simulate_paths(
    process: Process, origin: Origin, controls: Tensor, chains: int = 1, rng: RandomSource | None = None
) -> Tensor:
    """Roll out from some origins, and return the outputs, (origin · chains, steps, output)."""
    return continue_paths(process, process.begin(origin, chains, controls, rng), controls, rng)


def continue_paths(process: Process, chains: Chains, controls: Tensor, rng: RandomSource | None) -> Tensor:
    """Roll out chains that have begun, and return all their outputs."""
    return torch.cat([outputs for _, outputs in rollout(process, chains, controls, rng)], 1)
