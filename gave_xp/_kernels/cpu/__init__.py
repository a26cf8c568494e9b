"""Numba loops over bare arrays, and their threads.

`twins`, `steppers` and `compressed_copy` put the loops behind the interfaces of their array-API definitions. Those
three and `threads` load without Numba. Every other module imports it, so load it on first use.

Whole methods, each with the twin of its quick test:
    `equation`, `lcp` and `nnls`.
Steps of the methods that the driver runs:
    `blocks` for Kaczmarz's, `relaxation` for Gauss–Seidel and SOR, and `tridiagonal_newton`.
What they share:
    `factorisations` in the cache, `lapack` beyond it, `rows` and `survey` for CSR matrices, and `scalars`.
How they are compiled and run:
    `jit`, `cache`, `intrinsics` and `threads`.
"""
