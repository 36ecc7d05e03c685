"""Small helpers around torch.distributed."""

import functools
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, NamedTuple, Self

import torch
import torch.distributed as dist
from torch.futures import Future

Group = dist.ProcessGroup | None


class Members(NamedTuple):
    """A process group, and this rank's place in it."""

    group: Group
    rank: int
    size: int

    @classmethod
    def of(cls, group: Any) -> Self:
        return cls(group, dist.get_rank(group), dist.get_world_size(group))


def on_device(device: torch.device | None) -> AbstractContextManager[Any]:
    """NCCL sends objects through the current GPU. A script need not have set that, so name the model's `device`."""
    return torch.cuda.device(device) if device and device.type == "cuda" else nullcontext()


def gather_objects(item: Any, group: Group, device: torch.device | None = None) -> list[Any]:
    items: list[Any] = [None] * dist.get_world_size(group)
    with on_device(device):
        dist.all_gather_object(items, item, group)
    return items


def waits_on_device(group: Group, device: torch.device) -> bool:
    """Whether the group's collectives run on `device` itself, as NCCL's do. gloo's go through the host."""
    return device.type == "cuda" and "cuda:gloo" not in dist.get_backend_config(group)


def new_future(device: torch.device) -> Future[torch.Tensor]:
    """On a GPU, whoever waits for this future also waits for the stream that completed it."""
    return Future(devices=None if device.type == "cpu" else [device])


@functools.cache
def _side_stream(device: torch.device) -> torch.cuda.Stream:
    return torch.cuda.Stream(device)


@contextmanager
def on_side_stream(device: torch.device, rejoin: bool) -> Iterator[None]:
    """On CUDA, queue the block's work on a stream of our own, after what the current one holds.

    Backward's stream then never waits for the network, and the allocator caches our temporaries for one
    stream rather than for each that a callback happens to get. With `rejoin`, the current stream waits for it.
    """
    if device.type != "cuda":
        yield
        return
    current, side = torch.cuda.current_stream(device), _side_stream(device)
    side.wait_stream(current)
    with torch.cuda.stream(side):
        yield
    if rejoin:
        current.wait_stream(side)
