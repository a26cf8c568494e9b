"""The twin of `Stepper` that launches block_step.cu."""

import ctypes
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._operators import Storage
from ..._types import Array, Indices, Vectors
from ..reference.step import Equation, Partition, Rule, Stepper
from .arguments import empty, fields, stored, view
from .driver import WARP, Launch, Module
from .first_use import Source
from .nvrtc import CudaError

SOURCE = Source("block_step.cu", ("residual", "direction", "update"))

# The shape of a launch depends on the problem's alone, and so does the order of every sum.
_MOST_WARPS = 8  # in a thread block; so few leave each thread all the registers that it can use
_ENTRIES_PER_THREAD = 8  # enough to outweigh its share of the sum over the block
_TILES = 512  # that fill a device. Rows are cut into no more slabs than that needs, since `update` adds them all up
_LEAST_SLAB_HEIGHT = 32


class _Arguments(ctypes.Structure):
    """The twin of `Step` in block_step.cu."""

    _fields_ = fields(
        views="A B b x norms_squared rows bounds order s parts next squares",
        integers="members members_per_group n height slabs step is_diagonal is_polyak",
        reals="factor tiny",
    )


class _Uploaded(NamedTuple):
    partition: Partition
    arrays: dict[str, Array]


class CudaStepper(Stepper[Equation]):
    """For a dense A, a dense or diagonal B, and the direction AᵀSs.

    `module_for` takes the rows in a block, and gives the kernels, or None where the reference is to run.
    """

    def __init__(self, problem: Equation, rule: Rule, module_for: Callable[[int], Module | None]) -> None:
        super().__init__(problem, rule)
        self._module_for = module_for
        self._uploaded: _Uploaded | None = None  # the latest partition

    def run(self, x: Vectors, partition: Partition, order: Indices, keep: bool = True) -> tuple[Vectors, Vectors]:
        knows_length = self.rule.polyak or partition.norms_squared is not None
        if knows_length and (module := self._module_for(partition.height)):
            try:
                return self.launch(module, x, partition, order)
            except CudaError:
                pass  # the module has recorded it, and x is untouched
        return super().run(x, partition, order, keep)

    def launch(self, module: Module, x: Vectors, partition: Partition, order: Indices) -> tuple[Vectors, Vectors]:
        """`run`, in three launches for each step."""
        problem = self.problem
        backend = problem.backend
        groups, members_per_group, n = x.shape
        members = groups * members_per_group
        slabs, launches = _plan(members, partition.height, n, backend.bits // 8)
        arrays = self._on_device(partition) | {
            "A": stored(problem.A),
            "B": stored(problem.B),
            "b": problem.b,
            "x": x,
            "order": backend.put(order.astype(np.int64)[:, None, :]),
            "s": empty(backend, (groups, members_per_group, partition.height)),
            "parts": empty(backend, (members, slabs, n + 1)),
            "next": empty(backend, x.shape),
            "squares": empty(backend, (groups, members_per_group, 1)),
        }
        arguments = _Arguments(
            **{name: view(module.gpu, array) for name, array in arrays.items()},
            members=members,
            members_per_group=members_per_group,
            n=n,
            height=partition.height,
            slabs=slabs,
            is_diagonal=problem.B.storage is Storage.DIAGONAL,
            is_polyak=self.rule.polyak,
            factor=self.rule.factor,
            tiny=backend.tiny,
        )
        with module.launcher(arguments) as queue:
            for step in range(order.shape[1]):
                arguments.step = step
                for launch in launches:
                    queue(launch)
                arguments.x = arguments.next  # after the first step it works in place
        return arrays["next"], backend.xp.sqrt(arrays["squares"])

    def _on_device(self, partition: Partition) -> dict[str, Any]:
        if self._uploaded is None or self._uploaded.partition is not partition:
            put = self.problem.backend.put
            arrays = {
                "rows": put(partition.rows.astype(np.int64)[None, None, :]),
                "bounds": put(partition.bounds.astype(np.int64)[None, None, :]),
            }
            if partition.norms_squared is not None:
                arrays["norms_squared"] = put(partition.norms_squared[:, None, :])
            self._uploaded = _Uploaded(partition, arrays)
        return self._uploaded.arrays


def _plan(members: int, height: int, n: int, entry_bytes: int) -> tuple[int, tuple[Launch, ...]]:
    """The slabs into which a block's rows are cut, and the launches of a step."""
    tiles_across = math.ceil((n + 1) / WARP)
    slabs = min(math.ceil(_TILES / (members * tiles_across)), math.ceil(height / _LEAST_SLAB_HEIGHT))
    along_row = min(math.ceil(n / (WARP * _ENTRIES_PER_THREAD)), _MOST_WARPS)
    down_slab = min(math.ceil(height / (slabs * _ENTRIES_PER_THREAD)), _MOST_WARPS)
    along_x = min(tiles_across, _MOST_WARPS)
    return slabs, (
        Launch("residual", members * height, along_row, along_row * entry_bytes),
        Launch("direction", members * slabs * tiles_across, down_slab, down_slab * WARP * entry_bytes),
        Launch("update", members, along_x, along_x * entry_bytes),
    )
