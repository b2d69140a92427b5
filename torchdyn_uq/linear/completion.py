"""Filling gaps from the leading modes of the data."""

import math
from dataclasses import replace

import torch

from ..data.gaps import interpolate_gaps, split_at_long_gaps
from ..data.trajectories import Trajectories, moments, nonzero
from .svd import decompose

PASSES = 12
WINDOW_VALUES = 36
#: More empty rows than these are an outage, whose values could only be invented.
OUTAGE = 20


def _is_mostly_complete(data: Trajectories, lags: int) -> bool:
    return not data.has_gaps or 2 * len(data.origins(lags)) >= len(data.origins(lags, complete=False))


def impute_gaps(data: Trajectories, lags: int = 1) -> Trajectories:
    """The data as it is, if at least half its windows are complete. Otherwise outages are cut out and gaps filled.

    They start interpolated, and are then replaced again and again from the leading modes of short windows. The
    number of modes grows slowly: with all of them at once, the last would reproduce the interpolation's errors.
    """
    if not _is_mostly_complete(data, lags):
        data = split_at_long_gaps(data, OUTAGE)
    if _is_mostly_complete(data, lags):
        return data
    centre, scale = moments(data.states)
    gaps = data.states.isnan()
    states = (interpolate_gaps(data).states - centre) / nonzero(scale)
    span = max(1, WINDOW_VALUES // data.states.shape[1])
    span = min(span, max(1, max(data.lengths) // 4))
    rows = data.origins(span, 0, complete=False)
    index = (rows[:, None] - torch.arange(span, device=rows.device)).flatten()
    counts = torch.bincount(index, minlength=len(data))[:, None]
    for number in range(PASSES if states.any() else 0):
        mean = states.mean(0)  # that of the observed values alone is off, which would cost a mode
        svd = decompose((states - mean)[index].reshape(len(rows), -1), "auto", quiet=True)
        most = min(len(svd.values), max(1, len(svd.all_values) // 3))
        rank = math.ceil(most ** min(1, (number + 1) / (PASSES - 1)) ** 2)
        windows = (svd.left[:, :rank] * svd.values[:rank]) @ svd.right[:rank]
        smooth = torch.zeros_like(states).index_add_(0, index, windows.reshape(len(index), -1)) / counts
        states = torch.where(gaps & (counts > 0), smooth + mean, states)
    return replace(data, states=torch.where(gaps, torch.addcmul(centre, states, nonzero(scale)), data.states))
