"""Quadratic programs. They are posed as the LCP of their optimality conditions, and solved as any other."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Unpack

import numpy as np

from .._backends import (
    Products,
    autograd_for,
    copy_of,
    csr_parts,
    for_display,
    is_sparse,
    is_tracked,
    is_transforming,
    library_of,
    uncompiled,
    visitors,
)
from .._batch import Layout
from .._clock import UNLIMITED
from .._kernels import fallback
from .._result import LCPResult, QPResult, State
from .._types import Array, ArrayLike, Indices
from . import optimality
from .bounded import OWN
from .call import Call
from .conflicts import ConditionsSolver
from .inputs import as_array, as_matrix, as_vectors, lay_out, matrix_shape
from .loading import load_matrix
from .optimality import Arrays, Matrices, Sizes, Vectors
from .options import Keywords, Options, parse
from .placement import backend_for, delivered, warn_of_lost_derivatives
from .plain_program import PlainProgram, is_plain_block

_NO_ROWS = np.zeros(0, np.int64)
# The infinity that each limit may hold.
_NO_LIMIT = {"h": math.inf, "ub": math.inf, "h_lower": -math.inf, "lb": -math.inf}


class _Conditions(NamedTuple):
    """The LCP's prepared matrix, and what it was built for."""

    solver: ConditionsSolver
    sizes: Sizes
    ranged: Indices
    key: Any


class QPSolver:
    """The matrices and default bounds of a quadratic program, prepared once for many solves.

    Parameters
    ----------
    P, G, A, lb, ub
        As for `solve_qp`.
    copy, **options
        As for `Solver`.

    Examples
    --------
    >>> solver = QPSolver([[1, 0], [0, 1]], G=[[1, 1]], lb=0)
    >>> first = solver.solve([-3, -1], h=[1])
    >>> first.x, solver.solve([-3, -1], h=[4], x0=first).x
    (array([1., 0.]), array([3., 1.]))
    """

    _matrices: Matrices
    _sizes: tuple[Any, int, int]  # the number of unknowns is None if only q can tell it
    _conditions: _Conditions | None = None
    _plain: PlainProgram | None = None
    _options: Any = None
    _has_copies = False

    def __init__(
        self,
        P: ArrayLike,
        *,
        G: ArrayLike = None,
        A: ArrayLike = None,
        lb: ArrayLike = None,
        ub: ArrayLike = None,
        copy: bool = True,
        **options: Unpack[Keywords],
    ) -> None:
        self._take_matrices(P, G, A)
        self._keywords = options
        self._options = parse("QPSolver", options)
        self._bounds = [bound if bound is None else as_array(name, bound) for name, bound in (("lb", lb), ("ub", ub))]
        if copy:
            self._has_copies = True
            self._matrices = Matrices(*(M if M is None else copy_of(M) for M in self._matrices))
            self._bounds = [bound if bound is None else copy_of(bound) for bound in self._bounds]
            uncompiled(QPSolver._check_matrices)(self)

    def solve(
        self,
        q: ArrayLike,
        *,
        h: ArrayLike = None,
        h_lower: ArrayLike = None,
        b: ArrayLike = None,
        lb: ArrayLike = OWN,
        ub: ArrayLike = OWN,
        **options: Unpack[Keywords],
    ) -> QPResult:
        """Solve for one set of vectors or a batch. Bounds and options given here replace the solver's own."""
        vectors = (q, h, h_lower, b, self._bounds[0] if lb is OWN else lb, self._bounds[1] if ub is OWN else ub)
        return self._solve(vectors, parse("QPSolver.solve", self._keywords | options) if options else self._options)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("_conditions", "_plain")}

    def __repr__(self) -> str:
        return "<QPSolver for {} unknowns, {} inequalities and {} equations>".format(*self._sizes)

    # The matrices

    def _take_matrices(self, P: ArrayLike, G: ArrayLike, A: ArrayLike) -> None:
        self._matrices = matrices = Matrices(_as_block("P", P), _as_block("G", G), _as_block("A", A))
        n = None
        for name, M in zip("PGA", matrices, strict=True):
            if M is None:
                continue
            if n is None:
                n = M.shape[-1]
                self._why = name, M.shape
            if M.shape[-1] != n:
                raise ValueError(f"{name} has shape {tuple(M.shape)}; expected (..., m, {n}), as {_has(*self._why)}")
        P, G, A = matrices
        if P is not None and P.shape[-2] != n:
            raise ValueError(f"{_has('P', P.shape)}; expected a square matrix (..., n, n)")
        self._sizes = n, 0 if G is None else G.shape[-2], 0 if A is None else A.shape[-2]

    def _named_matrices(self) -> dict[str, Any]:
        return {name: M for name, M in zip("PGA", self._matrices, strict=True) if M is not None}

    def _has_traced_matrix(self) -> bool:
        return any(map(visitors.is_traced, self._matrices))

    def _check_matrices(self) -> None:
        """Report bad entries now rather than at the first solve."""
        named = self._named_matrices()
        if is_transforming() or not named or self._has_traced_matrix():
            return
        _check_entries(named)
        if "P" in named:
            arrays = Arrays(backend_for(named, self._options))
            optimality.matrix(arrays, Matrices(named["P"], None, None), Sizes(self._sizes[0], 0, 0), _NO_ROWS)

    def _conditions_for(self, arrays: Arrays, sizes: Sizes, is_ranged: Any) -> _Conditions:
        """Those of the last solve, unless they lack a ranged row or the matrices may have changed."""
        given = arrays.given
        key = (given.name, given.xp, given.device, given.bits, sizes)
        kept = self._conditions
        if kept is not None and kept.key == key:
            is_ranged = is_ranged.copy()
            is_ranged[kept.ranged] = True
        ranged = np.flatnonzero(is_ranged)
        has_tensors = any(library_of(M) == "torch" for M in self._named_matrices().values())
        is_fleeting = self._has_traced_matrix() or (
            has_tensors and (not self._has_copies or is_transforming() or any(map(is_tracked, self._matrices)))
        )
        if kept is not None and kept.key == key and kept.ranged.size == ranged.size and not is_fleeting:
            return kept
        solver = ConditionsSolver.of(optimality.matrix(arrays, self._matrices, sizes, ranged), sizes, ranged)
        conditions = _Conditions(solver, sizes, ranged, key)
        if not is_fleeting:
            self._conditions = conditions
        return conditions

    # Solving

    def _solve(self, vectors: tuple[ArrayLike, ...], options: Options) -> QPResult:
        if options.is_plain and not fallback.is_switched_off:
            try:
                if self._plain is None and self._sizes[0] and all(map(is_plain_block, self._matrices)):
                    self._plain = PlainProgram(self._matrices, Sizes(*self._sizes))
                if self._plain and (result := self._plain.solve(vectors, options, options is self._options)):
                    return result
            except Exception as error:
                if not fallback.recover_from(error):
                    raise
        return uncompiled(QPSolver._solve_in_general)(self, vectors, options)

    def _solve_in_general(self, vectors: tuple[ArrayLike, ...], options: Options) -> QPResult:
        call, sizes = self._accept(vectors, options)
        given = call.given
        data = {name: value for name, value in call.arrays.items() if not name.startswith("x0")}
        if given.name != "torch":
            warn_of_lost_derivatives(data, f"backend={given.name!r}")
        arrays = for_matrices = Arrays(given, autograd_for(given, data.values()))
        if any(map(visitors.is_traced, call.arrays.values())):
            arrays = Arrays.traced(given)
            for_matrices = arrays if self._has_traced_matrix() else for_matrices

        with given.scope():
            program = Vectors.of(arrays, sizes, data)
            solver, _, ranged, _ = self._conditions_for(for_matrices, sizes, program.ranged(arrays))
            posed = program.posed(arrays, ranged)
            starts = [call.arrays.get(name) for name in ("x0", "x0.z", "x0.y")]
            x0 = None if options.x0 is None else optimality.start(arrays, sizes, ranged, *starts)
        callback = options.callback and _with_own_x(options.callback, sizes.unknowns)
        try:
            result = solver._solve(posed, dataclasses.replace(options, x0=x0, callback=callback))
        except ValueError:
            if not arrays.hides_values:
                _check_entries(call.arrays)  # which knows the caller's names for them
            raise
        with given.scope(), np.errstate(all="ignore"):
            return delivered(self._result(call, arrays, program, sizes, ranged, result), call)  # type: ignore[return-value]

    def _accept(self, vectors: tuple[ArrayLike, ...], options: Options) -> tuple[Call, Sizes]:
        """Check the shapes of a call's vectors, and find its backend and its batch."""
        x0 = options.x0
        named = dict(zip(Vectors._fields, vectors, strict=True))
        named |= {"x0": x0.x, "x0.z": x0.z, "x0.y": x0.y} if isinstance(x0, QPResult) else {"x0": x0}
        named = {name: as_array(name, value) for name, value in named.items() if value is not None}
        matrices = self._named_matrices()
        _check_pairs(matrices, named)

        n, m, p = self._sizes
        if n is None and not (named.get("q") is not None and named["q"].ndim):
            raise ValueError("P, G and A are all None, so q must be a vector that gives the number of unknowns")
        columns = (n, _has(*self._why)) if matrices else (named["q"].shape[-1], _has("q", named["q"].shape))
        rows_of_G, rows_of_A = (
            (count, _has(name, matrices[name].shape) if name in matrices else f"{name} is None")
            for name, count in (("G", m), ("A", p))
        )
        lengths = {"h": rows_of_G, "h_lower": rows_of_G, "x0.z": rows_of_G, "b": rows_of_A, "x0.y": rows_of_A}
        batches = {name: tuple(M.shape[:-2]) for name, M in matrices.items()}
        for name, value in named.items():
            length, why = lengths.get(name, columns)
            may_be_number = name != "q" and not name.startswith("x0")
            named[name] = as_vectors(name, value, length, why, any(batches.values()), may_be_number)
        given = backend_for(matrices | named, options)
        return Call(given, lay_out(given, batches, named), matrices | named, options, UNLIMITED), Sizes(
            columns[0], m, p
        )

    def _result(
        self, call: Call, arrays: Arrays, program: Vectors, sizes: Sizes, ranged: Indices, result: LCPResult
    ) -> QPResult:
        xp = arrays.given.xp
        x, z, y = optimality.parts(arrays, sizes, ranged, result.x)
        w = result.w[..., : sizes.unknowns]
        is_held = (x <= program.lb) & (w > 0) | (x >= program.ub) & (w < 0)
        slope = (
            program.q if self._matrices.P is None else program.q + _times(arrays, call.layout, self._matrices.P, x) / 2
        )
        objective = xp.sum(x * slope, axis=-1)
        if not (call.layout.shape or arrays.autograd or is_transforming()):
            objective = float(objective)
        fields = {field.name: getattr(result, field.name) for field in dataclasses.fields(result) if field.name != "w"}
        return QPResult(**fields | {"x": x}, objective=objective, z=z, y=y, z_box=xp.where(is_held, -w, 0.0))


def solve_qp(
    P: ArrayLike,
    q: ArrayLike,
    G: ArrayLike = None,
    h: ArrayLike = None,
    A: ArrayLike = None,
    b: ArrayLike = None,
    lb: ArrayLike = None,
    ub: ArrayLike = None,
    *,
    h_lower: ArrayLike = None,
    **keywords: Unpack[Keywords],
) -> QPResult:
    """Minimise xᵀPx/2 + qᵀx subject to h_lower ≤ Gx ≤ h, Ax = b and lb ≤ x ≤ ub.

    Any argument may be None, and there is no default bound. Success is the test of `solve_lcp`, applied to the
    optimality conditions. If P is indefinite, it means a stationary point.

    Parameters
    ----------
    P : (..., n, n) array or sparse matrix
        The whole matrix, not one triangle. It is replaced by its symmetric part if it is within 1e-4 of that.
    q : (..., n) array
    G, A : (..., m, n) and (..., p, n) arrays or sparse matrices
        One constraint may be a vector.
    h, h_lower, b, lb, ub : numbers or arrays
        An infinite limit, or the largest float, is no limit.
    **keywords
        As for `gave_xp.solve`. `x0` may also be an earlier `QPResult`, which brings its multipliers.

    Returns
    -------
    QPResult
        It also has `objective`, and the multipliers `z`, `y` and `z_box`.

    Examples
    --------
    >>> result = solve_qp([[1, 0], [0, 1]], [-3, -1], G=[1, 1], h=1, lb=0)
    >>> result.x, result.objective, result.z, result.z_box
    (array([1., 0.]), -2.5, array([2.]), array([ 0., -1.]))
    """
    options = parse("solve_qp", keywords)
    solver = QPSolver.__new__(QPSolver)
    solver._take_matrices(P, G, A)
    return solver._solve((q, h, h_lower, b, lb, ub), options)


def _as_block(name: str, value: ArrayLike) -> Any:
    if is_plain_block(value):
        return value
    is_by_columns = not visitors.is_pandas(value) and getattr(value, "format", None) == "csc"
    M = as_array(name, value) if is_by_columns else as_matrix(name, value)  # the blocks are read in either order
    if isinstance(M, Products):
        raise TypeError(f"{name} is a matrix-free operator; expected a dense or sparse matrix, or use solve_lcp")
    if M.ndim == 1 and name != "P":
        M = M.reshape(1, -1).tocsr() if hasattr(M, "tocsr") else M[None, :]
    matrix_shape(name, M, "(..., n, n)" if name == "P" else "(..., m, n)")
    return M


def _has(name: str, shape: Any) -> str:
    return f"{name} has shape {tuple(shape)}"


def _check_pairs(matrices: dict[str, Any], vectors: dict[str, Any]) -> None:
    """Constraints need both their rows and their limits."""
    for matrix, limits in (("G", ("h", "h_lower")), ("A", ("b",))):
        given = [name for name in limits if name in vectors]
        if matrix in matrices and matrices[matrix].shape[-2] and not given:
            raise ValueError(f"{matrix} is given without {' or '.join(limits)}; expected both, or neither")
        if matrix not in matrices and any(math.prod(vectors[name].shape) for name in given):
            raise ValueError(f"{given[0]} is given without {matrix}; expected both, or neither")


def _check_entries(named: dict[str, Any]) -> None:
    on_host = {name: for_display(csr_parts(value)[0] if is_sparse(value) else value) for name, value in named.items()}
    for name, values in on_host.items():
        if name not in _NO_LIMIT and not np.isfinite(values).all():
            raise ValueError(f"{name} contains NaN or infinity; expected finite numbers") from None
        if name in _NO_LIMIT and not (np.isfinite(values) | (values == _NO_LIMIT[name])).all():
            none = _NO_LIMIT[name]
            raise ValueError(f"{name} contains NaN or {-none}; expected numbers, or {none} for no limit") from None
    if "lb" in on_host and "ub" in on_host and (on_host["lb"] > on_host["ub"]).any():
        raise ValueError("lb is greater than ub in some entries; expected lb <= ub") from None


def _times(arrays: Arrays, layout: Layout, P: Any, x: Array) -> Array:
    if arrays.autograd:
        return arrays.autograd.matrix(P).times(x)
    if is_sparse(P) and not is_transforming():
        return layout.restore(load_matrix(arrays.given, layout, P).matvec(layout.vectors(x)))
    dense = arrays.dense(P)
    return x @ dense if dense.ndim == 2 else (dense @ x[..., None])[..., 0]


def _with_own_x(callback: Callable[[State], object], n: int) -> Callable[[State], object]:
    """The caller's callback sees x without the multipliers."""
    return lambda state: callback(State(state.nit, state.method, lambda: state.x[..., :n], lambda: state.residual_norm))
