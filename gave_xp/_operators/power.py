"""The power method."""

from collections.abc import Callable

from .._backends import Backend
from .._types import Vectors

# Enough for three digits of a norm even when the two largest singular values are close.
ACCURATE_STEPS = 100


def dominant_eigenvalue(backend: Backend, apply: Callable[[Vectors], Vectors], start: Vectors, steps: int) -> Vectors:
    """For each vector of `start`, the largest modulus among the eigenvalues of `apply`, estimated from below."""
    v = start
    for _ in range(steps):
        v = apply(v / (backend.norm(v) + backend.tiny))
    return backend.norm(v)
