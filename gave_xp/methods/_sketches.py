"""The distributions that the randomized methods draw their sketches from."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._kernels import choose as kernels
from .._kernels.reference.step import Block, Partition, Rule, Stepper, stretch
from .._operators import spectral_norm_squared
from .._problems import Problem
from .._types import HostArray, Indices, Rng, Vectors
from . import _mixing

# Takes x and a number of steps. Returns the last x, and the root of the sum of ‖s‖² over the steps.
Advance = Callable[[Vectors, int], tuple[Vectors, Vectors]]


class Sketch(NamedTuple):
    name: str  # of the method with the constant step
    sampler: Callable[[Problem, Rule, int, Rng, bool], Advance]
    make_source: _mixing.MakeSource | None = None  # of its matrices, if it mixes all rows
    is_isotropic: bool = True  # whether E[SSᵀ] is about a known multiple of I, so that ‖Sᵀr‖ tells of ‖r‖

    @property
    def picks_rows(self) -> bool:
        return self.make_source is None


def _partition(problem: Problem, rule: Rule, size: int, rng: Rng, fused: bool) -> Advance:
    stepper = kernels.stepper(problem, rule, fused)
    partition = Partition.cut(rng.permutation(problem.shape[0]), size)
    norms_squared = _block_norms_squared(stepper, partition.rows, size)
    partition = dataclasses.replace(partition, norms_squared=norms_squared)
    totals = np.cumsum(norms_squared, axis=1)

    def advance(x: Vectors, steps: int) -> tuple[Vectors, Vectors]:
        draws = rng.random(steps)  # the same for every group, so that none depends on the others
        return stepper.run(x, partition, _blocks_drawn(totals, draws))

    return advance


def _block_norms_squared(stepper: Stepper[Any], rows: Indices, size: int) -> HostArray:
    """The squared spectral norm of each block of `rows`, as (g, blocks). The last block may be short."""
    backend = stepper.problem.backend
    in_full_blocks = rows.size // size * size
    parts = [part for part in (rows[:in_full_blocks].reshape(-1, size), rows[None, in_full_blocks:]) if part.size]
    norms = backend.get(backend.xp.concat([stepper.block_norms_squared(part) for part in parts], axis=1))
    return np.maximum(norms.astype(float), 0)


def _blocks_drawn(totals: HostArray, draws: HostArray) -> Indices:
    """For each group and each uniform draw, the block on which it falls, given the running totals of the weights."""
    groups, blocks = totals.shape
    if groups > blocks:  # comparing with every total is then quicker than a search for each group
        return (totals[:, None, :-1] <= totals[:, -1:, None] * draws[:, None]).sum(axis=2)
    return np.stack([np.searchsorted(total[:-1], total[-1] * draws, side="right") for total in totals])


def _uniform(problem: Problem, rule: Rule, size: int, rng: Rng, fused: bool) -> Advance:
    m = problem.shape[0]
    # The constant step needs each new block's norm, which the compiled loop does not compute.
    stepper = kernels.stepper(problem, rule, fused and rule.polyak)
    redraws = np.random.default_rng(rng.integers(2**63))  # apart, so that the length of a stretch changes no draw

    def advance(x: Vectors, steps: int) -> tuple[Vectors, Vectors]:
        rows = rng.integers(m, size=(steps, size))
        has_repeat = (np.diff(np.sort(rows, axis=1), axis=1) == 0).any(axis=1)
        for step in np.flatnonzero(has_repeat):
            rows[step] = redraws.choice(m, size, replace=False)
        return stepper.run(x, Partition.cut(rows.ravel(), size), np.arange(steps)[None], keep=False)

    return advance


def _mixed(make_source: _mixing.MakeSource, problem: Problem, rule: Rule, size: int, rng: Rng, fused: bool) -> Advance:
    backend = problem.backend
    A = problem.A
    m = problem.shape[0]
    source = make_source(backend, rng, m, size)

    def draw() -> Block:
        S = source()
        norm_squared = None
        if not rule.polyak:
            sketched = A.rmatvec(backend.xp.broadcast_to(S.T, (A.groups, size, m)))
            norm_squared = spectral_norm_squared(backend, sketched)
        return Block(A, problem.B, problem.b, norm_squared, S=S)

    return lambda x, steps: stretch(problem, rule, (draw() for _ in range(steps)), x)


def _mixing_sketch(name: str, make_source: _mixing.MakeSource, is_isotropic: bool = True) -> Sketch:
    return Sketch(name, functools.partial(_mixed, make_source), make_source, is_isotropic)


SKETCHES = {
    "partition": Sketch("rabk", _partition),
    "uniform": Sketch("rimus", _uniform),
    "gaussian": _mixing_sketch("rimgs", _mixing.gaussian),
    "srht": _mixing_sketch("rim-srht", _mixing.hadamard),
    "countsketch": _mixing_sketch("rim-countsketch", _mixing.count_sketch),
}


def sketch_for(choice: str | _mixing.SketchFunction) -> Sketch:
    if isinstance(choice, str):
        return SKETCHES[choice]
    return _mixing_sketch("rim-custom", _mixing.from_function(choice), is_isotropic=False)
