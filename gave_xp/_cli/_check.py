"""``gave-xp check``: solve known problems on every backend and device, and compare with a reference."""

import json
import os
import platform
from argparse import Namespace
from collections.abc import Callable
from importlib import import_module, metadata
from typing import Any

from .._backends import BACKENDS, devices
from .._kernels import choose as kernels
from ._check_cases import Case, Sizes, cases
from ._check_runs import Outcome, Target, run_case
from ._console import FAILURE, SUCCESS, remark, say

# Enough for the CUDA kernels to be chosen, and little enough for the whole check to take seconds.
_QUICK = Sizes(unknowns=400, members=4096, order=12)  # a smaller batch would be sent to the host
# For a report: enough to give a GPU some work.
_LARGE = Sizes(unknowns=2000, members=10_000, order=24)

_PACKAGES = ("gave-xp", "scipy", "numba", "array-api-compat")
_NUMPY = Target("numpy", "cpu")
_ROW = "  {:<26}{:>12}{:>12}{:>12}  {}"

Tell = Callable[[str], None]


def check(args: Namespace) -> int:
    """List the backends and devices, and then try each. With --json the table goes to standard error."""
    tell: Tell = remark if args.json else say
    found = _survey(tell)
    targets = _select(found, args.backend, args.device)
    sizes = _LARGE if args.json else _QUICK
    problems = cases(sizes)

    outcomes = {_NUMPY: _check_target(_NUMPY, problems, {}, tell)}
    for target in targets:
        if target != _NUMPY:
            outcomes[target] = _check_target(target, problems, outcomes[_NUMPY], tell)

    faults = [outcome.fault for by_name in outcomes.values() for outcome in by_name.values()]
    failures = sum(map(bool, faults))
    if failures:
        tell(f"\n{failures} of {len(faults)} checks FAILED.")
    else:
        tell(f"\nAll {len(faults)} checks passed.")
    if args.json:
        report = {
            "passed": not failures,
            "versions": _versions(found),
            "host": {"platform": platform.platform(), "processors": os.cpu_count()},
            "targets": [_target_report(target, problems, by_name) for target, by_name in outcomes.items()],
        }
        say(json.dumps(report, indent=2, allow_nan=False))
    return FAILURE if failures else SUCCESS


def _survey(tell: Tell) -> dict[str, list[str] | Exception]:
    """Return the devices of each backend, or the reason why it cannot be loaded."""
    found: dict[str, list[str] | Exception] = {}
    tell("Backends")
    for backend in BACKENDS:
        try:
            names = devices(backend)
        except (ImportError, OSError) as error:  # a CUDA build without its libraries raises the second
            found[backend] = error
            tell(f"  {backend}: not available")
        else:
            found[backend] = names
            tell(f"  {backend} {import_module(backend).__version__}: {', '.join(names) or 'no usable device'}")
    return found


def _select(found: dict[str, list[str] | Exception], backend: str | None, device: str | None) -> list[Target]:
    if backend is not None and isinstance(error := found[backend], Exception):
        raise error
    targets = []
    for name, places in found.items():
        if isinstance(places, Exception) or backend not in (None, name):
            continue
        for place in places:
            kind = place.partition(":")[0]  # "cuda" means every CUDA device
            if device in (None, place, kind):
                targets.append(Target(name, place))
    if not targets:
        wanted = "usable device" if device is None else f"device {device!r}"
        raise RuntimeError(
            f"found no {wanted} for {backend or 'any backend'}; "
            "a GPU needs NVIDIA's driver, and a build of CuPy or PyTorch for its version of CUDA"
        )
    return targets


# The table


def _check_target(target: Target, problems: list[Case], on_numpy: dict[str, Outcome], tell: Tell) -> dict[str, Outcome]:
    tell(f"\n{target.backend} on {target.device}")
    own = [case for case in problems if case.only_on in (None, target.backend)]
    sections = (
        ("problem", "NumPy time" if on_numpy else "", [case for case in own if case.kernel is None]),
        ("kernel", "unfused", [case for case in own if case.kernel]),
    )
    outcomes = {}
    for subject, peer, section in sections:
        tell(_ROW.format(subject, "difference", "time", peer, "").rstrip())
        for case in section:
            outcome = outcomes[case.name] = run_case(case, target, on_numpy.get(case.name))
            difference = "-" if outcome.difference is None else f"{outcome.difference:.0e}"
            times = (_milliseconds(outcome), _milliseconds(outcome.peer))
            tell(_ROW.format(case.name, difference, *times, _verdict(outcome)))
    return outcomes


def _milliseconds(outcome: Outcome | None) -> str:
    if outcome is None or outcome.seconds is None:
        return ""
    return f"{1e3 * outcome.seconds:.1f} ms"


def _verdict(outcome: Outcome) -> str:
    if outcome.fault:
        return f"FAILED: {outcome.fault}"
    if outcome.launches == 0:
        return "ok, but the CUDA kernel was not chosen for this problem"
    return "ok"


# The report


def _versions(found: dict[str, list[str] | Exception]) -> dict[str, str | None]:
    versions: dict[str, str | None] = {"python": platform.python_version()}
    for package in _PACKAGES:
        try:
            versions[package] = metadata.version(package)
        except metadata.PackageNotFoundError:  # as when it is run from a checkout
            versions[package] = None
    for backend, names in found.items():
        versions[backend] = None if isinstance(names, Exception) else str(import_module(backend).__version__)
    return versions


def _target_report(target: Target, problems: list[Case], outcomes: dict[str, Outcome]) -> dict[str, Any]:
    try:
        gpu = kernels.describe_gpu(target.in_precision("float32"))
    except Exception as error:  # a broken device is what a report is most needed for
        gpu = {"fault": f"{type(error).__name__}: {error}"}
    checks = [_case_report(case, outcomes[case.name]) for case in problems if case.name in outcomes]
    return target._asdict() | {"gpu": gpu, "checks": checks}


def _case_report(case: Case, outcome: Outcome) -> dict[str, Any]:
    report = {
        "name": case.name,
        "shapes": " ".join("x".join(map(str, array.shape)) for array in case.arrays),
        "dtype": case.dtype,
        "fault": outcome.fault or None,
        "difference": outcome.difference,
        "method": outcome.method,
        "nit": outcome.nit,
        "seconds": outcome.seconds,
    }
    if outcome.peer is not None:
        peer = "unfused" if case.kernel else "numpy"
        report |= {f"{peer}_nit": outcome.peer.nit, f"{peer}_seconds": outcome.peer.seconds}
    if outcome.launches is not None:
        report["cuda_launches"] = outcome.launches
    return report
