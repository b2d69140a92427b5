"""Paths across a gap that is too long to linearise, by rejection sampling (Pritchard et al., 1999).

Many paths are simulated from what is known of the gap's start. Those that end nearest to the state after it are kept.
"""

from collections.abc import Callable

import torch
from torch import Tensor

#: So many paths are simulated for each one that is kept.
PROPOSALS = 20
#: (chain, state) and (control,) to (chain, state), with the process noise.
NoisyStep = Callable[[Tensor, Tensor], Tensor]


def simulate(step: NoisyStep, starts: Tensor, controls: Tensor) -> Tensor:
    """Return the (chain, time, state) paths that begin at `starts`, and take a step for each row of `controls`."""
    states = [starts]
    for control in controls:
        states.append(step(states[-1], control))
    return torch.stack(states, 1)


def sample_bridges(step: NoisyStep, starts: Tensor, controls: Tensor, end: Tensor, draws: int) -> Tensor:
    """Draw (draw, time, state) paths from some of the (start, state) `starts` to near the state `end`."""
    chosen = torch.arange(PROPOSALS * draws, device=starts.device) % len(starts)
    paths = simulate(step, starts[chosen], controls)
    misses = (paths[:, -1] - end).norm(dim=1)
    return paths[misses.topk(draws, largest=False).indices.sort().values]
