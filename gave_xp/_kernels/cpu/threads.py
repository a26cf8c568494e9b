"""Helper threads for the compiled loops.

Numba's own threading layers abort under concurrent calls or after a fork, and spin between calls against the
BLAS pools. These helpers are plain Python threads that sleep when idle and run loops that release the GIL.
"""

import contextlib
import functools
import math
import os
import queue
import sys
import threading
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from ..._backends import cgroups
from ..._types import HostArray

LINE = 64  # bytes in a cache line

# The counters of a ticket board (see `jit`). Each has a cache line to itself, or threads would contend for it.
_COUNTERS_PER_LINE = LINE // 8
NEXT = 0  # the first ticket that nobody has claimed
OPEN = _COUNTERS_PER_LINE  # how many tickets have been opened
DONE = 2 * _COUNTERS_PER_LINE  # how many have been handed in
OVER = -1  # in place of a ticket's number, once the work is over

_ENTRIES_PER_CHUNK = 20_000  # less work than this does not repay passing a vector between cores
_MAX_CHUNKS = 32  # one thread adds up the chunks' results while the others wait
ENTRIES_PER_CALL = 2**26  # Python sees Ctrl-C only between calls
_CORES = os.cpu_count() or 1


def chunk_count(entries: int) -> int:
    """How many ways to cut a step that reads `entries` matrix entries.

    This fixes the order of the sums, so it depends on the machine but never on a thread limit or the load.
    """
    return max(1, min(_CORES, _MAX_CHUNKS, entries // _ENTRIES_PER_CHUNK))


def frozen(array: HostArray) -> HostArray:
    """A read-only view in C order. Numba compiles again for each other kind of array."""
    view = np.ascontiguousarray(array).view(np.ndarray)
    view.flags.writeable = False
    return view


def aligned_rows(chunks: int, length: int, dtype: DTypeLike, zero: bool = True) -> HostArray:
    """An array (chunks, length or more), each row starting on a cache line that no other row touches."""
    line = LINE // np.dtype(dtype).itemsize
    width = (length + line - 1) // line * line
    allocate = np.zeros if zero else np.empty
    flat = allocate(chunks * width + line, dtype)
    bytes_to_next_line = -flat.ctypes.data % LINE
    start = bytes_to_next_line // flat.itemsize
    return flat[start : start + chunks * width].reshape(chunks, width)


def aligned_matrices(chunks: int, rows: int, length: int, dtype: DTypeLike) -> HostArray:
    """The same with a matrix for each chunk."""
    return aligned_rows(chunks * rows, length, dtype).reshape(chunks, rows, -1)


@functools.cache
def _blas_pools() -> list[Any]:
    controller = sys.modules["threadpoolctl"].ThreadpoolController()  # slow: it inspects every loaded library
    return controller.select(user_api="blas").lib_controllers


def _usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return _CORES


@functools.cache  # it reads several files, which would cost a short loop more than its threads save
def _cores_of_quota() -> int:
    """Threads beyond a container's quota would use it up early, and all would then be paused."""
    return math.ceil(min(cgroups.cpu_quota(), _CORES))


def thread_limit() -> int:
    """The threads that a loop may use, under CPU affinity and quota, the usual variables and threadpoolctl."""
    limits = [_usable_cores(), _cores_of_quota()]
    for name in ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS"):
        setting = os.environ.get(name, "")
        if setting.isdigit():
            limits.append(int(setting))
    if "threadpoolctl" in sys.modules:  # a program that has not imported it has set no limit with it
        limits += [pool.num_threads or _CORES for pool in _blas_pools()]
    return max(1, min(limits))


class _Helpers:
    """The pool of helper threads, which grows on demand. A job of None tells one helper to end."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self.jobs: queue.SimpleQueue[Callable[[], object] | None] = queue.SimpleQueue()
        self.threads: list[threading.Thread] = []
        self.lock = threading.Lock()

    def offer(self, job: Callable[[], object], count: int) -> None:
        """Have `count` helpers run the job, each as soon as it is free."""
        with self.lock, contextlib.suppress(RuntimeError):  # if no thread can start, the caller works alone
            while len(self.threads) < count:
                thread = threading.Thread(target=self._serve, name="gave_xp", daemon=True)
                thread.start()
                self.threads.append(thread)
            for _ in range(count):
                self.jobs.put(job)

    def dismiss(self) -> None:
        with self.lock:
            for _ in self.threads:
                self.jobs.put(None)
            while self.threads:
                self.threads.pop().join()

    def _serve(self) -> None:
        while (job := self.jobs.get()) is not None:
            job()
            del job  # or an idle helper would keep the last problem's arrays alive


_helpers = _Helpers()
if hasattr(os, "register_at_fork"):
    # Threads do not survive a fork, and a lock that one of them held would stay locked in the child.
    os.register_at_fork(before=_helpers.dismiss, after_in_child=_helpers.reset)


def share(loop: Callable[..., object], chunks: int, threads: int, *args: Any) -> None:
    """Run ``loop(board, chunks, *args)`` to its end on at most `threads` threads, the calling one included."""
    board = np.zeros(DONE + _COUNTERS_PER_LINE, dtype=np.int64)
    board[OPEN] = chunks
    errors = []

    def job() -> None:
        try:
            loop(board, chunks, *args)
        except Exception as error:
            errors.append(error)
            board[OPEN] = OVER  # or the other threads would wait for this one's ticket

    helpers = min(chunks, threads) - 1
    if helpers > 0:
        _helpers.offer(job, helpers)
    job()
    if errors:
        raise errors[0]
