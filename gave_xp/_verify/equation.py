"""The test of success for Ax − B|x| = b, which is ‖r‖₂ ≤ max(atol, rtol ‖b‖₂) with r summed in the widest precision.

It is short enough to be its own quick test. The compiled twin is `_kernels/cpu/equation/quick_test.py`.
"""

from .._operators import Operator
from .._types import Mask, Numbers, Vectors


def wide_residual(A: Operator, B: Operator, b: Vectors, x: Vectors) -> Vectors:
    return A.wide_matvec(x) - B.wide_matvec(abs(x)) - A.backend.widest.cast(b)


def passes(residual_norm: Numbers, b_norm: Numbers, tolerance: Numbers) -> Mask:
    """`tolerance` is max(atol, rtol ‖b‖₂) over ‖b‖₂."""
    return residual_norm / b_norm <= tolerance
