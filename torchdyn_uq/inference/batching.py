"""Running a Pyro model, which was written for one draw, on a whole batch of draws."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import pyro
import torch
from torch import Tensor
from torch.distributions import Distribution
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map

from ..support.random import seeded

#: With these, torch's distributions fill an empty tensor with random numbers.
RANDOM_FILLS = frozenset({"normal_", "uniform_", "exponential_", "cauchy_", "log_normal_", "geometric_", "bernoulli_"})


@contextmanager
def isolated(seed: int, device: torch.device) -> Iterator[None]:
    """Run Pyro with seeded generators and a parameter store of its own, while our other threads wait."""
    with seeded(seed, device), pyro.get_param_store().scope():
        yield


@contextmanager
def unvalidated() -> Iterator[None]:
    """Inside `isolated`, let an impossible value give NaN. An error would stop the whole batch, and wait for a GPU."""
    before = Distribution._validate_args
    Distribution.set_default_validate_args(False)
    try:
        yield
    finally:
        Distribution.set_default_validate_args(before)


class _BatchedFills(TorchFunctionMode):
    """Give the batch's axis to each tensor that is about to be filled at random, as `vmap` requires."""

    def __init__(self, zero: Tensor) -> None:
        super().__init__()
        self.zero = zero

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(function, "__name__", None)
        if name == "clamp_" and len(args) == 1 and set(kwargs) == {"min"}:  # as in Gamma; `vmap` would loop, and warn
            return args[0].clamp_min_(kwargs["min"])
        if name in RANDOM_FILLS:
            args = (args[0] + self.zero.to(args[0]), *args[1:])
        return function(*args, **(kwargs or {}))


def map_draws(function: Callable[..., Any], *batches: Any, vectorised: bool, random: bool = False) -> Any:
    """Apply a function along the first axis of some tensors, or of dicts of them.

    Args:
        vectorised: run it once under `torch.func.vmap`, and not once for each draw.
        random: it draws random numbers, which are to differ between the draws.
    """
    first = tree_leaves(batches)[0]
    if not vectorised:
        results = [function(*tree_map(lambda x, k=k: x[k], batches)) for k in range(len(first))]
        return tree_map(lambda *parts: torch.stack(parts), *results)
    if not random:
        return torch.func.vmap(function)(*batches)

    def with_own_numbers(zero: Tensor, *arguments: Any) -> Any:
        with _BatchedFills(zero):
            return function(*arguments)

    return torch.func.vmap(with_own_numbers, randomness="different")(first.new_zeros(len(first)), *batches)


def can_vectorise(function: Callable[..., Any], *batches: Any, random: bool = False) -> bool:
    """Whether `vmap` takes a function. It refuses one that reads a value, as `if x > 0` and `x.item()` do."""
    try:
        map_draws(function, *batches, vectorised=True, random=random)
    except (RuntimeError, ValueError, TypeError):
        return False
    return True
