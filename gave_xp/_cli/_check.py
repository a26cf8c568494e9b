"""``gave-xp check``: solve known problems on every backend and device, and compare with NumPy."""

import time
import warnings
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

import gave_xp as gx

from .. import gallery
from .._backends import BACKENDS, devices, to_numpy
from ._console import FAILURE, SUCCESS, say

_SIZE = 400
_RTOL = 1e-10
_AGREEMENT = 1e-6  # leaves room above _RTOL for the condition numbers of the problems
_METHODS = ("auto", "rabk-ps", "rimgs-ps", "accelerated", "newton")
_ROW = "  {:<20}{:>12}{:>12}{:>12}  {}"


class _Target(NamedTuple):
    backend: str
    device: str


class _Case(NamedTuple):
    name: str
    solve: Callable[..., Any]
    solution: np.ndarray


class _Outcome(NamedTuple):
    x: np.ndarray | None = None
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
    say(f"\n{failures} of {len(outcomes)} checks FAILED." if failures else f"\nAll {len(outcomes)} checks passed.")
    return FAILURE if failures else SUCCESS


def _survey() -> dict[str, list[str] | Exception]:
    found: dict[str, list[str] | Exception] = {}
    say("Backends")
    for backend in BACKENDS:
        try:
            found[backend] = names = devices(backend)
        except (ImportError, OSError) as error:  # a CUDA build without its libraries raises the second
            found[backend] = error
            say(f"  {backend}: not available")
        else:
            say(f"  {backend} {import_module(backend).__version__}: {', '.join(names) or 'no usable device'}")
    return found


def _select(found: dict[str, list[str] | Exception], backend: str | None, device: str | None) -> list[_Target]:
    if backend is not None and isinstance(error := found[backend], Exception):
        raise error
    targets = [
        _Target(name, place)
        for name, places in found.items()
        if backend in (None, name) and isinstance(places, list)
        for place in places
        if device in (None, place, place.partition(":")[0])  # "cuda" means every CUDA device
    ]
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

    X = rng.standard_normal((8, _SIZE))
    cases.append(_Case("batch", partial(gx.solve, A, B, X @ A.T - abs(X) @ B.T), X))

    sparse = gallery.sparse(10 * _SIZE, 5 * _SIZE, rng=rng)
    cases.append(_Case("sparse", partial(gx.solve, sparse.A, sparse.B, sparse.b), sparse.x))

    # z and w are complementary, so z solves the LCP, and the NNLS problem whose gradient at z is w.
    z, w, M = np.maximum(x, 0), np.maximum(-x, 0), A.T @ A
    cases.append(_Case("LCP", partial(gx.solve_lcp, M, w - M @ z), z))
    cases.append(_Case("NNLS", partial(gx.nnls, A, A @ (z - np.linalg.solve(M, w))), z))
    return cases


def _check_target(target: _Target, cases: list[_Case], references: list[_Outcome] | None) -> list[_Outcome]:
    say(f"\n{target.backend} on {target.device}")
    say(_ROW.format("problem", "difference", "time", "NumPy time" if references else "", "").rstrip())
    outcomes = []
    for i, case in enumerate(cases):
        outcome, reference = _attempt(case, target), references[i] if references else _Outcome()
        difference = "-"
        if outcome.x is not None:
            answers = [answer for answer in (case.solution, reference.x) if answer is not None]
            distance = max(np.linalg.norm(outcome.x - answer) / np.linalg.norm(answer) for answer in answers)
            difference = f"{distance:.0e}"
            if not (outcome.fault or distance <= _AGREEMENT):
                outcome = outcome._replace(fault="the answer differs from the known solution or from NumPy's")
        verdict = f"FAILED: {outcome.fault}" if outcome.fault else "ok"
        say(_ROW.format(case.name, difference, _milliseconds(outcome), _milliseconds(reference), verdict))
        outcomes.append(outcome)
    return outcomes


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
        return _Outcome(x, seconds, "" if np.all(to_numpy(result.success)) else result.message)
    except Exception as error:  # whatever a driver throws is a finding, and the other checks must still run
        return _Outcome(fault=f"{type(error).__name__}: {error}")


def _milliseconds(outcome: _Outcome) -> str:
    return "" if outcome.seconds is None else f"{1e3 * outcome.seconds:.1f} ms"
