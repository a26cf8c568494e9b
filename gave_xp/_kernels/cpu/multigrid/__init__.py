"""The loops of `_linear.multigrid`: `galerkin` builds and updates the coarse matrices, and `cycle` iterates on them."""
