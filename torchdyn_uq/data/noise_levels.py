"""The sensors' noise, where the user states it."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from ..support.checks import as_tensor, choice, positive
from ..support.errors import InputError
from .trajectories import Trajectories


def check_noise(name: str, noise: Any, words: Sequence[str]) -> Any:
    """One of some words, or standard deviations as plain numbers."""
    if isinstance(noise, str):
        return choice(name, noise, words)
    levels = as_tensor(name, noise)
    for level in levels.flatten().tolist():
        positive(name, level, zero=True)
    return levels.tolist()


def noise_for(name: str, noise: Any, data: Trajectories) -> Tensor:
    """(state,) checked standard deviations, from one number or one for each of the user's columns."""
    width = data.states.shape[1]
    levels = data.states.new_tensor(noise)
    levels = levels.flatten().repeat_interleave(1 + data.layout.is_complex) if levels.ndim else levels.expand(width)
    if len(levels) != width:
        raise InputError(f"{name} must be one number, or one for each of the {width} columns.")
    return levels
