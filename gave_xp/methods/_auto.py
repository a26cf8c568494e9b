"""The whole policy of the default method."""

import dataclasses
import math
from collections.abc import Iterator

from .._linear import dense_bytes, fits
from .._operators import Dense
from .._problems import Complementarity, Gave, Nonnegative, Problem
from . import _compressed, _costs, _lawson_hanson, _many
from ._accelerated import Accelerated
from ._base import Method, Stage
from ._gradient import ProjectedGradient
from ._interior import InteriorPoint
from ._lemke import Lemke
from ._map import MAP
from ._newton import GaussNewton, Newton
from ._picard import SinglePicard
from ._sla import SLA
from ._smoothing import SmoothingNewton

_TINY = 128**2  # entries of a matrix for which Newton's few steps cost less than any set-up
_SMALL = 320**2  # entries of a matrix that may go to the host, and is worth restarts
_LEAST_SWEEPS = 15  # sweeps seldom finish in fewer


@dataclasses.dataclass(frozen=True)
class Auto(Method):
    """Start with what the cost model favours, and move on from the best point whenever the rate is too slow."""

    name = "auto"

    def route(self, problem: Problem) -> Iterator[Stage]:
        if isinstance(problem, Gave):
            yield from _quick(problem)
            yield from _thorough(problem)
        elif isinstance(problem, Complementarity):
            yield from _complementarity(problem)
        else:
            yield from (Stage(Newton()), Stage(SmoothingNewton()))

    def advice(self, problem: Problem) -> str:
        advice = "Every method that suits it was tried: the problem may have no solution, or need an x0 near one."
        if problem.jacobian(problem.start(None)).is_direct():
            return advice
        return f"{advice} A factorisation would not fit in memory or in time, so only iterative solves were used."


def _quick(problem: Gave) -> Iterator[Stage]:
    """Most problems end here."""
    entries, shared = math.prod(problem.shape), problem.batch[1]
    if entries <= _TINY and shared < 8:
        if _many.applies(problem):
            yield Stage(_many.ManyNewton(), finds_nan=True)
        yield Stage(Newton(), limit=20, patience=4)
        return
    can_factor = isinstance(problem.A, Dense) and fits(
        problem.backend, dense_bytes(problem.backend, problem.shape, problem.A.groups)
    )
    # Sweeps go on while they promise to beat a factorisation.
    share = _compressed.rows_swept(problem) / problem.shape[0] if _compressed.applies(problem) else None
    sweeps = _costs.sweeps_per_factorisation(problem, share) if can_factor else 300
    if share:
        yield Stage(_compressed.CompressedSweeps(), limit=sweeps, patience=20, forecast=True, finds_nan=True)
    elif sweeps >= _LEAST_SWEEPS and entries > _TINY:
        yield next(Accelerated().route(problem))._replace(limit=sweeps, patience=20, forecast=True)
    if can_factor:
        yield Stage(SinglePicard(), limit=25 * min(shared, 10), patience=4, forecast=True)


def _thorough(problem: Gave) -> Iterator[Stage]:
    (m, n), small = problem.shape, math.prod(problem.shape) <= _SMALL
    direct = problem.jacobian(problem.start(None)).is_direct()
    if not direct:
        yield Stage(Accelerated(), limit=2000, patience=30, forecast=True, balanced=True)
    yield Stage(Newton(), limit=50, patience=4 if m > n else 8, balanced=True)
    if m >= 2 * n:
        yield Stage(
            Accelerated(direction="jacobian"), limit=100 if direct else 500, patience=10, forecast=True, balanced=True
        )
    else:
        yield Stage(SmoothingNewton(), limit=100 if small else 40, patience=25, balanced=True, start="given")
    if direct:
        yield Stage(
            MAP(), limit=3 if m >= 2 * n else 1000 if small else 200, patience=100, balanced=True, start="given"
        )
    if small and m < 2 * n:
        yield Stage(SLA(), limit=15, balanced=True, start="given")
        for seed in range(10):
            yield Stage(Newton(), limit=20, patience=6, balanced=True, start=seed)
    if m > n:
        yield Stage(GaussNewton())


def _complementarity(problem: Complementarity) -> Iterator[Stage]:
    n = problem.shape[0]
    if isinstance(problem, Nonnegative) and math.prod(problem.L.shape) <= 40 * _SMALL and n <= 2000:
        yield Stage(_lawson_hanson.LawsonHanson(), only=_lawson_hanson.is_needed(problem))
    if n > 1000 and not isinstance(problem.M, Dense) and problem.is_convex:
        yield Stage(ProjectedGradient(), limit=math.sqrt(n))
    yield Stage(Newton(), limit=30 + math.sqrt(n), patience=6 if n < 1000 else 15)
    yield Stage(InteriorPoint())
    yield Stage(SmoothingNewton(), start="given")
    if n * n <= 4 * _SMALL:
        yield Stage(Lemke(), limit=30 if n <= 250 else 3)
        for seed in range(30 if n <= 100 else 3):
            yield Stage(Newton(), limit=30, patience=6, start=seed)
            if seed % 3 == 0:
                yield Stage(SmoothingNewton(), limit=40, patience=20, start=seed)
