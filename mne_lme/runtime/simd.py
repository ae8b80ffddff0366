"""The few machine-level operations that numba does not emit by itself. LLVM makes them portable."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from mne_lme.runtime.kernels import operation

LANES = 8

_INT = ir.IntType(32)
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


def _entries(context: Any, builder: Any, kind: Any, value: Any) -> Callable[..., Any]:
    """Return a function from indices to the address of an array's entry."""
    array = context.make_array(kind)(context, builder, value)
    return lambda *index: cgutils.get_item_pointer(context, builder, kind, array, index)


@operation
def prefetch(_: Any, a: Any, row: Any, column: Any) -> Any:
    """Start loading the cache line of ``a[row, column]``. It is a hint, so any index is safe."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = cgutils.voidptr_t
        kind = ir.FunctionType(ir.VoidType(), [pointer, _INT, _INT, _INT])
        hint = builder.module.declare_intrinsic("llvm.prefetch", [pointer], kind)
        address = _entries(context, builder, a, values[0])(*values[1:])
        builder.call(hint, [builder.bitcast(address, pointer), *map(_INT, (0, 2, 1))])
        return context.get_dummy_value()

    return types.void(a, types.intp, types.intp), generate


@operation
def copy_run(_: Any, out: Any, source: Any) -> Any:
    """Copy a vector whose entries are adjacent, though its type does not say so, into another."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        to, of = (
            context.make_array(signature.args[i])(context, builder, values[i]) for i in (0, 1)
        )
        cgutils.raw_memcpy(builder, to.data, of.data, to.nitems, to.itemsize)
        return context.get_dummy_value()

    return types.void(out, source), generate


@operation
def subtract_gram(_: Any, a: Any, panel: Any, first: Any, stop: Any) -> Any:
    """Do ``a -= panel' panel`` in rows ``first:stop``, in the `LANES` columns from ``first``.

    ``panel`` has `LANES` rows, which stay in registers.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        in_a, in_panel = (_entries(context, builder, signature.args[i], values[i]) for i in (0, 1))
        start, index = values[2], values[2].type
        kind = ir.FunctionType(_VECTOR, [_VECTOR] * 3)
        fused = cgutils.get_or_insert_function(builder.module, kind, f"llvm.fmuladd.v{LANES}f64")
        everywhere = ir.Constant(ir.VectorType(_INT, LANES), None)

        def vector(address: Any) -> Any:
            return builder.bitcast(address, _VECTOR.as_pointer())

        held = [builder.load(vector(in_panel(index(i), start)), align=8) for i in range(LANES)]
        with cgutils.for_range(builder, values[3], start) as loop:
            target = vector(in_a(loop.index, start))
            total = builder.load(target, align=8)
            for i, row in enumerate(held):
                number = builder.load(in_panel(index(i), loop.index))
                one = builder.insert_element(_VECTOR(ir.Undefined), number, _INT(0))
                spread = builder.shuffle_vector(one, one, everywhere)
                total = builder.call(fused, [builder.fneg(row), spread, total])
            builder.store(total, target, align=8)
        return context.get_dummy_value()

    return types.void(a, panel, types.intp, types.intp), generate
