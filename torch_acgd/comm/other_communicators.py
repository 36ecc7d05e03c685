"""Communicators for ranks that torch.distributed's default group does not hold."""

from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from .communicator import Communicator


class Alone(Communicator):
    """A single rank, which needs no process group. It takes part in no collective but the gather of a checkpoint."""

    def __init__(self, device: torch.device) -> None:
        self.group, self.device, self.rank, self.size = None, device, 0, 1

    def gather(self, item: Any) -> list[Any]:
        return [item]


class QuorumCommunicator(Communicator):
    """One of torchft's gloo groups, whose own `rank` is always 0. It carries only tensors."""

    def __init__(self, group: Any, rank: int, size: int, device: torch.device) -> None:
        self.group, self.device, self.rank, self.size = group, device, rank, size

    def runs_on(self, device: torch.device) -> bool:
        return False

    def all_reduce(self, tensor: Tensor, op: Any = dist.ReduceOp.SUM, *, async_op: bool = False) -> Any:
        options = dist.AllreduceOptions()
        options.reduceOp = op
        return _started(self.group.allreduce([tensor], options), async_op)  # type: ignore[union-attr]

    def all_gather(self, out: Tensor, tensor: Tensor, *, async_op: bool = False) -> Any:
        return self.all_to_all(out, tensor.repeat(self.size), async_op=async_op)

    def all_to_all(
        self,
        out: Tensor,
        tensor: Tensor,
        out_sizes: list[int] | None = None,
        sizes: list[int] | None = None,
        *,
        async_op: bool = False,
    ) -> Any:
        group: Any = self.group
        return _started(
            group.alltoall_base(out, tensor, out_sizes or [], sizes or [], dist.AllToAllOptions()), async_op
        )

    def broadcast(self, tensor: Tensor, source: int, *, async_op: bool = False) -> Any:
        options = dist.BroadcastOptions()
        options.rootRank = source
        return _started(self.group.broadcast([tensor], options), async_op)  # type: ignore[union-attr]


def _started(work: Any, async_op: bool) -> Any:
    if async_op:
        return work
    work.wait()
    return None
