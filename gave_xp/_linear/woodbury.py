"""Solves with LᵀL + D for a wide dense L and a positive diagonal D, by the Woodbury identity."""

import math

import numpy as np

from .._batch import Members
from .._operators import Operator
from .._types import Mask, Vectors

# Entries of the scaled copies of L that are held at once. On a CPU, any L that BLAS would use threads for goes alone.
_CPU_CHUNK = 2**14
_DEVICE_CHUNK = 2**25


def solve(L: Operator, diagonal: Vectors, r: Vectors, active: Mask) -> Vectors:
    """(LᵀL + D)⁻¹r = D⁻¹(r − Lᵀ(I + LD⁻¹Lᵀ)⁻¹LD⁻¹r), for each active member's own D. The others get zeros."""
    backend = L.backend
    xp = backend.xp
    wanted = np.flatnonzero(active)
    at_once = max(1, (_CPU_CHUNK if backend.is_cpu else _DEVICE_CHUNK) // math.prod(L.shape))
    parts = []
    for start in range(0, wanted.size, at_once):
        members = Members(backend, r.shape[:2], wanted[start : start + at_once])
        shape = (members.positions.size, 1, r.shape[-1])
        own_diagonal = xp.reshape(members.of_vectors(diagonal), shape)
        own_r = xp.reshape(members.of_vectors(r), shape)
        parts.append(_solve_each(L.select(members), own_diagonal, own_r))
    return Members(backend, r.shape[:2], wanted).merge(xp.zeros_like(r), xp.concat(parts))


def _solve_each(L: Operator, diagonal: Vectors, r: Vectors) -> Vectors:
    """For vectors (members, 1, n)."""
    backend = L.backend
    scaled = L.dense() * diagonal**-0.5
    capacitance = backend.gram(scaled.mT) + backend.eye(L.shape[0])
    y = backend.solve(capacitance, L.matvec(r / diagonal))
    return (r - L.rmatvec(y)) / diagonal
