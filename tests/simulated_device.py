"""A device that computes on the CPU, refuses mixed devices as CUDA does, and counts operations and waits.

Torch can register it only once in a process, and never undo that, so use it in a process of its own.
"""

from collections import Counter

import torch
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing

torch.utils.backend_registration._setup_privateuseone_for_python_backend("simulated")
torch._C._set_only_lift_cpu_tensors(True)
torch.autograd.set_multithreading_enabled(False)
DEVICE, CPU, aten = torch.device("simulated", 0), torch.device("cpu"), torch.ops.aten
WAITS = {aten._local_scalar_dense, aten.nonzero, aten.equal, aten.masked_select, aten._linalg_check_errors}
#: CUDA takes their indices, or their source, from the CPU.
LENIENT = {aten.copy_, aten.index, aten.index_put_, aten.index_put, aten._index_put_impl_}


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, values):
        layout = {"strides": values.stride(), "storage_offset": values.storage_offset()}
        made = torch.Tensor._make_wrapper_subclass(cls, values.shape, dtype=values.dtype, device=DEVICE, **layout)
        made.values_ = values
        return made

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        return Simulation().__torch_dispatch__(function, types, args, kwargs)

    def tolist(self):
        return self.detach().cpu().tolist()

    def __repr__(self):
        return f"OnDevice({self.values_})"

    def __deepcopy__(self, memo):
        copy = self.detach().clone().requires_grad_(self.requires_grad)
        return torch.nn.Parameter(copy, self.requires_grad) if isinstance(self, torch.nn.Parameter) else copy

    @property
    def data(self):
        return self.detach()

    @data.setter
    def data(self, other):
        torch.Tensor.data.__set__(self, other)
        self.values_ = other.values_


def _unwrapped(value, seen):
    if isinstance(value, torch.Tensor):
        seen.append(value)
        return value.values_ if type(value) is OnDevice else value
    return [_unwrapped(each, seen) for each in value] if isinstance(value, (list, tuple)) else value


def _wrapped(value):
    if isinstance(value, torch.Tensor):
        return OnDevice(value.resolve_conj())
    return type(value)(map(_wrapped, value)) if isinstance(value, (list, tuple)) else value


class Simulation(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.counts = Counter()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        kwargs, kind, tensors = kwargs or {}, function.overloadpacket, []
        plain, options = _unwrapped(args, tensors), {name: _unwrapped(x, tensors) for name, x in kwargs.items()}
        strays = [x for x in tensors if type(x) is not OnDevice]
        there = lands = len(strays) < len(tensors)
        if options.get("device") is not None:
            lands, options["device"] = options["device"].type == DEVICE.type, CPU
        if not there and not lands:
            return function(*args, **kwargs)
        lenient = kind is aten.copy_ or (kind in LENIENT and type(args[0]) is OnDevice)
        if there and strays and any(x.ndim for x in strays) and not lenient:
            raise RuntimeError(f"{function} was given tensors on two devices.")
        masked = kind is aten.index and any(x.dtype == torch.bool for x in tensors[1:])
        self.counts["operations"] += not function.is_view
        self.counts["waits"] += kind in WAITS or masked or not lands
        result = function(*plain, **options)
        if args and result is plain[0] and function._schema.is_mutable and result.shape == args[0].shape:
            return args[0]
        if not lands:
            return result
        if function._schema.is_mutable:
            return return_and_correct_aliasing(function, args, kwargs, _wrapped(result))
        return _wrapped(result)
