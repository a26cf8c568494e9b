"""Which bounds hold a solution, for the purpose of its derivative.

A bound is weakly active if x rests on it with w = 0. Where x is unique, that is a kink. Where it is not, the solver
may just have stopped at a vertex of the set of solutions, and a derivative must not depend on that. So a bound does
not count if x can leave it and still be a solution; and it holds firmly if w can leave zero, as it can where the
multipliers of a program are not unique.
"""

import math
from typing import NamedTuple

import numpy as np

from .._problems import LCP, Complementarity
from .._types import Array, Mask, Vectors
from .inverse import Inverse, tolerance
from .pieces import data_eps, pieces

_ROUNDINGS = 100  # a w within so many ε of the largest entry of x may be a zero
_RESIDUALS = 10  # and so may one within so many times the error that the solve left in the other rows
_PROJECTIONS = 60  # a search that has not found its direction by then has a very thin cone, or none
_ROUNDS = 4  # each costs an SVD, and rules out most of the bounds that are still in doubt
_CLEARLY_LEAVES = 0.5  # of the step of 1 that the search aims at


class ActiveSet(NamedTuple):
    t: Vectors
    is_free: Vectors
    gap: Vectors  # from each entry of t to its nearest kink


def active_set(problem: Complementarity, iterate: Vectors, answer: Vectors, solved: Mask) -> ActiveSet:
    """From the last iterate, and the answer that the caller gets, in the caller's units."""
    backend = problem.backend
    xp = backend.xp
    z = problem.clip(iterate)
    t = problem.from_feasible(z)  # a solve stops once x is right, whatever its iterate says of w
    to_lower = abs(t - problem.lower)
    to_upper = abs(t - problem.upper)
    gap = xp.minimum(to_lower, to_upper)
    is_nearer_lower = xp.where(problem.lower < problem.upper, to_lower <= to_upper, t <= problem.lower)

    noise = _ROUNDINGS * problem.given.eps * backend.max_abs(z) + _RESIDUALS * backend.max_abs(problem.residual(t))
    is_weak = (gap <= noise) & (problem.lower < problem.upper)
    # The sign of a w that is all noise says nothing.
    is_free = problem.inside(xp.where(is_weak, backend.cast(answer) / problem.unit, t)) > 0
    inward = backend.cast(is_weak) * (2 * backend.cast(is_nearer_lower) - 1)
    can_leave = _can_leave(problem, is_free, inward, solved, of_w=False)
    is_free = is_free | can_leave
    is_smooth = can_leave | (problem.lower == problem.upper)
    if isinstance(problem, LCP):  # a regression's solutions all have the same w
        is_firm = _can_leave(problem, is_free, -inward * backend.cast(~can_leave), solved, of_w=True)
        is_free = is_free & ~is_firm
        is_smooth = is_smooth | is_firm
    return ActiveSet(t, is_free, xp.where(is_smooth, math.inf, gap))


def _can_leave(problem: Complementarity, is_free: Array, inward: Vectors, solved: Mask, of_w: bool) -> Array:
    """The weakly active bounds that some null vector of the Jacobian leads away from, while it crosses no other.

    `inward` is 1 at such a lower bound, −1 at an upper one, and 0 elsewhere. With `of_w` those entries are held, and
    the null vector's entry is the change in −w.
    """
    backend = problem.backend
    xp = backend.xp
    n = inward.shape[-1]
    shape = inward.shape
    inward = backend.copy(xp.reshape(inward, (math.prod(shape[:2]), 1, n)))
    is_proved = np.zeros(solved.size, bool)
    for _ in range(_ROUNDS):
        is_open = solved & ~is_proved & (backend.read(backend.max_abs(inward)) > 0)
        if not is_open.any():
            break
        is_tried = xp.reshape(inward != 0, shape)
        free = backend.cast(is_free & ~is_tried if of_w else is_free | is_tried)
        for piece in pieces(problem.pencil(free, 1 - free), problem.batch, is_open):
            own = inward[piece.positions]
            is_found, advance = _search(Inverse(piece.J, data_eps(problem)), own, tolerance(problem.given.eps))
            is_proved[piece.positions] = backend.get(is_found).ravel()
            inward[piece.positions] = own * (is_found | (advance > _CLEARLY_LEAVES))
    return xp.reshape((inward != 0) & backend.put(is_proved[:, None, None]), shape)


def _search(inverse: Inverse, inward: Vectors, margin: float) -> tuple[Array, Vectors]:
    """Whether each member has a null vector that leaves all its bounds, and how far the last one tried leaves each.

    It projects in turn on the null space and on the steps of 1 or more, with Nesterov's momentum. If the two do not
    meet, the bounds that the limit falls short on are ones that no solution leaves.
    """
    backend = inverse.backend
    xp = backend.xp
    z = ahead = xp.zeros_like(inward)
    is_found = backend.max_abs(z) > 0
    for k in range(_PROJECTIONS):
        previous = z
        z = inverse.null_part(ahead + inward * xp.clip(1 - inward * ahead, min=0.0))
        ahead = z + k / (k + 3) * (z - previous)
        is_found |= xp.all((inward * z > margin) | (inward == 0), axis=-1, keepdims=True)
        if bool(xp.all(is_found | (backend.max_abs(z) <= margin))):
            break
    return is_found, inward * z
