"""Linear solves in the least-squares sense: directly where a factorisation is affordable, else by Krylov methods."""

from .choose import LinearSolver, dense_fits, linear_solver, pseudo_inverse, sparse_fill, suits_woodbury
from .condensed import CondensedForm, CondensedSystems, condensed_entries, leading_unknowns
from .fill import Fill
from .jacobian import Jacobian
from .quasi_definite import LDL, ordered
from .shifted import GeneralSystems, QuasiDefiniteSystems, ShiftedSolve, ShiftedSystems
from .symmetric_form import SymmetricForm, symmetric_form

__all__ = [
    "LDL",
    "CondensedForm",
    "CondensedSystems",
    "Fill",
    "GeneralSystems",
    "Jacobian",
    "LinearSolver",
    "QuasiDefiniteSystems",
    "ShiftedSolve",
    "ShiftedSystems",
    "SymmetricForm",
    "condensed_entries",
    "dense_fits",
    "leading_unknowns",
    "linear_solver",
    "ordered",
    "pseudo_inverse",
    "sparse_fill",
    "suits_woodbury",
    "symmetric_form",
]
