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

from .._types import HostArray, Shape
from ._contents import COMPLEX, DAMAGED, FLOAT_BYTES, Contents, SparseArray, StoredArray, require_memory

_FILE_HEADER_BYTES = 128
_TAG_BYTES = 8  # an element's type and then its size, in four bytes each
_ALIGNMENT = 8  # an element's data are padded to a multiple of this
_PREVIEW_BYTES = 4096  # enough for the class, shape and name of any variable
_CHUNK_BYTES = 1 << 20  # of compressed data: the most that is unpacked before its size is checked

# Types of element. MATLAB stores a double array in the narrowest of these that holds its values.
_NUMBER_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_MATRIX = 14
_COMPRESSED = 15

# Classes of variable, and the flags stored beside the class.
_STRUCT = 2
_SPARSE = 5
_SINGLE = 7
_OPAQUE = 17
_NUMERIC_CLASSES = range(5, 16)
_OTHER_CLASSES = {1: "a cell array", _STRUCT: "an array of structs", 4: "text", 16: "a function handle"}
_CLASS_BITS = 0xFF
_LOGICAL_FLAG = 0x200
_COMPLEX_FLAG = 0x800


class _Element(NamedTuple):
    type: int
    data: memoryview
    order: str  # of the bytes: "<" or ">"

    def numbers(self) -> HostArray:
        if self.type not in _NUMBER_TYPES:
            raise ValueError(f"{DAMAGED} (unknown data type {self.type})")
        return np.frombuffer(self.data, self.order + _NUMBER_TYPES[self.type])

    def children(self) -> Iterator["_Element"]:
        position = 0
        while position < len(self.data):
            kind, size = struct.unpack_from(self.order + "II", self.data, position)
            # A small element has its size in the upper half of its type, and its data in the place of the size.
            small_size, kind = divmod(kind, 1 << 16)
            if small_size:
                size = small_size
                start = position + _TAG_BYTES // 2
                end = position + _TAG_BYTES
            else:
                padding = -size % _ALIGNMENT
                start = position + _TAG_BYTES
                end = start + size + padding
            if start + size > min(end, len(self.data)):
                raise ValueError(DAMAGED)
            yield _Element(kind, self.data[start : start + size], self.order)
            position = end


class _Variable:
    """The class, shape and name at the start of a matrix element. `take` reads the parts that follow."""

    def __init__(self, element: _Element) -> None:
        self._parts = element.children()
        self.flags = int(self.take().numbers()[0])
        self.matlab_class = self.flags & _CLASS_BITS
        self.shape: Shape = ()
        if self.matlab_class != _OPAQUE:  # an object stores no shape
            self.shape = tuple(int(size) for size in self.take().numbers())
        self.name = bytes(self.take().data).decode(errors="replace")

    def take(self) -> _Element:
        if (part := next(self._parts, None)) is None:
            raise ValueError(DAMAGED)
        return part


def read_mat5(file: IO[bytes]) -> Contents:
    """List the variables, reading only their first bytes unless they are structs."""
    header = file.read(_FILE_HEADER_BYTES)
    order = "<" if header.endswith(b"IM") else ">"
    contents = Contents()
    length = file.seek(0, os.SEEK_END)
    position = _FILE_HEADER_BYTES
    while position < length:
        file.seek(position)
        kind, size = struct.unpack(order + "II", file.read(_TAG_BYTES))
        if kind not in (_MATRIX, _COMPRESSED) or position + _TAG_BYTES + size > length:
            raise ValueError(DAMAGED)
        preview = file.read(min(size, _PREVIEW_BYTES))
        if kind == _COMPRESSED:
            preview = zlib.decompressobj().decompress(preview, _PREVIEW_BYTES)[_TAG_BYTES:]
        variable = _Variable(_Element(_MATRIX, memoryview(preview), order))
        if variable.name:  # the nameless variable is MATLAB's own store for objects
            _register(contents, variable.name, variable, partial(_read_variable, file, position, order))
        position += _TAG_BYTES + size
    return contents


def _read_variable(file: IO[bytes], position: int, order: str) -> _Variable:
    file.seek(position)
    kind, size = struct.unpack(order + "II", file.read(_TAG_BYTES))
    require_memory(size)
    if kind == _COMPRESSED:
        return _Variable(_Element(_MATRIX, _inflate(file, size, order), order))
    data = np.fromfile(file, np.uint8, size).data  # unlike bytes, this leaves the arrays writable
    return _Variable(_Element(_MATRIX, data, order))


def _inflate(file: IO[bytes], size: int, order: str) -> memoryview:
    inflater = zlib.decompressobj()
    data = bytearray()
    for start in range(0, size, _CHUNK_BYTES):
        data += inflater.decompress(file.read(min(_CHUNK_BYTES, size - start)))
        _, declared = struct.unpack_from(order + "II", data)
        if len(data) > _TAG_BYTES + declared + _ALIGNMENT:
            raise ValueError(DAMAGED)
        if start == 0:
            require_memory(declared)
    if not inflater.eof:  # the checksum comes last
        raise ValueError(DAMAGED)
    return memoryview(data)[_TAG_BYTES:]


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
        name = names[start : start + width].partition(b"\0")[0]
        yield name.decode(errors="replace"), variable.take()


def _array(variable: _Variable) -> StoredArray:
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


def _sparse(variable: _Variable) -> SparseArray:
    from scipy.sparse import csc_array

    rows = variable.take().numbers()
    starts = variable.take().numbers()
    stored = variable.take()
    count = int(starts[-1])  # MATLAB may store spare capacity after this many entries
    if variable.flags & _LOGICAL_FLAG and len(stored.data) < FLOAT_BYTES * count:
        values = np.frombuffer(stored.data, np.uint8)  # MATLAB tags these bytes as doubles
    else:
        values = stored.numbers()
    try:
        return csc_array((values[:count].astype(np.float64), rows[:count], starts), shape=variable.shape)
    except ValueError as error:
        raise ValueError(f"{DAMAGED} ({error})") from error
