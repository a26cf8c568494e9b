"""The way of every solve: from the caller's arguments to its rounds, and on to the result."""

import copy
import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np

from .. import _clock
from .._backends import Backend, autograd_for, copy_of, is_sparse, is_tracked, is_transforming, uncompiled, visitors
from .._batch import Layout
from .._clock import Clock
from .._derivatives import Solution, Solved, attach, prepare, transformed
from .._driver.attempts import Attempts, Found
from .._driver.outcome import Outcome
from .._kernels import choose as kernels
from .._kernels import fallback
from .._operators import Fingerprint, Operator
from .._problems import Problem
from .._result import ConvergenceWarning, Result
from .._types import ArrayLike, Mask, Shape, Vectors
from .._warn import warn
from . import panels, plain, results, rounds, traced
from .call import Call, Data
from .inputs import as_array, as_vectors, lay_out
from .loaded import Kind, Loaded, may_change
from .loading import is_mapped, load_bounds, load_vectors, size_of
from .options import DEFAULT_RTOL, Options, parse
from .placement import backend_for, delivered, warn_of_hidden_parameters, warn_of_lost_derivatives

_Result = TypeVar("_Result", bound=Result)
_RTOL = DEFAULT_RTOL[64]


class Prepared(Generic[_Result]):
    """Matrices that are checked, moved, analysed and factorised once. Nothing is done before a solve needs it.

    A subclass says what is particular to its kind of problem.
    """

    _matrix_names: ClassVar[tuple[str, ...]]
    _vector_names: ClassVar[tuple[str, ...]]  # the right-hand side, and then any bounds
    _kind: ClassVar[type[Problem]]
    _result_type: ClassVar[type[Result]]
    _extra_field: ClassVar[str | None] = None  # of the result
    _rounds: ClassVar[Kind]

    _matrices: tuple[Any, ...]
    _ranks: tuple[int, ...] = (2,)  # how many trailing dimensions of each are not part of the batch
    _shaped_lengths: Mapping[str, int] = {}  # of further vectors, whose shapes the front door has checked
    _m: int
    _n: int
    _is_plain: bool  # whether a compiled twin can take the matrices as they are
    _keywords: Any
    _options: Options

    # These stand here, so that a one-call function does not spend its microseconds on setting them.
    _solves = 0
    _plain_attempts: tuple[Any, Attempts] | None = None  # after the kind of call that they are for
    _is_reused = False
    _has_copies = False
    _loaded: Loaded | None = None  # the last backend's only, so that memory is bounded

    # What is particular to a kind of problem

    def _load(self, given: Backend, layout: Layout) -> list[Operator]:
        raise NotImplementedError

    def _matrix_batches(self) -> dict[str, Shape]:
        """The leading dimensions of each argument that goes with the matrices."""
        named = zip(self._matrix_names, self._matrices, self._ranks, strict=True)
        return {name: tuple(getattr(M, "shape", ())[:-rank]) for name, M, rank in named}

    def _has_batch_of_matrices(self) -> bool:
        return any(self._matrix_batches().values())

    # Preparing

    def _keep_copies(self) -> None:
        """Copy the matrices, and report bad entries now rather than at the first solve."""
        self._matrices = tuple(M if type(M) is float or is_mapped(M) else copy_of(M) for M in self._matrices)
        self._has_copies = True
        uncompiled(Prepared._check_entries)(self)

    def _check_entries(self) -> None:
        if is_transforming() or any(map(visitors.is_traced, self._matrices)):  # which hides them until a solve
            return
        call = self._accept({}, self._options)
        with call.given.scope(), np.errstate(all="ignore"):
            for name, M in zip(self._matrix_names, self._loaded_for(call).operators, strict=True):
                if M.has_entries and not is_mapped(call.arrays[name]):
                    size_of(name, M)

    def _options_with(self, keywords: Any) -> Options:
        if not keywords:
            return self._options
        return parse(f"{type(self).__name__}.solve", self._keywords | keywords)

    def __getstate__(self) -> dict[str, Any]:
        """Factorisations and kernels stay behind, and are built again where they are needed."""
        return {name: value for name, value in vars(self).items() if name not in ("_plain_attempts", "_loaded")}

    def __repr__(self) -> str:
        return f"<{type(self).__name__} for {self._m}×{self._n} matrices>"

    # Solving

    def _solve(self, vectors: tuple[ArrayLike, ...], options: Options) -> _Result:
        earlier_solves = self._solves
        self._solves += 1
        clock = _clock.UNLIMITED
        try:
            if options.time_limit is None:
                found = self._try_as_given(vectors, options, earlier_solves)
            else:
                with _clock.running(clock := Clock.starting_now(options.time_limit)):
                    found = None if clock.is_over() else self._try_as_given(vectors, options, earlier_solves)
            if found is not None and (answer := found[0]) is not None and answer.solved:
                return results.of_answer(self._result_type, self._extra_field, answer, found[1], options.method.name)
            return uncompiled(Prepared._solve_in_general)(self, vectors, options, clock, earlier_solves, found)
        except Exception as error:
            if not fallback.recover_from(error):
                raise
        self._plain_attempts = self._loaded = None
        return uncompiled(Prepared._solve_in_general)(self, vectors, options, clock, earlier_solves, None)

    def _try_as_given(self, vectors: tuple[ArrayLike, ...], options: Options, earlier_solves: int) -> Found | None:
        """The compiled attempts on one float64 NumPy problem, which needs no loading; None for any other."""
        x0 = options.x0
        if not (self._is_plain and options.is_plain and plain.is_plain_vector(vectors[0], self._m)):
            return None
        for bound in vectors[1:]:
            if type(bound) is not float and not plain.is_plain_vector(bound, self._n):
                return self._try_with_float_bounds(vectors, options, earlier_solves)
        if fallback.is_switched_off or (x0 is not None and not plain.is_plain_vector(x0, self._n)):
            return None
        key = name, has_start = options.method.name, x0 is not None
        kept = self._plain_attempts
        attempts = kept[1] if kept is not None and kept[0] == key else None
        if attempts is None or earlier_solves & (earlier_solves - 1) == 0:  # the policy looks again as solves double
            plan = self._rounds.attempts(*self._matrices, name, 1, False, has_start, earlier_solves)
            if plan is None:
                return None
            attempts = Attempts(plan, kept and kept[1])
            self._plain_attempts = key, attempts
        rtol = _RTOL if options.rtol is None else options.rtol
        return attempts.solve(vectors, x0, rtol, options.atol, options.step_limit, False)

    def _try_with_float_bounds(self, vectors: tuple[Any, ...], options: Options, earlier_solves: int) -> Found | None:
        """So that ``lower=0`` costs no more than ``lower=0.0``."""
        if not any(map(plain.is_other_number, vectors)):
            return None
        floats = tuple(float(value) if plain.is_other_number(value) else value for value in vectors)
        return self._try_as_given(floats, options, earlier_solves)

    def _solve_in_general(
        self, vectors: tuple[ArrayLike, ...], options: Options, clock: Clock, earlier_solves: int, found: Found | None
    ) -> _Result:
        call = self._accept(dict(zip(self._vector_names, vectors, strict=True)), options, clock)
        if any(map(visitors.is_traced, call.arrays.values())):
            return traced.solve(self, call)  # type: ignore[return-value]
        arguments = {name: value for name, value in call.arrays.items() if name != "x0"}  # x does not depend on it
        if call.given.name != "torch":
            warn_of_lost_derivatives(arguments, f"backend={call.given.name!r}")
        autograd = autograd_for(call.given, arguments.values())

        if call.given.name == "torch" and is_transforming():
            ranks = dict.fromkeys(call.arrays, 1) | dict(zip(self._matrix_names, self._ranks, strict=True))
            run = functools.partial(self._run_unwrapped, call, bool(autograd), earlier_solves)
            solved = transformed.solve(call.given, len(call.layout.shape), call.arrays, ranks, run)
        else:
            solved = self._run(call, bool(autograd), earlier_solves, found)

        result = solved.result
        if autograd:
            with call.given.scope():
                result = dataclasses.replace(result, **attach(autograd, call.arrays, solved))
        warn_of_hidden_parameters(arguments)
        if not solved.is_complete:
            warn(result.message, ConvergenceWarning)
        return delivered(result, call)  # type: ignore[return-value]

    def _run(self, call: Call, needs_derivatives: bool, earlier_solves: int, found: Found | None) -> Solved:
        compiling = kernels.compiling(call.options.is_fused)
        with call.given.scope(), np.errstate(all="ignore"), _clock.running(call.clock), compiling:
            loaded = self._loaded_for(call)
            outcome = self._outcome(call, loaded, earlier_solves, found)
            result = results.of_outcome(self._result_type, self._extra_field, call, outcome)
            if not outcome.solved.all():
                for M in loaded.operators:
                    M.check_products()
            if needs_derivatives:
                solution = self._solution(call, loaded, call.layout.vectors(result.x), outcome.solved)
                return prepare(solution, result)
        return Solved(result, bool(outcome.solved.all()), {})

    def _solution(self, call: Call, loaded: Loaded, x: Vectors, solved: Mask) -> Solution:
        def pose(arrays: dict[str, Any]) -> Problem:
            return self._pose(loaded, call._replace(arrays=arrays))

        load = functools.partial(self._load, call.given, call.layout)
        return Solution(call.given, call.layout, call.arrays, self._kind, loaded.operators, x, solved, pose, load)

    def _run_unwrapped(self, call: Call, needs_derivatives: bool, earlier_solves: int, plain: dict[str, Any]) -> Solved:
        """With some arguments replaced by `plain` tensors, which may have more leading dimensions."""
        arrays = call.arrays | plain
        solver = self
        if any(name in plain for name in self._matrix_names):
            solver = copy.copy(self)
            solver._matrices = tuple(arrays[name] for name in self._matrix_names)
            solver._is_reused = False
        vectors = {name: value for name, value in arrays.items() if name not in self._matrix_names}
        layout = lay_out(call.given, solver._matrix_batches(), vectors)
        return solver._run(call._replace(layout=layout, arrays=arrays), needs_derivatives, earlier_solves, None)

    def _outcome(self, call: Call, loaded: Loaded, earlier_solves: int, found: Found | None) -> Outcome:
        if not is_sparse(call.arrays[self._vector_names[0]]):
            return rounds.solve(call, loaded, self._data(call), earlier_solves, found)
        return panels.solve(call, loaded, (*self._vector_names, "x0"), self._data, earlier_solves)

    def _data(self, call: Call) -> Data:
        given, layout, arrays, _, _ = call
        name, *bound_names = self._vector_names
        right_side, max_abs = load_vectors(given, layout, name, arrays[name])
        bounds = load_bounds(given, layout, arrays["lower"], arrays["upper"], self._n) if bound_names else None
        x0 = load_vectors(given, layout, "x0", arrays["x0"])[0] if "x0" in arrays else None
        return Data(right_side, max_abs, bounds, x0)

    def _pose(self, loaded: Loaded, call: Call) -> Problem:
        """The equilibrated problem of all members."""
        return self._rounds.pose(loaded.system, call.given, self._data(call), call.options.tolerances(call.given))

    def _accept(self, vectors: dict[str, ArrayLike], options: Options, clock: Clock | None = None) -> Call:
        """Check the shapes of a call's vectors, and find its backend and its batch."""
        clock = clock or Clock.starting_now(options.time_limit)
        if vectors and options.x0 is not None:
            vectors["x0"] = options.x0
        named = zip(self._matrix_names, self._matrices, strict=True)
        matrices = {name: as_array(name, M) if type(M) is float else M for name, M in named}
        vectors = {name: as_array(name, value) for name, value in vectors.items()}
        given = backend_for(matrices | vectors, options)

        batches = self._matrix_batches()
        is_batched = self._has_batch_of_matrices()
        why = f"{self._matrix_names[0]} has shape {tuple(self._matrices[0].shape)}"
        stays_sparse = bool(vectors) and self._goes_by_panels(matrices, vectors, options)
        for name, value in list(vectors.items())[stays_sparse:]:
            if name in self._shaped_lengths:
                continue
            length = self._m if name == self._vector_names[0] else self._n
            vectors[name] = as_vectors(name, value, length, why, is_batched, scalar=name in self._vector_names[1:])
        return Call(given, lay_out(given, batches, vectors), matrices | vectors, options, clock)

    def _goes_by_panels(self, matrices: dict[str, Any], vectors: dict[str, Any], options: Options) -> bool:
        """A callback, a derivative and a batch of more dimensions each need all the right-hand sides at once."""
        if not panels.are_worthwhile(vectors[self._vector_names[0]], self._m) or any(self._matrix_batches().values()):
            return False
        is_differentiated = is_transforming() or any(
            is_tracked(value) or visitors.is_traced(value) for value in (matrices | vectors).values()
        )
        return options.callback is None and not is_differentiated and all(v.ndim <= 2 for v in vectors.values())

    def _loaded_for(self, call: Call) -> Loaded:
        given = call.given
        key: Any = (given.name, given.xp, given.device, given.bits, call.options.is_fused)
        operators = None
        watched = [k for k, M in enumerate(self._matrices) if self._is_reused and may_change(M, self._has_copies)]
        if watched:
            operators = self._load(given, call.layout)
            key += tuple(Fingerprint(operators[k]) for k in watched)
        kept = self._loaded
        if kept is None or kept.key != key:
            kept = self._loaded = Loaded(operators or self._load(given, call.layout), self._rounds, key)
        return kept
