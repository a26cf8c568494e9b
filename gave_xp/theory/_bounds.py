"""What follows from σ_min(A) > ‖B‖₂: uniqueness, and a bound on the error."""

import math

import numpy as np

from .._types import ArrayLike, HostArray
from ._inputs import HostMatrix, host_matrices, host_vector
from ._spectrum import spectrum


def certify_unique(A: ArrayLike, B: ArrayLike) -> bool:
    """Check a sufficient condition for ``A x − B |x| = b`` to have no second solution, whatever b is.

    The condition is m ≥ n and σ_min(A) > ‖B‖₂, by more than rounding can explain. A square problem then has exactly one
    solution for every b, and a tall one has at most one.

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
    return _gap(A, B) > 0


def error_bound(A: ArrayLike, B: ArrayLike, b: ArrayLike, x: ArrayLike) -> float:
    """Bound the distance from `x` to the solution: ``‖x − x*‖₂ ≤ ‖A x − B |x| − b‖₂ / (σ_min(A) − ‖B‖₂)``.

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
    if gap > 0:
        return _residual_bound(A, B, b, x) / gap
    return math.inf


def _gap(A: HostMatrix, B: HostMatrix) -> float:
    """Bound σ_min(A) − ‖B‖₂ from below."""
    return spectrum(A).least - spectrum(B).greatest


def _residual_bound(A: HostMatrix, B: HostMatrix, b: HostArray, x: HostArray) -> float:
    """Bound the exact residual's norm: near a solution the computed residual is all rounding, and can even be 0."""
    x = x.astype(np.longdouble)  # where the platform has more digits, they keep the allowance out of sight
    with np.errstate(all="ignore"):
        residual = A @ x - B @ abs(x) - b
        magnitudes = abs(A) @ abs(x) + abs(B) @ abs(x) + abs(b)
        # An entry is rounded n + 2 times, and the norm at most m times more.
        roundings = len(x) + 2 + len(b)
        allowance = roundings * np.finfo(x.dtype).eps * magnitudes
        norm = float(np.hypot.reduce(abs(residual) + allowance))  # no squares, which could overflow
    return math.inf if math.isnan(norm) else norm
