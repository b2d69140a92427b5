"""The jointly robust prior of the inverse ranges and the nugget."""

from typing import ClassVar

import gpytorch
import torch
from torch import Tensor
from torch.distributions import constraints


class JointlyRobustPrior(gpytorch.priors.Prior):
    """log π = a log t − b t + constant, where t = Σ C_l β_l + η (the paper's appendix).

    Its value is the vector (β_1, ..., β_p, η) of inverse ranges and the nugget. The normalising
    constant is left out, and it cannot be sampled.

    Args:
        spans: (p,) the extent of the inputs along each range parameter.
        points: the number of training points.
    """

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {}
    support = constraints.independent(constraints.nonnegative, 1)
    weights: Tensor

    def __init__(self, spans: Tensor, points: int, a: float = 0.2) -> None:
        torch.nn.Module.__init__(self)
        torch.distributions.Distribution.__init__(self, event_shape=torch.Size([len(spans) + 1]), validate_args=False)
        spacing = points ** (-1 / max(1, len(spans)))
        self.a = a
        self.b = spacing * (a + len(spans))
        self._transform = None
        self.register_buffer("weights", torch.cat([spacing * spans, spans.new_ones(1)]))

    def log_prob(self, value: Tensor) -> Tensor:
        """The unnormalised log density."""
        total = (value * self.weights).sum(-1)
        return self.a * total.log() - self.b * total
