"""Gather a problem from one file or several, in the shapes that the solvers take."""

from collections.abc import Collection
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from ._contents import Array, Contents, PathLike, require_memory
from ._open import choose_variable, open_contents
from ._text import AmbiguousCommaError

_GAVE, _LCP, _BOUNDS = ("A", "B", "b"), ("M", "q"), ("lower", "upper")
_MATRICES = ("A", "M")
_MAY_BE_NUMBERS = ("B", *_BOUNDS)
_EXPECTED = "expected A, B and b, or M and q"

# Passing over a bound that goes by one of these names would quietly solve another problem.
_OTHER_NAMES = {
    "lower": {"lb", "LB", "lo", "l", "xmin", "Lower", "LOWER", "lower_bound"},
    "upper": {"ub", "UB", "hi", "u", "xmax", "Upper", "UPPER", "upper_bound"},
}


class _Part(NamedTuple):
    array: Array
    path: PathLike
    contents: Contents


def read_problem(
    path: PathLike | None = None,
    *,
    A: PathLike | None = None,
    B: PathLike | float | None = None,
    b: PathLike | None = None,
    M: PathLike | None = None,
    q: PathLike | None = None,
    lower: PathLike | float | None = None,
    upper: PathLike | float | None = None,
    decimal: str | None = None,
) -> dict[str, Any]:
    """Read an absolute value equation or a complementarity problem.

    Parameters
    ----------
    path : str or path-like, optional
        A ``.mat`` or ``.npz`` file that holds ``A``, ``B`` and ``b``, or ``M`` and ``q`` with optional ``lower``
        and ``upper``. In a MAT-file they may be the fields of a struct.
    A, B, b, M, q, lower, upper : str or path-like, optional
        A file for one part, in any format that `read_array` takes. `B`, `lower` and `upper` may be numbers.
        A part given here completes or replaces what `path` holds.
    decimal : {".", ","}, optional
        The decimal mark of delimited text. Needed only if a file can be read both ways.

    Returns
    -------
    dict
        The arguments of ``gx.solve(**problem)``, or of ``gx.solve_lcp(**problem)`` if it has the key ``"M"``.
        Vectors are dense and one-dimensional, and a 1×1 ``B`` or bound is a float.

    Raises
    ------
    ValueError
        If a part is missing or does not fit the others, or for the reasons that `read_array` gives.
    OSError
        If a file cannot be opened.
    ImportError
        For a version 7.3 MAT-file, if h5py is missing.
    """
    sources = {"A": A, "M": M, "B": B, "b": b, "q": q, "lower": lower, "upper": upper}
    given: dict[str, Any] = {role: source for role, source in sources.items() if source is not None}
    forms = [form for form, roles in [(_GAVE, _GAVE), (_LCP, _LCP + _BOUNDS)] if set(given) <= set(roles)]
    if not forms:
        raise ValueError(f"{', '.join(given)} do not belong to one problem: {_EXPECTED} with optional bounds")
    if path is None and not any(set(form) <= set(given) for form in forms):
        raise ValueError(f"{_EXPECTED}, got {', '.join(given) or 'nothing'}")

    parts = {} if path is None else _read_together(path, forms, given, decimal)
    numbers = {}
    for role, source in given.items():  # the matrix comes first
        if role in _MAY_BE_NUMBERS and isinstance(source, Real):
            numbers[role] = float(source)
        else:
            matrix = parts.get("A") or parts.get("M")
            parts[role] = _read_alone(source, role, decimal, matrix)

    name = "A" if "A" in parts else "M"
    problem = {role: _shaped(role, part, name, parts[name].array.shape) for role, part in parts.items()} | numbers
    return {role: problem[role] for role in _GAVE + _LCP + _BOUNDS if role in problem}


def _read_together(
    path: PathLike, forms: list[tuple[str, ...]], given: Collection[str], decimal: str | None
) -> dict[str, _Part]:
    # The mark cannot matter in a file that is refused for holding one array, so it is not left open.
    with open_contents(path, decimal or ".") as contents:
        names = set(contents.names)
        prefixes = sorted({name[: name.rfind(".") + 1] for name in names})
        found = [
            (prefix, form)
            for prefix in prefixes
            for form in forms
            if all(role in given or prefix + role in names for role in form)
            and any(prefix + role in names for role in form + _BOUNDS)
        ]
        if not found:
            raise ValueError(f"{_EXPECTED}, and it holds {contents.listing()}{_advice(names)}")
        if len(found) > 1:
            problems = "; ".join(", ".join(prefix + role for role in form) for prefix, form in found)
            raise ValueError(f"it holds more than one problem ({problems}); save one on its own")

        prefix, form = found[0]
        wanted = [role for role in (form if form == _GAVE else form + _BOUNDS) if role not in given]
        for role in wanted:
            strays = sorted(names & {prefix + name for name in _OTHER_NAMES.get(role, ())})
            if strays and prefix + role not in names:
                raise ValueError(f"{strays[0]} may be a bound; rename it {role} if it is, or else give {role} yourself")
        return {role: _Part(contents.load(prefix + role), path, contents) for role in wanted if prefix + role in names}


def _advice(names: set[str]) -> str:
    if names == {""}:
        return "; give a file for each part (--A, --B, --b or --M, --q)"
    if {"A", "b"} <= {name.rpartition(".")[2] for name in names}:
        return "; for Ax - |x| = b, give B=1 (--B 1)"
    return ""


def _read_alone(path: PathLike, role: str, decimal: str | None, matrix: _Part | None) -> _Part:
    try:
        with open_contents(path, decimal) as contents:
            return _Part(contents.load(choose_variable(contents, role, or_only=True)), path, contents)
    except AmbiguousCommaError:
        if (mark := _implied_decimal(path, role, matrix)) is None:
            raise
        return _read_alone(path, role, mark, matrix)


def _implied_decimal(path: PathLike, role: str, matrix: _Part | None) -> str | None:
    """Decide what lines like ``1,5`` mean from the matrix that they go with, if it leaves no doubt."""
    if matrix is None:
        return "."
    shape = matrix.array.shape[-2:]
    with open_contents(path, ",") as contents:
        lines = len(contents.load(""))
    fits_as_pairs = (lines == 1 and shape[:1] == (2,)) or (role == "B" and shape == (lines, 2))
    if matrix.contents.decimal_comma:
        return None if fits_as_pairs else ","
    return "." if fits_as_pairs else None


def _shaped(role: str, part: _Part, matrix_name: str, matrix_shape: tuple[int, ...]) -> Any:
    """Flatten a row or a column, and refuse a shape that the solver would take for something else."""
    array, shape = part.array, part.array.shape
    if role in _MATRICES:
        if len(shape) < 2 or (len(shape) > 2 and not part.contents.numpy_layout):
            raise ValueError(f"{part.path}: {role} must be a matrix, got shape {shape}")
        return array
    if len(matrix_shape) < 2 or (role == "B" and shape == matrix_shape):
        return array

    rows, size = matrix_shape[-2], np.prod(shape, dtype=object)
    is_vector = len(shape) <= 2 and size == max(shape, default=1)
    is_number = size == 1 and role in _MAY_BE_NUMBERS
    in_batch = part.contents.numpy_layout and len(matrix_shape) > 2 and len(shape) > 1
    if is_vector and not in_batch and (size == rows or is_number):
        require_memory(8 * size)
        vector = (array if isinstance(array, np.ndarray) else array.toarray()).reshape(-1)
        return float(vector[0]) if is_number else vector
    if part.contents.numpy_layout and len(shape) > 1:
        return array  # a batch, whose shape the solver checks
    if role == "B" and shape == matrix_shape[-2:]:
        return array
    expected = f"a vector of length {rows}"
    if role in _MAY_BE_NUMBERS:
        expected = f"a number or {expected}" if role != "B" else f"a number, {expected} or a matrix like A"
    raise ValueError(
        f"{part.path}: {role} has shape {shape}; {matrix_name} has {matrix_shape}, so it must be {expected}"
    )
