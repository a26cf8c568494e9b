"""NNLS on L itself, for matrices whose condition number cannot be squared."""

import contextlib
import dataclasses
from collections.abc import Iterator

import numpy as np

from .._backends import Array
from .._problems import Nonnegative, Problem
from ._base import Method, Run, Step

_ILL_CONDITIONED = 1e-9  # the ratio of LᵀL's extreme eigenvalues


def is_needed(problem: Nonnegative) -> np.ndarray:
    """For each member, whether a small gradient says too little about its residual."""
    backend, (m, n) = problem.backend, problem.L.shape
    if m < n:
        return np.ones(problem.tolerance.size, bool)
    condition = np.ones(problem.M.groups)
    for times in (problem.M.matvec, backend.factor(problem.M.dense())):  # the power method, on LᵀL and its inverse
        v = backend.probe((problem.M.groups, 1, n))
        for _ in range(3):
            v = times(v / backend.norm(v))
        condition *= backend.read(backend.norm(v))
    ill = ~(condition * max(_ILL_CONDITIONED, 100 * backend.eps) < 1)
    return np.repeat(ill, problem.tolerance.size // ill.size)


@dataclasses.dataclass(frozen=True)
class LawsonHanson(Method):
    """SciPy's active-set method, member by member on the host."""

    name = "lawson-hanson"
    on_host = True

    def iterate(self, problem: Problem, x: Array, run: Run) -> Iterator[Step]:
        import scipy.optimize

        assert isinstance(problem, Nonnegative)
        backend, (m, n) = problem.backend, problem.L.shape
        L, c = backend.get(problem.L.dense()).astype(float), backend.get(problem.c).astype(float).reshape(-1, m)
        z = np.array(backend.get(problem.clip(x)), dtype=float).reshape(-1, n)
        for k in np.flatnonzero(run.active):
            with contextlib.suppress(RuntimeError):  # its iteration limit; the next stage goes on from x
                z[k] = scipy.optimize.nnls(L[k * len(L) // len(c)], c[k], maxiter=30 * n)[0]
        z = backend.put(z.reshape(x.shape))
        yield Step(backend.xp.where(z > 0, z, -backend.xp.clip(problem.M.matvec(z) - problem.b, min=0.0)))
