"""The timer of the distributed benchmarks. It times methods in turns, on the current process group."""

import contextlib
import ctypes
import functools
import gc
import os
import random
import warnings
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager, ExitStack
from typing import Any, NamedTuple
from unittest import mock

import psutil
import torch
import torch.distributed as dist
from torch import Tensor, nn
from tqdm import tqdm

from . import hooks, links, network
from .contestant import Contestant
from .devices import CPU, DeviceTimes, Stopwatch
from .links import Link
from .recipes import Recipe
from .workloads import Workload, call, on_device, workload

_SECONDS_A_REPEAT = 0.7  # the budget of each method, beyond which it takes fewer samples
_STEPS_A_TURN = 8  # enough for a round's exchange to begin and end within one turn
PHASES = ("encode", "wire", "decode")


class Timing(NamedTuple):
    """One method on one link. Times are medians, in seconds a step, and sizes are for one rank."""

    model: str
    link: Link
    method: str
    seconds: float
    quartiles: tuple[float, float]
    each: Sequence[float]  # the seconds a step in each repeat
    sent: float  # bytes a step, by the operating system's count on a CPU, and `counted` on a GPU
    counted: float  # bytes a step in the messages. NVLink and RDMA bypass the system's count.
    memory: int  # bytes that the model, its gradients, DDP and the hook hold
    phases: dict[str, float] | None  # seconds in each of PHASES, for our hook
    parameters: int  # the trainable ones
    model_bytes: int  # in fp32, frozen parameters included

    @property
    def codec_seconds(self) -> float:
        return self.phases["encode"] + self.phases["decode"] if self.phases else 0.0

    def as_json(self) -> dict[str, Any]:
        return {**self._asdict(), "link": str(self.link)}


def memory(device: torch.device) -> int:
    gc.collect()
    if device.type == "cuda":
        return torch.cuda.memory_allocated(device)
    with contextlib.suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)  # glibc holds on to freed memory, which would count as used
    return psutil.Process().memory_info().rss


def timed(action: Callable[[], object], device: torch.device) -> float:
    """The slowest rank's time for `action`. All ranks start together."""
    dist.barrier()
    with Stopwatch(device) as stopwatch:
        action()
    seconds = torch.tensor(stopwatch.seconds(), device=device)
    dist.all_reduce(seconds, dist.ReduceOp.MAX)
    return seconds.item()


def bytes_of_a_rank() -> float:
    """The bytes that a rank on this machine has sent on average, by the operating system's count."""
    local_ranks = os.environ.get("LOCAL_WORLD_SIZE")  # under torchrun
    sent = network.bytes_sent(everywhere=network.in_own_namespace() or local_ranks is not None)
    return sent / int(local_ranks or dist.get_world_size())


class WorkloadRun(Contestant):
    """A contestant that trains a workload's model. All ranks start from the same weights."""

    def __init__(
        self, recipe: Recipe, work: Workload, device: torch.device = CPU, bucket_mb: int | None = None
    ) -> None:
        self._work, self._device = work, device
        torch.manual_seed(0)
        super().__init__(work.build().to(device), recipe, bucket_mb)

    def train(self, batches: Iterable[Any]) -> None:
        for inputs in batches:
            self.step(functools.partial(self._loss, inputs))

    def _loss(self, inputs: Any, model: nn.Module) -> Tensor:
        in_bf16 = self._work.in_bf16 and self._device.type == "cuda"
        with torch.autocast(self._device.type, torch.bfloat16, enabled=in_bf16):
            outputs = call(model, inputs)
        return self._work.loss(outputs)


def random_batches(work: Workload, count: int, device: torch.device = CPU) -> list[Any]:
    """This rank's batches. They differ, since updates from one batch have low rank and are cheaper to flatten."""
    torch.manual_seed(dist.get_rank())
    return [on_device(work.inputs(), device) for _ in range(count)]


class TimedRun(WorkloadRun):
    """A run whose repeats have `steps` steps each. A repeat is timed in turns, between those of other methods."""

    def __init__(
        self, recipe: Recipe, work: Workload, device: torch.device, steps: int, bucket_mb: int | None = None
    ) -> None:
        self._method, self.steps = recipe.hook, steps
        batches = random_batches(work, steps, device)
        turns = max(1, steps // _STEPS_A_TURN)
        self.turns = [batches[index::turns] for index in range(turns)]
        before = memory(device)
        super().__init__(recipe, work, device, bucket_mb)
        on_gpu = device.type == "cuda" and recipe.local_steps == 1
        self._device_times = DeviceTimes(self.state._meter, device) if self.state and on_gpu else None
        # Warm up until DDP has rebuilt its buckets and PowerSGD compresses, or until a whole round has passed.
        self.train(batches * (4 if steps == 1 else 2))
        self._memory = memory(device) - before

    def take_turn(self, index: int, count_bytes: Callable[[], float]) -> Tensor:
        """Time one turn. Return its share of the average step: seconds, bytes, and seconds in each phase."""

        def totals() -> Tensor:
            if self._device_times:
                self._device_times.collect()
            stats = self.state.stats if self.state else None
            phases = (getattr(stats, f"{phase}_seconds", 0.0) for phase in PHASES)
            return torch.tensor([0.0, count_bytes(), *phases], dtype=torch.float64)

        before, seconds = totals(), timed(lambda: self.train(self.turns[index]), self._device)
        spent = totals() - before
        spent[0] = seconds
        return spent / self.steps

    def _count_messages(self) -> float:
        """The bytes of one more step. torch's hooks send only by all-reduce, which is counted as a ring's."""
        before, ranks = self.state.stats.bytes_sent if self.state else 0, dist.get_world_size()
        with mock.patch("torch.distributed.all_reduce", wraps=dist.all_reduce) as all_reduce:
            self.train(self.turns[0])
        if self.state:
            return self.state.stats.bytes_sent - before
        trainable = [parameter for parameter in self.model.parameters() if parameter.requires_grad]
        reduced = trainable if self._method == "fp32" else [c.args[0] for c in all_reduce.call_args_list]
        return 2 * (ranks - 1) / ranks * sum(tensor.nbytes for tensor in reduced)

    def summarize(self, model: str, method: str, link: Link, samples: list[Tensor]) -> Timing:
        table = torch.stack(samples)
        seconds, sent, *phases = table.quantile(0.5, dim=0).tolist()
        counted = 0.0 if self.optimizers else self._count_messages()
        return Timing(
            model,
            link,
            method,
            seconds,
            quartiles=(table[:, 0].quantile(0.25).item(), table[:, 0].quantile(0.75).item()),
            sent=counted if self._device.type == "cuda" else sent,
            memory=self._memory,
            phases=dict(zip(PHASES, phases, strict=True)) if self.state else None,
            parameters=sum(p.numel() for p in self.model.parameters() if p.requires_grad),
            counted=counted,
            each=table[:, 0].tolist(),
            model_bytes=sum(4 * p.numel() for p in self.model.parameters()),
        )


def passes_only(methods: Sequence[str]) -> dict[str, Recipe]:
    """Recipes without an optimizer, whose step is a forward and a backward pass."""
    return {method: Recipe(None, method) for method in methods}


def compare(
    name: str,
    recipes: dict[str, Recipe],
    each: list[Link],
    repeats: int,
    device: torch.device = CPU,
    bucket_mb: int | None = None,
    using: Callable[[Link], AbstractContextManager[object]] = links.using,
    count_bytes: Callable[[], float] = bytes_of_a_rank,
) -> list[Timing]:
    """Time the `recipes` on the workload `name`, on `each` link. They take turns, since a machine's speed drifts."""
    warnings.filterwarnings("ignore", ".*few rounds")
    work, order, timings = workload(name), random.Random(0), []  # the order is the same on all ranks
    steps = {method: int(recipe.local_steps) for method, recipe in recipes.items()}
    if hooks.NO_COMMUNICATION in steps:  # this baseline is compared with whole rounds, so it runs as long
        steps[hooks.NO_COMMUNICATION] = max(steps.values())
    # These runs only load the libraries, whose memory would otherwise count against the first method.
    TimedRun(Recipe(None, "fp32"), work, device, steps=1).close()
    for method, recipe in recipes.items():
        TimedRun(recipe, workload("linear-1M"), device, steps[method]).close()
    with ExitStack() as stack:
        runs = {
            m: stack.enter_context(TimedRun(r, work, device, steps[m], bucket_mb)) for m, r in recipes.items()
        }
        for link in each:
            samples: dict[str, list[Tensor]] = {method: [] for method in runs}
            with using(link):
                for _ in tqdm(range(repeats), f"{name}, {link}", disable=dist.get_rank() > 0):
                    due = {m: run for m, run in runs.items() if not _has_enough(run, samples[m], repeats)}
                    for method, sample in _one_repeat(due, order, count_bytes).items():
                        samples[method].append(sample)
            timings += [run.summarize(name, method, link, samples[method]) for method, run in runs.items()]
    return timings


def _has_enough(run: TimedRun, samples: list[Tensor], repeats: int) -> bool:
    """A slow method whose steps are all alike takes fewer samples, but at least three."""
    spent = sum(sample[0].item() for sample in samples)
    return run.steps == 1 and len(samples) >= 3 and spent >= _SECONDS_A_REPEAT * repeats


def _one_repeat(
    runs: dict[str, TimedRun], order: random.Random, count_bytes: Callable[[], float]
) -> dict[str, Tensor]:
    turns: dict[str, list[Tensor]] = {method: [] for method in runs}
    for index in range(max((len(run.turns) for run in runs.values()), default=0)):
        for method in order.sample(list(runs), len(runs)):
            if index < len(runs[method].turns):
                turns[method].append(runs[method].take_turn(index, count_bytes))
    return {method: torch.stack(rows).sum(0) for method, rows in turns.items()}


def link_speed(device: torch.device) -> float:
    """Bits a second that a rank sends in a large all-reduce."""
    values, ranks = torch.zeros(1 << 22, device=device), dist.get_world_size()
    seconds = min(timed(lambda: dist.all_reduce(values), device) for _ in range(3))
    return 64 * len(values) * (ranks - 1) / ranks / seconds
