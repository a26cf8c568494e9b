"""A call from inside `torch.func`: one batched solve on the plain tensors, whatever transforms are around it."""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from .._backends import Backend, call_unwrapped, is_wrapped
from .._types import Array
from .formulas import Solved


def solve(
    given: Backend,
    batch_ndim: int,
    arrays: dict[str, Any],
    ranks: dict[str, int],
    solve_plainly: Callable[[dict[str, Any]], Solved],
) -> Solved:
    """`solve_plainly` gets the arguments that were wrapped, with a leading dimension for each `vmap` over them.

    `ranks` counts each argument's trailing dimensions that are not part of the batch.
    """
    wrapped = {name: value for name, value in arrays.items() if is_wrapped(value)}
    runs: list[Solved] = []

    def run(*tensors: Array) -> tuple[Array, ...]:
        solved = solve_plainly(dict(zip(wrapped, tensors, strict=True)))
        runs.append(solved)
        # Copies, since the result may share memory with an argument, or with what the derivatives keep.
        return tuple(tensor.clone() for tensor in (*_tensor_fields(given, solved).values(), *solved.marks.values()))

    outputs = iter(call_unwrapped(run, list(wrapped.values()), [ranks[name] for name in wrapped], batch_ndim))
    (solved,) = runs
    names = list(_tensor_fields(given, solved))
    fields = dict(zip(names, itertools.islice(outputs, len(names)), strict=True))
    marks = dict(zip(solved.marks, outputs, strict=True))
    return solved._replace(result=dataclasses.replace(solved.result, **fields), marks=marks)


def _tensor_fields(given: Backend, solved: Solved) -> dict[str, Array]:
    """Those that a transform is to see. A single `residual_norm` becomes one, so that it can be a loss."""
    fields = {name: value for name, value in vars(solved.result).items() if hasattr(value, "ndim")}
    if "residual_norm" not in fields:
        fields["residual_norm"] = given.put(np.array(solved.result.residual_norm))
    return fields
