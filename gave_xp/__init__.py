"""Solve generalized absolute value equations, Ax − B|x| = b, and the problems that reduce to them."""

import importlib
from typing import TYPE_CHECKING, Any

from . import methods
from ._api.equation import Solver, solve
from ._api.lcp import LCPSolver, solve_lcp
from ._api.program import QPSolver, solve_qp
from ._api.regression import NNLSSolver, asymmetric_ridge, nnls
from ._result import ConvergenceWarning, LCPResult, QPResult, RegressionResult, Result, Solutions, Status

if TYPE_CHECKING:
    from . import distributed, gallery, io, theory
    from ._api.solutions import all_lcp_solutions, all_solutions

__all__ = [
    "ConvergenceWarning",
    "LCPResult",
    "LCPSolver",
    "NNLSSolver",
    "QPResult",
    "QPSolver",
    "RegressionResult",
    "Result",
    "Solutions",
    "Solver",
    "Status",
    "all_lcp_solutions",
    "all_solutions",
    "asymmetric_ridge",
    "distributed",
    "gallery",
    "io",
    "methods",
    "nnls",
    "solve",
    "solve_lcp",
    "solve_qp",
    "theory",
]


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("gave-xp")
    # What an ordinary solve does not need is loaded on first use.
    if name in ("all_solutions", "all_lcp_solutions"):
        return getattr(importlib.import_module("._api.solutions", __name__), name)
    if name in __all__:
        return importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
