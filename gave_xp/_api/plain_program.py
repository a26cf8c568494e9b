"""One program in float64 NumPy and SciPy arrays, posed by compiled loops. A small one takes microseconds."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import numpy as np

from .._backends import NumPyBackend
from .._kernels import choose as kernels
from .._result import QPResult
from .._types import Counts, HostArray
from . import optimality
from .conflicts import ConditionsSolver
from .optimality import Arrays, Matrices, Sizes
from .options import Options

_FLOAT64 = np.dtype(np.float64)
_COMPRESSED = ("csr_array", "csr_matrix", "csc_array", "csc_matrix")
_CONTIGUOUS = (_FLOAT64.itemsize,)
_ABSENT = (0.0, math.inf, -math.inf, 0.0, -math.inf, math.inf, 0.0, 0.0, 0.0)  # the six vectors, and x, z and y
_KEPT_LENGTH = 1000  # a longer constant vector takes no time to make, beside its solve


def is_plain_block(M: Any) -> bool:
    if type(M) is np.ndarray:
        return M.ndim == 2 and M.dtype == _FLOAT64
    is_compressed = type(M).__name__ in _COMPRESSED and type(M.data) is np.ndarray
    return M is None or (is_compressed and M.data.dtype == _FLOAT64 and M.ndim == 2)


@functools.lru_cache(maxsize=64)
def _constant(length: int, value: float) -> HostArray:
    return np.full(length, value)


class _Conditions(NamedTuple):
    solver: ConditionsSolver
    places: Counts
    order: int
    dense: HostArray  # the matrix, or an empty one if it is sparse


class PlainProgram:
    """`solve` returns None for vectors that are not plain or not valid, which the general code then takes."""

    def __init__(self, matrices: Matrices, sizes: Sizes) -> None:
        n, m, p = sizes
        self._matrices = matrices
        self._sizes = sizes
        self._shapes = ((n,), (m,), (m,), (p,), (n,), (n,), (n,), (m,), (p,))
        self._twin = kernels.program_conditions()
        self._conditions: _Conditions | None = None

    def _vectors(self, given: tuple[Any, ...]) -> list[HostArray] | None:
        vectors = []
        for value, shape, absent in zip(given, self._shapes, _ABSENT, strict=True):
            if type(value) is np.ndarray and value.shape == shape and value.dtype == _FLOAT64:
                vectors.append(value if value.strides == _CONTIGUOUS else value.copy())
            elif value is None or (absent and type(value) in (float, int)):
                make = _constant if shape[0] <= _KEPT_LENGTH else np.full
                vectors.append(make(shape[0], absent if value is None else float(value)))
            else:
                return None
        return vectors

    def _conditions_with(self, h: HostArray, h_lower: HostArray) -> _Conditions:
        """With the last ones' ranged rows too, so that limits may come and go at no further cost."""
        n, m, p = self._sizes
        places = np.full(m, -1) if self._conditions is None else self._conditions.places.copy()
        order = n + m + p + self._twin.add_places(h, h_lower, places, n + m)
        (ranged,) = (places >= 0).nonzero()
        M = None
        if optimality.is_dense(self._matrices, order):
            M = np.zeros((order, order))
            blocks = (np.empty((0, n)) if B is None else _as_dense(B) for B in self._matrices)
            optimality.check_asymmetry(self._twin.fill_dense(*blocks, places, M))
        elif not any(type(block) is np.ndarray for block in self._matrices):
            M = self._twin.sparse_matrix(*self._matrices, places, order)
        if M is None:
            M = optimality.matrix(Arrays(NumPyBackend(64)), self._matrices, self._sizes, ranged)
        dense = M if type(M) is np.ndarray else np.empty((0, 0))
        conditions = self._conditions = _Conditions(ConditionsSolver.of(M, self._sizes, ranged), places, order, dense)
        return conditions

    def solve(self, given: tuple[Any, ...], options: Options, are_options_kept: bool) -> QPResult | None:
        n, m, p = self._sizes
        x0 = options.x0
        vectors = self._vectors(given + ((x0.x, x0.z, x0.y) if type(x0) is QPResult else (x0, None, None)))
        if vectors is None or (m and given[1] is None and given[2] is None) or (p and given[3] is None):
            return None
        if not m and not (given[1] is None and given[2] is None):
            return None
        conditions = self._conditions or self._conditions_with(vectors[1], vectors[2])
        while not self._twin.pose(*vectors, conditions.places, posed := np.empty((4, conditions.order))):
            conditions = self._conditions_with(vectors[1], vectors[2])
        if x0 is not None:
            options = dataclasses.replace(options) if are_options_kept else options
            options.x0 = posed[3]
        try:
            found = conditions.solver._solve((posed[0], posed[1], posed[2]), options)
        except ValueError:
            return None
        finally:
            options.x0 = x0

        fields = vars(found)
        v = fields["x"]
        x = fields["x"] = v[:n]
        z = fields["z"] = np.empty(m)
        z_box = fields["z_box"] = np.empty(n)
        fields["y"] = v[conditions.order - p :]
        objective = self._twin.read_off(v, fields.pop("w"), posed, conditions.places, conditions.dense, z, z_box)
        if not len(conditions.dense) and (P := self._matrices.P) is not None:
            objective += float(x.dot(P.dot(x))) / 2
        fields["objective"] = objective
        result = object.__new__(QPResult)  # the constructor would take as long as the smallest solves
        object.__setattr__(result, "__dict__", fields)
        return result


def _as_dense(block: Any) -> HostArray:
    return np.ascontiguousarray(block if type(block) is np.ndarray else block.toarray())
