"""Lᵀ(c − Lz) for a sparse L. Each row is used twice while it is in the cache, so L is read only once."""

import numpy as np

from ..._types import HostArray
from .intrinsics import upto
from .jit import kernel
from .rows import CSR, Rows, rows_of
from .threads import frozen


def descent(L: CSR, c: HostArray, z: HostArray) -> HostArray:
    """All three have one floating type."""
    total = np.zeros(z.size, z.dtype)
    _add_rows(rows_of(L), frozen(c), frozen(z), total)
    return total


@kernel
def _add_rows(L: Rows, c: HostArray, z: HostArray, total: HostArray) -> None:
    for i in upto(c.size):
        r = c[i]
        for k in upto(L.starts[i], L.starts[i + 1]):
            r -= L.values[k] * z[L.columns[k]]
        for k in upto(L.starts[i], L.starts[i + 1]):
            total[L.columns[k]] += L.values[k] * r
