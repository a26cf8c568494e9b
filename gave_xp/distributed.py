"""Solve a GAVE whose rows are spread over the processes of a `torch.distributed` group."""

import contextlib
import zlib
from collections.abc import Callable, Iterator
from typing import Any, Unpack

import numpy as np

from ._api.call import Keywords, Options, Posed, run
from ._api.equation import in_units, load_matrices
from ._api.inputs import in_safe_units, load_vectors, size_of
from ._backends import Backend, process_group
from ._problems import Sharded
from ._result import Result, State
from .methods import RIM, Accelerated, Auto

__all__ = ["solve"]


def solve(A_rows: Any, B_rows: Any, b_rows: Any, *, group: Any = None, **keywords: Unpack[Keywords]) -> Result:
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
        options = Options(**keywords)
        options.method = _sweeping(options.method)
        given, arrays = options.arrays(A=A_rows, B=B_rows, b=b_rows)
        if arrays["A"].ndim != 2 or arrays["B"].ndim != 2:
            shapes = tuple(arrays["A"].shape), tuple(arrays["B"].shape)
            raise ValueError(f"A_rows and B_rows have shapes {shapes[0]} and {shapes[1]}; expected (rows, n) for both")
    return run(given, options, lambda: _pose(ranks, given, arrays, options))


def _sweeping(method: Any) -> Any:
    if isinstance(method, Auto):
        return Accelerated()
    by_rows = isinstance(method, RIM) and (method.sketch == "partition" or method.name.startswith("rimus-ps"))
    if not by_rows and not isinstance(method, Accelerated):
        raise ValueError(f"method must be 'auto', 'accelerated', 'rabk-ps', 'rabk' or 'rimus-ps', not {method.name!r}")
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


def _pose(ranks: Any, backend: Backend, arrays: dict[str, Any], options: Options) -> Posed:
    with _together(ranks, "bad input"):
        layout, A, B = load_matrices(backend, arrays)
        b, peaks = load_vectors(backend, layout, "b", arrays["b"])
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
            "rtol, atol or maxiter": (options.rtol, float(options.atol), options.maxiter),
        },
    )
    seed = np.random.default_rng(options.rng).integers(2**52)
    own = [A.shape[0], A.entries, B.entries, *sizes, seed, x0 is not None, options.callback is not None]
    rows, A_entries, B_entries, A_sizes, B_sizes, seeds, starts, callbacks = ranks.gather(own).T
    options.rng = int(seeds[0])
    if callbacks.any():
        options.callback = _shared_callback(ranks, options.callback)
    units, (A, B) = in_safe_units(np.array([A_sizes.max() or B_sizes.max()]), A, B)
    shards = {
        "group": ranks,
        "starts": (0, *np.cumsum(rows, dtype=int).tolist()),
        "mean_entries": (int(A_entries.mean()), int(B_entries.mean())),
    }
    problem = in_units(A, B, b, units, ranks.gather(peaks).max(axis=0), options, Sharded, **shards)
    zero = backend.full((*problem.batch, A.shape[1]), 0)
    return Posed(problem, layout, problem.first_ranks(zero if x0 is None else x0) if starts[0] else None)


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
