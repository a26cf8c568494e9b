"""Views into flat buffers, and numbers passed by address, for compiled loops that may not allocate.

A view made here compiles much sooner than a slice and a reshape. No offset is checked.
"""

from typing import Any

import numba
from llvmlite import ir
from numba.extending import intrinsic


def _make_view(context: Any, builder: Any, kind: Any, data: Any, offset: Any, lengths: list[Any]) -> Any:
    view = context.make_array(kind)(context, builder)
    start = builder.bitcast(builder.gep(data, [offset]), view.data.type)
    itemsize = context.get_constant(numba.intp, 8)
    strides = [itemsize]
    for length in reversed(lengths[1:]):
        strides.insert(0, builder.mul(strides[0], length))
    context.populate_array(view, data=start, shape=lengths, strides=strides, itemsize=itemsize, meminfo=None)
    return view._getvalue()


def _view(dtype: Any) -> Any:
    """An intrinsic ``f(array, offset, shape)``: the entries of a C-order float64 array from a flat offset on."""

    def define(typing_context: Any, array: Any, offset: Any, shape: Any) -> Any:
        kind = numba.types.Array(dtype, len(shape), "C")

        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            source = context.make_array(array)(context, builder, args[0])
            lengths = [builder.extract_value(args[2], axis) for axis in range(kind.ndim)]
            return _make_view(context, builder, kind, source.data, args[1], lengths)

        return kind(array, numba.int64, numba.types.UniTuple(numba.int64, kind.ndim)), generate

    return intrinsic(define)


floats_at = _view(numba.float64)
indices_at = _view(numba.uint64)  # unsigned indices spare a test for negative ones


@intrinsic
def row(typing_context: Any, matrix: Any, index: Any) -> Any:
    """``matrix[index]``, without the test for a negative index."""
    kind = numba.float64[::1]

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        source = context.make_array(matrix)(context, builder, args[0])
        width = builder.extract_value(source.shape, 1)
        return _make_view(context, builder, kind, source.data, builder.mul(args[1], width), [width])

    return kind(matrix, numba.int64), generate


@intrinsic
def by_address(typing_context: Any, value: Any) -> Any:
    """A Fortran argument: an array's first entry, or a copy on the stack of a float, an integer or a uint8 letter."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if isinstance(value, numba.types.Array):
            address = context.make_array(value)(context, builder, args[0]).data
        else:
            number = args[0]
            if number.type == ir.IntType(64):
                number = builder.trunc(number, ir.IntType(32))
            with builder.goto_entry_block():
                address = builder.alloca(number.type)
            builder.store(number, address)
        return builder.bitcast(address, context.get_value_type(numba.types.voidptr))

    return numba.types.voidptr(value), generate
