"""Matrices that are streamed from files, and matrices that are spread over processes."""

import datetime
import os
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

import gave_xp as gx

from . import checks, machine, problems
from .harness import OURS, Skip, in_new_process, optional
from .resources import traced
from .tables import Table, factor, goal, megabytes, timing


def _stream(bench, paths, b):
    import resource

    A, B = (np.load(path, mmap_mode="r") for path in paths)
    call = bench.call(gx.solve, A, B, b)
    call()  # loads the compiled loops and starts the threads
    limit = 1024 * int(machine.linux_field("/proc/self/status", "VmData").split()[0]) + max(A.nbytes // 5, 2**27)
    resource.setrlimit(resource.RLIMIT_DATA, (limit, limit))
    return bench.judge(OURS, *bench.once(call), checks.gave(A, B, b)), traced(call), limit


def streaming(bench):
    """Memory-mapped matrices, under a limit on the data segment."""
    bench.require_numpy()
    if sys.platform != "linux":
        raise Skip("sets a limit that only Linux enforces")
    shape = bench.size((100_000, 2000), (4000, 100))
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, name) for name in ("A.npy", "B.npy")]
        files = [np.lib.format.open_memmap(path, "w+", float, shape) for path in paths]
        b, size = problems.tall_gaussian(*shape, bench.seed, files)[2], 2 * files[0].nbytes
        outcome, extra, limit = in_new_process(_stream, bench.fresh(), paths, b)
    bench.outcomes.append(outcome)
    table = Table(
        "Streaming",
        "The limit is on all the private memory of the process, libraries included. The files are in the page cache.",
        ("Case", "Files", "Data-segment limit", "Time", "Extra memory", "Target"),
    )
    cells = megabytes(size), megabytes(limit), timing(outcome), f"{megabytes(extra)}, {extra / size:.1%}"
    table.add("{:,}×{:,}".format(*shape), *cells, goal("under 10%", extra < size / 10))
    yield table


def _rank(bench, rank, ranks, shape, rendezvous):
    import threadpoolctl
    import torch.distributed as dist

    os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    dist.init_process_group("gloo", rendezvous, datetime.timedelta(minutes=2), ranks, rank)
    halves = [problems.tall_gaussian(shape[0] // 2, shape[1], bench.seed + half) for half in range(rank, 2, ranks)]
    shard = [np.concatenate(parts) for parts in zip(*halves, strict=True)]
    with threadpoolctl.threadpool_limits(1):
        runs = [bench.once(bench.call(gx.distributed.solve, *shard, rtol=checks.RTOL / 2)) for _ in range(3)]
    dist.destroy_process_group()
    return bench.judge(OURS, *min(runs, key=lambda run: run[0]), checks.gave(*shard))


def sharded(bench):
    """One rank against two, on this machine."""
    bench.require_numpy()
    optional("torch")
    table = Table(
        "Sharding",
        "`gx.distributed.solve` on gloo over loopback, one thread a rank, the best of three runs. Each rank checks "
        "its own rows, so `rtol` is halved.",
        ("Case", "One rank", "Two ranks", "Speed-up"),
    )
    for shape in bench.size([(8000, 1000), (60_000, 2000)], [(400, 20)]):
        slowest = []
        for ranks in (1, 2):
            with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(ranks) as pool:
                common = ranks, shape, Path(folder, "rendezvous").as_uri()
                jobs = [pool.submit(in_new_process, _rank, bench.fresh(), rank, *common) for rank in range(ranks)]
                bench.outcomes += (outcomes := [job.result() for job in jobs])
            slowest.append(max(outcomes, key=lambda outcome: (not outcome.verified, outcome.seconds)))
        table.add("{:,}×{:,}".format(*shape), *map(timing, slowest), factor(slowest[0].seconds / slowest[1].seconds))
    yield table
