"""Sweeps over the rows of a sparse matrix, one unknown at a time.

`gauss_seidel` solves an equation with a diagonal B, on the caller's own arrays. `sor` solves a box LCP: it runs
`sor_loops` on the reordered copy that `layout` makes, while `omega` tunes the relaxation. Both are generators, which
report at the end of each of their `stretches`.
"""
