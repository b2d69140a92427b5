"""The base of every module that holds float64 state."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.distributions import TransformedDistribution

from .errors import InputError
from .operators import is_traced
from .precision import FullProducts
from .saveable import Saveable, SavedModel


class Float64Buffers(Saveable, nn.Module):
    """A module that moves between devices, and refuses a move that would lose precision."""

    def hold(self, **tensors: Tensor | None) -> None:
        """Register tensors as buffers, so that they follow `.to(device)`.

        Examples:
            >>> transition = uq.Transition()
            >>> transition.hold(gain=torch.ones(2))
            >>> transition.gain
            tensor([1., 1.])
        """
        for name, tensor in tensors.items():
            self.register_buffer(name, tensor)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        try:
            dtype = fn(torch.zeros(1, dtype=torch.float64, device="cpu")).dtype
        except TypeError as error:
            raise InputError(
                f"This model needs float64, which that device lacks ({error}). Use the CPU or a CUDA device."
            ) from None
        except (AssertionError, RuntimeError) as error:
            reason = str(error).splitlines()[0]
            raise InputError(f"That device is not available ({reason}). Use the CPU.") from None
        if dtype != torch.float64:
            raise InputError(
                f"This model cannot be converted to {dtype}: its factorisations need float64. "
                "A network given as feature_map, mean or dictionary may keep its own precision."
            )
        super()._apply(fn, recurse)
        # GPyTorch's log-normal and half priors read a base distribution, which is no buffer and would stay behind.
        for part in self.modules() if recurse else ():
            if isinstance(part, TransformedDistribution):
                vars(part.base_dist).update(
                    {k: fn(x) for k, x in vars(part.base_dist).items() if isinstance(x, Tensor)}
                )
        return self


class Float64Module(Float64Buffers):
    """A fitted part, which is never changed in place: a change makes a new one."""

    def changed(self, **settings: Any) -> Self:
        """A new one, built with the same arguments but for these."""
        return type(self)(**{**self.saved_settings(), **settings})

    def with_parts(self, **parts: Tensor | nn.Module) -> Self:
        """A twin with other buffers or submodules, from which nothing else follows. It is quicker than a new one."""
        twin = object.__new__(type(self))
        vars(twin).update({name: v.copy() if isinstance(v, dict) else v for name, v in vars(self).items()})
        for name, part in parts.items():
            vars(twin)["_modules" if isinstance(part, nn.Module) else "_buffers"][name] = part
        return twin


class Conditioned(SavedModel, Float64Module):
    """A module whose predictions rest on a posterior that it caches for its current parameters."""

    def tracking_gradients(self) -> AbstractContextManager[None]:
        """Condition with a graph for a while, so that predictions are differentiable in every parameter."""
        raise NotImplementedError


def call_network(network: Callable[[Tensor], Any], x: Tensor) -> Tensor:
    """Apply a user's function in the precision of its weights, and return `x`'s precision."""
    weights = next(network.parameters(), None) if isinstance(network, nn.Module) else None
    lower = weights is not None and weights.is_floating_point() and not x.is_complex()
    result = network(x.to(weights.dtype) if lower and weights is not None else x)
    result = torch.as_tensor(result, device=x.device)
    return result.to(torch.promote_types(result.dtype, x.dtype))


def call_exactly(network: Callable[[Tensor], Any], x: Tensor) -> Tensor:
    """Apply a network inside a GP, which magnifies rounding. Float32 then keeps all its digits, whatever is allowed."""
    weights = next(network.parameters(), None) if isinstance(network, nn.Module) else None
    if weights is None or weights.dtype != torch.float32:
        return call_network(network, x)
    with FullProducts():
        return call_network(network, x)


@contextmanager
def evaluating(module: nn.Module) -> Iterator[None]:
    """Evaluation mode for a while. Each part then has the mode that it had."""
    training = [part for part in module.modules() if part.training]
    for part in training:
        part.training = False
    try:
        yield
    finally:
        for part in training:
            part.training = True


@contextmanager
def frozen(module: nn.Module) -> Iterator[None]:
    """Keep gradients away from a module's parameters for a while. `torch.func` allows no such thing, and needs none."""
    free = [parameter for parameter in module.parameters() if parameter.requires_grad and not is_traced()]
    for parameter in free:
        parameter.requires_grad_(False)
    try:
        yield
    finally:
        for parameter in free:
            parameter.requires_grad_(True)
