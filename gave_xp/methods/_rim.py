"""The randomized iterative methods of Chen, Zhang, Han and Xie."""

import dataclasses
import math
from collections.abc import Callable, Iterator

import numpy as np

from .._backends import Array
from .._kernels.fused import choose_stepper, compiles_norms, fuses_dense
from .._kernels.reference.step import Block, Partition, Rule, Stepper, stretch
from .._operators import Dense
from .._problems import Problem
from . import _costs
from ._base import Method, Run, Stage, Step, check_choice, check_count, check_number

Advance = Callable[[Array, int], tuple[Array, Array]]  # takes x and a number of steps; see `stretch`

_NAMES = {"partition": "rabk", "uniform": "rimus", "gaussian": "rimgs"}
_DEFAULT_BLOCK = 100


@dataclasses.dataclass(frozen=True)
class RIM(Method):
    """Draw a sketch S, and with s = Sᵀ(Ax − B|x| − b) and g = AᵀSs step to x − αg.

    Parameters
    ----------
    sketch : {"partition", "uniform", "gaussian"}
        Fixed blocks of the permuted rows, drawn in proportion to their squared spectral norms (``"rabk"``);
        distinct rows drawn anew (``"rimus"``); or a Gaussian matrix (``"rimgs"``).
    step : {"polyak", "constant"}
        α = (2 − ζ)‖s‖²/‖g‖², which adds ``"-ps"`` to the name, or α = a/‖SᵀA‖₂².
    block_size : int, optional
        The sketch's columns, ℓ: 100 by default, and never more than m.
    zeta : float
        ζ, between 0 and 2.
    a : float
        Above 0 and at most 1.
    direction : {"A", "jacobian"}
        ``"jacobian"`` takes g = (A − B diag(sign x))ᵀSs, which does not need A to dominate B if m is well over n.
    fused : bool
        Whether large problems on a CPU may use the compiled loop, which gives the same iterates to rounding.
    """

    sketch: str = "partition"
    step: str = "polyak"
    block_size: int | None = None
    zeta: float = 1.0
    a: float = 1.0
    direction: str = "A"
    fused: bool = True

    limit = 10_000
    patience = 200

    def __post_init__(self) -> None:
        check_choice("sketch", self.sketch, tuple(_NAMES))
        check_choice("step", self.step, ("polyak", "constant"))
        check_choice("direction", self.direction, ("A", "jacobian") if self.step == "polyak" else ("A",))
        check_sweep_options(self.block_size, self.zeta, self.fused)
        check_number("a", self.a, "a number in (0, 1]", lambda a: 0 < a <= 1)

    @property
    def name(self) -> str:  # type: ignore[override]
        return _NAMES[self.sketch] + "-ps" * (self.step == "polyak") + " (jacobian)" * (self.direction != "A")

    @classmethod
    def presets(cls) -> list[Method]:
        return [cls(sketch, step) for step in ("polyak", "constant") for sketch in _NAMES]

    def route(self, problem: Problem) -> Iterator[Stage]:
        compiled = self.fused and self.name in ("rabk-ps", "rabk", "rimus-ps") and fuses_dense(problem)
        yield Stage(self, finds_nan=compiled and compiles_norms(problem, self.block_size or _DEFAULT_BLOCK))

    def advice(self, problem: Problem) -> str:
        return f"{SWEEPS_NEED} {super().advice(problem)}"

    def iterate(self, problem: Problem, x: Array, run: Run) -> Iterator[Step]:
        m = problem.shape[0]
        size = min(self.block_size or _DEFAULT_BLOCK, m)
        advance, sweep = self.sampler(problem, size, run.rng), math.ceil(m / size)
        sweeps = fewest = _costs.sweeps_per_check(problem, size)
        most, done = fewest if run.watched else _costs.most_sweeps_per_check(problem, size), 0
        while True:
            steps = int(min(sweep * sweeps, run.left))
            x, length = advance(x, steps)
            # The sketched residuals estimate ‖r‖ at no cost: each holds ℓ/m of ‖r‖², or ℓ times it if Gaussian.
            share = steps * size / (1 if self.sketch == "gaussian" else m)
            estimate, done = problem.backend.read(length) / math.sqrt(share) / problem.b_norm, done + sweeps
            yield Step(x, steps, estimate, steps / sweep)
            if most > fewest:  # checks are spaced out only while, at the rate so far, the goal is far off
                remaining = done * np.log(estimate / problem.tolerance) / -np.log(estimate)
                sweeps = int(np.nan_to_num(min(remaining[run.active].min(), done) / 4).clip(fewest, most))

    def sampler(self, problem: Problem, size: int, rng: np.random.Generator) -> Advance:
        polyak = self.step == "polyak"
        rule = Rule(polyak, float(2 - self.zeta if polyak else self.a), self.direction == "jacobian")
        if self.sketch == "gaussian":
            return _gaussian(problem, rule, size, rng)
        sampler = _partition if self.sketch == "partition" else _uniform
        return sampler(problem, rule, size, rng, self.fused)


SWEEPS_NEED = "Sweeps need a solution to exist, and a well-conditioned A that dominates B."


def check_sweep_options(block_size: int | None, zeta: float, fused: bool) -> None:
    if block_size is not None:
        check_count("block_size", block_size, 1)
    check_number("zeta", zeta, "a number in (0, 2)", lambda zeta: 0 < zeta < 2)
    check_choice("fused", fused, (True, False))


def _weighed_partition(stepper: Stepper, size: int, rng: np.random.Generator) -> Partition:
    """The permuted rows in blocks, with the blocks' squared spectral norms."""
    backend, rows = stepper.problem.backend, rng.permutation(stepper.problem.shape[0])
    whole = rows.size // size * size
    blocks = [part for part in (rows[:whole].reshape(-1, size), rows[None, whole:]) if part.size]
    norms = backend.get(backend.xp.concat([stepper.block_norms_squared(part) for part in blocks], axis=1))
    return dataclasses.replace(Partition.cut(rows, size), norms_squared=np.maximum(norms.astype(float), 0))


def _partition(problem: Problem, rule: Rule, size: int, rng: np.random.Generator, fused: bool) -> Advance:
    stepper = choose_stepper(problem, rule, fused)
    partition = _weighed_partition(stepper, size, rng)
    totals = np.cumsum(partition.norms_squared, axis=1)  # type: ignore[arg-type]

    def advance(x: Array, steps: int) -> tuple[Array, Array]:
        draws = rng.random(steps)  # the same for every group, so that none depends on the others
        if len(totals) > len(partition):
            order = (totals[:, None, :-1] <= totals[:, -1:, None] * draws[:, None]).sum(axis=2)
        else:
            order = np.stack([np.searchsorted(total[:-1], total[-1] * draws, side="right") for total in totals])
        return stepper.run(x, partition, order)

    return advance


def _uniform(problem: Problem, rule: Rule, size: int, rng: np.random.Generator, fused: bool) -> Advance:
    stepper, m = choose_stepper(problem, rule, fused and rule.polyak), problem.shape[0]
    redraws = np.random.default_rng(rng.integers(2**63))  # apart, so that the length of a stretch changes no draw

    def advance(x: Array, steps: int) -> tuple[Array, Array]:
        rows = rng.integers(m, size=(steps, size))
        for repeated in np.flatnonzero((np.diff(np.sort(rows, axis=1), axis=1) == 0).any(axis=1)):
            rows[repeated] = redraws.choice(m, size, replace=False)
        return stepper.run(x, Partition.cut(rows.ravel(), size), np.arange(steps)[None], keep=False)

    return advance


def _gaussian(problem: Problem, rule: Rule, size: int, rng: np.random.Generator) -> Advance:
    backend, A, m = problem.backend, problem.A, problem.shape[0]
    normal = backend.normal(rng)

    def draw() -> Block:
        S, norm_squared = normal((m, size)), None
        if not rule.polyak:
            norm_squared = Dense(backend, A.rmatvec(backend.xp.broadcast_to(S.T, (A.groups, size, m)))).norm_squared()
        return Block(A, problem.B, problem.b, norm_squared, S=S)

    return lambda x, steps: stretch(problem, rule, (draw() for _ in range(steps)), x)
