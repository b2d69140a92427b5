"""Eight floats as one number in compiled code, so that a loop which is written for one case runs eight side by side.

`Lanes` add, subtract, multiply and divide with each other and with plain numbers. LLVM makes each of those one vector
instruction, or several where the CPU's vectors are shorter. It would not vectorise such loops itself: their inner ones
are only a few steps long.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, codegen, types
from numba.np.arrayobj import populate_array
from numpy import ndarray

from .compiling import inner

WIDTH = 8
#: How many `Lanes` the CPU's registers hold: 32 with AVX-512, and 8 with AVX2 or ARM's NEON.
REGISTERS = 32 if "+avx512f" in codegen.get_host_cpu_features() else 8
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_extending: Any = numba.extending
_Type: Any = types.Type
_Model: Any = _extending.models.PrimitiveModel
#: What annotations call them.
Lanes = Any


class _LanesType(_Type):
    bitwidth = 64 * WIDTH


_LANES = _LanesType("lanes")


@_extending.register_model(_LanesType)
class _LanesModel(_Model):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _vectors(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    """The arguments as vectors. A plain number goes to every lane."""
    found = []
    for kind, value in zip(signature.args, arguments, strict=True):
        if kind != _LANES:
            number = context.cast(builder, value, kind, types.float64)
            first = builder.insert_element(_VECTOR(None), number, ir.IntType(32)(0))
            value = builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(None))
        found.append(value)
    return found


def _define(instruction: str, *operations: Callable[..., Any]) -> None:
    def typer(context: Any) -> Any:
        return lambda a, b: _LANES if _LANES in (a, b) else None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return getattr(builder, instruction)(*_vectors(context, builder, signature, arguments), flags=["contract"])

    for operation in operations:
        _extending.type_callable(operation)(typer)
        for kinds in ((_LanesType, _LanesType), (_LanesType, types.Number), (types.Number, _LanesType)):
            _extending.lower_builtin(operation, *kinds)(generate)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul, operator.imul)
_define("fdiv", operator.truediv, operator.itruediv)


@_extending.intrinsic
def everywhere(context: Any, value: Any) -> Any:
    """A number in every lane."""
    return _LANES(value), lambda *call: _vectors(*call)[0]


@_extending.intrinsic
def where_less(context: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """`then` in the lanes where a < b, and else `otherwise`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        a, b, then, otherwise = _vectors(context, builder, signature, arguments)
        return builder.select(builder.fcmp_ordered("<", a, b), then, otherwise)

    return _LANES(a, b, then, otherwise), generate


@_extending.intrinsic
def magnitude(context: Any, x: Any) -> Any:
    """The absolute values."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.fabs.v{WIDTH}f64"), arguments)

    return _LANES(_LANES), generate


@_extending.intrinsic
def as_lanes(context: Any, values: Any) -> Any:
    """A contiguous array (..., WIDTH) of floats, seen as one (...) of lanes."""
    kind: Any = types.Array(_LANES, values.ndim - 1, "C", aligned=False)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        source = context.make_array(values)(context, builder, arguments[0])
        view = context.make_array(kind)(context, builder)
        shape = cgutils.unpack_tuple(builder, source.shape)[:-1]
        strides = cgutils.unpack_tuple(builder, source.strides)[:-1]
        data = builder.bitcast(source.data, view.data.type)
        populate_array(view, data, shape, strides, context.get_constant(types.intp, 8 * WIDTH), source.meminfo)
        if context.enable_nrt:
            context.nrt.incref(builder, values, arguments[0])
        return view._getvalue()

    return kind(values), generate


@inner
def tanh(x: Lanes) -> Lanes:
    """To within a few ulps. With m = e²ˣ − 1, it is m / (m + 2), and doubling x makes m into m (m + 2)."""
    r = where_less(x, -20.0, -20.0, where_less(20.0, x, 20.0, x)) * (2 / 256)
    m = r * (1 / 10)
    for order in range(9, 0, -1):
        m = (1 + m) * (r * (1 / order))
    for _ in range(8):
        m = m * (m + 2)
    return m / (m + 2)


def scratch(*shape: int) -> ndarray:
    """Zeros that `as_lanes` makes an array of this shape. No vector straddles two lines of the cache."""
    size = math.prod(shape) * WIDTH
    values = np.zeros(size + WIDTH)
    skipped = -values.__array_interface__["data"][0] // values.itemsize % WIDTH
    return values[skipped : skipped + size].reshape(*shape, WIDTH)


def in_lanes(values: ndarray) -> ndarray:
    """(row, case, ...) as (block, row, ..., WIDTH). Copies of the last case fill up the last block."""
    cases = values.shape[1]
    blocks = -(-cases // WIDTH)
    filled = values.take(np.arange(blocks * WIDTH).reshape(blocks, WIDTH), 1, mode="clip")
    return np.ascontiguousarray(filled.transpose(1, 0, *range(3, filled.ndim), 2))


def from_lanes(values: ndarray, cases: int) -> ndarray:
    """The inverse of `in_lanes`."""
    by_case = values.transpose(1, 0, values.ndim - 1, *range(2, values.ndim - 1))
    return np.ascontiguousarray(by_case.reshape(len(by_case), -1, *by_case.shape[3:])[:, :cases])
