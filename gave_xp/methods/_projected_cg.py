"""Conjugate gradients within bounds, for a symmetric LCP that is indefinite, or known by its products alone."""

import dataclasses
import itertools
import math
from collections.abc import Iterator

import numpy as np

from .._linear import krylov
from .._problems import LCP, Complementarity, Problem
from .._types import Vectors
from ._base import Method, Run, Step

# Steps on one face. A few are enough to improve a wrong face, and a restart on the right one costs what they learned.
_FEWEST_STEPS = 4
_MOST_STEPS = 256
# A face is nearly right if the next one starts with at most so many times the error that was on it.
_NEARLY_RIGHT = 2
_SHORT = 0.5  # a line search that keeps less than this share of a move shows that the projection spoiled it
# A degenerate problem, with many entries on the verge of their bounds, spoils about every other move.
_MOST_SPOILED = 2
_MOST_SPOILED_SHARE = 0.25
_BOLDNESS = 8  # times the step that is sure to descend; the line search takes back what is too much
_AIM = 0.3  # of the tolerance, since a projection may add to the error
_FURTHER_GAIN = 0.03


@dataclasses.dataclass(frozen=True)
class ProjectedCG(Method):
    """Some conjugate gradient steps on the face, a projection, and an exact line search; after Moré and Toraldo's GPCG.

    Unlike Newton's method it never leaves the box or climbs, so it meets only the conditioning of the faces near the
    solution. For a deconvolution, or for contact between rough surfaces, that is far better than M's.
    """

    until_spoiled: bool = False  # whether to end once projections keep undoing its work

    name = "projected-cg"
    takes = Complementarity
    limit = 50_000
    patience = 5_000  # the objective falls all the time, but the largest violation by fits and starts

    def iterate(self, problem: Problem, x: Vectors, run: Run) -> Iterator[Step]:
        assert isinstance(problem, Complementarity)
        backend = problem.backend
        weights = problem.error_weights
        z = problem.clip(x)
        descent = problem.descent(z)
        face = _face(problem, z, descent)
        length = steps = _FEWEST_STEPS
        estimate = problem.error(x)
        spoiled = 0
        may_be_indefinite = isinstance(problem, LCP) and not self.until_spoiled
        for rounds in itertools.count(1):
            steps = int(min(steps, run.left))
            move, left_on_face = _on_face(problem, face, descent * face, steps, may_be_indefinite)
            z, descent, share = _search(problem, z, descent, problem.clip(z + move))
            face = _face(problem, z, descent)
            before = estimate
            errors = [backend.max_abs(residual * weights) for residual in (descent * face, left_on_face)]
            estimate, on_face, shares = backend.read(backend.xp.stack([*errors, share])).reshape(3, -1)

            is_spoiled = (shares < _SHORT)[run.active].any()
            if is_spoiled or may_be_indefinite:
                z, descent = _down_the_gradient(problem, z, descent)
                face = _face(problem, z, descent)
            if is_spoiled:
                length = max(_FEWEST_STEPS, length // 2)
                spoiled += 1
            elif (estimate <= _NEARLY_RIGHT * on_face)[run.active].all():
                length = min(max(length, 2 * steps), _MOST_STEPS)
            yield Step(z, steps, estimate, effort=steps)
            if self.until_spoiled and spoiled > max(_MOST_SPOILED, _MOST_SPOILED_SHARE * rounds):
                return
            # Within the goal, the verdict wants a digit or two more.
            gain = np.where(estimate > problem.goal, _AIM * problem.goal / estimate, _FURTHER_GAIN)
            forecast = steps * np.log(gain) / np.log(on_face / before)
            steps = math.ceil(np.where(forecast > 0, forecast, length)[run.active].max().clip(_FEWEST_STEPS, length))


def _face(problem: Complementarity, z: Vectors, descent: Vectors) -> Vectors:
    """1 for the entries that may move: those off their bounds, and those that the gradient pulls off."""
    is_movable = (z > problem.lower) | (descent > 0)
    if problem.bounds.has_upper:
        is_movable = is_movable & ((z < problem.upper) | (descent < 0))
    return problem.backend.cast(is_movable)


def _on_face(
    problem: Complementarity, face: Vectors, descent: Vectors, steps: int, may_be_indefinite: bool
) -> tuple[Vectors, Vectors]:
    """A move towards the minimum on the face, and the residual that it leaves there."""
    system = problem.system
    goal = problem.backend.full((1, 1, 1), 0) if may_be_indefinite else None  # which stops it at negative curvature
    iterates = krylov.conjugate_gradients(
        system.backend, lambda p: system.product(p) * face, descent, system.jacobi, goal
    )
    return next(itertools.islice(iterates, steps - 1, None))


def _down_the_gradient(problem: Complementarity, z: Vectors, descent: Vectors) -> tuple[Vectors, Vectors]:
    """A projected step that brings many entries to their bounds at once. It is long where the curvature is negative."""
    safe_step = descent / problem.system.curvature_bounds
    z, descent, _ = _search(problem, z, descent, problem.clip(z + _BOLDNESS * safe_step))
    return z, descent


def _search(problem: Complementarity, z: Vectors, descent: Vectors, target: Vectors) -> tuple[Vectors, ...]:
    """The lowest point between z and `target`, the descent there, and its share of the way."""
    backend = problem.backend
    xp = backend.xp
    move = target - z
    descent_at_target = problem.descent(target)
    slope = backend.dot(descent, move)
    curvature = slope - backend.dot(descent_at_target, move)
    # The whole step keeps the entries that it has brought to their bounds there, so it is taken if it descends at all.
    descends = slope > curvature / 2
    share = xp.where(descends, 1.0, xp.clip(slope / (abs(curvature) + backend.tiny), 0.0, 1.0))
    back = 1 - share
    return problem.clip(backend.along(target, z, back)), backend.along(descent_at_target, descent, back), share
