"""The stand-in's modules. Each name is looked up in the real CuPy before it is offered."""

import contextlib
import functools
import importlib
import inspect
import types
import warnings
from unittest import mock

import cupy
import numpy as np
import scipy.linalg

from . import sparse
from .arrays import DEVICES, Device, machine, ndarray, on_device, reduction, unwrap, wrap

# Functions that do on the device what NumPy's do on the host. The last line is for array-api-compat's import.
AS_IN_NUMPY = """abs arange ascontiguousarray clip concatenate diagonal empty eye flip full isfinite maximum minimum
    ones_like reshape searchsorted sign sqrt stack take take_along_axis trace transpose unique where zeros zeros_like
    broadcast_arrays broadcast_to isnan tril log reciprocal
    arccos arccosh arcsin arcsinh arctan arctan2 arctanh invert left_shift power right_shift round"""
REDUCTIONS = "all any argmin count_nonzero max min sum"
TYPES = """dtype finfo iinfo bool_ complex64 complex128 float32 float64 intp
    int8 int16 int32 int64 uint8 uint16 uint32 uint64"""


def asarray(a, dtype=None):
    if not isinstance(a, ndarray):
        machine.pinned.append(np.size(a))
        return wrap(np.array(a, dtype=dtype))
    moved = a if a.device == Device() else a.copy()
    return moved if dtype is None else moved.astype(dtype, copy=False)


def asnumpy(a):
    return a.get()


def _solve(a, b):
    """A singular matrix raises nothing, and gives numbers that are not finite."""
    if a.shape[:-1] != b.shape[:-1]:
        raise ValueError("CuPy does not broadcast the stacks of a solve")
    machine.solved_columns.append(b.shape[-1])
    with contextlib.suppress(np.linalg.LinAlgError):
        return np.linalg.solve(a, b)
    if a.ndim == 2:
        return np.full_like(b, np.nan)
    return np.stack([_solve(*pair) for pair in zip(a, b, strict=True)])


def _inv(a):
    return _solve(a, np.broadcast_to(np.eye(a.shape[-1], dtype=a.dtype), a.shape))


def _lu_factor(a, check_finite=True):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        lu, pivots = scipy.linalg.lu_factor(a, check_finite=check_finite)
    machine.read.append(1)  # the status word
    if (zeros := np.flatnonzero(lu.diagonal() == 0)).size:
        warnings.warn(f"Diagonal number {zeros[0] + 1} is exactly zero. Singular matrix.", RuntimeWarning, stacklevel=2)
    return lu, pivots


def _lu_solve(lu_and_piv, b, check_finite=True):
    machine.read.append(1)
    machine.solved_columns.append(b.shape[-1])
    return scipy.linalg.lu_solve(lu_and_piv, b.astype(lu_and_piv[0].dtype), check_finite=check_finite)


class ReductionKernel:
    """For sums whose terms read the same in C and in Python."""

    def __init__(self, in_params, out_params, map_expr, reduce_expr, post_map_expr, identity, name):
        assert (reduce_expr, post_map_expr, identity) == ("a + b", f"{out_params.split()[1]} = a", "0")
        self._names = [parameter.split()[1] for parameter in in_params.split(",")]
        self._term = map_expr

    def __call__(self, *arrays, axis):
        if len({array.dtype for array in arrays}) > 1:
            raise TypeError("one type placeholder stands for one type")
        terms = eval(self._term, dict(zip(self._names, unwrap(arrays), strict=True)))
        return wrap(terms.sum(axis=axis))


class Generator:
    def __init__(self, seed):
        self._rng = np.random.default_rng(seed)

    def standard_normal(self, size=None, dtype=np.float64):
        return wrap(self._rng.standard_normal(size, dtype))


class MemoryPool:
    def free_bytes(self):
        return 0

    def used_bytes(self):
        return 0

    def get_limit(self):
        return machine.pool_limit


def _contents():
    return {
        "cupy": {
            **{name: on_device(getattr(np, name)) for name in AS_IN_NUMPY.split()},
            **{name: reduction(getattr(np, name)) for name in REDUCTIONS.split()},
            **{name: getattr(np, name) for name in TYPES.split()},
            "__version__": cupy.__version__,
            "ndarray": ndarray,
            "asarray": asarray,
            "asnumpy": asnumpy,
            "ReductionKernel": ReductionKernel,
            "get_default_memory_pool": lambda: MemoryPool(),
        },
        "cupy.cuda": {"Device": Device, "MemoryPool": MemoryPool},
        "cupy.cuda.device": {"Device": Device},
        "cupy.cuda.runtime": {
            "getDeviceCount": lambda: DEVICES,
            "CUDARuntimeError": cupy.cuda.runtime.CUDARuntimeError,
            "is_hip": True,  # it is no device of NVIDIA's, and must not be handed kernels in CUDA C
        },
        "cupy.fft": {},
        "cupy.linalg": {
            "norm": reduction(np.linalg.norm),
            "solve": on_device(_solve),
            "inv": on_device(_inv),
            "pinv": on_device(np.linalg.pinv),
            "svd": on_device(np.linalg.svd),
            "lstsq": on_device(np.linalg.lstsq),
        },
        "cupy.random": {"Generator": Generator, "default_rng": lambda seed: Generator(seed)},
        "cupyx": {"errstate": lambda linalg: contextlib.nullcontext()},
        "cupyx.scipy": {},
        "cupyx.scipy.linalg": {"lu_factor": on_device(_lu_factor), "lu_solve": on_device(_lu_solve)},
        "cupyx.scipy.sparse": {"csr_matrix": sparse.csr_matrix, "csc_matrix": sparse.csc_matrix},
        "cupyx.scipy.sparse.linalg": {"LinearOperator": sparse.LinearOperator},
    }


def _bound_like(real, function):
    """`function`, which first raises if `real` would not take the arguments."""
    if isinstance(real, cupy.ufunc):
        inputs = [inspect.Parameter(f"x{k}", inspect.Parameter.POSITIONAL_ONLY) for k in range(real.nin)]
        signature = inspect.Signature(inputs)
    elif inspect.isbuiltin(real):  # compiled code shows no signature
        return function
    else:
        signature = inspect.signature(real)

    @functools.cache  # binding takes longer than most of the calls
    def check(count, keywords):
        signature.bind(*range(count), **dict.fromkeys(keywords))

    def call(*arguments, **keywords):
        check(len(arguments), tuple(keywords))
        return function(*arguments, **keywords)

    call.__signature__ = signature
    return call


def import_real(path):
    """A module of the real CuPy. Some load CUDA's libraries on import, which reading their signatures does not need."""
    try:
        return importlib.import_module(path)
    except ImportError:
        libraries = importlib.import_module("cupy_backends.cuda.libs")
        absent = {"cublas": mock.Mock(), "cusparse": mock.Mock()}
        with mock.patch.dict(vars(libraries), absent), mock.patch.dict(vars(cupy.cuda), absent):
            return importlib.import_module(path)


def _check_class(real, kind):
    missing = [name for name in dir(kind) if not name.startswith("_") and not hasattr(real, name)]
    assert not missing, f"the real {kind.__name__} has no {missing}"


def build():
    """The modules by their names. The real ones must be in place meanwhile."""
    modules = {}
    for path, contents in _contents().items():
        real_module = import_real(path)
        module = modules[path] = types.ModuleType(path)
        module.__path__ = []
        for name, value in contents.items():
            real = getattr(real_module, name)
            if inspect.isclass(value):
                _check_class(real, value)
            setattr(module, name, _bound_like(real, value) if inspect.isfunction(value) else value)
        parent, _, child = path.rpartition(".")
        if parent:
            setattr(modules[parent], child, module)
    return modules
