"""Jacobians. Every one in this library is P diag(p) + Q diag(q), with p and q of each member's own."""

import dataclasses
import functools
import math

import numpy as np

from .. import _clock
from .._batch import Members
from .._kernels import choose as kernels
from .._operators import Dense, Diagonal, Operator, Rows, Sparse, Storage
from .._types import Indices, Mask, Matrices, Vectors
from . import krylov
from .choose import LinearSolver, by_products, linear_solver, pseudo_inverse
from .guard import Solve

# Entries of the Jacobians that are formed at once: about a cache on the host, and enough to fill a device.
_HOST_CHUNK = 2**21
_DEVICE_CHUNK = 2**25
# Under this order, leaving out the columns with p = 0 costs more than it saves.
_WORTH_REDUCING = 64
# Up to this order, the SVD that a singular matrix needs costs less than a shift and its refinement.
_SVD_IS_CHEAP = 32


@dataclasses.dataclass(eq=False)
class Jacobian(Operator):
    P: Operator
    Q: Operator
    p: Vectors | None  # None stands for ones
    q: Vectors
    symmetric: bool = False  # promises a positive semidefinite P, Q = I and p, q ≥ 0
    ridge: float = 0  # if it is often singular, a shift that makes it regular

    def __post_init__(self) -> None:
        self.backend = self.P.backend
        self.shape = self.P.shape
        self.entries = self.P.entries + self.Q.entries
        self.has_entries = self.P.has_entries and self.Q.has_entries
        self.has_rmatvec = self.P.has_rmatvec and self.Q.has_rmatvec

    def _times_p(self, x: Vectors) -> Vectors:
        return x if self.p is None else self.p * x

    def matvec(self, x: Vectors) -> Vectors:
        return self.P.matvec(self._times_p(x)) + self.Q.matvec(self.q * x)

    def rmatvec(self, r: Vectors) -> Vectors:
        return self._times_p(self.P.rmatvec(r)) + self.q * self.Q.rmatvec(r)

    def select(self, members: Members) -> "Jacobian":
        p = None if self.p is None else members.of_vectors(self.p)
        q = members.of_vectors(self.q)
        return dataclasses.replace(self, P=self.P.select(members), Q=self.Q.select(members), p=p, q=q)

    def dense(self) -> Matrices:
        """Each member's matrix, as (g·s, m, n)."""
        xp = self.backend.xp
        m, n = self.shape
        P = self.P.dense()[:, None, :, :]
        if self.Q.storage is Storage.DIAGONAL:
            p = self._times_p(xp.ones_like(self.q))
            flat = xp.reshape(P * p[:, :, None, :], (-1, n * n))
            flat[:, :: n + 1] += xp.reshape(self.Q.matvec(self.q), (-1, n))
            return xp.reshape(flat, (-1, n, n))
        first = P if self.p is None else P * self.p[:, :, None, :]
        whole = self.backend.multiply_add(first, self.Q.dense()[:, None, :, :], self.q[:, :, None, :])
        return xp.reshape(whole, (-1, m, n))

    @functools.cached_property
    def solver(self) -> LinearSolver:
        return linear_solver(self.P, self.Q)

    def solve(
        self, r: Vectors, active: Mask | None = None, *, rtol: float | None = None, transposed: bool = False
    ) -> Vectors:
        """J⁺r, or (Jᵀ)⁺r if `transposed`. Members that are not `active` may get anything finite."""
        if self.solver is LinearSolver.KRYLOV:
            return self._solve_by_products(r, rtol, transposed)
        count = math.prod(r.shape[:2])
        if count == 1:
            return self._solve_formed(r, rtol, transposed)
        wanted: Indices = np.arange(count) if active is None else np.flatnonzero(active)
        kernel = None if transposed else kernels.small_systems(self.P, count)
        # To pick the members out costs more than to solve for a few that are not wanted.
        if not kernel and 2 * wanted.size > count and count <= self._at_once and self.q.shape[:2] == r.shape[:2]:
            xp = self.backend.xp
            d = self._solve_formed(xp.reshape(r, (count, 1, -1)), rtol, transposed)
            return xp.reshape(d, (*r.shape[:2], -1))
        if kernel:
            d, wanted = kernel(self.P, self.Q, self.p, self.q, r, wanted)
        else:
            d = self.backend.full((*r.shape[:2], self.shape[0 if transposed else 1]), 0)
        if wanted.size == 0:
            return d
        solved = self._solve_in_chunks(r, wanted, rtol, transposed)
        return Members(self.backend, r.shape[:2], wanted).merge(d, solved)

    def factored(self, active: Mask, rtol: float) -> Solve:
        """Solves with a regular J. One member keeps its factors; those of a whole batch might not fit."""
        if self.solver is LinearSolver.KRYLOV or active.size > 1:
            return functools.partial(self.solve, active=active, rtol=rtol)
        return pseudo_inverse(self._formed(transposed=False), rtol=rtol, careful=False)

    @property
    def _at_once(self) -> int:
        """How many members' matrices are formed together."""
        if self.solver is not LinearSolver.DENSE:
            return 1
        return max(1, (_HOST_CHUNK if self.backend.on_host else _DEVICE_CHUNK) // max(1, math.prod(self.shape)))

    def _solve_in_chunks(self, r: Vectors, wanted: Indices, rtol: float | None, transposed: bool) -> Vectors:
        backend = self.backend
        at_once = self._at_once
        parts = []
        for start in range(0, wanted.size, at_once):
            _clock.require()
            members = Members(backend, r.shape[:2], wanted[start : start + at_once])
            vectors = backend.xp.reshape(members.of_vectors(r), (members.positions.size, 1, r.shape[-1]))
            parts.append(self.select(members)._solve_formed(vectors, rtol, transposed))
        return backend.xp.concat(parts)

    def _solve_formed(self, r: Vectors, rtol: float | None, transposed: bool) -> Vectors:
        """For vectors (members, 1, m). A sparse Jacobian has one member."""
        if r.shape[0] == 1 and not transposed and self._has_columns_to_leave_out():
            return self._solve_reduced(r, rtol)
        if not self.ridge or self.shape[0] <= _SVD_IS_CHEAP:
            return pseudo_inverse(self._formed(transposed), rtol=rtol, once=True)(r)
        regular = dataclasses.replace(self, q=self.q + self.ridge)._formed(transposed)
        solve = pseudo_inverse(regular, rtol=rtol, careful=False)
        d = solve(r)
        return d + solve(self.ridge * d)  # one step of refinement takes the shift's error out again

    def _formed(self, transposed: bool) -> Operator:
        backend = self.backend
        J: Operator
        if self.solver is LinearSolver.DENSE:
            J = Dense(backend, self.dense())
        elif isinstance(self.P, Sparse) and self.Q.storage is Storage.DIAGONAL:
            J = self.P.with_diagonal(self._times_p(backend.xp.ones_like(self.q)), self.Q.matvec(self.q))
        else:
            ones = backend.full((1, 1, self.shape[0]), 1)
            first = self.P if self.p is None else self.P.scaled(ones, self.p)
            J = Sparse(backend, first.to_scipy() + self.Q.scaled(ones, self.q).to_scipy())
        return J.transposed() if transposed else J

    def _has_columns_to_leave_out(self) -> bool:
        if self.p is None or not self.backend.on_host or self.shape[1] < _WORTH_REDUCING:
            return False
        is_stored = self.P.storage in (Storage.DENSE, Storage.SPARSE) and self.Q.storage is Storage.DIAGONAL
        return is_stored and not self.backend.get(self.p).all()

    def _solve_reduced(self, r: Vectors, rtol: float | None) -> Vectors:
        """With a diagonal Q, a column with p = 0 has one entry: solve for the others, then for it by substitution."""
        assert self.p is not None
        backend = self.backend
        is_kept = backend.get(self.p).ravel() != 0
        diagonal = self.Q.matvec(self.q)
        host_d = np.zeros(r.shape, backend.host_dtype)
        if is_kept.any():
            kept = Rows.of(backend, np.flatnonzero(is_kept))
            p, q, part = (kept.of_vectors(backend, vector) for vector in (self.p, diagonal, r))
            identity = Diagonal(backend, backend.xp.ones_like(q))
            reduced = dataclasses.replace(self, P=self.P.principal(is_kept), Q=identity, p=p, q=q)
            host_d[..., is_kept] = backend.get(reduced.solve(part, rtol=rtol))
        d = backend.put(host_d)
        return backend.xp.where(self.p == 0, (r - self.P.matvec(self.p * d)) / diagonal, d)

    def _solve_by_products(self, r: Vectors, rtol: float | None, transposed: bool) -> Vectors:
        if transposed or not self.symmetric or self.p is None:
            return by_products(self.transposed() if transposed else self, rtol)(r)
        # In y = p·d the system is P + diag(q/p) on the columns with p > 0, which is symmetric.
        backend = self.backend
        xp = backend.xp
        is_live = self.p > 0
        mask = backend.cast(is_live)
        added = xp.where(is_live, self.q / self.p, 0.0)
        y = krylov.positive_definite(backend, lambda v: mask * self.P.matvec(v) + added * v, mask * r, rtol)
        return xp.where(is_live, y / self.p, (r - self.P.matvec(y)) / self.q)
