"""The optimality conditions of a quadratic program, as an LCP.

Its unknowns are x and a multiplier for each row of C = [G; G₂; A], and its matrix is [[P, Cᵀ], [−C, 0]]. A row's
multiplier is positive at `h` and negative at `h_lower`. G₂ repeats the *ranged* rows, which have two different limits:
the first copy then answers for `h` and the second for `h_lower`. A limit that is absent fixes its multiplier at 0.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from .._backends import Backend, csr_parts, for_display, is_sparse, is_transforming, library_of, to_numpy, type_name
from .._types import Array, HostArray, Indices
from .inputs import to_dense
from .loading import move

# Far above the rounding of a product that formed P, even in float32, and far below what a missing triangle leaves.
_ASYMMETRY = 1e-4
_LOPSIDED = (
    "P is not symmetric. One triangle is not enough: pass the whole matrix, which for a triangle T is "
    "T + T.T − diag(T); or, if xᵀPx/2 is meant as it stands, pass (P + P.T) / 2"
)
_SMALL_ORDER = 100  # up to which a dense matrix is put together sooner than SciPy builds a sparse one
_MOST_PADDING = 30  # the entries of a dense matrix for each one given; a sparse one has 2 to 4, at half as much again
_LARGEST = {name: float(np.finfo(name).max) for name in ("float16", "float32", "float64")}


class Arrays(NamedTuple):
    """Makes the arrays of one call on its backend, as part of the caller's graph if there is one."""

    given: Backend
    autograd: Any = None

    @classmethod
    def traced(cls, given: Backend) -> "Arrays":
        """For a call that JAX traces."""
        from .._backends.jax_graph import Graph

        graph = Graph(given)
        return cls(graph.backend, graph)

    @property
    def is_traced(self) -> bool:
        return hasattr(self.autograd, "unless")

    @property
    def hides_values(self) -> bool:
        return self.is_traced or is_transforming()

    def dense(self, value: Any) -> Array:
        value = to_dense(value)
        return self.autograd.tensor(value) if self.autograd else move(self.given, value)

    def limit(self, value: Any, sign: int) -> Array:
        """With infinity for the largest number of its own type, and for all entries if it is None."""
        if value is None:
            return self.given.full((), sign * math.inf)
        largest = min(_LARGEST.get(type_name(value.dtype), math.inf), self.given.huge)
        with np.errstate(over="ignore"):
            limit = self.dense(value)
        return self.given.xp.where(limit >= largest if sign > 0 else limit <= -largest, sign * math.inf, limit)

    def join(self, parts: list[Array], axis: int, rank: int) -> Array:
        """Concatenate arrays of this rank, whose batches are first broadcast."""
        xp = self.given.xp
        if len(parts) == 1:
            return parts[0]
        if any(part.ndim > rank for part in parts):
            batch = np.broadcast_shapes(*(tuple(part.shape[:-rank]) for part in parts))
            parts = [xp.broadcast_to(part, (*batch, *part.shape[-rank:])) for part in parts]
        return xp.concat(parts, axis=axis)

    def vector(self, value: Array, length: int) -> Array:
        """A number stands for all entries."""
        if value.shape[-1:] == (length,):
            return value
        return self.given.xp.broadcast_to(value, (*value.shape[:-1], length))

    def take(self, array: Array, index: Indices, axis: int = -1) -> Array:
        return self.given.take(array, self.given.put(index), array.ndim + axis)


class Matrices(NamedTuple):
    """As the caller gave them. One that is absent is None."""

    P: Any
    G: Any
    A: Any


class Sizes(NamedTuple):
    unknowns: int
    inequalities: int
    equations: int


# The matrix


def is_dense(matrices: Matrices, order: int) -> bool:
    """The matrix is so if it is small, if there is a batch of them, or if dense blocks fill a fair share of it."""
    if order <= _SMALL_ORDER:
        return True
    dense = [block for block in matrices if block is not None and not is_sparse(block)]
    filled = sum(math.prod(block.shape) for block in dense)
    return order**2 <= _MOST_PADDING * filled or any(block.ndim > 2 for block in dense)


def matrix(arrays: Arrays, matrices: Matrices, sizes: Sizes, ranged: Indices) -> Any:
    if arrays.is_traced or is_dense(matrices, sum(sizes) + ranged.size):
        return _dense_matrix(arrays, matrices, sizes, ranged)
    return _sparse_matrix(arrays, matrices, sizes, ranged)


def _dense_matrix(arrays: Arrays, matrices: Matrices, sizes: Sizes, ranged: Indices) -> Array:
    given = arrays.given
    n = sizes.unknowns
    P, G, A = (block if block is None else arrays.dense(block) for block in matrices)
    P = given.full((n, n), 0) if P is None else _symmetric_part(arrays, P)
    rows = [block for block in (G, arrays.take(G, ranged, -2) if ranged.size else None, A) if block is not None]
    if not rows:
        return P
    C = arrays.join(rows, -2, 2)
    corner = given.xp.broadcast_to(given.full((), 0), (C.shape[-2], C.shape[-2]))
    return arrays.join([arrays.join([P, C.mT], -1, 2), arrays.join([-C, corner], -1, 2)], -2, 2)


def _symmetric_part(arrays: Arrays, P: Array) -> Array:
    if 0 in P.shape:
        return P
    xp = arrays.given.xp
    with np.errstate(all="ignore"):
        half = P / 2
        symmetric = half + half.mT
        share = xp.max(abs(P - symmetric), axis=(-2, -1)) / (xp.max(abs(P), axis=(-2, -1)) + arrays.given.tiny)
        if arrays.is_traced:
            return symmetric + arrays.autograd.unless(share > _ASYMMETRY, ValueError(_LOPSIDED))[..., None, None]
        check_asymmetry(for_display(share).max(initial=0))
        return symmetric


def check_asymmetry(share: float) -> None:
    """`share` is how far P is from its symmetric part, over its largest entry."""
    if share > _ASYMMETRY:
        raise ValueError(_LOPSIDED)


class _Entries(NamedTuple):
    values: Array
    rows: Indices
    columns: Indices


def _sparse_matrix(arrays: Arrays, matrices: Matrices, sizes: Sizes, ranged: Indices) -> Any:
    """In SciPy's format, unless derivatives are to pass through it."""
    import scipy.sparse

    n, m, _ = sizes
    order = sum(sizes) + ranged.size
    autograd = arrays.autograd
    if autograd and not any(map(autograd.is_tracked, matrices)):
        autograd = None
    P, G, A = (_entries(arrays.given, autograd, block) for block in matrices)

    constraints = [G._replace(rows=G.rows + n), A._replace(rows=A.rows + (n + m + ranged.size))]
    if ranged.size:
        place = np.full(m, -1)
        place[ranged] = np.arange(ranged.size)
        chosen = np.flatnonzero(place[G.rows] >= 0)
        constraints.append(_Entries(G.values[chosen], place[G.rows[chosen]] + (n + m), G.columns[chosen]))
    parts = [P]
    if matrices.P is not None and (not _is_symmetric(matrices.P, P, n) or autograd):
        parts = [P._replace(values=P.values / 2), _Entries(P.values / 2, P.columns, P.rows)]
    for values, rows, columns in constraints:
        parts += [_Entries(values, columns, rows), _Entries(-values, rows, columns)]

    values = [part.values for part in parts]
    places = np.concatenate([part.rows for part in parts]), np.concatenate([part.columns for part in parts])
    if autograd:
        return autograd.sparse(arrays.given.xp.concat(values), np.stack(places), (order, order))
    return scipy.sparse.coo_array((np.concatenate(values), places), shape=(order, order)).tocsr()


def _entries(given: Backend, autograd: Any, block: Any) -> _Entries:
    """The values are on the host, unless there is an `autograd`."""
    if block is None:
        return _Entries(given.full((0,), 0) if autograd else np.zeros(0, given.host_dtype), *np.zeros((2, 0), np.int32))
    if autograd and is_sparse(block):
        factor = autograd.matrix(block)
        return _Entries(factor.values, for_display(factor.rows), for_display(factor.columns))
    if autograd:  # a zero has a derivative too
        is_kept = np.ones(block.shape, bool) if autograd.is_tracked(block) else for_display(block) != 0
        rows, columns = np.nonzero(is_kept)
        return _Entries(autograd.tensor(block)[rows, columns], rows, columns)
    if not is_sparse(block):
        host = to_numpy(block)
        rows, columns = np.nonzero(host)
        return _Entries(host[rows, columns].astype(given.host_dtype), rows, columns)
    is_by_columns = library_of(block) == "numpy" and block.format == "csc"
    parts = (block.data, block.indices, block.indptr) if is_by_columns else csr_parts(block)
    values, minor, pointers = map(to_numpy, parts)
    major = np.arange(pointers.size - 1, dtype=minor.dtype).repeat(pointers[1:] - pointers[:-1])
    values = values[: major.size].astype(given.host_dtype, copy=False)
    return (
        _Entries(values, minor[: major.size], major) if is_by_columns else _Entries(values, major, minor[: major.size])
    )


def _is_symmetric(P: Any, entries: _Entries, n: int) -> bool:
    """Whether a sparse P is exactly so. It raises if P is not even nearly so."""
    import scipy.sparse

    if (entries.rows == entries.columns).all():
        return True
    if not (library_of(P) == "numpy" and getattr(P, "format", None) in ("csr", "csc") and P.dtype.kind == "f"):
        P = scipy.sparse.csr_array((for_display(entries.values), entries[1:]), shape=(n, n))
    mirror = P.tocsr() if P.format == "csc" else P.tocsc()
    if all(np.array_equal(getattr(P, part), getattr(mirror, part)) for part in ("indptr", "indices", "data")):
        return True
    if difference := abs(P - P.T).max():
        check_asymmetry(float(difference) / 2 / float(abs(P.copy()).max()))
    return False


# The vectors


class Vectors(NamedTuple):
    """A program's, on its backend. A limit that is absent is infinite."""

    q: Array
    h: Array
    h_lower: Array | None
    b: Array
    lb: Array
    ub: Array

    @classmethod
    def of(cls, arrays: Arrays, sizes: Sizes, named: dict[str, Any]) -> "Vectors":
        n, m, p = sizes
        q, b = (arrays.dense(named[name]) if name in named else arrays.given.full((), 0) for name in ("q", "b"))

        def limit(name: str, sign: int, length: int) -> Array:
            return arrays.vector(arrays.limit(named.get(name), sign), length)

        h_lower = limit("h_lower", -1, m) if "h_lower" in named else None
        return cls(
            arrays.vector(q, n), limit("h", 1, m), h_lower, arrays.vector(b, p), limit("lb", -1, n), limit("ub", 1, n)
        )

    def ranged(self, arrays: Arrays) -> HostArray:
        """For each row of G, whether it has two different limits in any member."""
        m = self.h.shape[-1]
        if self.h_lower is None or arrays.hides_values:
            return np.full(m, self.h_lower is not None)
        xp = arrays.given.xp
        is_ranged = (self.h != math.inf) & (self.h_lower != -math.inf) & (self.h != self.h_lower)
        return to_numpy(xp.any(is_ranged, axis=tuple(range(is_ranged.ndim - 1))) if is_ranged.ndim > 1 else is_ranged)

    def posed(self, arrays: Arrays, ranged: Indices) -> tuple[Array, Array, Array]:
        """The LCP's q and bounds. A NaN in a limit goes on to that q, where it is noticed."""
        given = arrays.given
        xp = given.xp
        where = xp.where
        h, h_lower = self.h, self.h_lower
        zero = given.full((), 0)
        infinity = given.full((), math.inf)
        has_upper = h != math.inf
        if h_lower is None and ranged.size:
            h_lower = -infinity
        if h_lower is None:
            rows = [(where(has_upper, h, zero), zero, where(has_upper, infinity, zero))]
        else:
            has_lower = h_lower != -math.inf
            is_equation = h == h_lower
            is_ranged = has_upper & has_lower & ~is_equation
            at_lower = where(has_lower, h_lower, zero)
            at_upper = where(has_upper, h, at_lower)
            limit = where(is_equation, at_upper / 2 + at_lower / 2, at_upper)  # each gets half of the derivative
            rows = [(limit, where(has_lower & ~is_ranged, -infinity, zero), where(has_upper, infinity, zero))]
            if ranged.size:
                second = (where(is_ranged, value, zero) for value in (h_lower, -infinity))
                rows.append((*(arrays.take(value, ranged) for value in second), zero))
        blocks = [(self.q, self.lb, self.ub), *rows, (self.b, -infinity, infinity)]
        blocks = blocks[:1] + [block for block in blocks[1:] if block[0].shape[-1]]
        q, lower, upper = (
            arrays.join([arrays.vector(block[k], block[0].shape[-1]) for block in blocks], -1, 1) for k in range(3)
        )
        return q, lower, upper


def start(arrays: Arrays, sizes: Sizes, ranged: Indices, x: Any, z: Any, y: Any) -> Array:
    """The LCP's x0. Its bounds leave each copy of a ranged row the part of z that has the right sign."""
    x, z, y = (
        arrays.given.full((length,), 0) if value is None else arrays.dense(value)
        for value, length in zip((x, z, y), sizes, strict=True)
    )
    return arrays.join([x, z, *([arrays.take(z, ranged)] if ranged.size else []), y], -1, 1)


def parts(arrays: Arrays, sizes: Sizes, ranged: Indices, unknowns: Array) -> tuple[Array, Array, Array]:
    """x, z and y from the LCP's unknowns."""
    n, m, _ = sizes
    end = n + m + ranged.size
    z = unknowns[..., n : n + m] if m else unknowns[..., :0]
    if ranged.size:
        source = np.zeros(m, np.int64)
        source[ranged] = np.arange(n + m, end)
        z = z + arrays.given.xp.where(arrays.given.put(source > 0), arrays.take(unknowns, source), 0.0)
    return unknowns[..., :n], z, unknowns[..., end:] if sizes.equations else unknowns[..., :0]
