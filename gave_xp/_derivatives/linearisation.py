"""A problem on the linear piece that its solution lies on, which is all that a derivative needs of it."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .._batch import Members, spread
from .._linear import Jacobian, LinearSolver
from .._problems import LCP, Complementarity, Gave, Problem, Ridge
from .._problems.scaling import sinkhorn
from .._types import Indices, Mask, Vectors
from .inverse import Inverse, Norms

# Entries of the Jacobians that are formed at once: enough for one call to LAPACK to hide its overhead.
_PIECE_ENTRIES = 2**22
_UNCHANGED = 100  # in ε: two products with the same matrices agree to this, on any threads


class Piece(NamedTuple):
    """Some members, each in a group of its own."""

    positions: Indices
    J: Jacobian
    members: Members

    def of(self, vectors: Vectors) -> Vectors:
        """These members' vectors, as (members, 1, length)."""
        return _one_to_a_group(self.members, vectors)


def _one_to_a_group(members: Members, vectors: Vectors) -> Vectors:
    xp = members.backend.xp
    chosen = members.of_vectors(vectors)
    count = members.positions.size
    return xp.broadcast_to(xp.reshape(chosen, (-1, 1, chosen.shape[-1])), (count, 1, chosen.shape[-1]))


def pieces(J: Jacobian, batch: tuple[int, int], wanted: Mask) -> Iterator[Piece]:
    """The `wanted` members, as many at a time as can be solved for together."""
    positions = np.flatnonzero(wanted)
    at_once = 1
    if J.solver is LinearSolver.DENSE:
        at_once = _PIECE_ENTRIES // max(1, *J.shape) // max(1, J.shape[1])
    elif J.solver is LinearSolver.KRYLOV:
        at_once = positions.size
    at_once = max(1, at_once)
    for start in range(0, positions.size, at_once):
        members = Members(J.backend, batch, positions[start : start + at_once])
        p = None if J.p is None else _one_to_a_group(members, J.p)
        q = _one_to_a_group(members, J.q)
        own = dataclasses.replace(J, P=J.P.select(members), Q=J.Q.select(members), p=p, q=q)
        yield Piece(members.positions, own, members)


def data_eps(problem: Problem) -> float:
    """How well the Jacobian's entries are known. An LCP's M may have come in less than the working precision."""
    return problem.given.eps if isinstance(problem, LCP) else problem.backend.eps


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


def of_equation(problem: Gave, x: Vectors) -> Callable[[], Linearisation]:
    check_unchanged = _watch_matrices(problem, "A or B")
    balanced = functools.cache(lambda: _balanced(problem, x))

    def checked() -> Linearisation:
        check_unchanged()
        return balanced()

    return checked


def _balanced(problem: Gave, x: Vectors) -> Linearisation:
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


def of_ridge(problem: Ridge, x: Vectors) -> Callable[[], Linearisation]:
    gap = problem.backend.xp.where(problem.system.lam != problem.system.mu, abs(x), math.inf)
    return _unless_changed(
        Linearisation(problem, x, problem.jacobian(x), problem.unit, problem.unit, problem.w_unit, gap), "L"
    )


def of_complementarity(
    problem: Complementarity, t: Vectors, is_free: Vectors, gap: Vectors
) -> Callable[[], Linearisation]:
    """The unknowns are x where it is free, and −w where it is held at a bound."""
    free = problem.backend.cast(is_free)
    x_unit = problem.unit * free
    d_unit = x_unit
    name = "L"
    if isinstance(problem, LCP):
        d_unit = x_unit + problem.w_unit * (1 - free)
        name = "M"
    J = problem.pencil(free, 1 - free)
    return _unless_changed(Linearisation(problem, t, J, d_unit, x_unit, problem.w_unit, gap), name)


def _unless_changed(linearisation: Linearisation, name: str) -> Callable[[], Linearisation]:
    """Stored matrices were copied when they were scaled, but an operator is the caller's own."""
    if linearisation.problem.traits.has_entries:
        return lambda: linearisation
    check_unchanged = _watch_matrices(linearisation.problem, name)

    def checked() -> Linearisation:
        check_unchanged()
        return linearisation

    return checked


def _watch_matrices(problem: Problem, names: str) -> Callable[[], None]:
    """A test that the matrices are as they are now. They may be the caller's own, and autograd may not watch them."""
    backend = problem.backend

    def fingerprint() -> Vectors:
        probe = backend.probe((problem.batch[0], 1, problem.shape[1]))
        with backend.scope():
            return backend.xp.concat([M.matvec(probe) for M in problem.matrices], axis=-1)

    before = fingerprint()

    def check() -> None:
        if not bool(backend.xp.all(abs(fingerprint() - before) <= _UNCHANGED * backend.eps * backend.max_abs(before))):
            raise RuntimeError(f"x has no gradient: {names} was modified in place after the solve")

    return check
