"""Bounds on the extreme singular values that rounding cannot turn the wrong way.

Iterative estimates are of no use here: they approach both ends of the spectrum from the inside.
"""

import math
from typing import NamedTuple

import numpy as np

from ._inputs import HostMatrix, dense

DENSE_LIMIT = 2**25  # entries that a sparse matrix may be expanded to: 256 MiB

# LAPACK's singular values are exact for a matrix within p(m, n) ε ‖M‖₂ of M, where p grows modestly. This many times
# max(m, n) is a generous p.
_ROUNDING_FACTOR = 4


class Spectrum(NamedTuple):
    """Numbers with ``least ‖v‖ ≤ ‖M v‖ ≤ greatest ‖v‖`` for every v. `least` is 0 without full column rank."""

    least: float
    greatest: float


def fits_densely(matrix: HostMatrix) -> bool:
    """Tell whether the matrix is dense already, or small enough to be made so."""
    return isinstance(matrix, np.ndarray) or math.prod(matrix.shape) <= DENSE_LIMIT


def spectrum(matrix: HostMatrix) -> Spectrum:
    """Enclose the singular values of a dense or sparse host matrix as tightly as its size allows."""
    m, n = matrix.shape
    rounding = _ROUNDING_FACTOR * max(m, n) * math.ulp(1.0)
    if fits_densely(matrix):
        values = np.linalg.svdvals(dense(matrix))
        least = values[-1]
        greatest = values[0]
    elif n * n <= DENSE_LIMIT:
        least, greatest = _from_gram_matrix(matrix, rounding)
    else:
        least, greatest = _from_absolute_sums(matrix)
    slack = rounding * float(greatest)
    if m < n:  # a wide matrix has a null vector
        least = 0.0
    return Spectrum(least=max(float(least) - slack, 0.0), greatest=float(greatest) + slack)


def _from_gram_matrix(matrix: HostMatrix, rounding: float) -> tuple[float, float]:
    """Bound the singular values by the eigenvalues of MᵀM, which is small enough to be dense."""
    unit = abs(matrix).max() or 1.0  # keeps the squares from overflowing
    scaled = matrix / unit
    gram = (scaled.T @ scaled).toarray()
    values = np.linalg.eigvalsh(gram)
    slack = rounding * np.trace(gram)  # forming MᵀM errs in proportion to ‖M‖_F²
    least = math.sqrt(max(values[0] - slack, 0.0))
    greatest = math.sqrt(values[-1] + slack)
    return unit * least, unit * greatest


def _from_absolute_sums(matrix: HostMatrix) -> tuple[float, float]:
    """Bound σ_max by √(‖M‖₁ ‖M‖∞), and σ_min by the diagonal dominance of M + Mᵀ (Johnson's bound)."""
    m, n = matrix.shape
    magnitudes = abs(matrix)
    row_sums = magnitudes.sum(axis=1)
    column_sums = magnitudes.sum(axis=0)
    greatest = math.sqrt(row_sums.max()) * math.sqrt(column_sums.max())
    if m != n:
        return 0.0, greatest
    # The sums include the diagonal, so it is counted twice to leave it once.
    least = np.min(2 * magnitudes.diagonal() - (row_sums + column_sums) / 2)
    return least, greatest
