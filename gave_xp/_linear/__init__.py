"""Linear solves in the least-squares sense: directly where a factorisation is affordable, else by Krylov methods."""

from .inverse import dense_bytes, fits, pseudo_inverse
from .jacobian import Jacobian

__all__ = ["Jacobian", "dense_bytes", "fits", "pseudo_inverse"]
