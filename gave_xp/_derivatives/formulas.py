"""Derivatives of a solution, by implicit differentiation.

On the linear piece that a solution x₀ lies on, F(x; θ) = 0 is solved by x(θ) = x₀ − J(θ)⁻¹F(x₀; θ), exactly. Each
function here writes F and J in the caller's own tensors, so that autograd differentiates that formula, to any order.
No iteration is recorded, so memory does not grow with their number.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from .._backends import Products
from .._problems import LCP, Gave, Problem, Ridge
from .._problems.fit import GeneralFit
from .._result import Result
from .._types import Array
from .sensitivity import Sensitivity
from .solution import Solution


class Solved(NamedTuple):
    """A result, and what its derivatives will need."""

    result: Result
    is_complete: bool  # whether every member was solved
    marks: dict[str, Array]  # arrays in the caller's layout, which `vmap` maps like the result's own
    kind: type[Problem] | None = None
    sensitivity: Any = None


def prepare(solution: Solution, result: Result) -> Solved:
    """The part that works on plain tensors."""
    sensitivity = Sensitivity(solution)
    marks = {"members": sensitivity.members}
    if has_weight(solution.kind, solution.operators[0].shape):
        marks["weight"] = sensitivity.weights[sensitivity.members][..., None]
    return Solved(result, bool(solution.solved.all()), marks, solution.kind, sensitivity)


def has_weight(kind: type[Problem], shape: tuple[int, int]) -> bool:
    """Whether the problem is a tall equation."""
    return issubclass(kind, Gave) and shape[0] > shape[1]


def attach(autograd: Any, arrays: dict[str, Any], solved: Solved) -> dict[str, Array]:
    """The differentiable fields of the result, joined to the caller's graph."""
    assert solved.kind is not None
    formulas = _Formulas(autograd, arrays, solved)
    if issubclass(solved.kind, Gave):
        return formulas.of_equation()
    if issubclass(solved.kind, LCP):
        return formulas.of_lcp()
    if issubclass(solved.kind, GeneralFit):
        return formulas.of_general_fit()
    return formulas.of_ridge() if issubclass(solved.kind, Ridge) else formulas.of_nnls()


class _Formulas:
    """A Jacobian is given as a list of terms, and a term as a list of factors. Constant terms may be left out."""

    def __init__(self, autograd: Any, arrays: dict[str, Any], solved: Solved) -> None:
        assert solved.sensitivity is not None
        self.autograd = autograd
        self.xp = autograd.xp
        self.arrays = arrays
        self.result: Any = solved.result
        self.sensitivity = solved.sensitivity
        self.marks = solved.marks
        # The derivative of J in an operator's parameters cannot be written, since they are not at hand.
        operators = {name: value for name, value in arrays.items() if isinstance(value, Products)}
        self.with_parameters = [name for name, operator in operators.items() if autograd.is_tracked(operator)]

    def _argument(self, name: str) -> Array:
        return self.autograd.tensor(self.arrays[name])

    def _change(self, value: Array) -> Array:
        """Zeros with the derivatives of `value`. Adding them leaves a verified answer as it is, to the last bit."""
        return value - self.autograd.detach(value)

    def _step(self, F: Array, terms: list[Any], solves: Any = None, length: int | None = None) -> Array:
        """J⁻¹F."""
        if self.with_parameters:
            terms = []  # only higher derivatives use them
        n = length or self.result.x.shape[-1]
        step = self.autograd.newton_step(solves or self.sensitivity, n, terms, F, self.marks["members"])
        return self._within_known_order(step)

    def _within_known_order(self, value: Array) -> Array:
        if not self.with_parameters:
            return value
        why = f"a solution has first derivatives only when {self.with_parameters[0]} is an operator with parameters"
        return self.autograd.first_order_only(value, f"{why}: pass it as a dense matrix")

    def of_equation(self) -> dict[str, Array]:
        autograd = self.autograd
        x = self.result.x
        b = self._argument("b")
        is_tracked = {name: autograd.is_tracked(self.arrays[name]) for name in ("A", "B")}
        if b.shape[-1] > x.shape[-1] and any(is_tracked.values()):
            return {"x": x - self._least_squares_step(b)}
        # A constant adds nothing, and may be too large to load.
        terms = [self._term_of_equation(name) for name in ("A", "B") if is_tracked[name]]
        F = sum(autograd.times(term, x) for term in terms) - b
        return {"x": x - self._step(F, terms)}

    def _term_of_equation(self, name: str) -> list[Any]:
        """One of the two in J = A − B diag(sign x)."""
        matrix = self.autograd.matrix(self.arrays[name])
        if name == "A":
            return [matrix]
        return [matrix, self.autograd.diagonal(-self.xp.sign(self.result.x))]

    def _least_squares_step(self, b: Array) -> Array:
        """A tall equation with other data has no solution. Its least-squares point solves JᵀJx = Jᵀb."""
        autograd = self.autograd
        x = self.result.x
        # Beside a tall A, a number for B is a zero.
        terms = [self._term_of_equation(name) for name in ("A", "B") if self.arrays[name].ndim >= 2]
        weight = autograd.diagonal(self.marks["weight"])  # so that JᵀJ stays in the floating-point range
        transposes = [[*autograd.transposed(term), weight] for term in terms]
        r = self._change(sum(autograd.times(term, x) for term in terms) - b)
        F = sum(autograd.times(transpose, r) for transpose in transposes)
        normal_terms = [[*transpose, *term] for transpose in transposes for term in terms]
        return self._step(F, normal_terms, self.sensitivity.of_normal_equations)

    def _on_bounds(self, x: Array, w: Callable[[], Array]) -> Array:
        """x, with each entry that is at a bound following the caller's own tensor of bounds."""
        xp = self.xp
        if not any(self.autograd.is_tracked(self.arrays[name]) for name in ("lower", "upper")):
            return x
        lower, upper = self._argument("lower"), self._argument("upper")
        is_at_lower = (x <= lower) & ((lower < upper) | (w() >= 0))
        return x + self._change(xp.where(is_at_lower, lower, xp.where(x >= upper, upper, 0.0)))

    def of_lcp(self) -> dict[str, Array]:
        autograd = self.autograd
        M = autograd.matrix(self.arrays["M"])
        x = self._on_bounds(self.result.x, lambda: self.result.w)
        n = x.shape[-1]
        F = self._argument("q")
        if M.is_tracked or x is not self.result.x:
            F = M.times(x) + F
        step = self._step(F, [[M, autograd.leading(n, 2 * n)]], length=2 * n)
        return {"x": x - step[..., :n], "w": self.result.w + step[..., n:]}

    def of_nnls(self) -> dict[str, Array]:
        autograd = self.autograd
        xp = self.xp
        L = autograd.matrix(self.arrays["L"])
        c = self._argument("c")
        x = self._on_bounds(self.result.x, lambda: L.transposed().times(L.times(self.result.x) - c))
        misfit = L.times(x) - c
        F = L.transposed().times(misfit)
        step = self._step(F, [[L.transposed(), L]])  # it is zero at the bounds, whatever F is
        fields = {"x": x - step}
        if self._has_tensor_norm():
            # The step takes Fᵀ·step off the squared misfit. In this form a first derivative needs no solve.
            norm = self._norm_as_divisor()
            lowered = xp.sum(self._change(F) / norm * (step / norm), axis=-1)
            fields["residual_norm"] = self._residual_norm(xp.sum((misfit / norm) ** 2, axis=-1) - lowered)
        return fields

    def of_general_fit(self) -> dict[str, Array]:
        """A total is first restored by the free entries. The step keeps it, so its multiplier plays no part."""
        autograd = self.autograd
        xp = self.xp
        L = autograd.matrix(self.arrays["L"])
        c = self._argument("c")
        has_data = ~xp.isnan(self.result.x)
        x0 = xp.where(has_data, self.result.x, 0.0)  # a NaN must not reach the gradient of what members share
        ones = xp.ones_like(x0)
        weights, l1, l2 = (
            self._argument(name) if name in self.arrays else default
            for name, default in (("weights", xp.ones_like(c)), ("l1", 0.0), ("l2", 0.0))
        )
        weights = xp.where(xp.isnan(c), 0.0, weights)
        c = xp.where(xp.isnan(c), 0.0, c)
        shares = xp.zeros_like(x0)
        if "total" in self.arrays:
            shares = xp.where((x0 > self._argument("lower")) & (x0 < self._argument("upper")), ones, 0.0)
            shares = shares / xp.clip(xp.sum(shares, axis=-1, keepdims=True), min=1)

        def gradient(x: Array) -> Array:
            return L.transposed().times(weights * (L.times(x) - c)) + l1 + l2 * x

        x = self._on_bounds(x0, lambda: (g := gradient(x0)) - xp.sum(shares * g, axis=-1, keepdims=True))
        if "total" in self.arrays:
            x = x + shares * self._change(self._argument("total") - xp.sum(x, axis=-1, keepdims=True))
        terms = [[L.transposed(), autograd.diagonal(weights), L], [autograd.diagonal(l2 * ones)]]
        x = x - self._step(gradient(x), terms)
        fields = {"x": xp.where(has_data, x, self.result.x)}
        if self._has_tensor_norm():
            squares = xp.sum(weights * ((L.times(x) - c) / self._norm_as_divisor()) ** 2, axis=-1)
            fields["residual_norm"] = self._residual_norm(xp.where(xp.all(has_data, axis=-1), squares, 0.0))
        return fields

    def of_ridge(self) -> dict[str, Array]:
        autograd = self.autograd
        xp = self.xp
        L = autograd.matrix(self.arrays["L"])
        x = self.result.x
        curvature = 2 * xp.where(x >= 0, self._argument("lam"), self._argument("mu"))
        misfit = L.times(x) - self._argument("c")
        F = L.transposed().times(misfit) + curvature * x
        step = self._step(F, [[L.transposed(), L], [autograd.diagonal(curvature)]])
        fields = {"x": x - step}
        if self._has_tensor_norm():
            relative_misfit = (misfit - L.times(step)) / self._norm_as_divisor()
            fields["residual_norm"] = self._residual_norm(xp.sum(relative_misfit**2, axis=-1))
        return fields

    def _has_tensor_norm(self) -> bool:
        return not isinstance(self.result.residual_norm, float)

    def _norm_as_divisor(self) -> Array:
        norm = self.result.residual_norm[..., None]
        return self.xp.where(norm > 0, norm, 1.0)

    def _residual_norm(self, relative_square: Array) -> Array:
        """The result's own, with the derivatives of its square over the present value of that. At zero it has none."""
        norm = self.result.residual_norm
        return self._within_known_order(norm * self.xp.sqrt(1 + self._change(relative_square)))
