"""Linear solves in the least-squares sense: directly where a factorisation is affordable, else by Krylov methods."""

from .inverse import dense_bytes, fits, pseudo_inverse
from .pencil import Pencil

__all__ = ["Pencil", "dense_bytes", "fits", "pseudo_inverse"]
