"""``gave-xp solve`` and ``gave-xp demo``."""

import json
import sys
import time
import warnings
from argparse import Namespace
from typing import Any

import numpy as np

import gave_xp as gx

from .. import gallery
from .._backends import to_numpy
from ..io import read_problem, write_array
from ._console import FAILURE, SUCCESS, say
from ._outputs import check_outputs, write_plot

_PARTS = ("A", "B", "b", "M", "q", "lower", "upper")
_DEMO_SHAPE = (600, 300)


def solve(args: Namespace) -> int:
    """Solve the problem in the files that `args` names."""
    parts = {part: getattr(args, part) for part in _PARTS}
    if args.file is None and all(source is None for source in parts.values()):
        raise ValueError("give a .mat or .npz file, or --A, --B and --b, or --M and --q")
    check_outputs(args, [source for source in (args.file, *parts.values()) if isinstance(source, str)])
    problem = read_problem(args.file, **parts, decimal=args.decimal)
    result, seconds = _run(problem, args)
    return _report(result, seconds, args)


def demo(args: Namespace) -> int:
    """Solve a generated problem, and compare the answer with the solution that it was made from."""
    check_outputs(args, [])
    m, n = _DEMO_SHAPE
    A, B, b, x = gallery.paper(m, n, rng=args.seed)
    if not args.json:
        say(f"Solving Ax - B|x| = b for random A and B with {m} rows and {n} columns.\n")
    result, seconds = _run({"A": A, "B": B, "b": b}, args)
    error = float(np.linalg.norm(to_numpy(result.x) - x) / np.linalg.norm(x))
    return _report(result, seconds, args, error)


def _run(problem: dict[str, Any], args: Namespace) -> tuple[Any, float]:
    solver: Any = gx.solve_lcp if "M" in problem else gx.solve
    start = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gx.ConvergenceWarning)  # the summary says the same
        result = solver(
            **problem,
            method=args.method,
            rtol=args.rtol,
            atol=args.atol,
            maxiter=args.maxiter,
            rng=args.seed,
            backend=args.backend,
            device=args.device,
            progress=sys.stderr.isatty(),
        )
    return result, time.perf_counter() - start


def _report(result: Any, seconds: float, args: Namespace, error: float | None = None) -> int:
    x, solved = to_numpy(result.x), bool(np.all(_plain(result.success)))
    # The files come first: they must not depend on whether anyone still reads the summary.
    if args.output:
        write_array(args.output, x)
    if args.plot:
        write_plot(args.plot, result)

    if args.json:
        summary = _summary(result) | {"seconds": seconds, "output": args.output}
        say(json.dumps(summary if error is None else summary | {"relative_error": error}))
    else:
        say(str(result))
        say(f"time: {seconds:.3g} s")
        if error is not None:
            say(f"relative error against the known solution: {error:.1e}")
        if args.output:
            say(f"wrote {'x' if solved else 'the best x found, which is not a solution,'} to {args.output}")
        if args.plot:
            say(f"wrote the convergence history to {args.plot}")
    return SUCCESS if solved else FAILURE


def _summary(result: Any) -> dict[str, Any]:
    """Describe a result in JSON's types. For a batch, the values that differ by member are lists."""
    status_name = np.vectorize(lambda status: gx.Status(status).name, otypes=[object])
    residual_norm = np.asarray(_plain(result.residual_norm))
    return {
        "success": _plain(result.success),
        "status": np.asarray(status_name(_plain(result.status))).tolist(),
        "message": result.message,
        "method": result.method,
        "nit": _plain(result.nit),
        "residual_norm": np.where(
            np.isfinite(residual_norm), residual_norm, np.array(None)
        ).tolist(),  # JSON has no inf
    }


def _plain(value: Any) -> Any:
    return value if isinstance(value, int | float) else to_numpy(value).tolist()
