"""The first round on the host: the policy's compiled attempts, in turn, on the caller's own arrays."""

import math
from typing import Any, NamedTuple

import numpy as np

from .. import _clock
from .._kernels import choose as kernels
from .._kernels.answer import Answer
from .._policy import Attempt, Plan
from .._types import HostArray, Indices

# A point whose residual has fallen so far is most often right, and fails only because the quick test is the stricter.
_NEARLY_SOLVED = 1e-8
_new_tuple = tuple.__new__  # a named tuple's own constructor would be a tenth of the smallest solves


class Found(NamedTuple):
    answer: Answer | None  # the last that is of any use. In a batch's, x[k, 0] is NaN for a member that has none.
    route: str  # the methods whose points were used
    tried: set[str]


class Attempts:
    """A plan, with the twins that have been built for it. Threads may share one.

    Vectors are the right-hand side and any bounds. `limits` are rtol, atol, maxiter and whether x is to be float32.
    """

    __slots__ = ("_matrices", "_order", "_twins")

    def __init__(self, plan: Plan, earlier: "Attempts | None" = None) -> None:
        self._order, self._matrices = plan
        self._twins: dict[Attempt, Any] = {} if earlier is None else earlier._twins

    def _twin(self, attempt: Attempt) -> Any:
        twin = self._twins.get(attempt)
        if twin is None:
            twin = self._twins[attempt] = kernels.twin(attempt.twin)(*self._matrices, *attempt.options)
        return twin

    def solve(
        self, vectors: tuple[Any, ...], x0: HostArray | None, rtol: float, atol: float, maxiter: int, single: bool
    ) -> Found:
        best = None
        nit = 0
        route = ""
        tried: set[str] = set()
        for attempt in self._order:
            answer = self._twin(attempt).solve(*vectors, x0, rtol, atol, maxiter - nit, single)
            if answer is None:
                continue
            if answer.solved and not nit:
                return _new_tuple(Found, (answer, attempt.method, tried))
            tried.add(attempt.method)
            nit += answer.nit
            if answer.solved or (answer.nit and not math.isnan(answer.x[0])):
                best = answer._replace(nit=nit, start_norm=(best or answer).start_norm)
                route = _extended(route, attempt.method)
                x0 = answer.x
                if answer.solved or best.residual_norm <= max(rtol, _NEARLY_SOLVED) * best.start_norm:
                    break
            if nit >= maxiter or _clock.current().is_over():
                break
        return Found(best, route, tried)

    def solve_many(
        self, vectors: tuple[Any, ...], x0: HostArray | None, rtol: float, atol: float, maxiter: int, single: bool
    ) -> Found:
        tried: set[str] = set()
        best = None
        route = ""
        for attempt in self._order:
            if best is None:
                answer = best = self._twin(attempt).solve_many(*vectors, x0, rtol, atol, maxiter, single)
                if best is None:
                    continue
            else:
                is_usable = ~np.isnan(best.x[:, 0])
                is_near = is_usable & (best.residual_norm <= max(rtol, _NEARLY_SOLVED) * best.start_norm)
                left = np.flatnonzero(~best.solved & ~is_near & (best.nit < maxiter))
                if not left.size or _clock.current().is_over():
                    break
                start = np.where(is_usable[left, None], best.x[left], 0.0 if x0 is None else x0[left])
                own = [vector[left] if np.ndim(vector) == 2 else vector for vector in vectors]
                twin = self._twin_for(attempt, left, len(best.x))
                answer = twin.solve_many(*own, start, rtol, atol, maxiter - int(best.nit[left].max()), single)
                if answer is None:
                    continue
                _update(best, left, answer)
            tried.add(attempt.method)
            if (answer.nit > 0)[~np.isnan(answer.x[:, 0])].any():
                route = _extended(route, attempt.method)
            if best.solved.all():
                break
        return Found(best, route, tried)

    def _twin_for(self, attempt: Attempt, members: Indices, count: int) -> Any:
        """For some of a batch's members. If they do not all share their matrices, each gets its own."""
        first = self._matrices[0]
        if first.ndim == 2 or all(len(M) == 1 for M in self._matrices):
            return self._twin(attempt)
        own = (M[members * len(M) // count] for M in self._matrices)
        return kernels.twin(attempt.twin)(*own, *attempt.options)


def _extended(route: str, method: str) -> str:
    return route if route.endswith(method) else f"{route} -> {method}".removeprefix(" -> ")


def _update(whole: Answer, members: Indices, part: Answer) -> None:
    whole.nit[members] += part.nit
    is_usable = ~np.isnan(part.x[:, 0])
    for name in ("x", "solved", "residual_norm", "extra"):
        if (values := getattr(part, name)) is not None:
            getattr(whole, name)[members[is_usable]] = values[is_usable]
    is_unknown = np.isnan(whole.start_norm[members])
    whole.start_norm[members[is_unknown]] = part.start_norm[is_unknown]
