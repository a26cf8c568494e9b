"""What the two twins for dense least squares with bounds share: a problem's way into a record, and out again."""

import collections
import math
import queue
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from .... import _clock
from ...._types import HostArray
from ...answer import Answer, unanswered
from ..threads import share, thread_limit
from .pivoting import LAPACK_ORDER
from .records import INVALID, NIT, OPTIMALITY, RESIDUAL_NORM, SOLVED, START_NORM, STATE, blank_records, layout
from .runs import ByGram, ByQR, Limits, Runs

# A batch is solved a piece at a time, so that its arrays stay in cache from one step to the next.
_PIECE_ENTRIES = 2**17
_LARGE_PIECE_ENTRIES = 2**22  # where BLAS has the threads, and wants large products

# OpenBLAS keeps a product of at most this many multiplications on the calling thread. Beside our own threads, the
# products are cut down to that, but not to fewer rows of L than repay a call.
_SERIAL_PRODUCT = 2**18
_FEWEST_ROWS = 32


class _Twin:
    """For one matrix L (m, n), or for a stack (g, m, n). What it derives from a single matrix, it keeps.

    Each bound is a number or a vector, and for a batch it may have a row for each member.
    """

    _kind: ClassVar[type[Runs]]
    _runs: Runs | None = None

    def __init__(self, L: HostArray) -> None:
        self._L = np.asarray(L, np.float64)

    def _shared_runs(self) -> Runs | None:
        """None if the method does not suit L, or its preparation would overrun the time limit."""
        if self._runs is None:
            self._runs = self._kind.of(self._L, 1)
        else:
            self._runs.is_reused = True
        return self._runs if self._runs and self._runs.is_suited else None

    def solve(
        self, c: HostArray, lower: Any, upper: Any, x0: HostArray | None,
        rtol: float, atol: float, maxiter: int, single: bool,
    ) -> Answer | None:  # fmt: skip
        if (runs := self._shared_runs()) is None:
            return None
        where = runs.sizes.layout
        blank = runs.sizes.blank
        records = blank_records(where, 1) if blank is None else blank.copy()
        record = records[0]
        record[where.c] = c
        if x0 is not None:
            record[where.x] = x0
        if not (type(lower) is type(upper) is float and lower == 0 and upper == math.inf):
            record[where.lower] = lower
            record[where.upper] = upper
        runs.solve(records, tuple.__new__(Limits, (runs.m, rtol, atol, maxiter, _clock.current())), single)

        state, nit, start_norm, residual_norm, optimality = record[: OPTIMALITY + 1].tolist()
        x = record[where.x]
        if blank is None:
            x = x.copy()  # a view would keep a long record alive
        if state == INVALID:
            x[:1] = np.nan
        # This is `Answer(...)` without its Python frame.
        return tuple.__new__(Answer, (x, state == SOLVED, int(nit), start_norm, residual_norm, optimality))

    def solve_many(
        self, c: HostArray, lower: Any, upper: Any, x0: HostArray | None,
        rtol: float, atol: float, maxiter: int, single: bool,
    ) -> Answer | None:  # fmt: skip
        m, n = self._L.shape[-2:]
        members = len(c)
        groups = math.prod(self._L.shape[:-2])
        shared = self._shared_runs() if groups == 1 else None
        if groups == 1 and shared is None:
            return None
        where = layout(m, n)
        whole = unanswered(members, n, ())
        lower, upper, x0 = (
            np.broadcast_to(vectors, (members, n)) for vectors in (lower, upper, 0.0 if x0 is None else x0)
        )
        per_matrix = members // groups
        is_threaded, size, panel = _plan_pieces(m, n, groups, per_matrix)
        limits = Limits(panel, rtol, atol, maxiter, _clock.current())

        def solve_piece(piece: slice) -> None:
            if limits.clock.is_over():
                return
            matrices = self._L[piece.start // per_matrix : (piece.stop - 1) // per_matrix + 1]
            if (runs := shared or self._kind.of(matrices, len(matrices))) is None:
                return
            records = np.zeros((piece.stop - piece.start, where.size))
            for place, vectors in zip(where[:4], (x0, lower, upper, c), strict=True):
                records[:, place] = vectors[piece]
            runs.solve(records, limits, single)
            records[records[:, STATE] == INVALID, where.x.start] = np.nan
            whole.x[piece] = records[:, where.x]
            whole.solved[piece] = records[:, STATE] == SOLVED
            for values, field in zip(whole[2:], (NIT, START_NORM, RESIDUAL_NORM, OPTIMALITY), strict=True):
                values[piece] = records[:, field]

        for_each(solve_piece, _cut(members, per_matrix, size), thread_limit() if is_threaded else 1)
        return whole


class GramPivoting(_Twin):
    _kind = ByGram


class LawsonHanson(_Twin):
    _kind = ByQR


def _plan_pieces(m: int, n: int, groups: int, per_matrix: int) -> tuple[bool, int, int]:
    """Whether the threads are ours rather than BLAS's, the members in a piece, and the rows of L in a product."""
    entries = layout(m, n).size
    if groups == 1:
        is_threaded = n <= LAPACK_ORDER or m * n <= _SERIAL_PRODUCT
    else:
        is_threaded = m * n * (n // 2 if m >= n else 1) <= _SERIAL_PRODUCT  # the Gram matrix is the largest product
        entries += m * n // per_matrix
    if not is_threaded:
        return False, max(1, _LARGE_PIECE_ENTRIES // entries), m

    size = max(1, _PIECE_ENTRIES // entries)
    most_in_product = max(1, _SERIAL_PRODUCT // (n * min(m, _FEWEST_ROWS)))
    if per_matrix > most_in_product or per_matrix > size:
        # Even very long records go a few at a time, so that L is read once for them all.
        size = min(max(size, min(_FEWEST_ROWS, _LARGE_PIECE_ENTRIES // entries)), most_in_product)
    return True, size, max(1, _SERIAL_PRODUCT // (n * min(size, per_matrix)))


def _cut(members: int, per_matrix: int, size: int) -> list[slice]:
    """Pieces of at most `size` members, each of which is whole groups or lies within one."""
    if size >= per_matrix:
        size -= size % per_matrix
        return [slice(start, min(start + size, members)) for start in range(0, members, size)]
    return [
        slice(first + start, first + min(start + size, per_matrix))
        for first in range(0, members, per_matrix)
        for start in range(0, per_matrix, size)
    ]


def for_each(task: Callable[[slice], None], pieces: list[slice], threads: int) -> None:
    """Run `task` on every piece. It is Python between its compiled steps, so the threads take from a queue."""
    waiting = collections.deque(pieces)
    outcomes: queue.SimpleQueue[Exception | None] = queue.SimpleQueue()

    def serve(*_: object) -> None:
        while True:
            try:
                piece = waiting.popleft()
            except IndexError:
                return
            try:
                task(piece)
            except Exception as error:
                outcomes.put(error)
            else:
                outcomes.put(None)

    try:
        share(serve, len(pieces), threads)
    finally:
        waiting.clear()  # after Ctrl-C, the helpers stop too
    for _ in pieces:
        if (failure := outcomes.get()) is not None:
            raise failure
