"""Factorisations of matrices that fit in the cache, where a call to LAPACK would cost more than its work.

`cholesky` and `lu` are for other loops to call. `small` runs `lu` on each Jacobian of a batch. `ldl` is for
sparse matrices of any size, which LAPACK does not take.
"""
