"""Twins of whole methods for dense least squares with bounds.

`dense` copies each problem into one of the `records`, and `runs` applies a method and the `quick_test` in turn.

- `pivoting` works on LᵀL, and suits a tall L that is well conditioned.
- `lawson_hanson` works on L. It chooses columns by `pricing`, and keeps their factors in `updated_qr`.

`general` has both methods on LᵀWL, for a fit with weights, penalties or a total. `blas` holds the products.
"""
