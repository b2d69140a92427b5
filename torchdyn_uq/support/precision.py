"""Guards against torch's modes that trade gradients or digits for speed. They change no setting of the user's."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
#: What TF32 and autocast round to 10 bits or fewer.
PRODUCTS = frozenset(
    {
        "linear",
        "bilinear",
        "matmul",
        "__matmul__",
        "__rmatmul__",
        "mm",
        "bmm",
        "addmm",
        "baddbmm",
        "einsum",
        "tensordot",
    }
    | {f"{name}{axes}d" for name in ("conv", "conv_transpose") for axes in (1, 2, 3)}
    | {"lstm", "gru", "rnn_tanh", "rnn_relu", "scaled_dot_product_attention", "multi_head_attention_forward"}
)


@contextmanager
def ordinary_mode() -> Iterator[None]:
    """Leave `inference_mode` and autocast for a while. Gradients stay on or off, as they were."""
    with ExitStack() as stack:
        if torch.is_inference_mode_enabled():
            stack.enter_context(torch.inference_mode(False))
            stack.enter_context(torch.no_grad())
        for kind in ("cpu", "cuda"):
            if torch.is_autocast_enabled(kind):
                stack.enter_context(torch.autocast(kind, enabled=False))
        yield


def in_ordinary_mode(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Make a public call run in `ordinary_mode`."""

    @wraps(function)
    def guarded(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        with ordinary_mode():
            return function(*arguments, **options)

    return guarded


def ordinary_tensor(tensor: Tensor) -> Tensor:
    """Copy a tensor that was made under `inference_mode`, since autograd refuses those."""
    return tensor.clone() if not torch.compiler.is_compiling() and tensor.is_inference() else tensor


def make_trainable(module: nn.Module) -> None:
    """Replace a module's tensors that were made under `inference_mode` by ordinary ones."""
    for part in module.modules():
        for name, value in part.named_parameters(recurse=False):
            if value.is_inference():
                part._parameters[name] = nn.Parameter(value.detach().clone(), value.requires_grad)
        for name, tensor in part.named_buffers(recurse=False):
            part._buffers[name] = ordinary_tensor(tensor)


class FullProducts(TorchFunctionMode):
    """Sum the products of float32 tensors in float64, where neither TF32 nor autocast reaches, and round once."""

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if getattr(function, "__name__", None) not in PRODUCTS:
            return function(*args, **kwargs or {})
        was_widened = False

        def widened(x: Tensor) -> Tensor:
            nonlocal was_widened
            was_widened |= x.dtype == torch.float32
            return x.double() if x.dtype == torch.float32 else x

        args, kwargs = tree_map_only(Tensor, widened, (args, kwargs or {}))
        result = function(*args, **kwargs)
        return tree_map_only(Tensor, Tensor.float, result) if was_widened else result
