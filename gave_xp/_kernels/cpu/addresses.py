"""Views into flat buffers, and numbers passed by address, for compiled loops that may not allocate.

A view made here compiles much sooner than a slice and a reshape, and so does each use of it. No offset or index is
checked, and a negative index does not count from the end.
"""

import operator
from typing import Any

import numba
from llvmlite import ir
from numba.extending import intrinsic, lower_builtin, models, register_model

_ITEMSIZE = ir.IntType(64)(8)


class _View(numba.types.Array):
    """An array in C order with entries of eight bytes, indexed by bare address arithmetic."""

    def __init__(self, dtype: Any, ndim: int) -> None:
        super().__init__(dtype, ndim, "C", name=f"view({dtype}, {ndim}d)")


register_model(_View)(models.ArrayModel)


def _field(context: Any, builder: Any, kind: Any, array: Any, name: str) -> Any:
    return context.data_model_manager[kind].get(builder, array, name)


def _make_view(context: Any, builder: Any, kind: _View, data: Any, offset: Any, lengths: list[Any]) -> Any:
    """A view of one or two dimensions, from ``data[offset]`` on."""
    model = context.data_model_manager[kind]
    view = model.get_value_type()(None)
    start = builder.bitcast(builder.gep(data, [offset]), view.type.elements[model.get_field_position("data")])
    view = model.set(builder, view, start, "data")
    view = model.set(builder, view, _ITEMSIZE, "itemsize")
    size = lengths[0]
    strides = [_ITEMSIZE]
    if kind.ndim == 2:
        size = builder.mul(*lengths)
        strides.insert(0, builder.mul(_ITEMSIZE, lengths[1]))
    view = model.set(builder, view, size, "nitems")
    for axis in range(kind.ndim):
        view = builder.insert_value(view, lengths[axis], [model.get_field_position("shape"), axis])
        view = builder.insert_value(view, strides[axis], [model.get_field_position("strides"), axis])
    return view


def _entry(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """The address of ``view[index]``, where the index is one 64-bit integer for each dimension."""
    kind = signature.args[0]
    offset = args[1]
    if kind.ndim == 2:
        width = builder.extract_value(_field(context, builder, kind, args[0], "shape"), 1)
        offset = builder.add(builder.mul(builder.extract_value(offset, 0), width), builder.extract_value(offset, 1))
    return builder.gep(_field(context, builder, kind, args[0], "data"), [offset], inbounds=True)


@lower_builtin(operator.getitem, _View, numba.types.Integer)
@lower_builtin(operator.getitem, _View, numba.types.BaseTuple)
def _read(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.load(_entry(context, builder, signature, args))


@lower_builtin(operator.setitem, _View, numba.types.Any, numba.types.Any)
def _write(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    value = context.cast(builder, args[2], signature.args[2], signature.args[0].dtype)
    builder.store(value, _entry(context, builder, signature, args))
    return context.get_dummy_value()


def _view(dtype: Any) -> Any:
    """An intrinsic ``f(array, offset, shape)``: the entries of a C-order float64 array from a flat offset on."""

    def define(typing_context: Any, array: Any, offset: Any, shape: Any) -> Any:
        kind = _View(dtype, len(shape))

        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            data = _field(context, builder, array, args[0], "data")
            lengths = [builder.extract_value(args[2], axis) for axis in range(kind.ndim)]
            return _make_view(context, builder, kind, data, args[1], lengths)

        return kind(array, numba.int64, numba.types.UniTuple(numba.int64, kind.ndim)), generate

    return intrinsic(define)


floats_at = _view(numba.float64)
indices_at = _view(numba.uint64)  # unsigned indices spare a test for negative ones


@intrinsic
def row(typing_context: Any, matrix: Any, index: Any) -> Any:
    """A view of one row of a float64 matrix in C order."""
    kind = _View(numba.float64, 1)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = _field(context, builder, matrix, args[0], "data")
        width = builder.extract_value(_field(context, builder, matrix, args[0], "shape"), 1)
        return _make_view(context, builder, kind, data, builder.mul(args[1], width), [width])

    return kind(matrix, numba.int64), generate


@intrinsic
def by_address(typing_context: Any, value: Any) -> Any:
    """A Fortran argument: an array's first entry, or a copy on the stack of a float, an integer or a uint8 letter."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if isinstance(value, numba.types.Array):
            address = _field(context, builder, value, args[0], "data")
        else:
            number = args[0]
            if number.type == ir.IntType(64):
                number = builder.trunc(number, ir.IntType(32))
            with builder.goto_entry_block():
                address = builder.alloca(number.type)
            builder.store(number, address)
        return builder.bitcast(address, context.get_value_type(numba.types.voidptr))

    return numba.types.voidptr(value), generate
