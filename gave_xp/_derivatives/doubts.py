"""When a derivative cannot be trusted, and what is said then."""

ROUGH = 1e-3  # a relative error in x beyond which its derivative comes with a warning
KINK_ROUNDINGS = 100  # an entry within so many ε of a kink, beside the largest, may lie on it

FAILED = "x has no gradient where the solve failed: leave those members out of the loss"
OUT_OF_RANGE = "x has no gradient within the floating-point range: rescale the data"
NOT_CONVERGED = (
    "x has no derivative that can be trusted: the iterative solve with its Jacobian did not converge. "
    "Pass a dense or sparse matrix, or regularise the problem."
)
APPROXIMATE = "x is far from an exact solution, so its gradient is only approximate: lower the tolerances"
KINK = "x lies on a kink, where it is not differentiable: the gradient is a generalized one"
LEAST_NORM = (
    "x is not unique, or nearly so: its tangent is the one of least norm, "
    "which is right only for quantities that all solutions share"
)
