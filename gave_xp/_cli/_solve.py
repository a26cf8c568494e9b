"""``gave-xp solve`` and ``gave-xp demo``."""

import json
import math
import sys
import time
import warnings
from argparse import Namespace
from collections.abc import Callable, Collection
from typing import Any

import numpy as np

import gave_xp as gx

from .. import gallery
from .._backends import to_numpy
from .._types import ArrayLike
from ..io._forms import is_program
from ..io._problem import arguments_of
from ._console import FAILURE, SUCCESS, say
from ._inputs import describe, input_paths, read_inputs
from ._outputs import check_outputs, write_outputs

_DEMO_SHAPE = (600, 300)  # large enough to show convergence, and solved in a moment


def solve(args: Namespace) -> int:
    """Solve the problem in the files that `args` names."""
    check_outputs(args, input_paths(args))
    parts = read_inputs(args)
    if args.w_output is not None and "M" not in parts:
        raise ValueError("--w-output writes w = Mx + q, so it needs a problem with M and q")
    if args.multipliers is not None and not is_program(parts):
        raise ValueError("--multipliers writes a program's z, y and z_box, so it needs a problem with P and q")

    arguments = arguments_of(parts)
    if args.nan_policy == "omit":
        if _solver_for(parts) is not gx.nnls:
            raise ValueError("--nan-policy omit leaves out entries of c, so it needs an NNLS problem with L and c")
        arguments["nan_policy"] = "omit"

    result, seconds = _run(arguments, args)
    write_outputs(result, args)
    if args.json:
        descriptions = {role: describe(part) for role, part in parts.items()}
        say(json.dumps(_summary(result, seconds, args) | {"parts": descriptions}))
    else:
        _say_result(result, seconds)
        _say_outputs(result, args)
    return SUCCESS if _is_solved(result) else FAILURE


def demo(args: Namespace) -> int:
    """Solve a generated problem, and compare the answer with the solution that it was made from."""
    check_outputs(args, [])
    m, n = _DEMO_SHAPE
    A, B, b, x = gallery.paper(m, n, rng=args.seed)
    if not args.json:
        say(f"Solving Ax - B|x| = b for random A and B with {m} rows and {n} columns.\n")

    result, seconds = _run({"A": A, "B": B, "b": b}, args)
    error = float(np.linalg.norm(to_numpy(result.x) - x) / np.linalg.norm(x))
    write_outputs(result, args)
    if args.json:
        say(json.dumps(_summary(result, seconds, args) | {"relative_error": error}))
    else:
        _say_result(result, seconds)
        say(f"relative error against the known solution: {error:.1e}")
        _say_outputs(result, args)
    return SUCCESS if _is_solved(result) else FAILURE


def _solver_for(roles: Collection[str]) -> Callable[..., gx.Result]:
    if "M" in roles:
        return gx.solve_lcp
    if "P" in roles:
        return gx.solve_qp
    if "lam" in roles:
        return gx.asymmetric_ridge
    if "L" in roles:
        return gx.nnls
    return gx.solve


def _run(problem: dict[str, ArrayLike], args: Namespace) -> tuple[gx.Result, float]:
    """Return the result, and the seconds that it took."""
    solver = _solver_for(problem)
    start = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gx.ConvergenceWarning)  # the summary says the same
        result = solver(
            **problem,
            method=args.method,
            rtol=args.rtol,
            atol=args.atol,
            maxiter=args.maxiter,
            time_limit=args.time_limit,
            rng=args.seed,
            backend=args.backend,
            device=args.device,
            progress=sys.stderr.isatty(),
        )
    return result, time.perf_counter() - start


def _is_solved(result: gx.Result) -> bool:
    return bool(np.all(_as_python(result.success)))


def _say_result(result: gx.Result, seconds: float) -> None:
    say(str(result))
    if isinstance(result, gx.QPResult):
        say(f"objective: {np.array2string(to_numpy(result.objective), precision=12, threshold=6)}")
    say(f"time: {seconds:.3g} s")


def _say_outputs(result: gx.Result, args: Namespace) -> None:
    if args.output:
        what = "x" if _is_solved(result) else "the best x found, which is not a solution,"
        say(f"wrote {what} to {args.output}")
    if args.w_output:
        what = "w" if _is_solved(result) else "w at the best x found, which is not a solution,"
        say(f"wrote {what} to {args.w_output}")
    if args.multipliers:
        say(f"wrote z, y and z_box to {args.multipliers}")
    if args.plot:
        say(f"wrote the convergence history to {args.plot}")


def _summary(result: gx.Result, seconds: float, args: Namespace) -> dict[str, Any]:
    """Describe a result in JSON's types. For a batch, the values that differ by member are lists."""
    summary = {
        "success": _as_python(result.success),
        "status": _for_each_member(lambda status: gx.Status(status).name, _as_python(result.status)),
        "message": result.message,
        "method": result.method,
        "nit": _as_python(result.nit),
        "residual_norm": _for_each_member(_finite_or_none, _as_python(result.residual_norm)),
        "seconds": seconds,
        "output": args.output,
    }
    if hasattr(result, "optimality"):
        summary["optimality"] = _for_each_member(_finite_or_none, _as_python(result.optimality))
    if isinstance(result, gx.QPResult):
        summary["objective"] = _for_each_member(_finite_or_none, _as_python(result.objective))
    if args.multipliers:
        summary["multipliers"] = args.multipliers
    if args.w_output:
        summary["w_output"] = args.w_output
    return summary


def _as_python(value: ArrayLike) -> Any:
    """Return a number as it is, and any backend's array as nested lists."""
    return value if isinstance(value, int | float) else to_numpy(value).tolist()


def _for_each_member(function: Callable[[Any], Any], value: Any) -> Any:
    if isinstance(value, list):
        return [_for_each_member(function, member) for member in value]
    return function(value)


def _finite_or_none(value: float) -> float | None:
    """JSON has no spelling for infinity or NaN."""
    return value if math.isfinite(value) else None
