"""Seeded randomness that leaves the global random state alone."""

import copy
import math
import threading
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from .checks import count

GENERATING = ("cpu", "cuda", "xpu")
MANY = 256
Value = TypeVar("Value")
GLOBAL_STATE = threading.RLock()


def derived_seed(seed: int, *key: int | str) -> int:
    """The seed of an independent stream, which `key` names.

    Torch's CPU generator keeps only the low 32 bits of a seed, so offsets can collide. A hash does not.
    """
    numbers = [zlib.crc32(part.encode()) if isinstance(part, str) else part for part in key]
    return int(np.random.SeedSequence(seed, spawn_key=numbers).generate_state(1, np.uint64)[0]) // 2


def _generator_seed(seed: int) -> int:
    """A seed in which the bits above the 32nd count too."""
    return seed if seed < 2**32 else derived_seed(seed)


class RandomSource:
    """The source of every random number in one rollout, in float64 on one device.

    Attributes:
        spread: the factor by which calibration scales the model's uncertainty.
        persistence: the correlation between the innovations of successive steps.
        gain: (chain,) a further factor on each chain's innovations, or None.
    """

    def __init__(self, seed: int | None, device: torch.device, spread: float = 1.0, persistence: float = 0.0) -> None:
        self.device = device
        self.spread = spread
        self.persistence = persistence
        self.generator = (
            None if device.type == "meta" else torch.Generator(device if device.type in GENERATING else "cpu")
        )
        # A device with no generator of its own is sent the CPU's numbers.
        self._source = device if self.generator is None else self.generator.device
        self.seed = torch.Generator().seed() if seed is None else count("seed", seed, 0)
        if self.generator is not None:
            self.generator.manual_seed(_generator_seed(self.seed))
        self.gain: Tensor | None = None
        self._last: Tensor | None = None
        self._memory: dict[str, Any] = {}

    def spawn(self, *key: int | str, spread: float = 1.0, persistence: float = 0.0) -> "RandomSource":
        """An independent source for one part of a model, with its own calibration on top of this one's."""
        source = RandomSource(derived_seed(self.seed, *key), self.device, self.spread * spread, persistence)
        source.gain = self.gain
        return source

    def of_chains(self, share: slice) -> "RandomSource":
        """Share the stream with a source for some of the chains."""
        source = copy.copy(self)
        source.gain = None if self.gain is None else self.gain[share]
        return source

    def normal(self, shape: Sequence[int], dtype: torch.dtype = torch.float64) -> Tensor:
        """Standard normal values. The CPU makes many of them far faster in single precision, which noise can spare."""
        quick = dtype == torch.float64 and self._source.type == "cpu" and math.prod(shape) >= MANY
        drawn = torch.float32 if quick else dtype
        return torch.randn(tuple(shape), generator=self.generator, dtype=drawn, device=self._source).to(
            self.device, dtype
        )

    def uniform(self, shape: Sequence[int]) -> Tensor:
        """Uniform values in [0, 1)."""
        return torch.rand(tuple(shape), generator=self.generator, dtype=torch.float64, device=self._source).to(
            self.device
        )

    def integers(self, high: int, size: int) -> Tensor:
        """Uniform integers below `high`."""
        return torch.randint(high, (size,), generator=self.generator, device=self._source).to(self.device)

    def permutation(self, size: int) -> Tensor:
        """The integers below `size`, shuffled."""
        return torch.randperm(size, generator=self.generator, device=self._source).to(self.device)

    def gamma(self, concentration: Tensor) -> Tensor:
        """Gamma values of unit rate. No public function of torch draws them from a generator."""
        if concentration.is_meta:  # older versions of torch cannot draw there
            return torch.empty_like(concentration)
        return torch._standard_gamma(concentration.to(self._source), generator=self.generator).to(self.device)

    def poisson(self, rates: Tensor) -> Tensor:
        """Poisson values with these means."""
        if rates.is_meta:
            return torch.empty_like(rates)
        return torch.poisson(rates.to(self._source), generator=self.generator).to(self.device)

    def student_t(self, shape: Sequence[int], df: float) -> Tensor:
        """Student-t values, exactly, by the polar method. Infinite `df` gives normal values."""
        if math.isinf(df):
            return self.normal(shape)
        radius = (df * torch.expm1(-2 / df * torch.log1p(-self.uniform(shape)))).sqrt()
        return radius * torch.cos(2 * math.pi * self.uniform(shape))

    def innovation(self, shape: Sequence[int], df: float = math.inf) -> Tensor:
        """One step's noise: Student-t values, correlated with the last step's and scaled by `spread`."""
        fresh = self.student_t(shape, df)
        if self.persistence and self._last is not None:
            fresh = torch.add(self.persistence * self._last, fresh, alpha=math.sqrt(1 - self.persistence**2))
        self._last = fresh
        return self.scaled(fresh)

    def scaled(self, noise: Tensor) -> Tensor:
        """Noise (chain, ...) times `spread` and `gain`."""
        return self.spread * (noise if self.gain is None else noise * self.gain.reshape(-1, *[1] * (noise.ndim - 1)))

    def once(self, key: str, draw: Callable[[], Value]) -> Value:
        """Call `draw` on the first step, and return the same value on later ones.

        Released programs use this. `Transition.parameters_for` does the same in the open, and can be batched.
        """
        if key not in self._memory:
            self._memory[key] = draw()
        return self._memory[key]


@contextmanager
def seeded(seed: int, device: torch.device) -> Iterator[None]:
    """Seed torch's global generators for code that takes no generator, and restore them afterwards.

    Those generators are shared by all threads, as are Pyro's handlers and parameters. So one thread at a time is here.
    """
    accelerators = [device.index or 0] if device.type == "cuda" else []
    with GLOBAL_STATE, torch.random.fork_rng(devices=accelerators):
        torch.default_generator.manual_seed(_generator_seed(seed))
        for index in accelerators:
            torch.cuda.default_generators[index].manual_seed(_generator_seed(seed))
        yield
