"""Mangasarian's successive linearization."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from .. import _clock
from .._batch import Members
from .._problems import Problem
from .._types import HostArray, Vectors
from ._base import Method, Run, Step, check_number

_COLUMN_LENGTH = 10  # the typical length of a column in the programs, which fixes what ε means


@dataclasses.dataclass(frozen=True)
class SLA(Method):
    """Repeat the linear program min ε(1ᵀt − sign(x)ᵀy) + ‖Ay − Bt − b‖₁ over |y| ≤ t, and take y as the next x.

    HiGHS solves the programs on the host, whatever the backend.

    Parameters
    ----------
    epsilon : float
        ε, in units that give A's columns a typical length of 10, so that the caller's units do not matter.
    """

    epsilon: float = 1.0

    name = "sla"
    limit = 50
    on_host = True

    @property
    def needs_entries(self) -> bool:
        return True

    def __post_init__(self) -> None:
        check_number("epsilon", self.epsilon, "a positive number", lambda epsilon: 0 < epsilon < np.inf)

    def iterate(self, problem: Problem, x: Vectors, run: Run) -> Iterator[Step]:
        if not problem.is_plain:
            raise ValueError("method 'sla' needs the bounds 0 and infinity; use 'auto' or 'newton' with others")
        backend = problem.backend
        points = np.array(backend.get(x), dtype=float).reshape(-1, x.shape[-1])
        moving = np.ones(len(points), bool)
        while (run.active & moving).any():
            for k in np.flatnonzero(run.active & moving):
                _clock.require()
                member = problem.select(Members(backend, problem.batch, np.array([k])))
                signs = np.sign(points[k])
                points[k] = self._solve_program(member, points[k])
                # With the same signs the next program would be this one.
                moving[k] = (np.sign(points[k]) != signs).any()
            x = backend.put(points.reshape(x.shape).copy())
            yield Step(x)
        # HiGHS works to about 1e-7, so the vertex is computed again from its signs.
        yield Step(x - problem.jacobian(x).solve(problem.residual(x), run.active))

    def _solve_program(self, problem: Problem, x: HostArray) -> HostArray:
        """The next x of a single problem, or x itself if HiGHS fails.

        In y = u − v and t = u + v, with u, v ≥ 0, only the equations remain as constraints. Two slacks for each
        equation, one of either sign, add up to the 1-norm.
        """
        import scipy.optimize
        import scipy.sparse

        m, n = problem.shape
        A = problem.A.to_scipy().astype(float)
        B = problem.B.to_scipy().astype(float)
        b = problem.backend.get(problem.b).ravel().astype(float)
        column_length = np.sqrt(max(A.power(2).sum(), B.power(2).sum()) / n)
        scale = column_length / _COLUMN_LENGTH
        if scale == 0:
            scale = 1.0

        signs = np.sign(x)
        slack = scipy.sparse.eye_array(m)
        equations = scipy.sparse.hstack([(A - B) / scale, (A + B) / -scale, slack, -slack], format="csc")
        cost = np.concatenate([self.epsilon * (1 - signs), self.epsilon * (1 + signs), np.ones(2 * m)])
        options = {"presolve": False, "time_limit": _clock.current().seconds_left()}
        solution = scipy.optimize.linprog(cost, A_eq=equations, b_eq=b, options=options).x
        if solution is None:
            return x
        u = solution[:n]
        v = solution[n : 2 * n]
        return (u - v) / scale
