"""Linear solves in the least-squares sense: directly where a factorisation is affordable, else by Krylov methods."""

from .choose import LinearSolver, can_factor, dense_fits, linear_solver, pseudo_inverse, sparse_factor_flops
from .jacobian import Jacobian

__all__ = [
    "Jacobian",
    "LinearSolver",
    "can_factor",
    "dense_fits",
    "linear_solver",
    "pseudo_inverse",
    "sparse_factor_flops",
]
