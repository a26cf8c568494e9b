"""The LCP solver of a program's optimality conditions, which knows their form and can say why there is no solution."""

import dataclasses
import functools
from typing import Any

import numpy as np

from .._backends import Backend
from .._batch import Layout
from .._operators import Dense, Operator
from .._types import Indices
from ..methods._certificate import Certificate
from .call import Call
from .lcp import LCPSolver
from .optimality import Sizes

_LISTED = 10  # as many indices as a message can show and still be read


class ConditionsSolver(LCPSolver):
    _rows: tuple[Sizes, Indices]

    @classmethod
    def of(cls, M: Any, sizes: Sizes, ranged: Indices) -> "ConditionsSolver":
        solver = cls._for_one_call(M)
        solver._rows = sizes, ranged
        return solver

    def _load(self, given: Backend, layout: Layout) -> list[Operator]:
        (M,) = super()._load(given, layout)
        unknowns = self._rows[0].unknowns
        if isinstance(M, Dense) and unknowns < self._n:
            M.leading_unknowns = unknowns
        return [M]

    def _accept(self, *arguments: Any) -> Call:
        call = super()._accept(*arguments)
        explain = functools.partial(_explain, *self._rows, bool(call.layout.shape))
        return call._replace(options=dataclasses.replace(call.options, explain=explain))


def _explain(sizes: Sizes, ranged: Indices, is_batch: bool, certificate: Certificate) -> str:
    """A certificate's multipliers weigh constraints that conflict. Its x is a direction of endless descent."""
    n, m, _ = sizes
    subject = "One of the programs" if is_batch else "The program"
    if conflict := certificate.conflict_within(slice(n, None)):
        y, sides = conflict
        rows = np.concatenate([np.arange(m), ranged])
        of_G, of_A = np.split(y[n:], [rows.size])
        parts = (
            _rows("G", np.sort(rows[of_G > 0]), " at h"),
            _rows("G", np.sort(rows[of_G < 0]), " at h_lower"),
            _rows("A", np.flatnonzero(of_A)),
            _entries("lb", np.flatnonzero(sides[:n] < 0)),
            _entries("ub", np.flatnonzero(sides[:n] > 0)),
        )
        return f"{subject} is infeasible. No x meets all of these, counted from 0: {'; '.join(filter(None, parts))}."
    if ray := certificate.conflict_within(slice(n)):
        moved = _entries("x", np.flatnonzero(ray.rows[:n]))
        return (
            f"{subject} is unbounded, if its constraints can be met: the objective falls without end along a direction "
            f"that they all allow, which moves {moved}."
        )
    return f"{subject} is infeasible or unbounded: no point meets its optimality conditions."


def _rows(name: str, indices: Indices, limit: str = "") -> str:
    return f"{'rows' if indices.size > 1 else 'row'} {_listed(indices)} of {name}{limit}" if indices.size else ""


def _entries(name: str, indices: Indices) -> str:
    return f"{name}[{_listed(indices)}]" if indices.size else ""


def _listed(indices: Indices) -> str:
    more = f" and {indices.size - _LISTED} more" if indices.size > _LISTED else ""
    return ", ".join(map(str, indices[:_LISTED])) + more
