"""FSDP2's tensors, of which each rank holds a shard. For an ordinary tensor, each function here changes nothing."""

import sys
from typing import Any

import torch
from torch import Tensor, nn

from . import compat


def is_sharded(tensor: Tensor) -> bool:
    return hasattr(tensor, "device_mesh")  # importing DTensor would take a second


def device_of(tensor: Any) -> torch.device:
    """Where its gradients are reduced. An offloaded parameter itself is on the CPU."""
    return (
        torch.empty((), device=tensor.device_mesh.device_type).device if is_sharded(tensor) else tensor.device
    )


def local_part(tensor: Any) -> Tensor:
    """This rank's shard. Writing to it writes to `tensor`."""
    if not is_sharded(tensor):
        return tensor
    with torch.no_grad():
        return tensor.to_local()


def sharded_like(like: Any, shard: Tensor) -> Any:
    """The tensor that is sharded as `like` is, and of which this rank holds `shard`."""
    if not is_sharded(like):
        return shard
    from torch.distributed.tensor import DTensor

    return DTensor.from_local(
        shard, like.device_mesh, like.placements, shape=like.shape, stride=like.stride()
    )


def assembled(like: Any, shard: Tensor) -> Tensor:
    """The whole of `sharded_like(like, shard)`. All ranks that hold a shard of it must call this."""
    return sharded_like(like, shard).full_tensor() if is_sharded(like) else shard


def reshard(model: nn.Module) -> None:
    """After a forward pass with no backward, FSDP2's root keeps its gathered weights and would use them again."""
    # It takes a second to import, and its users have done that.
    if fsdp := sys.modules.get("torch.distributed.fsdp"):
        for module in model.modules():
            if isinstance(module, fsdp.FSDPModule):
                compat.reshard(module)


def own_part(like: Any, whole: Tensor) -> Tensor:
    """The view of `whole` that matches this rank's shard of `like`."""
    if not is_sharded(like):
        return whole
    mesh, dim = like.device_mesh, like.placements[-1].dim
    chunks, rank = whole.chunk(mesh.size(mesh.ndim - 1), dim), mesh.get_local_rank(mesh.ndim - 1)
    return chunks[rank] if rank < len(chunks) else whole.narrow(dim, 0, 0)
