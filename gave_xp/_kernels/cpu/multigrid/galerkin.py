"""The loops that build a multigrid hierarchy, and keep its matrices PᵀAP in step with the active set."""

from ...._types import HostArray, Indices, Mask
from ..intrinsics import larger, upto
from ..jit import kernel
from ..rows import Rows, signed


@kernel
def strong_entries(A: Rows, threshold: float, longest: int, strong: Rows) -> None:
    """Copy the entries off the diagonal that are below `threshold` times their row's most negative.

    A row with more than `longest` of them keeps none.
    """
    count = 0
    for i in upto(A.starts.size - 1):
        least = 0.0
        for k in upto(A.starts[i], A.starts[i + 1]):
            if A.values[k] < least:
                least = A.values[k]
        for k in upto(A.starts[i], A.starts[i + 1]):
            if A.values[k] < threshold * least and signed(A.columns[k]) != i:
                strong.values[count] = A.values[k]
                strong.columns[count] = A.columns[k]
                count += 1
        if count - signed(strong.starts[i]) > longest:
            count = signed(strong.starts[i])
        strong.starts[i + 1] = count


@kernel
def multiply(left: Rows, right: Rows, slots: Indices, product: Rows) -> bool:
    """Gustavson's product, or false if it outgrows the arrays of `product`. `slots` holds -1 for each column.

    Unlike SciPy's, it takes one pass, can give up, and keeps entries that cancel: they may not once rows are active.
    """
    count = 0
    for i in upto(left.starts.size - 1):
        row_start = count
        for k in upto(left.starts[i], left.starts[i + 1]):
            j = left.columns[k]
            weight = left.values[k]
            for entry in upto(right.starts[j], right.starts[j + 1]):
                column = right.columns[entry]
                slot = slots[column]
                if slot >= row_start:
                    product.values[slot] += weight * right.values[entry]
                    continue
                if count == product.values.size:
                    return False
                slots[column] = count
                product.columns[count] = column
                product.values[count] = weight * right.values[entry]
                count += 1
        product.starts[i + 1] = count
    return True


@kernel
def mark_changes(A: Rows, was_free: Mask, is_free: Mask, is_stale: Mask) -> None:
    """Mark the rows of A that differ when it is cut down to one set of free rows and columns or to the other."""
    for i in upto(is_free.size):
        stale = is_free[i] != was_free[i]
        if is_free[i]:
            for k in upto(A.starts[i], A.starts[i + 1]):
                stale |= is_free[A.columns[k]] != was_free[A.columns[k]]
        is_stale[i] = stale


@kernel
def mark_coarse_rows(P: Rows, is_stale: Mask, coarse_is_stale: Mask) -> None:
    for i in upto(is_stale.size):
        if is_stale[i]:
            for k in upto(P.starts[i], P.starts[i + 1]):
                coarse_is_stale[P.columns[k]] = True


@kernel
def update_rows(R: Rows, A: Rows, P: Rows, is_free: Mask, rows: Indices, coarse: Rows, scratch: HostArray) -> None:
    """Recompute some `rows` of RAP, with A cut down to its free rows and columns.

    They overwrite those of `coarse`. `scratch` is zero before and after.
    """
    for row in rows:
        for k in upto(R.starts[row], R.starts[row + 1]):
            i = R.columns[k]
            if not is_free[i]:
                continue
            for entry in upto(A.starts[i], A.starts[i + 1]):
                j = A.columns[entry]
                if is_free[j]:
                    weight = R.values[k] * A.values[entry]
                    for at in upto(P.starts[j], P.starts[j + 1]):
                        scratch[P.columns[at]] += weight * P.values[at]
        for k in upto(coarse.starts[row], coarse.starts[row + 1]):
            coarse.values[k] = scratch[coarse.columns[k]]
            scratch[coarse.columns[k]] = 0.0


@kernel
def set_steps(A: Rows, rows: Indices, noise: HostArray, steps: HostArray) -> None:
    """The smoother's step in some `rows`: 1 over the diagonal, or 0 in a row that holds only rounding `noise`.

    Coarsening can cost a convected row its dominance. Its step is then shortened, to keep the sweeps stable.
    """
    for i in rows:
        diagonal = 0.0
        others = 0.0
        for k in upto(A.starts[i], A.starts[i + 1]):
            if signed(A.columns[k]) == i:
                diagonal = A.values[k]
            else:
                others += abs(A.values[k])
        pivot = larger(diagonal, others / 2)
        steps[i] = 1 / pivot if pivot > noise[i] else 0.0
