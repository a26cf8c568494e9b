"""Cholesky's factorisation A = RᵀR of a matrix that fits in cache, where a call to LAPACK costs more than its work.

Everything is float64. For a matrix of order n, the array `R` (in C order) needs ``padded(n)`` rows and columns or
more. The padding is overwritten, and need not be initialised.
"""

import numpy as np
from numba.extending import register_jitable

from ...._types import HostArray
from ..intrinsics import LANES, compile_compactly, load, spread, store, upto
from ..jit import inner

_PANEL = 4  # rows at a time: four lines of sums and their operands fill sixteen 256-bit registers


@register_jitable
def padded(order: int) -> int:
    """The order, rounded up to whole cache lines. Python can call this too."""
    return (order + LANES - 1) & -LANES


@inner
def factor(R: HostArray, order: int) -> bool:
    """Overwrite the upper triangle of A with R, and its diagonal with R's reciprocals.

    False if a pivot is not positive, or is NaN. Entries below the diagonal have no effect, and are overwritten.
    """
    compile_compactly()
    width = padded(order)
    # Bordering A with the identity leaves no partial panel and no partial line.
    for i in upto((order + _PANEL - 1) & -_PANEL):
        for j in upto(order, width):
            R[i, j] = i == j

    for k0 in upto(0, order, _PANEL):
        k1 = k0 + 1
        k2 = k0 + 2
        k3 = k0 + 3
        first = k0 & -LANES

        # Subtract from the panel what the finished rows contribute.
        for j in upto(first, width, LANES):
            row0 = load(R, (k0, j), R)
            row1 = load(R, (k1, j), R)
            row2 = load(R, (k2, j), R)
            row3 = load(R, (k3, j), R)
            for p in upto(k0):
                finished = load(R, (p, j), R)
                row0 = row0 - spread(R[p, k0], R) * finished
                row1 = row1 - spread(R[p, k1], R) * finished
                row2 = row2 - spread(R[p, k2], R) * finished
                row3 = row3 - spread(R[p, k3], R) * finished
            store(R, (k0, j), row0)
            store(R, (k1, j), row1)
            store(R, (k2, j), row2)
            store(R, (k3, j), row3)

        # Factorise its diagonal block. A bad pivot makes all the later ones NaN or infinite, so one test serves.
        inverse0 = 1.0 / np.sqrt(R[k0, k0])
        r01 = R[k0, k1] * inverse0
        r02 = R[k0, k2] * inverse0
        r03 = R[k0, k3] * inverse0
        inverse1 = 1.0 / np.sqrt(R[k1, k1] - r01 * r01)
        r12 = (R[k1, k2] - r01 * r02) * inverse1
        r13 = (R[k1, k3] - r01 * r03) * inverse1
        inverse2 = 1.0 / np.sqrt(R[k2, k2] - r02 * r02 - r12 * r12)
        r23 = (R[k2, k3] - r02 * r03 - r12 * r13) * inverse2
        inverse3 = 1.0 / np.sqrt(R[k3, k3] - r03 * r03 - r13 * r13 - r23 * r23)
        if not inverse3 < np.inf:
            return False

        # Divide the panel by that block's transpose.
        for j in upto(first, width, LANES):
            row0 = load(R, (k0, j), R) * spread(inverse0, R)
            row1 = (load(R, (k1, j), R) - spread(r01, R) * row0) * spread(inverse1, R)
            row2 = (load(R, (k2, j), R) - spread(r02, R) * row0 - spread(r12, R) * row1) * spread(inverse2, R)
            row3 = load(R, (k3, j), R) - spread(r03, R) * row0 - spread(r13, R) * row1 - spread(r23, R) * row2
            store(R, (k0, j), row0)
            store(R, (k1, j), row1)
            store(R, (k2, j), row2)
            store(R, (k3, j), row3 * spread(inverse3, R))
        R[k0, k0] = inverse0
        R[k1, k1] = inverse1
        R[k2, k2] = inverse2
        R[k3, k3] = inverse3
    return True


@inner
def solve(R: HostArray, order: int, rhs: HostArray) -> None:
    """Overwrite `rhs` with A⁻¹ rhs, given what `factor` left in R."""
    for k in upto(order):  # Rᵀy = rhs
        y = rhs[k] * R[k, k]
        rhs[k] = y
        for j in upto(k + 1, order):
            rhs[j] -= R[k, j] * y
    for done in upto(order):  # Rx = y
        k = order - 1 - done
        y = rhs[k]
        for j in upto(k + 1, order):
            y -= R[k, j] * rhs[j]
        rhs[k] = y * R[k, k]
