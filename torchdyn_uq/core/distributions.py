"""The forms that a forecast distribution takes. All arrays here are real, (steps, column)."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from statistics import NormalDist
from typing import Any, Protocol

import torch
from torch import Tensor

from ..support.checks import require_memory
from ..support.errors import InputError, warn
from ..support.random import RandomSource
from ..support.sorting import ordered_along
from .readout import Readout

BLOCK_VALUES = 2**22
SUMMARY_LEVELS = (0.005, 0.025, 0.05, 0.1, 0.16, 0.25, 0.375, 0.5, 0.625, 0.75, 0.84, 0.9, 0.95, 0.975, 0.995)


class PathDistribution(Protocol):
    """A distribution over paths."""

    mean: Tensor
    std: Tensor

    @property
    def samples(self) -> Tensor: ...

    def quantiles(self, levels: Sequence[float]) -> Tensor: ...

    def crps(self, truth: Tensor) -> Tensor: ...


class Scalable(PathDistribution, Protocol):
    """A law that is yet to be calibrated."""

    def widened(self, factor: Tensor) -> "Scalable":
        """The law with deviations from the mean multiplied by `factor`, (steps, 1)."""
        ...


def sample_quantiles(samples: Tensor, levels: Sequence[float]) -> Tensor:
    """Quantiles over the first axis at rank (S + 1) p, which a new draw falls below with probability p."""
    ordered = ordered_along(samples, 0)
    size = len(samples)
    ranks = [min(max((size + 1) * level - 1, 0.0), size - 1.0) for level in levels]
    return torch.stack([torch.lerp(ordered[math.floor(r)], ordered[math.ceil(r)], r % 1) for r in ranks])


def sample_crps(samples: Tensor, truth: Tensor) -> Tensor:
    """The unbiased estimate of the continuous ranked probability score."""
    size = len(samples)
    errors = ordered_along(samples - truth, 0)
    weights = torch.arange(1 - size, size, 2, dtype=samples.dtype, device=samples.device) / max(1, size * (size - 1))
    return errors.abs().mean(0) - torch.tensordot(weights, errors, 1)


def gaussian_crps(error: Tensor, std: Tensor) -> Tensor:
    """The score of a Gaussian whose mean missed by `error`."""
    z = error / std.clamp_min(1e-300)
    density = torch.exp(-z.square() / 2) / math.sqrt(2 * math.pi)
    return error * torch.erf(z / math.sqrt(2)) + std * (2 * density - 1 / math.sqrt(math.pi))


class Sampled:
    """Sample paths. Wide ones stay in latent coordinates and are read out a block of columns at a time.

    Args:
        latent: (sample, steps, latent).
        seed: of the readout's noise.
    """

    def __init__(self, latent: Tensor, readout: Readout, seed: int, factor: Tensor | None = None) -> None:
        self.latent = latent
        self.readout = readout
        self.seed = seed
        self.factor = factor
        size, steps, _ = latent.shape
        self.centre = readout(latent.mean(0))
        self.block = max(1, BLOCK_VALUES // (size * steps))
        if readout.matrix is None or self.centre.shape[1] <= self.block:
            self.block = self.centre.shape[1]
            self.mean = self.samples.mean(0)
            self.std = self.samples.std(0, correction=min(1, size - 1))
        else:
            deviations = (latent - latent.mean(0)).transpose(0, 1) / math.sqrt(max(1, size - 1))
            # A smaller root saves work on the CPU. CUDA would find one for each step in turn.
            spread = readout.variance(torch.linalg.qr(deviations).R if deviations.is_cpu else deviations).sqrt()
            self.mean = readout.clamp_to_bounds(self.centre)
            self.std = spread if factor is None else spread * factor

    def blocks(self) -> Iterator[tuple[slice, Tensor]]:
        """The samples of some columns at a time."""
        if "samples" in self.__dict__:
            yield slice(None), self.samples
            return
        rng = RandomSource(self.seed, self.latent.device)
        for start in range(0, self.centre.shape[1], self.block):
            columns = slice(start, start + self.block)
            values = self.readout.sample(self.latent, rng, columns)
            values = values if self.factor is None else self.centre[:, columns].lerp(values, self.factor)
            yield columns, self.readout.finish(values, rng, columns)

    @cached_property
    def samples(self) -> Tensor:
        require_memory(
            2 * len(self.latent) * self.centre.numel(),
            f"Holding {len(self.latent):,} samples of {len(self.centre):,} steps",
            "Use mean, std and interval, which need no samples, or lower num_samples.",
            self.latent.device,
        )
        blocks = [values for _, values in self.blocks()]
        return blocks[0] if len(blocks) == 1 else torch.cat(blocks, -1)

    def quantiles(self, levels: Sequence[float]) -> Tensor:
        tail = min(min(levels), 1 - max(levels))
        if (len(self.latent) + 1) * tail < 1 - 1e-9:
            warn(
                f"{len(self.latent)} samples cannot place a {tail:g} tail, so the extreme sample stands in and the "
                f"interval is too narrow. Use num_samples of at least {math.ceil(1 / tail - 1 - 1e-9)}."
            )
        return torch.cat([sample_quantiles(values, levels) for _, values in self.blocks()], -1)

    def crps(self, truth: Tensor) -> Tensor:
        return torch.cat([sample_crps(values, truth[:, columns]) for columns, values in self.blocks()], -1)

    def widened(self, factor: Tensor) -> "Sampled":
        return Sampled(self.latent, self.readout, self.seed, factor if self.factor is None else factor * self.factor)


class Gaussian:
    """Gaussian marginals in closed form. `draw` makes joint sample paths if they are ever asked for."""

    def __init__(
        self, mean: Tensor, std: Tensor, draw: Callable[[], Scalable] | Scalable, factor: Tensor | None = None
    ) -> None:
        self.mean = mean
        self.std = std
        self.draw = draw
        self.factor = factor

    def _drawn(self) -> Scalable:
        return self.draw() if callable(self.draw) else self.draw

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds the latent paths, and not the model that draws them, which may hold the user's code."""
        return Gaussian, (self.mean, self.std, self._drawn(), self.factor)

    @cached_property
    def samples(self) -> Tensor:
        return (self._drawn() if self.factor is None else self._drawn().widened(self.factor)).samples

    def quantiles(self, levels: Sequence[float]) -> Tensor:
        return torch.stack([self.mean + NormalDist().inv_cdf(level) * self.std for level in levels])

    def crps(self, truth: Tensor) -> Tensor:
        return gaussian_crps(truth - self.mean, self.std)

    def widened(self, factor: Tensor) -> "Gaussian":
        return Gaussian(
            self.mean, self.std * factor, self.draw, factor if self.factor is None else factor * self.factor
        )


class Summary:
    """The mean, standard deviation and `SUMMARY_LEVELS` quantiles of samples that were not kept."""

    def __init__(self, mean: Tensor, std: Tensor, table: Tensor) -> None:
        self.mean = mean
        self.std = std
        self.table = table

    @classmethod
    def of(cls, distribution: Sampled) -> "Summary":
        """What is kept of some samples."""
        return cls(
            distribution.mean,
            distribution.std,
            torch.cat([sample_quantiles(v, SUMMARY_LEVELS) for _, v in distribution.blocks()], -1),
        )

    @classmethod
    def joined(cls, stretches: Iterable["Summary"]) -> "Summary":
        """Consecutive stretches of time as one."""
        parts = [(each.mean, each.std, each.table) for each in stretches]
        return cls(*(torch.cat(part, -2) for part in zip(*parts, strict=True)))

    @property
    def samples(self) -> Tensor:
        raise InputError("This forecast kept no samples. Forecast again with keep_samples=True.")

    def quantiles(self, levels: Sequence[float]) -> Tensor:
        unknown = [level for level in levels if round(level, 9) not in SUMMARY_LEVELS]
        if unknown:
            raise InputError(
                f"This forecast kept only the quantiles {SUMMARY_LEVELS}, not {unknown[0]:g}. "
                "Forecast again with keep_samples=True."
            )
        return self.table[[SUMMARY_LEVELS.index(round(level, 9)) for level in levels]]

    def crps(self, truth: Tensor) -> Tensor:
        """Twice the integral of the quantile loss, by the trapezoid rule over the levels kept."""
        levels = self.table.new_tensor(SUMMARY_LEVELS)
        error = truth - self.table
        loss = error * (levels[:, None, None] - (error < 0).to(error.dtype))
        return 2 * (torch.trapezoid(loss, levels, dim=0) + levels[0] * (loss[0] + loss[-1]))

    def widened(self, factor: Tensor) -> "Summary":
        return Summary(self.mean, self.std * factor, self.mean.lerp(self.table, factor))


class Resampled:
    """Another law at some fractional steps `ahead`, from 1. The mean follows a cubic through the steps, and the
    deviations from it are interpolated with their size kept.

    Args:
        last: (column,) the observation at the origin. Before the first step, the spread is that of the first.
        bounds: (2, column) that hold at the steps, and so between them; or None.
    """

    def __init__(self, distribution: PathDistribution, ahead: Tensor, last: Tensor, bounds: Tensor | None) -> None:
        self.bounds = bounds
        self.distribution = distribution
        self.ahead = ahead
        self.last = last
        self.mean = self.curve(distribution.mean)
        self.std = self._line(distribution.std)

    def _line(self, values: Tensor) -> Tensor:
        at = (self.ahead - 1).clamp_min(0)
        return values[..., at.floor().long(), :].lerp(values[..., at.ceil().long(), :], (at % 1)[:, None])

    def curve(self, path: Tensor) -> Tensor:
        """A path (steps, column) at the fractional steps. The cubic does not overshoot (Fritsch and Butland, 1984)."""
        values = torch.cat([self.last[None], path])
        steps = values.diff(dim=0)
        before = torch.cat([steps[:1], steps])
        after = torch.cat([steps, steps[-1:]])
        slopes = torch.where(before * after > 0, 2 * before * after / (before + after), 0.0)
        low = self.ahead.floor().long()
        high = self.ahead.ceil().long()
        t = (self.ahead % 1)[:, None]
        bend = t * (1 - t) * ((1 - t) * slopes[low] - t * slopes[high])
        return Readout(bounds=self.bounds).clamp_to_bounds(values[low].lerp(values[high], t * t * (3 - 2 * t)) + bend)

    @cached_property
    def samples(self) -> Tensor:
        samples = self.distribution.samples
        deviations = self._line(samples - self.distribution.mean)
        kept = (
            self._line((samples - self.distribution.mean).square().mean(0).sqrt()) / deviations.square().mean(0).sqrt()
        )
        return self._within(self.mean + deviations * kept.nan_to_num(1.0), samples)

    def _within(self, values: Tensor, known: Tensor) -> Tensor:
        """Keep values within the bounds. What is never negative at the steps is not so between them either."""
        values = Readout(bounds=self.bounds).clamp_to_bounds(values)
        return torch.where((known >= 0).flatten(0, -2).all(0), values.clamp_min(0), values)

    def quantiles(self, levels: Sequence[float]) -> Tensor:
        known = self.distribution.quantiles(levels)
        return self._within(self.mean + self._line(known - self.distribution.mean), known)

    def crps(self, truth: Tensor) -> Tensor:
        return sample_crps(self.samples, truth)
