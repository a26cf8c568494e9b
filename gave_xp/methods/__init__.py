"""The methods. Each is a frozen dataclass of options, to pass as ``method=``; each name is a preset of one."""

from ._accelerated import Accelerated
from ._auto import Auto
from ._enumerate import Enumerate
from ._jacobi import Jacobi
from ._map import MAP
from ._multigrid import Multigrid
from ._newton import Newton
from ._newton_cg import NewtonCG
from ._peaceman_rachford import PeacemanRachford
from ._picard import Picard
from ._pivoting import Pivoting
from ._psor import PSOR
from ._rim import RIM
from ._sla import SLA
from ._smoothing import SmoothingNewton

__all__ = [
    "MAP",
    "PSOR",
    "RIM",
    "SLA",
    "Accelerated",
    "Auto",
    "Enumerate",
    "Jacobi",
    "Multigrid",
    "Newton",
    "NewtonCG",
    "PeacemanRachford",
    "Picard",
    "Pivoting",
    "SmoothingNewton",
]
