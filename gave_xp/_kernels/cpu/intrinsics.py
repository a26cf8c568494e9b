"""What the loops need and Numba does not offer: SIMD lines, prefetches, atomic counters and a way to yield the core.

This is the only file that uses Numba's low-level modules, which may change from one release to the next.

A line is a vector of as many numbers as fill a cache line. LLVM maps it onto whatever registers the processor has.
Loops spell lines out because LLVM vectorises neither very short loops nor loops that prefetch. Lines add, subtract and
multiply with the usual operators. Arrays are in C order, and no index is checked.

An intrinsic is called with the *types* of its arguments. It returns its signature and a function that emits its code.
"""

import ctypes
import operator
import sys
from collections.abc import Callable
from typing import Any, TypeAlias

import llvmlite.binding
import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from .threads import LINE

Line: TypeAlias = Any  # exists only in compiled code

# Numba and llvmlite ship no annotations, so these names are for the reader.
_Type: TypeAlias = Any  # a Numba type
_Value: TypeAlias = Any  # an LLVM value
_Context: TypeAlias = Any
_Builder: TypeAlias = Any
_Signature: TypeAlias = Any
_Arguments: TypeAlias = tuple[_Value, ...]
_Definition: TypeAlias = tuple[_Signature, Callable[[_Context, _Builder, _Signature, _Arguments], _Value]]

_FAST_MATH = ("reassoc", "contract")  # as in `jit`: nothing that assumes finite values
_INT32 = ir.IntType(32)


def _call(builder: _Builder, name: str, result_type: Any, *args: _Value, **options: Any) -> _Value:
    """Emit a call of one of LLVM's own functions, or of a named symbol."""
    function_type = ir.FunctionType(result_type, [arg.type for arg in args])
    function = cgutils.get_or_insert_function(builder.module, function_type, name)
    return builder.call(function, args, **options)


def _index_type(array: _Type) -> _Type:
    if array.ndim == 1:
        return numba.int64
    return numba.types.UniTuple(numba.int64, array.ndim)


def _address(context: _Context, builder: _Builder, signature: _Signature, args: _Arguments) -> _Value:
    """The address of ``array[index]``, where those are an intrinsic's first two arguments."""
    array_type = signature.args[0]
    array = context.make_array(array_type)(context, builder, args[0])
    index = [args[1]] if array_type.ndim == 1 else cgutils.unpack_tuple(builder, args[1])
    return cgutils.get_item_pointer(context, builder, array_type, array, index)


# Lines


class _LineType(numba.types.Type):
    def __init__(self, dtype: _Type) -> None:
        self.dtype = dtype
        self.count = 8 * LINE // dtype.bitwidth
        self.llvm_suffix = f"v{self.count}f{dtype.bitwidth}"
        super().__init__(f"line({dtype})")


@register_model(_LineType)
class _LineModel(models.PrimitiveModel):
    def __init__(self, manager: Any, line: _LineType) -> None:
        entry_type = manager.lookup(line.dtype).get_value_type()
        super().__init__(manager, line, ir.VectorType(entry_type, line.count))


def _as_vector(builder: _Builder, address: _Value, entry_type: Any, count: int) -> _Value:
    return builder.bitcast(address, ir.VectorType(entry_type, count).as_pointer())


@intrinsic
def load(typing_context: _Context, array: _Type, index: _Type, like: _Type) -> _Definition:
    """The line from ``array[index]`` on. Integers take the floating type of the array `like`."""
    line = _LineType(like.dtype)

    def emit(context: _Context, builder: _Builder, signature: _Signature, args: _Arguments) -> _Value:
        first = _address(context, builder, signature, args)
        address = _as_vector(builder, first, context.get_data_type(array.dtype), line.count)
        entries = builder.load(address, align=1)  # a caller's rows may start anywhere
        if array.dtype == like.dtype:
            return entries
        return builder.sitofp(entries, context.get_value_type(line))

    return line(array, _index_type(array), like), emit


@intrinsic
def store(typing_context: _Context, array: _Type, index: _Type, line: _Type) -> _Definition:
    """Write a line from ``array[index]`` on."""

    def emit(context: _Context, builder: _Builder, signature: _Signature, args: _Arguments) -> None:
        first = _address(context, builder, signature, args)
        address = _as_vector(builder, first, context.get_data_type(array.dtype), line.count)
        builder.store(args[2], address, align=1)

    return numba.void(array, _index_type(array), line), emit


@intrinsic
def spread(typing_context: _Context, value: _Type, like: _Type) -> _Definition:
    """A line with one number in every place, in the floating type of the array `like`."""
    line = _LineType(like.dtype)

    def emit(context: _Context, builder: _Builder, signature: _Signature, args: _Arguments) -> _Value:
        zeros = context.get_value_type(line)(None)
        in_first_place = builder.insert_element(zeros, args[0], _INT32(0))
        all_from_first_place = ir.VectorType(_INT32, line.count)(None)
        return builder.shuffle_vector(in_first_place, in_first_place, all_from_first_place)

    return line(like.dtype, like), emit


@intrinsic
def total(typing_context: _Context, line: _Type) -> _Definition:
    """The sum of a line's entries."""

    def emit(context: _Context, builder: _Builder, signature: _Signature, args: _Arguments) -> _Value:
        real = context.get_value_type(line.dtype)
        neutral = real(-0.0)  # unlike +0, it changes no sum, so LLVM drops the addition
        name = f"llvm.vector.reduce.fadd.{line.llvm_suffix}"
        return _call(builder, name, real, neutral, args[0], fastmath=_FAST_MATH)

    return line.dtype(line), emit


@intrinsic
def magnitudes(typing_context: _Context, line: _Type) -> _Definition:
    """The absolute values of a line's entries."""

    def emit(context: _Context, builder: _Builder, signature: _Signature, args: _Arguments) -> _Value:
        return _call(builder, f"llvm.fabs.{line.llvm_suffix}", args[0].type, args[0])

    return line(line), emit


def _define_operator(function: Callable[[Any, Any], Any], instruction: str) -> None:
    """Let a Python operator act on two lines of one type, entry by entry."""

    def result_type(left: _Type, right: _Type) -> _Type:
        if isinstance(left, _LineType) and left == right:
            return left
        return None

    def emit(context: _Context, builder: _Builder, signature: _Signature, args: _Arguments) -> _Value:
        return getattr(builder, instruction)(*args, flags=_FAST_MATH)

    type_callable(function)(lambda typing_context: result_type)
    lower_builtin(function, _LineType, _LineType)(emit)


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")


# Memory and threads


@intrinsic
def prefetch(typing_context: _Context, array: _Type, index: _Type) -> _Definition:
    """Start to fetch the cache line of ``array[index]``, which may be out of bounds."""

    def emit(context: _Context, builder: _Builder, signature: _Signature, args: _Arguments) -> None:
        address = builder.bitcast(_address(context, builder, signature, args), cgutils.voidptr_t)
        for_reading = _INT32(0)
        into_every_level = _INT32(3)
        as_data = _INT32(1)
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), address, for_reading, into_every_level, as_data)

    return numba.void(array, _index_type(array)), emit


@intrinsic
def atomic_load(typing_context: _Context, counters: _Type, index: _Type) -> _Definition:
    """An entry of an int64 vector. Whatever its last writer did before writing it is visible afterwards."""

    def emit(context: _Context, builder: _Builder, signature: _Signature, args: _Arguments) -> _Value:
        return builder.load_atomic(_address(context, builder, signature, args), "acquire", align=8)

    return numba.int64(counters, numba.int64), emit


def _read_modify_write(operation: str) -> Any:
    """An intrinsic ``f(counters, index, value)`` that updates an entry in one step, and returns the old entry."""

    def define(typing_context: _Context, counters: _Type, index: _Type, value: _Type) -> _Definition:
        def emit(context: _Context, builder: _Builder, signature: _Signature, args: _Arguments) -> _Value:
            return builder.atomic_rmw(operation, _address(context, builder, signature, args), args[2], "acq_rel")

        return numba.int64(counters, numba.int64, numba.int64), emit

    return intrinsic(define)


atomic_add = _read_modify_write("add")
atomic_swap = _read_modify_write("xchg")


@intrinsic
def compare_and_swap(
    typing_context: _Context, counters: _Type, index: _Type, expected: _Type, new: _Type
) -> _Definition:
    """Set an entry to `new` if it still is `expected`, in one step. Returns the old entry."""

    def emit(context: _Context, builder: _Builder, signature: _Signature, args: _Arguments) -> _Value:
        outcome = builder.cmpxchg(_address(context, builder, signature, args), args[2], args[3], "acq_rel", "acquire")
        return builder.extract_value(outcome, 0)

    return numba.int64(counters, numba.int64, numba.int64, numba.int64), emit


if sys.platform == "win32":
    _system_yield = ctypes.windll.kernel32.SwitchToThread
else:
    _system_yield = ctypes.CDLL(None).sched_yield
# A named symbol, unlike a ctypes pointer, lets the loops that call it be cached on disk.
_YIELD_SYMBOL = "gave_xp_yield"
llvmlite.binding.add_symbol(_YIELD_SYMBOL, ctypes.cast(_system_yield, ctypes.c_void_p).value)


@intrinsic
def yield_core(typing_context: _Context) -> _Definition:
    """Let the system run another thread on this core."""

    def emit(context: _Context, builder: _Builder, signature: _Signature, args: _Arguments) -> _Value:
        return _call(builder, _YIELD_SYMBOL, _INT32)

    return numba.int32(), emit
