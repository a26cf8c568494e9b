"""What the loops need and Numba does not offer: views, SIMD lines, atomics, and forms that compile sooner.

This is the only file that uses Numba's low-level modules, which may change from one release to the next. Arrays are in
C order, and indices are checked only under NUMBA_BOUNDSCHECK=1.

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
from numba.core.compiler import CompilerBase
from numba.extending import intrinsic, lower_builtin, lower_getattr, models, register_model, type_callable

from .threads import LINE

Line: TypeAlias = Any  # exists only in compiled code
LANES = LINE // 8  # the numbers in a line of float64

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
_INT64 = ir.IntType(64)


def _call(builder: _Builder, name: str, result_type: Any, *args: _Value, **options: Any) -> _Value:
    """Emit a call of one of LLVM's own functions, or of a named symbol."""
    function_type = ir.FunctionType(result_type, [arg.type for arg in args])
    function = cgutils.get_or_insert_function(builder.module, function_type, name)
    return builder.call(function, args, **options)


def _index_type(array: _Type) -> _Type:
    if array.ndim == 1:
        return numba.int64
    return numba.types.UniTuple(numba.int64, array.ndim)


def _field(context: _Context, builder: _Builder, array_type: _Type, array: _Value, name: str) -> _Value:
    return builder.extract_value(array, context.data_model_manager[array_type].get_field_position(name))


def _length(context: _Context, builder: _Builder, array_type: _Type, array: _Value, axis: int) -> _Value:
    return builder.extract_value(array, [context.data_model_manager[array_type].get_field_position("shape"), axis])


def _indices(context: _Context, builder: _Builder, signature: _Signature, args: _Arguments) -> list[_Value]:
    """The second argument, as one integer for each axis that it indexes."""
    index_type = signature.args[1]
    indices = [(args[1], index_type)]
    if isinstance(index_type, numba.types.BaseTuple):
        indices = [(builder.extract_value(args[1], axis), kind) for axis, kind in enumerate(index_type)]
    return [context.cast(builder, index, kind, numba.int64) for index, kind in indices]


def _unchecked_address(context: _Context, builder: _Builder, signature: _Signature, args: _Arguments) -> _Value:
    """The address of ``array[index]``, where those are the first two arguments. Indices left out count as 0."""
    array_type = signature.args[0]
    offset, *others = _indices(context, builder, signature, args)
    for axis in range(1, array_type.ndim):
        offset = builder.mul(offset, _length(context, builder, array_type, args[0], axis))
        if axis <= len(others):
            offset = builder.add(offset, others[axis - 1])
    return builder.gep(_field(context, builder, array_type, args[0], "data"), [offset], inbounds=True)


def _address(context: _Context, builder: _Builder, signature: _Signature, args: _Arguments, count: int = 1) -> _Value:
    """The same, for an access to `count` entries in a row, which is checked if Numba is set to check."""
    address = _unchecked_address(context, builder, signature, args)
    if context.enable_boundscheck:
        array_type = signature.args[0]
        for axis, index in enumerate(_indices(context, builder, signature, args)):
            length = _length(context, builder, array_type, args[0], axis)
            if axis == array_type.ndim - 1:
                length = builder.sub(length, _INT64(count - 1))
            cgutils.do_boundscheck(context, builder, index, length, axis)
        room = builder.sub(_end_of_memory(context, builder, array_type, args[0]), builder.ptrtoint(address, _INT64))
        size = count * context.get_abi_sizeof(context.get_data_type(array_type.dtype))
        cgutils.do_boundscheck(context, builder, _INT64(size), builder.add(room, _INT64(1)))
    return address


def _end_of_memory(context: _Context, builder: _Builder, array_type: _Type, array: _Value) -> _Value:
    """Where the array that Python passed ends. A view cut from it keeps that in `meminfo`, which is otherwise null."""
    recorded = builder.ptrtoint(_field(context, builder, array_type, array, "meminfo"), _INT64)
    data, size = (_field(context, builder, array_type, array, name) for name in ("data", "nitems"))
    own = builder.ptrtoint(builder.gep(data, [size]), _INT64)
    return builder.select(builder.icmp_unsigned("==", recorded, _INT64(0)), own, recorded)


# Views
#
# A view is an array in C order that is indexed by bare address arithmetic, so a negative index does not count from the
# end. That spares each access a test, and compiles much sooner. The loops see every such array as a view.


class _View(numba.types.Array):
    def __init__(self, dtype: _Type, ndim: int) -> None:
        super().__init__(dtype, ndim, "C", name=f"view({dtype}, {ndim}d)")

    def copy(self, *args: Any, **changes: Any) -> _Type:
        """Numba derives the type of a row or a slice through this."""
        return general_type(super().copy(*args, **changes))


register_model(_View)(models.ArrayModel)


def general_type(kind: _Type) -> _Type:
    """The type with a view in place of each array in C order, read-only or not, and a variable for each constant."""
    if isinstance(kind, numba.types.Array) and kind.layout == "C":
        return _View(kind.dtype, kind.ndim)
    if isinstance(kind, numba.types.BaseTuple):
        members = [general_type(member) for member in kind]
        return numba.types.BaseTuple.from_types(members, getattr(kind, "instance_class", None))
    return numba.types.unliteral(kind)


def sharing_pipeline(compile_for: Callable[[tuple[_Type, ...]], Any]) -> type:
    """A `pipeline_class` for `njit`, with which arguments of one `general_type` share their code.

    `compile_for` takes the general types, and returns a dispatcher that is compiled for them.
    """

    class Pipeline(CompilerBase):
        def compile_extra(self, function: Callable[..., Any]) -> Any:
            given = tuple(self.state.args)
            general = tuple(map(general_type, given))
            shared = compile_for(general).overloads[general]
            return shared._replace(signature=shared.signature.replace(args=given), metadata=None)

    return Pipeline


def _make_view(
    context: _Context, builder: _Builder, signature: _Signature, parent: _Value, start: _Value, lengths: list[_Value]
) -> _Value:
    """The result of a call whose first argument is the `parent` array."""
    kind = signature.return_type
    model = context.data_model_manager[kind]
    place = model.get_field_position
    view = model.get_value_type()(None)
    itemsize = _INT64(context.get_abi_sizeof(context.get_data_type(kind.dtype)))
    view = builder.insert_value(view, builder.bitcast(start, view.type.elements[place("data")]), place("data"))
    view = builder.insert_value(view, itemsize, place("itemsize"))
    if context.enable_boundscheck:
        end = _end_of_memory(context, builder, signature.args[0], parent)
        view = builder.insert_value(view, builder.inttoptr(end, view.type.elements[place("meminfo")]), place("meminfo"))
    size = _INT64(1)
    for axis in reversed(range(kind.ndim)):
        view = builder.insert_value(view, lengths[axis], [place("shape"), axis])
        view = builder.insert_value(view, builder.mul(size, itemsize), [place("strides"), axis])
        size = builder.mul(size, lengths[axis])
    return builder.insert_value(view, size, place("nitems"))


@lower_builtin(operator.getitem, _View, numba.types.Integer)
@lower_builtin(operator.getitem, _View, numba.types.BaseTuple)
def _read(context: _Context, builder: _Builder, signature: _Signature, args: _Arguments) -> _Value:
    """An entry, or with fewer indices than axes, a view. A tuple of indices may not hold a slice."""
    view = signature.args[0]
    result = signature.return_type
    if not isinstance(result, _View):
        return context.unpack_value(builder, view.dtype, _address(context, builder, signature, args))
    start = _address(context, builder, signature, args, count=0)
    lengths = [_length(context, builder, view, args[0], axis) for axis in range(view.ndim - result.ndim, view.ndim)]
    return _make_view(context, builder, signature, args[0], start, lengths)


@lower_builtin(operator.setitem, _View, numba.types.Any, numba.types.Any)
def _write(context: _Context, builder: _Builder, signature: _Signature, args: _Arguments) -> _Value:
    """One entry: there is no assignment to a row or a slice."""
    view, _, value_type = signature.args
    value = context.cast(builder, args[2], value_type, view.dtype)
    context.pack_value(builder, view.dtype, value, _address(context, builder, signature, args))
    return context.get_dummy_value()


@lower_builtin(len, _View)
def _len(context: _Context, builder: _Builder, signature: _Signature, args: _Arguments) -> _Value:
    return _length(context, builder, signature.args[0], args[0], 0)


@lower_getattr(_View, "size")
def _size(context: _Context, builder: _Builder, view: _View, array: _Value) -> _Value:
    return _field(context, builder, view, array, "nitems")


@lower_getattr(_View, "shape")
def _shape(context: _Context, builder: _Builder, view: _View, array: _Value) -> _Value:
    return _field(context, builder, view, array, "shape")


@intrinsic
def entry(typing_context: _Context, vector: _Type, index: _Type) -> _Definition:
    """``vector[index]`` for a float64 vector of any stride, or the number that stands for all of its entries."""

    def emit(context: _Context, builder: _Builder, signature: _Signature, args: _Arguments) -> _Value:
        if not isinstance(vector, numba.types.Array):
            return context.cast(builder, args[0], vector, numba.float64)
        return context.get_function(operator.getitem, signature)(builder, args)

    return numba.float64(vector, numba.int64), emit


def _carver(dtype: _Type) -> Any:
    """An intrinsic ``f(array, offset, shape)``: a view of the memory of a float64 array, from a flat offset on."""

    def define(typing_context: _Context, array: _Type, offset: _Type, shape: _Type) -> _Definition:
        view = _View(dtype, len(shape))

        def emit(context: _Context, builder: _Builder, signature: _Signature, args: _Arguments) -> _Value:
            start = builder.gep(_field(context, builder, array, args[0], "data"), [args[1]])
            return _make_view(context, builder, signature, args[0], start, cgutils.unpack_tuple(builder, args[2]))

        return view(array, numba.int64, numba.types.UniTuple(numba.int64, view.ndim)), emit

    return intrinsic(define)


floats_at = _carver(numba.float64)
indices_at = _carver(numba.int64)


# Lines
#
# A line is a vector of as many numbers as fill a cache line. LLVM maps it onto whatever registers the processor has.
# Loops spell lines out because LLVM vectorises neither very short loops nor loops that prefetch. Lines add, subtract
# and multiply with the usual operators.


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
        first = _address(context, builder, signature, args, line.count)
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
        first = _address(context, builder, signature, args, line.count)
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


# Numbers
#
# Numba compiles `min` and `max` as functions of their own, again for each type. These take the same side on a NaN.


def _chooser(comparison: str) -> Any:
    """An intrinsic ``f(a, b)`` that gives b if it compares so with a, and otherwise a."""

    def define(typing_context: _Context, a: _Type, b: _Type) -> _Definition:
        number = typing_context.unify_types(a, b)

        def emit(context: _Context, builder: _Builder, signature: _Signature, args: _Arguments) -> _Value:
            return _choose(builder, number, comparison, *args)

        return number(number, number), emit

    return intrinsic(define)


def _choose(builder: _Builder, number: _Type, comparison: str, a: _Value, b: _Value) -> _Value:
    if isinstance(number, numba.types.Float):
        compare = builder.fcmp_ordered
    else:
        compare = builder.icmp_signed if number.signed else builder.icmp_unsigned
    return builder.select(compare(comparison, b, a), b, a)


larger = _chooser(">")
smaller = _chooser("<")


@intrinsic
def clip(typing_context: _Context, value: _Type, lower: _Type, upper: _Type) -> _Definition:
    """The nearest float64 between the bounds. A NaN value stays NaN."""
    real = numba.float64

    def emit(context: _Context, builder: _Builder, signature: _Signature, args: _Arguments) -> _Value:
        return _choose(builder, real, "<", _choose(builder, real, ">", args[0], args[1]), args[2])

    return real(real, real, real), emit


# Loops


def upto(*limits: Any) -> range:
    """`range` for a positive step. It compiles to a tenth of the instructions."""
    return range(*limits)


def span(*limits: Any) -> range:
    """The same, but never unrolled or vectorised. That would be ten times the code, and slower for a few entries."""
    return range(*limits)


class _Counter(numba.types.SimpleIteratorType):
    def __init__(self, stays_plain: bool) -> None:
        self.stays_plain = stays_plain
        super().__init__(f"counter({stays_plain})", numba.int64)


@register_model(_Counter)
class _CounterModel(models.StructModel):
    def __init__(self, manager: Any, counter: _Counter) -> None:
        members = [("next", numba.types.EphemeralPointer(numba.int64)), ("stop", numba.int64), ("step", numba.int64)]
        super().__init__(manager, counter, members)


def _define_loop(function: Callable[..., range], counter: _Counter) -> None:
    def result_type(first: _Type, stop: _Type = None, step: _Type = None) -> _Type:
        return counter

    def emit(context: _Context, builder: _Builder, signature: _Signature, args: _Arguments) -> _Value:
        limits = [context.cast(builder, arg, kind, numba.int64) for arg, kind in zip(args, signature.args, strict=True)]
        if len(limits) == 1:
            limits.insert(0, _INT64(0))
        if len(limits) == 2:
            limits.append(_INT64(1))
        start, stop, step = limits
        with builder.goto_entry_block():
            upcoming = builder.alloca(_INT64)
        builder.store(start, upcoming)
        return cgutils.make_anonymous_struct(builder, [upcoming, stop, step])

    type_callable(function)(lambda typing_context: result_type)
    lower_builtin(function, numba.types.VarArg(numba.types.Integer))(emit)


_define_loop(upto, _Counter(stays_plain=False))
_define_loop(span, _Counter(stays_plain=True))


@lower_builtin("iternext", _Counter)
def _advance(context: _Context, builder: _Builder, signature: _Signature, args: _Arguments) -> _Value:
    upcoming, stop, step = (builder.extract_value(args[0], member) for member in range(3))
    index = builder.load(upcoming)
    builder.store(builder.add(index, step, flags=["nsw"]), upcoming)
    if signature.args[0].stays_plain:
        # Empty assembly costs nothing, but LLVM leaves a loop alone if it holds any.
        nothing = builder.asm(ir.FunctionType(ir.VoidType(), []), "", "", [], side_effect=True)
        nothing.attributes.add("nounwind")
    return cgutils.make_anonymous_struct(builder, [index, builder.icmp_signed("<", index, stop)])


@intrinsic
def compile_compactly(typing_context: _Context) -> _Definition:
    """Keep LLVM from unrolling the calling function's loops, and from vectorising any that would need a tail.

    It does nothing at run time. An inlined function follows its caller, so both must ask.
    """

    def emit(context: _Context, builder: _Builder, signature: _Signature, args: _Arguments) -> None:
        builder.function.attributes.add("optsize")

    return numba.void(), emit


# Memory and threads


@intrinsic
def by_address(typing_context: _Context, value: _Type) -> _Definition:
    """A Fortran argument: an array's first entry, or a copy on the stack of a float, an integer or a uint8 letter.

    An integer gets 64 bits, which suits both builds of BLAS: one with 32-bit integers reads the low half, stored first.
    """

    def emit(context: _Context, builder: _Builder, signature: _Signature, args: _Arguments) -> _Value:
        if isinstance(value, numba.types.Array):
            address = _field(context, builder, value, args[0], "data")
        else:
            number = args[0]
            if isinstance(value, numba.types.Integer) and value.bitwidth > 8:
                number = context.cast(builder, number, value, numba.int64)
            with builder.goto_entry_block():
                address = builder.alloca(number.type)
            builder.store(number, address)
        return builder.bitcast(address, context.get_value_type(numba.types.voidptr))

    return numba.types.voidptr(value), emit


@intrinsic
def prefetch(typing_context: _Context, array: _Type, index: _Type) -> _Definition:
    """Start to fetch the cache line of ``array[index]``, which may be out of bounds."""

    def emit(context: _Context, builder: _Builder, signature: _Signature, args: _Arguments) -> None:
        address = builder.bitcast(_unchecked_address(context, builder, signature, args), cgutils.voidptr_t)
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
