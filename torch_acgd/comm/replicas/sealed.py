"""The collectives of a quorum, on sealed channels."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.futures import Future

from ..communicator import Communicator
from ..streams import new_future
from .channel import Channel


class _Done:
    """The Work of a collective that is complete."""

    def __init__(self, out: Tensor) -> None:
        self._future = new_future(out.device)
        self._future.set_result(out)

    def wait(self) -> None:
        return

    def get_future(self) -> Future[Tensor]:
        return self._future


class SealedCommunicator(Communicator):
    """It has a channel to each other rank, and carries only tensors. Its collectives block."""

    def __init__(self, channels: Mapping[int, Channel], rank: int, device: torch.device) -> None:
        self.group, self.device, self.rank, self.size = None, device, rank, len(channels) + 1
        self._channels = channels

    def runs_on(self, device: torch.device) -> bool:
        return False

    def all_reduce(self, tensor: Tensor, op: Any = dist.ReduceOp.SUM, *, async_op: bool = False) -> Any:
        """Each rank adds up one share, so all get the same bits."""
        assert op == dist.ReduceOp.SUM
        shares = (flat := tensor.flatten()).tensor_split(self.size)
        self._trip(shares, (rows := flat.new_empty(self.size, len(shares[self.rank]))).unbind())
        self._trip([rows.sum(0)] * self.size, shares)
        return _Done(tensor.copy_(flat.view(tensor.shape)))

    def all_gather(self, out: Tensor, tensor: Tensor, *, async_op: bool = False) -> Any:
        self._trip([tensor] * self.size, out.view(self.size, tensor.numel()).unbind())
        return _Done(out)

    def all_to_all(
        self,
        out: Tensor,
        tensor: Tensor,
        out_sizes: list[int] | None = None,
        sizes: list[int] | None = None,
        *,
        async_op: bool = False,
    ) -> Any:
        self._trip(
            tensor.split(sizes) if sizes else tensor.tensor_split(self.size),
            out.split(out_sizes) if out_sizes else out.tensor_split(self.size),
        )
        return _Done(out)

    def broadcast(self, tensor: Tensor, source: int, *, async_op: bool = False) -> Any:
        nothing = tensor.new_empty(0)
        places = [tensor if rank == source else nothing for rank in range(self.size)]
        self._trip([places[self.rank]] * self.size, places)
        return _Done(tensor)

    def _trip(self, outgoing: Sequence[Tensor], incoming: Sequence[Tensor]) -> None:
        """Each rank begins with another peer, so that all links are busy."""
        others = [(self.rank + step) % self.size for step in range(1, self.size)]
        for peer in others:
            self._channels[peer].send(bytes_of(outgoing[peer].cpu()))
        incoming[self.rank].copy_(outgoing[self.rank].reshape(incoming[self.rank].shape))
        for peer in reversed(others):
            staged = (
                incoming[peer] if incoming[peer].is_cpu else torch.empty_like(incoming[peer], device="cpu")
            )
            self._channels[peer].receive(bytes_of(staged))
            incoming[peer].copy_(staged)


def bytes_of(tensor: Tensor) -> Tensor:
    """A view, if the tensor is contiguous."""
    return tensor.contiguous().view(-1).view(torch.uint8) if tensor.numel() else tensor.new_empty(0).byte()
