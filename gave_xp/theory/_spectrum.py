"""Bounds on the extreme singular values that rounding cannot turn the wrong way.

Iterative estimates are of no use here: they approach both ends of the spectrum from the inside.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ._inputs import dense

DENSE_LIMIT = 2**25  # entries that a sparse matrix may be expanded to: 256 MiB


class Spectrum(NamedTuple):
    """Numbers with ``least ‖v‖ ≤ ‖M v‖ ≤ greatest ‖v‖`` for every v. `least` is 0 without full column rank."""

    least: float
    greatest: float


def fits_densely(matrix: Any) -> bool:
    """Tell whether the matrix is dense already, or small enough to be made so."""
    return isinstance(matrix, np.ndarray) or math.prod(matrix.shape) <= DENSE_LIMIT


def spectrum(matrix: Any) -> Spectrum:
    """Enclose the singular values of a dense or sparse host matrix as tightly as its size allows."""
    m, n = matrix.shape
    rounding = 4 * max(m, n) * math.ulp(1.0)
    if fits_densely(matrix):
        values = np.linalg.svdvals(dense(matrix))
        least, greatest = values[-1], values[0]
    elif n * n <= DENSE_LIMIT:
        least, greatest = _from_gram_matrix(matrix, rounding)
    else:
        least, greatest = _from_absolute_sums(matrix)
    slack = rounding * float(greatest)
    return Spectrum(max(float(least) - slack, 0.0) if m >= n else 0.0, float(greatest) + slack)


def _from_gram_matrix(matrix: Any, rounding: float) -> tuple[float, float]:
    unit = abs(matrix).max() or 1.0
    scaled = matrix / unit
    gram = (scaled.T @ scaled).toarray()
    values = np.linalg.eigvalsh(gram)
    slack = rounding * np.trace(gram)
    return unit * math.sqrt(max(values[0] - slack, 0.0)), unit * math.sqrt(values[-1] + slack)


def _from_absolute_sums(matrix: Any) -> tuple[float, float]:
    """Bound σ_max by √(‖M‖₁ ‖M‖∞), and σ_min by the diagonal dominance of M + Mᵀ (Johnson's bound)."""
    magnitudes = abs(matrix)
    rows, columns = magnitudes.sum(axis=1), magnitudes.sum(axis=0)
    least = np.min(2 * magnitudes.diagonal() - (rows + columns) / 2) if len(rows) == len(columns) else 0.0
    return least, math.sqrt(rows.max()) * math.sqrt(columns.max())
