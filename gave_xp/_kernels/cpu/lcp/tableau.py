"""The condensed tableau of w = Mx + q + dz₀, for the covering vector d of ones.

Variables are numbered w, x, then z₀. The tableau gives the basic ones in terms of the others. It is stored by columns:
one for each nonbasic variable, then the values. Its units are those of the row and column `scales`.
"""

from ...._types import HostArray, Indices
from ..intrinsics import larger, span, upto
from ..jit import inner, pasted

# The rows of `scales`, and of `labels`.
ROW_SCALES, COLUMN_SCALES = range(2)
BASIC, COLUMN_OF = range(2)  # the variable of each row; and the column of each variable, or −1 if it is basic

_SCALING_ROUNDS = 3  # the tolerances of a pivot need the units only to a few digits
_REFINEMENTS = 2  # the second mends what the tableau's own rounding leaves of the first
_NEGLIGIBLE = 1e-14  # a final value under this share of the largest is a degenerate zero


@pasted
def equilibrate(M: HostArray, rows: HostArray, columns: HostArray) -> None:
    """Sinkhorn's rounds, which make the sums of each line's magnitudes alike."""
    n = len(M)
    for j in upto(n):
        columns[j] = 1.0
    for _ in span(_SCALING_ROUNDS):
        for i in upto(n):
            size = 0.0
            for j in upto(n):
                size += abs(M[i, j]) * columns[j]
            rows[i] = 1 / size if size > 0 else 1.0
        for j in upto(n):
            columns[j] = 0.0
        for i in upto(n):
            for j in upto(n):
                columns[j] += abs(M[i, j]) * rows[i]
        for j in upto(n):
            columns[j] = 1 / columns[j] if columns[j] > 0 else 1.0


@pasted
def fill(M: HostArray, q: HostArray, rows: HostArray, columns: HostArray, tableau: HostArray, labels: Indices) -> None:
    """The first tableau, in which w is basic. The scales are changed so that the largest −qᵢ is 1."""
    n = len(M)
    drive = 0.0
    for i in upto(n):
        drive = larger(drive, -rows[i] * q[i])
    if drive == 0:
        drive = 1.0
    for i in upto(n):
        for j in upto(n):
            tableau[j, i] = rows[i] * M[i, j] * columns[j]
        tableau[n, i] = 1.0
        tableau[n + 1, i] = rows[i] * q[i] / drive
        labels[BASIC, i] = i
        labels[COLUMN_OF, i] = -1
        labels[COLUMN_OF, n + i] = i
    labels[COLUMN_OF, 2 * n] = n
    for i in upto(n):
        rows[i] /= drive
        columns[i] *= drive


@inner
def pivot(tableau: HostArray, row: int, entering: int) -> None:
    """Exchange the basic variable of `row` with the nonbasic one of the column `entering`."""
    column = tableau[entering]
    inverse = 1 / column[row]
    for k in upto(len(tableau)):
        other = tableau[k]
        multiple = other[row] * inverse
        if (k != entering) & (multiple != 0):
            for i in upto(len(column)):
                other[i] -= multiple * column[i]
            other[row] = -multiple
    for i in upto(len(column)):
        column[i] *= inverse
    column[row] = inverse


@pasted
def read_off(M: HostArray, q: HostArray, x: HostArray, tableau: HostArray, scales: HostArray, labels: Indices) -> None:
    """The basic solution. The tableau holds the inverse of its basis, and so can refine it against M itself."""
    n = len(M)
    values = tableau[n + 1]
    for refinement in span(_REFINEMENTS + 1):
        is_last = refinement == _REFINEMENTS
        largest = 0.0
        for i in span(n):
            x[i] = 0.0
            if labels[BASIC, i] >= n:
                largest = larger(largest, values[i])
        for i in span(n):
            j = labels[BASIC, i] - n
            is_dropped = is_last & (values[i] < _NEGLIGIBLE * largest)
            if (j >= 0) & (j < n) & (not is_dropped):
                x[j] = values[i] * scales[COLUMN_SCALES, j]
        if is_last:
            return

        for i in span(n):
            place = labels[COLUMN_OF, i]
            if place >= 0:  # wᵢ should be zero
                w = q[i]
                for j in upto(n):
                    w += M[i, j] * x[j]
                for k in upto(n):
                    values[k] -= scales[ROW_SCALES, i] * w * tableau[place, k]
