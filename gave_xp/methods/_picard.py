"""Picard iteration on one factorisation."""

import dataclasses
from collections.abc import Iterator

from .._backends import Array
from .._batch import spread
from .._linear import pseudo_inverse
from .._operators import Dense, Diagonal
from .._problems import Problem
from ._base import Method, Run, Step

_INNER_GAIN = 1e-4  # float32 can give about this much before a true residual is needed
_MOST_INNER = 30


@dataclasses.dataclass(frozen=True)
class Picard(Method):
    """x ← x − A⁺r(x). It converges if ‖A⁺B‖ < 1, even if A is badly conditioned."""

    name = "picard"
    limit = 2_000
    patience = 20

    def advice(self, problem: Problem) -> str:
        return f"Picard iteration needs a solution to exist, and A to dominate B. {super().advice(problem)}"

    def iterate(self, problem: Problem, x: Array, run: Run) -> Iterator[Step]:
        solve = pseudo_inverse(problem.A, rtol=1e-3)
        while True:
            x = x - solve(problem.residual(x))
            yield Step(x)


@dataclasses.dataclass(frozen=True)
class SinglePicard(Picard):
    """The same on a float32 factorisation. Residuals keep the working precision, and so does the answer.

    Between true residuals it iterates on the correction d ← A⁺(B(|x + d| − |x|) − r) in float32. With many
    right-hand sides A⁺B is formed, so that such a step is one matrix product.
    """

    def iterate(self, problem: Problem, x: Array, run: Run) -> Iterator[Step]:
        backend, single, n = problem.backend, problem.backend.with_bits(32), problem.shape[1]
        solve = pseudo_inverse(problem.A.entrywise(single.cast, single), careful=False)
        B = problem.B.entrywise(single.cast, single)
        formed = isinstance(B, Dense | Diagonal) and 10 * problem.batch[1] > n and B.groups == problem.A.groups
        coupling = Dense(single, solve(B.dense().mT).mT).matvec if formed else lambda y: solve(B.matvec(y))
        while True:
            r = problem.residual(x)
            scale = spread(backend, problem.norm(r) + backend.tiny, r)
            base, change = single.cast(x / scale), -solve(single.cast(r / scale))
            first, d, steps, last = single.read(single.norm(change)), change, 1, None
            # The errors still to be removed, relative to this round's first step.
            wanted = (0.3 * problem.tolerance * problem.b_norm / problem.norm(r)).clip(_INNER_GAIN)
            before = single.full(d.shape, 0)
            while steps < min(_MOST_INNER, run.left):
                after = _growth(single.xp, base, d)
                change, before = coupling(after - before), after
                d, steps, size = d + change, steps + 1, single.read(single.norm(change)) / first
                if not ((size > wanted) & (size < (2 if last is None else last)))[run.active].any():
                    break
                last = size
            x = x + scale * backend.cast(d)
            yield Step(x, steps, effort=steps)


def _growth(xp: Array, base: Array, d: Array) -> Array:
    """|base + d| − |base|, without the cancellation that would lose a small d."""
    sign = xp.copysign(xp.ones_like(base), base)
    return xp.maximum(sign * d, -sign * (2 * base + d))
