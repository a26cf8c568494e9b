"""Mangasarian's successive linearization."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._backends import Array
from .._batch import Members
from .._problems import Problem
from ._base import Method, Run, Step, check_number

_COLUMN_LENGTH = 10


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

    def __post_init__(self) -> None:
        check_number("epsilon", self.epsilon, "a positive number", lambda epsilon: 0 < epsilon < np.inf)

    def iterate(self, problem: Problem, x: Array, run: Run) -> Iterator[Step]:
        if not problem.is_plain:
            raise ValueError("method 'sla' needs the bounds 0 and infinity; use 'auto' or 'newton' with others")
        backend, shape = problem.backend, x.shape
        points = np.array(backend.get(x), dtype=float).reshape(-1, shape[-1])
        moving = np.ones(len(points), bool)
        while (active := np.flatnonzero(run.active & moving)).size:
            for k in active:
                member = problem.select(Members(backend, problem.batch, np.array([k])))
                signs = np.sign(points[k])
                points[k] = self._program(member, points[k])
                # With the same signs the next program would be this one.
                moving[k] = (np.sign(points[k]) != signs).any()
            x = backend.put(points.reshape(shape).copy())
            yield Step(x)
        # HiGHS works to about 1e-7, so the vertex is computed again from its signs.
        yield Step(x - problem.jacobian(x).solve(problem.residual(x), run.active))

    def _program(self, problem: Problem, x: np.ndarray) -> np.ndarray:
        """In y = u − v and t = u + v, with u, v ≥ 0, only the equations remain as constraints."""
        import scipy.optimize
        import scipy.sparse

        (m, n), signs = problem.shape, np.sign(x)
        A, B = (M.to_scipy().astype(float) for M in (problem.A, problem.B))
        scale = np.sqrt(max(A.power(2).sum(), B.power(2).sum()) / n) / _COLUMN_LENGTH or 1.0
        slack: Any = scipy.sparse.eye_array(m)
        equations = scipy.sparse.hstack([(A - B) / scale, (A + B) / -scale, slack, -slack], format="csc")
        cost = np.concatenate([self.epsilon * (1 - signs), self.epsilon * (1 + signs), np.ones(2 * m)])
        b = problem.backend.get(problem.b).ravel().astype(float)
        solution = scipy.optimize.linprog(cost, A_eq=equations, b_eq=b, options={"presolve": False}).x
        return x if solution is None else (solution[:n] - solution[n : 2 * n]) / scale
