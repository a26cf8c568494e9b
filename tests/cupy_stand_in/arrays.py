"""Arrays and devices, and a record of what would be costly on real ones."""

import dataclasses
import operator
import threading

import numpy as np

DEVICES = 2


@dataclasses.dataclass
class Machine:
    """What a test may set, and then sizes in entries, one for each event."""

    free_bytes: int = 2**34
    pool_limit: int = 0
    read: list = dataclasses.field(default_factory=list)  # by the host
    pinned: list = dataclasses.field(default_factory=list)  # on the host, for an upload
    allocated: list = dataclasses.field(default_factory=list)
    copied_for_products: list = dataclasses.field(default_factory=list)
    reduced_by_one_block: list = dataclasses.field(default_factory=list)
    transposed_products: list = dataclasses.field(default_factory=list)  # sparse ones
    solved_columns: list = dataclasses.field(default_factory=list)

    def reset(self):
        self.__init__()


machine = Machine()


class _Current(threading.local):
    def __init__(self):
        self.ids = [0]


_current = _Current()


class Device:
    def __init__(self, device=None):
        self.id = _current.ids[-1] if device is None else int(device)

    def __int__(self):
        return self.id

    def __eq__(self, other):
        return isinstance(other, Device) and self.id == other.id

    def __hash__(self):
        return self.id

    def __repr__(self):
        return f"<CUDA Device {self.id}>"

    def __enter__(self):
        _current.ids.append(self.id)
        return self

    def __exit__(self, *error):
        _current.ids.pop()

    @property
    def mem_info(self):
        return machine.free_bytes, 2**35


def unwrap(value):
    """An argument as NumPy takes it."""
    if isinstance(value, ndarray):
        if value.device != Device():
            raise ValueError(f"the array is on {value.device}, but the current one is {Device()}")
        return value._values
    if isinstance(value, np.ndarray):
        raise TypeError("a host array was mixed with the device's")
    if type(value) in (list, tuple):
        return type(value)(map(unwrap, value))
    return value


def wrap(value):
    """A result as CuPy gives it, where even a number is an array."""
    if isinstance(value, np.ndarray | np.generic):
        if value.flags.owndata:
            machine.allocated.append(value.size)
        return ndarray(np.asarray(value), Device())
    if isinstance(value, list | tuple):
        return tuple(map(wrap, value))
    return value


def on_device(function):
    def call(*arguments, **keywords):
        keywords = {name: unwrap(value) for name, value in keywords.items()}
        with np.errstate(all="ignore"):
            return wrap(function(*unwrap(arguments), **keywords))

    return call


def reduction(function):
    """CuPy gives each entry of the result to one thread block at most, unless all axes are reduced by default."""

    def reduce(array, *arguments, **keywords):
        result = function(array, *arguments, **keywords)
        if keywords.get("axis") is not None and result.size:
            machine.reduced_by_one_block.append(array.size // result.size)
        return result

    return on_device(reduce)


def _matmul(left, right):
    """cuBLAS is given a matrix in either order, but a stack only in C's."""
    is_stack = max(left.ndim, right.ndim) > 2
    for operand in (left, right):
        if not (operand.flags.c_contiguous if is_stack else operand.flags.forc):
            machine.copied_for_products.append(operand.size)
    return left @ right


def _is_basic(index):
    parts = index if isinstance(index, tuple) else (index,)
    return all(part is None or part is ... or isinstance(part, int | np.integer | slice) for part in parts)


class ndarray:
    __module__ = "cupy"
    __array_ufunc__ = None  # so that NumPy's operators leave the work to the reflected ones here

    def __init__(self, values, device):
        self._values = values
        self.device = device

    def _view(self, values):
        """Views launch nothing, so they can be taken whichever device is current."""
        return ndarray(values, self.device)

    def __array__(self, dtype=None, copy=None):
        raise TypeError("a device array was converted to the host's without `get`")

    def __len__(self):
        return len(self._values)

    def __getitem__(self, index):
        if not _is_basic(index):
            return on_device(operator.getitem)(self, index)
        parts = index if isinstance(index, tuple) else (index,)
        return self._view(self._values[parts if ... in parts else (*parts, ...)])  # never a scalar

    @property
    def T(self):
        return self._view(self._values.T)

    @property
    def mT(self):
        return self._view(self._values.mT)

    def reshape(self, *shape):
        return self._view(self._values.reshape(*shape))

    def astype(self, dtype, order="K", copy=True):
        return on_device(np.ndarray.astype)(self, dtype, order, copy=copy)

    def copy(self, order="C"):
        """It lands on the current device."""
        return wrap(self._values.copy(order))

    def get(self):
        machine.read.append(self.size)
        return self._values.copy()

    def item(self):
        return self.get().item()

    def __bool__(self):
        return bool(self.item())

    def __float__(self):
        return float(self.item())

    def __int__(self):
        return int(self.item())

    def set(self, arr):
        if not (isinstance(arr, np.ndarray) and arr.dtype == self.dtype and arr.shape == self.shape):
            raise TypeError("`set` takes a host array of the same type and shape")
        if not self.flags.forc:
            raise RuntimeError("`set` needs a contiguous array")
        unwrap(self)[...] = arr

    __matmul__ = on_device(_matmul)
    __setitem__ = on_device(operator.setitem)


for _name in ("shape", "ndim", "size", "dtype", "itemsize", "nbytes", "strides", "flags"):
    setattr(ndarray, _name, property(operator.attrgetter(f"_values.{_name}")))

_ARITHMETIC = ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "and", "or")
_OPERATORS = [prefix + name for name in _ARITHMETIC for prefix in ("", "r")]
for _name in (*_OPERATORS, "lt", "le", "gt", "ge", "eq", "ne", "abs", "neg", "invert"):
    setattr(ndarray, f"__{_name}__", on_device(getattr(np.ndarray, f"__{_name}__")))


def _in_place(name):
    def update(self, other):
        on_device(getattr(np.ndarray, name))(self, other)
        return self

    return update


for _name in ("__iadd__", "__isub__", "__imul__", "__itruediv__"):
    setattr(ndarray, _name, _in_place(_name))
