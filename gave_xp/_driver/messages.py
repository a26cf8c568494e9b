"""What a result says of how its solve ended."""

import numpy as np

from .. import _policy as policy
from .._backends import Backend
from .._clock import OutOfTime
from .._result import Status
from ..methods._base import Method
from .loop import Driver

_ENDINGS = {
    Status.MAXITER: "The iteration limit came at a relative error of {}. Raise maxiter, or try another method.",
    Status.STALLED: "Progress stalled at a relative error of {}.",
    Status.DIVERGED: "The iterates diverged; the best had a relative error of {}.",
    Status.LEAST_SQUARES: "No exact solution was found. x is a local least-squares point, with a relative residual of "
    "{}. With noisy data that is expected: set rtol or atol above the noise to accept it.",
    Status.TIME_LIMIT: "The time limit came at a relative error of {}. Raise time_limit, or loosen the tolerances.",
    Status.STOPPED: "The callback stopped the solve at a relative error of {}.",
}
_NEAR_ROUNDING = 1e3  # in ε: a stall at such an error is rounding's doing, whatever the problem


def reason(driver: Driver, method: Method, given: Backend) -> str:
    """Why members were not solved; for a batch, of the most common way to fail. It is empty if all were."""
    status = driver.status
    if not status.any():
        return ""
    ending = Status(int(np.bincount(status[status > 0]).argmax()))
    members = status == ending
    error = driver.error[members].max()
    sentence = _ENDINGS[ending].format(f"{error:.2g}")
    if driver.is_unsolvable[members].all():
        return f"{sentence} {driver.proof}"
    if ending not in (Status.STALLED, Status.DIVERGED):
        return sentence
    is_at_rounding = (driver.error < _NEAR_ROUNDING * given.eps) | driver.problem.is_at_rounding(driver.x)
    remedy = "raise rtol or pass dtype=float64" if given.bits == 32 else "raise rtol"
    if is_at_rounding[members].all():
        return f"{sentence} That is as far as rounding allows: {remedy}."
    try:
        sentence += f" {policy.advice(method, driver.problem)}"
    except OutOfTime:
        return sentence
    if count := np.count_nonzero(is_at_rounding[members]):
        sentence += f" For {count} of them, though, that is as far as rounding allows: {remedy}."
    return sentence
