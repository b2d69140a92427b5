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


def bridge_gap(
    step: NoisyStep, before: Tensor | None, after: Tensor, controls: Tensor, typical: Callable[[], Tensor]
) -> Tensor:
    """Join the (draw, time, state) paths on either side of a gap.

    Args:
        before: None if the gap leads the record. Its paths then start from `typical` states, (start, state).
        controls: of the gap's rows, and first of the row before it, if there is one.
    """
    starts = typical() if before is None else step(before[:, -1], controls[0])
    bridges = sample_bridges(step, starts, controls[before is not None :], after[:, 0].mean(0), len(after))
    return torch.cat([after[:, :0] if before is None else before, bridges[:, :-1], after], 1)
