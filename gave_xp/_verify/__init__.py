"""The tests of success. Each is a function of the caller's data, x and the tolerances, and knows of no method.

Beside each is its quick test: a short sufficient condition that needs no study of the matrix.
"""

from .base import Tolerances, Verdict
from .lcp import LCPTest
from .regression import Fit, RegressionTest

__all__ = ["Fit", "LCPTest", "RegressionTest", "Tolerances", "Verdict"]
