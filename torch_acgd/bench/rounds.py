"""Times whole rounds of training, optimizer included, with the methods interleaved."""

import random
import statistics
import warnings
from contextlib import ExitStack
from typing import NamedTuple

import torch
import torch.distributed as dist
from tqdm import tqdm

from ..distributed.rounds.pace import default_delay
from ..distributed.settings import DEFAULT_COMPRESSOR
from . import hooks, links, network, peers, speed
from .links import Link
from .recipes import Recipe, prepare

LOCAL = "local steps"
METHODS = (hooks.NO_COMMUNICATION, "fp32", DEFAULT_COMPRESSOR, LOCAL)
_CPU = torch.device("cpu")
_LR = 1e-3
_FEW_STEPS = 3  # in a sample of a method whose steps are all alike


class RoundTiming(NamedTuple):
    link: Link
    method: str
    seconds: list[float]  # a step, in each repeat
    sent: float  # bytes a step and rank, by the operating system's count
    memory: float  # what it holds between steps, in sizes of the model in fp32


def _recipe(method: str, local_steps: int) -> Recipe:
    if method == LOCAL:
        return Recipe("SGD", DEFAULT_COMPRESSOR, _LR, local_steps=local_steps)
    if method == peers.DILOCO:  # with the time to hide its exchange that we get
        return Recipe(
            "SGD", method, _LR, local_steps=local_steps, options=(("delay", default_delay(local_steps)),)
        )
    return Recipe("SGD", method, _LR)


class _Contestant:
    def __init__(self, method: str, local_steps: int, workload: speed.Workload, stack: ExitStack) -> None:
        torch.manual_seed(0)
        before, model, recipe = speed.memory(_CPU), workload.build(), _recipe(method, local_steps)
        self._run = stack.enter_context(prepare(model, recipe))
        torch.manual_seed(dist.get_rank())
        # Batches differ, since the progress on a single one has low rank and is cheaper to flatten.
        self._batches = [workload.inputs() for _ in range(local_steps)]
        whole_rounds = recipe.local_steps > 1 or method == hooks.NO_COMMUNICATION
        self.steps = local_steps if whole_rounds else min(local_steps, _FEW_STEPS)
        for _ in range(1 if method == hooks.NO_COMMUNICATION else 2):  # our round is sent as the next begins
            self._train()
        self.memory = (speed.memory(_CPU) - before) / sum(4 * p.numel() for p in model.parameters())

    def _train(self) -> None:
        for inputs in self._batches[: self.steps]:
            self._run.zero_grad()
            self._run.model(inputs).square().mean().backward()
            self._run.step()

    def sample(self) -> tuple[float, float]:
        """Seconds and bytes, each for a step."""
        sent = network.bytes_sent(everywhere=network.in_own_namespace())
        seconds = speed.timed(self._train, _CPU)
        sent = network.bytes_sent(everywhere=network.in_own_namespace()) - sent
        return seconds / self.steps, sent / self.steps / dist.get_world_size()


def compare(
    name: str, methods: list[str], local_steps: int, each: list[Link], repeats: int
) -> list[RoundTiming]:
    warnings.filterwarnings("ignore", ".*few rounds")
    timings, order = [], random.Random(0)
    with ExitStack() as stack:
        small = speed.workload("linear-1M")
        for method in methods:  # thrown away, so that nobody's memory is charged for loading libraries
            with ExitStack() as passing:
                _Contestant(method, 2, small, passing)
        contestants = {m: _Contestant(m, local_steps, speed.workload(name), stack) for m in methods}
        for link in each:
            samples: dict[str, list[tuple[float, float]]] = {method: [] for method in methods}
            with links.using(link):
                for repeat in tqdm(range(repeats), f"{name}, {link}", disable=dist.get_rank() > 0):
                    for method in order.sample(methods, len(methods)):
                        if (
                            repeat < 2 or contestants[method].steps == local_steps
                        ):  # the others are far behind
                            samples[method].append(contestants[method].sample())
            for method, rows in samples.items():
                seconds, sent = [row[0] for row in rows], statistics.median(row[1] for row in rows)
                timings.append(RoundTiming(link, method, seconds, sent, contestants[method].memory))
    return timings
