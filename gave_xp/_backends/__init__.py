"""The array libraries. torch and CuPy are named in this package alone, and imported on first use."""

from .base import Array, Backend
from .choice import (
    BACKENDS,
    autograd_for,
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

__all__ = [
    "BACKENDS",
    "Array",
    "Backend",
    "NumPyBackend",
    "autograd_for",
    "choose",
    "csr_parts",
    "devices",
    "is_sparse",
    "library_of",
    "process_group",
    "to_numpy",
    "type_name",
]
