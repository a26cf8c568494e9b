"""Twins of whole methods for the box LCP. Each loads the problem's vectors into a `table`, and ends with `quick_test`.

- `dense` has block principal pivoting: by `small` in one compiled call, or by `steps` on the linear algebra of `large`.
- `banded` has the same on the linear algebra of `bands`, or by `tridiagonal`; and the method in `interior`.
- `lemke` has Lemke's method, on a `tableau`.

They share the exchange rules in `pivots`, the passes over a dense M in `dense_steps`, and the `endings`.
"""
