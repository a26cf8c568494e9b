"""What methods solve. A `System` holds the matrices and outlives a call; a `Problem` adds vectors and a verdict."""

from .._verify import Tolerances
from .as_given import GivenLCP, GivenNNLS
from .base import Problem
from .complementarity import Complementarity
from .equation import EquationSystem, Gave
from .lcp import LCP
from .lcp_system import LCPSystem
from .regression import BoundedRegression, Regression, Ridge
from .regression_system import RegressionSystem, RidgeSystem
from .sharded import Sharded
from .system import System

__all__ = [
    "LCP",
    "BoundedRegression",
    "Complementarity",
    "EquationSystem",
    "Gave",
    "GivenLCP",
    "GivenNNLS",
    "LCPSystem",
    "Problem",
    "Regression",
    "RegressionSystem",
    "Ridge",
    "RidgeSystem",
    "Sharded",
    "System",
    "Tolerances",
]
