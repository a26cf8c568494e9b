"""Static condensation: a sparse LCP with few bounds, as a small dense one on the unknowns that touch them."""

import dataclasses
import itertools
import math
from collections.abc import Iterator

import numpy as np

from .. import _clock
from .._backends import NumPyBackend
from .._batch import by_member
from .._kernels import choose as kernels
from .._kernels.answer import MOST_ITERATIONS
from .._kernels.small import SmallProblems
from .._linear.compliance import PANEL, Compliance, Factors, factorise
from .._linear.fill import Fill, by_nodes
from .._operators import Dense, Diagonal
from .._problems import Complementarity, Problem
from .._types import HostArray, Indices, Mask, Vectors
from ._at_once import iterates
from ._base import Method, Run, Step
from ._pivoting import Pivoting

_FAR = 2.0**52  # in drives. A bound beyond it, such as 1e20, stands for none.
# With no contact yet, far more unknowns cross their bounds than will touch. So only the deepest are taken in: this
# many, or as many as there are already.
_LEAST_GROWTH = 32
# Beside springs of 1, this share keeps every face of a floating body regular. The next step takes its effect out.
_PROXIMAL = 1e-12
_DENSE_RTOL = 1e-8  # pivoting ends at rounding level, so this only spares it a search for digits that are not there


@dataclasses.dataclass(frozen=True)
class Condensation(Method):
    """Factorise M once, and pivot on the Schur complement of the unknowns that cross a bound, until no other does.

    A step solves for the correction to x, so a second one is iterative refinement. It costs a back-substitution,
    and part of one for each unknown that has never touched before. This is the flexibility method of Francavilla and
    Zienkiewicz.
    """

    most_touching: float = math.inf  # beyond so many unknowns in the dense problem, it gives up

    name = "condensation"
    takes = Complementarity
    on_host = True
    limit = 12
    patience = 2

    @property
    def needs_entries(self) -> bool:
        return True

    def check_suits(self, problem: Problem) -> None:
        super().check_suits(problem)
        if not problem.traits.is_sparse or problem.matrices[0].groups != 1:
            raise ValueError(f"method {self.name!r} needs one sparse matrix; use 'auto' or 'pivoting'")

    @staticmethod
    def candidates(problem: Complementarity) -> Indices:
        """The unknowns that have a bound in any member, and the multipliers, which cannot be eliminated."""
        backend = problem.backend
        is_candidate = (problem.lower > -_FAR) | (problem.upper < _FAR) | (problem.traits.survey.diagonal == 0)
        return np.flatnonzero(backend.get(is_candidate).any(axis=(0, 1)))

    @staticmethod
    def fill(problem: Complementarity) -> Fill:
        """The forecast for its factors. Only the symmetric ones can be given an order."""
        traits = problem.traits
        if traits.symmetric_form is None:
            return traits.fill
        return problem.system.kept(by_nodes, lambda: by_nodes(problem.M.to_scipy(), traits.fill))

    def iterate(self, problem: Problem, x: Vectors, run: Run) -> Iterator[Step]:
        assert isinstance(problem, Complementarity)
        backend = problem.backend
        compliance = _compliance(problem, self.candidates(problem))
        if compliance is None:
            return
        chosen = compliance.chosen
        lower, upper = (by_member(backend, v, problem.batch)[:, chosen] for v in (problem.lower, problem.upper))
        while True:
            t, z, w = (by_member(backend, v, problem.batch) for v in (x, *problem.point(x)))
            is_held = (t[:, chosen] != z[:, chosen]) | (lower == upper)
            z = z.copy()
            is_found = np.zeros(len(z), bool)
            active = np.flatnonzero(run.active)
            for members in np.split(active, range(PANEL, active.size, PANEL)):
                z[members], is_found[members] = self._step(
                    compliance, *(v[members] for v in (z, w, lower, upper, is_held))
                )
                if _clock.current().is_over():
                    break
            if not is_found.any():
                return
            x = problem.at_feasible(problem.clip(backend.put(z.reshape(x.shape))))
            yield Step(x, is_found.astype(np.int64))

    def _step(
        self, compliance: Compliance, z: HostArray, w: HostArray, lower: HostArray, upper: HostArray, is_held: HostArray
    ) -> tuple[HostArray, Mask]:
        """Each member's next z, and whether one was found. The last three arguments are for the candidates alone."""
        halves, _, x_unit, w_unit = compliance.factors
        chosen = compliance.chosen
        least, most = ((bound - z[:, chosen]) / x_unit[chosen] for bound in (lower, upper))
        # The reactions stay out of the solve, where they would move the body far and then cancel.
        is_touching = is_held | compliance.has_spring
        loads = w / -w_unit
        reactions = -loads[:, chosen] * is_touching
        loads[:, chosen] += reactions
        half = halves.forward(loads.T)
        unbounded = halves.backward(half, chosen).T

        forces = np.zeros(w.shape)
        ends = np.full(least.shape, np.nan)
        is_found = np.zeros(len(z), bool)
        for k in range(len(z)):
            if found := self._contact(compliance, unbounded[k], reactions[k], least[k], most[k], is_touching[k]):
                places, ends[k, places], forces[k, chosen[places]] = found
                is_found[k] = True
        step = halves.backward(half + halves.forward(forces.T), slice(None)).T
        z = np.where(is_found[:, None], z + step * x_unit, z)
        z[:, chosen] = np.select([ends <= least, ends >= most], [lower, upper], z[:, chosen])  # to the last bit
        return z, is_found

    def _contact(
        self, compliance: Compliance, unbounded: HostArray, reactions: HostArray,
        least: HostArray, most: HostArray, is_touching: HostArray,
    ) -> tuple[Indices, HostArray, HostArray] | None:  # fmt: skip
        """The candidates that may touch, their steps, and the forces on them. Their set only grows, so this ends."""
        is_touching = is_touching.copy()
        d = unbounded
        while True:
            places = np.flatnonzero(is_touching)
            own = forces = np.zeros(0)
            if places.size > self.most_touching:
                return None
            if places.size:
                try:
                    columns, stiffness = compliance.of(places)
                except np.linalg.LinAlgError:
                    return None
                S = stiffness - np.diag((1 - _PROXIMAL) * compliance.has_spring[places])
                q = reactions[places] - stiffness @ unbounded[places]
                start = np.zeros(places.size) if d is unbounded else d[places]
                own = _pivot(S, q, least[places], most[places], start)
                if not np.isfinite(own).all():
                    return None
                forces = stiffness @ (own - unbounded[places])
                d = unbounded + forces @ columns
                d[places] = own
            depth = np.maximum(least - d, d - most) * ~is_touching
            crossing = np.flatnonzero(depth > 0)
            if not crossing.size:
                return places, own, forces
            is_touching[crossing[np.argsort(-depth[crossing])[: max(_LEAST_GROWTH, places.size)]]] = True


def _pivot(S: HostArray, q: HostArray, lower: HostArray, upper: HostArray, x0: HostArray) -> HostArray:
    """The solution of a dense LCP. It is not finite if block pivoting fails."""
    if not kernels.may_compile():
        return _by_definition(S, q, lower, upper, x0)
    answer = kernels.twin("DensePivoting")(S).solve(q, lower, upper, x0, _DENSE_RTOL, 0.0, MOST_ITERATIONS, False)
    return q * np.nan if answer is None else answer.x


def _by_definition(S: HostArray, q: HostArray, lower: HostArray, upper: HostArray, x0: HostArray) -> HostArray:
    host = NumPyBackend(64)
    b, start, *bounds = (host.put(v[None, None]) for v in (-q, x0, lower, upper))
    dense = SmallProblems(
        Dense(host, host.put(S[None])), Diagonal(host, host.full(b.shape, 1)), b, (bounds[0], bounds[1])
    )
    for point in itertools.islice(iterates(Pivoting(), dense, start), int(Pivoting.patience)):
        t = host.get(point)[0, 0]
        z = t.clip(lower, upper)
        if abs(S @ z + q + t - z).max() <= _DENSE_RTOL * (abs(S) @ abs(z) + abs(q)).max():
            return z
    return q * np.nan


def _compliance(problem: Complementarity, chosen: Indices) -> Compliance | None:
    """That of the last solve. If other unknowns have bounds now, its factors still serve unless they have springs."""
    kept: dict[bytes, Compliance | None] = problem.system.kept(Condensation.name, dict)
    known = kept.copy()  # another thread may change it
    if (key := chosen.tobytes()) in known:
        return known[key]
    earlier = next(iter(known.values()), None)
    factors: Factors | None
    if earlier is not None and np.isin(earlier.factors.springs, chosen).all():
        factors = earlier.factors
    else:
        M = problem.M.to_scipy().astype(np.float64, copy=False)
        factors = factorise(M, problem.traits.symmetric_form, Condensation.fill(problem), chosen)
    kept.clear()
    compliance = kept[key] = factors and Compliance(factors, chosen)
    return compliance
