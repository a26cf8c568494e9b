"""The small inputs on which a kernel must agree with its reference before it is used on a device.

Their sizes are odd, and take more than one warp. References run in float64, which TF32 does not touch.
"""

import dataclasses
import itertools

import numpy as np

from ..._backends import Backend
from ..._operators import Dense, Diagonal, Operator
from ..._types import Array, HostArray, Indices, Vectors
from ..reference.step import Partition, Rule, Stepper
from ..small import Definition, Iteration, SmallProblems
from . import members
from .driver import Module
from .first_use import require_agreement
from .stepper import CudaStepper

_GROUPS = 2
_ORDER = 9  # of the small problems
_GOAL = 100  # in ε, which their residuals reach as soon as the pieces are right
_MOST_STEPS = 10  # they need two or three


@dataclasses.dataclass(frozen=True)
class PlainEquation:
    """Ax − B|x| = b, with all of its rows in this process."""

    backend: Backend
    A: Operator
    B: Operator
    b: Vectors
    stored_bytes: int = 0

    def kink(self, x: Vectors) -> Vectors:
        return abs(x)

    def slope(self, x: Vectors) -> Vectors:
        return self.backend.xp.sign(x)

    def over_ranks(self, g: Vectors, length: Vectors) -> tuple[Vectors, Vectors]:
        return g, length

    def own_rows(self, rows: Indices, bounds: Indices) -> tuple[Indices, Indices]:
        return rows, bounds

    def block_norms_squared(self, blocks: Indices) -> Array:
        return self.A.block_norms_squared(blocks)


def _matrix(backend: Backend, entries: HostArray) -> Operator:
    kind = Diagonal if entries.shape[1] == 1 else Dense
    return kind(backend, backend.put(entries))


def try_steps(module: Module, backend: Backend) -> None:
    """Polyak steps with a dense B, and constant ones with a diagonal B. Each group takes a short block and a long."""
    rng = np.random.default_rng(0)
    order = np.array([[0, 1], [1, 0]])
    for polyak, m, n, B_rows, height in ((True, 7, 261, 7, 5), (False, 37, 37, 1, 33)):
        A = rng.standard_normal((_GROUPS, m, n))
        B = rng.standard_normal((1, B_rows, n))
        b = rng.standard_normal((_GROUPS, 1, m))
        x = rng.standard_normal((_GROUPS, 1, n))
        rule = Rule(polyak, factor=0.75)
        partition = Partition.cut(rng.permutation(m), height)
        partition = dataclasses.replace(partition, norms_squared=rng.uniform(m, 2 * m, (_GROUPS, len(partition))))

        wide = backend.widest
        own, exact = (PlainEquation(at, _matrix(at, A), _matrix(at, B), at.put(b)) for at in (backend, wide))
        found = CudaStepper(own, rule, lambda _: module).launch(module, backend.put(x), partition, order)
        expected = Stepper(exact, rule).run(wide.put(x), partition, order)
        for subject, ours, theirs in zip(("x", "the residual"), found, expected, strict=True):
            require_agreement(f"{subject} after block steps", backend.get(ours), wide.get(theirs), backend.bits)


def try_members(iteration: Iteration, definition: Definition, module: Module, backend: Backend) -> None:
    """Every member must be finished, at the point that the definition reaches in as many steps."""
    wide = backend.widest
    start = np.zeros((_GROUPS, 1, _ORDER))
    goal = np.full(_GROUPS, _GOAL * backend.eps)
    for problems, exact in zip(_small_problems(backend), _small_problems(wide), strict=True):
        end, steps = members.launch(module, iteration, problems, backend.put(start), goal, _MOST_STEPS)
        if not ((steps >= 1) & (steps <= _MOST_STEPS)).all():
            raise ArithmeticError(f"{iteration.value} did not finish problems that the reference solves")
        iterates = [wide.get(x) for x in itertools.islice(definition(exact, wide.put(start)), steps.max())]
        expected = np.stack([iterates[count - 1][group] for group, count in enumerate(steps)])
        require_agreement(f"x after {iteration.value}", backend.get(end), expected, backend.bits)


def _small_problems(backend: Backend) -> list[SmallProblems]:
    """A square equation whose rows must be exchanged, a tall one, one with a diagonal B, and an LCP in a box."""
    rng = np.random.default_rng(0)
    n = _ORDER

    def equation(A: HostArray, B: HostArray) -> SmallProblems:
        x = rng.choice([-1, 1], (_GROUPS, 1, n)) * rng.uniform(0.1, 1, (_GROUPS, 1, n))
        kinked = B * abs(x) if B.shape[1] == 1 else abs(x) @ B.mT
        return SmallProblems(_matrix(backend, A), _matrix(backend, B), backend.put(x @ A.mT - kinked))

    tall = rng.standard_normal((_GROUPS, n + 2, n)) + n * np.eye(n + 2, n)
    square = tall[:, :n].copy()
    B = rng.standard_normal((_GROUPS, n + 2, n)) / 2
    ones = np.ones((1, 1, n))
    box = (backend.put(-ones / 2), backend.put(ones / 2))
    return [
        equation(square[:, ::-1].copy(), B[:, :n].copy()),
        equation(tall, B),
        equation(square, ones),
        equation(square, ones)._replace(bounds=box),
    ]
