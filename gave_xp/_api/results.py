"""The one builder of results."""

from typing import Any

import numpy as np

from .._driver.outcome import Outcome
from .._kernels.answer import Answer
from .._result import Check, Result, Status
from .call import Call

_SOLVED = "Solved, and verified on the data as given."

# Looked up once, since the smallest solves are timed in tenths of a microsecond.
_new_tuple = tuple.__new__
_new_object = object.__new__
_set_attribute = object.__setattr__
_CONVERGED = Status.CONVERGED


def build(
    kind: type[Result], extra_field: str | None, x: Any, extra: Any, nit: Any, residual_norm: Any, method: str,
    history: tuple[Check, ...], success: Any = True, status: Any = _CONVERGED, unsolvable: Any = False,
    message: str = _SOLVED,
) -> Any:  # fmt: skip
    """A frozen dataclass's own constructor would take as long as the smallest solves."""
    fields = {
        "x": x,
        "success": success,
        "status": status,
        "message": message,
        "nit": nit,
        "residual_norm": residual_norm,
        "method": method,
        "history": history,
        "unsolvable": unsolvable,
    }
    if extra_field:
        fields[extra_field] = extra
    result = _new_object(kind)
    _set_attribute(result, "__dict__", fields)
    return result


def of_answer(kind: type[Result], extra_field: str | None, answer: Answer, route: str, method: str) -> Any:
    """For one solved problem in float64 NumPy."""
    x, _, nit, start_norm, residual_norm, extra = answer
    start = _new_tuple(Check, (0, start_norm, "start"))
    if not nit:
        return build(kind, extra_field, x, extra, nit, residual_norm, method, (start,))
    end = _new_tuple(Check, (nit, residual_norm, route if " " not in route else route.rpartition(" ")[2]))
    return build(kind, extra_field, x, extra, nit, residual_norm, route, (start, end))


def of_outcome(kind: type[Result], extra_field: str | None, call: Call, outcome: Outcome) -> Any:
    layout = call.layout
    is_batch = bool(layout.shape)

    def field(values: Any) -> Any:
        return layout.restore(values) if values.ndim == 3 else call.numbers(values)

    history = (
        Check(nit, layout.restore_flat(norms) if is_batch else norms.item(), name)
        for nit, norms, name in outcome.history
    )
    message = outcome.reason or _SOLVED
    if outcome.reason and is_batch:
        message = f"{np.count_nonzero(~outcome.solved)} of {outcome.solved.size} problems were not solved. {message}"
    return build(
        kind,
        extra_field,
        x=field(outcome.x),
        extra=extra_field and field(outcome.extra),
        nit=field(outcome.nit),
        residual_norm=field(outcome.residual_norm),
        method=_summary(outcome.route) or call.options.method.name,
        history=tuple(history),
        success=field(outcome.solved),
        status=field(outcome.status) if is_batch else Status(outcome.status.item()),
        unsolvable=field(outcome.unsolvable),
        message=message,
    )


def _summary(route: list[str]) -> str:
    """The methods in the order of their first runs, and the last to run. Restarts are left to the history."""
    names = list(dict.fromkeys(route))
    if names[-1:] != route[-1:]:
        names.append(route[-1])
    return " -> ".join(names)
