"""MAT-files of versions 5 to 7: a sequence of tagged elements, which nest and may be compressed.

``scipy.io.loadmat`` is not used because its compiled reader trusts the tags: one damaged byte can crash the
interpreter, and a damaged size is allocated before it is checked.
"""

import math
import os
import struct
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import IO, NamedTuple

import numpy as np

from ._contents import COMPLEX, DAMAGED, Array, Contents, require_memory

_FILE_HEADER = 128
_TAG = 8
_PREVIEW = 4096  # bytes enough for the class, shape and name of any variable
_CHUNK = 1 << 20

# Types of element. MATLAB stores a double array in the narrowest of these that holds its values.
_NUMBER_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_MATRIX, _COMPRESSED = 14, 15

# Classes of variable, and the flags stored beside the class.
_STRUCT, _SPARSE, _SINGLE, _OPAQUE = 2, 5, 7, 17
_NUMERIC_CLASSES = range(5, 16)
_OTHER_CLASSES = {1: "a cell array", _STRUCT: "an array of structs", 4: "text", 16: "a function handle"}
_LOGICAL_FLAG, _COMPLEX_FLAG = 0x200, 0x800


class _Element(NamedTuple):
    type: int
    data: memoryview
    order: str

    def numbers(self) -> np.ndarray:
        if self.type not in _NUMBER_TYPES:
            raise ValueError(f"{DAMAGED} (unknown data type {self.type})")
        return np.frombuffer(self.data, self.order + _NUMBER_TYPES[self.type])

    def children(self) -> Iterator["_Element"]:
        position = 0
        while position < len(self.data):
            kind, size = struct.unpack_from(self.order + "II", self.data, position)
            if kind >> 16:  # up to four bytes of data are packed into the tag
                kind, size, start, end = kind & 0xFFFF, kind >> 16, position + 4, position + _TAG
            else:
                start, end = position + _TAG, position + _TAG + size + -size % 8
            if start + size > min(end, len(self.data)):
                raise ValueError(DAMAGED)
            yield _Element(kind, self.data[start : start + size], self.order)
            position = end


class _Variable:
    """The class, shape and name at the start of a matrix element. `take` reads the parts that follow."""

    def __init__(self, element: _Element) -> None:
        self._parts = element.children()
        self.flags = int(self.take().numbers()[0])
        self.matlab_class = self.flags & 0xFF
        self.shape = () if self.matlab_class == _OPAQUE else tuple(int(size) for size in self.take().numbers())
        self.name = bytes(self.take().data).decode(errors="replace")

    def take(self) -> _Element:
        if (part := next(self._parts, None)) is None:
            raise ValueError(DAMAGED)
        return part


def read_mat5(file: IO[bytes]) -> Contents:
    """List the variables, reading only their first bytes unless they are structs."""
    header = file.read(_FILE_HEADER)
    order = "<" if header.endswith(b"IM") else ">"
    contents, position, length = Contents(), _FILE_HEADER, file.seek(0, os.SEEK_END)
    while position < length:
        file.seek(position)
        kind, size = struct.unpack(order + "II", file.read(_TAG))
        if kind not in (_MATRIX, _COMPRESSED) or position + _TAG + size > length:
            raise ValueError(DAMAGED)
        preview = file.read(min(size, _PREVIEW))
        if kind == _COMPRESSED:
            preview = zlib.decompressobj().decompress(preview, _PREVIEW)[_TAG:]
        variable = _Variable(_Element(_MATRIX, memoryview(preview), order))
        if variable.name:  # the nameless variable is MATLAB's own store for objects
            _register(contents, variable.name, variable, partial(_read_variable, file, position, order))
        position += _TAG + size
    return contents


def _read_variable(file: IO[bytes], position: int, order: str) -> _Variable:
    file.seek(position)
    kind, size = struct.unpack(order + "II", file.read(_TAG))
    require_memory(size)
    data = _inflate(file, size, order) if kind == _COMPRESSED else np.fromfile(file, np.uint8, size).data
    return _Variable(_Element(_MATRIX, data, order))


def _inflate(file: IO[bytes], size: int, order: str) -> memoryview:
    inflater, data = zlib.decompressobj(), bytearray()
    for start in range(0, size, _CHUNK):
        data += inflater.decompress(file.read(min(_CHUNK, size - start)))
        (declared,) = struct.unpack_from(order + "I", data, 4)
        if len(data) > declared + 2 * _TAG:  # allowing for padding
            raise ValueError(DAMAGED)
        if start == 0:
            require_memory(declared)
    if not inflater.eof:  # the checksum comes last
        raise ValueError(DAMAGED)
    return memoryview(data)[_TAG:]


def _register(contents: Contents, name: str, variable: _Variable, read: Callable[[], _Variable]) -> None:
    if variable.matlab_class in _NUMERIC_CLASSES:
        contents.arrays[name] = lambda: _array(read())
    elif variable.matlab_class == _STRUCT and math.prod(variable.shape) == 1:
        for field, element in _fields(read()):
            if element.data:
                _register(contents, f"{name}.{field}", _Variable(element), partial(_Variable, element))
            else:  # an unset field is [], stored as a bare tag
                contents.arrays[f"{name}.{field}"] = partial(np.empty, (0, 0))
    else:
        kind = _OTHER_CLASSES.get(variable.matlab_class, "a MATLAB object")
        contents.others[name] = f"{kind}, not an array of numbers"


def _fields(variable: _Variable) -> Iterator[tuple[str, _Element]]:
    width = int(variable.take().numbers()[0])
    names = bytes(variable.take().data)
    for start in range(0, len(names), max(width, 1)):
        yield names[start : start + width].partition(b"\0")[0].decode(errors="replace"), variable.take()


def _array(variable: _Variable) -> Array:
    if variable.flags & _COMPLEX_FLAG:
        raise ValueError(COMPLEX)
    if variable.matlab_class == _SPARSE:
        return _sparse(variable)
    values = variable.take().numbers()
    if values.size != math.prod(variable.shape):
        raise ValueError(f"{DAMAGED}: it declares shape {variable.shape} and holds {values.size:,} numbers")
    if variable.matlab_class == _SINGLE:
        values = values.astype(np.float32, copy=False)
    return values.reshape(variable.shape, order="F")


def _sparse(variable: _Variable) -> Array:
    from scipy.sparse import csc_array

    rows, starts, stored = variable.take().numbers(), variable.take().numbers(), variable.take()
    count = int(starts[-1])  # MATLAB may store spare capacity after this many entries
    if variable.flags & _LOGICAL_FLAG and len(stored.data) < 8 * count:
        values = np.frombuffer(stored.data, np.uint8)  # MATLAB tags these bytes as doubles
    else:
        values = stored.numbers()
    try:
        return csc_array((values[:count].astype(np.float64), rows[:count], starts), shape=variable.shape)
    except ValueError as error:
        raise ValueError(f"{DAMAGED} ({error})") from error
