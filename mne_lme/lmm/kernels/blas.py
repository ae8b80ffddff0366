"""SciPy's BLAS for the kernels, on views and without copies.

``np.dot`` under numba needs contiguous arrays and cannot add into its output. The routines are
linked by name, not by address, so that the compiled code can be cached.
"""

from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address

from mne_lme.runtime.simd import operation

for _name in ("ddot", "dgemm", "dgemv"):
    _address = get_cython_function_address("scipy.linalg.cython_blas", _name)
    binding.add_symbol(f"mne_lme_{_name}", _address)

_INT, _BYTE = ir.IntType(32), ir.IntType(8)


class _Matrix:
    """A row-major view, which Fortran sees as its transpose."""

    def __init__(self, context: Any, builder: Any, kind: Any, value: Any) -> None:
        array = context.make_array(kind)(context, builder, value)
        self.data = array.data
        if kind.ndim == 2:
            shape = cgutils.unpack_tuple(builder, array.shape)
            self.rows, self.columns = (builder.trunc(size, _INT) for size in shape)
            stride = cgutils.unpack_tuple(builder, array.strides)[0]
            step = builder.trunc(builder.sdiv(stride, stride.type(8)), _INT)
            for least in (self.columns, _INT(1)):
                step = builder.select(builder.icmp_signed("<", step, least), least, step)
            self.step = step


def _flag(builder: Any, transposed: Any) -> Any:
    return builder.select(transposed, _BYTE(ord("T")), _BYTE(ord("N")))


def _call(builder: Any, name: str, *arguments: Any, returns: Any = None) -> Any:
    pointers = [
        value if value.type.is_pointer else cgutils.alloca_once_value(builder, value)
        for value in arguments
    ]
    pointers = [builder.bitcast(pointer, cgutils.voidptr_t) for pointer in pointers]
    kind = ir.FunctionType(returns or ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
    routine = cgutils.get_or_insert_function(builder.module, kind, f"mne_lme_{name}")
    return builder.call(routine, pointers)


@operation
def dot(_: Any, a: Any, b: Any) -> Any:
    """Return the inner product of a contiguous vector and the start of another."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        x, y = (context.make_array(signature.args[i])(context, builder, values[i]) for i in (0, 1))
        size, step = builder.trunc(x.nitems, _INT), _INT(1)
        return _call(builder, "ddot", size, x.data, step, y.data, step, returns=ir.DoubleType())

    return types.float64(a, b), generate


@operation
def gemm(_: Any, out: Any, keep: Any, scale: Any, a: Any, a_t: Any, b: Any, b_t: Any) -> Any:
    """Set ``out = keep * out + scale * a @ b``; ``a_t`` and ``b_t`` transpose ``a`` and ``b``."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        c, x, y = (_Matrix(context, builder, signature.args[i], values[i]) for i in (0, 3, 5))
        shared = builder.select(values[4], x.rows, x.columns)
        flags = _flag(builder, values[6]), _flag(builder, values[4])
        sizes = c.columns, c.rows, shared
        inputs = values[2], y.data, y.step, x.data, x.step
        _call(builder, "dgemm", *flags, *sizes, *inputs, values[1], c.data, c.step)
        return context.get_dummy_value()

    number, flag = types.float64, types.boolean
    return types.void(out, number, number, a, flag, b, flag), generate


@operation
def gemv(_: Any, out: Any, keep: Any, scale: Any, a: Any, a_t: Any, x: Any) -> Any:
    """Set ``out = keep * out + scale * a @ x`` for contiguous vectors and a non-empty ``a``."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        y, m, v = (_Matrix(context, builder, signature.args[i], values[i]) for i in (0, 3, 5))
        matrix = _flag(builder, builder.not_(values[4])), m.columns, m.rows
        inputs = values[2], m.data, m.step, v.data, _INT(1)
        _call(builder, "dgemv", *matrix, *inputs, values[1], y.data, _INT(1))
        return context.get_dummy_value()

    return types.void(out, types.float64, types.float64, a, types.boolean, x), generate
