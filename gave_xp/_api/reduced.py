"""A tall fit of many sparse right-hand sides, of which it needs only Lᵀc and ‖c‖.

The host solves the LCPs with M = LᵀL and q = −Lᵀc.
"""

from typing import Any

import numpy as np

from .. import _tuning as tuning
from .._backends import NumPyBackend
from .._driver.outcome import Outcome, Record
from .._kernels import choose as kernels
from .._operators import Dense, Storage
from .._policy import lcp
from .._problems.as_given import GivenFit
from .._verify import sparse_sides
from . import rounds
from .call import Call, Data
from .loaded import Loaded

_LEAST_TALLNESS = 4  # under which Lᵀc is hardly shorter than c
_SAMPLED_ROWS = 16  # the longest ones: a thousandth of |L|ᵀ|r| is plenty beside the rounding of a direct solve


def suits(call: Call, loaded: Loaded) -> bool:
    system = loaded.unstudied
    if not (isinstance(system, GivenFit) and call.options.tries_as_given and system.L.storage is Storage.DENSE):
        return False
    m, n = system.L.shape
    return 0 < _LEAST_TALLNESS * n <= m and call.options.is_automatic and kernels.may_compile()


def solve(call: Call, loaded: Loaded, sides: Any, data: Data) -> Outcome | None:
    """`sides` is a SciPy CSR array with a row for each member, and `data` has the bounds and the start."""
    given = call.given
    host = NumPyBackend(64)
    tolerances = call.options.tolerances(given)
    sides = sides.astype(given.host_dtype, copy=False)
    L = given.get(loaded.operators[0].dense())[0].astype(np.float64)
    sample = np.argpartition(-np.vecdot(L, L), min(_SAMPLED_ROWS, len(L) - 1))[:_SAMPLED_ROWS]
    right_sides, squares, sampled_c = kernels.summaries(sides, L, sample)
    if not np.isfinite(squares).all():
        return None
    fit = sparse_sides.Fits(L.T @ L, right_sides, np.sqrt(squares), L[sample], sampled_c)
    if not fit.condition < tuning.UNREFINED_GRAM:
        return None
    data = data.moved(given, host)._replace(right_side=host.put(-right_sides)[None], max_abs=fit.c_norms)
    if data.x0 is None:  # the fits without bounds take one product, and spare each member its first factorisation
        data = data._replace(x0=host.put(right_sides @ np.linalg.inv(fit.gram))[None])
    gram = Loaded([Dense(host, fit.gram[None])], loaded.kind._replace(attempts=lcp.attempts))
    short = rounds.by_twins(call._replace(given=host), gram, data)
    if short is None:
        return None
    x = host.get(short.x).astype(given.host_dtype)
    assert data.bounds is not None
    passes, residual_norms, optimality = fit.quick_test(x, data.bounds, tolerances)
    history = [Record(0, fit.c_norms, "start")]
    history += [Record(int(short.nit.max()), residual_norms, name) for name in short.route[-1:]]
    outcome = short._replace(
        x=given.put(x),
        extra=optimality,
        solved=passes,
        status=np.zeros_like(short.status),
        residual_norm=residual_norms,
        history=history,
        reason="",
    )
    return outcome if given.is_cpu else outcome.marked_as_hosts()
