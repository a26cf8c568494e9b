"""The compiled attempts that the policy makes on the host, without the driver that would follow them."""

from types import SimpleNamespace

import numpy as np

from gave_xp._driver.attempts import Attempts
from gave_xp._kernels.answer import MOST_ITERATIONS


class Twins:
    """An answer also has the `method` that gave it. Where there is none, x is NaN."""

    def __init__(self, policy, *matrices, earlier_solves=0):
        self.n = matrices[0].shape[-1]
        plans = (policy.attempts(*matrices, "auto", 1, is_batch, False, earlier_solves) for is_batch in (False, True))
        self.one, self.many = (plan and Attempts(plan) for plan in plans)

    def _walk(self, walk, *arguments):
        *vectors, x0, rtol, atol, maxiter, single = arguments
        answer, route, _ = walk(tuple(vectors), x0, rtol, atol, min(maxiter, MOST_ITERATIONS), single)
        if answer is None:
            return SimpleNamespace(x=np.full(self.n, np.nan), solved=False, nit=0)
        return SimpleNamespace(**answer._asdict(), method=route)

    def solve(self, *arguments):
        return self._walk(self.one.solve, *arguments)

    def solve_many(self, *arguments):
        return self._walk(self.many.solve_many, *arguments)
