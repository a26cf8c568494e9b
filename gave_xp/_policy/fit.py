"""The order of methods for a fit with weights, penalties or a total. What they leave goes by its plain form."""

import math

from .. import _tuning as tuning
from .._backends import Backend
from .._operators import Storage
from .._problems.fit import GeneralFit
from . import costs
from .stage import Attempt, named

# The options are whether it pivots, and the most free columns, beyond which it gives up. Each step factorises their
# Gram matrix, and Lawson and Hanson take a step for each column.
_WIDE = (Attempt("lawson-hanson", "GeneralFitTwin", (False, tuning.GENERAL_FIT_ORDER)),)
_TALL = (Attempt("pivoting", "GeneralFitTwin", (True, 2 * tuning.GENERAL_FIT_ORDER)), *_WIDE)
_PLAIN_SOLVES = 4  # that a fit with l1 or a total costs on a device, counting its tests


def attempts(fit: GeneralFit, method: str) -> tuple[Attempt, ...]:
    """On the host. A fit that is a single plain problem is left to that problem's own attempts."""
    L = fit.L
    m, n = L.shape
    is_small_sparse = L.storage in (Storage.SPARSE, Storage.DEVICE_SPARSE) and m * n <= tuning.DENSIFIED_SPARSE_ENTRIES
    if (fit.is_least_squares and fit.shares_matrices) or not (is_small_sparse or L.storage is Storage.DENSE):
        return ()
    # The twins form LᵀL a row at a time, without BLAS. That is repaid if few rows are needed, or many members use them.
    has_many = fit.shares_matrices and fit.batch[1] >= tuning.MANY_RIGHT_HAND_SIDES
    if not 0 < min(m, n) <= tuning.GENERAL_FIT_ORDER * (1 + has_many) or n > tuning.GENERAL_FIT_COLUMNS:
        return ()
    order = _TALL if m >= n or (fit.l2 is not None and n <= tuning.GENERAL_FIT_ORDER) else _WIDE
    return order if method == "auto" else named(method, order)


def prefers_host(fit: GeneralFit) -> bool:
    """A device would make a weighted copy of L for each member in turn, or else several plain solves and full tests."""
    if not attempts(fit, "auto"):
        return False
    return not fit.shares_matrices or costs.is_quicker_on_host(fit.L, math.prod(fit.batch) // _PLAIN_SOLVES)


def heaviness(fit: GeneralFit, backend: Backend) -> float | None:
    """Of the total's row in the plain form. A heavy one needs fewer solves, but costs the Gram matrix its square.

    Iterative methods, which a large matrix that is not dense gets, take steps no longer than that row allows.
    """
    if fit.L.storage is not Storage.DENSE and fit.L.shape[1] > tuning.GENERAL_FIT_ORDER:
        return None
    return 10.0 if backend.bits == 64 else 1.5
