"""A batch of small dense equations, shared among threads."""

import math
from typing import Any

import numpy as np

from ...._types import Counts, HostArray, Mask, Numbers
from ...answer import Answer
from .. import threads
from ..intrinsics import LANES, compile_compactly, floats_at, smaller, upto
from ..jit import claim, is_last, kernel, pasted, proceed
from .lanes import START_SQUARES, STEPS, Work, allocate, improve_starts
from .small import solve_one, work_shape

_LANES_ORDER = 40  # beyond it eight problems overflow the cache, and chord steps beat full Newton steps


def solve_batch(
    A: HostArray, B: HostArray, b: HostArray, x: HostArray, rtol: float, atol: float, maxiter: int, single: bool
) -> Answer:
    """Iterate on the rows of x in place."""
    members, m = b.shape
    n = x.shape[1]
    data = threads.frozen(A), threads.frozen(B), threads.frozen(b), x
    chunks = threads.chunk_count(members * m * n)
    work = threads.aligned_matrices(chunks, *work_shape(n), np.float64)
    residuals = threads.aligned_rows(chunks, m, np.float64)
    lanes = None
    if m == n <= _LANES_ORDER:
        lanes = allocate(chunks, n)
    solved, newton = np.empty((2, members), np.bool_)
    start_norm, r_norm = np.empty((2, members))
    nit = np.empty(members, np.int64)
    at_once = max(chunks, threads.ENTRIES_PER_CALL // (m * n))
    for start in range(0, members, at_once):
        threads.share(
            _solve_members, chunks, threads.thread_limit(), start, min(start + at_once, members), *data,
            rtol, atol, maxiter, single, work, residuals, lanes, m > n or None, solved, nit, start_norm, r_norm, newton,
        )  # fmt: skip
    return Answer(x, solved, nit, start_norm, r_norm, "newton" if newton.any() else "picard")


_solve_member = pasted(solve_one)


@kernel
def _solve_members(
    board: Any, chunks: int, start: int, stop: int, A: HostArray, B: HostArray, b: HostArray, x: HostArray,
    rtol: float, atol: float, maxiter: int, single: bool, work: HostArray, residuals: HostArray, lanes: Work | None,
    tall: bool | None, solved: Mask, nit: Counts, start_norm: Numbers, r_norm: Numbers, newton: Mask,
) -> None:  # fmt: skip
    compile_compactly()
    while True:
        chunk = claim(board)
        if chunk < 0:
            return
        r = floats_at(residuals[chunk], 0, (b.shape[1],))
        first = start + chunk * (stop - start) // chunks
        end = start + (chunk + 1) * (stop - start) // chunks
        held = -1  # the matrix of A whose factors are in the chunk's work
        for k in upto(first, end):
            lane = (k - first) % LANES
            steps = 0
            start_squares = 0.0
            if lanes is not None:
                if lane == 0:
                    improve_starts(A, B, b, x, k, smaller(LANES, end - k), rtol, atol, maxiter, lanes, chunk)
                steps = int(lanes.numbers[chunk, STEPS, lane])
                start_squares = lanes.numbers[chunk, START_SQUARES, lane]
            matrix = k * len(A) // len(b)
            solved[k], nit[k], start_norm[k], r_norm[k], newton[k] = _solve_member(
                A[matrix], B[k * len(B) // len(b)], b[k], x[k], rtol, atol, maxiter - steps, single,
                work[chunk], r, tall, matrix == held,
            )  # fmt: skip
            held = -1
            if solved[k] and nit[k] > 0 and not newton[k]:
                held = matrix
            if steps > 0:
                nit[k] += steps
                start_norm[k] = math.sqrt(start_squares)
                newton[k] = True
        if is_last(board, chunks):
            proceed(board, chunks, False)
