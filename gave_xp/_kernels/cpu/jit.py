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

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.extending import register_jitable

from ..._types import Counts
from . import cache
from .intrinsics import atomic_add, atomic_load, atomic_swap, compare_and_swap, sharing_pipeline, yield_core
from .threads import DONE, NEXT, OPEN, OVER

_OPTIONS = {
    # Reassociation vectorises the sums. The flags that assume finite values stay off, so a NaN always comes through.
    "fastmath": {"reassoc", "contract"},
    "error_model": "numpy",  # a division by zero gives an infinity or NaN, and needs no test
    "no_cfunc_wrapper": True,  # no loop is called from C, and a wrapper takes time to compile
    "_nrt": False,  # nothing allocates, so there is no need for reference counts, which threads would contend for
}

# The wait for a ticket is usually microseconds. A much longer one means that the awaited thread may need this core.
_SPINS_BEFORE_YIELD = 20_000


def kernel(function: Callable[..., Any]) -> Any:
    """Compile an entry point: it releases the GIL, and is cached on disk if any cache folder is writable.

    It is compiled for the `general_type` of its arguments. So it sees each array in C order as a view, and read-only
    and writable ones share its code. `function` may be an `inner` one.
    """
    source = _source(function)
    cache.source_key(Path(source.__code__.co_filename))  # read now: by the first call, the files may be newer

    @functools.cache
    def compile_for(signature: tuple[Any, ...]) -> Any:
        return cache.compiled(source, signature, nogil=True, **_OPTIONS)

    return numba.njit(source, pipeline_class=sharing_pipeline(compile_for))


def inner(function: Callable[..., Any], *, forceinline: bool = True, **options: Any) -> Any:
    """Compile a function that only other compiled functions call. `options` replace the usual ones.

    Unlike `njit`, this does not compile it again for each constant argument.
    """
    return register_jitable(forceinline=forceinline, **(_OPTIONS | options))(function)


def subroutine(function: Callable[..., Any]) -> Any:
    """An `inner` function that is long and is called from several places, so that LLVM should compile one copy."""
    return inner(function, forceinline=False)


def pasted(function: Callable[..., Any]) -> Any:
    """Compile a function as part of its one caller, under the caller's options. It may be a `kernel`.

    Numba optimises any other function again, and generates its code again, within every function above it.
    """
    return numba.njit(_source(function), inline="always")


def _source(function: Callable[..., Any]) -> Callable[..., Any]:
    return getattr(function, "py_func", function)


@inner
def claim(board: Counts) -> int:
    """Wait for the next ticket; -1 once the work is over."""
    spins = 0
    while True:
        opened = atomic_load(board, OPEN)
        if opened == OVER:
            return OVER
        ticket = atomic_load(board, NEXT)
        if ticket < opened and compare_and_swap(board, NEXT, ticket, ticket + 1) == ticket:
            return ticket
        spins += 1
        if spins > _SPINS_BEFORE_YIELD:
            yield_core()


@inner
def is_last(board: Counts, chunks: int) -> bool:
    """Hand a ticket in; true for the thread that completes the step."""
    handed_in = atomic_add(board, DONE, 1) + 1
    return handed_in % chunks == 0


@inner
def proceed(board: Counts, chunks: int, more: bool) -> None:
    """Open the next step's tickets, or end the work."""
    if more:
        atomic_add(board, OPEN, chunks)
    else:
        atomic_swap(board, OPEN, OVER)
