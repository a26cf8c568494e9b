"""Gradients of a solution, by implicit differentiation.

At a solution F(x; θ) = 0, so dx = −J⁻¹ ∂F/∂θ dθ. Each function here writes F once more, at the fixed x and in the
caller's own tensors, so that autograd supplies ∂F/∂θ. The backward pass adds a solve with Jᵀ, and two that tell
whether it can be trusted. No iteration is recorded, so memory does not grow with their number.
"""

import dataclasses
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._backends import Array, Backend, autograd_for
from .._batch import Layout, spread, where
from .._problems import Complementarity, Gave, Problem
from .._problems.scaling import equilibrate

# Takes the result, the solver's own x and each member's success; returns the result's fields that get gradients.
Attach = Callable[[Any, Array, np.ndarray], dict[str, Array]]

_ROUGH = 1e-3  # a relative error in x beyond which its gradient comes with a warning


class _Solution(NamedTuple):
    """What the backward pass needs, in a problem's own units."""

    problem: Problem
    x: Array
    rates: list[Array]  # how each differentiable field of the result moves with x
    r_unit: Array  # the caller's F is the problem's residual times this
    gap: Array  # from each entry of x to its nearest kink


def for_gave(problem: Gave, layout: Layout, arrays: dict[str, Any]) -> Attach | None:
    if (autograd := autograd_for(problem.backend, arrays)) is None:
        return None
    backend = problem.backend

    def fingerprint() -> Array:
        probe = backend.probe((problem.batch[0], 1, problem.shape[1]))
        with backend.scope():
            return backend.xp.concat([M.matvec(probe) for M in problem.matrices], axis=-1)

    def attach(result: Any, x: Array, solved: np.ndarray) -> dict[str, Array]:
        # A and B are views of the caller's arrays, and autograd sees no change in one that it has no use for.
        before = fingerprint()

        def solution() -> _Solution:
            if not bool(backend.xp.all(abs(fingerprint() - before) <= 100 * backend.eps * backend.max_abs(before))):
                raise RuntimeError("x has no gradient: A or B was modified in place after the solve")
            return _balanced(problem, x)

        F = -autograd.tensor(arrays["b"]).broadcast_to((*layout.shape, problem.shape[0]))
        for matrix, vector in ((arrays["A"], result.x), (arrays["B"], -abs(result.x))):
            if getattr(matrix, "requires_grad", False):  # a constant adds nothing, and may be too large to load
                F = F + autograd.product(matrix, vector)
        return {"x": result.x + autograd.implicit(F, [result.x], _pull_back(backend, layout, solved, solution))[0]}

    return attach


def _balanced(problem: Gave, x: Array) -> _Solution:
    """With rows and columns of like size, so that no units make J look singular."""
    backend, xp = problem.backend, problem.backend.xp
    rows, columns = equilibrate(problem.A, problem.B)
    if problem.is_tall:  # weights on its rows would change the least-squares point
        rows = xp.ones_like(rows) * xp.min(rows, axis=-1, keepdims=True)
    A, B = problem.A.scaled(rows, columns), problem.B.scaled(rows, columns)
    r_unit = spread(backend, np.where(problem.reference > 0, problem.reference / problem.b_norm, 1.0), x) / rows
    gap = xp.where(B.entrywise(abs).rmatvec(xp.ones_like(rows)) > 0, abs(x / columns), math.inf)
    scaled = dataclasses.replace(problem, A=A, B=B, b=problem.b * rows)
    return _Solution(scaled, x / columns, [problem.unit * columns], r_unit, gap)


def for_lcp(problem: Complementarity, layout: Layout, arrays: dict[str, Any]) -> Attach | None:
    if (autograd := autograd_for(problem.backend, arrays)) is None:
        return None

    def attach(result: Any, t: Array, solved: np.ndarray) -> dict[str, Array]:
        q, lower, upper, x = map(autograd.tensor, (arrays["q"], arrays["lower"], arrays["upper"], result.x))
        t = problem.from_feasible(problem.clip(t))  # a solve stops once x is right, whatever t says of w
        xp, inside = problem.backend.xp, problem.inside(t)
        x = xp.where(layout.restore(t <= problem.lower), lower, xp.where(layout.restore(t >= problem.upper), upper, x))
        rates = [problem.unit * inside, problem.w_unit * (inside - 1)]
        solution = _Solution(problem, t, rates, problem.w_unit, _to_bounds(problem, t))
        pull_back = _pull_back(problem.backend, layout, solved, lambda: solution)
        dx, dw = autograd.implicit(autograd.product(arrays["M"], x) + q, [result.x, result.w], pull_back)
        return {"x": result.x + dx + problem.given.cast(x - x.detach()), "w": result.w + dw}

    return attach


def for_regression(problem: Any, layout: Layout, arrays: dict[str, Any], r_unit: Array) -> Attach | None:
    if (autograd := autograd_for(problem.backend, arrays)) is None:
        return None

    def attach(result: Any, x: Array, solved: np.ndarray) -> dict[str, Array]:
        xp, (L, c, answer) = problem.backend.xp, map(autograd.tensor, (arrays["L"], arrays["c"], result.x))
        F = autograd.product(L, autograd.product(L, answer) - c, transposed=True)
        if isinstance(problem, Complementarity):
            x = problem.from_feasible(problem.clip(x))
            rate, gap = problem.unit * problem.inside(x), _to_bounds(problem, x)
        else:
            F = F + 2 * xp.where(answer >= 0, autograd.tensor(arrays["lam"]), autograd.tensor(arrays["mu"])) * answer
            rate, gap = problem.unit, xp.where(problem.lam != problem.mu, abs(x), math.inf)
        pull_back = _pull_back(problem.backend, layout, solved, lambda: _Solution(problem, x, [rate], r_unit, gap))
        return {"x": result.x + autograd.implicit(F, [result.x], pull_back)[0]}

    return attach


def _to_bounds(problem: Complementarity, t: Array) -> Array:
    return problem.backend.xp.minimum(abs(t - problem.lower), abs(t - problem.upper))


def _pull_back(
    backend: Backend, layout: Layout, solved: np.ndarray, find_solution: Callable[[], _Solution]
) -> Callable[..., Array]:
    """The map from gradients in the result's fields to one in the caller's F."""

    def pull_back(*gradients: Array) -> Array:
        with backend.scope(), np.errstate(all="ignore"):
            parts, solution = [layout.vectors(backend.cast(gradient)) for gradient in gradients], find_solution()
            problem, x, rates, r_unit, _ = solution
            used = backend.read(sum(map(backend.max_abs, parts))) != 0
            if (used & ~solved).any():
                raise RuntimeError("x has no gradient where the solve failed: leave those members out of the loss")
            y = backend.full(problem.b.shape, 0)
            if used.any():
                _check(solution, used)
                v = sum(part * rate for part, rate in zip(parts, rates, strict=True))
                size = backend.max_abs(v) + backend.tiny  # so that no norm overflows, and a NaN only passes through
                v = backend.xp.where(backend.xp.isfinite(size), v / size, 0.0)
                y = where(backend, used, problem.jacobian(x).solve(v, used, transposed=True) * (-size / r_unit), y)
            return layout.restore(y)

    return pull_back


def _check(solution: _Solution, used: np.ndarray) -> None:
    """Raise if one of the `used` members has no gradient, and warn if one's is in doubt."""
    problem, x, rates, r_unit, gap = solution
    backend, (m, n), J = problem.backend, problem.shape, problem.jacobian(x)
    if m < n:
        raise RuntimeError(f"x has no gradient: {m} equations do not determine {n} unknowns")
    probe = backend.probe(x.shape)
    miss = problem.norm(J.rmatvec(J.solve(probe, used, transposed=True)) - probe) / problem.norm(probe)
    if (used & ~(miss < min(backend.eps ** (1 / 3), _ROUGH))).any():
        raise RuntimeError("x has no reliable gradient: the Jacobian is singular or nearly so, and x may not be unique")
    scale, reach = backend.read(sum(map(backend.max_abs, rates))), backend.read(backend.max_abs(r_unit))
    if (used & (scale > 0) & ~((backend.tiny < scale / reach) & (scale / reach < backend.huge))).any():
        raise RuntimeError("x has no gradient within the floating-point range: rescale the data")
    # A Newton step shows how far each entry is from exact. On a tall problem, what it leaves counts too.
    error, size = abs(J.solve(problem.residual(x), used)), backend.max_abs(x)
    rough = (backend.read(backend.max_abs(error) - _ROUGH * size) > 0) | (m > n) & (problem.error(x) > _ROUGH)
    kinks = backend.read(backend.max_abs(backend.cast(gap <= 2 * error + 100 * backend.eps * size))) > 0
    if (used & rough).any():
        message = "x is far from an exact solution, so its gradient is only approximate: lower rtol and atol"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    elif (used & kinks).any():
        message = "x lies on a kink, where it is not differentiable: the gradient is a generalized one"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
