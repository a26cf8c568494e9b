"""A 16-bit copy of some rows of one large dense problem, and accelerated sweeps on it.

A sweep is bound by memory traffic, and the copy has a quarter of the bytes. It is good to about 4e-5, so each round
of sweeps solves for a correction to that accuracy, against a residual taken on the caller's own numbers.

The loops are imported on first use, since importing Numba is slow.
"""

from collections.abc import Iterator

import numpy as np

from ..._operators import Operator
from ..._types import HostArray, Indices
from ..reference.step import Partition
from . import threads
from .steppers import residual, stored
from .threads import frozen

# Matrices in another memory order are copied into rows a panel at a time.
_PANEL_ENTRIES = 2**17  # a megabyte, which stays in the cache until it is rounded
_LEAST_PANEL_HEIGHT = 16  # so that whole cache lines of each column are used

_SINGLE_PASS_DISCOUNT = 8  # on the work of rounding: helpers must be woken for one pass, where sweeps keep them busy
_COMPRESSION = 4  # entries of the copy in the bytes of one float64

# A stretch is the sweeps of one compiled call. The driver need not watch them closely while they are brisk.
_SHORT_STRETCH = 8
_LONG_STRETCH = 24
_BRISK = 0.5  # the share of the squared residual that such a sweep leaves
_SWEEPS_TO_JUDGE = 3  # an accelerated sweep's gain is uneven

_NOISE = 0.5  # rounding to integers adds a variance of 1/12 to A and to B; sweeps level off at a few times that
# Below this share of the squared residual, the copy's errors may be what stalls a stretch, so a new round is begun.
_WORTHWHILE_ROUND = 1e-4


class Compressed:
    """The copy, in which ``weights[i] * A[i]`` has unit length, and is ``unit[i]`` times the caller's row."""

    def __init__(self, A: HostArray, B: HostArray, rows: Indices, partition: Partition) -> None:
        """Copy the ascending `rows`; `partition` cuts their positions into blocks. B is a vector if it is diagonal."""
        m = rows.size
        n = A.shape[1]
        self.bounds = partition.bounds
        self.threads = threads.thread_limit()
        self.stretch = _SHORT_STRETCH
        self.weights = np.empty(m, np.float32)
        self.unit = np.empty(m, np.float32)
        self.A = threads.aligned_rows(m, n, np.int16, zero=False)

        self.order: Indices  # for each row of the copy, its position in `rows`
        self.visits: Indices  # the rows of the copy, in the order of a sweep
        if B.ndim == 2:
            # The rows are stored as a sweep meets them, so that it reads memory from end to end.
            self.B = threads.aligned_rows(m, n, np.int16, zero=False)
            self.order = partition.rows
            self.visits = np.arange(m)
        else:
            # A diagonal ties each row to its number.
            self.B = np.empty(m if B.size else 0, np.float32)
            self.order = np.arange(m)
            self.visits = partition.rows
        self._fill(A, B, rows)

    def _fill(self, A: HostArray, B: HostArray, rows: Indices) -> None:
        places = np.empty(rows.size, np.int64)
        places[self.order] = np.arange(rows.size)
        if A.flags.c_contiguous and B.flags.c_contiguous:
            self._compress(A, B, rows, places)
            return
        height = max(_LEAST_PANEL_HEIGHT, _PANEL_ENTRIES // A.shape[1])
        for start in range(0, rows.size, height):
            span = slice(start, start + height)
            part = rows[span]
            B_panel = _panel(B, part) if B.size else B
            self._compress(_panel(A, part), B_panel, np.arange(part.size), places[span])

    def _compress(self, A: HostArray, B: HostArray, rows: Indices, places: Indices) -> None:
        from .blocks import compressed

        chunks = threads.chunk_count(rows.size * A.shape[1] // _SINGLE_PASS_DISCOUNT)
        threads.share(
            compressed.compress, chunks, self.threads,
            frozen(A), frozen(B), rows, places, self.A, self.B, self.weights, self.unit,
        )  # fmt: skip

    def corrections(
        self, x: HostArray, r: HostArray, gain: float, left: float
    ) -> Iterator[tuple[HostArray, HostArray]]:
        """One round: sweep to cut the residual r of x by the factor `gain`, in at most `left` sweeps.

        After each stretch, yields the corrected x and, for each of its sweeps, the factor gained so far.
        """
        from .blocks import compressed

        # The round works in units that give its right-hand side length 1, which keeps float32 in range.
        rhs = -r[self.order] * self.unit
        scale = float(np.sqrt(_length_squared(rhs)))
        if not scale > 0:
            return
        b = (rhs / scale).astype(np.float32)
        n = x.size
        V = threads.aligned_rows(compressed.VECTORS, n, np.float32)
        V[compressed.BASE, :n] = x / scale

        block_height = int(self.bounds[1])
        chunks = threads.chunk_count(block_height * n)
        g = threads.aligned_rows(chunks, n, np.float32)
        squares = np.zeros(chunks)
        state = np.zeros(compressed.STATE_SIZE, np.int64)
        gram, system = threads.aligned_matrices(2, compressed.MEMORY, compressed.MEMORY + 1, np.float64)
        noise = _NOISE * float(_length_squared(self.weights))
        sweeps_per_call = max(1, _COMPRESSION * threads.ENTRIES_PER_CALL // self.A.size)

        latest = np.inf
        while left >= 1:
            sums = np.zeros(1 + int(min(self.stretch, sweeps_per_call, left)))
            sums[0] = latest
            threads.share(
                compressed.sweeps, chunks, self.threads,
                self.A, self.B, b, self.weights, self.visits, self.bounds,
                gain**2, noise, V, g, squares, sums, state, gram, system,
            )  # fmt: skip
            sweeps = max(1, int(np.count_nonzero(sums[1:])))
            left -= sweeps
            latest = sums[sweeps]
            if sweeps > _SWEEPS_TO_JUDGE:
                is_brisk = latest < _BRISK**_SWEEPS_TO_JUDGE * sums[sweeps - _SWEEPS_TO_JUDGE]
                self.stretch = _LONG_STRETCH if is_brisk else _SHORT_STRETCH

            d = V[compressed.D, :n].astype(np.float64)
            yield x + scale * d, np.sqrt(sums[1 : sweeps + 1])
            has_stalled = latest > sums[0] / 2
            if state[compressed.OVER] or (has_stalled and latest < _WORTHWHILE_ROUND):
                return


def _length_squared(v: HostArray) -> np.floating:
    return np.einsum("i,i", v, v)  # not `v @ v`: BLAS's threads would go on spinning against the sweeps


def _panel(M: HostArray, rows: Indices) -> HostArray:
    """Some ascending rows of M, as a view if they are neighbours."""
    first = rows[0]
    last = rows[-1]
    if last - first + 1 == rows.size:
        return M[first : last + 1]
    return M[rows]


class CompressedRows:
    """One dense float64 problem on the host, as arrays: copies of its rows, and their true residuals."""

    def __init__(self, A: Operator, B: Operator, is_row_major: bool) -> None:
        self._operators = A, B
        self._A = stored(A)[0]
        self._B = stored(B)[0]
        self._is_row_major = is_row_major

    def copy(self, rows: Indices, partition: Partition) -> Compressed:
        return Compressed(self._A, self._B, rows, partition)

    def residual(self, b: HostArray, rows: Indices, x: HostArray) -> HostArray:
        if self._is_row_major:
            return residual(self._A, self._B, b, rows, x)
        A, B = self._operators
        point = A.backend.put(x[None, None])
        return (A.backend.get(A.matvec(point) - B.matvec(abs(point)))[0, 0] - b)[rows]
