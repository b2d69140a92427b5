"""The naive forecasts that a backtest compares with."""

import torch
from torch import Tensor

from ..core.transition import Transition
from ..data.gaps import interpolate
from ..data.trajectories import Trajectories, moments
from .forecaster import Forecaster


class NaiveTransition(Transition):
    """next = `keep` · current + `offset` + Gaussian noise of size `scale`."""

    linear = True
    gaussian = True
    offset: Tensor
    scale: Tensor

    def __init__(self, keep: float, offset: Tensor, scale: Tensor) -> None:
        super().__init__()
        self.keep = keep
        self.hold(offset=offset, scale=scale)

    def locate(self, past: Tensor, controls: Tensor) -> tuple[Tensor, Tensor | None]:
        return interpolate(past)[0][:, -1:], None

    def forward(self, window: Tensor, control: Tensor) -> tuple[Tensor, Tensor]:
        return self.keep * window[:, -1] + self.offset, self.scale

    def moments(self, state: Tensor, controls: Tensor) -> tuple[Tensor, Tensor] | None:
        leads = torch.arange(controls.shape[1], dtype=state.dtype, device=state.device)[:, None]
        mean = (self.keep * state + self.offset).expand(-1, len(leads), -1)
        return mean, self.scale * (1 + self.keep * leads).sqrt()


class Persistence(Forecaster):
    """The last value, with the spread of a random walk."""

    takes_gaps = takes_uneven = True

    def fit_transition(self, data: Trajectories) -> Transition:
        """Measure the size of one step."""
        window, _, ahead = data.pairs()
        scale = (ahead - window[:, 0]).square().mean(0).sqrt()
        return NaiveTransition(1.0, torch.zeros_like(scale), scale)


class Climatology(Forecaster):
    """The training mean and standard deviation."""

    takes_gaps = takes_uneven = True

    def fit_transition(self, data: Trajectories) -> Transition:
        """Measure each column's mean and standard deviation."""
        return NaiveTransition(0.0, *moments(data.states))
