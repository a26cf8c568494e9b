"""Newton's method on a large batch of small problems: how "auto" starts on one on a CPU."""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from .._backends import Array
from .._kernels.cpu import threads
from .._kernels.fused import host_array
from .._problems import Problem
from ._base import Method, Run, Step

_MOST_STEPS = 12


def applies(problem: Problem) -> bool:
    (m, n), stored = problem.shape, all(host_array(M) is not None for M in problem.matrices)
    return stored and m == n and threads.is_many_small(math.prod(problem.batch), n)


@dataclasses.dataclass(frozen=True)
class ManyNewton(Method):
    """Each member takes all its steps, undamped, while its matrices are in the first-level cache."""

    name = "newton"

    def iterate(self, problem: Problem, x: Array, run: Run) -> Iterator[Step]:
        from .._kernels.cpu import small

        backend, n = problem.backend, problem.shape[1]
        A, B = (threads.frozen(host_array(M)) for M in problem.matrices)  # type: ignore[arg-type]
        b, points = threads.frozen(backend.get(problem.b).reshape(-1, n)), backend.get(x).reshape(-1, n).copy()
        r, steps, goals = np.empty_like(points), np.zeros(len(b), np.int64), problem.tolerance * problem.b_norm
        chunks, most = threads.chunk_count(b.size * n), int(min(_MOST_STEPS, run.left))
        work = threads.aligned_matrices(chunks, n + 2, n, b.dtype)
        for first in range(0, len(b), at_once := threads.ENTRIES_PER_CALL // n**2 // 4):
            span = first, min(first + at_once, len(b))
            threads.share(
                small.newton, chunks, threads.thread_limit(), A, B, b, goals, most, *span, points, r, steps, work
            )
        x = backend.put(points.reshape(x.shape))
        problem.remember(x, backend.put(r.reshape(x.shape)))
        yield Step(x, steps)
