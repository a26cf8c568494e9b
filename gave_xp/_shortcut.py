"""The default call on one small NumPy problem, whose few Newton steps cost a tenth of the driver's bookkeeping.

It can only succeed. Bad input, extreme units and any trouble on the way are left to the general path.
"""

import math
from typing import Any

import numpy as np

from ._call import DEFAULT_RTOL, SOLVED, Options
from ._result import Check, Result, Status
from .methods import Auto

_MOST_UNKNOWNS = 96  # NumPy's LU is threaded from 100 on
_MOST_ENTRIES = 128**2
_MOST_STEPS = 8


def attempt(A: Any, B: Any, b: Any, options: Options) -> Result | None:
    if not (_is_plain_call(options) and _is_small_problem(A, B, b, options.x0)):
        return None
    (m, n), history = A.shape, []
    x, B = np.zeros(n) if options.x0 is None else options.x0, B if np.ndim(B) else B * np.eye(n)
    with np.errstate(all="ignore"):
        size = math.sqrt(b @ b)
        if not 1e-100 < size < 1e100:
            return None
        allowed = max(options.atol, size * (DEFAULT_RTOL[64] if options.rtol is None else options.rtol))
        for nit in range(_MOST_STEPS):
            r = A @ x - B @ abs(x) - b
            norm = math.sqrt(r @ r)
            history.append(Check(nit, norm, "newton" if nit else "start"))
            if norm <= allowed and nit:
                return Result(x, True, Status.CONVERGED, SOLVED, nit, norm, "newton", tuple(history))
            if not allowed < norm < math.inf:
                return None
            J = A - B * np.sign(x)
            try:
                x = x - (np.linalg.solve(J, r) if m == n else np.linalg.solve(J.T @ J, r @ J))
            except np.linalg.LinAlgError:
                return None
    return None


def _is_plain_call(options: Options) -> bool:
    others = options.maxiter, options.callback, options.backend, options.device, options.dtype
    return type(options.method) is Auto and not options.progress and all(value is None for value in others)


def _is_small_problem(A: Any, B: Any, b: Any, x0: Any) -> bool:
    if not (_is_array(A) and A.ndim == 2 and A.size <= _MOST_ENTRIES):
        return False
    m, n = A.shape
    right_B = m == n if type(B) in (int, float) else _is_array(B) and B.shape == (m, n)
    right_x0 = x0 is None or (_is_array(x0) and x0.shape == (n,))
    return 0 < n <= min(m, _MOST_UNKNOWNS) and right_B and right_x0 and _is_array(b) and b.shape == (m,)


def _is_array(value: Any) -> bool:
    return type(value) is np.ndarray and value.dtype == np.float64
