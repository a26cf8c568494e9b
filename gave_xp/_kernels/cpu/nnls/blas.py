"""The products that the least-squares kernels need, on arrays in C order, which BLAS sees as their transposes."""

import numpy as np

from ...._types import HostArray
from ..intrinsics import LANES, load, magnitudes, span, spread, store, total
from ..intrinsics import by_address as at
from ..jit import inner, pasted
from ..lapack import blas, lapack

PLAIN = np.uint8(ord("N"))
TRANSPOSED = np.uint8(ord("T"))
_LOWER = np.uint8(ord("L"))

_dgemm = blas("dgemm", 13)
_dgemv = blas("dgemv", 11)
_dsyrk = blas("dsyrk", 10)
_dtrsv = blas("dtrsv", 8)
_dpotrf = lapack("dpotrf", 5)


@inner
def add_product(
    form: np.uint8, L: HostArray, vectors: HostArray, keep: float, out: HostArray, count: int, stride: int
) -> None:
    """out = keep·out + Lᵀ·vector if `form` is PLAIN, or keep·out + L·vector if it is TRANSPOSED.

    There are `count` vectors and as many results, each `stride` entries after the last.
    """
    m, n = L.shape
    if count == 1:
        _dgemv(at(form), at(n), at(m), at(1.0), at(L), at(n), at(vectors), at(1), at(keep), at(out), at(1))
        return
    length, depth = (n, m) if form == PLAIN else (m, n)
    _dgemm(
        at(form), at(PLAIN), at(length), at(count), at(depth), at(1.0), at(L), at(n),
        at(vectors), at(stride), at(keep), at(out), at(stride),
    )  # fmt: skip


@pasted
def upper_gram(L: HostArray, G: HostArray) -> None:
    """Write the upper triangle of LᵀL to G."""
    m, n = L.shape
    _dsyrk(at(_LOWER), at(PLAIN), at(n), at(m), at(1.0), at(L), at(n), at(0.0), at(G), at(G.shape[1]))


@inner
def lapack_factor(R: HostArray, order: int) -> bool:
    """Overwrite a matrix's upper triangle with its Cholesky factor. False if it is not positive definite."""
    _dpotrf(at(_LOWER), at(order), at(R), at(R.shape[1]), at(0))
    is_definite = True
    for a in span(order):
        is_definite &= R[a, a] > 0  # LAPACK leaves the bad pivot in place
    return is_definite


@inner
def lapack_solve(R: HostArray, order: int, rhs: HostArray) -> None:
    """Overwrite `rhs` with (RᵀR)⁻¹ rhs."""
    _dtrsv(at(_LOWER), at(PLAIN), at(PLAIN), at(order), at(R), at(R.shape[1]), at(rhs), at(1))
    _dtrsv(at(_LOWER), at(TRANSPOSED), at(PLAIN), at(order), at(R), at(R.shape[1]), at(rhs), at(1))


# The vectors below are padded with zeros to whole cache lines, so that short ones have no scalar tail.


@inner
def dot(u: HostArray, v: HostArray) -> float:
    sums = spread(0.0, u)
    for i in span(0, len(u), LANES):
        sums = sums + load(u, i, u) * load(v, i, u)
    return total(sums)


@inner
def dots(rows: HostArray, v: HostArray, out: HostArray) -> None:
    """Each row's product with v, four at a time, since one sum alone would wait for each of its additions."""
    last = len(rows) - 1
    for j0 in span(0, len(rows), 4):
        j1, j2, j3 = min(j0 + 1, last), min(j0 + 2, last), min(j0 + 3, last)
        sums0 = sums1 = sums2 = sums3 = spread(0.0, v)
        for i in span(0, len(v), LANES):
            line = load(v, i, v)
            sums0 = sums0 + load(rows, (j0, i), v) * line
            sums1 = sums1 + load(rows, (j1, i), v) * line
            sums2 = sums2 + load(rows, (j2, i), v) * line
            sums3 = sums3 + load(rows, (j3, i), v) * line
        out[j0], out[j1], out[j2], out[j3] = total(sums0), total(sums1), total(sums2), total(sums3)


@inner
def absolute_dot(u: HostArray, v: HostArray) -> float:
    """|u|ᵀ|v|, to which the rounding error of uᵀv is proportional."""
    sums = spread(0.0, u)
    for i in span(0, len(u), LANES):
        sums = sums + magnitudes(load(u, i, u) * load(v, i, u))
    return total(sums)


@inner
def add_multiple(multiple: float, u: HostArray, out: HostArray) -> None:
    for i in span(0, len(u), LANES):
        store(out, i, load(out, i, u) + spread(multiple, u) * load(u, i, u))
