"""What a result says of how its solve ended."""

import numpy as np

from .._backends import Backend
from .._driver.loop import Driver
from .._result import Status
from ..methods._base import Method

SOLVED = "Solved, and verified on the data as given."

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


def describe(driver: Driver, method: Method, given: Backend, is_batch: bool) -> str:
    """For a batch, it tells of the most common way to fail."""
    status = driver.status
    if not status.any():
        return SOLVED
    ending = Status(int(np.bincount(status[status > 0]).argmax()))
    members = status == ending
    error = driver.verified[members].max()
    sentences = [_ENDINGS[ending].format(f"{error:.2g}")]
    if is_batch:
        sentences.insert(0, f"{np.count_nonzero(status)} of {status.size} problems were not solved.")

    is_at_rounding = error < _NEAR_ROUNDING * given.eps or driver.is_at_rounding[members].all()
    if driver.is_unsolvable[members].all():
        sentences.append(driver.proof)
    elif ending == Status.STALLED and is_at_rounding:
        remedy = "raise rtol or pass dtype=float64" if given.bits == 32 else "raise rtol"
        sentences.append(f"That is as far as rounding allows: {remedy}.")
    elif ending in (Status.STALLED, Status.DIVERGED):
        sentences.append(method.advice(driver.problem))
    return " ".join(sentences)
