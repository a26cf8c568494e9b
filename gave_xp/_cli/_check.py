"""``gave-xp check``: solve known problems on every backend and device, and compare with NumPy."""

import time
import warnings
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from importlib import import_module
from typing import NamedTuple

import numpy as np

import gave_xp as gx

from .. import gallery
from .._backends import BACKENDS, devices, to_numpy
from .._types import HostArray
from ._console import FAILURE, SUCCESS, say

_SIZE = 400  # unknowns: enough for several blocks of rows, and few enough for the whole check to take seconds
_BATCH_MEMBERS = 8
_RTOL = 1e-10  # out of reach of a device that quietly works in single precision
_AGREEMENT = 1e-6  # leaves room above _RTOL for the condition numbers of the problems
_METHODS = ("auto", "rabk-ps", "rimgs-ps", "accelerated", "newton")
_ROW = "  {:<20}{:>12}{:>12}{:>12}  {}"


class _Target(NamedTuple):
    backend: str
    device: str


class _Case(NamedTuple):
    name: str
    solve: Callable[..., gx.Result]
    solution: HostArray


class _Outcome(NamedTuple):
    x: HostArray | None = None
    seconds: float | None = None
    fault: str = ""


_REFERENCE = _Target("numpy", "cpu")


def check(args: Namespace) -> int:
    """List the backends and devices, and then try each."""
    targets = _select(_survey(), args.backend, args.device)
    cases = _cases()
    references = _check_target(_REFERENCE, cases, None)
    outcomes = list(references)
    for target in targets:
        if target != _REFERENCE:
            outcomes += _check_target(target, cases, references)
    failures = sum(bool(outcome.fault) for outcome in outcomes)
    if failures:
        say(f"\n{failures} of {len(outcomes)} checks FAILED.")
        return FAILURE
    say(f"\nAll {len(outcomes)} checks passed.")
    return SUCCESS


def _survey() -> dict[str, list[str] | Exception]:
    """Return the devices of each backend, or the reason why it cannot be loaded."""
    found: dict[str, list[str] | Exception] = {}
    say("Backends")
    for backend in BACKENDS:
        try:
            names = devices(backend)
        except (ImportError, OSError) as error:  # a CUDA build without its libraries raises the second
            found[backend] = error
            say(f"  {backend}: not available")
        else:
            found[backend] = names
            say(f"  {backend} {import_module(backend).__version__}: {', '.join(names) or 'no usable device'}")
    return found


def _select(found: dict[str, list[str] | Exception], backend: str | None, device: str | None) -> list[_Target]:
    if backend is not None and isinstance(error := found[backend], Exception):
        raise error
    targets = []
    for name, places in found.items():
        if isinstance(places, Exception) or backend not in (None, name):
            continue
        for place in places:
            kind = place.partition(":")[0]  # "cuda" means every CUDA device
            if device in (None, place, kind):
                targets.append(_Target(name, place))
    if not targets:
        wanted = "usable device" if device is None else f"device {device!r}"
        raise RuntimeError(
            f"found no {wanted} for {backend or 'any backend'}; "
            "a GPU needs NVIDIA's driver, and a build of CuPy or PyTorch for its version of CUDA"
        )
    return targets


def _cases() -> list[_Case]:
    rng = np.random.default_rng(0)
    A, B, b, x = gallery.paper(2 * _SIZE, _SIZE, rng=rng)
    cases = [_Case(f"dense, {method}", partial(gx.solve, A, B, b, method=method), x) for method in _METHODS]

    X = rng.standard_normal((_BATCH_MEMBERS, _SIZE))
    cases.append(_Case("batch", partial(gx.solve, A, B, X @ A.T - abs(X) @ B.T), X))

    sparse = gallery.sparse(10 * _SIZE, 5 * _SIZE, rng=rng)
    cases.append(_Case("sparse", partial(gx.solve, sparse.A, sparse.B, sparse.b), sparse.x))

    # z and w are complementary, so z solves the LCP, and the NNLS problem whose gradient at z is w.
    z = np.maximum(x, 0)
    w = np.maximum(-x, 0)
    M = A.T @ A
    cases.append(_Case("LCP", partial(gx.solve_lcp, M, w - M @ z), z))
    c = A @ (z - np.linalg.solve(M, w))
    cases.append(_Case("NNLS", partial(gx.nnls, A, c), z))
    return cases


def _check_target(target: _Target, cases: list[_Case], references: list[_Outcome] | None) -> list[_Outcome]:
    say(f"\n{target.backend} on {target.device}")
    reference_heading = "NumPy time"
    if references is None:
        reference_heading = ""
        references = [_Outcome()] * len(cases)
    say(_ROW.format("problem", "difference", "time", reference_heading, "").rstrip())

    outcomes = []
    for case, reference in zip(cases, references, strict=True):
        outcome = _attempt(case, target)
        difference = "-"
        if outcome.x is not None:
            distance = _distance(outcome.x, case, reference)
            difference = f"{distance:.0e}"
            agrees = distance <= _AGREEMENT  # false for NaN
            if not agrees and not outcome.fault:
                outcome = outcome._replace(fault="the answer differs from the known solution or from NumPy's")
        verdict = f"FAILED: {outcome.fault}" if outcome.fault else "ok"
        say(_ROW.format(case.name, difference, _milliseconds(outcome), _milliseconds(reference), verdict))
        outcomes.append(outcome)
    return outcomes


def _distance(x: HostArray, case: _Case, reference: _Outcome) -> float:
    """Return the relative distance to the known solution or to NumPy's answer, whichever is farther."""
    answers = [answer for answer in (case.solution, reference.x) if answer is not None]
    return max(float(np.linalg.norm(x - answer) / np.linalg.norm(answer)) for answer in answers)


def _attempt(case: _Case, target: _Target) -> _Outcome:
    run = partial(case.solve, rtol=_RTOL, rng=0, backend=target.backend, device=target.device)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", gx.ConvergenceWarning)
            run()  # the first call pays for compiling and for starting the device
            start = time.perf_counter()
            result = run()
        x = to_numpy(result.x)  # waits for the device, so the time is that of finished work
        seconds = time.perf_counter() - start
        if np.all(to_numpy(result.success)):
            return _Outcome(x, seconds)
        return _Outcome(x, seconds, fault=result.message)
    except Exception as error:  # whatever a driver throws is a finding, and the other checks must still run
        return _Outcome(fault=f"{type(error).__name__}: {error}")


def _milliseconds(outcome: _Outcome) -> str:
    return "" if outcome.seconds is None else f"{1e3 * outcome.seconds:.1f} ms"
