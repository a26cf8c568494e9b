"""The array libraries. torch and CuPy are named in this package alone, and imported on first use."""

from .._types import Array
from . import visitors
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
from .tracking import (
    autograd_for,
    call_unwrapped,
    copy_of,
    for_display,
    is_tracked,
    is_transforming,
    is_wrapped,
    recording,
    uncompiled,
)

__all__ = [
    "BACKENDS",
    "Array",
    "Backend",
    "NumPyBackend",
    "Products",
    "autograd_for",
    "call_unwrapped",
    "choose",
    "copy_of",
    "csr_parts",
    "devices",
    "for_display",
    "is_matrix_free",
    "is_sparse",
    "is_tracked",
    "is_transforming",
    "is_wrapped",
    "library_of",
    "process_group",
    "recording",
    "to_numpy",
    "type_name",
    "uncompiled",
    "visitors",
]
