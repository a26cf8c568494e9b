"""The default call on a device, beside the short torch loop that a GPU user would write for each kind of work."""

import contextlib

from ..contest import HEADER, hold
from ..harness import Skip
from ..tables import Table

RULES = (
    " Both sides get the same tensors. float32 work must reach a relative residual of 2e-5, checked in float64, and "
    "deblurring 3e-4. Launches and waits are counts for one call, gave_xp's and then the peer's: torch's operations "
    "that are more than a view, and those for which the host needs a value."
)
ON_A_GPU = "**Timed on a GPU**, synchronised before and after each call. The counts omit gave_xp's own CUDA kernels."
ON_THE_CPU = (
    "**Timed on the CPU, not on a GPU.** CPU tensors stand in for a device's, so gave_xp takes the routes that it "
    "would take there: array-API code, or the host's where it would move the work. The times do not predict a GPU's."
)


def device(bench):
    """15 kinds of work on a device, each against a torch loop. Needs --backend torch."""
    if bench.backend != "torch" or not bench.device.startswith(("cpu", "cuda")):
        raise Skip("its peers are torch loops, so it runs with `--backend torch` only, on the CPU or on CUDA")
    from . import counting, work  # which import torch

    def counts(ours, peer):
        pairs = zip(counting.count(bench, ours), counting.count(bench, peer), strict=True)
        return [f"{own:,} / {other:,}" for own, other in pairs]

    is_gpu = bench.device.startswith("cuda")
    title, note = ("Device code on a GPU", ON_A_GPU) if is_gpu else ("Device code on the CPU", ON_THE_CPU)
    table = Table(title, note + RULES, (*HEADER, "Launches", "Waits"))
    with contextlib.nullcontext() if is_gpu else counting.cpu_as_device():
        hold(bench, table, work.WORK, counts)
    yield table
