"""Derivatives of a solution, by implicit differentiation. A front door hands over a `Solution`, and no iterate."""

from . import traced, transformed
from .formulas import Solved, attach, prepare
from .solution import Solution

__all__ = ["Solution", "Solved", "attach", "prepare", "traced", "transformed"]
