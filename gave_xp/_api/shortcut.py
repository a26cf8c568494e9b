"""The default call on one small NumPy problem, whose few steps cost less than the driver's bookkeeping.

It can only succeed. Bad input, extreme units and any trouble on the way are left to the general path.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._backends.host import THREADED_ENTRIES, NumPyBackend
from .._linear import pseudo_inverse
from .._operators import Dense
from .._result import Check, Result, Status
from ..methods import Auto
from .call import DEFAULT_RTOL, SOLVED, Options

_HOST = NumPyBackend(64)
_MOST_WORK = 400**3  # m n²
_MOST_ENTRIES = 2**19
_MOST_STEPS, _MOST_FACTORS = 30, 7
_WORTH_KEEPING = 0.25  # a factorisation serves until a step leaves more than this share of the residual


def attempt(A: Any, B: Any, b: Any, options: Options) -> Result | None:
    if not (_is_plain_call(options) and _is_small_problem(A, B, b, options.x0)):
        return None
    with np.errstate(all="ignore"):
        size = math.sqrt(b @ b)
        if not 1e-100 < size < 1e100:
            return None
        allowed = max(options.atol, size * (DEFAULT_RTOL[64] if options.rtol is None else options.rtol))
        try:
            return _newton(A, B, b, np.zeros(A.shape[1]) if options.x0 is None else options.x0, allowed)
        except np.linalg.LinAlgError:
            return None


def _newton(A: np.ndarray, B: Any, b: np.ndarray, x: np.ndarray, allowed: float) -> Result | None:
    tiny = A.size < THREADED_ENTRIES  # then NumPy's own routines are quickest, and SciPy is not loaded
    history, norm, factors = [], 0.0, 0
    times: Any = np.matmul if tiny else _times
    for nit in range(_MOST_STEPS):
        r = times(A, x) - (times(B, abs(x)) if type(B) is np.ndarray else B * abs(x)) - b
        previous, norm = norm, math.sqrt(r @ r)
        history.append(Check(nit, norm, "newton" if nit else "start"))
        if norm <= allowed and nit:
            return Result(x, True, Status.CONVERGED, SOLVED, nit, norm, "newton", tuple(history))
        if not allowed < norm < math.inf:
            break
        if tiny or norm > _WORTH_KEEPING * previous:
            if (factors := factors + 1) > _MOST_FACTORS:
                break
            J = _jacobian(A, B, np.sign(x)) if x.any() else A
            # The first factorisation is in float32, which is quicker and is usually the only one.
            solve = functools.partial(_solve_once, J) if tiny else _factor(J.astype("f" if factors == 1 else "d"))
        x = x - norm * solve(r / norm).astype(float, copy=False)
    return None


def _times(M: np.ndarray, x: np.ndarray) -> np.ndarray:
    return _HOST.matmul(x[None, None], M.T[None])[0, 0]


def _jacobian(A: np.ndarray, B: Any, signs: np.ndarray) -> np.ndarray:
    if type(B) is np.ndarray:
        return A - B * signs
    J = A.copy()
    J.flat[:: len(J) + 1] -= B * signs
    return J


def _solve_once(J: np.ndarray, r: np.ndarray) -> np.ndarray:
    return np.linalg.solve(J, r) if len(J) == J.shape[1] else np.linalg.solve(J.T @ J, r @ J)


def _factor(J: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    solve = pseudo_inverse(Dense(_HOST, J[None]), careful=False)
    return lambda r: solve(r.astype(J.dtype)[None, None])[0, 0]


def _is_plain_call(options: Options) -> bool:
    others = options.maxiter, options.callback, options.backend, options.device, options.dtype
    return type(options.method) is Auto and not options.progress and all(value is None for value in others)


def _is_small_problem(A: Any, B: Any, b: Any, x0: Any) -> bool:
    if not (_is_array(A) and A.ndim == 2 and A.size <= _MOST_ENTRIES):
        return False
    m, n = A.shape
    right_B = m == n and abs(B) < 1e100 if type(B) in (int, float) else _is_array(B) and B.shape == (m, n)
    right_x0 = x0 is None or (_is_array(x0) and x0.shape == (n,))
    return 0 < n <= m <= _MOST_WORK / n**2 and right_B and right_x0 and _is_array(b) and b.shape == (m,)


def _is_array(value: Any) -> bool:
    return type(value) is np.ndarray and value.dtype == np.float64
