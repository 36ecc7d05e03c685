"""CUDA streams and futures. On a CPU, these functions add nothing."""

import functools
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch.futures import Future


def new_future(device: torch.device) -> Future[torch.Tensor]:
    """On a GPU, whoever waits for this future also waits for the stream that completed it."""
    return Future(devices=None if device.type == "cpu" else [device])


def wait_for(device: torch.device) -> None:
    """Make the host wait for the current stream, so that its clock includes the device's work."""
    if device.type != "cpu":
        torch.accelerator.current_stream(device).synchronize()


def is_done(future: Future[torch.Tensor], device: torch.device) -> bool:
    """It never waits. On a GPU a future is done once its work is queued, so the side stream must have run dry too."""
    return future.done() and (device.type != "cuda" or _side_stream(device).query())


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
