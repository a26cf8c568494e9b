"""Derivatives of a solution, by implicit differentiation.

At a solution F(x; θ) = 0, so dx = −J⁻¹ ∂F/∂θ dθ. Each function here writes F once more, at the fixed x and in the
caller's own tensors, so that autograd supplies ∂F/∂θ. No iteration is recorded, so memory does not grow with their
number.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._batch import spread
from .._problems import LCP, Complementarity, Gave, Problem, Regression, Ridge
from .._problems.scaling import sinkhorn
from .._types import Array, Vectors
from .report import Call, Outcome
from .sensitivity import Sensitivity, Solution

_UNCHANGED = 100  # in ε: two products with the same matrices agree to this, on any threads


def attach(autograd: Any, problem: Problem, call: Call, outcome: Outcome) -> dict[str, Array]:
    """The differentiable fields of the result, joined to the caller's graph."""

    def implicit(F: Array, fields: list[Array], solution: Callable[[], Solution]) -> list[Array]:
        sensitivity = Sensitivity(problem.backend, call.layout, outcome.solved, solution)
        return autograd.implicit(F, fields, sensitivity.pull_back, sensitivity.push_forward)

    if isinstance(problem, Gave):
        return _of_equation(autograd, implicit, problem, call, outcome)
    if isinstance(problem, Regression):
        return _of_regression(autograd, implicit, problem, call, outcome)
    assert isinstance(problem, LCP)
    return _of_lcp(autograd, implicit, problem, call, outcome)


def _of_equation(autograd: Any, implicit: Any, problem: Gave, call: Call, outcome: Outcome) -> dict[str, Array]:
    x = outcome.result.x
    check_unchanged = _watch_matrices(problem, "A or B")

    def solution() -> Solution:
        check_unchanged()
        return _balanced(problem, outcome.x)

    F = -autograd.tensor(call.arrays["b"]).broadcast_to((*call.layout.shape, problem.shape[0]))
    for name, vector in (("A", x), ("B", -abs(x))):
        if autograd.is_tracked(call.arrays[name]):  # a constant adds nothing, and may be too large to load
            F = F + autograd.product(call.arrays[name], vector)
    return {"x": x + implicit(F, [x], solution)[0]}


def _watch_matrices(problem: Problem, names: str) -> Callable[[], None]:
    """A test that the matrices are as they are now. They may be the caller's own, and autograd may not watch them."""
    backend = problem.backend

    def fingerprint() -> Vectors:
        probe = backend.probe((problem.batch[0], 1, problem.shape[1]))
        with backend.scope():
            return backend.xp.concat([M.matvec(probe) for M in problem.matrices], axis=-1)

    before = fingerprint()

    def check() -> None:
        if not bool(backend.xp.all(abs(fingerprint() - before) <= _UNCHANGED * backend.eps * backend.max_abs(before))):
            raise RuntimeError(f"x has no gradient: {names} was modified in place after the solve")

    return check


def _balanced(problem: Gave, x: Vectors) -> Solution:
    """With rows and columns of like size, so that no units make J look singular."""
    backend = problem.backend
    xp = backend.xp
    m, n = problem.shape
    rows = backend.full((1, 1, m), 1)
    columns = backend.full((1, 1, n), 1)
    if problem.traits.has_entries:
        rows, columns = sinkhorn(problem.A, problem.B)
    if problem.is_tall:  # weights on its rows would change the least-squares point
        rows = xp.ones_like(rows) * xp.min(rows, axis=-1, keepdims=True)
    system = type(problem.system)(A=problem.A.scaled(rows, columns), B=problem.B.scaled(rows, columns))
    b_unit = np.where(problem.reference > 0, problem.reference / problem.b_norm, 1.0)
    has_kink = system.B.magnitudes().rmatvec(xp.ones_like(rows)) > 0
    return Solution(
        problem=dataclasses.replace(problem, system=system, b=problem.b * rows),
        x=x / columns,
        rates=[problem.unit * columns],
        r_unit=spread(backend, b_unit, x) / rows,
        gap=xp.where(has_kink, abs(x / columns), math.inf),
    )


def _on_bounds(autograd: Any, problem: Complementarity, call: Call, t: Vectors, x: Array) -> Array:
    """x, with each entry that rests on a bound taken from the caller's own tensor of bounds."""
    xp = problem.backend.xp
    lower, upper = (autograd.tensor(call.arrays[name]) for name in ("lower", "upper"))
    at_lower = call.layout.restore(t <= problem.lower)
    at_upper = call.layout.restore(t >= problem.upper)
    return xp.where(at_lower, lower, xp.where(at_upper, upper, autograd.tensor(x)))


def _gap(problem: Complementarity, t: Vectors) -> Vectors:
    return problem.backend.xp.minimum(abs(t - problem.lower), abs(t - problem.upper))


def _of_lcp(autograd: Any, implicit: Any, problem: LCP, call: Call, outcome: Outcome) -> dict[str, Array]:
    result: Any = outcome.result
    t = problem.from_feasible(problem.clip(outcome.x))  # a solve stops once x is right, whatever t says of w
    inside = problem.inside(t)
    rates = [problem.unit * inside, problem.w_unit * (inside - 1)]
    solution = _unless_changed(Solution(problem, t, rates, problem.w_unit, _gap(problem, t)), "M")

    x = _on_bounds(autograd, problem, call, t, result.x)
    F = autograd.product(call.arrays["M"], x) + autograd.tensor(call.arrays["q"])
    dx, dw = implicit(F, [result.x, result.w], solution)
    return {"x": result.x + dx + problem.given.cast(x - x.detach()), "w": result.w + dw}


def _of_regression(autograd: Any, implicit: Any, problem: Regression, call: Call, outcome: Outcome) -> dict[str, Array]:
    xp = problem.backend.xp
    arrays = call.arrays
    answer = outcome.result.x
    t = outcome.x
    if isinstance(problem, Ridge):
        x = autograd.tensor(answer)
        penalty = 2 * xp.where(x >= 0, autograd.tensor(arrays["lam"]), autograd.tensor(arrays["mu"])) * x
        rate = problem.unit
        gap = xp.where(problem.system.lam != problem.system.mu, abs(t), math.inf)
    else:
        assert isinstance(problem, Complementarity)
        t = problem.from_feasible(problem.clip(t))
        x = _on_bounds(autograd, problem, call, t, answer)
        penalty = 0
        rate = problem.unit * problem.inside(t)
        gap = _gap(problem, t)

    misfit = autograd.product(arrays["L"], x) - autograd.tensor(arrays["c"])
    F = autograd.product(arrays["L"], misfit, transposed=True) + penalty
    (dx,) = implicit(F, [answer], _unless_changed(Solution(problem, t, [rate], problem.w_unit, gap), "L"))
    return {"x": answer + dx + problem.given.cast(x - x.detach())}


def _unless_changed(solution: Solution, name: str) -> Callable[[], Solution]:
    """Stored matrices were copied when they were scaled, but an operator is the caller's own."""
    if solution.problem.traits.has_entries:
        return lambda: solution
    check_unchanged = _watch_matrices(solution.problem, name)

    def checked() -> Solution:
        check_unchanged()
        return solution

    return checked
