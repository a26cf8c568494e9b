"""The equations that methods solve, each with the test that says whether the caller's problem is solved."""

from .base import Problem
from .box import Complementarity
from .gave import Gave
from .regression import Nonnegative, Ridge
from .sharded import Sharded

__all__ = ["Complementarity", "Gave", "Nonnegative", "Problem", "Ridge", "Sharded"]
