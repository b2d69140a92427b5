"""The periods at which a series repeats."""

import math

import torch
from torch import Tensor

from ..support.sorting import order_statistic
from .trajectories import Trajectories, nonzero, thin_to

#: Periods that calendars and clocks make common, in rows. Like a date index's own, they need less evidence.
COMMON = (4.0, 7.0, 12.0, 24.0, 52.1775, 168.0, 365.25)
MOST_ROWS = 8000
HARMONICS = 16
PADDING = 8
#: A harmonic is absent, or stands this many times above the spectrum round it, all equally likely.
STRENGTHS = (0.0, 2.0, 10.0, 100.0, 1e4)


def steps_of(data: Trajectories, most: int = MOST_ROWS) -> tuple[Tensor, Tensor]:
    """(state, time) the latest steps, zero at gaps and between trajectories; and 1 where they are known."""
    steps = data.states[-most - 1 :].diff(dim=0).masked_fill((data.depths[-most - 1 :][1:] == 0)[:, None], torch.nan)
    return steps.nan_to_num().mT, (~steps.isnan()).to(steps.dtype).mT


def _prominence(steps: Tensor, known: Tensor) -> Tensor:
    """(state, frequency) the periodogram over its running median, on a grid `PADDING` times finer than it resolves."""
    rows = steps.shape[1]
    centred = (steps - steps.sum(1, keepdim=True) / nonzero(known.sum(1, keepdim=True))) * known
    power = torch.fft.rfft(centred, PADDING * rows).abs().square()
    last = power.shape[1] - 1
    at = torch.arange(last + 1, device=steps.device, dtype=steps.dtype)[:, None]
    reach = (at / 2).clamp(4 * PADDING, 40 * PADDING)
    around = (at + reach * torch.linspace(-1, 1, 21, dtype=at.dtype, device=at.device)).round().long().abs()
    around = (last - (last - around).abs()).clamp(min(PADDING, last), last)
    usual = order_statistic(power[:, around], 0.5, 2) / math.log(2)
    return power / torch.maximum(usual, 1e-10 * power.amax(1, keepdim=True)).clamp_min(1e-300)


def seasons(data: Trajectories, most: int = 3) -> tuple[float, ...]:
    """Periods in rows, the best supported first. Each repeats at least twice, or is hinted at by the time axis.

    A period's evidence is the Bayes factor of its harmonics against a smooth spectrum. Each one found is taken out
    before the next is looked for.
    """
    steps, known = (thin_to(part, 8) for part in steps_of(data))
    rows = min(steps.shape[1], max(data.lengths))
    if rows < 8:
        return ()
    grid = PADDING * steps.shape[1]
    prominence = _prominence(steps, known)
    strengths = prominence.new_tensor(STRENGTHS)
    evidence = (prominence[..., None] * strengths / (1 + strengths) - strengths.log1p()).logsumexp(2)
    # One vast peak should not outvote the harmonics that say which period it belongs to.
    evidence = (6 * ((evidence - math.log(len(strengths))) / 6).asinh()).sum(0) / len(steps) ** 0.5
    favoured = [period for period in (*data.layout.seasons, *COMMON) if 2 <= period <= rows / 1.5]
    free = torch.arange(2 * 4 * grid // rows, 2 * grid + 1, dtype=steps.dtype, device=steps.device) / (4 * grid)
    whole = 1 / torch.arange(2, rows // 2 + 1, dtype=steps.dtype, device=steps.device)
    frequencies = torch.cat([1 / free.new_tensor(favoured), whole, free])
    # Over a few cycles, chance makes a fair season.
    hinted = [0.0 if period in data.layout.seasons else -1.0 - 8 * period / rows for period in favoured]
    prior = torch.cat([free.new_tensor(hinted), whole.log() - 2, torch.full_like(free, -math.log(rows) - 3)])
    harmonics = frequencies[:, None] * torch.arange(1, HARMONICS + 1, device=free.device)
    bins = (harmonics.clamp_max(0.5) * grid).round().long().clamp_max(len(evidence) - 1)
    counted = harmonics < 0.5001
    found: list[float] = []
    at = torch.arange(len(evidence), dtype=free.dtype, device=free.device) / grid
    while len(found) < most:
        # The harmonics of a smooth cycle die out, so the sum may stop after any of them.
        totals = (evidence[bins] * counted).cumsum(1).logsumexp(1) - math.log(HARMONICS) + prior
        if totals.max() < 0:
            break
        period = float(1 / frequencies[totals.argmax()])
        found.append(period)
        distance = (at - (at * period).round().clamp_min(1) / period).abs()
        evidence = torch.where(
            distance < torch.clamp_min(0.03 * at.clamp_max(4 / period), 1.5 / rows), evidence.clamp_max(0), evidence
        )
    return tuple(round(period, 6) for period in found)
