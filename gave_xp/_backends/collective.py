"""All-reduces on a `torch.distributed` process group. The same calls serve gloo and NCCL."""

import numpy as np
import torch
import torch.distributed as dist

from .._types import Array, ArrayLike, HostArray


class Group:
    def __init__(self, group: object) -> None:
        if not (dist.is_available() and dist.is_initialized()):
            raise RuntimeError(
                "no process group: start the script with torchrun, and call torch.distributed.init_process_group first"
            )
        self.group = group
        self.rank = dist.get_rank(group)
        self.size = dist.get_world_size(group)
        if self.rank < 0:
            raise ValueError("group does not include this process")
        cuda_only = dist.get_backend(group) in ("nccl", "cuda:nccl")
        self.device = torch.device("cuda", torch.cuda.current_device()) if cuda_only else torch.device("cpu")

    def add_in_place(self, array: Array) -> None:
        """Sum a contiguous array of any library over the ranks."""
        tensor = array if isinstance(array, torch.Tensor) else torch.from_dlpack(array)
        carried = tensor if tensor.is_cuda else tensor.to(self.device)
        dist.all_reduce(carried, group=self.group)
        if carried is not tensor:
            tensor.copy_(carried)

    def gather(self, numbers: ArrayLike) -> HostArray:
        """Every rank's list of host numbers, a row for each. The lists must be equally long."""
        table = np.zeros((self.size, np.size(numbers)))
        table[self.rank] = np.ravel(numbers)
        self.add_in_place(table)
        return table
