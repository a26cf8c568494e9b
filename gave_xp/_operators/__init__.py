"""Matrices, however they are stored. They act on (g, s, length) vectors: see `gave_xp._batch`."""

from .base import Operator, Rows
from .composite import gram, shifted, side_by_side
from .dense import Dense, Diagonal
from .device_sparse import DeviceSparse
from .sparse import Sparse
from .streamed import Streamed

__all__ = [
    "Dense",
    "DeviceSparse",
    "Diagonal",
    "Operator",
    "Rows",
    "Sparse",
    "Streamed",
    "gram",
    "shifted",
    "side_by_side",
]
