"""Time to a target loss: a ResNet-18 on real images.

The link cannot change what a method computes. So each method is trained once, uncapped, and its steps are
priced at the step time measured on each link.
"""

import statistics
from typing import NamedTuple

import torch
import torch.distributed as dist
from torch import nn
from tqdm import tqdm

from . import hooks, models
from .data import Images
from .recipes import make_optimizer
from .speed import Timing, timed
from .tasks import Task, cnn
from .training import batches

WINDOW = 50  # steps that the training loss is averaged over
_LR, _WARM_UP = 0.01, 20


class Progress(NamedTuple):
    steps: list[int | None]  # for each seed; None if the target was not reached
    optimizer_seconds: float


def _steps_to(
    loss: float, method: str, task: Task, seed: int, limit: int, device: torch.device
) -> tuple[int | None, float]:
    torch.manual_seed(seed)
    model = models.resnet18().to(device)
    optimizer = make_optimizer("SGD", model, _LR)  # the same for all, so that only the exchange differs
    ddp, _ = hooks.wrap(model, method, optimizer, seed=seed)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1 / _WARM_UP, total_iters=_WARM_UP)
    stream, losses, times = batches(task, seed), [], []
    for step in tqdm(range(1, limit + 1), f"{method} to a loss of {loss}", disable=dist.get_rank() > 0):
        x, y = (tensor.to(device) for tensor in next(stream))
        optimizer.zero_grad()
        value = models.cross_entropy(ddp(nn.functional.interpolate(x, 32).expand(-1, 3, -1, -1)), y)
        value.backward()
        times.append(timed(optimizer.step, device))
        schedule.step()
        dist.all_reduce(value := value.detach() / dist.get_world_size())
        losses.append(value.item())
        if statistics.mean(losses[-WINDOW:]) <= loss:
            return step, statistics.median(times)
    return None, statistics.median(times)


def race(
    loss: float, methods: list[str], data: Images, seeds: int, limit: int, device: torch.device
) -> dict[str, Progress]:
    task = cnn(data)._replace(batch_size=16 * dist.get_world_size())  # only its batches are used
    runs = {m: [_steps_to(loss, m, task, seed, limit, device) for seed in range(seeds)] for m in methods}
    optimizer_seconds = statistics.median(seconds for results in runs.values() for _, seconds in results)
    return {m: Progress([steps for steps, _ in results], optimizer_seconds) for m, results in runs.items()}


def seconds_to_target(timing: Timing, progress: Progress) -> float | None:
    reached = [steps for steps in progress.steps if steps is not None]
    if len(reached) < len(progress.steps):
        return None
    return statistics.mean(reached) * (timing.seconds + progress.optimizer_seconds)
