"""Dense least squares with bounds, min ‖Lx − c‖₂ over lower ≤ x ≤ upper, solved and verified in compiled loops."""

import collections
import math
import queue
from collections.abc import Callable
from typing import Any

import numpy as np

from ...._types import HostArray
from ...answer import Answer
from ..threads import share, thread_limit
from .pivoting import LAPACK_ORDER
from .records import (
    INVALID,
    IS_HANDED_OVER,
    NIT,
    OPTIMALITY,
    RESIDUAL_NORM,
    SOLVED,
    START_NORM,
    STATE,
    Layout,
    X,
    blank_records,
    layout,
)
from .route import Route

_METHODS = ("pivoting", "lawson-hanson")
_MOST_ITERATIONS = 2**53  # records count in floats

# A batch is solved a piece at a time, so that its arrays stay in cache from one step to the next.
_PIECE_ENTRIES = 2**17
_LARGE_PIECE_ENTRIES = 2**22  # where BLAS has the threads, and wants large products

# OpenBLAS keeps a product of at most this many multiplications on the calling thread. Beside our own threads, the
# products are cut down to that, but not to fewer rows of L than repay a call.
_SERIAL_PRODUCT = 2**18
_FEWEST_ROWS = 32


class DenseNNLS:
    """Solves for one matrix L (m, n), or for a stack (g, m, n). What it derives from a single matrix, it keeps.

    `is_reused` promises many solves, so that a QR factorisation is made which one alone might not repay.
    An answer that is not solved holds the last x, which is within the bounds, or NaN in x[0] if the data are unusable.
    """

    _route: Route | None = None

    def __init__(self, L: HostArray, is_reused: bool = False) -> None:
        self._L = L
        self._is_reused = is_reused

    def solve(
        self, c: HostArray, lower: Any, upper: Any, x0: HostArray | None,
        rtol: float, atol: float, maxiter: int, single: bool,
    ) -> Answer:  # fmt: skip
        """Solve for one c. Each bound is a number or a vector."""
        route = self._route
        if route is None:
            m, n = self._L.shape[-2:]
            if m * n == 0:  # BLAS would print a complaint
                return Answer(np.full(n, np.nan), False, 0, math.nan, math.nan, _METHODS[0], math.nan)
            route = self._route = Route(self._L, 1, m, n, self._is_reused)
        where = route.plan.layout
        blank = route.plan.blank
        records = blank_records(where, 1) if blank is None else blank.copy()
        record = records[0]
        record[where.c] = c
        if x0 is not None:
            record[where.x] = x0
        if not (type(lower) is type(upper) is float and lower == 0 and upper == math.inf):
            _set_bounds(records, where, lower, upper, single)
        if maxiter > _MOST_ITERATIONS:
            maxiter = _MOST_ITERATIONS
        route.solve(records, route.m, rtol, atol, maxiter, single)

        state, nit, start_norm, residual_norm, optimality, is_handed_over = record[: IS_HANDED_OVER + 1].tolist()
        x = record[where.x]
        if blank is None:
            x = x.copy()  # a view would keep a long record alive
        if state == INVALID:
            x[:1] = np.nan
        method = _METHODS[is_handed_over != 0 or not route.suits_pivoting]
        # This is `Answer(...)` without its Python frame.
        return tuple.__new__(Answer, (x, state == SOLVED, int(nit), start_norm, residual_norm, method, optimality))

    def solve_many(
        self, c: HostArray, lower: Any, upper: Any, x0: HostArray | None,
        rtol: float, atol: float, maxiter: int, single: bool,
    ) -> Answer:  # fmt: skip
        """Solve for each row of c. Each bound is a number, a vector, or a row for each member.

        The method is "lawson-hanson" if any member needed it.
        """
        m, n = self._L.shape[-2:]
        members = len(c)
        if members * m * n == 0:
            unknown = np.full(members, np.nan)
            zeros = np.zeros(members, np.int64)
            return Answer(np.full((members, n), np.nan), zeros > 0, zeros, unknown, unknown, _METHODS[0], unknown)
        groups = math.prod(self._L.shape[:-2])
        where = layout(m, n)
        x = np.empty((members, n))
        fields = np.empty((X, members))
        if groups == 1 and self._route is None:
            self._route = Route(self._L, 1, m, n, self._is_reused)
        lower = np.broadcast_to(lower, x.shape)
        upper = np.broadcast_to(upper, x.shape)
        if x0 is not None:
            x0 = np.broadcast_to(x0, x.shape)

        per_matrix = members // groups
        is_threaded, size, panel = _plan_pieces(m, n, groups, per_matrix)

        def solve_piece(piece: slice) -> None:
            route = self._route
            if route is None:
                matrices = self._L[piece.start // per_matrix : (piece.stop - 1) // per_matrix + 1]
                route = Route(matrices, len(matrices), m, n, is_reused=False)
            records = np.zeros((piece.stop - piece.start, where.size))
            records[:, where.c] = c[piece]
            if x0 is not None:
                records[:, where.x] = x0[piece]
            _set_bounds(records, where, lower[piece], upper[piece], single)
            route.solve(records, panel, rtol, atol, min(maxiter, _MOST_ITERATIONS), single)
            x[piece] = records[:, where.x]
            fields[:, piece] = records[:, :X].T

        _for_each(solve_piece, _cut(members, per_matrix, size), thread_limit() if is_threaded else 1)
        x[fields[STATE] == INVALID, :1] = np.nan
        return Answer(
            x=x,
            solved=fields[STATE] == SOLVED,
            nit=fields[NIT].astype(np.int64),
            start_norm=fields[START_NORM],
            residual_norm=fields[RESIDUAL_NORM],
            method=_METHODS[m < n or bool(fields[IS_HANDED_OVER].any())],
            extra=fields[OPTIMALITY],
        )


def _set_bounds(records: HostArray, where: Layout, lower: Any, upper: Any, single: bool) -> None:
    if single:
        # Otherwise an x at a bound would leave it on being rounded.
        with np.errstate(over="ignore", under="ignore"):
            lower = np.asarray(lower, np.float32)
            upper = np.asarray(upper, np.float32)
    records[:, where.lower] = lower
    records[:, where.upper] = upper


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


def _for_each(task: Callable[[slice], None], pieces: list[slice], threads: int) -> None:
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
