"""Count what a call asks of a device, and let CPU tensors stand in for one."""

from unittest import mock

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from gave_xp._backends import pytorch

# These only allocate, or describe a tensor.
NO_KERNEL = {"empty", "empty_like", "empty_strided", "new_empty", "lift_fresh", "_unsafe_view", "scalar_tensor", "_nnz"}
READ = "_local_scalar_dense"  # behind `item`, `bool` and `float`
# The host needs the size of the result, or an error code.
WAITING = {"nonzero", "masked_select", "_unique2", "unique_dim", "unique_consecutive", "bincount", "equal", "_coalesce"}
WAITING |= {"_to_sparse", "_to_sparse_csr", "_linalg_check_errors", "_linalg_eigh", "_linalg_svd", "linalg_lstsq"}
INDEXING = {"index", "index_put", "index_put_"}  # which wait if an index is a mask


class _StandIn(pytorch.TorchBackend):
    """It says that it is not the host, so the library takes the branches that it takes on CUDA. A transfer copies."""

    is_cpu = False

    def __init__(self, device, bits):
        super().__init__(device, bits)
        self.on_host = False

    def put(self, host):
        return super().put(host).clone()

    def get(self, array):
        return super().get(array).copy()


def cpu_as_device():
    return mock.patch.object(pytorch, "TorchBackend", _StandIn)


class _Counter(TorchDispatchMode):
    launches = 0
    waits = 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        name = operation.overloadpacket.__name__
        has_mask = name in INDEXING and any(index is not None and index.dtype == torch.bool for index in args[1])
        self.launches += not (operation.is_view or name in NO_KERNEL or name == READ)
        self.waits += name == READ or name in WAITING or has_mask
        return operation(*args, **(kwargs or {}))

    def watching(self, name):
        """Count a method that reads a whole tensor, which the dispatcher does not see on the CPU."""
        method = getattr(torch.Tensor, name)

        def counted(*args, **kwargs):
            self.waits += 1
            return method(*args, **kwargs)

        return mock.patch.object(torch.Tensor, name, counted)


def count(bench, call):
    """The launches and the waits of one call."""
    with _Counter() as counter, counter.watching("numpy"), counter.watching("tolist"):
        bench.once(call)
    return counter.launches, counter.waits
