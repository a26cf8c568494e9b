"""The randomized iterative methods of Chen, Zhang, Han and Xie."""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from .._kernels.reference.step import Rule
from .._problems import Problem
from .._types import Mask, Numbers, Rng, Vectors
from . import _costs
from ._base import Method, Run, Step, check_choice, check_count, check_number
from ._mixing import SketchFunction
from ._sketches import SKETCHES, Advance, sketch_for

SWEEPS_NEED = "Sweeps need a solution to exist, and a well-conditioned A that dominates B."
_DEFAULT_BLOCK = 100  # the paper's
_CHECKS_TO_GOAL = 4  # at least so many are spread over the way that is thought to remain


@dataclasses.dataclass(frozen=True)
class RIM(Method):
    """Draw a sketch S, and with s = Sᵀ(Ax − B|x| − b) and g = AᵀSs step to x − αg.

    Parameters
    ----------
    sketch : {"partition", "uniform", "gaussian", "srht", "countsketch"} or callable
        Fixed blocks of the permuted rows, drawn in proportion to their squared spectral norms (``"rabk"``);
        distinct rows drawn anew (``"rimus"``); a Gaussian matrix (``"rimgs"``); a subsampled randomized Hadamard
        transform; or a count sketch, which adds each row with a random sign to one of ℓ sums. A function
        ``sketch(rng, m, block_size)`` is called at each step with the solve's `numpy.random.Generator`, and returns S
        as an (m, block_size) array of any scale.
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
        Whether large problems may use a compiled loop or a CUDA kernel, which gives the same iterates to rounding.
    """

    sketch: str | SketchFunction = "partition"
    step: str = "polyak"
    block_size: int | None = None
    zeta: float = 1.0
    a: float = 1.0
    direction: str = "A"
    fused: bool = True

    limit = 10_000
    patience = 200

    def __post_init__(self) -> None:
        if not callable(self.sketch) and not (isinstance(self.sketch, str) and self.sketch in SKETCHES):
            names = ", ".join(map(repr, SKETCHES))
            raise ValueError(
                f"sketch must be one of {names}, or a function of (rng, m, block_size), not {self.sketch!r}"
            )
        check_choice("step", self.step, ("polyak", "constant"))
        check_choice("direction", self.direction, ("A", "jacobian") if self.step == "polyak" else ("A",))
        check_sweep_options(self.block_size, self.zeta, self.fused)
        check_number("a", self.a, "a number in (0, 1]", lambda a: 0 < a <= 1)

    @property
    def name(self) -> str:  # type: ignore[override]
        name = sketch_for(self.sketch).name
        if self.step == "polyak":
            name += "-ps"
        if self.direction == "jacobian":
            name += " (jacobian)"
        return name

    @classmethod
    def presets(cls) -> list[Method]:
        kinds = (("polyak", "A"), ("constant", "A"), ("polyak", "jacobian"))
        return [cls(sketch, step, direction=direction) for step, direction in kinds for sketch in SKETCHES]

    @property
    def needs_entries(self) -> bool:
        return sketch_for(self.sketch).picks_rows

    def advice(self, problem: Problem) -> str:
        return f"{SWEEPS_NEED} {super().advice(problem)}"

    def iterate(self, problem: Problem, x: Vectors, run: Run) -> Iterator[Step]:
        m = problem.shape[0]
        size = min(self.block_size or _DEFAULT_BLOCK, m)
        steps_per_sweep = math.ceil(m / size)
        advance = self.sampler(problem, size, run.rng)
        sketch = sketch_for(self.sketch)
        # The sketched residuals estimate ‖r‖ at no cost: on average each holds this share of ‖r‖².
        share = size / m if sketch.picks_rows else size

        fewest = _costs.sweeps_per_check(problem, size)
        most = fewest if run.watched else _costs.most_sweeps_per_check(problem, size)
        sweeps = fewest
        sweeps_done = 0
        while True:
            steps = int(min(steps_per_sweep * sweeps, run.left))
            x, length = advance(x, steps)
            if sketch.is_isotropic:
                estimate = problem.backend.read(length) / math.sqrt(steps * share) / problem.b_norm
            else:  # the true residual, which costs less than one step of such a sketch
                estimate = problem.error(x)
            yield Step(x, steps, estimate, steps / steps_per_sweep)
            sweeps_done += sweeps
            if most > fewest:
                sweeps = int(np.clip(_sweeps_to_next_check(problem, estimate, sweeps_done, run.active), fewest, most))

    def sampler(self, problem: Problem, size: int, rng: Rng) -> Advance:
        polyak = self.step == "polyak"
        factor = 2 - self.zeta if polyak else self.a
        rule = Rule(polyak, float(factor), jacobian=self.direction == "jacobian")
        return sketch_for(self.sketch).sampler(problem, rule, size, rng, self.fused)


def _sweeps_to_next_check(problem: Problem, estimate: Numbers, sweeps_done: int, active: Mask) -> float:
    """Checks are spaced out only while, at the rate so far, the goal is far off."""
    remaining = sweeps_done * np.log(estimate / problem.tolerance) / -np.log(estimate)
    return np.nan_to_num(min(remaining[active].min(), sweeps_done) / _CHECKS_TO_GOAL)


def check_sweep_options(block_size: int | None, zeta: float, fused: bool) -> None:
    if block_size is not None:
        check_count("block_size", block_size, 1)
    check_number("zeta", zeta, "a number in (0, 2)", lambda zeta: 0 < zeta < 2)
    check_choice("fused", fused, (True, False))
