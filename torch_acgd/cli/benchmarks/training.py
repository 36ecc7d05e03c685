"""The training loop, and one scored run of it on the current process group."""

import functools
import math
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor, nn
from tqdm import trange

from ...comm.communicator import Communicator
from ...kernels.hashing import checksums
from ...optim.unwrap import our_optimizers
from . import links, network
from .contestant import Contestant
from .recipes import Recipe
from .tasks import Task


class Outcome(NamedTuple):
    score: float  # the held-out accuracy or loss
    seconds: float  # from before `register` to after `finish`, on the slowest rank
    loopback_bytes: int  # of all ranks
    message_bytes: int  # of all ranks; 0 for the methods that do not count theirs
    identical: bool  # whether all ranks ended with the same weights
    times: list[float]  # the seconds from the start to the end of each step
    losses: list[float]  # of rank 0's batch in each step
    setting: str  # what "auto" had chosen at the end


def batches(task: Task, seed: int) -> Iterator[tuple[Tensor, Tensor]]:
    """This rank's share of endless random batches, which are the same on any number of ranks unless it has shards."""
    rank, ranks = dist.get_rank(), dist.get_world_size()
    generator, (inputs, targets) = torch.Generator().manual_seed(seed), task.train
    pool = task.shards(targets, ranks)[rank] if task.shards else torch.arange(len(targets))
    while True:
        rows = pool[torch.randint(len(pool), (task.batch_size,), generator=generator)[rank::ranks]]
        yield inputs[rows], targets[rows]


@torch.no_grad()
def _score(model: nn.Module, task: Task) -> float:
    model.eval()
    total = torch.zeros((), dtype=torch.float64)
    chunks = list(zip(*(tensor.split(task.batch_size) for tensor in task.held_out), strict=True))
    for inputs, targets in chunks[dist.get_rank() :: dist.get_world_size()]:
        outputs = model(inputs)
        if task.by_accuracy:
            total += (outputs.argmax(1) == targets).sum()
        else:
            total += task.loss(outputs, targets) * len(targets)
    dist.all_reduce(total)
    return total.item() / len(task.held_out[1])


def training_steps(
    contestant: Contestant, task: Task, recipe: Recipe, schedule: Callable[[int], float]
) -> Iterator[Tensor]:
    """Train without end, and yield this rank's loss after each step. `schedule` multiplies the learning rate."""
    schedulers = [torch.optim.lr_scheduler.LambdaLR(each, schedule) for each in contestant.optimizers]
    device = next(contestant.model.parameters()).device

    def loss_of(batch: tuple[Tensor, Tensor], model: nn.Module) -> Tensor:
        return task.loss(model(batch[0].to(device)), batch[1].to(device))

    for batch in batches(task, recipe.seed):
        loss = contestant.step(functools.partial(loss_of, batch))
        for scheduler in schedulers:
            scheduler.step()
        yield loss


def train(
    task: Task, recipe: Recipe, steps: int, label: str | None = None, stop: int | None = None
) -> Outcome:
    """Train with a short warm-up and cosine decay, or `stop` early. With a `label`, rank 0 shows a progress bar."""
    torch.manual_seed(recipe.seed)
    model, times, losses = task.build(), [], []
    torch.manual_seed(recipe.seed * dist.get_world_size() + dist.get_rank())  # for dropout

    def factor(step: int) -> float:
        return min(1, 20 * (step + 1) / steps) * (1 + math.cos(math.pi * step / steps)) / 2

    with ExitStack() as stack:
        if recipe.link:
            stack.enter_context(links.using(links.Link.parse(recipe.link)))
        dist.barrier()
        start, sent = time.perf_counter(), network.bytes_sent()
        run = stack.enter_context(Contestant(model, recipe, are_equal=True))
        state, training = run.state, training_steps(run, task, recipe, factor)
        for _ in trange(stop or steps, desc=label, disable=not label or dist.get_rank() > 0, mininterval=0.5):
            losses.append(next(training).item())
            times.append(time.perf_counter() - start)
        if state:
            state.finish()
        seconds = max(row[0] for row in Communicator().all_gather_numbers([time.perf_counter() - start]))
        sent = network.bytes_sent() - sent
    for optimizer in our_optimizers(run.optimizers):
        optimizer.eval()
    flat = [p.detach().flatten() for p in model.parameters() if p.requires_grad]
    reports = Communicator().all_gather_objects((checksums(flat), state.stats.bytes_sent if state else 0))
    ring = 8 * (len(reports) - 1) * sum(map(len, flat)) * steps if recipe.hook == "fp32" else 0
    messages = sum(count for _, count in reports) if state else ring
    identical = all(sums == reports[0][0] for sums, _ in reports)
    stats = state.stats if state and recipe.local_steps == "auto" else None
    setting = (
        stats.setting.removeprefix("auto, chose ") + f", with a delay of {stats.delay}" * (stats.delay > 0)
        if stats
        else ""
    )
    return Outcome(_score(model, task), seconds, sent, messages, identical, times, losses, setting)
