"""The one rollout: a transition applied step after step to a batch of chains."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ..dynamics.escapes import Guard
from ..support.progress import progress
from ..support.random import Draws
from .transition import Transition

CHUNK_STEPS = 128


def rollout(
    transition: Transition,
    state: Tensor,
    controls: Tensor,
    draws: Draws | None = None,
    guard: Guard | None = None,
    label: str | None = None,
) -> Iterator[Tensor]:
    """Yield the chains' outputs in chunks of (chain, step, latent). Nothing here waits for the device.

    Args:
        state: (chain, ...), where the chains begin.
        controls: (origin, steps, control). Consecutive chains share an origin.
        draws: None gives the plug-in path.
    """
    chains, steps = len(state), controls.shape[1]
    outputs = []
    for step in progress(range(steps), label):
        control = controls[:, step].repeat_interleave(chains // len(controls), 0)
        previous, state = state, transition.step(state, control, draws)
        if guard is not None:
            state = guard(step + 1, previous, state, draws)
        outputs.append(transition.output(state, draws))
        if len(outputs) == CHUNK_STEPS or step == steps - 1:
            yield torch.stack(outputs, 1)
            outputs = []


def paths(
    transition: Transition,
    state: Tensor,
    controls: Tensor,
    draws: Draws | None = None,
    guard: Guard | None = None,
    label: str | None = None,
) -> Tensor:
    """The whole of `rollout`: (chain, steps, latent)."""
    return torch.cat(list(rollout(transition, state, controls, draws, guard, label)), 1)
