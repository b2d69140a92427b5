"""Forecasts of counts are counts."""

import torch
from torch import Tensor

from ..support.random import RandomSource
from ..support.sorting import ordered_along

#: Above this mean, a Poisson law is so near a Gaussian that rounding is enough.
FEW_EVENTS = 30.0
#: A forecast whose variance is below this share of its mean is surer than any count of chance events.
LEAST_DISPERSION = 0.5


def count_columns(states: Tensor) -> Tensor:
    """Say of each column of some rows whether it holds only whole numbers, none of them negative."""
    return (((states == states.round()) & (states >= 0)) | states.isnan()).all(0)


def as_counts(samples: Tensor, rng: RandomSource) -> Tensor:
    """Turn samples (sample, step, column) into whole numbers. Gradients pass as if they were unchanged.

    A small count is Poisson, with a rate that varies just enough for the mean and the variance to stay as they are.
    The draws are dealt to the chains in the order of their samples, so each is still a whole path. Samples
    that are counts already stay as they are.
    """
    values = samples.detach()
    mean = values.mean(0).clamp_min(0)
    variance = values.var(0, correction=0)
    rates = mean.lerp(values, (1 - mean / variance).nan_to_num().clamp(0, 1).sqrt()).clamp_min(0)
    rates = rates * (mean / rates.mean(0)).nan_to_num(0.0, 0.0)
    is_whole = ((values - values.round()).abs() < 1e-6).all(0)
    is_chance = (mean < FEW_EVENTS) & (variance > LEAST_DISPERSION * mean) & ~is_whole
    drawn = ordered_along(rng.poisson(torch.where(is_chance, rates, 0.0)), 0)
    whole = torch.where(is_chance, drawn.scatter(0, values.argsort(0), drawn), values.round())
    return whole + (samples - values)
