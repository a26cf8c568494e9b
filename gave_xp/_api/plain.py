"""Arguments that a compiled twin can take as they are."""

from typing import Any

import numpy as np

from .loading import is_mapped

_FLOAT64 = np.dtype(np.float64)  # compared by value: an array from a file or a pickle has a dtype object of its own


def is_plain_vector(value: Any, length: int) -> bool:
    """Whether a kernel can take it as it is."""
    return type(value) is np.ndarray and value.dtype == _FLOAT64 and value.shape == (length,)


def is_other_number(value: Any) -> bool:
    """Whether it is not a Python float, but equal to one."""
    return type(value) is np.float64 or (type(value) is int and abs(value) <= 2**53)


def is_plain_matrix(value: Any) -> bool:
    if type(value) is np.ndarray:
        return value.dtype == _FLOAT64 and value.ndim == 2 and (value.base is None or not is_mapped(value))
    return getattr(value, "format", None) == "csr" and isinstance(value.data, np.ndarray) and value.dtype == _FLOAT64
