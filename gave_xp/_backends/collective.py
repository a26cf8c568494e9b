"""All-reduces on a `torch.distributed` process group. The same calls serve gloo and NCCL."""

from typing import Any

import numpy as np
import torch
import torch.distributed as dist

from .._types import Array, ArrayLike, HostArray


class Group:
    def __init__(self, group: Any) -> None:
        if not (dist.is_available() and dist.is_initialized()):
            raise RuntimeError(
                "no process group: start the script with torchrun, and call torch.distributed.init_process_group first"
            )
        self.group = group
        self.rank = dist.get_rank(group)
        self.size = dist.get_world_size(group)
        if self.rank < 0:
            raise ValueError("group does not include this process")
        # Such as "cpu:gloo,cuda:nccl". `get_backend` says only "undefined" if the group was made without a name.
        pairs = dist.get_backend_config(group).split(",")
        self.device_types = [pair.partition(":")[0] for pair in pairs]
        self.device = self._carrier()

    def _carrier(self) -> torch.device:
        """The device that takes the arrays which the group cannot reduce where they are."""
        if "cpu" in self.device_types:
            return torch.device("cpu")
        bound = (self.group or dist.group.WORLD).bound_device_id  # the `device_id` of `init_process_group`
        if bound is not None:
            return bound
        return torch.empty(0, device=self.device_types[0]).device  # the current one

    def add_in_place(self, array: Array) -> None:
        """Sum a contiguous array of any library over the ranks."""
        tensor = array if isinstance(array, torch.Tensor) else torch.from_dlpack(array)
        if tensor.device.type in self.device_types:
            dist.all_reduce(tensor, group=self.group)
        else:
            carried = tensor.to(self.device)
            dist.all_reduce(carried, group=self.group)
            tensor.copy_(carried)
        if tensor is not array and tensor.is_cuda:
            _hand_back_to_cupy(tensor.device)

    def gather(self, numbers: ArrayLike) -> HostArray:
        """Every rank's list of host numbers, a row for each. The lists must be equally long."""
        table = np.zeros((self.size, np.size(numbers)))
        table[self.rank] = np.ravel(numbers)
        self.add_in_place(table)
        return table


def _hand_back_to_cupy(device: torch.device) -> None:
    """`from_dlpack` makes torch's stream wait for CuPy's, but nothing makes CuPy's wait for the sum."""
    from .cuda import current_stream

    stream = torch.cuda.current_stream(device)
    if stream.cuda_stream != current_stream():  # by default they are the same
        stream.synchronize()
