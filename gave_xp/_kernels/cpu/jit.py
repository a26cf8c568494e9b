"""How the loops are compiled, and the ticket board on which threads share one.

A threaded loop is a sequence of steps, each cut into the same number of chunks. Every thread runs::

    while True:
        ticket = claim(board)
        if ticket < 0:
            return
        step, chunk = divmod(ticket, chunks)
        ...                                  # the chunk's share of the step
        if is_last(board, chunks):
            ...                              # combine the chunks, in a fixed order
            proceed(board, chunks, more_steps)

No thread waits for a particular other one, as it would at a barrier. If a helper is late or the machine is busy,
the caller takes every ticket itself, and the result is the same to the bit.
"""

import ctypes
import sys
from collections.abc import Callable
from typing import Any

import llvmlite.binding
import llvmlite.ir
import numba
from numba.core import cgutils
from numba.extending import intrinsic, register_jitable

from .threads import DONE, NEXT, OPEN

# Reassociation vectorises the sums. The flags that assume finite values stay off, so a NaN always comes through.
# Nothing here allocates, so reference counts, which threads would contend for, are off too.
_OPTIONS = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}
_SPINS_BEFORE_YIELD = 20_000


def kernel(function: Callable[..., Any]) -> Any:
    """Compile an entry point: it releases the GIL, and is cached on disk if any cache folder is writable."""
    try:
        return numba.njit(function, nogil=True, cache=True, **_OPTIONS)
    except RuntimeError:
        return numba.njit(function, nogil=True, **_OPTIONS)


def inner(function: Callable[..., Any], **options: Any) -> Any:
    """Compile a function that only other compiled functions call.

    Unlike `njit`, this does not compile it again for each constant argument.
    """
    return register_jitable(forceinline=True, **_OPTIONS | options)(function)


if sys.platform == "win32":
    _yield = ctypes.windll.kernel32.SwitchToThread
else:
    _yield = ctypes.CDLL(None).sched_yield
# A named symbol, unlike a ctypes pointer, can be cached on disk.
llvmlite.binding.add_symbol("gave_xp_yield", ctypes.cast(_yield, ctypes.c_void_p).value)


@intrinsic
def _yield_core(typing_context: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = llvmlite.ir.FunctionType(llvmlite.ir.IntType(32), [])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, "gave_xp_yield"), [])

    return numba.int32(), generate


def _atomic(emit: Callable[..., Any]) -> Any:
    """An intrinsic ``f(board, slot, value) -> int`` that applies `emit` to the address of ``board[slot]``."""

    def define(typing_context: Any, board: Any, slot: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            data = context.make_array(signature.args[0])(context, builder, args[0]).data
            return emit(builder, builder.gep(data, [args[1]]), args[2])

        return numba.int64(board, numba.int64, numba.int64), generate

    return intrinsic(define)


_load = _atomic(lambda ir, at, _: ir.load_atomic(at, "acquire", 8))
_add = _atomic(lambda ir, at, value: ir.atomic_rmw("add", at, value, "acq_rel"))
_swap = _atomic(lambda ir, at, value: ir.atomic_rmw("xchg", at, value, "acq_rel"))
_advance_from = _atomic(
    lambda ir, at, old: ir.extract_value(ir.cmpxchg(at, old, ir.add(old, old.type(1)), "acq_rel", "acquire"), 0)
)


@inner
def claim(board: Any) -> int:
    """Wait for the next ticket; -1 once the work is over."""
    spins = 0
    while True:
        limit = _load(board, OPEN, 0)
        if limit < 0:
            return -1
        ticket = _load(board, NEXT, 0)
        if ticket < limit and _advance_from(board, NEXT, ticket) == ticket:
            return ticket
        spins += 1
        if spins > _SPINS_BEFORE_YIELD:
            _yield_core()


@inner
def is_last(board: Any, chunks: int) -> bool:
    """Hand a ticket in; true for the thread that completes the step."""
    return (_add(board, DONE, 1) + 1) % chunks == 0


@inner
def proceed(board: Any, chunks: int, more: bool) -> None:
    """Open the next step's tickets, or end the work."""
    _swap(board, OPEN, _load(board, OPEN, 0) + chunks if more else -1)
