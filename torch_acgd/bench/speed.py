"""Times a forward and backward pass under each hook, interleaved, on the current process group."""

import contextlib
import copy
import ctypes
import gc
import os
import random
import statistics
from collections.abc import Callable
from typing import Any, NamedTuple
from unittest import mock

import psutil
import torch
import torch.distributed as dist
from torch import Tensor, nn
from tqdm import tqdm

from ..distributed.settings import DEFAULT_COMPRESSOR
from . import hooks, links, network
from .devices import DeviceMeter, Stopwatch
from .workloads import any_loss, call, on_device, workload

_PATIENCE = 0.7  # seconds a repeat; a slower method takes fewer samples, but at least three
PHASES = ("encode", "wire", "decode")


class Timing(NamedTuple):
    """One method on one link. Times are medians, in seconds a step, and sizes are for one rank."""

    model: str
    rate: float | None
    method: str
    seconds: float
    quartiles: tuple[float, float]
    samples: int
    sent: float  # bytes a step, by the operating system's count on a CPU, and `counted` on a GPU
    memory: int  # bytes that the model, its gradients, DDP and the hook hold
    phases: dict[str, float] | None  # for our hook
    choice: str | None  # of "auto"
    parameters: int
    counted: float = 0.0  # bytes a step in the messages. NVLink and RDMA bypass the system's count.


def memory(device: torch.device) -> int:
    gc.collect()
    if device.type == "cuda":
        return torch.cuda.memory_allocated(device)
    with contextlib.suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)  # glibc keeps freed memory, which is nobody's
    return psutil.Process().memory_info().rss


def timed(action: Callable[[], object], device: torch.device) -> float:
    """The slowest rank's time for `action`. All ranks start together."""
    dist.barrier()
    with Stopwatch(device) as stopwatch:
        action()
    seconds = torch.tensor(stopwatch.seconds(), device=device)
    dist.all_reduce(seconds, dist.ReduceOp.MAX)
    return seconds.item()


class Contestant:
    """`settings` are for `register`."""

    def __init__(
        self,
        method: str,
        model: nn.Module,
        inputs: Any,
        bucket_mb: int | None = None,
        in_bf16: bool = False,
        loss: Callable[[Any], Tensor] = any_loss,
        **settings: Any,
    ) -> None:
        self.method, self._inputs, self._loss = method, inputs, loss
        self._device = device = next(model.parameters()).device
        before, self._in_bf16 = memory(device), in_bf16 and device.type == "cuda"
        self.ddp, self.state = hooks.wrap(copy.deepcopy(model), method, bucket_mb=bucket_mb, **settings)
        if self.state and device.type == "cuda":
            self.state._reducer.meter = DeviceMeter(dist.get_world_size(), device)
        self._fresh = self.state.state_dict(shifts=False) if self.state else None
        for _ in range(4):  # past DDP's bucket rebuild, and PowerSGD's uncompressed start
            self.step()
        self.memory = memory(device) - before

    def step(self) -> None:
        self.ddp.zero_grad()
        with torch.autocast(self._device.type, torch.bfloat16, enabled=self._in_bf16):
            outputs = call(self.ddp, self._inputs)
        self._loss(outputs).backward()

    def count_bytes(self) -> float:
        """Take a step. torch's hooks send only by all-reduce, which is counted as a ring's."""
        before, ranks = self.state.stats.bytes_sent if self.state else 0, dist.get_world_size()
        with mock.patch("torch.distributed.all_reduce", wraps=dist.all_reduce) as all_reduce:
            self.step()
        if self.state:
            return self.state.stats.bytes_sent - before
        trainable = [parameter for parameter in self.ddp.parameters() if parameter.requires_grad]
        reduced = trainable if self.method == "fp32" else [c.args[0] for c in all_reduce.call_args_list]
        return 2 * (ranks - 1) / ranks * sum(tensor.nbytes for tensor in reduced)

    def tune(self) -> None:
        if self.method == "auto" and self.state and self._fresh:
            self.state.load_state_dict(self._fresh)
            while self.state.auto_choice is None:
                self.step()

    def _phases(self) -> list[float]:
        stats = self.state.stats if self.state else None
        return [getattr(stats, f"{phase}_seconds", 0.0) for phase in PHASES]

    def sample(self) -> list[float]:
        """Seconds, bytes, and seconds in each phase."""
        sent, phases = network.bytes_sent(everywhere=True), self._phases()
        seconds = timed(self.step, self._device)
        neighbours = int(os.environ.get("LOCAL_WORLD_SIZE", dist.get_world_size()))
        sent_each = (network.bytes_sent(everywhere=True) - sent) / neighbours
        spent = [after - before for after, before in zip(self._phases(), phases, strict=True)]
        return [seconds, sent_each, *spent]

    def summarize(self, model: str, rate: float | None, samples: list[list[float]]) -> Timing:
        seconds, sent, *phases = map(statistics.median, zip(*samples, strict=True))
        low, high = torch.tensor([row[0] for row in samples]).quantile(torch.tensor([0.25, 0.75])).tolist()
        counted = self.count_bytes()
        return Timing(
            model,
            rate,
            self.method,
            seconds,
            quartiles=(low, high),
            samples=len(samples),
            sent=counted if self._device.type == "cuda" else sent,
            memory=self.memory,
            phases=dict(zip(PHASES, phases, strict=True)) if self.state else None,
            choice=self.state.auto_choice if self.state else None,
            parameters=sum(p.numel() for p in self.ddp.parameters() if p.requires_grad),
            counted=counted,
        )


def compare(
    name: str,
    methods: list[str],
    rates: list[float | None],
    repeats: int,
    device: torch.device,
    bucket_mb: int | None,
) -> list[Timing]:
    torch.manual_seed(dist.get_rank())
    work = workload(name)
    model, inputs = work.build().to(device), on_device(work.inputs(), device)
    # Two that are thrown away, so that nobody's memory is charged for loading libraries.
    Contestant("fp32", model, inputs, loss=work.loss)
    Contestant(DEFAULT_COMPRESSOR, nn.Linear(64, 64).to(device), torch.ones(64, device=device))
    contestants = [
        Contestant(method, model, inputs, bucket_mb, work.in_bf16, work.loss) for method in methods
    ]
    order = random.Random(0)  # the same on all ranks; no method always follows the same other
    timings = []
    for rate in rates:
        samples: dict[Contestant, list[list[float]]] = {contestant: [] for contestant in contestants}
        with links.using(links.Link(rate)):
            for contestant in contestants:
                contestant.tune()
            for _ in tqdm(range(repeats), f"{name}, {links.Link(rate)}", disable=dist.get_rank() > 0):
                for contestant in order.sample(contestants, len(contestants)):
                    rows = samples[contestant]
                    if len(rows) < 3 or sum(row[0] for row in rows) < _PATIENCE * repeats:
                        rows.append(contestant.sample())
        timings += [contestant.summarize(name, rate, rows) for contestant, rows in samples.items()]
    return timings


def link_speed(device: torch.device) -> float:
    """Bits a second that a rank sends in a large all-reduce."""
    values, ranks = torch.zeros(1 << 22, device=device), dist.get_world_size()
    seconds = min(timed(lambda: dist.all_reduce(values), device) for _ in range(3))
    return 64 * len(values) * (ranks - 1) / ranks / seconds
