"""Modelled times of each kernel and of the array-API code that it replaces. Nothing here was measured on a device."""

import math
from typing import NamedTuple

from ... import _tuning as tuning
from ..._operators import Operator
from ..._tuning import DEVICE
from ..._types import Vectors
from ..small import SmallProblems
from .members import shared_bytes


class Forecast(NamedTuple):
    """In seconds."""

    fused: float
    reference: float

    @property
    def is_clearly_fused(self) -> bool:
        return self.fused * tuning.CLEAR_GAIN <= self.reference


def block_step(A: Operator, B: Operator, b: Vectors, height: int) -> Forecast:
    """For one step on `height` rows. Both read A twice and B once."""
    m, n = A.shape
    members = b.shape[0] * b.shape[1]
    entry_bytes = A.backend.bits / 8
    A_bytes = 2 * height * n * entry_bytes
    B_bytes = height * B.entries / m * entry_bytes

    # A matrix product reads a shared matrix once, and the kernel once for each member.
    reference_reads = (A.groups * A_bytes + B.groups * B_bytes) / DEVICE.bandwidth
    fused_reads = members * (A_bytes + B_bytes) / (DEVICE.bandwidth * tuning.FUSED_BANDWIDTH_SHARE)
    # One multiprocessor updates each member: it reads g twice and x once, and writes both.
    waves = math.ceil(members / tuning.MULTIPROCESSORS)
    update = waves * 5 * n * entry_bytes * tuning.MULTIPROCESSORS / DEVICE.bandwidth
    # A batch of tiny blocks is bound by the latency of its rows rather than by their bytes.
    rows = members * height * tuning.FUSED_ROW_SECONDS
    return Forecast(
        fused=tuning.LAUNCHES_PER_FUSED_STEP * DEVICE.launch + max(fused_reads, rows) + update,
        reference=tuning.LAUNCHES_PER_STEP * DEVICE.launch + reference_reads,
    )


def member_step(problems: SmallProblems) -> Forecast:
    """For one Newton or pivoting step of all members."""
    m, n = problems.A.shape
    members = problems.b.shape[0] * problems.b.shape[1]
    bits = problems.A.backend.bits
    flops = 2 / 3 * n**3
    if m > n:
        flops += 2 * m * n**2  # the normal equations
    arithmetic = members * flops / (DEVICE.flops * (DEVICE.double if bits == 64 else 1))

    side_by_side = min(tuning.MULTIPROCESSOR_SHARED_BYTES // shared_bytes(problems), tuning.MULTIPROCESSOR_BLOCKS)
    waves = math.ceil(members / (side_by_side * tuning.MULTIPROCESSORS))
    overhead = tuning.LAUNCHES_PER_NEWTON_STEP * DEVICE.launch + tuning.SYNCS_PER_NEWTON_STEP * DEVICE.sync
    traffic = tuning.PASSES_PER_NEWTON_STEP * members * m * n * bits / 8 / DEVICE.bandwidth
    return Forecast(
        fused=waves * n * tuning.FUSED_COLUMN_SECONDS + arithmetic / tuning.FUSED_FLOPS_SHARE,
        reference=overhead + traffic + arithmetic,
    )
