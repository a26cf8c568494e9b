"""A 16-bit copy of some rows of one large dense problem, and accelerated sweeps on it.

A sweep is bound by memory traffic, and the copy has a quarter of the bytes. It is good to about 4e-5, so each round
of sweeps solves for a correction to that accuracy, against a residual taken on the caller's own numbers.
"""

from collections.abc import Iterator

import numpy as np

from ..reference.step import Partition
from . import threads
from .threads import frozen

_PANEL_ENTRIES = 2**17
_SHORT_STRETCH, _LONG_STRETCH = 8, 24  # sweeps; the driver need not watch closely while they are brisk
_BRISK = 0.5  # the share of the squared residual that such a sweep leaves
_NOISE = 0.5  # rounding to integers adds a variance of 1/12 to A and to B; sweeps level off at a few times that


class Compressed:
    def __init__(self, A: np.ndarray, B: np.ndarray, rows: np.ndarray, partition: Partition) -> None:
        """Copy the ascending `rows`; `partition` cuts their positions into blocks."""
        from . import compressed

        m, n = rows.size, A.shape[1]
        self.bounds, self.threads, self.stretch = partition.bounds, threads.thread_limit(), _SHORT_STRETCH
        # The copy holds its rows in the order of a sweep, unless a diagonal B ties each row to its number.
        self.order: np.ndarray = partition.rows if B.ndim == 2 else np.arange(m)
        self.visits: np.ndarray = np.arange(m) if B.ndim == 2 else partition.rows
        self.A = threads.aligned_rows(m, n, np.int16, zero=False)
        self.B = threads.aligned_rows(m, n, np.int16, zero=False) if B.ndim == 2 else np.empty(m, np.float32)
        self.weights, self.unit = np.empty(m, np.float32), np.empty(m, np.float32)
        places = np.empty(m, np.int64)
        places[self.order] = np.arange(m)
        in_order = A.flags.c_contiguous and B.flags.c_contiguous
        height = m if in_order else max(16, _PANEL_ENTRIES // n)
        for start in range(0, m, height):
            part, to = rows[start : start + height], places[start : start + height]
            source = (A, B, part) if in_order else (_panel(A, part), _panel(B, part), np.arange(part.size))
            copy = self.A, self.B, self.weights, self.unit
            chunks = threads.chunk_count(part.size * n // 8)
            threads.share(compressed.compress, chunks, self.threads, *map(frozen, source[:2]), source[2], to, *copy)

    def corrections(
        self, x: np.ndarray, r: np.ndarray, gain: float, left: float
    ) -> Iterator[tuple[np.ndarray, int, float]]:
        """Sweep to cut the residual r of x by the factor `gain`, in at most `left` sweeps.

        Every few sweeps, yields the corrected x, how many they were and the factor gained so far.
        """
        from . import compressed

        n, width, real = x.size, self.A.shape[1], np.float32
        rhs = -r[self.order] * self.unit
        scale = float(np.sqrt(np.einsum("i,i", rhs, rhs)))
        if not scale > 0:
            return
        V, chunks = threads.aligned_rows(compressed.VECTORS, width, real), threads.chunk_count(int(self.bounds[1]) * n)
        V[compressed.BASE, :n] = x / scale
        copy = self.A, self.B, (rhs / scale).astype(real), self.weights, self.visits, self.bounds
        work = V, threads.aligned_rows(chunks, width, real), np.zeros(chunks)
        held, gram = np.zeros(2, np.int64), threads.aligned_rows(2 * compressed.MEMORY, compressed.MEMORY + 1, float)
        noise = _NOISE * float(np.einsum("i,i", self.weights, self.weights))
        latest, most = np.inf, max(1, 4 * threads.ENTRIES_PER_CALL // self.A.size)
        while left >= 1:
            seen = np.zeros(1 + int(min(self.stretch, most, left)))
            seen[0] = latest
            threads.share(compressed.sweeps, chunks, self.threads, *copy, gain**2, noise, *work, seen, held, gram)
            sweeps = max(1, int(np.count_nonzero(seen[1:])))
            latest, left = seen[sweeps], left - sweeps
            if sweeps > 3:
                self.stretch = _LONG_STRETCH if latest < _BRISK**3 * seen[sweeps - 3] else _SHORT_STRETCH
            yield x + scale * V[compressed.D, :n].astype(float), sweeps, float(np.sqrt(latest))
            if held[1] or (latest < 1e-4 and latest > seen[0] / 2):
                return


def _panel(M: np.ndarray, rows: np.ndarray) -> np.ndarray:
    run = rows[-1] - rows[0] + 1 == rows.size
    return M[rows[0] : rows[-1] + 1] if run else M[rows]
