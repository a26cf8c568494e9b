"""Solve a GAVE whose rows are spread over the processes of a `torch.distributed` group."""

import contextlib
import dataclasses
import zlib
from collections.abc import Callable, Iterator
from typing import Any, Unpack

import numpy as np

from . import _clock
from ._api import results
from ._api.call import Call
from ._api.equation import Solver
from ._api.loading import in_safe_units, load_vectors, size_of
from ._api.options import Keywords, parse
from ._api.prepared import warn_of_lost_derivatives
from ._api.report import drive
from ._backends import process_group, to_numpy
from ._operators import Operator
from ._problems import EquationSystem, Sharded
from ._result import ConvergenceWarning, Result, State
from ._types import ArrayLike, Vectors
from ._warn import warn
from .methods import RIM, Accelerated, Auto
from .methods._base import Method

__all__ = ["solve"]


def solve(
    A_rows: ArrayLike, B_rows: ArrayLike, b_rows: ArrayLike, *, group: Any = None, **keywords: Unpack[Keywords]
) -> Result:
    """Solve Ax − B|x| = b, of which each rank passes some rows. All ranks must call it, and get the same result.

    A step is one all-reduce of n + 1 numbers. Bad input on one rank raises an error on all of them.

    Parameters
    ----------
    A_rows, B_rows : (rows, n) arrays, sparse matrices or memory maps
        Ranks may hold any number of rows, or none.
    b_rows : (..., rows) array
    group : torch.distributed.ProcessGroup, optional
        The default group if omitted.
    **keywords
        As for `gave_xp.solve`. `method` may be ``"auto"``, which is ``"accelerated"`` here, ``"rabk-ps"``, ``"rabk"``
        or ``"rimus-ps"``. It, the tolerances and `maxiter` must be the same on all ranks; rank 0's `x0` and `rng` are
        used.
    """
    ranks = process_group(group)
    with _together(ranks, "bad input"):
        options = parse("distributed.solve", keywords)
        options = dataclasses.replace(options, method=_sweeping(options.method))
        shapes = tuple(np.shape(A_rows)), tuple(np.shape(B_rows))
        if len(shapes[0]) != 2 or len(shapes[1]) != 2:
            raise ValueError(f"A_rows and B_rows have shapes {shapes[0]} and {shapes[1]}; expected (rows, n) for both")
        solver = Solver(A_rows, B_rows, copy=False)
        call = solver._accept({"b": b_rows}, options)
        warn_of_lost_derivatives({name: call.arrays[name] for name in ("A", "B", "b")}, "distributed.solve")
    with call.given.scope(), np.errstate(all="ignore"), _clock.running(call.clock):
        problem, x0 = _pose(ranks, call, lambda: solver._load(call.given, call.layout))
        result = results.of_outcome(Result, None, call, drive(call, problem, x0))
    if not np.all(to_numpy(result.success)):
        warn(result.message, ConvergenceWarning)
    return result


def _sweeping(method: Method) -> Method:
    if isinstance(method, Auto):
        return Accelerated()
    is_by_rows = isinstance(method, RIM) and (method.sketch == "partition" or method.name.startswith("rimus-ps"))
    if not is_by_rows and not isinstance(method, Accelerated):
        complaint = f"method must be 'auto', 'accelerated', 'rabk-ps', 'rabk' or 'rimus-ps', not {method.name!r}"
        if isinstance(method, RIM) and not method.needs_entries:
            complaint += ", whose sketches would mix the rows of all ranks"
        raise ValueError(complaint)
    return method


@contextlib.contextmanager
def _together(ranks: Any, what: str) -> Iterator[None]:
    """An error on one rank becomes an error on all, where the others would wait for it in their next all-reduce."""
    try:
        yield
    except Exception:
        ranks.gather(1)
        raise
    if failed := np.flatnonzero(ranks.gather(0)).tolist():
        raise ValueError(f"{what} on rank {', '.join(map(str, failed))}, whose own error says what it was")


def _pose(ranks: Any, call: Call, load_matrices: Callable[[], list[Operator]]) -> tuple[Sharded, Vectors | None]:
    """The problem and rank 0's start. The call's seed and callback are replaced by ones that all ranks share."""
    backend, layout, arrays, options, _ = call
    with _together(ranks, "bad input"):
        A, B = load_matrices()
        if not (A.has_entries and B.has_entries):
            raise ValueError("distributed.solve needs the rows of a matrix, which a matrix-free operator does not show")
        b, b_max_abs = load_vectors(backend, layout, "b", arrays["b"])
        x0 = load_vectors(backend, layout, "x0", arrays["x0"])[0] if "x0" in arrays else None
        sizes = size_of("A", A)[0], size_of("B", B)[0]
    _check_agreement(
        ranks,
        {
            "the number of columns": A.shape[1],
            "the batch shape": layout.shape,
            "the floating type": backend.bits,
            "the kind of device": backend.on_host,
            "method": options.method,
            "rtol, atol or maxiter": (options.rtol, options.atol, options.maxiter),
            "time_limit": options.time_limit,
        },
    )
    seed = np.random.default_rng(options.rng).integers(2**52)  # the table of floats holds it exactly
    own = [A.shape[0], A.entries, B.entries, *sizes, seed, x0 is not None, options.callback is not None]
    rows, A_entries, B_entries, A_sizes, B_sizes, seeds, has_start, has_callback = ranks.gather(own).T
    options.rng = int(seeds[0])
    if has_callback.any():
        options.callback = _shared_callback(ranks, options.callback)

    divisors, (A, B) = in_safe_units(np.array([A_sizes.max() or B_sizes.max()]), A, B)
    problem = Sharded.pose(
        EquationSystem(A=A, B=B, divisors=divisors),
        b,
        ranks.gather(b_max_abs).max(axis=0),
        options.tolerances(backend),
        group=ranks,
        starts=(0, *np.cumsum(rows, dtype=int).tolist()),
        mean_entries=(int(A_entries.mean()), int(B_entries.mean())),
    )
    if not has_start[0]:
        return problem, None
    return problem, problem.first_ranks(backend.full((*problem.batch, A.shape[1]), 0) if x0 is None else x0)


def _check_agreement(ranks: Any, settings: dict[str, object]) -> None:
    table = ranks.gather([zlib.crc32(repr(value).encode()) for value in settings.values()])
    for (name, value), column in zip(settings.items(), table.T, strict=True):
        if np.ptp(column):
            raise ValueError(f"{name} differs between the ranks; on rank {ranks.rank} it is {value}")


def _shared_callback(ranks: Any, callback: Callable[[State], object] | None) -> Callable[[State], None]:
    def call(state: State) -> None:
        _ = state.x, state.residual_norm  # these take all-reduces, so no rank may ask for them alone
        stop = False
        with _together(ranks, "the callback failed"):
            try:
                if callback:
                    callback(state)
            except StopIteration:
                stop = True
        if ranks.gather(stop).any():
            raise StopIteration

    return call
