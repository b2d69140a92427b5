"""What a user's kernel allows its hyperparameters to be, and where those with many modes should start."""

import math

import gpytorch
import torch
from torch import Tensor

from ..data.trajectories import thin_to

PERIODIC = (gpytorch.kernels.PeriodicKernel, gpytorch.kernels.CosineKernel)


def nearest_allowed(part: gpytorch.kernels.Kernel, name: str, value: Tensor) -> Tensor:
    """The nearest value that is well inside a hyperparameter's constraint and the support of its prior."""
    ranges = [part.constraint_for_parameter_name(f"raw_{name}")]
    ranges += [
        prior.support
        for label, module, prior, *_ in part.named_priors()
        if module is part and label.endswith(f"{name}_prior")
    ]
    for each in ranges:
        lower, upper = (
            torch.as_tensor(getattr(each, end, default)).to(value)
            for end, default in (("lower_bound", -math.inf), ("upper_bound", math.inf))
        )
        margin = 0.01 * torch.minimum(upper - lower, lower.abs().nan_to_num(posinf=0.0))
        value = value.clamp(lower + margin, upper - 0.01 * (upper - lower).nan_to_num(posinf=0.0))
    return value


def likely_periods(x: Tensor, y: Tensor, most: int = 3) -> Tensor:
    """(period, input) the highest peaks of each input's periodogram, and twice and thrice the first."""
    x = thin_to(x, 500)
    y = thin_to(y, 500)
    y = (y - y.mean(0)) / y.std(0).clamp_min(1e-300)
    found = []
    for column in x.unbind(1):
        frequencies = (
            torch.arange(4, 4 * len(x) + 1, dtype=x.dtype, device=x.device)
            / 8
            / (column.max() - column.min()).clamp_min(1e-300)
        )
        phases = 2 * math.pi * frequencies[:, None] * column
        power = (phases.cos() @ y).square().sum(1) + (phases.sin() @ y).square().sum(1)
        peaks = power * (power >= power.roll(1)) * (power >= power.roll(-1))
        periods = 1 / frequencies[peaks.topk(most).indices]
        found.append(torch.cat([periods, 2 * periods[:1], 3 * periods[:1]]))
    return torch.stack(found, 1)
