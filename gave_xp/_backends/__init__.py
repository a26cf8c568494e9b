"""The array libraries. torch and CuPy are named in this package alone, and imported on first use."""

from .._types import Array
from .base import Backend
from .choice import (
    BACKENDS,
    choose,
    csr_parts,
    devices,
    is_sparse,
    library_of,
    process_group,
    to_numpy,
    type_name,
)
from .host import NumPyBackend
from .products import Products, is_matrix_free
from .tracking import autograd_for, copy_of, is_tracked

__all__ = [
    "BACKENDS",
    "Array",
    "Backend",
    "NumPyBackend",
    "Products",
    "autograd_for",
    "choose",
    "copy_of",
    "csr_parts",
    "devices",
    "is_matrix_free",
    "is_sparse",
    "is_tracked",
    "library_of",
    "process_group",
    "to_numpy",
    "type_name",
]
