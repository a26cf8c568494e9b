"""Dense least squares with bounds, solved and verified by active-set methods.

Start at `dense.DenseNNLS`, which copies each problem into one of the `records`. `route` then runs two methods on them:

- `pivoting` works on LᵀL, and suits a tall L that is well conditioned.
- `lawson_hanson` takes the rest. It chooses columns by `pricing`, and keeps their factors in `updated_qr`.

Every run is followed by the test in `verdict`. `blas` holds the products.
"""
