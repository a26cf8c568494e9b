"""Vectors of one cache line, and prefetches: LLVM vectorises neither very short loops nor loops that prefetch.

It maps a vector onto whatever registers the processor has. Arrays are in C order, and no index is checked.
"""

import operator
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from .threads import LINE

_FLAGS = ("reassoc", "contract")
_INT = ir.IntType(32)


class _Line(numba.types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype, self.count = dtype, 8 * LINE // dtype.bitwidth
        super().__init__(f"line({dtype})")


@register_model(_Line)
class _LineModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Line) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), kind.count))


def _address(context: Any, builder: Any, signature: Any, args: Any, count: int) -> Any:
    """Of `count` entries from ``array[index]`` on, where those are the first two arguments."""
    kind = signature.args[0]
    index = [args[1]] if kind.ndim == 1 else cgutils.unpack_tuple(builder, args[1])
    entry = cgutils.get_item_pointer(context, builder, kind, context.make_array(kind)(context, builder, args[0]), index)
    return builder.bitcast(entry, ir.VectorType(context.get_data_type(kind.dtype), count).as_pointer())


def _index(array: Any) -> Any:
    return numba.int64 if array.ndim == 1 else numba.types.UniTuple(numba.int64, array.ndim)


@intrinsic
def load(typing_context: Any, array: Any, index: Any, like: Any) -> Any:
    """The entries from ``array[index]`` on. Integers take the floating type of the array `like`."""
    line = _Line(like.dtype)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        values = builder.load(_address(context, builder, signature, args, line.count), align=1)
        return values if array.dtype == like.dtype else builder.sitofp(values, context.get_value_type(line))

    return line(array, _index(array), like), generate


@intrinsic
def store(typing_context: Any, array: Any, index: Any, line: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, signature, args, line.count), align=1)

    return numba.void(array, _index(array), line), generate


@intrinsic
def prefetch(typing_context: Any, array: Any, index: Any) -> Any:
    """Start to fetch the line of ``array[index]``, which may be out of bounds."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = builder.bitcast(_address(context, builder, signature, args, 1), cgutils.voidptr_t)
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), address, _INT(0), _INT(3), _INT(1))  # read, keep, data

    return numba.void(array, _index(array)), generate


@intrinsic
def spread(typing_context: Any, value: Any, like: Any) -> Any:
    """A number in every place, in the floating type of the array `like`."""
    line = _Line(like.dtype)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first = builder.insert_element(context.get_value_type(line)(None), args[0], _INT(0))
        return builder.shuffle_vector(first, first, ir.VectorType(_INT, line.count)(None))

    return line(like.dtype, like), generate


@intrinsic
def total(typing_context: Any, line: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        real = context.get_value_type(line.dtype)
        return _call(builder, f"llvm.vector.reduce.fadd.{_suffix(line)}", real, real(-0.0), *args, fastmath=_FLAGS)

    return line.dtype(line), generate


@intrinsic
def magnitudes(typing_context: Any, line: Any) -> Any:
    return line(line), lambda _, builder, __, args: _call(builder, f"llvm.fabs.{_suffix(line)}", args[0].type, *args)


def _suffix(line: _Line) -> str:
    return f"v{line.count}f{line.dtype.bitwidth}"


def _call(builder: Any, name: str, result: Any, *args: Any, **options: Any) -> Any:
    kind = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args, **options)


def _define(function: Any, instruction: str) -> None:
    type_callable(function)(lambda _: lambda u, v: u if isinstance(u, _Line) and u == v else None)
    lower_builtin(function, _Line, _Line)(
        lambda _, builder, __, args: getattr(builder, instruction)(*args, flags=_FLAGS)
    )


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
