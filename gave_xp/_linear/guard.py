"""What the direct solvers share: the normal equations, and a guard against singular matrices."""

import math
from collections.abc import Callable

from .._batch import where
from .._operators import Operator
from .._types import Mask, Vectors

Solve = Callable[[Vectors], Vectors]

# A matrix counts as singular once a solution grows to within this factor of what the precision can tell from infinity.
BLOW_UP = 20


def through_gram(M: Operator, solve_gram: Solve) -> Solve:
    """M⁺, from solves with the smaller of MᵀM and MMᵀ."""
    if M.shape[0] >= M.shape[1]:
        return lambda r: solve_gram(M.rmatvec(r))
    return lambda r: M.rmatvec(solve_gram(r))


def guarded(M: Operator, quick: Solve, careful: Callable[[Mask], Solve], trusted: Vectors | None = None) -> Solve:
    """Use `quick`, except for members whose matrix turns out to be nearly singular, and groups not `trusted`.

    `careful` is told which members those are, and gives a solve that is right for them.
    """
    backend = M.backend
    is_square = M.shape[0] == M.shape[1]
    precision = backend.eps if is_square else math.sqrt(backend.eps)  # a Gram matrix squares the condition number
    least_gain = M.max_abs() * (BLOW_UP * precision)
    if trusted is not None:
        least_gain = backend.xp.where(trusted, least_gain, math.inf)

    def solve(r: Vectors) -> Vectors:
        d = quick(r)
        is_sound = backend.read(backend.norm(d) * least_gain - backend.norm(r)) <= 0
        if is_sound.all():
            return d
        return where(backend, is_sound, d, careful(~is_sound)(r))

    return solve
