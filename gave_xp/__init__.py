"""Solve generalized absolute value equations, Ax − B|x| = b, and the problems that reduce to them."""

import importlib
from typing import TYPE_CHECKING, Any

from . import methods
from ._api.equation import Solver, solve
from ._api.lcp import LCPSolver, solve_lcp
from ._api.regression import NNLSSolver, asymmetric_ridge, nnls
from ._api.solutions import all_lcp_solutions, all_solutions
from ._result import ConvergenceWarning, LCPResult, RegressionResult, Result, Solutions, Status

if TYPE_CHECKING:
    from . import distributed, gallery, io, theory

__all__ = [
    "ConvergenceWarning",
    "LCPResult",
    "LCPSolver",
    "NNLSSolver",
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
    "theory",
]


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("gave-xp")
    if name in __all__:  # the modules that are loaded on first use
        return importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
