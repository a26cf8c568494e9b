"""Linear solves in the least-squares sense: directly where a factorisation is affordable, else by Krylov methods."""

from .choose import LinearSolver, dense_fits, linear_solver, pseudo_inverse, sparse_fill, suits_woodbury
from .fill import Fill
from .jacobian import Jacobian
from .normal_equations import NormalForm, NormalSystems, normal_entries, unknowns_of
from .quasi_definite import LDL, ordered
from .shifted import GeneralSystems, QuasiDefiniteSystems, ShiftedSolve, ShiftedSystems
from .symmetric_form import SymmetricForm, symmetric_form

__all__ = [
    "LDL",
    "Fill",
    "GeneralSystems",
    "Jacobian",
    "LinearSolver",
    "NormalForm",
    "NormalSystems",
    "QuasiDefiniteSystems",
    "ShiftedSolve",
    "ShiftedSystems",
    "SymmetricForm",
    "dense_fits",
    "linear_solver",
    "normal_entries",
    "ordered",
    "pseudo_inverse",
    "sparse_fill",
    "suits_woodbury",
    "symmetric_form",
    "unknowns_of",
]
