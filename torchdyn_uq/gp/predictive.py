"""The Student-t predictive distribution."""

from collections.abc import Callable

import scipy
import torch
from torch import Tensor

from ..support.checks import probability


class Predictive(torch.distributions.StudentT):
    """Student-t marginals, (point, output), with the quantile functions that torch's lacks.

    `scale` is the paper's σ̂ √K*; `stddev` is larger by √(df / (df − 2)).
    """

    @property
    def mean(self) -> Tensor:
        """The location. Torch's own moments cannot be batched by `torch.func.vmap`."""
        return self.loc

    @property
    def variance(self) -> Tensor:
        """Infinite with 2 degrees of freedom."""
        return self.scale.square() * self.df / (self.df - 2)

    def _through(self, function: Callable[..., object], value: Tensor) -> Tensor:
        result = function(self.df.flatten()[0].item(), value.numpy(force=True))
        return torch.as_tensor(result, dtype=self.loc.dtype, device=self.loc.device)

    def cdf(self, value: Tensor) -> Tensor:
        """The distribution function. It is not differentiable."""
        return self._through(scipy.special.stdtr, (value - self.loc) / self.scale)

    def icdf(self, value: Tensor | float) -> Tensor:
        """The quantile function, differentiable in location and scale."""
        return self.loc + self.scale * self._through(scipy.special.stdtrit, torch.as_tensor(value, dtype=torch.float64))

    def interval(self, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """The lower and upper ends of the central interval that holds probability `level`."""
        tail = (1 - probability("level", level)) / 2
        return self.icdf(tail), self.icdf(1 - tail)
