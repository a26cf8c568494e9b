"""Jacobians. Every one in this library is P diag(p) + Q diag(q), with p and q of each member's own."""

import dataclasses
import math

import numpy as np

from .._backends import Array
from .._batch import Members
from .._kernels.cpu import threads
from .._operators import Dense, Diagonal, Operator, Rows, Sparse
from . import krylov, superlu
from .inverse import dense_bytes, densifies, fits, pseudo_inverse, small_gram

_HOST_CHUNK, _DEVICE_CHUNK = 2**21, 2**25  # entries of the Jacobians that are formed at once
_WORTH_REDUCING = 64
_SVD_IS_CHEAP = 32


@dataclasses.dataclass(eq=False)
class Jacobian(Operator):
    P: Operator
    Q: Operator
    p: Array | None  # None stands for ones
    q: Array
    symmetric: bool = False  # promises a positive semidefinite P, Q = I and p, q ≥ 0
    ridge: float = 0  # if it is often singular, a shift that makes it regular: far cheaper than an SVD, unless small

    def __post_init__(self) -> None:
        self.backend, self.shape, self.entries = self.P.backend, self.P.shape, self.P.entries + self.Q.entries

    def matvec(self, x: Array) -> Array:
        return self.P.matvec(x if self.p is None else self.p * x) + self.Q.matvec(self.q * x)

    def rmatvec(self, r: Array) -> Array:
        through_P = self.P.rmatvec(r)
        return (through_P if self.p is None else self.p * through_P) + self.q * self.Q.rmatvec(r)

    def select(self, members: Members) -> "Jacobian":
        p = None if self.p is None else members.of_vectors(self.p)
        return dataclasses.replace(
            self, P=self.P.select(members), Q=self.Q.select(members), p=p, q=members.of_vectors(self.q)
        )

    def dense(self) -> Array:
        """Each member's matrix, as (g·s, m, n)."""
        xp, (m, n), first = self.backend.xp, self.shape, self.P.dense()[:, None, :, :]
        if not isinstance(self.Q, Diagonal):
            whole = self.Q.dense()[:, None, :, :] * self.q[:, :, None, :]
            whole += first if self.p is None else first * self.p[:, :, None, :]
            return xp.reshape(whole, (-1, m, n))
        flat = xp.reshape(first * (xp.ones_like(self.q) if self.p is None else self.p)[:, :, None, :], (-1, n * n))
        flat[:, :: n + 1] += xp.reshape(self.Q.matvec(self.q), (-1, n))
        return xp.reshape(flat, (-1, n, n))

    @property
    def is_dense(self) -> bool:
        """Whether solves form dense matrices."""
        stored = isinstance(self.P, Dense) or isinstance(self.Q, Dense) or densifies(self.P)
        return stored and fits(self.backend, dense_bytes(self.backend, self.shape))

    @property
    def is_sparse(self) -> bool:
        return isinstance(self.P, Sparse) and isinstance(self.Q, Sparse | Diagonal)

    def is_direct(self) -> bool:
        """Whether solves can afford a factorisation."""
        if self.is_dense or not self.is_sparse:
            return self.is_dense
        pattern = Sparse(self.backend, abs(self.P.to_scipy()) + abs(self.Q.to_scipy()))
        square = pattern if self.shape[0] == self.shape[1] else small_gram(pattern)
        return isinstance(square, Sparse) and superlu.is_affordable(square)

    def solve(
        self, r: Array, active: np.ndarray | None = None, *, rtol: float | None = None, transposed: bool = False
    ) -> Array:
        """J⁺r, or (Jᵀ)⁺r with `transposed`. Members that are not `active` may get anything finite."""
        backend, xp, batch, dense = self.backend, self.backend.xp, r.shape[:2], self.is_dense
        if not dense and not self.is_sparse:
            return self._solve_by_products(r, rtol, transposed)
        if batch == (1, 1):
            return self._solve_formed(r, dense, rtol, transposed)
        d = backend.full((*batch, self.shape[0 if transposed else 1]), 0)
        wanted = np.arange(math.prod(batch)) if active is None else np.flatnonzero(active)
        if not transposed and self._is_many_small(math.prod(batch)):
            d, wanted = self._solve_compiled(r, wanted)
        chunk = (_HOST_CHUNK if backend.on_host else _DEVICE_CHUNK) // math.prod(self.shape) if dense else 1
        parts = []
        for start in range(0, wanted.size, chunk := max(1, chunk)):
            members = Members(backend, batch, wanted[start : start + chunk])
            vectors = xp.reshape(members.of_vectors(r), (members.positions.size, 1, r.shape[-1]))
            parts.append(self.select(members)._solve_formed(vectors, dense, rtol, transposed))
        return Members(backend, batch, wanted).merge(d, xp.concat(parts)) if parts else d

    def _solve_formed(self, r: Array, dense: bool, rtol: float | None, transposed: bool) -> Array:
        """For vectors (members, 1, m); a sparse pencil has one member."""
        backend = self.backend
        lone = r.shape[0] == 1 and backend.on_host and self.shape[1] >= _WORTH_REDUCING
        if (
            lone
            and not transposed
            and isinstance(self.Q, Diagonal)
            and isinstance(self.P, Dense | Sparse)
            and self.p is not None
        ):
            kept = np.flatnonzero(backend.get(self.p))
            if kept.size < self.shape[1]:
                return self._solve_reduced(r, kept, rtol)
        if not self.ridge or self.shape[0] <= _SVD_IS_CHEAP:
            return pseudo_inverse(self._formed(dense, transposed), rtol=rtol, once=True)(r)
        regular = dataclasses.replace(self, q=self.q + self.ridge)._formed(dense, transposed)
        solve = pseudo_inverse(regular, rtol=rtol, careful=False)
        d = solve(r)
        return d + solve(self.ridge * d)  # one step of refinement takes the shift's error out again

    def _formed(self, dense: bool, transposed: bool) -> Operator:
        backend, J = self.backend, self.P
        if dense:
            J = Dense(backend, self.dense())
        elif isinstance(J, Sparse) and isinstance(self.Q, Diagonal):
            J = J.with_diagonal(backend.xp.ones_like(self.q) if self.p is None else self.p, self.Q.matvec(self.q))
        else:
            ones = backend.full((1, 1, self.shape[0]), 1)
            J = J if self.p is None else J.scaled(ones, self.p)
            J = Sparse(backend, J.to_scipy() + self.Q.scaled(ones, self.q).to_scipy())
        return J.transposed() if transposed else J

    def _solve_reduced(self, r: Array, kept: np.ndarray, rtol: float | None) -> Array:
        """With a diagonal Q, a column with p = 0 has one entry: solve for the others, then for it by substitution."""
        backend, get, put = self.backend, self.backend.get, self.backend.put
        diagonal, d = self.Q.matvec(self.q), np.zeros(r.shape, backend.host_dtype)
        if kept.size:
            P, rows = self.P, Rows.of(backend, kept)
            if isinstance(P, Sparse):
                P = P.principal(get(self.p).ravel() != 0)
            else:
                P = Dense(backend, rows.of_vectors(backend, P.rows(rows).dense()))
            p, q, part = (rows.of_vectors(backend, vector) for vector in (self.p, diagonal, r))
            reduced = dataclasses.replace(self, P=P, Q=Diagonal(backend, q * 0 + 1), p=p, q=q)
            d[..., kept] = get(reduced.solve(part, rtol=rtol))
        return backend.xp.where(self.p == 0, (r - self.P.matvec(self.p * put(d))) / diagonal, put(d))

    def _solve_by_products(self, r: Array, rtol: float | None, transposed: bool) -> Array:
        if transposed or not self.symmetric or self.p is None:
            return krylov.least_squares(self.transposed() if transposed else self, r, rtol)
        # In y = p·d the system is P + diag(q/p) on the columns with p > 0, which is symmetric.
        backend, xp, live = self.backend, self.backend.xp, self.p > 0
        mask, extra = backend.cast(live), xp.where(live, self.q / self.p, 0.0)
        y = krylov.positive_definite(backend, lambda v: mask * self.P.matvec(v) + extra * v, mask * r, rtol)
        return xp.where(live, y / self.p, (r - self.P.matvec(y)) / self.q)

    def _is_many_small(self, count: int) -> bool:
        m, n = self.shape
        return self.backend.on_host and m == n and threads.is_many_small(count, n)

    def _solve_compiled(self, r: Array, wanted: np.ndarray) -> tuple[Array, np.ndarray]:
        """Returns the answers, and the members whose matrix was too near to singular."""
        from .._kernels.cpu import small

        backend, get, n = self.backend, self.backend.get, self.shape[1]
        P = threads.frozen(get(self.P.dense()))
        Q = threads.frozen(get(self.Q.data[:, 0, :] if isinstance(self.Q, Diagonal) else self.Q.dense()))
        vectors = (np.ones(1, P.dtype) if self.p is None else get(self.p), get(self.q), get(r))
        flat = [threads.frozen(np.broadcast_to(vector, r.shape).reshape(-1, n)) for vector in vectors]
        chunks = threads.chunk_count(wanted.size * n * n)
        work = threads.aligned_matrices(chunks, n + 1, n, P.dtype)
        d, free = np.zeros_like(flat[2]), threads.aligned_rows(chunks, n + 1, np.uint64)
        threads.share(small.solve, chunks, threads.thread_limit(), P, Q, *flat, wanted, d, work, free)
        return backend.put(d.reshape(r.shape)), np.flatnonzero(~np.isfinite(d.sum(axis=1)))
