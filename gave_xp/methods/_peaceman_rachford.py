"""The splitting of Peaceman and Rachford."""

import dataclasses
import math
from collections.abc import Iterator

from .._linear import pseudo_inverse
from .._operators import shifted, with_columns_mapped
from .._problems import Complementarity, Problem
from .._types import Vectors
from ._base import Run, Step
from ._picard import Picard
from ._splitting import Splitting, correction

# The best ω is the geometric mean of M's extreme eigenvalues, which lies under their root mean square. This share of
# that did best on monotone layers and on random definite matrices, and the rate is flat near it.
_SHIFT_SHARE = 0.6
_STEPS_PER_READ = 4
_INEXACT = 1e-3  # for a Krylov solve


@dataclasses.dataclass(frozen=True)
class PeacemanRachford(Picard):
    """With s = z − w/ω, step to s − 2(M + ω)⁻¹(w + ω(s − z)), with Anderson's acceleration if that is slow.

    It converges for any M with a positive definite symmetric part. All members of a batch share one factorisation,
    so a step is one matrix product. It is Picard iteration on the LCP's equation, and on an equation it is just that.
    """

    name = "peaceman-rachford"
    limit = 5_000
    patience = 300

    def iterate(self, problem: Problem, x: Vectors, run: Run) -> Iterator[Step]:
        if not isinstance(problem, Complementarity):
            yield from super().iterate(problem, x, run)
            return
        backend = problem.backend
        omega, splitting = problem.system.kept(self.name, lambda: _split(problem))
        z, w = problem.point(x)
        s = z + (x - z) / omega
        while True:
            r = w + omega * (s - z)
            to_upper = problem.upper - s if problem.bounds.has_upper else None
            gain = problem.tolerance / problem.error(x)
            d, steps = correction(splitting, backend, r, problem.lower - s, to_upper, gain, run)
            s = s + d
            x = s  # the two scalings of w have the same z, and only z is judged
            yield Step(x, steps, effort=steps)
            z, w = problem.point(x)


def _split(problem: Complementarity) -> tuple[Vectors, Splitting]:
    """Each group's ω, and the splitting with A = (M + ω)/2 and B = (ω − M)/2, for which A⁻¹B = ωA⁻¹ − I."""
    backend = problem.backend
    M = problem.M
    n = M.shape[0]
    omega = _SHIFT_SHARE * backend.norm(M.lengths(1)) / math.sqrt(n) + backend.eps
    A = shifted(M, omega * problem.system.identity.data).divided(2.0)
    if not problem.traits.can_factor_each_group:
        solve = pseudo_inverse(A, rtol=_INEXACT)
        return omega, Splitting(backend, solve, lambda y: omega * solve(y) - y, _STEPS_PER_READ)

    single = backend.with_bits(32)
    low_omega = single.cast(omega)
    solve = pseudo_inverse(A.entrywise(single.cast, single), careful=False)
    identity = problem.system.identity.entrywise(lambda ones: single.cast(ones) + 0 * low_omega, single)
    coupling = with_columns_mapped(identity, lambda y: low_omega * solve(y) - y)
    return omega, Splitting(single, lambda r: (coupling.matvec(r) + r) / low_omega, coupling.matvec, _STEPS_PER_READ)
