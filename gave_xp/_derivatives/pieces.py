"""The members of a batch whose Jacobians are studied together."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._batch import Members
from .._linear import Jacobian, LinearSolver
from .._problems import LCP, Problem
from .._types import Indices, Mask, Vectors

# Entries of the Jacobians that are formed at once: enough for one call to LAPACK to hide its overhead.
_PIECE_ENTRIES = 2**22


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
