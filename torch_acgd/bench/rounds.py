"""Times whole rounds of training, optimizer included, with the methods interleaved."""

import random
import statistics
import warnings
from contextlib import ExitStack
from typing import NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor
from tqdm import tqdm

from ..distributed.rounds.pace import default_delay
from ..distributed.settings import DEFAULT_COMPRESSOR
from . import hooks, links, network, peers, speed
from .devices import CPU
from .links import Link
from .recipes import Recipe, prepare
from .workloads import Workload, call, workload

LOCAL = "local steps"
METHODS = (hooks.NO_COMMUNICATION, "fp32", DEFAULT_COMPRESSOR, LOCAL)
_LR = 1e-3
_FEW_STEPS, _FEW_REPEATS = 3, 2  # for a method whose steps are all alike, and may each take seconds
# A machine's speed drifts within a round, so the methods take turns. An exchange begins and ends within one turn.
_STEPS_A_TURN = 8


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
    def __init__(self, method: str, local_steps: int, work: Workload, stack: ExitStack) -> None:
        torch.manual_seed(0)
        before, model, recipe = speed.memory(CPU), work.build(), _recipe(method, local_steps)
        self._run, self._loss = stack.enter_context(prepare(model, recipe)), work.loss
        torch.manual_seed(dist.get_rank())
        # Batches differ, since the progress on a single one has low rank and is cheaper to flatten.
        batches = [work.inputs() for _ in range(local_steps)]
        self.whole_rounds = recipe.local_steps > 1 or method == hooks.NO_COMMUNICATION
        if not self.whole_rounds:
            batches = batches[:_FEW_STEPS]
        self._steps, turns = len(batches), max(1, len(batches) // _STEPS_A_TURN)
        self.turns = [batches[index::turns] for index in range(turns)]
        for _ in range(1 if method == hooks.NO_COMMUNICATION else 2):  # our round is sent as the next begins
            self._train(batches)
        self.memory = (speed.memory(CPU) - before) / sum(4 * p.numel() for p in model.parameters())

    def _train(self, batches: list[Tensor]) -> None:
        for inputs in batches:
            self._run.zero_grad()
            self._loss(call(self._run.model, inputs)).backward()
            self._run.step()

    def take_turn(self, index: int) -> Tensor:
        """What this turn adds to the seconds and to the bytes of a step."""
        sent = network.bytes_sent(everywhere=network.in_own_namespace())
        seconds = speed.timed(lambda: self._train(self.turns[index]), CPU)
        sent = network.bytes_sent(everywhere=network.in_own_namespace()) - sent
        return torch.tensor([seconds, sent / dist.get_world_size()]) / self._steps


def _one_round_each(contestants: dict[str, _Contestant], order: random.Random) -> dict[str, list[float]]:
    totals = {method: torch.zeros(2) for method in contestants}
    for index in range(max((len(each.turns) for each in contestants.values()), default=0)):
        for method in order.sample(list(contestants), len(contestants)):
            if index < len(contestants[method].turns):
                totals[method] += contestants[method].take_turn(index)
    return {method: total.tolist() for method, total in totals.items()}


def compare(
    name: str, methods: list[str], local_steps: int, each: list[Link], repeats: int
) -> list[RoundTiming]:
    warnings.filterwarnings("ignore", ".*few rounds")
    timings, order = [], random.Random(0)
    with ExitStack() as stack:
        small = workload("linear-1M")
        for method in methods:  # thrown away, so that nobody's memory is charged for loading libraries
            with ExitStack() as passing:
                _Contestant(method, 2, small, passing)
        contestants = {m: _Contestant(m, local_steps, workload(name), stack) for m in methods}
        for link in each:
            samples: dict[str, list[list[float]]] = {method: [] for method in methods}
            with links.using(link):
                for repeat in tqdm(range(repeats), f"{name}, {link}", disable=dist.get_rank() > 0):
                    running = {
                        m: c for m, c in contestants.items() if c.whole_rounds or repeat < _FEW_REPEATS
                    }
                    for method, row in _one_round_each(running, order).items():
                        samples[method].append(row)
            for method, rows in samples.items():
                seconds, sent = [row[0] for row in rows], statistics.median(row[1] for row in rows)
                timings.append(RoundTiming(link, method, seconds, sent, contestants[method].memory))
    return timings
