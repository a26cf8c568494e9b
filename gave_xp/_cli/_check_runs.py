"""One case of ``gave-xp check`` on one device: solved, timed and judged."""

import dataclasses
import time
import warnings
from typing import Any, NamedTuple

import numpy as np

import gave_xp as gx

from .._backends import Backend, choose, is_sparse, to_numpy
from .._kernels import choose as kernels
from .._types import HostArray
from ..methods._base import Method
from ._check_cases import Case, Work

# In float64 it is out of reach of a device that quietly works in single precision.
_RTOL = {"float64": 1e-10, "float32": 1e-5}
# These leave room above _RTOL for the condition numbers of the problems.
_AGREEMENT = {"float64": 1e-6, "float32": 1e-3}
# The best of a few runs is reported, but work that takes long enough is steady without them.
_MOST_RUNS = 5
_ENOUGH_SECONDS = 0.25


class Target(NamedTuple):
    backend: str
    device: str

    def in_precision(self, dtype: str) -> Backend:
        return choose({}, self.backend, self.device, dtype)


@dataclasses.dataclass
class Outcome:
    x: HostArray | None = None
    seconds: float | None = None
    method: str | None = None
    nit: int | None = None
    difference: float | None = None  # from the known answer or from the peer's, whichever is farther
    launches: int | None = None  # of the case's CUDA kernel, over all runs
    fault: str = ""
    peer: "Outcome | None" = None  # the same with fused=False if the case is for a kernel, and else on NumPy


def run_case(case: Case, target: Target, on_numpy: Outcome | None) -> Outcome:
    outcome = _attempt(case, target)
    if case.kernel is None:
        outcome.peer = on_numpy
    else:
        assert isinstance(case.method, Method)
        unfused = dataclasses.replace(case.method, fused=False)  # type: ignore[call-arg]
        outcome.peer = _attempt(case._replace(method=unfused, kernel=None), target)
        if outcome.peer.fault and not outcome.fault:
            outcome.fault = f"with fused=False: {outcome.peer.fault}"
    _compare(outcome, case)
    return outcome


def _compare(outcome: Outcome, case: Case) -> None:
    if outcome.x is None:
        return
    answers = [case.answer]
    if outcome.peer and outcome.peer.x is not None:
        answers.append(outcome.peer.x)
    difference = np.max([np.linalg.norm(outcome.x - answer) / np.linalg.norm(answer) for answer in answers])
    if np.isfinite(difference):
        outcome.difference = float(difference)
    agrees = difference <= _AGREEMENT[case.dtype]  # false for NaN
    if not agrees and not outcome.fault:
        outcome.fault = "the answer differs from the known one or from the reference's"


def _attempt(case: Case, target: Target) -> Outcome:
    try:
        backend = target.in_precision(case.dtype)
        before = kernels.cuda_records(backend).get(case.kernel or "")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", gx.ConvergenceWarning)
            outcome = _timed(_set_up(case, target, backend))
        after = kernels.cuda_records(backend).get(case.kernel or "")
    except Exception as error:  # whatever a driver throws is a finding, and the other checks must still run
        return Outcome(fault=f"{type(error).__name__}: {error}")
    if before and after:
        outcome.launches = after.launches - before.launches
        if after.fault:
            outcome.fault = f"solves go on without the CUDA kernel. {after.fault}"
    return outcome


def _set_up(case: Case, target: Target, backend: Backend) -> Work:
    """Dense arrays go to the device first, so that times are not those of the transfer."""
    with backend.scope():
        arrays = [array if is_sparse(array) else backend.put(array) for array in case.arrays]
    options: dict[str, Any] = {"method": case.method, "rtol": _RTOL[case.dtype], "rng": 0}
    if any(map(is_sparse, arrays)):
        options |= target._asdict()
    return case.set_up(*arrays, **options)


def _timed(work: Work) -> Outcome:
    to_numpy(work()[0])  # the first call pays for compiling and for starting the device
    times: list[float] = []
    while len(times) < _MOST_RUNS and sum(times) < _ENOUGH_SECONDS:
        start = time.perf_counter()
        found, result = work()
        x = to_numpy(found)  # waits for the device, so the time is that of finished work
        times.append(time.perf_counter() - start)
    fault = "" if np.all(to_numpy(result.success)) else result.message
    return Outcome(x, min(times), result.method, int(to_numpy(result.nit).max()), fault=fault)
