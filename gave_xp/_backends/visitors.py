"""pandas and JAX. Their arrays are solved on NumPy, and neither library is imported unless the caller has."""

import numbers
import sys
from typing import Any

import numpy as np

from .._types import Array, HostArray

# pandas


def is_pandas(value: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.DataFrame | pandas.Series)


def from_pandas(name: str, table: Any) -> HostArray:
    """The numbers of a frame or a series, by position."""
    if table.ndim == 1:
        return _column(name if table.name is None else f"{name} (column {table.name!r})", table)
    if all(isinstance(dtype, np.dtype) and dtype.kind in "iuf" for dtype in table.dtypes):
        array = table.to_numpy()
        if not np.isnan(array).any():
            return array
    return np.column_stack([_column(f"column {label!r} of {name}", column) for label, column in table.items()])


def _column(title: str, column: Any) -> HostArray:
    is_missing = np.asarray(column.isna())
    if is_missing.any():
        row = column.index[is_missing].tolist()[0]
        raise ValueError(f"{title} has a missing value (NaN or NA) in row {row!r}; drop it or fill it in")
    array = np.asarray(column)
    if array.dtype.kind in "biufc":
        return array
    for entry in column:
        if not isinstance(entry, numbers.Number | np.bool_) or isinstance(entry, complex):
            raise TypeError(f"{title} must hold real numbers, not {entry!r}; drop it, or encode it as numbers")
    return array.astype(np.float64)


# JAX


def is_jax(value: Any) -> bool:
    jax = sys.modules.get("jax")
    return jax is not None and isinstance(value, jax.Array | jax.core.Tracer)


def is_traced(value: Any) -> bool:
    """Whether it stands for an array under `jax.jit`, `jax.vmap`, `jax.grad` and their like."""
    jax = sys.modules.get("jax")
    return jax is not None and isinstance(value, jax.core.Tracer)


def as_constant(value: Any) -> Any:
    """None for a tracer, and NumPy's view of any other JAX array."""
    if is_traced(value):
        return None
    return np.asarray(value) if is_jax(value) else value


def jax_dtype(dtype_name: str | None) -> str | None:
    """The `dtype` option for a solve whose answer JAX must hold. It would round float64, after it was verified."""
    if sys.modules["jax"].config.jax_enable_x64:
        return dtype_name
    if dtype_name == "float64":
        raise ValueError("dtype is float64, which JAX has switched off: set jax_enable_x64, or pass backend='numpy'")
    return dtype_name or "float32"


def to_jax(array: HostArray, like: Array) -> Array:
    """On the device of `like`, or the first of them if it is spread over several."""
    return sys.modules["jax"].device_put(array, min(like.devices(), key=lambda device: device.id))
