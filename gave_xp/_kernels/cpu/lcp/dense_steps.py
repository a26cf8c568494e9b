"""The passes over a dense M that pivoting needs at every size."""

import numpy as np

from ...._types import HostArray
from ..intrinsics import clip, smaller, upto
from ..jit import inner, subroutine
from .table import DIAGONAL, LOWER, UPPER, Q, T, W, X


@subroutine
def evaluate(M: HostArray, table: HostArray) -> None:
    """Fill in w = Mx + q, t = |q| + |M||x| and the diagonal. Every entry of M is read, so that any NaN shows."""
    n = len(M)
    for i in upto(0, n, 2):  # two rows share each load of x
        k = smaller(i + 1, n - 1)
        w_i = w_k = t_i = t_k = 0.0
        for j in upto(n):
            term_i = M[i, j] * table[X, j]
            term_k = M[k, j] * table[X, j]
            w_i += term_i
            w_k += term_k
            t_i += abs(term_i)
            t_k += abs(term_k)
        table[W, i] = w_i + table[Q, i]
        table[W, k] = w_k + table[Q, k]
        table[T, i] = t_i + abs(table[Q, i])
        table[T, k] = t_k + abs(table[Q, k])
        table[DIAGONAL, i] = M[i, i]
        table[DIAGONAL, k] = M[k, k]


@inner
def guess_by_sweeps(
    M: HostArray, table: HostArray, x: HostArray, w: HostArray, most: int, calm: int, symmetric: bool | None
) -> None:
    """Improve the table's x and w by projected Gauss–Seidel, or leave them alone if it does not contract.

    It stops after `most` sweeps, or `calm` in a row that move no entry on or off a bound. `x` and `w` are scratch.
    `symmetric` is True or None, so that only one branch is compiled.
    """
    n = len(M)
    for i in upto(n):
        if not table[DIAGONAL, i] > 0:
            return
        x[i] = table[X, i]
        w[i] = table[W, i]

    last_energy = np.inf
    calm_so_far = 0
    for _ in upto(most):
        energy = 0.0  # of the moves, in the norm that does not depend on the units
        crossings = 0
        for i in upto(n):
            lower = table[LOWER, i]
            upper = table[UPPER, i]
            if symmetric is None:
                total = 0.0
                for j in upto(n):
                    total += M[i, j] * x[j]
                w[i] = total + table[Q, i]
            new = clip(x[i] - w[i] / table[DIAGONAL, i], lower, upper)
            move = new - x[i]
            if move == 0:
                continue
            crossings += (new == lower) | (new == upper) | (x[i] == lower) | (x[i] == upper)
            energy += move * move * table[DIAGONAL, i]
            x[i] = new
            if symmetric is not None:
                # Row i is also column i, so w is kept up to date without reading the rows that stay at a bound.
                for j in upto(n):
                    w[j] += move * M[i, j]
        if not energy <= last_energy:
            return
        last_energy = energy
        calm_so_far = calm_so_far + 1 if crossings == 0 else 0
        if calm_so_far == calm:
            break

    for i in upto(n):
        table[X, i] = x[i]
        table[W, i] = w[i]
