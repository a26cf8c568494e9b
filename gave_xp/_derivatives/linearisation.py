"""A problem on the linear piece that its solution lies on, which is all that a derivative needs of it."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from .._batch import spread
from .._linear import Jacobian
from .._problems import LCP, Complementarity, Gave, Problem, Ridge
from .._problems.scaling import sinkhorn
from .._types import Mask, Vectors
from .active_set import ActiveSet, active_set
from .inverse import Inverse, Norms
from .pieces import Piece, data_eps


class Linearisation(NamedTuple):
    """In the problem's own units. The caller's Jacobian is diag(r_unit) J diag(d_unit)⁻¹."""

    problem: Problem
    x: Vectors
    J: Jacobian
    d_unit: Vectors  # zero for an entry that the caller is not given
    x_unit: Vectors  # the same, for the entries that are the caller's x
    r_unit: Vectors
    gap: Vectors  # from each entry of x to its nearest kink

    def inverse(self, piece: Piece) -> Inverse:
        return Inverse(piece.J, data_eps(self.problem), Norms(piece.of(self.x_unit), 1 / piece.of(self.r_unit)))


def linearise(problem: Problem, answer: Vectors, wanted: Mask) -> Linearisation:
    """At the answer that the caller gets. It holds for the `wanted` members."""
    x = problem.start(problem.backend.cast(answer))
    if isinstance(problem, Complementarity):
        return _of_complementarity(problem, active_set(problem, x, answer, wanted))
    if isinstance(problem, Ridge):
        gap = problem.backend.xp.where(problem.system.lam != problem.system.mu, abs(x), math.inf)
        return Linearisation(problem, x, problem.jacobian(x), problem.unit, problem.unit, problem.w_unit, gap)
    assert isinstance(problem, Gave)
    return _of_equation(problem, x)


def _of_equation(problem: Gave, x: Vectors) -> Linearisation:
    """With rows and columns of like size, so that no units make J look singular."""
    backend = problem.backend
    xp = backend.xp
    m, n = problem.shape
    rows = backend.full((1, 1, m), 1)
    columns = backend.full((1, 1, n), 1)
    if problem.traits.has_entries:
        rows, columns = sinkhorn(problem.A, problem.B)
    if problem.is_tall:  # weights on its rows would change the least-squares point
        rows = xp.ones_like(rows) * xp.min(rows, axis=-1, keepdims=True)
    system = type(problem.system)(A=problem.A.scaled(rows, columns), B=problem.B.scaled(rows, columns))
    balanced = dataclasses.replace(problem, system=system, b=problem.b * rows)
    b_unit = np.where(problem.reference > 0, problem.reference / problem.b_norm, 1.0)
    has_kink = system.B.magnitudes().rmatvec(backend.full((system.B.groups, 1, m), 1)) > 0
    x = x / columns
    unit = problem.unit * columns
    r_unit = spread(backend, b_unit, x) / rows
    return Linearisation(balanced, x, balanced.jacobian(x), unit, unit, r_unit, xp.where(has_kink, abs(x), math.inf))


def _of_complementarity(problem: Complementarity, active: ActiveSet) -> Linearisation:
    """The unknowns are x where it is free, and −w where it is held at a bound."""
    free = problem.backend.cast(active.is_free)
    x_unit = problem.unit * free
    d_unit = x_unit + problem.w_unit * (1 - free) if isinstance(problem, LCP) else x_unit
    J = problem.pencil(free, 1 - free)
    return Linearisation(problem, active.t, J, d_unit, x_unit, problem.w_unit, active.gap)
