"""Calls to the kernels that solve a whole problem: their arguments from a call's, and a result from their answer."""

from typing import Any

import numpy as np

from .._kernels.answer import Answer
from .._kernels.choose import WholeSolver
from .._operators import Operator, Storage
from .._result import Check, Result, Status
from .loading import is_mapped, move
from .messages import SOLVED
from .report import Call

# Looked up once, since `plain_result` is timed in tenths of a microsecond.
_new_tuple = tuple.__new__
_new_object = object.__new__
_set_attribute = object.__setattr__
_CONVERGED = Status.CONVERGED
_FLOAT64 = np.dtype(np.float64)  # compared by value: an array from a file or a pickle has a dtype object of its own


def is_plain_vector(value: Any, length: int) -> bool:
    """Whether a kernel can take it as it is."""
    return type(value) is np.ndarray and value.dtype == _FLOAT64 and value.shape == (length,)


def is_other_number(value: Any) -> bool:
    """Whether it is not a Python float, but equal to one."""
    return type(value) is np.float64 or (type(value) is int and abs(value) <= 2**53)


def is_plain_matrix(value: Any) -> bool:
    if type(value) is np.ndarray:
        return value.dtype == _FLOAT64 and value.ndim == 2 and (value.base is None or not is_mapped(value))
    return getattr(value, "format", None) == "csr" and isinstance(value.data, np.ndarray) and value.dtype == _FLOAT64


def on_host(M: Operator, is_batch: bool) -> Any:
    """A matrix as the kernel table takes it; None if it is not in the host's memory."""
    if M.storage is Storage.SPARSE:
        return M.to_scipy()
    array = None if M.storage is Storage.STREAMED else M.host_array()
    return array if array is None or is_batch else array[0]


def attempt(kernel: WholeSolver, call: Call, names: tuple[str, ...], n: int) -> Answer:
    """Run a kernel on the named vectors. All but the first have n entries, and may be numbers."""
    given = call.given
    options = call.options
    is_batch = bool(call.layout.shape)

    def argument(name: str) -> Any:
        value = move(given, call.arrays[name])
        is_bound = name not in (names[0], "x0")
        if is_bound and value.ndim == 0:
            return float(value)
        if is_bound:
            value = given.xp.broadcast_to(value, (*value.shape[:-1], n))
        if not is_batch or (is_bound and value.ndim == 1):
            return np.asarray(given.get(value), np.float64)
        return np.asarray(given.get(call.layout.vectors(value)), np.float64).reshape(-1, value.shape[-1])

    x0 = argument("x0") if "x0" in call.arrays else None
    solve = kernel.solve_many if is_batch else kernel.solve
    return solve(*map(argument, names), x0, *options.tolerances(given), options.step_limit, given.bits == 32)


def plain_result(kind: type[Result], extra_field: str | None, answer: Answer) -> Result:
    """For one solved problem in float64 NumPy. The usual constructors would take as long as the smallest solves."""
    x, _, nit, start_norm, residual_norm, method, extra = answer
    start = _new_tuple(Check, (0, start_norm, "start"))
    fields = {
        "x": x,
        "success": True,
        "status": _CONVERGED,
        "message": SOLVED,
        "nit": nit,
        "residual_norm": residual_norm,
        "method": method if nit else "auto",
        "history": (start, _new_tuple(Check, (nit, residual_norm, method))) if nit else (start,),
    }
    if extra_field:
        fields[extra_field] = extra
    result = _new_object(kind)
    _set_attribute(result, "__dict__", fields)
    return result


def result_for(call: Call, kind: type[Result], extra_field: str | None, answer: Answer) -> Result:
    """For any call whose members were all solved."""
    layout = call.layout
    nit = np.asarray(answer.nit, np.int64).ravel()

    def field(values: Any) -> Any:
        values = np.asarray(values)
        if values.ndim == np.ndim(answer.x):
            return layout.restore(call.given.put(values.reshape(layout.groups, layout.shared, -1)))
        return call.numbers(values.ravel())

    history = [call.check(0 * nit, np.ravel(answer.start_norm), "start")]
    if nit.any():
        history.append(call.check(nit, np.ravel(answer.residual_norm), answer.method))
    return kind(
        x=field(answer.x),
        success=field(answer.solved),
        status=call.numbers(0 * nit) if layout.shape else _CONVERGED,
        message=SOLVED,
        nit=call.numbers(nit),
        residual_norm=field(answer.residual_norm),
        method=answer.method if nit.any() else "auto",
        history=tuple(history),
        **({extra_field: field(answer.extra)} if extra_field else {}),
    )
