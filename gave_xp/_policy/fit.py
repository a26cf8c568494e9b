"""The order of methods for a fit with weights, penalties or a total. What they leave goes by its plain form."""

from .. import _tuning as tuning
from .._operators import Storage
from .._problems.fit import GeneralFit
from .stage import Attempt, named

_WIDE = (Attempt("lawson-hanson", "GeneralFitTwin", (False,)),)
_TALL = (Attempt("pivoting", "GeneralFitTwin", (True,)), *_WIDE)


def attempts(fit: GeneralFit, method: str) -> tuple[Attempt, ...]:
    """For a fit on the host. One that is a single plain problem is left to that problem's own attempts."""
    L = fit.L
    m, n = L.shape
    is_small_sparse = L.storage is Storage.SPARSE and m * n <= tuning.DENSIFIED_SPARSE_ENTRIES
    if (fit.is_least_squares and fit.shares_matrices) or not (is_small_sparse or L.host_array() is not None):
        return ()
    # The twins form LᵀL a row at a time, without BLAS. That is repaid if few rows are needed, or many members use them.
    has_many = fit.shares_matrices and fit.batch[1] >= tuning.MANY_RIGHT_HAND_SIDES
    if not m * n or n > tuning.GENERAL_FIT_COLUMNS or (min(m, n) > tuning.GENERAL_FIT_ORDER and not has_many):
        return ()
    order = _TALL if m >= n or fit.l2 is not None else _WIDE
    return order if method == "auto" else named(method, order)
