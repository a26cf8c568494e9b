"""Gather a problem from one file or several, in the shapes that the solvers take."""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any, TypeAlias, cast

from ._contents import Contents, PathLike, TextOptions
from ._forms import (
    EXPECTED,
    FIT_TERMS,
    LIMITS,
    MATRICES,
    MAY_BE_NUMBERS,
    PROGRAM,
    START,
    check_regression,
    find_variables,
    forms_with,
    has_enough,
    is_program,
)
from ._open import open_contents
from ._parts import Part, as_batch, check_matrix, fit_to_matrix, matrix_for, read_part, split_source

Source: TypeAlias = PathLike | float

# The order in which the parts are read and returned. The matrices come first, since they say how to take the others.
ROLES = (*MATRICES, "B", "b", "q", "c", "lower", "upper", "lam", "mu", *FIT_TERMS, *LIMITS, START)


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
    L: PathLike | None = None,
    c: PathLike | None = None,
    lam: PathLike | float | None = None,
    mu: PathLike | float | None = None,
    weights: PathLike | None = None,
    l1: PathLike | float | None = None,
    l2: PathLike | float | None = None,
    total: PathLike | float | None = None,
    P: PathLike | None = None,
    G: PathLike | None = None,
    h: PathLike | float | None = None,
    h_lower: PathLike | float | None = None,
    lb: PathLike | float | None = None,
    ub: PathLike | float | None = None,
    x0: PathLike | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    row_labels: bool | None = None,
) -> dict[str, Any]:
    """Read an absolute value equation, a complementarity problem, a regression or a quadratic program.

    Parameters
    ----------
    path : str or path-like, optional
        A ``.mat`` or ``.npz`` file that holds ``A``, ``B`` and ``b``; or ``M`` and ``q`` with optional ``lower`` and
        ``upper``; or, failing those, ``L`` and ``c`` with any other arrays of `gx.nnls` or `gx.asymmetric_ridge`;
        or, failing those too, ``q`` and any other arguments of `gx.solve_qp`. In a MAT-file they may be the fields of
        a struct, and ``"FILE:NAME"`` picks one of several structs.
    A, B, b, M, q, lower, upper, L, c, lam, mu, weights, l1, l2, total, P, G, h, h_lower, lb, ub, x0 : path, optional
        A file for one part, in any format that `read_array` takes, or ``"FILE:NAME"`` for a variable in it. `B`, the
        bounds, the limits, the penalties and `total` may be numbers. A part given here completes or replaces what
        `path` holds.
    decimal : {".", ","}, optional
        The decimal mark of delimited text. Needed only if a file can be read both ways.
    header, row_labels : bool, optional
        As for `read_array`, for every part that is delimited text.

    Returns
    -------
    dict
        The arguments of ``gx.solve(**problem)``; of `gx.solve_lcp` if it has the key ``"M"``; of `gx.asymmetric_ridge`
        if it has ``"lam"``; else of `gx.nnls` if it has ``"L"``; and of `gx.solve_qp` if it has ``"P"``, which is None
        for a linear program. Vectors are dense and one-dimensional, and a 1×1 ``B``, bound or penalty is a float.

    Raises
    ------
    ValueError
        If a part is missing or does not fit the others, or for the reasons that `read_array` gives.
    OSError
        If a file cannot be opened.
    ImportError
        For a version 7.3 MAT-file, if h5py is missing.

    Warns
    -----
    UserWarning
        If a header or row labels had to be guessed at. `header` and `row_labels` settle it.
    """
    sources = {
        "A": A,
        "B": B,
        "b": b,
        "M": M,
        "q": q,
        "lower": lower,
        "upper": upper,
        "L": L,
        "c": c,
        "lam": lam,
        "mu": mu,
        "weights": weights,
        "l1": l1,
        "l2": l2,
        "total": total,
        "P": P,
        "G": G,
        "h": h,
        "h_lower": h_lower,
        "lb": lb,
        "ub": ub,
        "x0": x0,
    }
    parts = read_parts(path, sources, TextOptions(decimal, header, row_labels))
    for part in parts.values():
        if part.path is not None:
            part.contents.notes.warn(part.path)
    return arguments_of(parts)


def arguments_of(parts: Mapping[str, Part]) -> dict[str, Any]:
    """Return the solver's arguments."""
    return ({"P": None} if is_program(parts) else {}) | {role: part.value for role, part in parts.items()}


def read_parts(path: PathLike | None, sources: Mapping[str, Source | None], options: TextOptions) -> dict[str, Part]:
    """Do the work of `read_problem`, and keep the origin of each part. The warnings are left to the caller."""
    given = {role: source for role in ROLES if (source := sources.get(role)) is not None}
    forms = forms_with(given)
    if path is not None:
        parts = _read_together(path, given, options)
    elif any(has_enough(form, given) for form in forms):
        parts = {}
    else:
        raise ValueError(f"{EXPECTED}, got {', '.join(given) or 'nothing'}")
    if "L" in given or "L" in parts:
        check_regression([*given, *parts])

    for role, source in given.items():
        if role in MAY_BE_NUMBERS and isinstance(source, Real):
            parts[role] = Part(float(source), None, "", Contents())
        else:
            matrix = parts.get(matrix_for(role, parts) or "")
            own = replace(options, allows_nan=options.allows_nan and role == "c")
            parts[role] = read_part(cast(PathLike, source), role, own, matrix)

    try:
        return _fit_together(parts)
    except ValueError as error:
        # A wrong guess at a header or at row labels is the likeliest reason why the shapes do not fit.
        doubts = [doubt for part in parts.values() if part.path for doubt in part.contents.notes.warnings(part.path)]
        raise ValueError("\n".join([str(error), *doubts])) from None


def _read_together(source: PathLike, given: Collection[str], options: TextOptions) -> dict[str, Part]:
    path, struct = split_source(source)
    # The mark cannot matter in a file that is refused for holding one array, so it is not left open.
    options = replace(options, decimal=options.decimal or ".")
    with open_contents(path, options) as contents:
        variables = find_variables(contents, struct, given)
        return {role: Part(contents.load(name), path, name, contents) for role, name in variables.items()}


def _fit_together(parts: dict[str, Part]) -> dict[str, Part]:
    if is_program(parts):
        parts = _tidy_program(parts)
    fitted: dict[str, Part] = {}
    for role in (role for role in ROLES if role in parts):
        part = parts[role]
        matrix_role = matrix_for(role, parts)
        if role in MATRICES:
            check_matrix(role, part)
        elif matrix_role is None:
            raise ValueError(f"{role} is given without {'A' if role == 'b' else 'G'}; expected both, or neither")
        elif part.path is not None:
            shape = parts[matrix_role].value.shape
            part = as_batch(role, part, shape) or part._replace(value=fit_to_matrix(role, part, matrix_role, shape))
        fitted[role] = part
    return fitted


def _tidy_program(parts: dict[str, Part]) -> dict[str, Part]:
    """Leave out the empty parts, as MATLAB's [] is meant, and take a vector for one constraint."""
    tidy = {role: part for role, part in parts.items() if part.path is None or math.prod(part.value.shape)}
    if not has_enough(PROGRAM, tidy):
        raise ValueError("a program needs q, and one of P, G and A, that are not empty")
    for role in ("G", "A"):
        if role in tidy and tidy[role].value.ndim == 1:
            tidy[role] = tidy[role]._replace(value=tidy[role].value[None, :])
    return tidy
