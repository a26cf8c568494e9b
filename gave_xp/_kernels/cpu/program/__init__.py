"""Compiled solvers for the optimality conditions of a program: an LCP whose matrix is [[P, Cᵀ], [−C, 0]].

`interior` is the twin of the interior-point method, for a sparse matrix. `dual` pivots on the multipliers alone, for
a dense one with a definite P.
"""
