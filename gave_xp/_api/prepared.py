"""The way of every solve: from the caller's arguments to a compiled kernel or the driver, and on to the result."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np

from .. import _tuning as tuning
from .._backends import Backend, Products, autograd_for, choose, copy_of, is_sparse, is_tracked, library_of
from .._batch import Layout
from .._kernels import fallback
from .._kernels.answer import Answer
from .._kernels.choose import WholeSolver
from .._operators import Operator
from .._problems import Problem, System
from .._result import ConvergenceWarning, Result
from .._types import ArrayLike, Shape, Vectors
from . import autodiff, whole
from .inputs import as_array, as_vectors, lay_out
from .loading import is_mapped, load_vectors, size_of
from .options import DEFAULT_RTOL, Options, parse
from .report import Call, Outcome, drive
from .warn import warn

_Result = TypeVar("_Result", bound=Result)
_RTOL = DEFAULT_RTOL[64]


class _Loaded:
    """The matrices on one backend, and what has been built on them there."""

    def __init__(self, operators: list[Operator], build: Callable[[list[Operator]], System]) -> None:
        self.operators = operators
        self._build = build
        self.kernel: tuple[Any, WholeSolver] | None = None  # the last one, and the kind of call that it is for

    @functools.cached_property
    def system(self) -> System:
        return self._build(self.operators)


class Prepared(Generic[_Result]):
    """Matrices that are checked, moved, analysed and factorised once. Nothing is done before a solve needs it.

    A subclass says what is particular to its kind of problem.
    """

    _matrix_names: ClassVar[tuple[str, ...]]
    _vector_names: ClassVar[tuple[str, ...]]  # the right-hand side, and then any bounds
    _result_type: ClassVar[type[Result]]
    _extra_field: ClassVar[str | None] = None  # of the result
    _choose_kernel: ClassVar[Any]  # a row of the kernel table, or None

    _matrices: tuple[Any, ...]
    _m: int
    _n: int
    _is_plain: bool  # whether a kernel can take the matrices as they are
    _keywords: Any
    _options: Options

    # These stand here, so that a one-call function does not spend its microseconds on setting them.
    _solves = 0
    _plain_kernel: WholeSolver | None = None
    _loaded: tuple[Any, _Loaded] | None = None  # the last backend's only, so that memory is bounded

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
        named = zip(self._matrix_names, self._matrices, strict=True)
        return {name: tuple(getattr(M, "shape", ())[:-2]) for name, M in named}

    def _has_batch_of_matrices(self) -> bool:
        return any(self._matrix_batches().values())

    # Preparing

    def _keep_copies(self) -> None:
        """Copy the matrices, and report bad entries now rather than at the first solve."""
        self._matrices = tuple(M if type(M) is float or is_mapped(M) else copy_of(M) for M in self._matrices)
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
            return self._solve_in_general(vectors, options, earlier_solves, answer)
        except Exception as error:
            if not fallback.recover_from(error):
                raise
        self._plain_kernel = self._loaded = None
        return self._solve_in_general(vectors, options, earlier_solves, None)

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
        autograd = _autograd_for(call)
        with call.given.scope(), np.errstate(all="ignore"):
            loaded = self._loaded_for(call)
            if answer is None and (kernel := self._kernel_for(call, loaded, earlier_solves)):
                answer = whole.attempt(kernel, call, self._vector_names, self._n)
            is_done = answer is not None and np.all(answer.solved)
            problem = self._pose(loaded.system, call) if autograd or not is_done else None
            outcome = self._outcome(call, problem, answer)
            result = outcome.result
            if autograd and problem:
                result = dataclasses.replace(result, **autodiff.attach(autograd, problem, call, outcome))
        if not outcome.solved.all():
            warn(result.message, ConvergenceWarning)
        return result  # type: ignore[return-value]

    def _outcome(self, call: Call, problem: Problem | None, answer: Answer | None) -> Outcome:
        if answer is None or not np.all(answer.solved):
            assert problem is not None
            return drive(call, problem, self._start(call, problem), self._result_type, answer)
        result = whole.result_for(call, self._result_type, self._extra_field, answer)
        x: Any = problem and problem.start(problem.backend.put(answer.x.reshape(*problem.batch, -1)))
        return Outcome(result, x, np.ravel(answer.solved))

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
        given = _backend_for(matrices | vectors, options)

        batches = self._matrix_batches()
        is_batched = self._has_batch_of_matrices()
        why = f"{self._matrix_names[0]} has shape {tuple(self._matrices[0].shape)}"
        for name, value in vectors.items():
            length = self._m if name == self._vector_names[0] else self._n
            vectors[name] = as_vectors(name, value, length, why, is_batched, scalar=name in self._vector_names[1:])
        return Call(given, lay_out(given, batches, vectors), matrices | vectors, options, deadline)

    def _loaded_for(self, call: Call) -> _Loaded:
        given = call.given
        place = (given.name, given.xp, given.device, given.bits)
        kept = self._loaded
        if kept is None or kept[0] != place:
            kept = self._loaded = place, _Loaded(self._load(given, call.layout), self._build_system)
        return kept[1]

    def _kernel_is_in_time(self, options: Options, members: int) -> bool:
        """A kernel cannot be stopped, so it is not begun if it may well overrun the time limit."""
        if options.time_limit is None or is_sparse(self._matrices[0]):
            return True
        return members * tuning.dense_kernel_seconds(self._m, self._n) <= tuning.MOST_OVERRUN * options.time_limit

    def _kernel_for(self, call: Call, loaded: _Loaded, earlier_solves: int) -> WholeSolver | None:
        layout = call.layout
        if not (self._choose_kernel and call.options.allows_kernel and call.given.on_host and math.prod(layout.shape)):
            return None
        if not self._kernel_is_in_time(call.options, math.prod(layout.shape)):
            return None
        kind = (bool(layout.shape), layout.shared, earlier_solves > 0)
        if (kept := loaded.kernel) and kept[0] == kind:
            return kept[1]
        matrices = [whole.on_host(M, bool(layout.shape)) for M in loaded.operators]
        if any(M is None for M in matrices):
            return None
        kernel = self._choose_kernel(*matrices, layout.shared, earlier_solves)
        loaded.kernel = kernel and (kind, kernel)
        return kernel


def _backend_for(arrays: dict[str, Any], options: Options) -> Backend:
    library = options.backend
    if library is None and all(library_of(value) == "numpy" for value in arrays.values()):
        # With no array to say otherwise, an operator is served in its own library.
        libraries = (value.library for value in arrays.values() if isinstance(value, Products))
        library = next(filter(None, libraries), None)
    given = choose(arrays, library, options.device, options.dtype)
    for name, value in arrays.items():
        if isinstance(value, Products) and value.takes_tensors and given.name != "torch":
            raise ValueError(f"{name} is an operator on tensors, but the solve is on {given.name}; expected torch")
    return given


def _autograd_for(call: Call) -> Any:
    """What records derivatives, if any argument has one. The answer does not depend on its start."""
    arguments = {name: value for name, value in call.arrays.items() if name != "x0"}
    if call.given.name != "torch":
        warn_of_lost_derivatives(arguments, f"backend={call.given.name!r}")
    return autograd_for(call.given, arguments.values())


def warn_of_lost_derivatives(arguments: dict[str, Any], culprit: str) -> None:
    if tracked := [name for name, value in arguments.items() if is_tracked(value)]:
        advice = "Detach the input if that is meant."
        warn(f"{culprit} records no derivatives, so that of {', '.join(tracked)} is lost. {advice}", RuntimeWarning)
