"""Tikhonov's problem for a wide dense L, through a system with as few unknowns as L has rows (Woodbury's identity)."""

import math

import numpy as np

from .. import _clock
from .._batch import Members
from .._operators import Operator
from .._types import Mask, Vectors

# Entries of the scaled copies of L that are held at once. On a CPU, any L that BLAS would use threads for goes alone.
_CPU_CHUNK = 2**14
_DEVICE_CHUNK = 2**25
_SOLVES = 3  # the first leaves an error of ε/D in x where L is ill-conditioned, and the others refine


def solve(L: Operator, diagonal: Vectors, c: Vectors, active: Mask) -> Vectors:
    """(LᵀL + D)⁻¹Lᵀc, for each active member's own positive diagonal D. The others get zeros."""
    backend = L.backend
    xp = backend.xp
    wanted = np.flatnonzero(active)
    at_once = max(1, (_CPU_CHUNK if backend.is_cpu else _DEVICE_CHUNK) // math.prod(L.shape))
    parts = []
    for start in range(0, wanted.size, at_once):
        _clock.require()
        members = Members(backend, diagonal.shape[:2], wanted[start : start + at_once])
        own_diagonal, own_c = (xp.reshape(members.of_vectors(v), (-1, 1, v.shape[-1])) for v in (diagonal, c))
        parts.append(_solve_each(L.select(members), own_diagonal, own_c))
    return Members(backend, diagonal.shape[:2], wanted).merge(xp.zeros_like(diagonal), xp.concat(parts))


def _solve_each(L: Operator, diagonal: Vectors, c: Vectors) -> Vectors:
    """x = D⁻¹Lᵀy, where the residual y = c − Lx solves (I + LD⁻¹Lᵀ)y = c. Vectors are (members, 1, length)."""
    backend = L.backend
    scaled = L.dense() * diagonal**-0.5
    solve = backend.factor(backend.gram(scaled.mT) + backend.eye(L.shape[0]))
    y = solve(c)
    x = L.rmatvec(y) / diagonal
    for _ in range(_SOLVES - 1):
        correction = solve(c - L.matvec(x) - y)
        y = y + correction
        x = x + L.rmatvec(correction) / diagonal
    return x
