"""The forms that a forecast distribution takes. All arrays here are real, (steps, column)."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from statistics import NormalDist
from typing import Protocol

import torch
from torch import Tensor

from ..support.checks import require_memory
from ..support.errors import InputError, warn
from ..support.random import Draws
from .transition import Readout

BLOCK_VALUES = 2**22
SUMMARY_LEVELS = (0.005, 0.025, 0.05, 0.1, 0.16, 0.25, 0.375, 0.5, 0.625, 0.75, 0.84, 0.9, 0.95, 0.975, 0.995)


class Law(Protocol):
    """A distribution over paths."""

    mean: Tensor
    std: Tensor

    @property
    def samples(self) -> Tensor: ...

    def quantiles(self, levels: Sequence[float]) -> Tensor: ...

    def crps(self, truth: Tensor) -> Tensor: ...

    def widened(self, factor: Tensor) -> "Law":
        """The law with deviations from the mean multiplied by `factor`, (steps, 1)."""
        ...


def sample_quantiles(samples: Tensor, levels: Sequence[float]) -> Tensor:
    """Quantiles over the first axis at rank (S + 1) p, which a new draw falls below with probability p."""
    ordered, size = samples.sort(0).values, len(samples)
    ranks = [min(max((size + 1) * level - 1, 0.0), size - 1.0) for level in levels]
    return torch.stack([torch.lerp(ordered[math.floor(r)], ordered[math.ceil(r)], r % 1) for r in ranks])


def sample_crps(samples: Tensor, truth: Tensor) -> Tensor:
    """The unbiased estimate of the continuous ranked probability score."""
    size = len(samples)
    errors = (samples - truth).sort(0).values
    weights = torch.arange(1 - size, size, 2, dtype=samples.dtype, device=samples.device) / max(1, size * (size - 1))
    return errors.abs().mean(0) - torch.tensordot(weights, errors, 1)


class Sampled:
    """Sample paths. Wide ones stay in latent coordinates and are read out a block of columns at a time.

    Args:
        latent: (sample, steps, latent).
        seed: of the readout's noise.
    """

    def __init__(self, latent: Tensor, readout: Readout, seed: int, factor: Tensor | None = None) -> None:
        self.latent, self.readout, self.seed, self.factor = latent, readout, seed, factor
        size, steps, _ = latent.shape
        self.centre = readout(latent.mean(0))
        self.block = max(1, BLOCK_VALUES // (size * steps))
        if readout.matrix is None or self.centre.shape[1] <= self.block:
            self.block = self.centre.shape[1]
            self.mean = self.samples.mean(0)
            self.std = self.samples.std(0, correction=min(1, size - 1))
        else:
            deviations = (latent - latent.mean(0)).transpose(0, 1) / math.sqrt(max(1, size - 1))
            spread = readout.variance(torch.linalg.qr(deviations).R).sqrt()
            self.mean, self.std = self.centre, spread if factor is None else spread * factor

    def _blocks(self) -> Iterator[tuple[slice, Tensor]]:
        if "samples" in self.__dict__:
            yield slice(None), self.samples
            return
        draws = Draws(self.seed, self.latent.device)
        for start in range(0, self.centre.shape[1], self.block):
            columns = slice(start, start + self.block)
            values = self.readout.sample(self.latent, draws, columns)
            yield columns, values if self.factor is None else self.centre[:, columns].lerp(values, self.factor)

    @cached_property
    def samples(self) -> Tensor:
        require_memory(
            2 * len(self.latent) * self.centre.numel(),
            f"Holding {len(self.latent):,} samples of {len(self.centre):,} steps",
            "Use mean, std and interval, which need no samples, or lower num_samples.",
            self.latent.device,
        )
        blocks = [values for _, values in self._blocks()]
        return blocks[0] if len(blocks) == 1 else torch.cat(blocks, -1)

    def quantiles(self, levels: Sequence[float]) -> Tensor:
        tail = min(min(levels), 1 - max(levels))
        if (len(self.latent) + 1) * tail < 1 - 1e-9:
            warn(
                f"{len(self.latent)} samples cannot place a {tail:g} tail, so the extreme sample stands in and the "
                f"interval is too narrow. Use num_samples of at least {math.ceil(1 / tail - 1 - 1e-9)}."
            )
        return torch.cat([sample_quantiles(values, levels) for _, values in self._blocks()], -1)

    def crps(self, truth: Tensor) -> Tensor:
        return torch.cat([sample_crps(values, truth[:, columns]) for columns, values in self._blocks()], -1)

    def widened(self, factor: Tensor) -> "Sampled":
        return Sampled(self.latent, self.readout, self.seed, factor if self.factor is None else factor * self.factor)


class Gaussian:
    """Gaussian marginals in closed form. `draw` makes joint sample paths if they are ever asked for."""

    def __init__(self, mean: Tensor, std: Tensor, draw: Callable[[], Law]) -> None:
        self.mean, self.std, self.draw = mean, std, draw

    @cached_property
    def samples(self) -> Tensor:
        return self.draw().samples

    def quantiles(self, levels: Sequence[float]) -> Tensor:
        return torch.stack([self.mean + NormalDist().inv_cdf(level) * self.std for level in levels])

    def crps(self, truth: Tensor) -> Tensor:
        error = truth - self.mean
        z = error / self.std.clamp_min(1e-300)
        density = torch.exp(-z.square() / 2) / math.sqrt(2 * math.pi)
        return error * torch.erf(z / math.sqrt(2)) + self.std * (2 * density - 1 / math.sqrt(math.pi))

    def widened(self, factor: Tensor) -> "Gaussian":
        return Gaussian(self.mean, self.std * factor, lambda: self.draw().widened(factor))


class Summary:
    """The mean, standard deviation and `SUMMARY_LEVELS` quantiles of samples that were not kept."""

    def __init__(self, mean: Tensor, std: Tensor, table: Tensor) -> None:
        self.mean, self.std, self.table = mean, std, table

    @classmethod
    def of(cls, chunks: Iterable[Sampled]) -> "Summary":
        """Summarise consecutive stretches of time, holding the samples of one at a time."""
        parts = [
            (law.mean, law.std, torch.cat([sample_quantiles(v, SUMMARY_LEVELS) for _, v in law._blocks()], -1))
            for law in chunks
        ]
        return cls(*(torch.cat(part, -2) for part in zip(*parts, strict=True)))

    @property
    def samples(self) -> Tensor:
        raise InputError("This forecast kept no samples. Forecast again with keep_samples=True.")

    def quantiles(self, levels: Sequence[float]) -> Tensor:
        if unknown := [level for level in levels if round(level, 9) not in SUMMARY_LEVELS]:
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
