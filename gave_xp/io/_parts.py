"""One part of a problem: where it comes from, and the shape in which the solvers take it."""

import math
import os
from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._types import Shape
from ._contents import FLOAT_BYTES, Contents, PathLike, StoredArray, TextOptions, require_memory
from ._forms import BOUNDS, MATRICES, MAY_BE_NUMBERS, PENALTIES, START
from ._open import choose_variable, open_contents, variables_named
from ._text import AmbiguousCommaError

_SUITESPARSE_MATRIX = "Problem.A"
_ONE_FOR_EACH_COLUMN = (
    *BOUNDS,
    *PENALTIES,
    "l1",
    "l2",
    "lb",
    "ub",
    START,
)  # the other vectors have an entry for each row


class Part(NamedTuple):
    """An array, or a number that stands for one, and its origin. A number that the caller gave has no path."""

    value: StoredArray
    path: PathLike | None
    variable: str
    contents: Contents
    reading: str = ""  # how its batch was found, if that was not by leading dimensions


def split_source(source: PathLike) -> tuple[PathLike, str | None]:
    """Split ``FILE:NAME``. A path that exists is taken whole, whatever colons it has."""
    path, _, name = os.fsdecode(source).rpartition(":")
    if name and os.path.isfile(path) and not os.path.exists(source):
        return path, name
    return source, None


def read_part(source: PathLike, role: str, options: TextOptions, matrix: Part | None) -> Part:
    """Read a part from a file of its own. `matrix` is the problem's matrix, unless that is the part being read."""
    path, name = split_source(source)
    try:
        with open_contents(path, options) as contents:
            variable = _variable_for(role, contents) if name is None else choose_variable(contents, name)
            return Part(contents.load(variable), path, variable, contents)
    except AmbiguousCommaError:
        mark = _implied_decimal(path, role, options, matrix)
        if mark is None:
            raise
        return read_part(source, role, replace(options, decimal=mark), matrix)


def _variable_for(role: str, contents: Contents) -> str:
    if _SUITESPARSE_MATRIX in contents.arrays:
        namesakes = variables_named(contents, role)
        # The collection keeps other matrices under Problem.aux, by names such as M and L.
        is_only_auxiliary = all(name.startswith("Problem.aux.") for name in namesakes)
        if (role in MATRICES and is_only_auxiliary) or (role == "B" and not namesakes):
            return _SUITESPARSE_MATRIX
    return choose_variable(contents, role, or_only=True)


def _implied_decimal(path: PathLike, role: str, options: TextOptions, matrix: Part | None) -> str | None:
    """Decide what lines like ``1,5`` mean from the matrix that they go with, if it leaves no doubt."""
    if matrix is None:
        return "."
    shape = matrix.value.shape[-2:]
    with open_contents(path, replace(options, decimal=",")) as contents:
        lines = len(contents.load(""))
    fits_as_row = lines == 1 and len(shape) == 2 and _length_of(role, shape) == 2
    fits_as_matrix = role == "B" and shape == (lines, 2)
    fits_as_pairs = fits_as_row or fits_as_matrix

    if fits_as_pairs == matrix.contents.decimal_comma:  # the signs point both ways, or neither
        return None
    return "." if fits_as_pairs else ","


def _length_of(role: str, matrix_shape: Shape) -> int:
    m, n = matrix_shape[-2:]
    return n if role in _ONE_FOR_EACH_COLUMN or role == "q" else m


def matrix_for(role: str, roles: Collection[str]) -> str | None:
    """Name the matrix, among these parts, that gives a vector its length."""
    if role in MATRICES:
        return None
    candidates = {"h": ("G",), "h_lower": ("G",), "b": ("A",)}.get(role, MATRICES)
    return next((name for name in candidates if name in roles), None)


def check_matrix(role: str, part: Part) -> None:
    """Refuse what is neither a matrix nor a batch of them."""
    shape = part.value.shape
    is_batch = len(shape) > 2 and part.contents.numpy_layout
    if len(shape) != 2 and not is_batch:
        raise ValueError(f"{part.path}: {role} must be a matrix, got shape {shape}")


def as_batch(role: str, part: Part, matrix_shape: Shape) -> Part | None:
    """Take a regression's c, weights or total for a batch, if its shape allows one reading only."""
    array = part.value
    shape = array.shape
    if role not in ("c", "weights", "total") or len(matrix_shape) != 2:
        return None
    is_vector = len(shape) <= 2 and math.prod(shape) == max(shape, default=1)
    if role == "total":
        if math.prod(shape) == 1 or not isinstance(array, np.ndarray):
            return None
        return part._replace(value=array.reshape(-1) if is_vector else array)
    m = matrix_shape[0]
    if is_vector or (shape[0] == m) == (shape[-1] == m):
        return None
    if shape[-1] == m:
        return part._replace(reading="" if part.contents.numpy_layout else f"read as a batch of vectors of length {m}")
    moved = np.moveaxis(array, 0, -1) if isinstance(array, np.ndarray) else array.T.tocsr()
    stored = " x ".join(map(str, shape))
    return part._replace(value=moved, reading=f"stored as {stored}, and read as a batch with a member in each column")


def fit_to_matrix(role: str, part: Part, matrix_role: str, matrix_shape: Shape) -> StoredArray | float:
    """Flatten a row or a column, and refuse a shape that the solver would take for something else."""
    array = part.value
    shape = array.shape
    if role == "B" and shape == matrix_shape:
        return array

    length = _length_of(role, matrix_shape)
    size = math.prod(shape)
    is_vector = len(shape) <= 2 and size == max(shape, default=1)
    is_number = size == 1 and role in MAY_BE_NUMBERS
    may_be_batch = part.contents.numpy_layout and len(shape) > 1
    is_in_batch = may_be_batch and len(matrix_shape) > 2

    if is_vector and not is_in_batch and (size == length or is_number):
        require_memory(FLOAT_BYTES * size)
        if not isinstance(array, np.ndarray):
            array = array.toarray()
        vector = array.reshape(-1)
        return float(vector[0]) if is_number else vector
    if may_be_batch:
        return array  # the solver checks its shape
    if role == "B" and shape == matrix_shape[-2:]:
        return array

    fault = f"{role} has shape {shape}; {matrix_role} has {matrix_shape}, so it must be {_expected(role, length)}"
    if shape == (length + 1, 1) and not part.variable and array[0, 0] == 0:
        fault += "; if its first line, 0, is a header from pandas, pass header=True (--header)"
    raise ValueError(f"{part.path}: {fault}")


def _expected(role: str, length: int) -> str:
    vector = f"a vector of length {length}"
    if role == "B":
        return f"a number, {vector} or a matrix like A"
    if role in MAY_BE_NUMBERS:
        return f"a number or {vector}"
    return vector
