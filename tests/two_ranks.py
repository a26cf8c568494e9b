"""One of the two processes of test_distributed.py: ``python two_ranks.py RANK FOLDER``. It saves every outcome."""

import datetime
import os
import pickle
import sys
import warnings
from pathlib import Path

import numpy as np
import scipy.sparse
import torch
import torch.distributed as dist
from checks import easy

import gave_xp as gx

A, B, b, PLANTED = easy(300, 40)
SPLITS = {"even": 150, "uneven": 220, "underdetermined": 7, "empty first": 0, "empty last": 300}
METHODS = ["auto", "rabk-ps", "rabk", "rimus-ps"]


def stop(state):
    raise StopIteration


def cases(rank):
    """Each case's name, arrays and options."""

    def shard(*arrays, at=220):
        return [array[at:] if rank else array[:at] for array in arrays]

    own = shard(A, B, b)
    for split, at in SPLITS.items():
        for method in METHODS:
            yield f"{split}, {method}", shard(A, B, b, at=at), {"method": method, "rng": rank}
    yield "tensors", map(torch.tensor, own), {}
    yield "sparse", [*map(scipy.sparse.csr_array, own[:2]), own[2]], {}
    yield "tiny units", [array * 1e-20 for array in own], {}
    yield "a start on one rank", own, {"x0": None if rank else PLANTED}
    yield "unseeded", own, {"rng": None}
    yield "float32", own, {"dtype": "float32"}
    yield "two right-hand sides", [*own[:2], np.stack([own[2], 2 * own[2]])], {}
    yield "no solution", shard(A, B, b + np.arange(300)), {}
    yield "stopped", own, {"callback": stop if rank else None}
    yield "NaN", [own[0] * (np.nan if rank else 1), *own[1:]], {}
    yield "shape", [*own[:2], own[2][rank:]], {}
    yield "columns", [own[0][:, rank:], own[1][:, rank:], own[2]], {}
    yield "rtol", own, {"rtol": 1e-6 if rank else 1e-7}
    yield "method", own, {"method": "newton" if rank else "auto"}
    yield "callback", own, {"callback": (lambda state: 1 / 0) if rank else None}
    yield "counted", own, {"method": gx.methods.RIM(block_size=10), "maxiter": 7}
    yield "counted further", own, {"method": gx.methods.RIM(block_size=10), "maxiter": 17}
    yield "death", own, {"callback": (lambda state: os._exit(0)) if rank else None}


def main(rank, folder):
    # Without a name torch picks the backend, and `get_backend` does not tell which. Beside a GPU it would be NCCL.
    backend = "gloo" if torch.cuda.is_available() or sys.platform == "darwin" else None
    dist.init_process_group(backend, (folder / "rendezvous").as_uri(), datetime.timedelta(seconds=60), 2, rank)
    warnings.simplefilter("ignore", gx.ConvergenceWarning)
    outcomes, sizes, all_reduce = {}, [], dist.all_reduce
    dist.all_reduce = lambda tensor, **keywords: sizes.append(tensor.numel()) or all_reduce(tensor, **keywords)
    for name, arrays, options in cases(rank):
        sizes.clear()
        try:
            outcomes[name] = gx.distributed.solve(*arrays, **{"rng": 0} | options)
        except Exception as error:
            outcomes[name] = f"{type(error).__name__}: {error}"
        outcomes[name, "all-reduces"] = list(sizes)
        (folder / f"{rank}.pickle").write_bytes(pickle.dumps(outcomes))


if __name__ == "__main__":
    main(int(sys.argv[1]), Path(sys.argv[2]))
