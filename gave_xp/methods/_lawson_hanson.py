"""Regressions on L itself, for matrices whose condition number cannot be squared."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from .. import _clock
from .._batch import by_member, where
from .._kernels import choose as kernels
from .._kernels.answer import MOST_ITERATIONS
from .._linear.bounded import bounded_least_squares
from .._linear.penalised import penalised_least_squares
from .._problems import BoundedRegression, Problem, Regression, Ridge
from .._types import HostArray, Mask, Vectors
from ._base import Method, Run, Step

_SCIPY_FLOPS = 2e9  # a second, of the 4mn·min(m, n) that its steps may take. They cannot be stopped.


@dataclasses.dataclass(frozen=True)
class LawsonHanson(Method):
    """The active-set method of Lawson and Hanson on a QR factorisation, on the host.

    If it is `fused`, the compiled twin takes all members first, and SciPy's routines only those that it leaves.
    """

    fused: bool = True

    name = "lawson-hanson"
    takes = Regression
    on_host = True

    def iterate(self, problem: Problem, x: Vectors, run: Run) -> Iterator[Step]:
        assert isinstance(problem, Regression)
        backend = problem.backend
        L = np.asarray(backend.get(problem.system.L.dense()), np.float64)
        if isinstance(problem, Ridge):
            by_column = problem.system.lam, problem.system.mu
        else:
            assert isinstance(problem, BoundedRegression)
            by_column = problem.lower, problem.upper
        vectors = [by_member(backend, vectors, problem.batch) for vectors in (problem.c, *by_column)]

        def step_to(z: HostArray, wanted: Mask) -> Step:
            wanted = wanted & np.isfinite(z).all(axis=1)
            points = problem.from_solution(backend.put(np.nan_to_num(z).reshape(x.shape)))
            return Step(where(backend, wanted, points, x), wanted.astype(np.int64))

        guesses = None
        if self.fused and kernels.may_compile() and not isinstance(problem, Ridge):
            limits = problem.test.rtol, 0.0, MOST_ITERATIONS, False
            guesses = kernels.twin("LawsonHanson")(L).solve_many(*vectors, None, *limits).x
            x = (step := step_to(guesses, run.active)).x
            yield step

        z = np.full((run.active.size, problem.shape[1]), np.nan)
        clock = _clock.current()
        _clock.require(seconds := 4 * L[0].size * min(L[0].shape) / _SCIPY_FLOPS)
        for k in np.flatnonzero(run.active):
            member = (L[k * len(L) // len(z)], vectors[0][k], vectors[1][k], vectors[2][k])
            if isinstance(problem, Ridge):
                z[k] = penalised_least_squares(*member)
            else:
                has_guess = guesses is not None and np.isfinite(guesses[k]).all()
                z[k] = bounded_least_squares(*member, guess=guesses[k] if has_guess else None)  # type: ignore[index]
            if clock.is_over() or not clock.fits(seconds):
                break
        yield step_to(z, run.active)
