"""A device that computes on the CPU, refuses what CUDA refuses, and counts operations and waits.

Torch can register it only once in a process, and never undo that, so use it in a process of its own.
"""

from collections import Counter

import torch
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing

torch.utils.backend_registration._setup_privateuseone_for_python_backend("simulated")
torch._C._set_only_lift_cpu_tensors(True)
torch.autograd.set_multithreading_enabled(False)
DEVICE, CPU, aten = torch.device("simulated", 0), torch.device("cpu"), torch.ops.aten
#: CUDA waits for a value, for the size of a result, or for a solver's report.
WAITS = {aten._local_scalar_dense, aten.equal, aten.allclose, aten.is_nonzero}
WAITS |= {aten.nonzero, aten.masked_select, aten.bincount, aten.histc, aten.isin, aten.multinomial}
WAITS |= {aten._unique2, aten.unique_dim, aten.unique_consecutive}
WAITS |= {aten._linalg_check_errors, aten._linalg_eigh, aten.linalg_eig, aten._linalg_eigvals, aten.linalg_eigvals}
WAITS |= {aten._linalg_svd, aten.linalg_pinv, aten.linalg_lstsq, aten.linalg_matrix_exp, aten.cholesky_inverse}
MASKED = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}
PRODUCTS = {aten.mm, aten.bmm, aten.addmm, aten.addmm_, aten.baddbmm, aten.baddbmm_}
#: An operation on more values than this keeps a GPU busy.
LARGE = 100_000
#: CUDA takes their indices, or their source, from the CPU.
LENIENT = {aten.copy_, aten.index, aten.index_put_, aten.index_put, aten._index_put_impl_}
#: CUDA's batched eigh fails from about so many matrices.
MOST_MATRICES = 32_000
#: CUDA takes a batch of these one matrix at a time, and one of singular values too beyond 32 rows or columns.
LOOPED = {aten.linalg_qr, aten.geqrf, aten.linalg_eig, aten._linalg_eigvals, aten.linalg_eigvals, aten.linalg_lstsq}
SINGULAR = {aten._linalg_svd, aten.linalg_pinv}
#: CUDA refuses these in deterministic mode.
NONDETERMINISTIC = {aten.median.dim, aten.nanmedian.dim, aten.kthvalue.default, aten.histc.default, aten.put_.default}
NONDETERMINISTIC |= {aten.grid_sampler_2d_backward.default, aten._adaptive_avg_pool2d_backward.default}
NONDETERMINISTIC |= {aten.upsample_linear1d_backward.default, aten.reflection_pad1d_backward.default}


def _check_limits(function, first):
    """Refuse what CUDA refuses, and count the matrices that it would take in turn."""
    kind = function.overloadpacket
    if function in NONDETERMINISTIC and torch.are_deterministic_algorithms_enabled():
        raise RuntimeError(f"{function} does not have a deterministic implementation.")
    batch = first.shape[:-2].numel()
    if kind in (aten._linalg_eigh, aten.linalg_pinv) and batch >= MOST_MATRICES:
        raise RuntimeError(f"cusolver fails on a batch of {batch} matrices.")
    return batch * (batch > 1 and (kind in LOOPED or (kind in SINGULAR and max(first.shape[-2:]) > 32)))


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


def _convolved(a, b, kernel):
    """The multiplications between two batches of fields: the whole kernel, at each site of the coarser."""
    return min(x.numel() // x.shape[1] for x in (a, b)) * kernel.numel()


class Simulation(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.counts = Counter()

    def _count_arithmetic(self, kind, inputs, result):
        """Multiplications in a product or a factorisation, and else the values. A gather counts its result."""
        outputs = [x for x in (result if isinstance(result, (list, tuple)) else [result]) if torch.is_tensor(x)]
        gathers = kind in (aten.index, aten.gather, aten.index_select) or kind.__name__.startswith("new_")
        work = values = max((x.numel() for x in (outputs if gathers else inputs + outputs)), default=0)
        if kind in PRODUCTS:
            work = outputs[0].numel() * inputs[-1].shape[-2]
        elif kind is aten.convolution:
            work = _convolved(inputs[0], outputs[0], inputs[1])
        elif kind is aten.convolution_backward:
            work = 2 * _convolved(*inputs[:3])
        elif "linalg" in kind.__name__ and "norm" not in kind.__name__ and inputs[0].ndim > 1:
            work = values * min(inputs[0].shape[-2:])
        self.counts["arithmetic"] += work
        self.counts["arithmetic in large operations"] += work * (values > LARGE)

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
        masked = kind in MASKED and any(x is not None and x.dtype == torch.bool for x in args[1])
        repeated = function is aten.repeat_interleave.Tensor and options.get("output_size") is None
        self.counts["looped matrices"] += there and _check_limits(function, tensors[0])
        self.counts["operations"] += not function.is_view
        self.counts["waits"] += kind in WAITS or masked or repeated or not lands
        result = function(*plain, **options)
        if not function.is_view:
            self._count_arithmetic(kind, tensors, result)
        if args and result is plain[0] and function._schema.is_mutable and result.shape == args[0].shape:
            return args[0]
        if not lands:
            return result
        if function._schema.is_mutable:
            return return_and_correct_aliasing(function, args, kwargs, _wrapped(result))
        return _wrapped(result)
