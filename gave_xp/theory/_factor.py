"""The two convergence theorems of Chen, Zhang, Han and Xie, with the best ε put in."""

import math
from typing import Any

import numpy as np

from .._types import ArrayLike
from ..methods import RIM
from ..methods._registry import resolve
from ..methods._rim import _DEFAULT_BLOCK
from ._inputs import dense, host_matrices
from ._sketches import sketch_terms
from ._spectrum import DENSE_LIMIT, fits_densely, spectrum


def convergence_factor(A: ArrayLike, B: ArrayLike, method: str | RIM, *, rng: Any = None) -> float:
    """Bound the factor by which one step of a randomized method shrinks the expected squared error.

    If the equation has a solution x*, then ``E‖x_k − x*‖² ≤ r^k ‖x_0 − x*‖²`` after k block steps, where

        r = 1 − c σ_min²(H^½A) + d ‖H^½B‖₂² / Λ_min

    with the c, d, H and Λ_min of Chen, Zhang, Han and Xie, and the ε that makes r least. The value is exact for
    partition sampling. For all other sketches it is an estimate from a sample of them, and proves nothing.

    Parameters
    ----------
    A, B : array_like or sparse matrix
        As for `gave_xp.solve`, without batch dimensions.
    method : str or gave_xp.methods.RIM
        One of the paper's methods, with the Polyak or the constant step.
    rng : int or numpy.random.Generator, optional
        The seed that `gave_xp.solve` gets, for the factor to describe the partition that it draws.

    Returns
    -------
    float
        The factor r. Below 1 it promises convergence; from 1 up it says nothing either way. It is infinite where the
        theorem does not apply: A lacks full column rank or, for the Polyak step, a block has dependent rows, as any
        with more than n rows does.

    Raises
    ------
    ValueError
        If the theorem is not about `method`, or A is sparse and too large to make dense.
    """
    rim = _covered(method)
    pull, push = _pull_and_push(A, B, rim, rng)
    if pull == 0 or math.isinf(push):
        return math.inf
    # The proof holds for the constant step too, with a in the place of 2 − ζ.
    zeta = rim.zeta if rim.step == "polyak" else 2 - rim.a
    excess = abs(zeta - 1)
    if push * excess >= pull * zeta:
        # The best ε, push / pull, is out of its range. At the end of the range c = 0 and d = (2 − ζ) / ζ.
        return 1 + (2 - zeta) / zeta * push * push

    # With p = pull and s = push, r = 1 − (2 − ζ) (p² − s² + (ζ − 1)(p ± s)²), where the sign is + for ζ < 1.
    difference_of_squares = (pull - push) * (pull + push)
    cross = pull + push if zeta < 1 else pull - push
    decrease = (2 - zeta) * (difference_of_squares + (zeta - 1) * cross * cross)
    return max(1 - decrease, 0.0)


def zeta_range(A: ArrayLike, B: ArrayLike, method: str | RIM, *, rng: Any = None) -> tuple[float, float] | None:
    """Find the relaxation parameters ζ of the Polyak step for which `convergence_factor` is below 1.

    Like the factor, the range is exact for partition sampling and an estimate for the other sketches.

    Parameters
    ----------
    A, B : array_like or sparse matrix
        As for `gave_xp.solve`, without batch dimensions.
    method : str or gave_xp.methods.RIM
        One of the paper's methods with the Polyak step. Its own ``zeta`` plays no part.
    rng : int or numpy.random.Generator, optional
        The seed that `gave_xp.solve` gets, for the range to describe the partition that it draws.

    Returns
    -------
    tuple of float or None
        The ends of an open interval, which always holds 1 and ends at 2, or None if no ζ is certified.

    Raises
    ------
    ValueError
        If `method` has no ζ or the theorem is not about it, or A is sparse and too large to make dense.
    """
    rim = _covered(method)
    if rim.step != "polyak":
        raise ValueError(f"method must take the Polyak step, such as 'rabk-ps': {method!r} has no zeta")
    pull, push = _pull_and_push(A, B, rim, rng)
    if push < pull:
        return 2 * push / (pull + push), 2.0
    return None


def _covered(method: str | RIM) -> RIM:
    """Return the method as an object, if the theorem is about it."""
    rim = resolve(method)
    if not isinstance(rim, RIM) or rim.direction != "A":
        raise ValueError(
            f"method must be one that the theorem covers, such as 'rabk-ps' or RIM(direction='A'), got {method!r}"
        )
    return rim


def _pull_and_push(A: ArrayLike, B: ArrayLike, rim: RIM, rng: Any) -> tuple[float, float]:
    """Return σ_min(H^½A), the pull of a step toward the solution, and ‖H^½B‖₂ / √Λ_min, the push away from it."""
    A, B = host_matrices(A, B)
    if not fits_densely(A):
        raise ValueError(
            f"A must be dense, or sparse with m·n at most {DENSE_LIMIT}, because the factor needs its exact singular "
            f"values; got a sparse matrix of shape {A.shape}"
        )
    A = dense(A)
    B = dense(B)
    if not A.any():
        return 0.0, math.inf
    block_size = min(rim.block_size or _DEFAULT_BLOCK, len(A))
    terms = sketch_terms(rim.sketch, A, B, block_size, np.random.default_rng(rng))

    pull = spectrum(terms.weighted_A).least
    # Λ_min only limits how far the Polyak step can exceed the constant one.
    root_lambda = terms.root_lambda if rim.step == "polyak" else 1.0
    if root_lambda > 0:
        return pull, spectrum(terms.weighted_B).greatest / root_lambda
    return pull, math.inf
