"""The noise of chains that follow draws of a PP-GP: its nugget, and the residual that the draws lack."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ...core.drawn_map import DrawnMap
from ...core.markov import apply_to_chains
from ...support.random import RandomSource


class GPNoise(NamedTuple):
    """(chain, state) the nugget's and the residual's standard deviations, and each chain's present residual."""

    nugget_sd: Tensor
    residual_sd: Tensor | None = None
    residual: Tensor | None = None


@dataclass(frozen=True)
class ResidualSchedule:
    """A residual is a smooth function of the state, so a chain keeps its value for some steps before it is resampled.

    Attributes:
        interval: the steps between resamplings.
        close, sparsest: its size costs as much as several steps to work out. After each `close` resamplings that is
            done less often, down to once in `sparsest`.
    """

    interval: int = 8
    close: int = 6
    sparsest: int = 12

    def sample(
        self, noise: GPNoise, lead: int, measure: Callable[[], Tensor], mixing: Tensor | None, rng: RandomSource
    ) -> tuple[Tensor, GPNoise]:
        """One step's noise, and what the chains carry to the next. `measure` gives the residual's size."""
        nugget_sd, residual_sd, residual = noise
        number, phase = divmod(lead, self.interval)
        if residual is None or residual_sd is None or not phase:
            if residual_sd is None or number % min(1 + number // self.close, self.sparsest) == 0:
                residual_sd = measure()
            residual = residual_sd * correlate_noise(rng.scaled(rng.normal(nugget_sd.shape)), mixing)
        error = torch.addcmul(residual, nugget_sd, correlate_noise(rng.innovation(nugget_sd.shape), mixing))
        return error, GPNoise(nugget_sd, residual_sd, residual)


def correlate_noise(noise: Tensor, mixing: Tensor | None) -> Tensor:
    """Give independent noise (chain, state) the correlation of which `mixing` is a root."""
    return noise if mixing is None else noise @ mixing.mT


def plug_in_path(
    mean: DrawnMap, state: Tensor, controls: Tensor, scale: Tensor, steps: int = 1024, reach: float = 20.0
) -> tuple[Tensor, Tensor]:
    """The states and the controls, (lead · origin, ...), along which a forecast's functions are drawn.

    They are the first `steps` of the plug-in path, held within `reach` times `scale` of the origin.
    """
    controls = controls[:, :steps].transpose(0, 1)
    lower = state.detach() - reach * scale
    upper = state.detach() + reach * scale
    states = [state]
    for control in controls.unbind(0)[:-1]:
        states.append(apply_to_chains(mean, states[-1], control).nan_to_num().clamp(lower, upper))
    return torch.cat(states), controls.flatten(0, 1)
