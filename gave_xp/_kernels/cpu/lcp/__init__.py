"""The box LCP, solved and verified by block principal pivoting.

Start at `dense.DenseLCP` or `banded.BandedLCP`. Each loads the problem's vectors into a `table`, and picks the route:

- `small` solves a dense problem that fits in the cache in one compiled call, and `tridiagonal` does the same for
  three diagonals.
- `steps` is the same method in Python, on the linear algebra of `large` or of `bands`. Where it does not settle on a
  band, `interior` guesses the active set.
- `retries` takes over a dense problem that the first run leaves, most often for `lemke` and its `tableau`.

They share the exchange rules in `pivots`, the test in `verdict` and the `endings`. `dense_steps` holds the passes over
a dense M.
"""
