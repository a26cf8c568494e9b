"""The way of every solve: from the caller's arguments to a compiled kernel or the driver, and on to the result."""

import copy
import dataclasses
import functools
import math
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np

from .. import _tuning as tuning
from .._backends import Backend, autograd_for, copy_of, is_sparse, is_transforming, uncompiled, visitors
from .._batch import Layout
from .._derivatives import Solution, Solved, attach, prepare, transformed
from .._kernels import fallback
from .._kernels.answer import Answer
from .._kernels.choose import WholeSolver
from .._operators import Fingerprint, Operator
from .._problems import Problem, System
from .._result import ConvergenceWarning, Result
from .._types import ArrayLike, Mask, Shape, Vectors
from .._warn import warn
from . import traced, whole
from .inputs import as_array, as_vectors, lay_out
from .loaded import Loaded, may_change
from .loading import is_mapped, load_vectors, size_of
from .options import DEFAULT_RTOL, Options, parse
from .placement import backend_for, delivered, warn_of_hidden_parameters, warn_of_lost_derivatives
from .report import Call, Outcome, drive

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
    _choose_kernel: ClassVar[Any]  # a row of the kernel table, or None

    _matrices: tuple[Any, ...]
    _ranks: tuple[int, ...] = (2,)  # how many trailing dimensions of each are not part of the batch
    _m: int
    _n: int
    _is_plain: bool  # whether a kernel can take the matrices as they are
    _keywords: Any
    _options: Options

    # These stand here, so that a one-call function does not spend its microseconds on setting them.
    _solves = 0
    _plain_kernel: WholeSolver | None = None
    _is_reused = False
    _has_copies = False
    _loaded: Loaded | None = None  # the last backend's only, so that memory is bounded

    # What is particular to a kind of problem

    def _load(self, given: Backend, layout: Layout) -> list[Operator]:
        raise NotImplementedError

    @staticmethod
    def _build_system(operators: list[Operator]) -> System:
        raise NotImplementedError

    def _pose(self, system: Any, call: Call) -> Problem:
        raise NotImplementedError

    def _matrix_batches(self) -> dict[str, Shape]:
        """The leading dimensions of each argument that goes with the matrices."""
        named = zip(self._matrix_names, self._matrices, self._ranks, strict=True)
        return {name: tuple(getattr(M, "shape", ())[:-rank]) for name, M, rank in named}

    def _has_batch_of_matrices(self) -> bool:
        return any(self._matrix_batches().values())

    def _for_kernel(self, operators: list[Operator], is_batch: bool) -> list[Any]:
        return [whole.on_host(M, is_batch) for M in operators]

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
        return {name: value for name, value in vars(self).items() if name not in ("_plain_kernel", "_loaded")}

    def __repr__(self) -> str:
        return f"<{type(self).__name__} for {self._m}×{self._n} matrices>"

    # Solving

    def _solve(self, vectors: tuple[ArrayLike, ...], options: Options) -> _Result:
        earlier_solves = self._solves
        self._solves += 1
        try:
            answer = self._try_as_given(vectors, options, earlier_solves)
            if answer is not None and answer.solved:
                return whole.plain_result(self._result_type, self._extra_field, answer)  # type: ignore[return-value]
            return uncompiled(Prepared._solve_in_general)(self, vectors, options, earlier_solves, answer)
        except Exception as error:
            if not fallback.recover_from(error):
                raise
        self._plain_kernel = self._loaded = None
        return uncompiled(Prepared._solve_in_general)(self, vectors, options, earlier_solves, None)

    def _try_as_given(self, vectors: tuple[ArrayLike, ...], options: Options, earlier_solves: int) -> Answer | None:
        """The kernel's answer for one float64 NumPy problem, which needs no loading; None for any other."""
        x0 = options.x0
        if not (self._is_plain and options.is_plain and whole.is_plain_vector(vectors[0], self._m)):
            return None
        for bound in vectors[1:]:
            if type(bound) is not float and not whole.is_plain_vector(bound, self._n):
                return self._try_with_float_bounds(vectors, options, earlier_solves)
        if x0 is not None and not whole.is_plain_vector(x0, self._n):
            return None
        if options.time_limit is not None and not self._kernel_is_in_time(options, 1):
            return None
        kernel = self._plain_kernel
        if kernel is None or earlier_solves == 1:  # the second solve shows that the matrices are reused
            kernel = self._plain_kernel = self._choose_kernel(*self._matrices, 1, earlier_solves)
            if kernel is None:
                return None
        rtol = _RTOL if options.rtol is None else options.rtol
        return kernel.solve(*vectors, x0, rtol, options.atol, options.step_limit, False)

    def _try_with_float_bounds(self, vectors: tuple[Any, ...], options: Options, earlier_solves: int) -> Answer | None:
        """So that ``lower=0`` costs no more than ``lower=0.0``."""
        if not any(map(whole.is_other_number, vectors)):
            return None
        floats = tuple(float(value) if whole.is_other_number(value) else value for value in vectors)
        return self._try_as_given(floats, options, earlier_solves)

    def _solve_in_general(
        self, vectors: tuple[ArrayLike, ...], options: Options, earlier_solves: int, answer: Answer | None
    ) -> _Result:
        call = self._accept(dict(zip(self._vector_names, vectors, strict=True)), options)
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
            solved = self._run(call, bool(autograd), earlier_solves, answer)

        result = solved.result
        if autograd:
            with call.given.scope():
                result = dataclasses.replace(result, **attach(autograd, call.arrays, solved))
        warn_of_hidden_parameters(arguments)
        if not solved.is_complete:
            warn(result.message, ConvergenceWarning)
        return delivered(result, call)  # type: ignore[return-value]

    def _run(self, call: Call, needs_derivatives: bool, earlier_solves: int, answer: Answer | None) -> Solved:
        with call.given.scope(), np.errstate(all="ignore"):
            loaded = self._loaded_for(call)
            if answer is None and (kernel := self._kernel_for(call, loaded, earlier_solves)):
                answer = whole.attempt(kernel, call, self._vector_names, self._n)
            is_done = answer is not None and np.all(answer.solved)
            problem = self._pose(loaded.system, call) if not is_done else None
            outcome = self._outcome(call, problem, answer)
            if not outcome.solved.all():
                for M in loaded.operators:
                    M.check_products()
            if needs_derivatives:
                solution = self._solution(call, loaded, call.layout.vectors(outcome.result.x), outcome.solved)
                return prepare(solution, outcome.result)
        return Solved(outcome.result, bool(outcome.solved.all()), {})

    def _solution(self, call: Call, loaded: Loaded, x: Vectors, solved: Mask) -> Solution:
        def pose(arrays: dict[str, Any]) -> Problem:
            return self._pose(loaded.system, call._replace(arrays=arrays))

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

    def _outcome(self, call: Call, problem: Problem | None, answer: Answer | None) -> Outcome:
        if answer is None or not np.all(answer.solved):
            assert problem is not None
            return drive(call, problem, self._start(call, problem), self._result_type, answer)
        result = whole.result_for(call, self._result_type, self._extra_field, answer)
        return Outcome(result, np.ravel(answer.solved))

    def _start(self, call: Call, problem: Problem) -> Vectors | None:
        if "x0" not in call.arrays:
            return None
        return problem.backend.cast(load_vectors(call.given, call.layout, "x0", call.arrays["x0"])[0])

    def _accept(self, vectors: dict[str, ArrayLike], options: Options) -> Call:
        """Check the shapes of a call's vectors, and find its backend and its batch."""
        deadline = options.deadline()
        if vectors and options.x0 is not None:
            vectors["x0"] = options.x0
        named = zip(self._matrix_names, self._matrices, strict=True)
        matrices = {name: as_array(name, M) if type(M) is float else M for name, M in named}
        vectors = {name: as_array(name, value) for name, value in vectors.items()}
        given = backend_for(matrices | vectors, options)

        batches = self._matrix_batches()
        is_batched = self._has_batch_of_matrices()
        why = f"{self._matrix_names[0]} has shape {tuple(self._matrices[0].shape)}"
        for name, value in vectors.items():
            length = self._m if name == self._vector_names[0] else self._n
            vectors[name] = as_vectors(name, value, length, why, is_batched, scalar=name in self._vector_names[1:])
        return Call(given, lay_out(given, batches, vectors), matrices | vectors, options, deadline)

    def _loaded_for(self, call: Call) -> Loaded:
        given = call.given
        key: Any = (given.name, given.xp, given.device, given.bits)
        operators = None
        watched = [k for k, M in enumerate(self._matrices) if self._is_reused and may_change(M, self._has_copies)]
        if watched:
            operators = self._load(given, call.layout)
            key += tuple(Fingerprint(operators[k]) for k in watched)
        kept = self._loaded
        if kept is None or kept.key != key:
            kept = self._loaded = Loaded(operators or self._load(given, call.layout), self._build_system, key)
        return kept

    def _kernel_is_in_time(self, options: Options, members: int) -> bool:
        """A kernel cannot be stopped, so it is not begun if it may well overrun the time limit."""
        if options.time_limit is None or is_sparse(self._matrices[0]):
            return True
        return members * tuning.dense_kernel_seconds(self._m, self._n) <= tuning.MOST_OVERRUN * options.time_limit

    def _kernel_for(self, call: Call, loaded: Loaded, earlier_solves: int) -> WholeSolver | None:
        layout = call.layout
        if not (self._choose_kernel and call.options.allows_kernel and call.given.on_host and math.prod(layout.shape)):
            return None
        if not self._kernel_is_in_time(call.options, math.prod(layout.shape)):
            return None
        kind = (bool(layout.shape), layout.shared, earlier_solves > 0)
        if (kept := loaded.kernel) and kept[0] == kind:
            return kept[1]
        matrices = self._for_kernel(loaded.operators, bool(layout.shape))
        if any(M is None for M in matrices):
            return None
        kernel = self._choose_kernel(*matrices, layout.shared, earlier_solves)
        loaded.kernel = kernel and (kind, kernel)
        return kernel
