"""The power method."""

from collections.abc import Callable

from .._backends import Backend
from .._types import Shape, Vectors

# Enough for three digits of a norm even when the two largest singular values are close.
ACCURATE_STEPS = 100
# So many steps fall short by about a tenth, and accelerated gradients bear a step that is a third too long.
_BOUND_STEPS = 8
_BOUND_MARGIN = 1.1


def dominant_eigenvalue(backend: Backend, apply: Callable[[Vectors], Vectors], start: Vectors, steps: int) -> Vectors:
    """For each vector of `start`, the largest modulus among the eigenvalues of `apply`, estimated from below."""
    v = start
    for _ in range(steps):
        v = apply(v / (backend.norm(v) + backend.tiny))
    return backend.norm(v)


def eigenvalue_bound(backend: Backend, product: Callable[[Vectors], Vectors], shape: Shape) -> Vectors:
    """About the largest eigenvalue of a symmetric matrix, for a step size.

    The start leans on the constant vector, which is near the leading eigenvector of a blur or of a compliance.
    """
    return _BOUND_MARGIN * dominant_eigenvalue(backend, product, backend.probe(shape) + 1, _BOUND_STEPS)
