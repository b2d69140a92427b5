"""The Student-t predictive distribution."""

import math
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
        """Apply a function of the degrees of freedom, which differ only between outputs."""
        df = self.df[(0,) * (self.df.ndim - 1)]
        df = df[:1] if df.stride(0) == 0 else df
        result = function(df.numpy(force=True), value.numpy(force=True))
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

    def crps(self, value: Tensor) -> Tensor:
        """The continuous ranked probability score of some values (Jordan, Krüger and Lerch, 2019)."""
        df = self.df
        z = (value - self.loc) / self.scale
        density = torch.distributions.StudentT(df, validate_args=False).log_prob(z).exp()
        ratio = (df - 0.5).lgamma() - df.lgamma() - 2 * ((df / 2).lgamma() - (df / 2 + 0.5).lgamma())
        spread = 2 * (df / math.pi).sqrt() * ratio.exp() / (df - 1)
        return self.scale * (z * (2 * self.cdf(value) - 1) + 2 * density * (df + z.square()) / (df - 1) - spread)
