"""How the rows are dealt into batches, and each batch among the processes."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..support.random import RandomSource, derived_seed

if TYPE_CHECKING:
    from .module import ForecasterModule


def count_shares(batch_size: int | None, rows: int, processes: int) -> int:
    """Into how many equal shares a batch is cut. Each goes to as many processes, so that means over them are exact."""
    return 1 if batch_size is None else math.gcd(min(batch_size, rows), processes)


class Batches:
    """This process's share of each global batch of row numbers. The order depends only on the seed and the epoch."""

    def __init__(self, module: "ForecasterModule") -> None:
        self.module = module
        self.size = min(module.batch_size or module.rows, module.rows)
        self.shares = count_shares(module.batch_size, module.rows, module.trainer.world_size)

    def __len__(self) -> int:
        return self.module.repeats * (self.module.rows // self.size)

    def __iter__(self) -> Iterator[Tensor]:
        module = self.module
        rng = RandomSource(derived_seed(module.template.seed, "epoch", module.current_epoch), torch.device("cpu"))
        batches = rng.permutation(module.rows).split(self.size)[: module.rows // self.size]
        for batch in batches * module.repeats:
            yield batch.chunk(self.shares)[module.global_rank % self.shares]
