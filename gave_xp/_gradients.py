"""Gradients of a solution, by implicit differentiation.

At a solution F(x; θ) = 0, so dx = −J⁻¹ ∂F/∂θ dθ. Each function here writes F once more, at the fixed x and in the
caller's own tensors, so that autograd supplies ∂F/∂θ. The backward pass adds one solve with Jᵀ. No iteration is
recorded, so memory does not grow with their number.
"""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from ._backends import Array, autograd_for
from ._batch import Layout, spread, where
from ._problems import Box, Gave, Problem

# Takes the result, the solver's own x and each member's success; returns the result's fields that get gradients.
Attach = Callable[[Any, Array, np.ndarray], dict[str, Array]]


def for_gave(problem: Gave, layout: Layout, arrays: dict[str, Any]) -> Attach | None:
    if (autograd := autograd_for(problem.backend, arrays)) is None:
        return None

    def attach(result: Any, x: Array, solved: np.ndarray) -> dict[str, Array]:
        A, B, b = (autograd.tensor(arrays[name]) for name in "ABb")
        answer = result.x
        F = autograd.times(A, answer) - (autograd.times(B, abs(answer)) if B.ndim > 1 else B * abs(answer)) - b
        r_unit = spread(problem.backend, np.where(problem.reference > 0, problem.reference / problem.b_norm, 1.0), x)
        kinks = _near_zero(problem, x) & (problem.B.entrywise(abs).transposed_times(problem.b * 0 + 1) > 0)
        return {"x": answer + autograd.implicit(F, answer, _pull_back(problem, layout, x, r_unit, solved, kinks))}

    return attach


def for_lcp(problem: Box, layout: Layout, arrays: dict[str, Any]) -> Attach | None:
    if (autograd := autograd_for(problem.given, arrays)) is None:
        return None

    def attach(result: Any, t: Array, solved: np.ndarray) -> dict[str, Array]:
        M, q, lower, upper = (autograd.tensor(arrays[name]) for name in ("M", "q", "lower", "upper"))
        xp, low, high = problem.backend.xp, layout.restore(t <= problem.lower), layout.restore(t >= problem.upper)
        held = xp.where(low, lower, xp.where(high, upper, result.x))
        pull_back = _pull_back(problem, layout, t, problem.w_unit, solved, _at_corner(problem, t))
        x = held + autograd.implicit(autograd.times(M, held) + q, held, pull_back) * ~(low | high)
        w = autograd.times(M, x) + q
        return {"x": x, "w": result.w + (w - w.detach())}

    return attach


def for_regression(problem: Any, layout: Layout, arrays: dict[str, Any], r_unit: Array) -> Attach | None:
    if (autograd := autograd_for(problem.given, arrays)) is None:
        return None

    def attach(result: Any, x: Array, solved: np.ndarray) -> dict[str, Array]:
        L, c, answer = autograd.tensor(arrays["L"]), autograd.tensor(arrays["c"]), result.x
        F = autograd.times(L, autograd.times(L, answer) - c, transposed=True)
        if isinstance(problem, Box):
            pull_back = _pull_back(problem, layout, x, r_unit, solved, _at_corner(problem, x))
            return {"x": answer + autograd.implicit(F, answer, pull_back) * (answer > 0)}
        penalty = problem.backend.xp.where(answer >= 0, autograd.tensor(arrays["lam"]), autograd.tensor(arrays["mu"]))
        pull_back = _pull_back(problem, layout, x, r_unit, solved, _near_zero(problem, x) & (problem.lam != problem.mu))
        return {"x": answer + autograd.implicit(F + 2 * penalty * answer, answer, pull_back)}

    return attach


def _near_zero(problem: Problem, gap: Array, x: Array = None) -> Array:
    return abs(gap) <= 100 * problem.backend.eps * problem.backend.peak(gap if x is None else x)


def _at_corner(problem: Box, t: Array) -> Array:
    return _near_zero(problem, t - problem.lower, t) | _near_zero(problem, t - problem.upper, t)


def _pull_back(
    problem: Problem, layout: Layout, x: Array, r_unit: Array, solved: np.ndarray, kinks: Array
) -> Callable[[Array], Array]:
    """The map from a gradient in the caller's x to one in the caller's F, which is this problem's times `r_unit`."""
    backend, (m, n) = problem.backend, problem.shape

    def pull_back(gradient: Array) -> Array:
        with backend.scope(), np.errstate(all="ignore"):
            v = layout.vectors(backend.cast(gradient)) * problem.unit
            used = backend.read(backend.peak(v)) != 0
            if (used & ~solved).any():
                raise RuntimeError("x has no gradient where the solve failed: leave those members out of the loss")
            if m < n:
                raise RuntimeError(f"x has no gradient: {m} equations do not determine {n} unknowns")
            J = problem.jacobian(x)
            probe = backend.xp.broadcast_to(backend.put(np.random.default_rng(0).standard_normal(n)), v.shape)
            miss = problem.norm(J.transposed_times(J.solve(probe, used, T=True)) - probe) / problem.norm(probe)
            if (used & ~(miss < backend.eps ** (1 / 3))).any():
                raise RuntimeError("x has no reliable gradient: the Jacobian is singular, so x may not be unique")
            if (used & (backend.read(backend.peak(backend.cast(kinks))) > 0)).any():
                message = "x lies on a kink, where it is not differentiable: the gradient is a generalized one"
                warnings.warn(message, RuntimeWarning, stacklevel=2)
            return layout.restore(where(backend, used, -J.solve(v, used, T=True) / r_unit, 0 * problem.b))

    return pull_back
