"""The few machine-level operations that numba does not emit by itself. LLVM makes them portable."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from mne_lme.runtime.kernels import operation

_INT = ir.IntType(32)


def _entries(context: Any, builder: Any, kind: Any, value: Any) -> Callable[..., Any]:
    """Return a function from indices to the address of an array's entry."""
    array = context.make_array(kind)(context, builder, value)
    return lambda *index: cgutils.get_item_pointer(context, builder, kind, array, index)


def hint(builder: Any, address: Any) -> None:
    """Generate a prefetch."""
    pointer = cgutils.voidptr_t
    kind = ir.FunctionType(ir.VoidType(), [pointer, _INT, _INT, _INT])
    function = builder.module.declare_intrinsic("llvm.prefetch", [pointer], kind)
    builder.call(function, [builder.bitcast(address, pointer), *map(_INT, (0, 2, 1))])


@operation
def prefetch(_: Any, a: Any, row: Any, column: Any) -> Any:
    """Start loading the cache line of ``a[row, column]``. It is a hint, so any index is safe."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        hint(builder, _entries(context, builder, a, values[0])(*values[1:]))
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
