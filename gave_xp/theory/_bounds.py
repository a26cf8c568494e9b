"""What follows from σ_min(A) > ‖B‖₂, or from ρ(|A⁻¹B|) < 1: uniqueness, and a bound on the error."""

import math

import numpy as np

from .._search.contraction import Contraction
from .._types import ArrayLike, HostArray
from ._inputs import HostMatrix, dense, host_matrices, host_vector
from ._spectrum import fits_densely, spectrum


def certify_unique(A: ArrayLike, B: ArrayLike) -> bool:
    """Check sufficient conditions for ``A x − B |x| = b`` to have no second solution, whatever b is.

    One is m ≥ n and σ_min(A) > ‖B‖₂. The other, for a square A, is that the spectral radius ρ(|A⁻¹B|) is under 1.
    Either must hold by more than rounding can explain. A square problem then has exactly one solution for every b, and
    a tall one has at most one.

    Parameters
    ----------
    A, B : array_like or sparse matrix
        As for `gave_xp.solve`, without batch dimensions.

    Returns
    -------
    bool
        True is a proof. False proves nothing: the solution may be unique all the same.
    """
    A, B = host_matrices(A, B)
    return _gap(A, B) > 0 or _contraction(A, B) is not None


def error_bound(A: ArrayLike, B: ArrayLike, b: ArrayLike, x: ArrayLike) -> float:
    """Bound the distance from `x` to the solution, ‖x − x*‖₂, by the residual r = A x − B |x| − b.

    The bound is ``‖r‖₂ / (σ_min(A) − ‖B‖₂)`` if σ_min(A) > ‖B‖₂, and else ``‖(I − |A⁻¹B|)⁻¹ |A⁻¹r|‖₂`` if
    ρ(|A⁻¹B|) < 1.

    Parameters
    ----------
    A, B, b : array_like or sparse matrix
        As for `gave_xp.solve`, without batch dimensions.
    x : array_like
        Any point, such as ``result.x``.

    Returns
    -------
    float
        The bound, enlarged to cover its own rounding, or infinity where `certify_unique` is False.

    Notes
    -----
    A finite bound does not prove that a tall problem has a solution. It always holds for the one point x* with
    ``Aᵀ(A x* − B |x*| − b) = 0``, which is the solution if there is any.
    """
    A, B = host_matrices(A, B)
    m, n = A.shape
    b = host_vector("b", b, m)
    x = host_vector("x", x, n)
    gap = _gap(A, B)
    with np.errstate(all="ignore"):
        residual, allowance = _residual(A, B, b, x)
        if gap > 0:
            return _norm(abs(residual) + allowance) / gap
        if (contraction := _contraction(A, B)) is None:
            return math.inf
        # The step from the residual's digits to float64's may underflow.
        underflow = math.ulp(0.0) * (allowance > 0)
        return _norm(contraction.distances(residual.astype(float), allowance.astype(float) + underflow))


def _gap(A: HostMatrix, B: HostMatrix) -> float:
    """Bound σ_min(A) − ‖B‖₂ from below."""
    return spectrum(A).least - spectrum(B).greatest


def _contraction(A: HostMatrix, B: HostMatrix) -> Contraction | None:
    """Prove ρ(|A⁻¹B|) < 1, if that can be done."""
    import scipy.sparse

    m, n = A.shape
    if m != n:
        return None
    with np.errstate(all="ignore"):
        if fits_densely(A):
            return Contraction.find(dense(A), dense(B))
        return Contraction.find(A, scipy.sparse.csr_array(B))


def _residual(A: HostMatrix, B: HostMatrix, b: HostArray, x: HostArray) -> tuple[HostArray, HostArray]:
    """The computed residual, and a bound on its error: near a solution it is all rounding, and can even be 0."""
    x = x.astype(np.longdouble)  # where the platform has more digits, they keep the allowance out of sight
    magnitudes = abs(A) @ abs(x) + abs(B) @ abs(x) + abs(b)
    # An entry is rounded n + 2 times, and a norm at most m times more.
    roundings = len(x) + 2 + len(b)
    return A @ x - B @ abs(x) - b, roundings * np.finfo(x.dtype).eps * magnitudes


def _norm(vector: HostArray) -> float:
    norm = float(np.hypot.reduce(vector))  # no squares, which could overflow
    return math.inf if math.isnan(norm) else norm
