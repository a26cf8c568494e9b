"""Linear solves on a face, for all members at once. Each is checked by its residual.

Vectors are (members, k, n), and zero off the face. A member that no way of solving settles is reported as such.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._backends import Backend, NumPyBackend
from .._backends.base import Solve
from .._linear import LinearSolver, coarsening, dense_fits, gmres, krylov, linear_solver, pseudo_inverse
from .._linear.masked_multigrid import Box, Kink
from .._linear.multigrid import Hierarchy
from .._operators import Sparse, Storage
from .._problems.traits import Traits
from .._types import Array, Indices, Mask, Matrices, Numbers, Vectors
from .face import Face, can_form

# By bits: the relative residual that an iteration aims at, and the one within which a solve is accepted. A
# factorisation meets the second up to a condition number of about 10³ in float32, and 10⁸ in float64.
_AIM = {32: 1e-5, 64: 1e-10}
_ACCEPTED = {32: 3e-4, 64: 1e-8}
_OTHER_NORM = 100  # how much more is accepted in a norm that the solve did not aim at

_HOST_CHUNK = 2**21  # entries of the matrices that are factorised at once: about a cache, and enough to fill a device
_DEVICE_CHUNK = 2**26
# From this order on, it pays to gather the free rows and columns, if no member has more than this share of them.
_GATHERED_ORDER = 32
_GATHERED_SHARE = 0.8

# From so many members and unknowns on, one inverse and a product for each step cost less than an LU for each member.
_SPLITTING_MEMBERS = 16
_SPLITTING_ORDER = 64
_SHIFT_SHARE = 0.6  # of the root mean square of the singular values, as for the method of Peaceman and Rachford
_FIRST_STEPS = 8  # which show the rate

_STEPS_BEFORE_FACTORS = 64  # of a Krylov method: a sparse factorisation costs some hundreds
_STEPS_BEFORE_MULTIGRID = 150  # on a device, where building a hierarchy is the host's work
_MULTIGRID_ORDER = 10_000  # on a smaller mesh, Krylov steps end about as soon
_MOST_ROUNDS = 20
# A dense LU costs a product for about every 30 of its order. From the first order on, that is enough steps to be
# worth a try. On a device the launches of those steps cost more than the LU, up to the second.
_ORDER_PER_STEP = 30
_KRYLOV_ORDER = 1000
_DEVICE_KRYLOV_ORDER = 4000
_MOST_STEPS = 50_000

Way = Callable[[Vectors, bool, float], Vectors]  # from vectors, whether J is transposed, and the residual to aim at


class Found(NamedTuple):
    d: Vectors
    is_right: Mask
    growth: Numbers  # a lower bound on ‖J⁻¹‖
    is_regular: Mask  # whether a random vector was solved for too, so that `growth` is near ‖J⁻¹‖


class FaceSolver:
    """It keeps its factors, for the next solve with the same members. The caller's data have so many `bits`."""

    def __init__(self, face: Face, bits: int, ways: list[type] | None = None) -> None:
        self.face = face
        self._bits = bits
        self._kinds = _ways_for(face) if ways is None else ways
        self._first: Way | None = None

    def part(self, positions: Indices) -> tuple["FaceSolver", Callable[[Array], Array]]:
        face, pick = self.face.part(positions)
        return self if face is self.face else self.on(face), pick

    def on(self, face: Face) -> "FaceSolver":
        """For another face of the same matrices."""
        other = FaceSolver(face, self._bits, self._kinds)
        if self._kinds[0] is _Splitting and face.members < _SPLITTING_MEMBERS:
            other._kinds = self._kinds[1:]
        elif isinstance(self._first, _Splitting):
            other._first = _Splitting(face, self._first)
        return other

    def solve(
        self, r: Vectors, transposed: bool, *, probes: bool = False, rtol: float | None = None, units: Array = None
    ) -> Found:
        """J⁻¹r or J⁻ᵀr. With `probes`, J must also be regular. With `rtol`, a rough answer is enough.

        An iteration's residual must also be small when it is weighted by `units`.
        """
        face = self.face
        self._first = self._first or self._kinds[0](face)
        found = self._solve_by(self._first, r, transposed, probes, rtol, units)
        left = np.flatnonzero(~found.is_right)
        if left.size == 0 or len(self._kinds) == 1:
            return found
        if left.size == face.members:
            self._kinds, self._first = self._kinds[1:], None
            return self.solve(r, transposed, probes=probes, rtol=rtol, units=units)
        part, pick = face.part(left)
        rest = FaceSolver(part, self._bits, self._kinds[1:])
        more = rest.solve(pick(r), transposed, probes=probes, rtol=rtol, units=pick(units))
        whole: Array
        for whole, values in zip(found, more, strict=True):
            whole[left] = values
        return found

    def _solve_by(
        self, way: Way, r: Vectors, transposed: bool, probes: bool, rtol: float | None, units: Array
    ) -> Found:
        face = self.face
        backend = face.backend
        xp = backend.xp
        is_direct = isinstance(way, _DenseLU | _SparseLU | _Multigrid)
        bits = backend.bits if is_direct else self._bits
        accepted = _ACCEPTED[bits] if rtol is None else 2 * rtol
        # A factorisation of a singular matrix can solve for r, but not with the least norm.
        probes = probes or (is_direct and rtol is None)

        size = backend.max_abs(r) + backend.tiny  # so that no norm overflows
        v = r / size
        if probes:
            probe = face.cut(xp.broadcast_to(backend.probe((1, 1, face.shape[0])), (face.members, 1, face.shape[0])))
            v = xp.concat([v, probe], axis=1)
        d = way(v, transposed, rtol or _AIM[bits])
        miss = (face.rmatvec(d) if transposed else face.matvec(d)) - v
        measured = [miss, v, d] if probes or units is None else [miss, v, d, miss * units, v * units]
        norms = backend.get(backend.norm(xp.stack(measured)))[..., 0].astype(np.float64)

        misses, lengths, answers = norms[:3]
        growth = (answers / np.where(lengths > 0, lengths, 1)).max(axis=1)
        is_right = (misses <= accepted * lengths) & (np.isfinite(answers) & ((answers > 0) | (lengths == 0)))
        if probes:  # then the error itself is bounded
            is_right &= growth[:, None] * misses <= _OTHER_NORM * accepted * answers
        elif units is not None:
            is_right &= norms[3] <= _OTHER_NORM * accepted * norms[4]
        d = d[:, : r.shape[1], :] if probes else d
        return Found(d * size, is_right.all(axis=1), growth, np.full(face.members, probes))


def _ways_for(face: Face) -> list[type]:
    """The quickest first."""
    storages = {M.storage for M in face.stored if M.entries} - {Storage.DIAGONAL}
    n = face.shape[0]
    if Storage.DENSE in storages and face.has_entries and dense_fits(face.backend, face.K.shape):
        is_shared = storages == {Storage.DENSE} and all(M.groups == 1 for M in face.matrices) and not face.is_gram
        if is_shared and face.members >= _SPLITTING_MEMBERS and n >= _SPLITTING_ORDER:
            return [_Splitting, _DenseLU]
        is_large = n >= (_KRYLOV_ORDER if face.backend.on_host else _DEVICE_KRYLOV_ORDER)
        return [_DenseKrylov, _DenseLU] if face.free is None and is_large else [_DenseLU]
    if storages <= {Storage.SPARSE, Storage.DEVICE_SPARSE} and not isinstance(face.K, Face):
        if n < _KRYLOV_ORDER or linear_solver(*face.matrices) is LinearSolver.BANDED:
            return [_SparseLU]
        if face.backend.on_host:
            return [_SparseKrylov, _SparseLU]
        first = [_SparseKrylov, _Multigrid] if n >= _MULTIGRID_ORDER and not face.is_gram else []
        return [*first, _Krylov, _SparseLU]
    return [_Krylov, _DenseLU] if can_form(face.K) else [_Krylov]


class _DenseLU:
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
            solves = self._kept or backend.factor_both_ways(self._formed(np.arange(start, stop)))
            self._kept = solves if face.members <= at_once else None
            parts.append(solves[transposed](v[start:stop, :, :order]))
        d = parts[0] if len(parts) == 1 else xp.concat(parts)
        if columns is None:
            return d
        # What is cut off from v is zero.
        return xp.take_along_axis(xp.concat([d, v[..., order:]], axis=-1), xp.argsort(columns, axis=-1), axis=-1)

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
                matrices = K[xp.arange(K.shape[0], device=backend.device)[:, None, None], columns.mT, columns]
        is_free = free > 0
        return xp.where(is_free.mT & is_free, matrices, backend.eye(self._order))


class _Splitting:
    """With J = A − B diag(s) for a shared A, the iteration y ← A⁻¹(r + B diag(s) y): one product a step.

    Between bounds it is that of Peaceman and Rachford, which converges if K + Kᵀ is positive definite.
    """

    def __init__(self, face: Face, like: "_Splitting | None" = None) -> None:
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
        if transposed:
            d = backend.matmul(_fixed_point(backend, rows, signs, self._coupling, rtol, most_steps), self._inverse)
        else:
            start = backend.matmul(rows, self._inverse.mT)
            y = _fixed_point(backend, signs * start, signs, self._coupling.mT, rtol / 2, most_steps)
            d = start + backend.matmul(y, self._coupling.mT)
        return face.cut(xp.reshape(d, v.shape))


def _fixed_point(backend: Backend, h: Vectors, signs: Vectors, T: Matrices, rtol: float, most_steps: int) -> Vectors:
    """y = h + signs · yT. The change in a step is the residual, and its rate says when to look again or to give up."""
    lengths = backend.norm(h) + backend.tiny
    y = h
    taken = 0
    residual = 1.0
    steps = _FIRST_STEPS
    while taken + steps <= most_steps:
        for _ in range(steps):
            previous = y
            y = backend.multiply_add(h, signs, backend.matmul(y, T))
        taken += steps
        before = residual
        residual = float(backend.xp.max(backend.norm(y - previous) / lengths))
        if not rtol < residual < before:
            break
        steps = 1 + math.ceil(steps * math.log(rtol / residual) / math.log(residual / before))
    return y


class _Krylov:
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
        diagonal = face.K.lengths(0) ** 2 if face.is_gram else face.K.diagonal()
        if face.B is not None:
            diagonal = diagonal + face.times(face.B, face.slopes)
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


class _SparseKrylov(_Krylov):
    def _most_steps(self) -> int:
        return _STEPS_BEFORE_FACTORS if self._face.backend.on_host else _STEPS_BEFORE_MULTIGRID


class _DenseKrylov(_Krylov):
    def _most_steps(self) -> int:
        return self._face.shape[0] // _ORDER_PER_STEP


class _Multigrid:
    """For a mesh on a device. An unknown that is held gets 0 for both bounds. Any other matrix gets zeros."""

    def __init__(self, face: Face) -> None:
        self._face = face
        self._hierarchies: dict[bool, Hierarchy] = {}

    def __call__(self, v: Vectors, transposed: bool, rtol: float) -> Vectors:
        import scipy.sparse

        face = self._face
        backend = face.backend
        xp = backend.xp
        d = xp.zeros_like(v)
        traits = Traits(face.K, face.B or face.K)
        is_plain = face.B is None or (traits.has_diagonal_second and face.free is None)
        if not (is_plain and traits.is_dominant_as_given and coarsening.is_available()):
            return d
        added = backend.full((1, 1, face.shape[0]), 0) if face.B is None else face.times(face.B, face.slopes)
        least = xp.min(added, axis=0, keepdims=True)
        if not bool(xp.all(traits.survey.diagonal + least > 0)):
            return d
        transposed = transposed and not face.is_symmetric
        if transposed not in self._hierarchies:
            matrix = face.K.to_scipy() + scipy.sparse.diags_array(backend.get(least)[0, 0])
            self._hierarchies[transposed] = Hierarchy(backend, matrix.T.tocsr() if transposed else matrix)
        if not self._hierarchies[transposed].is_useful:
            return d

        psi: Box | Kink = Kink(added - least, added - least)
        if face.free is not None:
            reach = xp.where(face.free > 0, math.inf, xp.zeros_like(face.free))
            psi = Box(-reach, reach)
        previous = math.inf
        for d in itertools.islice(self._hierarchies[transposed].iterate(v, psi, xp.zeros_like(v)), _MOST_ROUNDS):
            miss = (face.rmatvec(d) if transposed else face.matvec(d)) - v
            residual = float(xp.max(backend.norm(miss) / (backend.norm(v) + backend.tiny)))
            if not rtol < residual < previous:
                break
            previous = residual
        return d


class _SparseLU:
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
