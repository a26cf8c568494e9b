"""Which library, device and floating type a call works in."""

import importlib
import sys
from typing import Any

import numpy as np

from .base import Array, Backend
from .host import NumPyBackend
from .visitors import is_jax

BACKENDS = ("numpy", "cupy", "torch")
_MODULES = {"cupy": ".cuda", "torch": ".pytorch"}
_INSTALL = {
    "cupy": "`pip install cupy-cuda12x[ctk]` or `cupy-cuda13x[ctk]`, to suit the driver (extra `cuda12` or `cuda13`)",
    "torch": "`pip install torch` (the extra `torch`)",
}
_NUMPY = {32: NumPyBackend(32), 64: NumPyBackend(64)}
_SINGLE = ("float16", "bfloat16", "float32")


def _module(library: str) -> Any:
    try:
        return importlib.import_module(_MODULES[library], __package__)
    except ImportError as error:
        raise ImportError(f"backend {library!r} cannot be imported. Install it with {_INSTALL[library]}.") from error


def library_of(value: Any) -> str:
    """One of `BACKENDS`, or "other" for any other standard array. Lists, SciPy's and JAX's count as NumPy's."""
    if isinstance(value, (np.ndarray, np.generic, float, int)):
        return "numpy"
    if "torch" in sys.modules and isinstance(value, sys.modules["torch"].Tensor):
        return "torch"
    if type(value).__module__.partition(".")[0] in ("cupy", "cupyx"):
        return "cupy"
    return "other" if hasattr(value, "__array_namespace__") and not is_jax(value) else "numpy"


def is_sparse(value: Any) -> bool:
    if library_of(value) == "torch":
        return "sparse" in str(value.layout)
    return hasattr(value, "tocsr")


def type_name(dtype: Any) -> str:
    """The name that every library gives a data type, such as "float32"."""
    if isinstance(dtype, np.dtype):
        return dtype.type.__name__
    return np.dtype(dtype).name if isinstance(dtype, type) else str(dtype).rpartition(".")[2]


def devices(library: str) -> list[str]:
    """The devices on which one of `BACKENDS` can work."""
    return ["cpu"] if library == "numpy" else _module(library).devices()


def to_numpy(array: Array) -> np.ndarray:
    """Any dense array, on the host."""
    library = library_of(array)
    if library == "other":
        return Backend(array.__array_namespace__(), array.device, 64).get(array)
    return np.asarray(array) if library == "numpy" else _module(library).to_numpy(array)


def csr_parts(matrix: Any) -> tuple[Array, Array, Array]:
    """The values, column indices and row pointers of any library's sparse matrix, which is left untouched."""
    if (library := library_of(matrix)) != "numpy":
        return _module(library).csr_parts(matrix)
    matrix = matrix.tocsr()
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    return matrix.data, matrix.indices, matrix.indptr


def process_group(group: Any) -> Any:
    _module("torch")
    return importlib.import_module(".collective", __package__).Group(group)


def device_of(value: Any) -> Any:
    return value.data.device if hasattr(value, "tocsr") else value.device


def _bits(values: list[Any], dtype: Any) -> int | None:
    """The precision asked for, or the widest among the floating arrays; None if nothing says."""
    if dtype is not None:
        if type_name(dtype) not in ("float32", "float64"):
            raise ValueError(f"dtype must be float32 or float64, not {dtype!r}")
        return int(type_name(dtype)[-2:])
    names = [type_name(value.dtype) for value in values if value.ndim and not hasattr(value, "is_literal")]
    widths = [32 if name in _SINGLE else 64 for name in names if "float" in name or "double" in name]
    return max(widths, default=None)


def _common_place(foreign: dict[str, Any]) -> Any:
    """One of the arrays, after checking that all are of one library and on one device."""
    (first_name, first), *others = foreign.items()
    for name, value in others:
        if library_of(value) != library_of(first) or device_of(value) != device_of(first):
            places = [f"{type(v).__module__.partition('.')[0]} on device {device_of(v)}" for v in (first, value)]
            raise ValueError(
                f"{first_name} is in {places[0]} but {name} is in {places[1]}. "
                "Put them on one device, or pass backend= and device= to have them moved."
            )
    return first


def choose(arguments: dict[str, Any], library: str | None, device: Any, dtype: Any) -> Backend:
    """The backend for a call's named array arguments and its `backend`, `device` and `dtype` options."""
    if library is not None and library not in BACKENDS:
        raise ValueError(f"backend must be one of {', '.join(map(repr, BACKENDS))}, not {library!r}")
    bits = _bits(list(arguments.values()), dtype)
    foreign = {name: value for name, value in arguments.items() if library_of(value) != "numpy"}
    if library == "torch" or "torch" in map(library_of, foreign.values()):
        _module("torch").refuse_tracing()
    own = {name: value for name, value in foreign.items() if library in (None, library_of(value))}
    example = None
    if own:
        example = _common_place(own) if device is None else next(iter(own.values()))
        if library is None and device is None:
            _refuse_host_arrays(arguments, example)
        library = library_of(example)
        if device is None:
            device = device_of(example)
    if library in (None, "numpy"):
        if device is not None and str(device) != "cpu":
            raise ValueError(f"NumPy has no device {device!r}: pass backend='cupy' or backend='torch' with it")
        return _NUMPY[bits or 64]
    if library == "other":
        backend = Backend(example.__array_namespace__(), device, 32)  # type: ignore[union-attr]
    else:
        module = _module(str(library))
        kind = module.TorchBackend if library == "torch" else module.CuPyBackend
        backend = kind(module.find_device(device), 32)
    if dtype is not None and bits == 64 and not backend.has_float64:
        raise ValueError(f"dtype is float64, which device {backend.device} lacks; expected float32")
    return backend if bits == 32 else backend.widest


def _refuse_host_arrays(arguments: dict[str, Any], example: Any) -> None:
    """A NumPy array beside arrays on a device is likely a slip, and moving it unasked would hide the cost."""
    place = device_of(example)
    for name, value in arguments.items():
        if type(value) is np.ndarray and value.ndim and "cpu" not in str(place).lower():
            raise ValueError(
                f"{name} is a NumPy array on the host, but other arguments are on device {place}. "
                "Put them on one device, or pass backend= and device= to have them moved."
            )
