"""Loops that stay as they are written, and functions that are pasted into their one caller. Both save compile time.

LLVM unrolls and vectorises a loop over `range` into ten times the code, which is slower for a few entries.
Numba optimises a function again, and generates its code again, within every function above it.
"""

from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba.extending import intrinsic, lower_builtin, models, register_model

from .threads import LINE

LANES = LINE // 8


class _Span(numba.types.SimpleIteratorType):
    def __init__(self) -> None:
        super().__init__("span", numba.uint64)


@register_model(_Span)
class _SpanModel(models.StructModel):
    def __init__(self, manager: Any, kind: _Span) -> None:
        members = [("next", numba.types.EphemeralPointer(numba.int64)), ("stop", numba.int64), ("step", numba.int64)]
        super().__init__(manager, kind, members)


def _make_span(context: Any, builder: Any, start: Any, stop: Any, step: Any) -> Any:
    iterator = context.make_helper(builder, _Span())
    with builder.goto_entry_block():
        counter = builder.alloca(start.type)
    builder.store(start, counter)
    iterator.next = counter
    iterator.stop = stop
    iterator.step = step
    return iterator._getvalue()


@intrinsic
def span(typing_context: Any, start: Any, stop: Any) -> Any:
    """Like ``range(start, stop)``, but never unrolled, and unsigned, which spares a test for a negative index."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _make_span(context, builder, args[0], args[1], args[0].type(1))

    return _Span()(numba.int64, numba.int64), generate


@intrinsic
def lines(typing_context: Any, stop: Any) -> Any:
    """The same for ``range(0, stop, LANES)``: the starts of the cache lines of a float64 vector."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _make_span(context, builder, args[0].type(0), args[0], args[0].type(LANES))

    return _Span()(numba.int64), generate


@lower_builtin("iternext", _Span)
def _advance(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    counter, stop, step = (builder.extract_value(args[0], member) for member in range(3))
    index = builder.load(counter)
    builder.store(builder.add(index, step), counter)
    # Empty assembly costs nothing, but LLVM leaves a loop alone if it holds any.
    nothing = builder.asm(ir.FunctionType(ir.VoidType(), []), "", "", [], side_effect=True)
    nothing.attributes.add("nounwind")
    outcome = context.make_helper(builder, signature.return_type)
    outcome.first = index
    outcome.second = builder.icmp_signed("<", index, stop)
    return outcome._getvalue()


def pasted(function: Callable[..., Any]) -> Any:
    """Compile a function as part of its caller, under the caller's options."""
    return numba.njit(function, inline="always")
