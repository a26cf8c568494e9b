"""Ways to solve with the Jacobian on a face, and their order. None checks its answer, or raises."""

import functools
import math
from collections.abc import Callable
from typing import ClassVar
from weakref import WeakKeyDictionary

import numpy as np

from .._backends import Backend, NumPyBackend
from .._backends.base import Solve
from .._linear import LinearSolver, coarsening, dense_fits, gmres, krylov, linear_solver, pseudo_inverse
from .._linear.masked_multigrid import Box, Kink
from .._linear.multigrid import Hierarchy
from .._operators import Operator, Sparse, Storage
from .._types import Array, Indices, Mask, Matrices, Vectors
from .face import Face, can_form

_HOST_CHUNK = 2**21  # entries of the matrices that are factorised at once: about a cache, and enough to fill a device
_DEVICE_CHUNK = 2**26
# From this order on, it pays to gather the free rows and columns, if no member has more than this share of them.
_GATHERED_ORDER = 32
_GATHERED_SHARE = 0.8

_CHOLESKY_ENTRIES = 2**17  # in all members' matrices: from here on, it saves more than the test of symmetry costs

# From so many members and unknowns on, one inverse and a product for each step cost less than an LU for each member.
SPLITTING_MEMBERS = 16
_SPLITTING_ORDER = 64
_SHIFT_SHARE = 0.6  # of the root mean square of the singular values, as for the method of Peaceman and Rachford
_FIRST_STEPS = 8  # which show the rate
_STRETCH_GROWTH = 4  # an early rate flatters, so it is trusted for only so many times the steps that showed it

# Up to these rates of Jacobi's sweeps, they take under 100 of them; conjugate gradients take under 160 steps, which is
# about the cost of multigrid with its set-up; and the matrix may be a mesh's, if its triangles are uneven.
_QUICK_RATE = 0.75
_MODERATE_RATE = 0.99
_MESH_RATE = 1.2
_MOST_SWEEPS = 200
_ROUND_GAIN = 0.5  # a round of multigrid that leaves more of the residual has stalled

_STEPS_BEFORE_FACTORS = 64  # of a Krylov method: a sparse factorisation costs some hundreds
# A dense LU costs a product for about every 30 of its order. From the first order on, that is enough steps to be
# worth a try. On a device the launches of those steps cost more than the LU, up to the second.
_ORDER_PER_STEP = 30
_KRYLOV_ORDER = 1000
_DEVICE_KRYLOV_ORDER = 4000
_MOST_STEPS = 50_000

Way = Callable[[Vectors, bool, float], Vectors]  # from vectors, whether J is transposed, and the residual to aim at


def ways_for(face: Face) -> list[type]:
    """The quickest first."""
    storages = {M.storage for M in face.stored if M.entries} - {Storage.DIAGONAL}
    n = face.shape[0]
    if Storage.DENSE in storages and face.has_entries and dense_fits(face.backend, face.K.shape):
        is_shared = storages == {Storage.DENSE} and all(M.groups == 1 for M in face.matrices) and not face.is_gram
        if is_shared and face.members >= SPLITTING_MEMBERS and n >= _SPLITTING_ORDER:
            return [Splitting, DenseLU]
        is_worth_a_test = face.members * n**2 >= _CHOLESKY_ENTRIES
        factors: list[type] = [Cholesky, DenseLU] if is_worth_a_test and face.is_symmetric else [DenseLU]
        is_large = n >= (_KRYLOV_ORDER if face.backend.on_host else _DEVICE_KRYLOV_ORDER)
        return [DenseKrylov, *factors] if face.free is None and is_large else factors
    if storages <= {Storage.SPARSE, Storage.DEVICE_SPARSE} and not isinstance(face.K, Face):
        is_cheap = n < _KRYLOV_ORDER or linear_solver(*face.matrices) is LinearSolver.BANDED
        return [SparseLU] if is_cheap else [*_sparse_iterations(face), SparseLU]
    return [Krylov, DenseLU] if can_form(face.K) else [Krylov]


def _sparse_iterations(face: Face) -> list[type]:
    rate = _jacobi_rate(face)
    if rate <= _QUICK_RATE:
        return [Jacobi]
    if rate <= _MODERATE_RATE and face.is_symmetric:
        return [Krylov]
    for_meshes = [Multigrid] if rate <= _MESH_RATE and coarsening.is_available() else []
    return [*for_meshes, SparseKrylov if face.backend.on_host else Krylov]


def _jacobi_rate(face: Face) -> float:
    """A bound on it for every face: the largest weight of the rest of a row beside a positive diagonal."""
    K, B = face.K, face.B
    if face.is_gram or (B is not None and (B.storage is not Storage.DIAGONAL or B.groups > 1)):
        return math.inf
    xp = face.backend.xp
    least = face.first_diagonal if B is None else face.first_diagonal - abs(B.diagonal())
    return float(xp.max(xp.where(least > 0, (K.row_bounds() - face.first_diagonal) / least, math.inf)))


class DenseLU:
    """A batched LU, with the identity in the place of the rows and columns that are held."""

    def __init__(self, face: Face) -> None:
        xp = face.backend.xp
        self._face = face
        self._kept: tuple[Solve, Solve] | None = None
        self._order = n = face.shape[0]
        self._columns = None  # each member's, with the free ones first
        if face.free is not None and n >= _GATHERED_ORDER:
            most_free = max(1, int(xp.max(xp.sum(face.free, axis=-1))))
            if most_free <= _GATHERED_SHARE * n:
                self._order = most_free
                self._columns = xp.argsort(-face.free, axis=-1, stable=True)

    def __call__(self, v: Vectors, transposed: bool, rtol: float) -> Vectors:
        face = self._face
        backend = face.backend
        xp = backend.xp
        order = self._order
        columns = self._columns
        if columns is not None:
            v = xp.take_along_axis(v, columns, axis=-1)
        entries = order * (max(order, face.K.shape[0]) if face.is_gram else order)
        at_once = max(1, (_HOST_CHUNK if backend.on_host else _DEVICE_CHUNK) // entries)
        parts = []
        for start in range(0, face.members, at_once):
            stop = min(start + at_once, face.members)
            solves = self._kept or self._factor(self._formed(np.arange(start, stop)))
            self._kept = solves if face.members <= at_once else None
            parts.append(solves[transposed](v[start:stop, :, :order]))
        d = parts[0] if len(parts) == 1 else xp.concat(parts)
        if columns is None:
            return d
        # What is cut off from v is zero.
        return xp.take_along_axis(xp.concat([d, v[..., order:]], axis=-1), xp.argsort(columns, axis=-1), axis=-1)

    def _factor(self, matrices: Matrices) -> tuple[Solve, Solve]:
        return self._face.backend.factor_both_ways(matrices)

    def _formed(self, positions: Indices) -> Matrices:
        face, pick = self._face.part(positions)
        backend = face.backend
        xp = backend.xp
        free = face.free
        if free is None:
            return face.dense()
        if self._columns is None:
            matrices = face.dense()
        else:
            columns = pick(self._columns)[:, :, : self._order]
            free = xp.take_along_axis(free, columns, axis=-1)
            K = face.for_each_member(face.K)
            if face.is_gram:
                matrices = backend.gram(backend.take_rows(K.mT, columns[:, 0, :]).mT)
            else:
                n = K.shape[-1]
                first_rows = xp.arange(0, K.shape[0] * n, n, device=backend.device)[:, None, None]
                places = (first_rows + columns.mT) * n + columns
                matrices = xp.reshape(backend.take(xp.reshape(K, (-1,)), xp.reshape(places, (-1,)), 0), places.shape)
        is_free = free > 0
        return xp.where(is_free.mT & is_free, matrices, backend.eye(self._order))


class Cholesky(DenseLU):
    def _factor(self, matrices: Matrices) -> tuple[Solve, Solve]:
        solve = self._face.backend.factor_definite(matrices)
        return solve, solve


class Splitting:
    """With J = A − B diag(s) for a shared A, the iteration y ← A⁻¹(r + B diag(s) y): one product a step.

    Between bounds it is that of Peaceman and Rachford, which converges if K + Kᵀ is positive definite.
    """

    def __init__(self, face: Face, like: "Splitting | None" = None) -> None:
        self._face = face
        self._inverse, self._coupling, self._centre = like._shared if like else self._split()
        self._shared: tuple[Array, Array, Array] = self._inverse, self._coupling, self._centre
        if face.free is not None:
            self._signs = 2 * face.free - 1
        elif self._centre is not None:
            assert face.B is not None
            self._signs = self._centre - face.times(face.B, face.slopes)
        else:
            self._signs = -face.slopes

    def _split(self) -> tuple[Array, Array, Array]:
        """A⁻¹, A⁻¹B, and what a diagonal B has added to A."""
        face = self._face
        backend = face.backend
        xp = backend.xp
        n = face.shape[0]
        K = face.K.dense()
        identity = backend.eye(n)[None, :, :]

        def inverse_of(A: Matrices) -> Array:
            return backend.solve(A.mT, identity)

        if face.B is None:
            # With ω in the place of the rows and columns that are held, A = (K + ω)/2 and B = (ω − K)/2.
            omega = backend.norm(xp.reshape(K, (1, 1, -1))) * (_SHIFT_SHARE / math.sqrt(n))
            inverse = 2 * inverse_of(backend.multiply_add(K, identity, omega))
            return inverse, omega * inverse - identity, None
        if face.B.storage is not Storage.DIAGONAL:
            inverse = inverse_of(K)
            return inverse, inverse @ face.B.dense(), None
        added = face.times(face.B, face.slopes)
        centre = (xp.max(added, axis=0, keepdims=True) + xp.min(added, axis=0, keepdims=True)) / 2
        inverse = inverse_of(backend.multiply_add(K, identity, centre))
        return inverse, inverse, centre

    def __call__(self, v: Vectors, transposed: bool, rtol: float) -> Vectors:
        face = self._face
        backend = face.backend
        xp = backend.xp
        rows = xp.reshape(v, (1, -1, v.shape[-1]))
        signs = xp.reshape(xp.broadcast_to(self._signs, v.shape), rows.shape)
        # An LU for each member costs about so many steps, and serves all its vectors.
        most_steps = (face.shape[0] // 2 + 32) // v.shape[1]

        def fixed_point(h: Vectors, T: Matrices, rtol: float) -> Vectors:
            """y = h + signs · yT."""
            return _fixed_point(
                backend, lambda y: backend.multiply_add(h, signs, backend.matmul(y, T)), h, rtol, most_steps
            )

        if transposed:
            d = backend.matmul(fixed_point(rows, self._coupling, rtol), self._inverse)
        else:
            start = backend.matmul(rows, self._inverse.mT)
            d = start + backend.matmul(fixed_point(signs * start, self._coupling.mT, rtol / 2), self._coupling.mT)
        return face.cut(xp.reshape(d, v.shape))


def _fixed_point(backend: Backend, step: Solve, h: Vectors, rtol: float, most_steps: int) -> Vectors:
    """Of an affine `step` that takes 0 to h. The rate of the changes says when to look again, or to give up."""
    lengths = backend.norm(h) + backend.tiny
    y = h
    taken = 0
    change = 1.0
    needed = _FIRST_STEPS
    while taken + needed <= most_steps:
        steps = min(needed, max(_FIRST_STEPS, _STRETCH_GROWTH * taken))
        for _ in range(steps):
            previous, y = y, step(y)
        taken += steps
        before = change
        change = float(backend.xp.max(backend.norm(y - previous) / lengths))
        if not rtol < change < before:
            break
        needed = 1 + math.ceil(steps * math.log(rtol / change) / math.log(change / before))
    return y


class Jacobi:
    """For a sparse matrix whose diagonal outweighs the rest."""

    def __init__(self, face: Face) -> None:
        self._face = face
        self._steps = face.cut(1 / face.diagonal())

    def __call__(self, v: Vectors, transposed: bool, rtol: float) -> Vectors:
        face = self._face
        backend = face.backend
        h = self._steps * v
        kept = self._steps * face.first_diagonal  # what is left of y when B's part of the product is taken off

        def step(y: Vectors) -> Vectors:
            return backend.multiply_add(
                backend.multiply_add(h, kept, y), self._steps, face.first_term(y, transposed), -1
            )

        return _fixed_point(backend, step, h, rtol, _MOST_SWEEPS)


class Multigrid:
    """The forward solve's, with no bounds on the free unknowns and the others held at 0."""

    # A prepared solver's matrix keeps its hierarchies, for itself and for its transpose.
    _kept: ClassVar[WeakKeyDictionary[Operator, dict[bool, Hierarchy]]] = WeakKeyDictionary()

    def __init__(self, face: Face) -> None:
        self._face = face

    def __call__(self, v: Vectors, transposed: bool, rtol: float) -> Vectors:
        face = self._face
        backend = face.backend
        xp = backend.xp
        hierarchy = self._hierarchy(transposed and not face.is_symmetric)
        if not hierarchy.is_useful:
            return xp.zeros_like(v)
        psi: Box | Kink
        if face.B is None:
            room = xp.where(face.free > 0, math.inf, face.free)
            psi = Box(-room, room)
        else:
            slopes = face.times(face.B, face.slopes) + abs(face.B.diagonal())
            psi = Kink(slopes, slopes)
        lengths = backend.norm(v) + backend.tiny
        before = math.inf
        for d in hierarchy.iterate(v, psi, None):
            left = float(xp.max(backend.norm((face.rmatvec(d) if transposed else face.matvec(d)) - v) / lengths))
            if not rtol < left < _ROUND_GAIN * before:
                break
            before = left
        return d

    def _hierarchy(self, transposed: bool) -> Hierarchy:
        face = self._face
        kept = self._kept.setdefault(face.K, {})
        if transposed not in kept:
            matrix = face.K.to_scipy() if face.B is None else face.K.to_scipy() - abs(face.B.to_scipy())
            kept[transposed] = Hierarchy(face.backend, matrix.T.tocsr() if transposed else matrix)
        return kept[transposed]


class Krylov:
    """Conjugate gradients on a symmetric face, and else GMRES."""

    def __init__(self, face: Face) -> None:
        self._face = face

    def _most_steps(self) -> int:
        return min(_MOST_STEPS, 300 + 4 * self._face.shape[0])  # rounding delays the end that n steps would bring

    @functools.cached_property
    def _scales(self) -> Array:
        """Jacobi's, for both sides. An operator has none."""
        face = self._face
        if face.K.storage not in (Storage.DENSE, Storage.SPARSE, Storage.DEVICE_SPARSE) or face.K.groups > 1:
            return None
        xp = face.backend.xp
        diagonal = face.diagonal()
        return 1 / xp.sqrt(xp.where(diagonal > 0, diagonal, 1.0))

    def __call__(self, v: Vectors, transposed: bool, rtol: float) -> Vectors:
        face = self._face
        if not face.is_symmetric:
            return gmres.solve(face.transposed() if transposed else face, v, rtol, self._most_steps())[0]
        scales = self._scales
        if scales is None:
            return krylov.positive_definite(face.backend, face.matvec, v, rtol, self._most_steps())

        def product(y: Vectors) -> Vectors:
            return scales * face.matvec(scales * y)

        return scales * krylov.positive_definite(face.backend, product, scales * v, rtol, self._most_steps())


class SparseKrylov(Krylov):
    def _most_steps(self) -> int:
        return _STEPS_BEFORE_FACTORS


class DenseKrylov(Krylov):
    def _most_steps(self) -> int:
        return self._face.shape[0] // _ORDER_PER_STEP


class SparseLU:
    """On the host, with the members' matrices as the blocks of one."""

    def __init__(self, face: Face) -> None:
        self._face = face
        self._host = NumPyBackend(64)
        self._solves: dict[bool, Solve] = {}

    @functools.cached_property
    def _formed(self) -> tuple[Sparse | None, Mask]:
        """The matrix on the free unknowns, if it can be afforded, and which those are."""
        import scipy.sparse

        face = self._face
        get = face.backend.get
        is_free = np.ones(face.members * face.shape[0], bool) if face.free is None else get(face.free).ravel() > 0
        K = Sparse(self._host, face.K.to_scipy().astype(np.float64))
        first = K.formed_gram() if face.is_gram else K
        if first is None:
            return None, is_free

        def repeated(matrix: Array) -> Array:
            return matrix if face.members == 1 else scipy.sparse.block_diag([matrix] * face.members, format="csr")

        matrix = repeated(first.matrix)
        if face.B is not None and face.B.storage is Storage.DIAGONAL:
            matrix = matrix + scipy.sparse.diags_array(get(face.times(face.B, face.slopes)).ravel())
        elif face.B is not None:
            matrix = matrix + repeated(face.B.to_scipy()) @ scipy.sparse.diags_array(get(face.slopes).ravel())
        whole = Sparse(self._host, scipy.sparse.csr_array(matrix))
        return whole if is_free.all() else whole.principal(is_free), is_free

    def __call__(self, v: Vectors, transposed: bool, rtol: float) -> Vectors:
        backend = self._face.backend
        members, k, n = v.shape
        J, is_free = self._formed
        d = np.zeros((1, k, members * n))
        if J is not None and is_free.any():
            transposed = transposed and not self._face.is_symmetric
            if transposed not in self._solves:
                self._solves[transposed] = pseudo_inverse(J.transposed() if transposed else J, careful=False)
            rows: Array = backend.get(v).transpose(1, 0, 2).reshape(d.shape)
            d[..., is_free] = self._solves[transposed](rows[..., is_free].astype(np.float64))
        return backend.put(np.ascontiguousarray(d.reshape(k, members, n).transpose(1, 0, 2)))
