"""The problems that ``gave-xp check`` solves, each with a known answer."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import gave_xp as gx

from .. import gallery
from .._types import Array, ArrayLike, HostArray
from ..methods import Accelerated, Auto
from ..methods._base import Method

_METHODS = ("auto", "rabk-ps", "accelerated", "newton")
_RIGHT_HAND_SIDES = 8
# Each Gaussian step reads the whole problem, so more unknowns would keep a CPU busy for most of the check.
_MOST_GAUSSIAN_UNKNOWNS = 200

# The work that is timed. It returns what is compared with the known answer, and the result of the solve.
Work = Callable[[], tuple[Array, gx.Result]]


class Sizes(NamedTuple):
    unknowns: int  # of a single problem
    members: int  # of a batch of distinct matrices
    order: int  # of those matrices


class Case(NamedTuple):
    name: str
    set_up: Callable[..., Work]  # takes the arrays, once they are on the device, and the options
    arrays: tuple[ArrayLike, ...]
    answer: HostArray
    method: str | Method = "auto"
    dtype: str = "float64"
    only_on: str | None = None  # a backend
    kernel: str | None = None  # the CUDA kernel that it is for; it is then also solved with fused=False


def cases(sizes: Sizes) -> list[Case]:
    rng = np.random.default_rng(0)
    n = sizes.unknowns
    solve = partial(_one_call, gx.solve)
    solve_lcp = partial(_one_call, gx.solve_lcp)

    A, B, b, x = gallery.paper(2 * n, n, rng=rng)
    found = [Case(f"dense, {method}", solve, (A, B, b), x, method) for method in _METHODS]
    fewer = min(n, _MOST_GAUSSIAN_UNKNOWNS)
    small = gallery.paper(2 * fewer, fewer, rng=rng)
    found.append(Case("dense, rimgs-ps", solve, (small.A, small.B, small.b), small.x, "rimgs-ps"))
    found.append(Case("dense, float32", solve, (A, B, b), x, dtype="float32"))
    found.append(Case("prepared solver", _prepared, (A, B, b), x))

    # The gradient of the sum of x with respect to b is (J⁺)ᵀ1.
    J = A - B * np.sign(x)
    gradient = J @ np.linalg.solve(J.T @ J, np.ones(n))
    found.append(Case("gradient", _gradient, (A, B, b), gradient, only_on="torch"))

    X = rng.standard_normal((_RIGHT_HAND_SIDES, n))
    found.append(Case("batch, one matrix", solve, (A, B, X @ A.T - abs(X) @ B.T), X))
    equations, solutions = _small_equations(sizes, rng)
    found.append(Case("batch, distinct matrices", solve, equations, solutions))

    sparse = gallery.sparse(10 * n, 5 * n, rng=rng)
    found.append(Case("sparse", solve, (sparse.A, sparse.B, sparse.b), sparse.x))

    # z and w are complementary, so z solves the LCP, and the NNLS problem whose gradient at z is w.
    z = np.maximum(x, 0)
    w = np.maximum(-x, 0)
    M = A.T @ A
    found.append(Case("LCP", solve_lcp, (M, w - M @ z), z))
    c = A @ (z - np.linalg.solve(M, w))
    found.append(Case("NNLS", partial(_one_call, gx.nnls), (A, c), z))

    small_z = np.maximum(solutions, 0)
    lcps = (equations[0], np.maximum(-solutions, 0) - _times(equations[0], small_z))
    for dtype in ("float64", "float32"):
        found += [
            Case(f"fused steps, {dtype}", solve, (A, B, b), x, Accelerated(), dtype, kernel="block step"),
            Case(f"fused equations, {dtype}", solve, equations, solutions, Auto(), dtype, kernel="newton"),
            Case(f"fused LCPs, {dtype}", solve_lcp, lcps, small_z, Auto(), dtype, kernel="pivoting"),
        ]
    return found


def _times(matrices: HostArray, vectors: HostArray) -> HostArray:
    return np.einsum("gij,gj->gi", matrices, vectors)


def _small_equations(sizes: Sizes, rng: np.random.Generator) -> tuple[tuple[HostArray, ...], HostArray]:
    """The noise has norm about 2, so A is positive definite and outweighs B: the solution is unique."""
    n = sizes.order
    noise = rng.standard_normal((2, sizes.members, n, n)) / np.sqrt(n)
    A = noise[0] + 5 * np.eye(n)
    B = noise[1] / 2
    x = rng.standard_normal((sizes.members, n))
    return (A, B, _times(A, x) - _times(B, abs(x))), x


def _one_call(function: Callable[..., gx.Result], *arrays: Array, **options: Any) -> Work:
    def work() -> tuple[Array, gx.Result]:
        result = function(*arrays, **options)
        return result.x, result

    return work


def _prepared(A: Array, B: Array, b: Array, **options: Any) -> Work:
    return _one_call(gx.Solver(A, B, **options).solve, b)


def _gradient(A: Array, B: Array, b: Array, **options: Any) -> Work:
    def work() -> tuple[Array, gx.Result]:
        tracked = b.detach().requires_grad_()
        result = gx.solve(A, B, tracked, **options)
        result.x.sum().backward()
        return tracked.grad, result

    return work
