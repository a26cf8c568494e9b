"""The products that the least-squares kernels need, on arrays in C order, which BLAS sees as their transposes."""

from typing import Any

import numpy as np

from .addresses import by_address as at
from .intrinsics import load, magnitudes, spread, store, total
from .jit import inner
from .lapack import blas, lapack
from .threads import LINE

LANES = LINE // 8
PLAIN = np.uint8(ord("N"))
TRANSPOSED = np.uint8(ord("T"))
_LOWER = np.uint8(ord("L"))

_dgemm = blas("dgemm", 13)
_dgemv = blas("dgemv", 11)
_dsyrk = blas("dsyrk", 10)
_dtrsv = blas("dtrsv", 8)
_dpotrf = lapack("dpotrf", 5)


@inner
def add_product(form: Any, L: Any, vectors: Any, keep: float, out: Any) -> None:
    """out = keep·out + vectors·L if `form` is PLAIN, or keep·out + vectors·Lᵀ if it is TRANSPOSED.

    The vectors are rows. Rows that meet L's first axis may be longer than it.
    """
    m, n = L.shape
    count = len(vectors)
    if count == 1:
        _dgemv(at(form), at(n), at(m), at(1.0), at(L), at(n), at(vectors), at(1), at(keep), at(out), at(1))
        return
    length, depth = (n, m) if form == PLAIN else (m, n)
    _dgemm(
        at(form), at(PLAIN), at(length), at(count), at(depth), at(1.0), at(L), at(n),
        at(vectors), at(vectors.shape[1]), at(keep), at(out), at(out.shape[1]),
    )  # fmt: skip


@inner
def upper_gram(L: Any, G: Any) -> None:
    """Write the upper triangle of LᵀL to G."""
    m, n = L.shape
    _dsyrk(at(_LOWER), at(PLAIN), at(n), at(m), at(1.0), at(L), at(n), at(0.0), at(G), at(G.shape[1]))


@inner
def lapack_factor(R: Any, order: int) -> None:
    """Overwrite a matrix's upper triangle with its Cholesky factor. A failure leaves a diagonal entry that is ≤ 0."""
    _dpotrf(at(_LOWER), at(order), at(R), at(R.shape[1]), at(0))


@inner
def lapack_solve(R: Any, order: int, rhs: Any) -> None:
    """Overwrite `rhs` with (RᵀR)⁻¹ rhs."""
    _dtrsv(at(_LOWER), at(PLAIN), at(PLAIN), at(order), at(R), at(R.shape[1]), at(rhs), at(1))
    _dtrsv(at(_LOWER), at(TRANSPOSED), at(PLAIN), at(order), at(R), at(R.shape[1]), at(rhs), at(1))


# The vectors below are padded with zeros to whole lines, so that short ones have no scalar tail.


@inner
def dot(u: Any, v: Any) -> float:
    sums = spread(0.0, u)
    i = 0
    while i < len(u):
        sums = sums + load(u, i, u) * load(v, i, u)
        i += LANES
    return total(sums)


@inner
def absolute_dot(u: Any, v: Any) -> float:
    """|u|ᵀ|v|, to which the rounding error of uᵀv is proportional."""
    sums = spread(0.0, u)
    i = 0
    while i < len(u):
        sums = sums + magnitudes(load(u, i, u) * load(v, i, u))
        i += LANES
    return total(sums)


@inner
def add_multiple(multiple: float, u: Any, out: Any) -> None:
    i = 0
    while i < len(u):
        store(out, i, load(out, i, u) + spread(multiple, u) * load(u, i, u))
        i += LANES
