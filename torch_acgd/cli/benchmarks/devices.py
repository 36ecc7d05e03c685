"""The benchmarks' GPUs: giving each rank one, and timing the work that is done on it."""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Self

import torch

from ...comm.meter import Meter
from .network import LOOPBACK

CPU = torch.device("cpu")


def must_share(local_ranks: int) -> bool:
    return 0 < torch.cuda.device_count() < local_ranks


def take_gpu(local_rank: int, local_ranks: int) -> torch.device:
    """Make this rank's GPU the current one, before NCCL starts. Ranks that share GPUs must be on one machine."""
    if must_share(local_ranks):
        # NCCL refuses two ranks on one device, so each claims its own host. NCCL does not promise that this works.
        os.environ.update(NCCL_HOSTID=f"rank{local_rank}", NCCL_SOCKET_IFNAME=LOOPBACK, NCCL_IB_DISABLE="1")
    device = torch.device("cuda", local_rank % torch.cuda.device_count())
    torch.cuda.set_device(device)
    return device


def describe(device: torch.device) -> str:
    return torch.cuda.get_device_name(device) if device.type == "cuda" else device.type


class Stopwatch:
    """Times a ``with`` block. On a GPU it uses CUDA events, so it measures the kernels and not their launches."""

    def __init__(self, device: torch.device) -> None:
        self._device = device
        self._marks: list[Any] = []

    def _mark(self) -> None:
        if self._device.type == "cuda":
            event = torch.cuda.Event(enable_timing=True)
            self._marks.append(torch.cuda.current_stream(self._device).record_event(event))
        else:
            self._marks.append(time.perf_counter())

    def __enter__(self) -> Self:
        self._mark()
        return self

    def __exit__(self, *_: object) -> None:
        self._mark()

    def seconds(self) -> float:
        """The block's time. On a GPU, this waits until the work is done."""
        start, end = self._marks
        if self._device.type != "cuda":
            return end - start
        end.synchronize()
        return start.elapsed_time(end) / 1e3


class DeviceTimes:
    """Makes a state's `meter` time the device's work. Call `collect` before you read the state's statistics."""

    def __init__(self, meter: Meter, device: torch.device) -> None:
        self._meter, self._device = meter, device
        self._unread: list[tuple[str, Stopwatch]] = []
        vars(meter)["timing"] = self._timing

    @contextmanager
    def _timing(self, phase: str) -> Iterator[None]:
        with Stopwatch(self._device) as stopwatch:
            yield
        self._unread.append((phase, stopwatch))

    def collect(self) -> None:
        """It waits for the work that was timed."""
        while self._unread:
            phase, stopwatch = self._unread.pop()
            self._meter.add_seconds(phase, stopwatch.seconds())
