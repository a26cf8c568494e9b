"""A dense Ax − B|x| = b with m ≥ n, solved and verified by Newton's method with kept factorisations.

Start at `dense.DenseEquation`, which picks the route:

- `small` solves a problem that fits in the cache in one compiled call. `batch` shares many of them among threads,
  and has `lanes` find good starts for the tiniest, eight at a time.
- `large` is the same method in Python, on the LAPACK calls of `factors`.
- `inverse` takes over once one matrix has been solved for many b.

They all end by the test in `verdict`.
"""
