"""Matrices, however they are stored. They act on (g, s, length) vectors: see `gave_xp._batch`."""

from .base import Operator, Rows, Storage
from .composite import gram, gram_bounds, shifted, side_by_side, with_columns_mapped
from .dense import Dense, spectral_norm_squared
from .device_sparse import DeviceSparse
from .diagonal import Diagonal
from .fingerprint import Fingerprint
from .matrix_free import MatrixFree
from .power import dominant_eigenvalue
from .sparse import Sparse
from .streamed import Streamed

__all__ = [
    "Dense",
    "DeviceSparse",
    "Diagonal",
    "Fingerprint",
    "MatrixFree",
    "Operator",
    "Rows",
    "Sparse",
    "Storage",
    "Streamed",
    "dominant_eigenvalue",
    "gram",
    "gram_bounds",
    "shifted",
    "side_by_side",
    "spectral_norm_squared",
    "with_columns_mapped",
]
